//! How the fields of events are written as bytes. Every message is written and read back a few times,
//! and with serde that took a fifth of all its instructions.
//!
//! A number below 248 is one byte. A larger number is a byte that says how many bytes follow, and then
//! those, lowest first. A list or a text has its length first. A variant has its number first.

use std::net::IpAddr;
use std::sync::Arc;

use smallvec::SmallVec;

use crate::ids::LinkId;

pub trait Codec<'a>: Sized {
    fn put(&self, out: &mut Vec<u8>);

    /// Takes a value from the front of `bytes`. None if they make no sense.
    fn take(bytes: &mut &'a [u8]) -> Option<Self>;
}

/// Implements `Codec` for a struct. The order of the fields here is the stored order.
macro_rules! by_fields {
    ($type:ty { $($field:ident),+ $(; $($rest:ident),+)? }) => {
        impl<'a> Codec<'a> for $type {
            #[inline(always)]
            fn put(&self, out: &mut Vec<u8>) {
                $(self.$field.put(out);)+
            }

            #[inline(always)]
            fn take(bytes: &mut &'a [u8]) -> Option<Self> {
                Some(Self { $($field: Codec::take(bytes)?),+ $(, $($rest: Default::default()),+)? })
            }
        }
    };
}

/// Implements `Codec` for an enum. Each variant has the number by which it is stored.
macro_rules! by_variants {
    ($type:ty { $($number:literal => $variant:ident $(($value:ident))? $({ $($field:ident),+ })?),+ $(,)? }) => {
        impl<'a> Codec<'a> for $type {
            #[inline(always)]
            fn put(&self, out: &mut Vec<u8>) {
                match self {
                    $(Self::$variant $(($value))? $({ $($field),+ })? => {
                        out.push($number);
                        $($value.put(out);)?
                        $($($field.put(out);)+)?
                    })+
                }
            }

            #[inline(always)]
            fn take(bytes: &mut &'a [u8]) -> Option<Self> {
                Some(match u8::take(bytes)? {
                    $($number => {
                        $(let $value = Codec::take(bytes)?;)?
                        Self::$variant $(($value))? $({ $($field: Codec::take(bytes)?),+ })?
                    })+
                    _ => return None,
                })
            }
        }
    };
}

pub(super) use {by_fields, by_variants};

const LARGEST_IN_ONE_BYTE: u8 = 247;

impl Codec<'_> for u8 {
    #[inline(always)]
    fn put(&self, out: &mut Vec<u8>) {
        out.push(*self);
    }

    #[inline(always)]
    fn take(bytes: &mut &[u8]) -> Option<u8> {
        bytes.split_off_first().copied()
    }
}

impl<const N: usize> Codec<'_> for [u8; N] {
    #[inline(always)]
    fn put(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self);
    }

    #[inline(always)]
    fn take(bytes: &mut &[u8]) -> Option<[u8; N]> {
        let array;
        (array, *bytes) = bytes.split_first_chunk()?;
        Some(*array)
    }
}

impl Codec<'_> for u64 {
    #[inline(always)]
    fn put(&self, out: &mut Vec<u8>) {
        if *self <= LARGEST_IN_ONE_BYTE.into() {
            return out.push(*self as u8);
        }
        // A copy of a fixed length is much quicker, so all eight bytes are written first.
        let (length, start) = (8 - self.leading_zeros() as usize / 8, out.len());
        let mut whole = [LARGEST_IN_ONE_BYTE + length as u8; 9];
        whole[1..].copy_from_slice(&self.to_le_bytes());
        out.extend_from_slice(&whole);
        out.truncate(start + 1 + length);
    }

    #[inline(always)]
    fn take(bytes: &mut &[u8]) -> Option<u64> {
        let first = u8::take(bytes)?;
        let Some(length @ 1..) = first.checked_sub(LARGEST_IN_ONE_BYTE).map(usize::from) else {
            return Some(first.into());
        };
        let word = bytes
            .first_chunk()
            .map(|word| u64::from_le_bytes(*word) & u64::MAX >> (64 - 8 * length));
        let digits = bytes.split_off(..length)?;
        word.or_else(|| Some(digits.iter().rfold(0, |number, &byte| number << 8 | u64::from(byte))))
    }
}

