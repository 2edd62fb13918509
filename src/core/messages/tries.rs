//! Counts the failed tries of one message, and decides whether and when it is tried again.
//!
//! An error counts against a message only if the SMSC has taken another message since this
//! message's last try. Otherwise the SMSC is as likely to be at fault as the message.

use std::time::Duration;

use crate::ids::ConnectorId;
use crate::smpp::{MessageState, Status};
use crate::time::Time;

const MAX_ERRORS: u8 = 5;
/// The SMSC may have taken each try that has timed out, so every time-out counts.
const MAX_TIME_OUTS: u8 = 5;
const MAX_LOSSES: u8 = 3;

const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(8);
/// The wait after a message seems to have killed a link. Each such try costs all users a new bind.
const FIRST_QUARANTINE: Duration = Duration::from_secs(2);
/// The longest wait for such a message, and for a delivery that a client turns down.
const LONGEST_WAIT: Duration = Duration::from_secs(256);

/// Why a message ends without getting through.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Failure {
    /// One of our policies has rejected the message.
    Rejected(Status),
    /// The peer has answered with a final error.
    Refused(Status),
    OutOfTries(Status),
    /// The message's tries still got this status after RETRY_FOR.
    OutOfTime(Status),
    Unanswered,
    KillsLink,
    Expired,
    Cancelled,
    /// The store failed before the message was synced.
    Unsaved,
}

impl Failure {
    /// The message_state for the failure receipt.
    pub fn state(self) -> MessageState {
        match self {
            Failure::Rejected(_) | Failure::Refused(_) => MessageState::Rejected,
            Failure::Expired => MessageState::Expired,
            Failure::Cancelled => MessageState::Deleted,
            _ => MessageState::Undeliverable,
        }
    }

    /// The command_status that has ended the message, if one has.
    pub fn error(self) -> Option<Status> {
        use Failure::*;
        match self {
            Rejected(status) | Refused(status) | OutOfTries(status) | OutOfTime(status) => {
                Some(status)
            }
            Unanswered | KillsLink | Expired | Cancelled | Unsaved => None,
        }
    }

    /// The status for a client that still waits for its submit_sm_resp.
    pub fn status(self) -> Status {
        self.error().unwrap_or(match self {
            Failure::Expired => Status::EsmeRinvexpiry,
            Failure::Cancelled => Status::EsmeRsubmitfail,
            Failure::Unsaved => Status::EsmeRmsgqful,
            _ => Status::EsmeRsyserr,
        })
    }

    pub fn words(self) -> &'static str {
        match self {
            Failure::Rejected(_) => "rejected by a policy",
            Failure::Refused(_) => "refused by the peer",
            Failure::OutOfTries(_) => "out of tries",
            Failure::OutOfTime(_) => "retried for RETRY_FOR",
            Failure::Unanswered => "never answered",
            Failure::KillsLink => "kills the link",
            Failure::Expired => "expired",
            Failure::Cancelled => "cancelled",
            Failure::Unsaved => "refused, because the store failed",
        }
    }
}

/// A try that has ended, and the state of its connector at that time.
#[derive(Clone, Copy)]
pub struct Try {
    pub connector: ConnectorId,
    pub sent: Time,
    pub now: Time,
    /// When the connector last took a message.
    pub last_taken: Time,
    pub retry_for: Duration,
}

/// Until when a message must not be tried again, and where.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Rest {
    #[default]
    None,
    /// Only this connector must wait. Another connector may send the message at once.
    At(ConnectorId, Time),
    Everywhere(Time),
}

/// One message's failed tries. There is a method for each way in which a try can end, which returns
/// when the next try may leave, or why the message fails.
#[derive(Debug, Default)]
pub struct Tries {
    last_ended: Option<Time>,
    /// When RETRY_FOR began to run.
    troubled_since: Option<Time>,
    rest: Rest,
    /// How many errors and lost links the message has had, and how many of each count against it.
    errors: u8,
    counted_errors: u8,
    losses: u8,
    counted_losses: u8,
    time_outs: u8,
    last_silent: Option<ConnectorId>,
    goes_alone: bool,
    quarantine: Duration,
}

