//! How a connector backs off when its SMSC answers 0x58 (throttled) or 0x14 (queue full).
//!
//! Such a refusal can be about the whole link or about one destination, and the status does not say
//! which. To find out, the connector pauses and then tries one message at a time. If a destination
//! is refused again while another is taken, that destination is *troubled*: it gets a back-off of
//! its own, and the other traffic goes on.

use std::collections::BTreeSet;
use std::time::Duration;

use hashbrown::HashMap;

use crate::ids::UserId;
use crate::queue::Preference;
use crate::smpp::Address;
use crate::throttle::{Key, Secret};
use crate::time::Time;

const FIRST_PAUSE: Duration = Duration::from_millis(100);
/// The pause between tries while the SMSC takes nothing. It is short, so that each user soon gets a
/// try.
const TRY_PAUSE: Duration = Duration::from_millis(250);
/// How long a try without an answer holds up the next try.
pub const ANSWER_WAIT: Duration = Duration::from_secs(1);
/// The longest back-off of a destination while the whole link may be at fault.
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// The bounds of a troubled destination's back-off.
const FIRST_BACK_OFF: Duration = Duration::from_millis(500);
const LONGEST_BACK_OFF: Duration = Duration::from_secs(60);
/// After this many refusals in a row, the users with troubled destinations share one try at a time.
const LEEWAY: u32 = 10;
/// A destination is forgotten if it has had no try for this long after its back-off has ended.
const MEMORY: Duration = Duration::from_secs(300);
/// From this congestion_state on, an SMSC is past its best load (SMPP 5.0 §4.8.4.18).
const CONGESTED: u32 = 90;

/// One user's messages to one number.
#[derive(Clone, Copy, Debug)]
pub struct Destination {
    pub user: UserId,
    pub key: Key,
}

impl Destination {
    pub fn new(user: UserId, address: Address, secret: &Secret) -> Destination {
        Destination {
            user,
            key: secret.hash(&[&user.0.to_le_bytes()[..], &address.normal()].concat()),
        }
    }
}

/// A destination whose last try was refused, or got no answer.
#[derive(Debug)]
struct Refused {
    user: UserId,
    at: Time,
    back_off: Duration,
    /// When the destination's next try may leave.
    due: Time,
    troubled_since: Option<Time>,
}

impl Refused {
    fn new(user: UserId, now: Time) -> Refused {
        Refused { user, at: now, back_off: FIRST_PAUSE, due: now, troubled_since: None }
    }

    /// Marks the destination as troubled. Returns whether that is new.
    fn trouble(&mut self, now: Time) -> bool {
        self.back_off = self.back_off.max(FIRST_BACK_OFF);
        let is_new = self.troubled_since.is_none();
        self.troubled_since.get_or_insert(now);
        is_new
    }
}

/// A pause of the whole connector. It lasts from a refusal until the SMSC takes a later try.
#[derive(Debug)]
struct Pause {
    began: Time,
    /// The destinations that have been refused during the pause. The first of them began it.
    suspects: Vec<Key>,
    users: BTreeSet<UserId>,
    tries: u32,
    /// Whether the first suspect has been refused a second time.
    is_confirmed: bool,
}

/// What the connector may send now.
#[derive(Debug, PartialEq)]
pub enum Turn {
    NoneUntil(Time),
    /// Only the message whose refusal began the pause, which has this destination.
    Retry(Key),
    /// One message, if possible of a user who has had no refusal.
    One(Preference),
    /// Up to this many messages.
    Many(usize),
    /// Up to this many messages of users without a troubled destination. With `Some`, one of the
    /// messages may be of a user who has such a destination.
    ManyOfOthers(usize, Option<Preference>),
}

#[derive(Debug, PartialEq)]
pub struct BackOff {
    /// When the destination is tried again.
    pub due: Time,
    pub troubled_since: Option<Time>,
    /// Whether this refusal has begun a pause of the connector.
    pub pauses: bool,
}

