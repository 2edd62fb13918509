//! `reset`, which clears the counts of one key or of a whole policy.

use std::sync::Arc;

use anyhow::{Context, bail};

use super::Probe;
use crate::config::{Direction, Policy};
use crate::core::inspect::Inspector;
use crate::core::limits::Previews;
use crate::throttle::{Key, MemoryKey, PolicyId, Question};

/// What `reset` is about to clear.
pub struct Reset {
    /// The policy, and then the hidden policies in which KNOWN and LEARN keep what is to be
    /// forgotten.
    pub targets: Vec<Target>,
    pub words: String,
}

pub struct Target {
    pub policy: Arc<Policy>,
    /// The keys to clear, each with its key in Redis if it has one. None means all keys.
    keys: Option<Vec<(Direction, Key, Option<Key>)>>,
}

impl Target {
    pub fn shared_keys(&self) -> Option<Vec<Key>> {
        Some(self.keys.as_ref()?.iter().filter_map(|&(_, _, shared)| shared).collect())
    }

    /// The keys in the form that a ban has: the key in Redis, or else the local key.
    pub fn banned_keys(&self) -> Option<Vec<Key>> {
        Some(self.keys.as_ref()?.iter().map(|&(_, key, shared)| shared.unwrap_or(key)).collect())
    }
}

impl Inspector<'_> {
    /// Works out what `reset` would clear, without changing anything. That is the probe's key or,
    /// for an empty probe, all keys.
    pub fn plan_reset(
        &mut self,
        name: &str,
        probe: &Probe,
        forgets: bool,
        previews: &mut Previews,
    ) -> anyhow::Result<Reset> {
        let policy = self.router.config.policy(name).map_err(anyhow::Error::msg)?.clone();
        let id = self.policies.engine().id(name).context("the policy is not in force")?;
        let forgotten = if forgets { "; what was learned is forgotten too" } else { "" };
        if *probe == Probe::default() {
            let memories = self.policies.engine().memories_of(id).filter(|_| forgets);
            let targets =
                [id].into_iter().chain(memories).map(|id| self.target(id, None)).collect();
            let learns_anew = forgets && policy.guard.learn > 0;
            let week = if learns_anew { ", so it only logs for a week" } else { "" };
            let words = format!("Cleared all keys of {name}{forgotten}{week}");
            return Ok(Reset { targets, words });
        }
        if let Some((field, option)) =
            policy.keys.iter().find_map(|&field| Some((field, probe.lacks(field)?)))
        {
            bail!(
                "{name} counts by {field}, so one key of it needs {option}; to let all such messages \
                 past it for a while, use `emgd allow --policy {name}` with --for"
            );
        }
        let body = probe.body();
        let sm = self.parse(&body)?;
        let way = self.way(probe, &sm)?;
        let subject = way.subject(probe, &sm);
        let checks = Direction::BOTH.map(|direction| {
            let mut question =
                Question::of(direction, self.policies.check(id, direction, &subject));
            self.policies.preview(&mut question, previews, self.now);
            (direction, question.checks.remove(0))
        });
        let keys =
            checks.iter().map(|(direction, check)| (*direction, check.key, check.shared_key));
        let (mut targets, incoming) = (vec![self.target(id, Some(keys.collect()))], &checks[0].1);
        if let Some(guard_inputs) = incoming.guard_inputs.as_ref().filter(|_| forgets) {
            let peaks = guard_inputs.peak_key.map(|it| MemoryKey {
                key: incoming.key,
                shared_key: incoming.shared_key,
                ..it
            });
            for MemoryKey { memory, key, shared_key } in
                guard_inputs.known_key.into_iter().chain(peaks)
            {
                targets.push(self.target(memory, Some(vec![(Direction::In, key, shared_key)])));
            }
        }
        let key = subject.describe(&policy, incoming.key, true);
        let words = match checks.iter().map(|(_, check)| check.count).sum() {
            0_u32 if !forgets => format!("Nothing to clear: {name} has no count for {key}"),
            count => {
                let count = policy.count.amount(count);
                format!("Cleared {key} in {name}, where it had a count of {count}{forgotten}")
            }
        };
        Ok(Reset { targets, words })
    }

    fn target(&self, id: PolicyId, keys: Option<Vec<(Direction, Key, Option<Key>)>>) -> Target {
        Target { policy: self.policies.engine().policy(id).clone(), keys }
    }

    /// Clears this node's counts. The caller must clear the counts in Redis.
    pub fn reset(&mut self, Target { policy, keys }: &Target) {
        let Some(id) = self.policies.engine().id(&policy.name) else { return };
        match keys {
            None => self.policies.clear(id),
            Some(keys) => {
                for &(direction, key, _) in keys {
                    self.policies.reset_key(id, direction, key, self.now);
                }
            }
        }
        let what = if keys.is_some() { "One key" } else { "All" };
        self.commit
            .diagnostics
            .announce(format_args!("{what} of THROTTLE {} was reset by command", policy.name));
    }
}