impl Tries {
    /// When this connector may next send the message.
    pub fn rests_until(&self, connector: ConnectorId) -> Time {
        match self.rest {
            Rest::At(at, until) if at == connector => until,
            Rest::Everywhere(until) => until,
            _ => Time::ZERO,
        }
    }

    /// The connector at which the message last timed out.
    pub fn last_silent(&self) -> Option<ConnectorId> {
        self.last_silent
    }

    /// Whether the message must be the only one in flight on its bind, to show if it kills the
    /// link.
    pub fn goes_alone(&self) -> bool {
        self.goes_alone
    }

    pub fn seems_to_kill_links(&self) -> bool {
        self.goes_alone && !self.quarantine.is_zero()
    }

    /// Returns whether the try counts against the message.
    fn end(&mut self, ended: &Try) -> bool {
        self.rest = Rest::None;
        ended.last_taken > self.last_ended.replace(ended.now).unwrap_or(ended.sent)
    }

    /// Returns `due`, or the end of RETRY_FOR if that is sooner, or None if RETRY_FOR is over. The
    /// first call starts RETRY_FOR at `since`.
    fn in_time(&mut self, since: Time, due: Time, ended: &Try) -> Option<Time> {
        let deadline = *self.troubled_since.get_or_insert(since) + ended.retry_for;
        (ended.now < deadline).then(|| due.min(deadline))
    }

    /// Notes 0x58 or 0x14. `due` is when the destination is next tried. RETRY_FOR runs only if the
    /// destination is troubled.
    pub fn refused(
        &mut self,
        status: Status,
        due: Time,
        troubled_since: Option<Time>,
        ended: &Try,
    ) -> Result<Time, Failure> {
        self.end(ended);
        self.goes_alone = false;
        let Some(since) = troubled_since else { return Ok(due) };
        self.in_time(since, due, ended).ok_or(Failure::OutOfTime(status))
    }

    pub fn temporary_error(&mut self, status: Status, ended: &Try) -> Result<Time, Failure> {
        self.counted_errors += u8::from(self.end(ended));
        self.goes_alone = false;
        if self.counted_errors >= MAX_ERRORS {
            return Err(Failure::OutOfTries(status));
        }
        let due = ended.now + self.next_back_off().min(LONGEST_RETRY);
        let due = self.in_time(ended.now, due, ended).ok_or(Failure::OutOfTime(status))?;
        self.rest = Rest::At(ended.connector, due);
        Ok(due)
    }

    pub fn timed_out(&mut self, ended: &Try) -> Result<Time, Failure> {
        self.end(ended);
        self.goes_alone = false;
        self.time_outs += 1;
        self.last_silent = Some(ended.connector);
        if self.time_outs >= MAX_TIME_OUTS { Err(Failure::Unanswered) } else { Ok(ended.now) }
    }

    /// The link was lost with `others` more messages in flight, of which `older` were sent before
    /// this message. A result later than now means that the message seems to kill the link.
    pub fn lost(&mut self, older: usize, others: usize, ended: &Try) -> Result<Time, Failure> {
        let counts = self.end(ended);
        self.losses = self.losses.saturating_add(1);
        // An SMSC answers in order, so the oldest message is the first suspect. The others go alone
        // only after a second loss, since sending a large window one by one is slow.
        self.goes_alone |= older == 0 || self.losses > 1;
        if others > 0 || self.losses == 1 {
            return Ok(ended.now);
        }
        self.counted_losses += u8::from(counts);
        if self.counted_losses >= MAX_LOSSES {
            return Err(Failure::KillsLink);
        }
        // While the SMSC takes no other message, another try proves nothing, so the wait grows.
        let grown = if counts { Duration::ZERO } else { self.quarantine * 4 };
        self.quarantine = grown.clamp(FIRST_QUARANTINE, LONGEST_WAIT);
        let due = self.in_time(ended.now, ended.now + self.quarantine, ended);
        self.rest = Rest::Everywhere(due.ok_or(Failure::KillsLink)?);
        Ok(self.rests_until(ended.connector))
    }