#[derive(Debug, Default)]
pub struct Refusals {
    refused: HashMap<Key, Refused>,
    /// How many troubled destinations each user has.
    troubled: HashMap<UserId, u32>,
    pause: Option<Pause>,
    in_a_row: u32,
    /// While tries go one at a time: when the next try may leave, and whether the last was a retry.
    next_try: Time,
    was_retry: bool,
    congested_until: Time,
    /// After a pause, how many messages may be in flight. The number grows with each success.
    ramp: Option<usize>,
    next_sweep: Time,
}

impl Refusals {
    /// What may be sent now. `in_flight` counts the tries that have been out for less than
    /// [`ANSWER_WAIT`].
    pub fn turn(&self, now: Time, in_flight: impl FnOnce() -> usize) -> Turn {
        if now < self.congested_until {
            return Turn::NoneUntil(self.congested_until);
        }
        // Retries and other destinations alternate, so that neither can keep the other waiting.
        let order = if self.was_retry { Preference::Untried } else { Preference::Oldest };
        match &self.pause {
            Some(_) if now < self.next_try => Turn::NoneUntil(self.next_try),
            // The first suspect may have a longer back-off from an earlier refusal. The other
            // destinations do not wait for that.
            Some(pause) if pause.tries == 0 && self.due(pause.suspects[0]) <= Some(now) => {
                Turn::Retry(pause.suspects[0])
            }
            Some(_) => Turn::One(order),
            None => {
                let most = self.ramp.map_or(usize::MAX, |most| most.saturating_sub(in_flight()));
                if self.is_taking() {
                    Turn::Many(most)
                } else {
                    Turn::ManyOfOthers(most, (self.next_try <= now).then_some(order))
                }
            }
        }
    }

    fn is_taking(&self) -> bool {
        self.in_a_row < LEEWAY
    }

    pub fn next_try(&self) -> Time {
        self.next_try
    }

    pub fn is_paused(&self, now: Time) -> bool {
        let is_trying = self.pause.is_some() && now < self.next_try + LONGEST_PAUSE;
        is_trying || now < self.congested_until
    }

    /// Whether the user has a troubled destination, or has had a try in this pause.
    pub fn has_refused(&self, user: UserId) -> bool {
        self.troubled.contains_key(&user)
            || self.pause.as_ref().is_some_and(|pause| pause.users.contains(&user))
    }

    /// Whether there is no pause and no refused destination. That is the usual case, in which
    /// callers need not hash a message's destination.
    pub fn is_calm(&self) -> bool {
        self.refused.is_empty() && self.pause.is_none()
    }

    /// When the destination may next be tried, if its last try was refused.
    pub fn due(&self, key: Key) -> Option<Time> {
        self.refused.get(&key).map(|refused| refused.due)
    }

    /// Notes a try that leaves. No other message goes to a refused destination until this try has
    /// ended, or until `deadline`.
    pub fn sent(&mut self, destination: Destination, now: Time, deadline: Time) {
        let refused = self.refused.get_mut(&destination.key);
        let is_retry = refused.is_some();
        if let Some(refused) = refused {
            refused.due = deadline;
        }
        if let Some(pause) = &mut self.pause {
            pause.tries += 1;
        } else if self.is_taking() || !self.has_refused(destination.user) {
            return;
        }
        self.next_try = now + ANSWER_WAIT;
        self.was_retry = is_retry;
    }

    /// Notes 0x58 or 0x14 for a try that left at `sent`.
    pub fn refused(&mut self, destination: Destination, sent: Time, now: Time) -> BackOff {
        let Destination { user, key } = destination;
        self.in_a_row = self.in_a_row.saturating_add(1);
        let is_troubled = self.troubled.contains_key(&user);
        let is_new = !self.refused.contains_key(&key);
        let refused = self.refused.entry(key).or_insert(Refused::new(user, now));
        // Tries that were in flight together count as one refusal.
        let is_again = sent > refused.at;
        if is_again {
            let longest = if is_troubled { LONGEST_BACK_OFF } else { LONGEST_PAUSE };
            refused.back_off = (refused.back_off * 2).min(longest);
            refused.at = now;
        }
        if is_troubled && refused.trouble(now) {
            *self.troubled.entry(user).or_default() += 1;
        }
        refused.due = refused.at + refused.back_off;
        let pauses = !is_troubled && self.pause.is_none();
        let refusal = BackOff { due: refused.due, troubled_since: refused.troubled_since, pauses };
        if pauses {
            let (suspects, users) = (vec![key], [user].into());
            self.pause = Some(Pause { began: now, suspects, users, tries: 0, is_confirmed: false });
            self.next_try = now + FIRST_PAUSE;
        } else if let Some(pause) = self.pause.as_mut().filter(|_| !is_troubled) {
            pause.suspects.extend(is_new.then_some(key));
            pause.users.insert(user);
            pause.is_confirmed |= is_again && pause.suspects[0] == key;
        }
        if self.pause.as_ref().map_or(!self.is_taking(), |pause| sent > pause.began) {
            self.next_try = now + TRY_PAUSE;
        }
        refusal
    }

