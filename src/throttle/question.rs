//! What is asked about one message, and what comes back.

use std::time::Duration;

use smallvec::SmallVec;

use super::{Charge, Demand, GuardInputs, Key, PolicyId, Reading};
use crate::config::{Direction, Mode};
use crate::time::Time;

/// The occasion on which a message is judged.
#[derive(Clone, Copy)]
pub struct Ask<'a> {
    pub direction: Direction,
    pub position: Position,
    /// For the release of a message that was delayed incoming: the names, with commas, of the
    /// policies that have yet to record it. It has been accepted, so these delay it even if a
    /// reload has since set them to reject.
    pub owed: Option<&'a str>,
}

impl Ask<'_> {
    pub fn whole(direction: Direction) -> Self {
        Ask { direction, position: Position::Whole, owed: None }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Position {
    Whole,
    /// The part that decides for a long message of so many parts.
    First(u8),
    /// A part of a long message that has passed.
    Later,
}

/// The count that an earlier try of a message has left under one key.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct EarlierCount {
    pub key: Key,
    pub weight: u32,
    /// When it counts from, on this node and in Redis. Zero where it was not counted.
    pub at: Time,
    pub at_in_redis: Time,
}

impl EarlierCount {
    /// Adds it to a message's counts, in the place of any other under its key.
    pub fn note_in(self, counts: &mut SmallVec<[EarlierCount; 1]>) {
        match counts.iter_mut().find(|count| count.key == self.key) {
            Some(count) => *count = self,
            None => counts.push(self),
        }
    }
}

/// One policy's share of a question.
#[derive(Clone, Debug)]
pub struct Check {
    pub policy: PolicyId,
    pub mode: Mode,
    pub key: Key,
    /// The key as all nodes know it, if they count together.
    pub shared_key: Option<Key>,
    /// The policy's, unless the user has one of their own.
    pub limit: u32,
    pub weight: u32,
    /// How many older messages wait for this key.
    pub ahead: u32,
    /// How much longer this policy may hold the message.
    pub delay_left: Option<Duration>,
    /// None if the policy was not asked. One that is set beforehand is taken as it is.
    pub reading: Option<Reading>,
    /// The key's count before this message.
    pub count: u32,
    /// When the message counts from, once it is recorded.
    pub recorded: Option<Time>,
    /// The same by Redis's clock, or zero if Redis was not asked.
    pub recorded_in_redis: Time,
    /// Set for a resend. That count does not stand in its way, and moves to the present if it passes.
    pub earlier: Option<Box<EarlierCount>>,
    pub guard_inputs: Option<Box<GuardInputs>>,
}

impl Check {
    pub fn is_triggered(&self) -> bool {
        !matches!(self.reading, None | Some(Reading::Free | Reading::Exempt))
    }

    /// Whether it lets nothing pass, so that it needs no count.
    pub fn is_shut(&self) -> bool {
        self.limit == 0
    }

    pub fn demand(&self) -> Demand {
        Demand { limit: self.limit, weight: self.weight, ahead: self.ahead }
    }

    /// What a message that has passed this check must remember, in case it is sent again.
    pub fn count_left(&self) -> EarlierCount {
        let earlier = self.earlier.as_deref();
        match self.recorded {
            Some(at) => {
                let before = earlier.map_or(Time::ZERO, |earlier| earlier.at_in_redis);
                let at_in_redis = self.recorded_in_redis.max(before);
                EarlierCount { key: self.key, weight: self.weight, at, at_in_redis }
            }
            None => earlier.copied().unwrap_or(EarlierCount {
                key: self.key,
                weight: 0,
                at: Time::ZERO,
                at_in_redis: Time::ZERO,
            }),
        }
    }

    /// The check of an override, which has its reading from the start.
    pub fn of_override(key: Key, mode: Mode, until: Time) -> Check {
        Check {
            policy: PolicyId::OVERRIDE,
            mode,
            key,
            shared_key: None,
            limit: 0,
            weight: 1,
            ahead: 0,
            delay_left: None,
            reading: Some(Reading::Full { until }),
            count: 0,
            recorded: None,
            recorded_in_redis: Time::ZERO,
            earlier: None,
            guard_inputs: None,
        }
    }
}

/// `by` is an index into the question's checks.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Verdict {
    #[default]
    Pass,
    Delay {
        by: usize,
        until: Time,
    },
    Reject {
        by: usize,
    },
}

/// What a verdict comes to for one policy.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Effect {
    Passed,
    Logged,
    Delayed(Time),
    Rejected,
}

#[derive(Clone, Debug)]
pub struct Question {
    pub direction: Direction,
    pub checks: SmallVec<[Check; 2]>,
    pub verdict: Verdict,
}

impl Question {
    /// One that no policy has a say in.
    pub fn empty(direction: Direction) -> Question {
        Question { direction, checks: SmallVec::new(), verdict: Verdict::Pass }
    }

    pub fn of(direction: Direction, check: Check) -> Question {
        Question { checks: smallvec::smallvec![check], ..Question::empty(direction) }
    }

    /// Puts a user's own limits in the place of their policies'.
    pub fn set_limits(&mut self, limits: &[(PolicyId, u32)]) {
        for &(policy, limit) in limits {
            if let Some(check) = self.checks.iter_mut().find(|check| check.policy == policy) {
                check.limit = limit;
            }
        }
    }

