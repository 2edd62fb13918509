//! validity_period and schedule_delivery_time (§7.1.1): reads them, and shortens relative times.

use std::time::Duration;

use jiff::{civil, tz};

use super::Sm;
use super::tlv::{Tag, Tlvs};
use crate::time::{Moment, Time};

/// The seconds that one unit of each field of a relative `YYMMDDhhmmss` stands for.
const FIELD_SECONDS: [u64; 6] = [365 * 86_400, 30 * 86_400, 86_400, 3_600, 60, 1];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Validity {
    Until(Time),
    For(Duration),
}

impl Validity {
    /// The validity from validity_period, or else from qos_time_to_live. None if the message has
    /// neither, or has a validity_period that we cannot parse.
    pub fn of(sm: &Sm) -> Option<Validity> {
        match sm.validity.len() {
            16 => Validity::parse(sm.validity),
            _ => Validity::relative(sm.tlvs.number(Tag::QosTimeToLive)?.into()),
        }
    }

    /// When the validity ends on the steady clock, for a message that arrives `now`.
    pub fn end(self, now: Moment) -> Time {
        match self {
            Validity::For(period) => now.steady + period,
            Validity::Until(end) => now.steady + end.since(now.wall),
        }
    }

    fn relative(seconds: u64) -> Option<Validity> {
        (seconds > 0).then(|| Validity::For(Duration::from_secs(seconds)))
    }

    fn parse(field: &[u8]) -> Option<Validity> {
        let Some((digits, &[sign])) = field.split_first_chunk::<15>() else { return None };
        if !digits.iter().all(u8::is_ascii_digit) {
            return None;
        }
        let pair = |at: usize| ((digits[at] - b'0') * 10 + (digits[at + 1] - b'0')) as i8;
        let direction = match sign {
            b'R' => {
                let seconds = (0..6).map(|i| pair(2 * i) as u64 * FIELD_SECONDS[i]).sum();
                return Validity::relative(seconds);
            }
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

/// The body with its relative times shortened by the time `held`, or None if nothing changes.
pub fn shortened(sm: &Sm, held: Duration) -> Option<Vec<u8>> {
    if held.as_secs() == 0 {
        return None;
    }
    let seconds_left = |time| match time {
        Some(Validity::For(period)) => Some(period.as_secs().saturating_sub(held.as_secs())),
        _ => None,
    };
    let schedule = seconds_left(Validity::parse(sm.schedule));
    // At least a second must remain: zero would mean the SMSC's default, which is far longer.
    let validity = seconds_left(Validity::of(sm)).map(|left| left.max(1));
    schedule.or(validity)?;

    let (schedule_field, validity_field) = (schedule.map(relative), validity.map(relative));
    let (mut sm, mut tlvs) = (*sm, Vec::new());
    if let Some(field) = &schedule_field {
        sm.schedule = if schedule == Some(0) { b"" } else { field };
    }
    if let Some((left, field)) = validity.zip(validity_field.as_ref()) {
        if sm.validity.len() == 16 {
            sm.validity = field;
        } else {
            let seconds = (left as u32).to_be_bytes();
            sm.tlvs
                .copy_to(&mut tlvs, |tag, _| (tag == Tag::QosTimeToLive).then(|| seconds.into()));
            sm.tlvs = Tlvs(&tlvs);
        }
    }
    Some(sm.to_vec())
}

pub(super) fn relative(mut seconds: u64) -> Vec<u8> {
    let mut field = String::new();
    for unit in FIELD_SECONDS {
        let count = (seconds / unit).min(99);
        field += &format!("{count:02}");
        seconds -= count * unit;
    }
    (field + "000R").into()
}