    /// Makes a destination's messages go one at a time until one is taken, so that a phone for
    /// which the SMSC never answers cannot fill the window. With `steps_aside`, the destination
    /// also waits a moment, so that other destinations get the next tries.
    pub fn timed_out(
        &mut self,
        Destination { user, key }: Destination,
        steps_aside: bool,
        now: Time,
    ) {
        let refused = self.refused.entry(key).or_insert(Refused::new(user, now));
        if steps_aside {
            refused.due = now + ANSWER_WAIT;
        }
    }

    /// Brings a destination's next try forward to `time`, if it was due later.
    pub fn hasten(&mut self, key: Key, time: Time) {
        self.refused.entry(key).and_modify(|refused| refused.due = refused.due.min(time));
    }

    /// Notes that the SMSC has taken a try. Returns the destinations that may be sent to again.
    pub fn taken(&mut self, key: Option<Key>, sent: Time, now: Time) -> Vec<Key> {
        self.in_a_row = 0;
        // A try that left before the destination's last refusal does not show that it has
        // recovered.
        let key = key.filter(|key| self.refused.get(key).is_some_and(|it| sent > it.at));
        let mut freed: Vec<Key> = key.into_iter().collect();
        if let Some(pause) = self.pause.take_if(|pause| sent > pause.began) {
            self.ramp = Some(1);
            if pause.is_confirmed && key != Some(pause.suspects[0]) {
                for suspect in pause.suspects {
                    if let Some(refused) = self.refused.get_mut(&suspect)
                        && refused.trouble(now)
                    {
                        *self.troubled.entry(refused.user).or_default() += 1;
                    }
                }
            } else {
                freed.extend(pause.suspects);
            }
        }
        if self.congested_until <= now {
            self.ramp = self.ramp.map(|most| most + 1).filter(|&most| most < u16::MAX.into());
        }
        freed.iter().for_each(|&key| self.forget(key));
        freed
    }

    /// Notes a try that was neither taken nor got 0x58 or 0x14.
    pub fn ended_otherwise(&mut self, Destination { user, key }: Destination, now: Time) {
        // Otherwise a user whose tries all end this way would get every try of the pause.
        if let Some(pause) = &mut self.pause {
            pause.users.insert(user);
        }
        self.next_try = self.next_try.min(now + TRY_PAUSE);
        self.hasten(key, now);
    }

    /// Slows the connector if the SMSC says that it is congested.
    pub fn note_congestion(&mut self, state: u32, now: Time) {
        if let Some(excess) = state.min(100).checked_sub(CONGESTED) {
            let until = now + (excess + 1) * Duration::from_millis(20);
            self.congested_until = self.congested_until.max(until);
            self.ramp = Some(1);
        }
    }

    fn forget(&mut self, key: Key) {
        let Some(Refused { user, troubled_since: Some(_), .. }) = self.refused.remove(&key) else {
            return;
        };
        self.troubled.entry(user).and_replace_entry_with(|_, count| (count > 1).then(|| count - 1));
    }

