//! The times of one key's messages, and the arithmetic of a window over them.
//!
//! The messages are kept as marks: a time, and how many messages count from that time. Exact,
//! sampled and fixed windows differ only in when a new message joins the last mark instead of
//! getting a new mark, so a policy can change its kind of window and keep its history.

use std::time::Duration;

use smallvec::{SmallVec, smallvec};

use super::reading::Reading;
use crate::calendar::Period;
use crate::config::{Policy, Window};
use crate::time::Time;

/// A policy's window, as it applies in one direction at one time.
#[derive(Clone, Copy, Debug)]
pub struct Rule {
    pub span: Duration,
    pub window: Window,
    /// How far a message is backdated when it is recorded, so that all messages of a calendar
    /// period age out at the period's end. Zero without WINDOW=CALENDAR.
    pub head_start: Duration,
    /// How long each further LIMIT of waiting messages takes.
    pub round: Duration,
}

/// A request for room for `weight` messages, behind `ahead` waiting messages. `limit` is above 0.
#[derive(Clone, Copy, Debug)]
pub struct Demand {
    pub limit: u32,
    pub weight: u32,
    pub ahead: u32,
}

/// Messages that age out together.
#[derive(Clone, Copy, Debug)]
struct Mark {
    at: Time,
    /// How many messages the key had before this mark. It wraps; only differences matter.
    before: u32,
    weight: u32,
}

impl Mark {
    fn end(&self) -> u32 {
        self.before.wrapping_add(self.weight)
    }
}

#[derive(Debug, Default)]
pub struct KeyCounts {
    /// The marks, oldest first. Most keys have one or two, which need no heap allocation.
    all: SmallVec<[Mark; 2]>,
    /// How many marks at the front have aged out. They are removed once they are half of `all`.
    aged: usize,
}

impl KeyCounts {
    pub fn single(at: Time) -> KeyCounts {
        KeyCounts { all: smallvec![Mark { at, before: 0, weight: 1 }], aged: 0 }
    }

    fn marks(&self) -> &[Mark] {
        &self.all[self.aged..]
    }

    pub fn newest(&self) -> Option<Time> {
        self.marks().last().map(|mark| mark.at)
    }

    pub fn forget_aged(&mut self, span: Duration, now: Time) {
        self.aged += self.marks().iter().take_while(|mark| mark.at + span <= now).count();
        if self.aged > 0 && 2 * self.aged >= self.all.len() {
            self.all.drain(..std::mem::take(&mut self.aged));
            if self.all.capacity() > 8 * self.all.len().max(2) {
                self.all.shrink_to_fit();
            }
        }
    }

    pub fn count(&self) -> u32 {
        let ends = self.marks().first().zip(self.marks().last());
        ends.map_or(0, |(first, last)| last.end().wrapping_sub(first.before))
    }

    /// When the message with `older` messages before it was recorded.
    pub fn time_of(&self, older: u32) -> Time {
        let marks = self.marks();
        marks[marks.partition_point(|mark| mark.end().wrapping_sub(marks[0].before) <= older)].at
    }

    /// Returns the time from which the messages count.
    pub fn record(&mut self, window: Window, weight: u32, now: Time) -> Time {
        let before = self.marks().last().map_or(0, Mark::end);
        match (self.all[self.aged..].last_mut(), window) {
            (Some(period), Window::Fixed { .. }) => {
                period.weight = period.weight.saturating_add(weight);
                return period.at;
            }
            // A sampled mark takes the time of its newest message, so it errs toward refusing.
            (Some(last), Window::Sliding { every }) if last.at >= now || last.weight < every => {
                last.at = last.at.max(now);
                last.weight = last.weight.saturating_add(weight);
            }
            _ => self.all.push(Mark { at: now, before, weight }),
        }
        now
    }

    /// The time of the mark that holds messages which were recorded as counting from `at`.
    pub fn mark_of(&self, window: Window, weight: u32, at: Time) -> Option<Time> {
        let mark = self.marks().get(self.marks().partition_point(|mark| mark.at < at))?;
        // A sampled mark has the time of its newest message, which may be later than `at`.
        let is_sampled = matches!(window, Window::Sliding { every: 2.. });
        (mark.weight >= weight && (mark.at == at || is_sampled)).then_some(mark.at)
    }

    /// Takes back messages that were recorded as counting from `at`.
    pub fn refund(&mut self, weight: u32, at: Time) {
        let index = self.aged + self.marks().partition_point(|mark| mark.at < at);
        // With sampling, the messages may be in a mark that is later than `at`. If that is the
        // first live mark, though, their own mark may have aged out, so nothing is refunded.
        let Some(mark) = self.all.get_mut(index).filter(|mark| mark.at == at || index > self.aged)
        else {
            return;
        };
        let weight = weight.min(mark.weight);
        mark.weight -= weight;
        let emptied = mark.weight == 0;
        self.all[index + 1..]
            .iter_mut()
            .for_each(|later| later.before = later.before.wrapping_sub(weight));
        if emptied {
            self.all.remove(index);
        }
    }
}

impl Rule {
    /// The policy's rule, with `margin` added to its TIMESPAN. The caller sets `head_start`.
    pub fn of(policy: &Policy, margin: Duration) -> Rule {
        let span = policy.span + margin;
        let round = policy.period.map_or(span, Period::usual);
        Rule { span, window: policy.window, head_start: Duration::ZERO, round }
    }

    /// Whether the demand fits behind `count` recorded messages, and if not, when it will.
    /// `time_of(n)` is the time of the recorded message that has n older messages.
    pub fn read(
        &self,
        count: u32,
        time_of: impl Fn(u32) -> Time,
        demand: Demand,
        now: Time,
    ) -> Reading {
        let Demand { weight, ahead, .. } = demand;
        let limit = u64::from(demand.limit);
        let count = match self.window {
            Window::Fixed { before_count } if count.saturating_add(1) < before_count => {
                return Reading::Greylisted;
            }
            Window::Fixed { .. } => u64::from(count).min(limit),
            Window::Sliding { .. } => count.into(),
        };
        if weight > demand.limit {
            return Reading::TooBig;
        }
        // Number the recorded messages from 0, and the waiting messages after them. The blocker is
        // the message `limit` places before the new message's last part. The new message passes one
        // span after the blocker.
        let Some(blocker) = (count + u64::from(ahead) + u64::from(weight)).checked_sub(limit + 1)
        else {
            return if ahead == 0 { Reading::Free } else { Reading::Full { until: now } };
        };
        // A blocker that must itself wait passes a span after its own blocker, and so on.
        let rounds = blocker.checked_sub(count.max(limit)).map_or(0, |beyond| beyond / limit + 1);
        let first = blocker - rounds * limit;
        let start = if first < count { time_of(first as u32) } else { now - self.head_start };
        let later = self.round.saturating_mul(u32::try_from(rounds).unwrap_or(u32::MAX));
        Reading::Full { until: start + self.span + later }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refund_of_what_has_aged_out_takes_nothing_from_later_messages() {
        let mut counts = KeyCounts::single(Time(20));
        counts.refund(1, Time(10));
        assert_eq!(counts.count(), 1);
        counts.refund(1, Time(20));
        assert_eq!(counts.count(), 0);
    }
}
