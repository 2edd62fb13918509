//! An override is a block, an allowance or a pause that an operator has set without editing
//! server.cfg, or a ban that a policy has made. Its JSON is stored and is shared by the nodes, so
//! its field names must not change.

use std::fmt;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::logfmt::Escaped;
use crate::throttle::Key;
use crate::time::{Stamp, Time};

/// How long a lifted override is remembered, so that a node that was down learns that it is lifted.
const MEMORY: Duration = Duration::from_secs(32 * 86_400);

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    Block,
    Allow,
    Pause,
    /// Made by a policy with BAN, for one of its keys.
    Ban,
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(["block", "allow", "pause", "ban"][*self as usize])
    }
}

/// Selects the clients' messages that match every field that is given. A value may end in `*`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Scope {
    pub user: Option<String>,
    pub to: Option<String>,
    pub from: Option<String>,
    /// The connector that the messages come in at, or are to leave by.
    pub connector: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Override {
    pub id: u64,
    pub kind: Action,
    #[serde(flatten)]
    pub scope: Scope,
    /// For an allowance, the only policy that it exempts from. For a ban, the policy that made it.
    pub policy: Option<String>,
    /// The key that is banned, in words.
    #[serde(default)]
    pub key: Option<String>,
    /// The hash by which that key is counted, in hex.
    #[serde(default)]
    pub hash: Option<String>,
    /// Whether a block ends the messages that wait, instead of holding them.
    pub cancel: bool,
    pub reason: Option<String>,
    pub created: Stamp,
    /// When the override ends by itself.
    pub until: Option<Stamp>,
    pub lifted: Option<Stamp>,
}

impl Override {
    /// The override's name in logs and histories, such as `block:7`.
    pub fn name(&self) -> String {
        format!("{}:{}", self.kind, self.id)
    }

    /// The key under which the queue holds the override's messages. The queue uses the low bits.
    pub fn key(&self) -> Key {
        Key(self.id << 22)
    }

    pub fn id_of(key: Key) -> u64 {
        key.0 >> 22
    }

    pub fn banned(&self) -> Option<Key> {
        u64::from_str_radix(self.hash.as_ref()?, 16).ok().map(Key)
    }

    /// The messages that the override covers, in words.
    pub fn target(&self) -> String {
        let policy =
            self.policy.as_ref().map(|name| format!(" --policy {name}")).unwrap_or_default();
        let scope = self.key.clone().unwrap_or_else(|| self.scope.to_string());
        format!("{scope}{policy}{}", if self.cancel { " --cancel" } else { "" })
    }

    pub fn end(&self) -> Time {
        self.until.map_or(Time::NEVER, |Stamp(until)| until)
    }

    /// When the override can be forgotten: at its end, or `MEMORY` after it was lifted.
    pub fn forgotten(&self) -> Time {
        self.lifted.map_or(Time::NEVER, |Stamp(lifted)| lifted + MEMORY).min(self.end())
    }

    /// Whether this is a later version than `other`, which has the same id. Every node comes to the
    /// same answer.
    pub fn supersedes(&self, other: &Override) -> bool {
        (self.created, self.lifted, self.until) > (other.created, other.lifted, other.until)
    }

    /// The connector that the override pauses as a whole, if any. Routes avoid such a connector.
    pub fn paused_connector(&self) -> Option<&str> {
        let Scope { user: None, to: None, from: None, connector } = &self.scope else {
            return None;
        };
        connector.as_deref().filter(|_| self.kind == Action::Pause)
    }
}

/// Writes the scope as the options of a command.
impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Scope { user, to, from, connector } = self;
        let options = [("user", user), ("to", to), ("from", from), ("connector", connector)];
        let given = options.into_iter().filter_map(|(name, value)| {
            Some(format!("--{name} {}", Escaped(value.as_ref()?.as_bytes())))
        });
        f.write_str(&given.collect::<Vec<_>>().join(" "))
    }
}

impl fmt::Display for Override {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.kind, self.target())?;
        if let Some(until) = self.until {
            write!(f, ", until {until} UTC")?;
        }
        if let Some(reason) = &self.reason {
            write!(f, ", because {}", Escaped(reason.as_bytes()))?;
        }
        Ok(())
    }
}
