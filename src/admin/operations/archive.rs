//! `trace` and `report`.

use anyhow::ensure;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::context::{AdminContext, Operation};
use super::values::{Day, Grouping, Limit, Page, Words, days};
use crate::core::Missing;
use crate::history::report::{self, By, ReportLine};
use crate::history::trace;

/// Tell what has become of a message, or of the latest to a number, newest first
#[derive(clap::Args, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Trace {
    /// The id that the client got, in decimal
    #[arg(required_unless_present = "to", value_parser = super::values::message_id)]
    #[arg(help = "The id that the client got. With HEXID, put 0x before it")]
    id: Option<u64>,
    /// The messages to this number, also those that were refused lately
    #[arg(long, value_name = "NUMBER")]
    to: Option<Words>,
    /// Only this user's: NAME, or SECTION/NAME for the user of one DB section
    #[arg(long)]
    user: Option<Words>,
    /// The most to show
    #[arg(long, default_value = "100")]
    #[serde(default)]
    limit: Limit,
    /// The `next` of the page before
    #[arg(skip)]
    #[serde(default)]
    after: u64,
}

impl Operation for Trace {
    const PATH: &'static str = "trace";
    const CHANGES: bool = false;
    type Answer = Page<trace::History>;

    async fn run(self, context: AdminContext) -> anyhow::Result<Self::Answer> {
        let [to, user] = [self.to, self.user].map(|it| it.map(|it| it.value));
        ensure!(self.id.is_some() || to.is_some(), "give an id, or a number with --to");
        ensure!(to.as_ref().is_none_or(|to| !to.contains('*')), "--to takes a whole number");
        let most = (self.after as usize).min(Limit::MOST.0) + self.limit.0 + 1;
        let (histories, left_out) =
            context.handle.trace(trace::Query { id: self.id, to, user, most }).await?;
        if let Some(id) = self.id.filter(|_| histories.is_empty()) {
            let unknown = format!("no message {id} is known; its history is kept for DLR_EXPIRE");
            return Err(Missing([vec![unknown], left_out].concat().join("; ")).into());
        }
        Ok(Page::cut((histories, left_out), self.after, self.limit))
    }
}

/// Count the messages of some days: accepted, rejected, sent, parts, delivered, failed and pending
#[derive(clap::Args, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Report {
    /// The first day, such as 2026-01-01, in the general TIMEZONE [default: 400 days ago]
    #[arg(long, value_name = "DAY")]
    since: Option<Day>,
    /// The last day [default: today]
    #[arg(long, value_name = "DAY")]
    until: Option<Day>,
    /// What has a line of its own: any of user, connector, country and day, with commas [default: user]
    #[arg(long)]
    by: Option<Grouping>,
    #[arg(skip = Limit::MOST)]
    #[serde(default)]
    limit: Limit,
    /// The `next` of the page before
    #[arg(skip)]
    #[serde(default)]
    pub after: u64,
}

impl Report {
    pub fn by(&self) -> Vec<By> {
        self.by.as_ref().map_or(vec![By::User], |by| by.value.clone())
    }
}

impl Operation for Report {
    const PATH: &'static str = "report";
    const CHANGES: bool = false;
    type Answer = Page<ReportLine>;

    async fn run(self, context: AdminContext) -> anyhow::Result<Page<ReportLine>> {
        let (since, until) = days(self.since.as_ref(), self.until.as_ref())?.into_inner();
        let lines = context.handle.report(report::Query { since, until, by: self.by() }).await?;
        Ok(Page::cut(lines, self.after, self.limit))
    }
}
