//! The phones to which a try has gone unanswered. The SMSC may have given that try an id which we
//! never learn, so a receipt from such a phone need not be about any id that we know.

use std::collections::VecDeque;

use hashbrown::HashMap;

use crate::time::Time;

/// More than the windows of all binds hold, which is the most that one crash leaves unanswered.
const REMEMBERED: usize = 65_536;

/// By the last digits of their numbers.
#[derive(Default)]
pub struct Unanswered {
    /// When the last such try left.
    phones: HashMap<u32, Time>,
    oldest_first: VecDeque<u32>,
    /// The last source of a receipt that was about a message to another number.
    false_source: Option<u32>,
}

impl Unanswered {
    pub fn add(&mut self, phone: u32, sent: Time) {
        if self.phones.insert(phone, sent).is_none() {
            self.oldest_first.push_back(phone);
        }
        if self.oldest_first.len() > REMEMBERED
            && let Some(oldest) = self.oldest_first.pop_front()
        {
            self.phones.remove(&oldest);
        }
    }

    /// For the messages that a start finds, oldest first. Those may have been in flight.
    pub fn add_recovered(&mut self, phone: u32) {
        if self.oldest_first.len() < REMEMBERED {
            self.add(phone, Time::ZERO);
        }
    }

    /// Some SMSCs give all receipts one source, or the sender's. That says nothing about any try.
    pub fn note_false_source(&mut self, source: u32) {
        self.false_source = Some(source);
    }

    /// Whether this run of emgd has seen such a try, and not only found a message at its start.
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
    fn a_source_that_has_named_the_wrong_phone_is_no_evidence() {
        let mut unanswered = Unanswered::default();
        unanswered.add(7, Time(5));
        assert!(unanswered.has_seen(7));
        unanswered.note_false_source(7);
        assert!(!unanswered.has_seen(7));
    }
}
