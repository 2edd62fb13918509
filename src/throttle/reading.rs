//! What one policy says about one message.

use crate::time::Time;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reading {
    Free,
    /// The message passes, and is not counted.
    Exempt,
    /// The message cannot pass yet. `until` is exact if no older message waits for the same key,
    /// and otherwise the earliest possible time.
    Full {
        until: Time,
    },
    /// The message's number in its fixed window is below BEFORE_COUNT.
    Greylisted,
    /// The message alone counts as more than LIMIT, so no wait would help.
    TooBig,
    Banned,
    /// The key is over its limit in LEARN's first week. The message passes, counted and logged.
    Learning,
}

impl Reading {
    pub fn lets_pass(self) -> bool {
        matches!(self, Reading::Free | Reading::Exempt | Reading::Learning)
    }

    /// Ends the wait no later than `lapse`, when HOURS or DAYS take the policy out of force.
    pub(super) fn lapsing_at(self, lapse: Time) -> Reading {
        match self {
            Reading::Full { until } => Reading::Full { until: until.min(lapse) },
            other => other,
        }
    }
}
