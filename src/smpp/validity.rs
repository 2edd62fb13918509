//! Validity periods (§7.1.1): when one ends, and what is left of a relative one.

use std::time::Duration;

use jiff::{civil, tz};

use super::Sm;
use super::tlv::{Tag, Tlvs};
use crate::time::Time;

/// Seconds in each field of `YYMMDDhhmmss`, read as a length of time.
const FIELD_SECONDS: [u64; 6] = [365 * 86_400, 30 * 86_400, 86_400, 3_600, 60, 1];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Validity {
    Until(Time),
    For(Duration),
}

impl Validity {
    /// None where the message names no period, or one that only its SMSC might understand.
    pub fn of(sm: &Sm) -> Option<Validity> {
        let relative = |seconds| (seconds > 0).then(|| Validity::For(Duration::from_secs(seconds)));
        let Some((digits, &[sign])) = sm.validity.split_first_chunk::<15>() else {
            return relative(sm.tlvs.number(Tag::QosTimeToLive)?.into());
        };
        if !digits.iter().all(u8::is_ascii_digit) {
            return None;
        }
        let pair = |at: usize| ((digits[at] - b'0') * 10 + (digits[at + 1] - b'0')) as i8;
        let direction = match sign {
            b'R' => return relative((0..6).map(|i| pair(2 * i) as u64 * FIELD_SECONDS[i]).sum()),
            b'+' => 1,
            b'-' => -1,
            _ => return None,
        };
        let offset = tz::Offset::from_seconds(direction * i32::from(pair(13)) * 900).ok()?;
        let date = civil::Date::new(2000 + i16::from(pair(0)), pair(2), pair(4)).ok()?;
        let tenths = i32::from(digits[12] - b'0');
        let time = civil::Time::new(pair(6), pair(8), pair(10), tenths * 100_000_000).ok()?;
        Some(Validity::Until(offset.to_timestamp(date.to_datetime(time)).ok()?.into()))
    }
}

/// The body with a relative period shortened by the time `held`, or None if nothing changes.
pub fn shortened(sm: &Sm, held: Duration) -> Option<Vec<u8>> {
    let Some(Validity::For(period)) = Validity::of(sm).filter(|_| held.as_secs() > 0) else {
        return None;
    };
    // Zero would mean the SMSC's default, which is far longer.
    let mut left = period.as_secs().saturating_sub(held.as_secs()).max(1);
    if !sm.validity.ends_with(b"R") {
        let mut tlvs = Vec::new();
        let seconds = (left as u32).to_be_bytes();
        sm.tlvs.copy_to(&mut tlvs, |tag, _| (tag == Tag::QosTimeToLive).then(|| seconds.into()));
        return Some(Sm { tlvs: Tlvs(&tlvs), ..*sm }.to_vec());
    }
    let mut field = String::new();
    for unit in FIELD_SECONDS {
        let count = (left / unit).min(99);
        field += &format!("{count:02}");
        left -= count * unit;
    }
    field += "000R";
    Some(Sm { validity: field.as_bytes(), ..*sm }.to_vec())
}
