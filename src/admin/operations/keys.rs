//! `explain` and `reset`, which both describe a message in order to find its keys.

use std::net::IpAddr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::context::{AdminContext, Operation};
use super::values::Tlv;
use crate::core::{Explanation, Probe};

#[derive(clap::Args, Serialize, Deserialize, JsonSchema)]
struct Described {
    /// The user who submits it: NAME, or SECTION/NAME for the user of one DB section
    #[arg(long)]
    user: Option<String>,
    /// Its destination
    #[arg(long, alias = "destination")]
    to: Option<String>,
    /// Its source
    #[arg(long, alias = "source")]
    from: Option<String>,
    /// Its text
    #[arg(long, allow_hyphen_values = true)]
    text: Option<String>,
    /// The incoming connector [default: the first]
    #[arg(long)]
    connector: Option<String>,
    /// The outgoing connector [default: where it is routed]
    #[arg(long)]
    out_connector: Option<String>,
    /// The system_type of the bind
    #[arg(long)]
    system_type: Option<String>,
    /// The client's address
    #[arg(long)]
    #[schemars(extend("anyOf" = [{"format": "ipv4"}, {"format": "ipv6"}]))]
    remote_ip: Option<IpAddr>,
    /// A TLV that it carries, such as 0x1400:campaign7
    #[arg(long, value_name = "TAG:TEXT")]
    #[serde(default)]
    tlv: Vec<Tlv>,
}

impl From<Described> for Probe {
    fn from(message: Described) -> Probe {
        Probe {
            user: message.user,
            source: message.from,
            destination: message.to,
            text: message.text,
            connector: message.connector,
            out_connector: message.out_connector,
            system_type: message.system_type,
            remote: message.remote_ip,
            tlvs: message.tlv.into_iter().map(|tlv| tlv.value).collect(),
        }
    }
}

/// Show what each policy would say to a message now, without counting it
#[derive(clap::Args, Serialize, Deserialize, JsonSchema)]
#[command(mut_arg("user", |arg| arg.required(true)), mut_arg("to", |arg| arg.required(true)))]
#[serde(deny_unknown_fields)]
#[schemars(extend("required" = ["user", "to"]))]
pub struct Explain {
    #[command(flatten)]
    #[serde(flatten)]
    message: Described,
}

impl Operation for Explain {
    const PATH: &'static str = "explain";
    const CHANGES: bool = false;
    type Answer = Explanation;

    async fn run(self, context: AdminContext) -> anyhow::Result<Explanation> {
        context.handle.explain(self.message.into()).await
    }
}

/// Clear one key of a policy, or all of its keys
#[derive(clap::Args, Serialize, Deserialize, JsonSchema)]
#[command(
    after_help = "Describe a message to clear its key. With no option, all keys are cleared."
)]
#[serde(deny_unknown_fields)]
pub struct Reset {
    /// The name of a THROTTLE section
    policy: String,
    /// Also forget what LEARN and KNOWN have learned
    #[arg(long)]
    #[serde(default)]
    learned: bool,
    #[command(flatten)]
    #[serde(flatten)]
    message: Described,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Cleared {
    /// What was cleared, in a sentence.
    pub done: String,
}

impl Operation for Reset {
    const PATH: &'static str = "reset";
    const CHANGES: bool = true;
    type Answer = Cleared;

    async fn run(self, context: AdminContext) -> anyhow::Result<Cleared> {
        Ok(Cleared {
            done: context.handle.reset(self.policy, self.message.into(), self.learned).await?,
        })
    }
}