/// Implements `Codec` for a type that is stored as another, given the conversions both ways.
macro_rules! stored_as {
    ($type:ty: $stored:ty, $to:expr, $from:expr) => {
        impl<'a> Codec<'a> for $type {
            #[inline(always)]
            fn put(&self, out: &mut Vec<u8>) {
                <$stored as Codec>::put(&$to(self), out);
            }

            #[inline(always)]
            fn take(bytes: &mut &'a [u8]) -> Option<Self> {
                $from(<$stored as Codec<'a>>::take(bytes)?)
            }
        }
    };
}

stored_as!(bool: u8, |it: &bool| u8::from(*it), |byte| Some(byte != 0));
stored_as!(u16: [u8; 2], |it: &u16| it.to_le_bytes(), |bytes| Some(u16::from_le_bytes(bytes)));
stored_as!(u32: u64, |it: &u32| u64::from(*it), |number| u32::try_from(number).ok());
stored_as!(LinkId: [u8; 4], |it: &LinkId| it.0.to_le_bytes(), |bytes| Some(LinkId(u32::from_le_bytes(bytes))));
stored_as!(&'a str: &[u8], |it: &&'a str| it.as_bytes(), |bytes| str::from_utf8(bytes).ok());
stored_as!(Arc<str>: &str, Arc::as_ref, |text: &str| Some(text.into()));
stored_as!(Vec<u8>: &[u8], Vec::as_slice, |bytes: &[u8]| Some(bytes.into()));
stored_as!(SmallVec<[u8; 36]>: &[u8], SmallVec::as_slice, |bytes| Some(SmallVec::from_slice(bytes)));

impl<'a> Codec<'a> for &'a [u8] {
    #[inline(always)]
    fn put(&self, out: &mut Vec<u8>) {
        (self.len() as u64).put(out);
        out.extend_from_slice(self);
    }

    #[inline(always)]
    fn take(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
        let length = u64::take(bytes)?;
        bytes.split_off(..usize::try_from(length).ok()?)
    }
}

impl<'a, T: Codec<'a>> Codec<'a> for Option<T> {
    #[inline(always)]
    fn put(&self, out: &mut Vec<u8>) {
        self.is_some().put(out);
        if let Some(value) = self {
            value.put(out);
        }
    }

    #[inline(always)]
    fn take(bytes: &mut &'a [u8]) -> Option<Option<T>> {
        if bool::take(bytes)? { T::take(bytes).map(Some) } else { Some(None) }
    }
}

/// The number, the total and the reference of a part.
impl Codec<'_> for (u8, u8, u16) {
    fn put(&self, out: &mut Vec<u8>) {
        [self.0, self.1].put(out);
        self.2.put(out);
    }

    fn take(bytes: &mut &[u8]) -> Option<Self> {
        Some((Codec::take(bytes)?, Codec::take(bytes)?, Codec::take(bytes)?))
    }
}

/// Keys, each with a weight.
impl Codec<'_> for SmallVec<[(u64, u32); 2]> {
    #[inline(always)]
    fn put(&self, out: &mut Vec<u8>) {
        (self.len() as u64).put(out);
        for (key, weight) in self {
            key.to_le_bytes().put(out);
            weight.put(out);
        }
    }

    #[inline(always)]
    fn take(bytes: &mut &[u8]) -> Option<Self> {
        let mut list = SmallVec::new();
        for _ in 0..u64::take(bytes)? {
            list.push((u64::from_le_bytes(Codec::take(bytes)?), u32::take(bytes)?));
        }
        Some(list)
    }
}

impl Codec<'_> for IpAddr {
    fn put(&self, out: &mut Vec<u8>) {
        match self {
            IpAddr::V4(address) => address.octets().as_slice().put(out),
            IpAddr::V6(address) => address.octets().as_slice().put(out),
        }
    }

    fn take(bytes: &mut &[u8]) -> Option<IpAddr> {
        let octets = <&[u8]>::take(bytes)?;
        let v4 = <[u8; 4]>::try_from(octets).map(IpAddr::from);
        v4.or_else(|_| <[u8; 16]>::try_from(octets).map(IpAddr::from)).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_of_any_size_reads_back_whatever_follows_it() {
        let edges = (0..64).flat_map(|bit| [(1 << bit) - 1, 1 << bit]).chain([247, 248, u64::MAX]);
        for (number, rest) in edges.flat_map(|number| [(number, &[][..]), (number, &[0xFF; 9])]) {
            let mut written = Vec::new();
            number.put(&mut written);
            assert!(written.len() <= 9 && u64::take(&mut &written[..written.len() - 1]).is_none());
            written.extend(rest);
            let mut bytes = &written[..];
            assert_eq!((u64::take(&mut bytes), bytes), (Some(number), rest));
        }
    }
}
