//! Whether an outgoing connector gets messages through. An SMSC can stay bound and take nothing, so
//! this goes by the answers as well as by the binds.
//!
//! Routes avoid a connector that is failing. It sends one message at a time, called a *trial*,
//! until the SMSC takes one.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::ids::UserId;
use crate::time::Time;

/// A connector is failing after this many temporary errors or time-outs in a row, which must span
/// at least `FAILING_TIME`.
const FAILING_TRIES: u32 = 3;
const FAILING_TIME: Duration = Duration::from_secs(2);
/// The pause between two trials.
const TRIAL_PAUSE: Duration = Duration::from_millis(500);
/// The pause between trials that divert a message from a healthy connector. Such a trial delays its
/// message, so the pause doubles each time.
const FIRST_DIVERSION: Duration = Duration::from_secs(1);
const LONGEST_DIVERSION: Duration = Duration::from_secs(30);

/// A connector's fitness for routing. The variants are sorted from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Standing {
    Well,
    Failing,
    Down,
    Paused,
}

#[derive(Debug, Default)]
enum Answers {
    #[default]
    Good,
    /// The latest tries have had temporary errors or time-outs.
    Bad {
        tries: u32,
        since: Time,
    },
    Failing(Trials),
}

#[derive(Debug)]
struct Trials {
    /// The latest answer, in words.
    cause: String,
    next: Time,
    is_out: bool,
    next_diversion: Time,
    diversion_pause: Duration,
    /// The round in which each user last had a trial. Users take turns, so that one user's bad
    /// messages cannot keep the connector failing.
    users: BTreeMap<UserId, u32>,
    round: u32,
}

#[derive(Debug, Default)]
pub struct Health {
    is_bound: bool,
    /// Whether `emgd pause` has paused the connector.
    is_paused: bool,
    /// Why the connector has no bind. This is None while its first bind is being made.
    trouble: Option<String>,
    answers: Answers,
    last_taken: Time,
}

impl Health {
    pub fn standing(&self) -> Standing {
        match self.answers {
            _ if self.is_paused => Standing::Paused,
            _ if !self.is_bound && self.trouble.is_some() => Standing::Down,
            Answers::Failing(_) => Standing::Failing,
            _ => Standing::Well,
        }
    }

    pub fn is_paused(&self) -> bool {
        self.is_paused
    }

    pub fn set_paused(&mut self, is_paused: bool) {
        self.is_paused = is_paused;
    }

    pub fn trouble(&self) -> Option<&str> {
        self.trouble.as_deref()
    }

    pub fn set_trouble(&mut self, cause: Option<String>) {
        self.trouble = cause;
    }

    /// Notes whether the connector has a bind that can take a submit_sm.
    pub fn set_bound(&mut self, is_bound: bool) {
        self.is_bound = is_bound;
    }

    /// Forgets the earlier answers, because a reload has changed the address, the login or TLS.
    pub fn start_afresh(&mut self) {
        self.answers = Answers::Good;
    }

    /// The latest error in words, if the connector is failing.
    pub fn failure(&self) -> Option<&str> {
        self.trials().map(|trials| &*trials.cause)
    }

    fn trials(&self) -> Option<&Trials> {
        if let Answers::Failing(trials) = &self.answers { Some(trials) } else { None }
    }

    pub fn last_taken(&self) -> Time {
        self.last_taken
    }

    /// When the next trial may leave. None unless the connector is failing.
    pub fn next_trial(&self) -> Option<Time> {
        self.trials().map(|trials| if trials.is_out { Time::NEVER } else { trials.next })
    }

    /// Whether a route should divert a message to this failing connector, for a trial.
    pub fn wants_trial_message(&self, now: Time) -> bool {
        let is_due =
            |trials: &Trials| !trials.is_out && trials.next.max(trials.next_diversion) <= now;
        self.is_bound && self.trials().is_some_and(is_due)
    }

    pub fn give_trial_message(&mut self, now: Time) {
        if let Answers::Failing(trials) = &mut self.answers {
            trials.diversion_pause = (trials.diversion_pause * 2).min(LONGEST_DIVERSION);
            trials.next_diversion = now + trials.diversion_pause;
        }
    }

