//! What one policy says about one message.

use crate::time::Time;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reading {
    Free,
    /// It passes, and is not counted.
    Exempt,
    /// Exact for a message that has none ahead of it, and the earliest possible for the others.
    Full {
        until: Time,
    },
    /// Numbered below BEFORE_COUNT.
    Greylisted,
    /// More parts than the LIMIT, so that no wait would help.
    TooBig,
    Banned,
    /// Over its limit in the first week of LEARN. It passes, and is counted and logged.
    Learning,
}

impl Reading {
    pub fn lets_pass(self) -> bool {
        matches!(self, Reading::Free | Reading::Exempt | Reading::Learning)
    }

    /// No message waits longer than its policy is in force.
    pub(super) fn lapsing_at(self, lapse: Time) -> Reading {
        match self {
            Reading::Full { until } => Reading::Full { until: until.min(lapse) },
            other => other,
        }
    }
}