    /// Forgets the destinations that have had no try for a long time.
    pub fn sweep(&mut self, now: Time) {
        if now < self.next_sweep {
            return;
        }
        self.next_sweep = now + MEMORY / 10;
        let idle = self.refused.iter().filter(|(_, refused)| refused.due + MEMORY <= now);
        for key in idle.map(|(&key, _)| key).collect::<Vec<_>>() {
            self.forget(key);
        }
        if let Some(pause) = &mut self.pause {
            let first = pause.suspects[0];
            pause.suspects.retain(|key| *key == first || self.refused.contains_key(key));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ANN: UserId = UserId(0);
    const BAD: Destination = Destination { user: ANN, key: Key(1) };
    const BOBS: Destination = Destination { user: UserId(1), key: Key(2) };

    fn at(milliseconds: u64) -> Time {
        Time(milliseconds * 1000)
    }

    /// A try that is refused a millisecond later.
    fn refuse(refusals: &mut Refusals, destination: Destination, when: u64) -> BackOff {
        refusals.sent(destination, at(when), Time::NEVER);
        refusals.refused(destination, at(when), at(when + 1))
    }

    fn take(refusals: &mut Refusals, destination: Destination, when: u64) -> Vec<Key> {
        refusals.sent(destination, at(when), Time::NEVER);
        refusals.taken(Some(destination.key), at(when), at(when + 1))
    }

    fn with_a_troubled_destination() -> Refusals {
        let mut refusals = Refusals::default();
        refuse(&mut refusals, BAD, 0);
        refuse(&mut refusals, BAD, 101);
        take(&mut refusals, BOBS, 400);
        refusals
    }

    #[test]
    fn the_refused_message_goes_first_after_a_pause_and_then_another() {
        let mut refusals = Refusals::default();
        assert!(refuse(&mut refusals, BAD, 0).pauses);
        assert_eq!(refusals.turn(at(100), || 0), Turn::NoneUntil(at(101)));
        assert_eq!(refusals.turn(at(101), || 0), Turn::Retry(BAD.key));
        assert_eq!(refuse(&mut refusals, BAD, 101).due, at(302));
        assert_eq!(refusals.turn(at(352), || 0), Turn::One(Preference::Untried));
        assert!(refusals.has_refused(ANN) && !refusals.has_refused(BOBS.user));
    }

    #[test]
    fn a_retry_that_is_taken_frees_all_and_troubles_nobody() {
        let mut refusals = Refusals::default();
        refusals.refused(BAD, at(0), at(1));
        refusals.refused(BOBS, at(0), at(1));
        assert!(take(&mut refusals, BAD, 101).contains(&BOBS.key));
        assert!(refusals.is_calm());
        assert_eq!(refusals.turn(at(102), || 0), Turn::Many(2));
    }

    #[test]
    fn a_success_from_before_the_refusal_does_not_end_the_pause() {
        let mut refusals = Refusals::default();
        refusals.refused(BAD, at(0), at(1));
        assert!(refusals.taken(Some(BAD.key), at(0), at(2)).is_empty());
        assert_eq!(refusals.turn(at(2), || 0), Turn::NoneUntil(at(101)));
    }

    #[test]
    fn the_refusals_of_a_user_with_a_troubled_destination_pause_nobody() {
        let mut refusals = with_a_troubled_destination();
        for (key, since) in [(1, 401), (9, 501)] {
            let refusal = refuse(&mut refusals, Destination { user: ANN, key: Key(key) }, 500);
            assert_eq!((refusal.pauses, refusal.troubled_since), (false, Some(at(since))));
        }
        assert!(matches!(refusals.turn(at(502), || 0), Turn::Many(1..)));
    }

    #[test]
    fn while_nothing_is_taken_that_user_alone_is_slowed() {
        let mut refusals = with_a_troubled_destination();
        for key in 10..20 {
            refuse(&mut refusals, Destination { user: ANN, key: Key(key) }, 500);
        }
        assert!(matches!(refusals.turn(at(502), || 0), Turn::ManyOfOthers(1.., None)));
        assert!(matches!(refusals.turn(at(751), || 0), Turn::ManyOfOthers(1.., Some(_))));
    }

    #[test]
    fn a_trouble_ends_when_the_destination_is_taken_or_long_idle() {
        let mut refusals = with_a_troubled_destination();
        assert_eq!(take(&mut refusals, BAD, 900), [BAD.key]);
        assert!(!refusals.has_refused(ANN));
        let mut refusals = with_a_troubled_destination();
        refusals.sweep(at(1000) + MEMORY);
        assert!(refusals.is_calm() && !refusals.has_refused(ANN));
    }
}
