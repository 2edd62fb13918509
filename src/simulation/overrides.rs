//! The blocks, pauses and allowances that an operator adds in the busy phase, and lifts again.

use std::ops::Range;

use super::random::Random;
use super::settings::{USERS, User};
use crate::core::{self, Action, Scope};
use crate::time::Time;

#[derive(Clone, Debug)]
pub struct PlannedOverride {
    pub when: Range<Time>,
    pub node: usize,
    pub kind: Action,
    /// This is never the bystander.
    pub user: Option<&'static User>,
    pub prefix: Option<&'static str>,
    pub connector: Option<String>,
    pub cancels: bool,
    /// Whether the override has a duration. If not, the operator lifts it.
    pub ends_by_itself: bool,
}

impl PlannedOverride {
    pub fn draw(
        random: &mut Random,
        start: Time,
        nodes: usize,
        connector: &str,
    ) -> PlannedOverride {
        let kind = random.pick(&[
            Action::Block,
            Action::Block,
            Action::Pause,
            Action::Pause,
            Action::Allow,
        ]);
        let connector = (kind == Action::Pause && random.percent(60)).then(|| connector.to_owned());
        let user = (connector.is_none() || random.percent(20)).then(|| &USERS[random.index(3)]);
        PlannedOverride {
            when: start..start + random.millis(1000..=12_000),
            node: random.index(nodes),
            kind,
            user,
            prefix: random.maybe(30, &["4670"]).filter(|_| user.is_some()),
            connector,
            cancels: kind == Action::Block && random.percent(40),
            ends_by_itself: random.percent(40),
        }
    }

    /// The request has `number` as its reason, by which the override is found again to be lifted.
    pub fn for_core(&self, number: usize) -> core::OverrideRequest {
        core::OverrideRequest {
            kind: self.kind,
            scope: Scope {
                user: self.user.map(|user| format!("{}/{}", user.database, user.name)),
                to: self.prefix.map(|prefix| format!("{prefix}*")),
                from: None,
                connector: self.connector.clone(),
            },
            policy: None,
            cancel: self.cancels,
            reason: Some(number.to_string()),
            span: self.ends_by_itself.then(|| self.when.end.since(self.when.start)),
        }
    }

    pub fn covers(&self, user: &User, phone: &str) -> bool {
        self.user.is_none_or(|own| own == user) && phone.starts_with(self.prefix.unwrap_or(""))
    }
}
