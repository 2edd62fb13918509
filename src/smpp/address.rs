//! Source and destination addresses, and the normal form in which they are compared.

use std::borrow::Cow;

use super::{Cursor, Status, put_string};

/// The longest address that we accept, about four times what the specification allows. The bound
/// keeps log lines and stored records short.
const MAX_LEN: usize = 255;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Address<'a> {
    pub ton: u8,
    pub npi: u8,
    pub digits: &'a [u8],
}

impl<'a> Address<'a> {
    /// An international number, or an alphanumeric sender if `text` is not a number.
    pub fn guess(text: &'a [u8]) -> Self {
        match text {
            [] => Address::default(),
            _ if is_number(text) => Address { ton: 1, npi: 1, digits: text },
            _ => Address { ton: 5, npi: 0, digits: text },
        }
    }

    #[inline(always)]
    pub fn read(cursor: &mut Cursor<'a>) -> Result<Self, Status> {
        let [ton, npi] = cursor.array()?;
        Ok(Address { ton, npi, digits: cursor.string()? })
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&[self.ton, self.npi]);
        put_string(out, self.digits);
    }

    pub fn bounded(self, or: Status) -> Result<Self, Status> {
        if self.digits.len() <= MAX_LEN { Ok(self) } else { Err(or) }
    }

    /// The digits of a phone number without `+` and separators. None for an alphanumeric address.
    pub(super) fn dialled(&self) -> Option<Cow<'a, [u8]>> {
        let text = self.digits;
        if is_all_digits(text) {
            return Some(text.into());
        }
        is_number(text).then(|| text.iter().copied().filter(u8::is_ascii_digit).collect())
    }

    /// A number without its `+` or `00` and its separators. Anything else is left as it is.
    pub fn normal(&self) -> Cow<'a, [u8]> {
        match self.dialled() {
            Some(Cow::Borrowed([b'0', b'0', rest @ ..])) => rest.into(),
            Some(digits) if digits.starts_with(b"00") => digits[2..].to_vec().into(),
            Some(digits) => digits,
            None => self.digits.into(),
        }
    }

    /// A fingerprint of the last six digits, which stay the same whether an SMSC writes the number
    /// in national or international form.
    pub fn tail(&self) -> u32 {
        // The fold starts at 1 so that zeros count. Otherwise 100 and 1 would have the same tail.
        let add = |tail: u32, digit: &u8| tail * 10 + u32::from(digit - b'0');
        match self.digits.last_chunk::<6>().filter(|last| last.iter().all(u8::is_ascii_digit)) {
            Some(last) => last.iter().rev().fold(1, add),
            None => self.digits.iter().rev().filter(|it| it.is_ascii_digit()).take(6).fold(1, add),
        }
    }

    /// [`Address::normal`] for an address or prefix that an operator typed.
    pub fn normal_text(text: &str) -> String {
        String::from_utf8_lossy(&Address::guess(text.as_bytes()).normal()).into_owned()
    }
}

pub(super) fn is_all_digits(text: &[u8]) -> bool {
    // Eight bytes are tested at a time, without a branch per byte. The last eight may overlap.
    let are_digits =
        |word: &[u8; 8]| word.iter().fold(true, |all, byte| all & byte.is_ascii_digit());
    match text.last_chunk() {
        Some(last) => are_digits(last) && text.as_chunks().0.iter().all(are_digits),
        None => text.iter().all(u8::is_ascii_digit),
    }
}

fn is_number(text: &[u8]) -> bool {
    text.iter().all(|b| b.is_ascii_digit() || b"+ -()".contains(b))
}