    /// A client or another node has refused a delivery, which is then tried until it expires.
    pub fn declined(&mut self, now: Time) -> Time {
        now + self.next_back_off().min(LONGEST_WAIT)
    }

    fn next_back_off(&mut self) -> Duration {
        let back_off = FIRST_RETRY * (1 << self.errors.min(16));
        self.errors = self.errors.saturating_add(1);
        back_off
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ERROR: Status = Status::EsmeRsyserr;

    fn at(seconds: u64) -> Time {
        Time(seconds * 1_000_000)
    }

    /// A try at this second, on a connector that last took a message at `last_taken`.
    fn try_at(second: u64, last_taken: u64) -> Try {
        Try {
            connector: ConnectorId(0),
            sent: at(second),
            now: at(second),
            last_taken: at(last_taken),
            retry_for: Duration::from_secs(1000),
        }
    }

    #[test]
    fn errors_fail_a_message_only_while_others_are_taken() {
        let mut tries = Tries::default();
        let due =
            [1, 2, 4, 8, 16, 24].map(|second| tries.temporary_error(ERROR, &try_at(second, 0)));
        assert_eq!(due, [2, 4, 8, 16, 24, 32].map(|second| Ok(at(second))));
        assert_eq!(tries.rests_until(ConnectorId(1)), Time::ZERO);
        for second in [40, 50, 60, 70] {
            assert!(tries.temporary_error(ERROR, &try_at(second, second - 1)).is_ok());
        }
        assert_eq!(tries.temporary_error(ERROR, &try_at(80, 79)), Err(Failure::OutOfTries(ERROR)));
    }

    #[test]
    fn retry_for_runs_from_the_first_error_and_for_refusals_only_when_troubled() {
        let (mut tries, throttled) = (Tries::default(), Status::EsmeRthrottled);
        assert_eq!(tries.refused(throttled, at(2), None, &try_at(1, 0)), Ok(at(2)));
        assert!(tries.temporary_error(ERROR, &try_at(5000, 0)).is_ok());
        assert_eq!(tries.temporary_error(ERROR, &try_at(5999, 0)), Ok(at(6000)));
        assert_eq!(tries.refused(throttled, at(6001), None, &try_at(6000, 0)), Ok(at(6001)));
        let troubled = tries.refused(throttled, at(6002), Some(at(6001)), &try_at(6001, 0));
        assert_eq!(troubled, Err(Failure::OutOfTime(throttled)));
    }

    #[test]
    fn the_fifth_time_out_ends_it_whatever_else_is_taken() {
        let mut tries = Tries::default();
        let ends = [1, 2, 3, 4, 5].map(|second| tries.timed_out(&try_at(second, 0)).err());
        assert_eq!(ends, [None, None, None, None, Some(Failure::Unanswered)]);
    }

    #[test]
    fn a_message_that_kills_the_link_goes_alone_waits_and_fails_after_three_losses_that_count() {
        let mut tries = Tries::default();
        assert_eq!(tries.lost(0, 3, &try_at(1, 0)), Ok(at(1)));
        assert!(tries.goes_alone());
        assert_eq!(tries.lost(0, 0, &try_at(2, 0)), Ok(at(4)));
        assert_eq!(tries.lost(0, 0, &try_at(4, 0)), Ok(at(12)));
        assert_eq!(tries.rests_until(ConnectorId(1)), at(12));
        assert_eq!(tries.lost(0, 0, &try_at(12, 11)), Ok(at(14)));
        assert_eq!(tries.lost(0, 0, &try_at(14, 13)), Ok(at(16)));
        assert_eq!(tries.lost(0, 0, &try_at(16, 15)), Err(Failure::KillsLink));
    }

    #[test]
    fn those_behind_the_oldest_go_alone_only_after_a_second_loss() {
        let mut tries = Tries::default();
        let alone = [1, 2].map(|second| {
            assert_eq!(tries.lost(1, 3, &try_at(second, 0)), Ok(at(second)));
            tries.goes_alone()
        });
        assert_eq!(alone, [false, true]);
    }
}
