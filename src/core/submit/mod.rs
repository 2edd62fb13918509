//! Takes new messages on. `planning` parses each, finds its user and its route, and makes the question
//! for the incoming policies. `accepting` then does what the verdict says, and answers the peer.

mod accepting;

mod batching;

mod planning;

pub use batching::Submission;
pub use planning::Intake;
