//! The phones to which a try has gone unanswered. The SMSC may have given that try an id which we
//! never learn. A receipt from such a phone may be about that try, so it must not be matched to a
//! message to another phone that had the same id.

use std::collections::VecDeque;

use hashbrown::HashMap;

use crate::time::Time;

/// How many phones are remembered. One crash leaves at most the windows of all binds unanswered,
/// which is normally far fewer.
const REMEMBERED: usize = 65_536;

/// A phone is known by `Address::tail`, a fingerprint of its last digits.
#[derive(Default)]
pub struct Unanswered {
    /// When the last unanswered try to each phone left.
    phones: HashMap<u32, Time>,
    oldest_first: VecDeque<u32>,
    /// The source address of the latest receipt whose message had gone to a different number.
    false_source: Option<u32>,
}

impl Unanswered {
    pub fn add(&mut self, phone: u32, sent: Time) {
        let last = self.phones.entry(phone).or_insert_with(|| {
            self.oldest_first.push_back(phone);
            sent
        });
        // A try can time out after a later try has been lost with its link.
        *last = sent.max(*last);
        if self.oldest_first.len() > REMEMBERED
            && let Some(oldest) = self.oldest_first.pop_front()
        {
            self.phones.remove(&oldest);
        }
    }

    /// Adds the phone of a message that a start has found in the spool, since the message may have
    /// been in flight. That is likeliest for the oldest messages, which come first, so later ones
    /// do not push them out.
    pub fn add_recovered(&mut self, phone: u32) {
        if self.oldest_first.len() < REMEMBERED {
            self.add(phone, Time::ZERO);
        }
    }

    /// Some SMSCs put a fixed address, or the sender's, in a receipt's source_addr. Such an address
    /// says nothing about which try the receipt is for, so it is ignored from now on.
    pub fn note_false_source(&mut self, source: u32) {
        self.false_source = Some(source);
    }

    /// Whether a try to this phone has gone unanswered since emgd started. `add_recovered` does not
    /// count here.
    pub fn has_seen(&self, phone: u32) -> bool {
        self.has_since(phone, Time(1))
    }

    pub fn has_since(&self, phone: u32, since: Time) -> bool {
        self.false_source != Some(phone)
            && self.phones.get(&phone).is_some_and(|&sent| sent >= since)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_phone_pushes_the_oldest_out_but_not_at_a_start() {
        let (mut unanswered, last) = (Unanswered::default(), REMEMBERED as u32);
        for phone in 0..=last {
            unanswered.add_recovered(phone);
        }
        assert!(unanswered.has_since(0, Time::ZERO) && !unanswered.has_since(last, Time::ZERO));
        unanswered.add(last, Time(5));
        assert!(!unanswered.has_since(0, Time::ZERO));
        assert_eq!([5, 6].map(|since| unanswered.has_since(last, Time(since))), [true, false]);
    }

    #[test]
    fn an_older_try_that_ends_later_does_not_hide_a_newer_try() {
        let mut unanswered = Unanswered::default();
        unanswered.add(7, Time(9));
        unanswered.add(7, Time(5));
        assert!(unanswered.has_since(7, Time(8)));
    }

    #[test]
    fn a_source_that_has_named_the_wrong_phone_is_no_evidence() {
        let mut unanswered = Unanswered::default();
        unanswered.add(7, Time(5));
        assert!(unanswered.has_seen(7));
        unanswered.note_false_source(7);
        assert!(!unanswered.has_seen(7));
    }
}
