//! Where operators' commands enter the core. They come between cycles.

use std::net::IpAddr;
use std::sync::Arc;

use super::Core;
use crate::core::inspect::archive::Archivist;
use crate::core::inspect::listing::Lister;
use crate::core::inspect::probe::Prober;
use crate::core::inspect::status::{Reporter, Status};
use crate::core::limits::confirming::Confirming;
use crate::core::limits::overrides::Override;
use crate::core::limits::overriding::Overruling;
use crate::core::limits::policies::Previews;
use crate::ids::Id;
use crate::throttle::Inquiry;
use crate::time::Moment;
use crate::users::User;

impl Core {
    /// The daemon adds what is about the process.
    pub fn status(&mut self, now: Moment) -> Status {
        self.set_time(now);
        step!(self => Reporter { config, users, connectors, links, policies, overload, nodes, backlog, commit, journal }).status()
    }

    pub fn prober(&mut self, now: Moment) -> Prober<'_> {
        self.set_time(now);
        step!(self => Prober { clock, config, connectors, overload, backlog, users, policies, journal })
    }

    pub fn lister(&mut self, now: Moment) -> Lister<'_> {
        self.set_time(now);
        step!(self => Lister { clock, config, connectors, links, commit, users, policies, backlog })
    }

    /// `Driver::save` makes what it does durable.
    pub fn overruler(&mut self, now: Moment) -> Overruling<'_> {
        self.set_time(now);
        self.overruling()
    }

    pub fn confirmer(&mut self, now: Moment) -> Confirming<'_> {
        self.set_time(now);
        step!(self => Confirming { commit, users, policies, ledger })
    }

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
        self.users.logins(name, address)
    }

    /// The overrides in force whose ids are above `after`, oldest first.
    pub fn overrides(&self, after: u64) -> impl Iterator<Item = &Override> {
        self.policies.overrides().after(after)
    }

    /// Whether some of what waits has yet to meet the latest change.
    pub fn is_reviewing(&self) -> bool {
        self.reviews.under_way().is_some()
    }

    pub fn archivist(&mut self, now: Moment) -> Archivist<'_> {
        self.set_time(now);
        step!(self => Archivist { clock, config, users, connectors, links, policies, nodes, backlog, ledger })
    }

    /// What to ask Redis, if a look has wanted readings that it did not have.
    pub fn inquiry_for(&mut self, previews: &Previews) -> Option<Inquiry> {
        self.policies.inquiry_for(previews, self.now)
    }

    /// Why the store is out of use.
    pub fn store_failure(&self) -> Option<&str> {
        self.commit.failure()
    }

    /// The highest id that has been given.
    pub fn last_id(&self) -> Id {
        self.backlog.spool().last_id()
    }
}
