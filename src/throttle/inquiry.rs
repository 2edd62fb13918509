//! A batch of questions for Redis, which holds the counts that the nodes share.

use std::collections::BTreeMap;

use super::charge::PolicyId;
use super::key_counts::Rule;
use super::question::Question;
use crate::config::{Name, PerDirection};
use crate::time::Time;

/// The answer from Redis fills in the reading and the count of each check that has a shared key.
#[derive(Debug)]
pub struct Inquiry {
    pub questions: Vec<Question>,
    /// The name and the rules of each policy that is asked.
    pub policies: BTreeMap<PolicyId, (Name, PerDirection<Rule>)>,
    /// The time on this node's clock. Redis answers with waits, which are added to this time.
    pub now: Time,
    /// Whether Redis is to count the messages as their verdicts require, or only to read.
    pub records: bool,
}

impl Inquiry {
    /// Redis serves nobody else while a script runs, so a batch is kept to a few milliseconds.
    pub const MAX_QUESTIONS: usize = 256;
}
