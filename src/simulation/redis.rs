//! Redis, and the scripts that emgd runs on it for counts, THROUGHPUT, heartbeats and mail.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::ops::Range;
use std::time::Duration;

use crate::config::{Direction, Mode, Name, Window};
use crate::core::{Override, Presence, View};
use crate::throttle::{Check, Demand, Inquiry, Key, Reading, Rule, Secret};
use crate::time::Time;

/// A node that has been silent this long is down.
const LIFETIME: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct Redis {
    /// The time from which each message counts, oldest first.
    counts: HashMap<Key, VecDeque<Time>>,
    booked_until: BTreeMap<Name, Time>,
    heard: BTreeMap<u16, (Time, Presence)>,
    mail: BTreeMap<u16, Vec<(u16, Vec<u8>)>>,
    overrides: BTreeMap<u64, Override>,
}

impl Redis {
    pub fn heartbeat(&mut self, node: u16, presence: &Presence, now: Time) -> View {
        self.heard.insert(node, (now, presence.clone()));
        let mut view = View {
            secret: Secret([7; 16]),
            alive: BTreeMap::new(),
            silences: Vec::new(),
            alarms: Vec::new(),
            overrides: self.overrides.values().cloned().collect(),
        };
        for (&other, (heard, presence)) in self.heard.iter().filter(|&(&other, _)| other != node) {
            view.silences.push((other, now.since(*heard)));
            if now.since(*heard) < LIFETIME {
                view.alive.insert(other, presence.clone());
            }
        }
        view
    }

    pub fn share(&mut self, told: Override) {
        if self.overrides.get(&told.id).is_none_or(|known| told.supersedes(known)) {
            self.overrides.insert(told.id, told);
        }
    }

    pub fn book(&mut self, connector: &Name, span: Duration, now: Time) -> Duration {
        let until = self.booked_until.entry(connector.clone()).or_default();
        let start = now.max(*until);
        *until = start + span;
        start.since(now)
    }

    pub fn post(&mut self, from: u16, to: u16, pdus: Vec<u8>) {
        self.mail.entry(to).or_default().push((from, pdus));
    }

    pub fn collect(&mut self, node: u16) -> Vec<(u16, Vec<u8>)> {
        self.mail.remove(&node).unwrap_or_default()
    }

    /// Does what `cluster/judge.lua` does, and what `guard.lua` does for BAN and COUNT=RECIPIENTS.
    pub fn judge(&mut self, inquiry: &mut Inquiry, now: Time) {
        let mut held: HashMap<Key, u32> = HashMap::new();
        for question in &mut inquiry.questions {
            let direction = question.direction;
            let rule = |check: &Check| inquiry.policies[&check.policy].1[direction];
            let (mut is_rejected, mut longest) = (false, None);
            for check in &mut question.checks {
                if let Some(key) = check.shared_key.filter(|_| !is_rejected) {
                    let ahead = check.ahead + held.get(&key).unwrap_or(&0);
                    check.reading = Some(match self.read(key, &rule(check), check, ahead, now) {
                        Reading::Full { until } => {
                            Reading::Full { until: inquiry.now + until.since(now) }
                        }
                        reading => reading,
                    });
                    if let Some(guard_inputs) = &check.guard_inputs {
                        let times =
                            guard_inputs.recipient_key(key).and_then(|key| self.counts.get(&key));
                        if guard_inputs.standing.is_banned {
                            check.reading = Some(Reading::Banned);
                        } else if times
                            .is_some_and(|it| it.iter().any(|&at| at + rule(check).span > now))
                        {
                            check.reading = Some(Reading::Exempt);
                        }
                    }
                }
                let can_wait =
                    |until: Time| check.delay_left.is_none_or(|most| until <= inquiry.now + most);
                match (check.mode, check.reading) {
                    (Mode::Log, _) | (_, None | Some(Reading::Free | Reading::Exempt)) => {}
                    (Mode::Delay, Some(Reading::Full { until })) if can_wait(until) => {
                        longest = longest
                            .filter(|&(most, _)| most >= until)
                            .or(Some((until, check.shared_key)));
                    }
                    _ => is_rejected = true,
                }
            }
            if is_rejected {
                continue;
            }
            if let Some((_, Some(key))) = longest {
                *held.entry(key).or_default() += 1;
            }
            for check in question.checks.iter_mut().filter(|it| it.reading == Some(Reading::Free)) {
                let counts_now =
                    longest.is_none() || direction == Direction::In && check.mode != Mode::Delay;
                if let Some(key) = check.shared_key.filter(|_| counts_now) {
                    check.recorded_in_redis = now - rule(check).head_start;
                    if let Some(own) = self.earlier(key, &rule(check), check) {
                        if matches!(rule(check).window, Window::Fixed { .. }) {
                            continue;
                        }
                        self.counts.entry(key).or_default().drain(own);
                    }
                    let recipient =
                        check.guard_inputs.as_ref().and_then(|it| it.recipient_key(key));
                    for key in recipient.into_iter().chain([key]) {
                        self.record(key, &rule(check), check.weight, now);
                    }
                }
            }
        }
    }

    fn read(&mut self, key: Key, rule: &Rule, check: &mut Check, ahead: u32, now: Time) -> Reading {
        let times = self.counts.entry(key).or_default();
        times.retain(|&time| time + rule.span > now);
        check.count = times.len() as u32;
        let limit = check.limit + self.earlier(key, rule, check).map_or(0, |own| own.len() as u32);
        let demand = Demand { ahead, limit, weight: check.weight };
        rule.read(check.count, |older| self.counts[&key][older as usize], demand, now)
    }

    /// For a resend, where the count of its earlier try is among the key's times.
    fn earlier(&self, key: Key, rule: &Rule, check: &Check) -> Option<Range<usize>> {
        let (earlier, times) = (check.earlier.as_ref()?, self.counts.get(&key)?);
        let start = times.iter().position(|&at| match rule.window {
            Window::Fixed { .. } => at <= earlier.at_in_redis,
            Window::Sliding { .. } => at == earlier.at_in_redis,
        })?;
        Some(start..times.len().min(start + earlier.weight as usize))
    }

    fn record(&mut self, key: Key, rule: &Rule, weight: u32, now: Time) {
        let times = self.counts.entry(key).or_default();
        let period = times.front().copied().filter(|_| matches!(rule.window, Window::Fixed { .. }));
        times.extend(vec![period.unwrap_or(now - rule.head_start); weight as usize]);
    }
}
