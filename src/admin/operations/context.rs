//! The `Operation` trait, its context, and the operations `status` and `reload`.

use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot};

use crate::core::Unavailable;
use crate::daemon::Handle;

pub trait Operation: Serialize + DeserializeOwned + JsonSchema + Send + 'static {
    /// The operation's URL path after `/v1/`, and its name on the control socket.
    const PATH: &'static str;
    /// Whether the operation changes anything. If so, the API takes it by POST instead of GET.
    const CHANGES: bool;
    type Answer: Serialize + DeserializeOwned + JsonSchema;

    fn run(
        self,
        context: AdminContext,
    ) -> impl Future<Output = anyhow::Result<Self::Answer>> + Send;
}

/// A reload and the channel for its outcome. It goes to the main task, which alone can reload.
pub type ReloadRequest = (Reload, oneshot::Sender<anyhow::Result<Vec<String>>>);

/// What an operation needs to reach the running daemon.
#[derive(Clone)]
pub struct AdminContext {
    pub handle: Handle,
    pub reloads: mpsc::Sender<ReloadRequest>,
}

/// Show connectors, policies, queues and the most throttled keys
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Status {}

impl Operation for Status {
    const PATH: &'static str = "status";
    const CHANGES: bool = false;
    type Answer = crate::core::status::Status;

    async fn run(self, context: AdminContext) -> anyhow::Result<Self::Answer> {
        context.handle.status().await
    }
}

/// Apply a changed configuration to the running daemon: all of it, or nothing
#[derive(clap::Args, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Reload {
    /// Apply it although it locks users out, who name a policy or a route that it lacks
    #[arg(long)]
    #[serde(default)]
    pub force: bool,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Reloaded {
    /// The warnings and the changes.
    pub lines: Vec<String>,
}

impl Operation for Reload {
    const PATH: &'static str = "reload";
    const CHANGES: bool = true;
    type Answer = Reloaded;

    async fn run(self, context: AdminContext) -> anyhow::Result<Reloaded> {
        let (reply, outcome) = oneshot::channel();
        let _ = context.reloads.send((self, reply)).await;
        Ok(Reloaded { lines: outcome.await.or(Err(Unavailable("the gateway is stopping")))?? })
    }
}
