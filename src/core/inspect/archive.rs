//! The core's share of `trace` and `report`: it prepares the reading, which another thread does,
//! and then adds what only it knows.

use super::report::{self, By, Count, Groups};
use super::trace::{self, Details, Search, Story};
use super::waits::Waits;
use crate::config::Config;
use crate::core::binds::links::Links;
use crate::core::commit::ledger::Ledger;
use crate::core::connectors::table::Connectors;
use crate::core::limits::policies::Policies;
use crate::core::messages::backlog::Backlog;
use crate::core::nodes::Nodes;
use crate::core::users::table::Users;
use crate::time::{Moment, Time};

pub struct Archivist<'a> {
    pub now: Time,
    pub clock: &'a Moment,
    pub config: &'a Config,
    pub users: &'a Users,
    pub connectors: &'a Connectors,
    pub links: &'a Links,
    pub policies: &'a Policies,
    pub nodes: &'a Nodes,
    pub backlog: &'a mut Backlog,
    pub ledger: &'a mut Ledger,
}

impl Archivist<'_> {
    /// The other nodes, each with why it cannot be asked, if so.
    pub fn other_nodes(&self) -> Vec<(u16, Option<&'static str>)> {
        let cause = |node| self.nodes.out_of_reach().find(|&(other, _)| other == node);
        self.nodes.others().map(|node| (node, cause(node).map(|(_, cause)| cause))).collect()
    }

    pub fn search(&self, query: trace::Query) -> anyhow::Result<Search> {
        let to = query.to.map(|to| self.config.countries.spell(&to)).transpose();
        let user = query.user.map(|user| self.users.parse_written(&user));
        let query = trace::Query { to: to.map_err(anyhow::Error::msg)?, user, ..query };
        Ok(Search { key: self.ledger.story_key(), query })
    }

    /// As `search`, for a message to confirm. That is asked for often, so it goes back less far.
    pub fn search_latest(&self, query: trace::Query) -> anyhow::Result<Search> {
        const LATEST: u64 = 500_000;
        let (mut search, spool) = (self.search(query)?, self.backlog.spool());
        let step = self.config.general.id_step();
        search.key.first = Some((step as u16, spool.last_id().saturating_sub(LATEST * step)));
        Ok(search)
    }

    pub fn has_prices(&self) -> bool {
        self.config.general.prices.is_some()
    }

    /// Ends each story that goes on with what its message waits for now.
    pub fn complete_stories(&mut self, query: &trace::Query, stories: &mut Vec<Story>) {
        if let Some(id) = query.id.filter(|&id| id > 0 && stories.is_empty())
            && query.to.is_none()
            && query.user.is_none()
        {
            let records = self.backlog.submissions_known_as(id);
            stories.extend(records.iter().map(|record| Story::of_spooled(record.message())));
        }
        let (node, wall) = (self.config.general.node, self.clock.wall);
        let waits = step!(self => Waits { users, connectors, links, policies, backlog });
        for story in stories {
            story.node = node;
            story.user = waits.users.written(&story.user);
            if story.state == "waiting" && waits.backlog.queue().place(story.place).is_some() {
                let cause = Some(waits.reason(story.place));
                story.push(wall, "waiting", Details { cause, ..Details::default() });
            }
        }
    }

    pub fn count(&mut self, report::Query { since, until, by }: report::Query) -> Count {
        Count { excerpt: self.ledger.excerpt(since..=until), by, wall: self.clock.wall }
    }

    /// Names the users as operators do.
    pub fn complete_groups(&self, by: &[By], groups: &mut Groups) {
        if let Some(index) = by.iter().position(|&by| by == By::User) {
            for (values, _) in groups {
                values[index] = self.users.written(&values[index]);
            }
        }
    }
}
