//! Puts overrides in force and ends them: for an operator, for another node, or as they expire.

use std::time::Duration;

use anyhow::ensure;

use super::policies::{Ban, Policies};
use super::review::Review;
use crate::config::{Field, did_you_mean};
use crate::core::commit::Commit;
use crate::core::io::Missing;
use crate::core::messages::Backlog;
use crate::core::nodes::Nodes;
use crate::core::overrides::{Action, Override, Scope};
use crate::core::routing::{Router, Routing};
use crate::throttle::Key;
use crate::time::{Lead, Moment, Stamp, Time};

pub struct Overriding<'a> {
    pub now: Time,
    pub clock: &'a Moment,
    pub nodes: &'a Nodes,
    pub router: &'a mut Router,
    pub policies: &'a mut Policies,
    pub backlog: &'a mut Backlog,
    pub commit: &'a mut Commit,
}

/// An override as an operator asks for it.
pub struct OverrideRequest {
    pub kind: Action,
    pub scope: Scope,
    pub policy: Option<String>,
    pub cancel: bool,
    pub reason: Option<String>,
    pub span: Option<Duration>,
}

impl Overriding<'_> {
    /// Returns the new override, with warnings about what the operator may not have meant.
    pub fn add(&mut self, request: OverrideRequest) -> anyhow::Result<(Override, Vec<String>)> {
        let OverrideRequest { kind, scope, policy, cancel, reason, span } = request;
        self.commit.ensure_well()?;
        let scope = self.normalized(scope)?;
        if let Some(name) = &policy {
            self.router.config.policy(name).map_err(anyhow::Error::msg)?;
        }
        let general = &self.router.config.general;
        let new = Override {
            id: self.policies.overrides.next_id(general.id_step(), general.node),
            kind,
            scope,
            policy,
            key: None,
            hash: None,
            cancel,
            reason,
            created: Stamp(self.clock.wall),
            until: span.map(|span| Stamp(self.clock.wall + span)),
            lifted: None,
        };
        let warnings = self.warnings(&new);
        self.put(new.clone());
        Ok((new, warnings))
    }

    /// Checks a scope, and puts its addresses in the form in which messages' addresses are
    /// compared.
    fn normalized(&self, scope: Scope) -> anyhow::Result<Scope> {
        ensure!(scope != Scope::default(), "say which messages, with --user, --to or --from");
        if let Some(name) = &scope.connector {
            let names = self.router.config.connectors.iter().map(|connector| &*connector.name);
            ensure!(
                names.clone().any(|known| known == name),
                "no connector is named {name:?}{}",
                did_you_mean(name, names)
            );
        }
        let to = scope.to.map(|to| self.router.config.countries.spell(&to)).transpose();
        let from = scope.from.as_deref().map(spell_sender).transpose();
        Ok(Scope {
            user: scope.user.map(|user| self.router.users.with_first_section(&user)),
            to: to.map_err(anyhow::Error::msg)?,
            from: from.map_err(anyhow::Error::msg)?,
            ..scope
        })
    }

    fn warnings(&mut self, new: &Override) -> Vec<String> {
        let mut warnings = Vec::new();
        if let Some(user) = new.scope.user.as_deref().filter(|user| !user.ends_with('*'))
            && !self.router.users.knows(user)
        {
            warnings.push(format!(
                "no user is named {user:?}{}",
                did_you_mean(user, self.router.users.names())
            ));
        }
        if let Some(policy) =
            new.policy.as_deref().and_then(|name| self.router.config.policy(name).ok())
            && policy.is_only_outgoing()
        {
            warnings.push(format!("{} is an outgoing policy, which is never lifted", policy.name));
        }
        for (node, cause) in self.nodes.out_of_reach() {
            warnings.push(format!("node {node} does not follow this yet: {cause}"));
        }
        for other in self.policies.overrides.with_scope(&new.scope).take(3) {
            warnings.push(format!("override {} is in force too: {other}", other.id));
        }
        warnings
    }

    pub fn lift(&mut self, id: u64) -> anyhow::Result<Override> {
        self.commit.ensure_well()?;
        let known = self.policies.overrides.get(id).filter(|it| it.lifted.is_none());
        let known = known.ok_or_else(|| {
            Missing(format!("no override {id} is in force; see `emgd overrides`"))
        })?;
        let lifted = Override { lifted: Some(Stamp(self.clock.wall)), ..known.clone() };
        self.put(lifted.clone());
        // Two nodes may each have banned the same key at the same time, so lift all of its bans.
        if let Some(policy) = lifted.policy.as_deref().filter(|_| lifted.kind == Action::Ban) {
            self.lift_bans(policy, Some(&Vec::from_iter(lifted.banned())));
        }
        Ok(lifted)
    }

    /// Lifts a policy's bans of these keys or, with None, all of its bans.
    pub fn lift_bans(&mut self, policy: &str, keys: Option<&[Key]>) {
        let is_meant = |it: &&Override| {
            it.policy.as_deref() == Some(policy)
                && it.banned().is_some_and(|key| keys.is_none_or(|keys| keys.contains(&key)))
        };
        let bans: Vec<Override> =
            self.policies.overrides.after(0).filter(is_meant).cloned().collect();
        for ban in bans {
            self.put(Override { lifted: Some(Stamp(self.clock.wall)), ..ban });
        }
    }

    /// Stores each ban that a verdict has made or renewed as an override, so that it can be listed,
    /// lifted and shared.
    pub fn note_bans(&mut self) {
        for Ban { policy, key, words, until } in self.policies.poll_bans() {
            let (general, overrides) = (&self.router.config.general, &self.policies.overrides);
            let ban = overrides.ban_of(key).cloned().unwrap_or_else(|| Override {
                id: overrides.next_id(general.id_step(), general.node),
                kind: Action::Ban,
                scope: Scope::default(),
                policy: Some(policy.to_string()),
                key: Some(words),
                hash: Some(format!("{:016x}", key.0)),
                cancel: false,
                reason: None,
                created: Stamp(self.clock.wall),
                until: None,
                lifted: None,
            });
            self.put(Override { until: Some(Stamp(Lead::of(*self.clock).to_wall(until))), ..ban });
        }
    }

    /// Adopts the other nodes' overrides, where they are newer than this node's.
    pub fn merge(&mut self, told: Vec<Override>) {
        for told in told {
            if told.forgotten() > self.clock.wall && self.policies.overrides.is_news(&told) {
                self.put(told);
            }
        }
    }

    fn put(&mut self, new: Override) {
        let old = self.policies.overrides.put(new.clone(), &mut self.commit.notes);
        let is_renewal =
            new.lifted.is_none() && old.as_ref().is_some_and(|it| it.created == new.created);
        if let Some(old) = old.filter(|_| !is_renewal) {
            self.commit.diagnostics.announce(format_args!("Override {} is lifted: {old}", old.id));
            self.follow(&old, false);
            self.policies.lift_ban(&old, self.now);
        }
        if new.lifted.is_none() {
            if !is_renewal {
                self.commit
                    .diagnostics
                    .announce(format_args!("Override {} is in force: {new}", new.id));
            }
            self.follow(&new, true);
        }
    }

    pub fn expire(&mut self) {
        for old in self.policies.overrides.expire(self.clock.wall, &mut self.commit.notes) {
            self.commit.diagnostics.announce(format_args!("Override {} has ended: {old}", old.id));
            self.follow(&old, false);
        }
    }

    /// Puts the stored overrides into effect, at a start.
    pub fn resume(&mut self) {
        let stored: Vec<Override> = self.policies.overrides.after(0).cloned().collect();
        stored.iter().for_each(|stored| self.follow(stored, true));
    }

    /// Acts on an override that has begun or ended. A new block or pause needs no review of the
    /// queue, since each message is checked as it is about to leave. A new block with --cancel, a
    /// new allowance and the end of a block or a pause do need one.
    fn follow(&mut self, changed: &Override, is_in_force: bool) {
        if let Some(key) = changed.banned() {
            self.policies.ban(key, Lead::of(*self.clock).to_steady(changed.end()));
        } else if changed.cancel && is_in_force {
            self.policies.reviews.begin(Review::All);
        } else if (changed.kind == Action::Allow) == is_in_force {
            self.backlog.queue.wake_policies();
            self.policies.reviews.begin(Review::Held);
        }
        if let Some(name) = changed.paused_connector() {
            let mut same = self.policies.overrides.with_scope(&changed.scope);
            let (is_paused, id) =
                (same.any(|it| it.kind == Action::Pause), self.router.connectors.id(name));
            drop(same);
            let (router, backlog) = (&mut *self.router, &mut *self.backlog);
            Routing { now: self.now, router, backlog, diagnostics: &mut self.commit.diagnostics }
                .change_health(id, |health| health.set_paused(is_paused));
        }
    }
}

fn spell_sender(typed: &str) -> Result<String, String> {
    match Field::Source(None).spell(typed)? {
        normalized if normalized.trim_end_matches('*').is_empty() && typed != "*" => {
            Err(format!("{typed:?} has no digits; a * alone means every sender"))
        }
        normalized => Ok(normalized),
    }
}
