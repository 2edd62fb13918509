//! `block`, `allow`, `pause`, `overrides` and `lift`.

use std::time::Duration;

use anyhow::ensure;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::context::{AdminContext, Operation};
use super::values::{Lasting, Limit, Page, Pattern, Words};
use crate::core::{Action, Override, OverrideRequest, Scope};

const LONGEST_SPAN: Duration = Duration::from_secs(3660 * 86_400);

#[derive(clap::Args, Serialize, Deserialize, JsonSchema)]
struct Terms {
    /// Only this user's messages: NAME, SECTION/NAME, or the start of a name and *
    #[arg(long)]
    user: Option<Pattern>,
    /// Only those to this number, or to a prefix with *
    #[arg(long, value_name = "NUMBER")]
    to: Option<Pattern>,
    /// Only those from this sender, or from a prefix with *
    #[arg(long, value_name = "SENDER")]
    from: Option<Pattern>,
    /// End by itself after so long, such as 30M, 6H or 2D
    #[arg(long = "for", value_name = "TIME")]
    #[serde(rename = "for")]
    span: Option<Lasting>,
    /// Why, for the log and the list
    #[arg(long)]
    reason: Option<Words>,
}

impl Terms {
    fn into_request(self, kind: Action) -> OverrideRequest {
        let [user, to, from] = [self.user, self.to, self.from].map(|it| it.map(|it| it.value));
        OverrideRequest {
            kind,
            scope: Scope { user, to, from, connector: None },
            policy: None,
            cancel: false,
            reason: self.reason.map(|reason| reason.value),
            span: self.span.map(|span| span.value),
        }
    }
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Added {
    #[serde(flatten)]
    pub added: Override,
    /// What may not have been meant.
    pub warnings: Vec<String>,
}

async fn add(context: AdminContext, request: OverrideRequest) -> anyhow::Result<Added> {
    ensure!(request.span.is_none_or(|span| span <= LONGEST_SPAN), "--for takes at most ten years");
    let (added, warnings) = context.handle.add_override(request).await?;
    Ok(Added { added, warnings })
}

/// Refuse new messages, and hold those that wait
#[derive(clap::Args, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Block {
    #[command(flatten)]
    #[serde(flatten)]
    terms: Terms,
    /// End those that wait instead; those that asked for a receipt get DELETED
    #[arg(long)]
    #[serde(default)]
    cancel: bool,
}

impl Operation for Block {
    const PATH: &'static str = "block";
    const CHANGES: bool = true;
    type Answer = Added;

    async fn run(self, context: AdminContext) -> anyhow::Result<Added> {
        add(
            context,
            OverrideRequest { cancel: self.cancel, ..self.terms.into_request(Action::Block) },
        )
        .await
    }
}

/// Exempt messages from the incoming policies. A block and the outgoing policies still hold
#[derive(clap::Args, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Allow {
    #[command(flatten)]
    #[serde(flatten)]
    terms: Terms,
    /// Only from this policy
    #[arg(long)]
    policy: Option<String>,
}

impl Operation for Allow {
    const PATH: &'static str = "allow";
    const CHANGES: bool = true;
    type Answer = Added;

    async fn run(self, context: AdminContext) -> anyhow::Result<Added> {
        add(
            context,
            OverrideRequest { policy: self.policy, ..self.terms.into_request(Action::Allow) },
        )
        .await
    }
}

/// Accept messages and hold them. Binds stay, and routes go past a paused connector
#[derive(clap::Args, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Pause {
    /// Only those that are to leave by this connector, or have come by it
    #[arg(long)]
    connector: Option<String>,
    #[command(flatten)]
    #[serde(flatten)]
    terms: Terms,
}

impl Operation for Pause {
    const PATH: &'static str = "pause";
    const CHANGES: bool = true;
    type Answer = Added;

    async fn run(self, context: AdminContext) -> anyhow::Result<Added> {
        let mut request = self.terms.into_request(Action::Pause);
        request.scope.connector = self.connector;
        add(context, request).await
    }
}

/// List the blocks, allowances, pauses and bans that are in force, oldest first
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Overrides {
    #[serde(default)]
    pub limit: Limit,
    /// The `next` of the page before
    #[serde(default)]
    pub after: u64,
}

impl Operation for Overrides {
    const PATH: &'static str = "overrides";
    const CHANGES: bool = false;
    type Answer = Page<Override>;

    async fn run(self, context: AdminContext) -> anyhow::Result<Page<Override>> {
        let overrides = context.handle.overrides(self.after, self.limit.0 + 1).await?;
        Ok(Page::of(overrides, self.limit, |last| last.id))
    }
}

/// End a block, an allowance, a pause or a ban
#[derive(clap::Args, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Lift {
    /// As `overrides` lists it
    id: u64,
}

impl Operation for Lift {
    const PATH: &'static str = "lift";
    const CHANGES: bool = true;
    type Answer = Override;

    async fn run(self, context: AdminContext) -> anyhow::Result<Override> {
        context.handle.lift(self.id).await
    }
}
