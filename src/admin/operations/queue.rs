//! `queue list` and `queue cancel`.

use anyhow::ensure;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::context::{AdminContext, Operation};
use super::values::{Limit, Page};
use crate::core::{Listing, Missing, Selection};
use crate::smpp::Address;

#[derive(clap::Args, Serialize, Deserialize, JsonSchema)]
struct Which {
    /// Only the messages with these ids
    #[serde(default)]
    ids: Vec<u64>,
    /// Only this user's: NAME, or SECTION/NAME for the user of one DB section
    #[arg(long)]
    user: Option<String>,
    /// Only those whose destination starts with this
    #[arg(long, value_name = "PREFIX", value_parser = prefix)]
    to: Option<String>,
    /// Only those that this policy holds
    #[arg(long)]
    policy: Option<String>,
    /// Only those that came by, or wait for, this connector
    #[arg(long)]
    connector: Option<String>,
}

fn prefix(text: &str) -> anyhow::Result<String> {
    let start = text.trim_end_matches('*');
    ensure!(!Address::normal_text(start).is_empty(), "{text:?} would match every number");
    Ok(start.into())
}

impl Which {
    fn selection(self) -> anyhow::Result<Selection> {
        let Which { ids, user, to, policy, connector } = self;
        Ok(Selection {
            ids,
            user,
            destination: to.as_deref().map(prefix).transpose()?,
            policy,
            connector,
        })
    }
}

/// Show what waits, which policy holds it, and until when at the earliest
#[derive(clap::Args, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Queue {
    #[command(flatten)]
    #[serde(flatten)]
    which: Which,
    /// The most to show, oldest first
    #[arg(long, default_value = "100")]
    #[serde(default)]
    limit: Limit,
    /// The `next` of the page before
    #[arg(skip)]
    #[serde(default)]
    after: u64,
}

impl Operation for Queue {
    const PATH: &'static str = "queue";
    const CHANGES: bool = false;
    type Answer = Page<Listing>;

    async fn run(self, context: AdminContext) -> anyhow::Result<Page<Listing>> {
        let (selection, most) = (self.which.selection()?, self.limit.0 + 1);
        let (_, listings) = context.handle.walk_queue(selection, self.after, most, false).await?;
        Ok(Page::of(listings, self.limit, |last| last.place))
    }
}

/// Remove clients' messages unsent; those that asked for a receipt get DELETED
///
/// Receipts and replies are not cancelled. They wait for their user until DLR_EXPIRE.
#[derive(clap::Args, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Cancel {
    #[command(flatten)]
    #[serde(flatten)]
    which: Which,
    /// Cancel every message that waits
    #[arg(long, conflicts_with = "Which")]
    #[serde(default)]
    all: bool,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Cancelled {
    pub cancelled: usize,
}

impl Operation for Cancel {
    const PATH: &'static str = "queue/cancel";
    const CHANGES: bool = true;
    type Answer = Cancelled;

    async fn run(self, context: AdminContext) -> anyhow::Result<Cancelled> {
        let selection = self.which.selection()?;
        ensure!(
            self.all == (selection == Selection::default()),
            "say which messages to cancel, or give --all"
        );
        let (cancelled, _) = context.handle.walk_queue(selection, 0, 0, true).await?;
        let none = "no such message waits; receipts, replies and what has been sent cannot be cancelled here";
        ensure!(cancelled > 0 || self.all, Missing(none.into()));
        Ok(Cancelled { cancelled })
    }
}
