//! What the policies keep against pumping: confirmations, bans and attacks.

use anyhow::Context;

use super::{Ban, Policies};
use crate::config::Direction;
use crate::core::commit::Diagnostics;
use crate::core::nodes::Counting;
use crate::core::overrides::Override;
use crate::storage::read_changes;
use crate::throttle::{Check, Inquiry, Key, PolicyId, Subject};
use crate::time::Time;

impl Policies {
    /// Counts a message's confirmation here. Returns what Redis must be told.
    pub fn confirm(&mut self, ids: &[PolicyId], subject: &Subject, now: Time) -> Option<Inquiry> {
        let mut questions = [self.engine.confirmation(ids, subject)];
        let is_shared = matches!(self.counting, Counting::Together(_))
            && questions[0].checks.iter().any(|check| check.shared_key.is_some());
        let inquiry = is_shared.then(|| self.engine.inquiry(&questions, now, true));
        self.engine.judge(&mut questions, now);
        inquiry
    }

    /// Takes in what `emgd learn` has found, as stored changes.
    pub fn teach(
        &mut self,
        memory: &str,
        signature: u64,
        changes: &[u8],
        now: Time,
    ) -> anyhow::Result<()> {
        let id = self.engine.id(memory).filter(|&id| self.engine.signature(id) == signature);
        let id =
            id.context("the running emgd has other policies than server.cfg; reload it first")?;
        for change in read_changes(changes, now - self.engine.longest_span(id), now) {
            self.engine.teach(id, change, now);
        }
        Ok(())
    }

    pub fn poll_bans(&mut self) -> Vec<Ban> {
        std::mem::take(&mut self.new_bans)
    }

    pub fn ban(&mut self, key: Key, until: Time) {
        self.engine.adopt_ban(key, until);
    }

    /// If the override is a ban, ends it. The key's count is cleared, or the ban would come back at once.
    pub fn lift_ban(&mut self, lifted: &Override, now: Time) {
        let Some(key) = lifted.banned() else { return };
        let key = self.engine.lift_ban(key);
        if let Some(id) = lifted.policy.as_ref().and_then(|name| self.engine.id(name)) {
            self.reset_key(id, Direction::In, key, now);
        }
    }

    pub fn alarms(&self) -> impl Iterator<Item = String> {
        self.attacks.alarms().map(ToString::to_string)
    }

    /// Notes a refusal by a policy that guards against pumping.
    pub(super) fn note_suspected_pumping(
        &mut self,
        check: &Check,
        subject: &Subject,
        now: Time,
        diagnostics: &mut Diagnostics,
    ) {
        let Some(guard_inputs) = check.guard_inputs.as_ref().filter(|_| !check.is_shut()) else {
            return;
        };
        let policy = self.engine.policy(check.policy);
        let words = || subject.describe(policy, check.key, false);
        if let Some(until) = guard_inputs.new_ban {
            let key = check.shared_key.unwrap_or(check.key);
            self.new_bans.push(Ban { policy: policy.name.clone(), key, words: words(), until });
        }
        let named = || format!("{} in {}", words(), policy.name);
        if let Some(attack) = self.attacks.refused(subject.user, check.key, now, named) {
            diagnostics.announce(format_args!("ALARM: {attack}"));
        }
    }
}