    /// How many rounds ago the user last had a trial.
    pub fn rounds_since_trial(&self, user: UserId) -> Option<u32> {
        self.trials().and_then(|trials| Some(trials.round - trials.users.get(&user)?))
    }

    /// Notes that a user's message has left. A user's second trial in a round begins the next
    /// round.
    pub fn sent(&mut self, user: UserId) {
        if let Answers::Failing(trials) = &mut self.answers {
            trials.is_out = true;
            trials.round += u32::from(trials.users.get(&user) == Some(&trials.round));
            trials.users.insert(user, trials.round);
        }
    }

    pub fn taken(&mut self, now: Time) {
        self.answers = Answers::Good;
        self.last_taken = now;
    }

    /// Notes a temporary error or a time-out for a try that left at `sent`.
    pub fn setback(&mut self, cause: &str, sent: Time, now: Time) {
        let (tries, since) = match &mut self.answers {
            Answers::Good => (1, sent.max(self.last_taken)),
            Answers::Bad { tries, since } => (*tries + 1, *since),
            Answers::Failing(trials) => {
                trials.cause = cause.into();
                return self.try_ended(now);
            }
        };
        self.answers = if tries < FAILING_TRIES || now.since(since) < FAILING_TIME {
            Answers::Bad { tries, since }
        } else {
            Answers::Failing(Trials {
                cause: cause.into(),
                next: now + TRIAL_PAUSE,
                is_out: false,
                next_diversion: now + FIRST_DIVERSION,
                diversion_pause: FIRST_DIVERSION,
                users: BTreeMap::new(),
                round: 0,
            })
        };
    }

    /// Notes 0x58, 0x14 or a final error. Such an answer ends a run of temporary errors, but does
    /// not make a failing connector well.
    pub fn refused(&mut self, now: Time) {
        if let Answers::Bad { .. } = self.answers {
            self.answers = Answers::Good;
        }
        self.try_ended(now);
    }

    /// Notes a try that has ended, in whatever way.
    pub fn try_ended(&mut self, now: Time) {
        if let Answers::Failing(trials) = &mut self.answers {
            trials.is_out = false;
            trials.next = now + TRIAL_PAUSE;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: u64) -> Time {
        Time(seconds * 1_000_000)
    }

    fn after_errors(seconds: &[u64]) -> Health {
        let mut health = Health::default();
        health.set_bound(true);
        for &second in seconds {
            health.setback("0x08", at(second), at(second));
        }
        health
    }

    #[test]
    fn it_takes_three_errors_in_a_row_over_two_seconds_to_be_failing() {
        assert_eq!(after_errors(&[1, 1, 1, 2]).standing(), Standing::Well);
        assert_eq!(after_errors(&[1, 9]).standing(), Standing::Well);
        assert_eq!(after_errors(&[1, 2, 3]).standing(), Standing::Failing);
        let mut health = after_errors(&[1, 2]);
        health.refused(at(2));
        health.setback("0x08", at(3), at(3));
        assert_eq!(health.standing(), Standing::Well);
    }

    #[test]
    fn only_a_message_that_is_taken_ends_the_failing() {
        let mut health = after_errors(&[1, 2, 3]);
        health.sent(UserId(0));
        assert_eq!(health.next_trial(), Some(Time::NEVER), "one at a time");
        health.refused(at(4));
        health.set_bound(true);
        assert_eq!(health.next_trial(), Some(at(4) + TRIAL_PAUSE));
        health.taken(at(5));
        assert_eq!((health.standing(), health.next_trial()), (Standing::Well, None));
    }

    #[test]
    fn loans_grow_to_thirty_seconds_apart() {
        let mut health = after_errors(&[1, 2, 3]);
        let mut loans = Vec::new();
        for second in 3..100 {
            if health.wants_trial_message(at(second)) {
                health.give_trial_message(at(second));
                loans.push(second);
            }
        }
        assert_eq!(loans, [4, 6, 10, 18, 34, 64, 94]);
    }
}