    /// The check that has delayed or rejected the message.
    pub fn decider(&self) -> Option<&Check> {
        match self.verdict {
            Verdict::Pass => None,
            Verdict::Delay { by, .. } | Verdict::Reject { by } => Some(&self.checks[by]),
        }
    }

    /// The checks whose keys can hold the message.
    pub fn delaying(&self) -> impl Iterator<Item = &Check> {
        self.checks.iter().filter(|check| check.mode == Mode::Delay)
    }

    /// Makes this the question about a resend, whose earlier tries have left these counts.
    ///
    /// A policy that has passed the message once cannot reject it any more, since the peer may have
    /// it. It can only make the resend wait for room. A LOG policy has no more to say.
    pub fn ask_about_resend(&mut self, counts: &[EarlierCount]) {
        self.checks.retain(|check| {
            let Some(earlier) = counts.iter().find(|count| count.key == check.key) else {
                return true;
            };
            let is_asked = check.mode != Mode::Log;
            (check.mode, check.delay_left) = (Mode::Delay, None);
            check.earlier = Some(Box::new(*earlier));
            is_asked
        });
    }

    pub fn delay_instead_of_rejecting(&mut self) {
        for check in self.checks.iter_mut().filter(|check| check.mode != Mode::Log) {
            (check.mode, check.delay_left) = (Mode::Delay, None);
        }
    }

    /// Takes the time that the message has been held off each MAX_DELAY.
    pub fn subtract_time_held(&mut self, held: Duration) {
        self.checks.iter_mut().for_each(|check| {
            check.delay_left = check.delay_left.map(|most| most.saturating_sub(held))
        });
    }

    /// The checks for which the verdict has an effect.
    pub fn effects(&self) -> impl Iterator<Item = (&Check, Effect)> {
        self.checks
            .iter()
            .enumerate()
            .filter_map(|(index, check)| Some((check, self.effect(index)?)))
    }

    /// What the verdict comes to for one of the checks.
    #[inline]
    pub fn effect(&self, index: usize) -> Option<Effect> {
        let check = &self.checks[index];
        match self.verdict {
            Verdict::Reject { by } if by == index => Some(Effect::Rejected),
            Verdict::Delay { by, until } if by == index => Some(Effect::Delayed(until)),
            // A message that is delayed outgoing is asked again, and triggers its LOG policies then.
            Verdict::Delay { .. } if self.direction == Direction::Out => None,
            _ if check.mode == Mode::Log && check.is_triggered() => Some(Effect::Logged),
            _ if check.reading == Some(Reading::Learning) => Some(Effect::Logged),
            _ => check.recorded.filter(|_| check.earlier.is_none()).map(|_| Effect::Passed),
        }
    }

    /// What to give back if the message does not go after all. A resend's counts are not among
    /// that, because they stand for its earlier try too.
    pub fn charges(&self) -> Vec<(PolicyId, Charge)> {
        let mut charges = Vec::new();
        self.add_charges(&mut charges);
        charges
    }

    pub fn add_charges(&self, charges: &mut Vec<(PolicyId, Charge)>) {
        for &Check { policy, key, weight, recorded, ref guard_inputs, ref earlier, .. } in
            &self.checks
        {
            let Some(at) = recorded.filter(|_| earlier.is_none()) else { continue };
            let charge = Charge { direction: self.direction, key, weight, at };
            charges.push((policy, charge));
            if let Some(key) =
                guard_inputs.as_ref().and_then(|guard_inputs| guard_inputs.recipient_key(key))
            {
                charges.push((policy, Charge { key, weight: 1, ..charge }));
            }
        }
    }

    /// Asks the checks in order, up to the first that rejects.
    pub(super) fn decide(&mut self, now: Time, mut read: impl FnMut(&mut Check) -> Reading) {
        self.verdict = Verdict::Pass;
        for (by, check) in self.checks.iter_mut().enumerate() {
            let reading = check.reading.unwrap_or_else(|| read(check));
            check.reading = Some(reading);
            match (check.mode, reading) {
                (_, Reading::Free | Reading::Exempt | Reading::Learning) | (Mode::Log, _) => {}
                (Mode::Delay, Reading::Full { until })
                    if check.delay_left.is_none_or(|most| until <= now + most) =>
                {
                    if !matches!(self.verdict, Verdict::Delay { until: longest, .. } if longest >= until)
                    {
                        self.verdict = Verdict::Delay { by, until };
                    }
                }
                _ => {
                    self.verdict = Verdict::Reject { by };
                    break;
                }
            }
        }
        if let Verdict::Reject { by } = self.verdict {
            self.checks[by + 1..].iter_mut().for_each(|check| check.reading = None);
        }
    }

    /// Whether the verdict has this check's policy count the message now.
    pub(super) fn records(&self, check: &Check) -> bool {
        let taken = match self.verdict {
            Verdict::Pass => true,
            Verdict::Delay { .. } => self.direction == Direction::In && check.mode != Mode::Delay,
            Verdict::Reject { .. } => return check.reading == Some(Reading::Greylisted),
        };
        taken
            && matches!(
                check.reading,
                Some(Reading::Free | Reading::Greylisted | Reading::Learning)
            )
    }
}
