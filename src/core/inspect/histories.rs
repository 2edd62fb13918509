//! The core's share of `trace`, `report` and `export`. Another thread reads the history. The core spells
//! the query as things are stored, and afterwards adds what only it knows.

use super::Inspector;
use crate::history::trace::{self, Details, History};
use crate::storage::history::Block;

/// A confirmation looks no further back than so many messages, since it is asked for often.
const LATEST: u64 = 500_000;

impl Inspector<'_> {
    /// The other nodes, each with why it cannot be asked, if so.
    pub fn other_nodes(&self, must_export: bool) -> Vec<(u16, Option<&'static str>)> {
        let obstacle = |node| match self.nodes.out_of_reach().find(|&(other, _)| other == node) {
            Some((_, cause)) => Some(cause),
            None => {
                (must_export && self.nodes.cannot_export(node)).then_some("it runs an older emgd")
            }
        };
        self.nodes.others().map(|node| (node, obstacle(node))).collect()
    }

    pub fn stored_query(&self, query: trace::Query) -> anyhow::Result<trace::Query> {
        let to = query.to.map(|to| self.router.config.countries.spell(&to)).transpose();
        let user = query.user.map(|user| self.stored_user(&user));
        Ok(trace::Query { to: to.map_err(anyhow::Error::msg)?, user, ..query })
    }

    /// A user as stored, from the name that an operator has written.
    pub fn stored_user(&self, written: &str) -> String {
        self.router.users.parse_written(written)
    }

    /// A user as operators write it, from the name that is stored.
    pub fn written_user(&self, stored: &str) -> String {
        self.router.users.written(stored)
    }

    /// Where the search for a message to confirm starts.
    pub fn latest_block(&self) -> Block {
        let step = self.router.config.general.id_step();
        Block::of(self.backlog.last_id().saturating_sub(LATEST * step), step as u16)
    }

    pub fn has_prices(&self) -> bool {
        self.router.config.general.prices.is_some()
    }

    /// The histories of the waiting messages with this id, for when their events have expired.
    pub fn histories_of_waiting(&mut self, query: &trace::Query) -> Vec<History> {
        let id = query.id.filter(|&id| id > 0 && query.to.is_none() && query.user.is_none());
        let messages = id.and_then(|id| self.backlog.submissions_known_as(id)).unwrap_or_default();
        messages.iter().map(|it| History::of_spooled(it.id, &it.envelope, it.sm())).collect()
    }

    /// Names the node and the user, and ends an unfinished history with what its message waits for.
    pub fn complete(&self, history: &mut History) {
        history.node = self.router.config.general.node;
        history.user = self.written_user(&history.user);
        if history.state == "waiting" && self.backlog.contains(history.own_id) {
            let cause = Some(self.reason(history.own_id));
            history.push(self.clock.wall, "waiting", Details { cause, ..Details::default() });
        }
    }
}
