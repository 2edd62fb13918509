//! The core's part in `trace`, `report` and `export`. Another thread reads the history. Before
//! that, the core puts the query's user and number in their stored form, and afterwards it adds
//! what only the core knows, such as why a message waits.

use super::Inspector;
use crate::history::trace::{self, Details, History};
use crate::storage::history::Block;

/// `confirm` searches only this many of the latest messages, since it is called often.
const LATEST: u64 = 500_000;

impl Inspector<'_> {
    /// The other nodes. A node that cannot be asked comes with the reason.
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

    /// Turns a user's name as an operator writes it into the stored form.
    pub fn stored_user(&self, written: &str) -> String {
        self.router.users.parse_written(written)
    }

    /// Turns a user's stored name into the form that operators write.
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

    /// Fills in the node and the user's written name. If the message still waits, adds a last line
    /// that says what it waits for.
    pub fn complete(&self, history: &mut History) {
        history.node = self.router.config.general.node;
        history.user = self.written_user(&history.user);
        if history.state == "waiting" && self.backlog.contains(history.own_id) {
            let cause = Some(self.reason(history.own_id));
            history.push(self.clock.wall, "waiting", Details { cause, ..Details::default() });
        }
    }
}
