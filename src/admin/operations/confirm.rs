//! `confirm`

use anyhow::ensure;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::context::{AdminContext, Operation};
use super::values::{Words, message_id};
use crate::history::trace::Query;

/// Say that the code in a message was used, which shows that its recipient is real
#[derive(clap::Args, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Confirm {
    /// The id that the client got. With HEXID, put 0x before it
    #[arg(required_unless_present = "to")]
    id: Option<MessageId>,
    /// The latest message to this number that has not been confirmed
    #[arg(long, value_name = "NUMBER", requires = "user")]
    to: Option<Words>,
    /// Whose it is: NAME, or SECTION/NAME for the user of one DB section
    #[arg(long)]
    user: Option<Words>,
}

/// SMPP gives an id as a text, and an application may pass that on.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[serde(untagged)]
#[schemars(inline)]
enum MessageId {
    Number(u64),
    Text(String),
}

impl From<String> for MessageId {
    fn from(text: String) -> MessageId {
        MessageId::Text(text)
    }
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Confirmed {
    /// The id of the message.
    pub confirmed: u64,
}

impl Operation for Confirm {
    const PATH: &'static str = "confirm";
    const CHANGES: bool = true;
    type Answer = Confirmed;

    async fn run(self, context: AdminContext) -> anyhow::Result<Confirmed> {
        let id = match self.id {
            None => None,
            Some(MessageId::Number(id)) => Some(id),
            Some(MessageId::Text(text)) => Some(message_id(&text).map_err(anyhow::Error::msg)?),
        };
        let [to, user] = [self.to, self.user].map(|it| it.map(|it| it.value));
        ensure!(
            id.is_some() || to.is_some() && user.is_some(),
            "give an id, or a user and a number"
        );
        Ok(Confirmed {
            confirmed: context.handle.confirm(Query { id, to, user, most: 100 }).await?,
        })
    }
}
