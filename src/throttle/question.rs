//! A `Question` asks the policies about one message. It has a `Check` for each policy that covers
//! the message. Each check gets a `Reading`, and together the readings make the `Verdict`.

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
    /// Set when a message that was delayed incoming is released: the comma-separated names of the
    /// policies that have yet to count it. The client has been told that the message is accepted,
    /// so these policies delay it even if a reload has since set them to reject.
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
    /// The part whose verdict decides for a whole long message, with the total number of parts.
    First(u8),
    /// A further part of a long message that has already passed.
    Later,
}

/// The count that an earlier try of a message has left under one key.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct EarlierCount {
    pub key: Key,
    pub weight: u32,
    /// The time of the count, on this node and in Redis. Zero where the try was not counted.
    pub at: Time,
    pub at_in_redis: Time,
}

impl EarlierCount {
    /// Adds this count to a message's counts, replacing any count with the same key.
    pub fn note_in(self, counts: &mut SmallVec<[EarlierCount; 1]>) {
        match counts.iter_mut().find(|count| count.key == self.key) {
            Some(count) => *count = self,
            None => counts.push(self),
        }
    }
}

/// The part of a question that concerns one policy.
#[derive(Clone, Debug)]
pub struct Check {
    pub policy: PolicyId,
    pub mode: Mode,
    pub key: Key,
    /// The key hashed with the cluster's secret. Set if the policy is counted in Redis.
    pub shared_key: Option<Key>,
    /// The policy's LIMIT, or the user's own limit for that policy.
    pub limit: u32,
    pub weight: u32,
    /// How many older messages wait for this key.
    pub ahead: u32,
    /// How much longer this policy may hold the message.
    pub delay_left: Option<Duration>,
    /// None if the policy was not asked. A reading that is already set, as by Redis or an override,
    /// is not read again.
    pub reading: Option<Reading>,
    /// The key's count before this message.
    pub count: u32,
    /// When the message counts from, once it is recorded.
    pub recorded: Option<Time>,
    /// As `recorded`, but by Redis's clock. Zero if Redis was not asked.
    pub recorded_in_redis: Time,
    /// For a resend, the count that its earlier try left. That count does not hold the resend back,
    /// and moves to the present if the resend passes.
    pub earlier: Option<Box<EarlierCount>>,
    pub guard_inputs: Option<Box<GuardInputs>>,
}

impl Check {
    pub fn is_triggered(&self) -> bool {
        !matches!(self.reading, None | Some(Reading::Free | Reading::Exempt))
    }

    /// Whether the limit is 0. Nothing passes then, so no count has to be looked up.
    pub fn is_shut(&self) -> bool {
        self.limit == 0
    }

    pub fn demand(&self) -> Demand {
        Demand { limit: self.limit, weight: self.weight, ahead: self.ahead }
    }

    /// The count that a message which passed this check must remember, in case it is sent again.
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

    /// The check for an operator's block or pause. Its reading is known without any count.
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

/// What a verdict means for one policy's statistics and log.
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
    pub checks: Vec<Check>,
    pub verdict: Verdict,
}

impl Question {
    /// A question without checks, which therefore passes.
    pub fn empty(direction: Direction) -> Question {
        Question { direction, checks: Vec::new(), verdict: Verdict::Pass }
    }

    pub fn of(direction: Direction, check: Check) -> Question {
        Question { checks: vec![check], ..Question::empty(direction) }
    }

    /// Replaces the policies' limits with a user's own limits.
    pub fn set_limits(&mut self, limits: &[(PolicyId, u32)]) {
        for &(policy, limit) in limits {
            if let Some(check) = self.checks.iter_mut().find(|check| check.policy == policy) {
                check.limit = limit;
            }
        }
    }

    /// Lowers each weight to its check's limit. A part that costs more than the limit could never pass,
    /// and a later part of a long message must not be rejected.
    pub fn cap_weights(&mut self) {
        for check in self.checks.iter_mut().filter(|check| !check.is_shut()) {
            check.weight = check.weight.min(check.limit);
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
    /// A policy that has passed the message once cannot reject it any more, since the peer may
    /// already have the message. The policy can only make the resend wait for room. A LOG policy
    /// that has seen the message is not asked again.
    pub fn ask_about_resend(&mut self, counts: &[EarlierCount]) {
        self.checks.retain_mut(|check| {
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

    /// Subtracts the time that the message has already been held from each check's MAX_DELAY.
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

    /// What the verdict means for one of the checks.
    #[inline]
    pub fn effect(&self, index: usize) -> Option<Effect> {
        let check = &self.checks[index];
        match self.verdict {
            Verdict::Reject { by } if by == index => Some(Effect::Rejected),
            Verdict::Delay { by, until } if by == index => Some(Effect::Delayed(until)),
            // A message delayed outgoing is judged again, and triggers its LOG policies then.
            Verdict::Delay { .. } if self.direction == Direction::Out => None,
            _ if check.mode == Mode::Log && check.is_triggered() => Some(Effect::Logged),
            _ if check.reading == Some(Reading::Learning) => Some(Effect::Logged),
            _ => check.recorded.filter(|_| check.earlier.is_none()).map(|_| Effect::Passed),
        }
    }

    /// The counts to refund if the message is not sent after all. A resend's counts are left out,
    /// because they also stand for its earlier try.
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

    /// Reads the checks in order, up to the first that rejects, and sets the verdict. If none
    /// rejects, the longest delay holds.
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

    /// Whether, given the verdict, this check's policy must count the message now.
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
