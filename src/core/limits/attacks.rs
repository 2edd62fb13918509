//! Raises an alarm of suspected SMS pumping, for each user whose messages are refused again and
//! again by the policies against pumping.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use itertools::Itertools;

use crate::throttle::Key;
use crate::time::Time;

const REFUSALS_FOR_ALARM: u64 = 10;
/// An attack is over when none of the user's messages has been refused for this long.
const CALM: Duration = Duration::from_secs(3600);
const NAMED_KEYS: usize = 3;

pub struct Attack {
    user: String,
    refused: u64,
    last: Time,
    /// The first keys that were refused, each with words for the alarm that name it and its policy.
    keys: Vec<(Key, String)>,
}

impl fmt::Display for Attack {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (user, keys) = (self.user.escape_debug(), self.keys.iter().map(|(_, words)| words));
        write!(
            f,
            "suspected pumping of user {user}: {} messages refused, for {}",
            self.refused,
            keys.format("; ")
        )
    }
}

#[derive(Default)]
pub struct Attacks(BTreeMap<String, Attack>);

impl Attacks {
    /// Counts a refusal. Returns the attack if this refusal raises its alarm.
    pub fn refused(
        &mut self,
        user: &str,
        key: Key,
        now: Time,
        words: impl FnOnce() -> String,
    ) -> Option<&Attack> {
        if !self.0.contains_key(user) {
            self.0.insert(
                user.into(),
                Attack { user: user.into(), refused: 0, last: now, keys: Vec::new() },
            );
        }
        let attack = self.0.get_mut(user)?;
        (attack.refused, attack.last) = (attack.refused + 1, now);
        if attack.keys.len() < NAMED_KEYS && attack.keys.iter().all(|&(named, _)| named != key) {
            attack.keys.push((key, words()));
        }
        (attack.refused == REFUSALS_FOR_ALARM).then_some(attack)
    }

    pub fn alarms(&self) -> impl Iterator<Item = &Attack> {
        self.0.values().filter(|attack| attack.refused >= REFUSALS_FOR_ALARM)
    }

    /// Forgets the attacks that are over, and returns the ones whose alarm must be cleared.
    pub fn poll_over(&mut self, now: Time) -> Vec<Attack> {
        let over =
            self.0.extract_if(.., |_, attack| attack.last + CALM <= now).map(|(_, attack)| attack);
        over.filter(|attack| attack.refused >= REFUSALS_FOR_ALARM).collect()
    }
}
