//! Signs that a connector lacks an option which its SMSC needs.

use std::collections::VecDeque;
use std::fmt;
use std::mem::discriminant;
use std::time::Duration;

use crate::config::Name;
use crate::core::io::Dropped;
use crate::smpp::smsc_id::HexId;
use crate::smpp::{Status, StatusName};

/// After this many messages in a row have failed with the same status, an alarm is raised.
const SAME_REFUSALS: u32 = 10;
/// After this many binds in a row have been dropped at about the same interval, a hint is given.
const STEADY_DROPS: usize = 3;
/// Drops at a shorter interval are not taken for a time-out of the SMSC's.
const SHORTEST_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Clone, Debug, PartialEq)]
pub enum Hint {
    HexId(Option<HexId>),
    /// ACCOUNT is missing. The name is that of the connector that sent the receipt's message.
    Account(Name),
    TextReceipts,
    DroppedWhenSilent(Duration),
    DroppedAtAge(Duration),
    OneStatus(Status),
}

impl Hint {
    /// The line of server.cfg that would help, for the hints that have exactly one.
    pub fn line(&self) -> Option<&'static str> {
        match self {
            Hint::HexId(None) => Some("HEXID=0"),
            Hint::HexId(Some(HexId::Answer)) => Some("HEXID"),
            Hint::HexId(Some(HexId::Receipt)) => Some("HEXID=RECEIPT"),
            Hint::TextReceipts => Some("TEXT_RECEIPTS"),
            _ => None,
        }
    }
}

impl fmt::Display for Hint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line = self.line().unwrap_or_default();
        match self {
            Hint::HexId(_) => {
                write!(
                    f,
                    "a receipt's id is not read as the answer's; it would match with {line} set"
                )
            }
            Hint::Account(other) => write!(
                f,
                "a receipt is about a message that {other} has sent; it would match with the same ACCOUNT on both"
            ),
            Hint::TextReceipts => write!(
                f,
                "a deliver_sm reads like a receipt but is not marked as one; it would match with {line} set"
            ),
            Hint::DroppedWhenSilent(silence) => write!(
                f,
                "the SMSC drops the bind after about {:.0} s of silence; set KEEPALIVE lower than that",
                silence.as_secs_f64()
            ),
            Hint::DroppedAtAge(age) => write!(
                f,
                "the SMSC drops the bind about every {:.0} s; try a lower KEEPALIVE, and see that \
                 INSTANCES and others with this login make no more binds than the operator allows",
                age.as_secs_f64()
            ),
            Hint::OneStatus(status) => write!(
                f,
                "if the SMSC means \"try again\" or \"account suspended\" by {}, set \
                 RETRY_STATUS=0x{:02X}, and messages will wait instead of failing",
                StatusName(*status),
                u32::from(*status)
            ),
        }
    }
}

#[derive(Default)]
pub struct Symptoms {
    hints: Vec<Hint>,
    /// The last final status, and how many messages in a row have had it.
    refusals: Option<(Status, u32)>,
    drops: VecDeque<Dropped>,
}

impl Symptoms {
    pub fn hints(&self) -> &[Hint] {
        &self.hints
    }

    /// Keeps the hint if it is the first of its kind, and returns whether it is.
    pub fn add(&mut self, hint: &Hint) -> bool {
        let is_new = self.hints.iter().all(|given| discriminant(given) != discriminant(hint));
        self.hints.extend(is_new.then(|| hint.clone()));
        is_new
    }

    /// Starts again after the connector has been edited, since it may now need other hints.
    pub fn forget_hints(&mut self) {
        self.hints.clear();
        self.drops.clear();
    }

    /// The status with which every message fails, if there is one.
    pub fn only_status(&self) -> Option<Status> {
        self.refusals.filter(|&(_, count)| count >= SAME_REFUSALS).map(|(status, _)| status)
    }

    /// Notes a final error. While every message fails with one status, another error does not end
    /// the alarm: only a message that the SMSC takes does.
    pub fn refused_for_good(&mut self, status: Status) {
        self.refusals = match self.refusals {
            Some((last, count)) if last == status => Some((last, count.saturating_add(1))),
            _ if self.only_status().is_some() => self.refusals,
            _ => Some((status, 1)),
        };
    }

    /// Notes that the SMSC has taken a message. Returns whether that ends the alarm.
    pub fn taken(&mut self) -> bool {
        self.refusals.take().is_some_and(|(_, count)| count >= SAME_REFUSALS)
    }

    pub fn dropped(&mut self, bind: Dropped) -> Option<Hint> {
        self.drops.push_front(bind);
        self.drops.truncate(STEADY_DROPS);
        let when_silent = self.steady(|bind| bind.silence).map(Hint::DroppedWhenSilent);
        when_silent.or_else(|| self.steady(|bind| bind.age).map(Hint::DroppedAtAge))
    }

    /// The interval at which the last binds were dropped, if it is steady: the longest `span` is at
    /// most a quarter longer than the shortest.
    fn steady(&self, span: impl Fn(&Dropped) -> Duration) -> Option<Duration> {
        let spans = self.drops.iter().map(span).collect::<Vec<_>>();
        let (&shortest, &longest) = (spans.iter().min()?, spans.iter().max()?);
        let is_steady = shortest >= SHORTEST_INTERVAL && longest <= shortest + shortest / 4;
        (spans.len() == STEADY_DROPS && is_steady).then_some(shortest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(drops: &[(u64, u64)]) -> Option<Hint> {
        let (mut symptoms, seconds) = (Symptoms::default(), Duration::from_secs);
        let bind = |&(age, silence): &_| Dropped { age: seconds(age), silence: seconds(silence) };
        drops.iter().map(bind).fold(None, |_, bind| symptoms.dropped(bind))
    }

    #[test]
    fn only_drops_at_a_steady_interval_are_a_sign() {
        let seconds = Duration::from_secs;
        assert_eq!(after(&[(90, 15), (15, 15)]), None);
        assert_eq!(
            after(&[(90, 15), (15, 15), (40, 16)]),
            Some(Hint::DroppedWhenSilent(seconds(15)))
        );
        assert_eq!(
            after(&[(5, 5), (60, 0), (61, 9), (60, 2)]),
            Some(Hint::DroppedAtAge(seconds(60)))
        );
        assert_eq!(after(&[(60, 3), (600, 9), (60, 2)]), None);
    }

    #[test]
    fn ten_of_one_status_in_a_row_are_a_sign_until_a_message_is_taken() {
        let (mut symptoms, status) = (Symptoms::default(), Status::EsmeRsubmitfail);
        for status in [[status; 9], [Status::EsmeRinvdstadr; 9], [status; 9]].concat() {
            symptoms.refused_for_good(status);
        }
        assert_eq!(symptoms.only_status(), None);
        symptoms.refused_for_good(status);
        assert_eq!(symptoms.only_status(), Some(status));
        assert!(symptoms.taken() && !symptoms.taken() && symptoms.only_status().is_none());
    }
}
