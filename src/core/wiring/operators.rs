//! Where operators' commands enter the core. They come between cycles.

use std::net::IpAddr;
use std::sync::Arc;

use super::Core;
use crate::core::inspect::Inspector;
use crate::core::limits::{Confirmation, Confirming, Overriding, Previews};
use crate::core::overrides::Override;
use crate::ids::Id;
use crate::throttle::Inquiry;
use crate::time::Moment;
use crate::users::User;

impl Core {
    pub fn inspector(&mut self, now: Moment) -> Inspector<'_> {
        self.set_time(now);
        borrow!(self => Inspector { clock, links, nodes, router, policies, backlog, commit })
    }

    pub fn overrider(&mut self, now: Moment) -> Overriding<'_> {
        self.set_time(now);
        self.overriding()
    }

    /// Returns what Redis must be told.
    pub fn confirm(
        &mut self,
        now: Moment,
        confirmation: &Confirmation,
    ) -> anyhow::Result<Option<Inquiry>> {
        self.set_time(now);
        borrow!(self => Confirming { router, policies, commit }).confirm(confirmation)
    }

    /// Takes in what `emgd learn` has found.
    pub fn teach(
        &mut self,
        now: Moment,
        memory: &str,
        signature: u64,
        changes: &[u8],
    ) -> anyhow::Result<()> {
        self.set_time(now);
        self.policies.teach(memory, signature, changes, self.now)
    }

    /// The users who may log in with this name from there, each as `--user` would name it.
    pub fn logins(&self, name: &str, address: IpAddr) -> Vec<(String, Arc<User>)> {
        self.router.users.logins(name, address)
    }

    /// The overrides in force whose ids are above `after`, oldest first.
    pub fn overrides(&self, after: u64) -> impl Iterator<Item = &Override> {
        self.policies.overrides.after(after)
    }

    /// Whether some waiting messages have yet to be looked at after the latest change.
    pub fn is_reviewing(&self) -> bool {
        self.policies.reviews.under_way().is_some()
    }

    /// What to ask Redis, if a command has wanted readings that it did not have.
    pub fn inquiry_for(&mut self, previews: &Previews) -> Option<Inquiry> {
        self.policies.inquiry_for(previews, self.now)
    }

    /// How often a message was wanted that was not in memory. If a command has raised this, it knows
    /// more when it runs again after the next `Input::Found`.
    pub fn misses(&self) -> u64 {
        self.backlog.misses()
    }

    /// Has all that has been done synced with the next cycle. Returns the epoch for `is_saved`.
    pub fn save(&mut self) -> u64 {
        self.commit.force_sync()
    }

    pub fn is_saved(&self, epoch: u64) -> bool {
        epoch <= self.commit.safe()
    }

    /// Why the store is out of use.
    pub fn store_failure(&self) -> Option<&str> {
        self.commit.failure()
    }

    /// The highest id that has been given.
    pub fn last_id(&self) -> Id {
        self.backlog.last_id()
    }
}
