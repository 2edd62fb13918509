//! The parts that have state. Each keeps its own, and knows nothing of the steps that use it.

pub mod accounts;
pub mod attempt;
pub mod backlog;
pub mod commit;
pub mod connectors;
pub mod databases;
pub mod health;
pub mod inbox;
pub mod journal;
pub mod links;
pub mod matching;
pub mod nodes;
pub mod orphans;
pub mod policies;
pub mod receipt_ids;
pub mod refusals;
pub mod relays;
pub mod runways;
pub mod sender;
pub mod signs;
pub mod text_counts;
pub mod throughput;
pub mod tries;
pub mod unanswered;
pub mod users;
