//! The group commit. Each cycle that stores something is an epoch, and its answers wait until a sync
//! has covered it. This also knows whether the store has failed, and how far its recovery has come.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use hashbrown::HashMap;

use super::diagnostics::Diagnostics;
use super::events::Events;
use crate::core::io::Unavailable;
use crate::core::messages::Message;
use crate::ids::{Base, Id, LinkId};
use crate::smpp::{Command, Header, OK, Status};
use crate::storage::{Notes, StoreError, Stored};
use crate::throttle::{Charge, Key, PolicyId, Question};
use crate::time::Time;

const RECOVERY_PAUSE: Duration = Duration::from_secs(1);

pub enum Body {
    None,
    Id(Id, Base),
    Raw(Vec<u8>),
}

pub struct Answer {
    pub link: LinkId,
    pub header: Header,
    body: Body,
    /// Set for a promise: the status that the peer gets instead if the epoch cannot be saved.
    or_else: Option<Status>,
}

impl Answer {
    pub fn write_body(self, out: &mut Vec<u8>) {
        match self.body {
            Body::Id(id, base) => {
                base.write(id, out);
                out.push(0);
            }
            Body::Raw(bytes) => out.extend(bytes),
            // §4.6.2 and §4.7.2 give these an empty message_id, whatever the status.
            Body::None => {
                if matches!(self.header.command, Command::DeliverSmResp | Command::DataSmResp) {
                    out.push(0);
                }
            }
        }
    }
}

/// What one cycle has taken on.
#[derive(Default)]
pub struct Epoch {
    number: u64,
    needs_sync: bool,
    /// Whether a command waits for it, so that it is synced even with SYNC=0.
    must_sync: bool,
    /// Whether it is synced although no answer waits for that.
    is_sync_due: bool,
    /// The highest id that is safe once the epoch is.
    pub last_id: Id,
    pub answers: Vec<Answer>,
    /// What to undo if it cannot be saved.
    pub accepted: Vec<Arc<Message>>,
    pub charges: Vec<(PolicyId, Charge)>,
}

impl Epoch {
    /// An empty epoch, with room for as much as this one has.
    fn successor(&self) -> Epoch {
        Epoch {
            answers: Vec::with_capacity(self.answers.len()),
            accepted: Vec::with_capacity(self.accepted.len()),
            charges: Vec::with_capacity(self.charges.len()),
            ..Epoch::default()
        }
    }
}

/// What the outgoing policies have passed in this cycle, to undo if it does not leave after all.
#[derive(Default)]
pub struct Leaving {
    pub charges: Vec<(PolicyId, Charge)>,
    /// Long messages, each with the keys that it was counted under.
    pub wholes: Vec<(Id, Vec<Key>)>,
}

#[derive(Debug, Default, PartialEq)]
enum Store {
    #[default]
    Well,
    /// The store is opened again at this time.
    Failed(Time),
    Reopening,
    /// The store has opened, and is well if the next write can be synced. That has this epoch.
    Proving(Option<u64>),
}

#[derive(Default)]
pub struct Commit {
    pub events: Events,
    pub notes: Notes,
    pub diagnostics: Diagnostics,
    current: Epoch,
    leaving: Leaving,
    syncing: VecDeque<Epoch>,
    epochs: u64,
    synced: u64,
    /// The last epoch that is safe, with all before it.
    safe: u64,
    /// The messages that have been counted again since they were accepted, each with the epoch.
    recounted: HashMap<Id, u64>,
    last_id: Id,
    /// Whether something has been written since the last sync was asked for.
    is_unsynced: bool,
    store: Store,
    /// An error that the cycle has yet to act on.
    fault: Option<StoreError>,
    /// Why the store is out of use.
    failure: Option<String>,
}

impl Commit {
    pub fn is_well(&self) -> bool {
        self.fault.is_none() && self.store == Store::Well
    }

    /// Fails an operator's request while the store is out of use.
    pub fn ensure_well(&self) -> Result<(), Unavailable> {
        if self.is_well() {
            Ok(())
        } else {
            Err(Unavailable("the store has failed; see `emgd status`"))
        }
    }

    /// Whether something could not be read or written in this cycle.
    pub fn has_fault(&self) -> bool {
        self.fault.is_some()
    }

    /// Whether the next write is to show that a failed store is well.
    pub fn needs_proof(&self) -> bool {
        self.store == Store::Proving(None)
    }

    /// While the store is being opened again, it can take no batch. One that has failed keeps batches
    /// in memory.
    pub fn may_write(&self) -> bool {
        self.store != Store::Reopening
    }

    /// Takes the result of writing the cycle's batch. A store that is known to have failed has no news.
    pub fn written(&mut self, result: Stored<()>) {
        if !matches!(self.store, Store::Failed(_)) {
            self.check(result);
        }
    }

    pub fn failure(&self) -> Option<&str> {
        self.failure.as_deref()
    }

    /// Keeps an error for the end of the cycle, which then promises nothing.
    pub fn check<T>(&mut self, result: Stored<T>) -> Option<T> {
        result.map_err(|error| self.fault.get_or_insert(error)).ok()
    }

    /// Answers a request, behind the earlier answers, with nothing promised.
    pub fn answer(&mut self, link: LinkId, request: Header, status: Status, body: Body) {
        self.current.answers.push(Answer {
            link,
            header: request.answer(status),
            body,
            or_else: None,
        });
    }

    pub fn refuse(&mut self, link: LinkId, request: Header, status: Status) {
        self.answer(link, request, status, Body::None);
    }

    /// Answers with status 0 once this cycle's writes are safe, or with `or_else` if they fail.
    pub fn promise(&mut self, link: LinkId, request: Header, body: Body, or_else: Status) {
        self.current.needs_sync = true;
        let header = request.answer(OK);
        self.current.answers.push(Answer { link, header, body, or_else: Some(or_else) });
    }

    /// Notes a new message and its incoming counts, to undo them if they cannot be saved.
    pub fn accept(&mut self, message: Arc<Message>, question: &Question) {
        self.current.accepted.push(message);
        question.add_charges(&mut self.current.charges);
    }

    /// Notes the outgoing counts of a message that leaves at the end of this cycle.
    pub fn leave(&mut self, question: &Question) {
        question.add_charges(&mut self.leaving.charges);
    }

    pub fn leave_whole(&mut self, first: Id, keys: Vec<Key>) {
        self.leaving.wholes.push((first, keys));
    }

    pub fn take_leaving(&mut self) -> Leaving {
        std::mem::take(&mut self.leaving)
    }

    /// Has this cycle's writes synced, and returns their epoch.
    pub fn demand_sync(&mut self) -> u64 {
        self.current.needs_sync = true;
        self.epochs + 1
    }

    /// As `demand_sync`, for a command.
    pub fn force_sync(&mut self) -> u64 {
        self.current.must_sync = true;
        self.demand_sync()
    }

    /// The last epoch that is on disk.
    pub fn safe(&self) -> u64 {
        self.safe
    }

    /// Notes that a message must not leave before this cycle's counts are safe.
    pub fn recount(&mut self, id: Id) {
        let epoch = self.demand_sync();
        self.recounted.insert(id, epoch);
    }

    pub fn is_recounted(&self, id: Id) -> bool {
        !self.recounted.is_empty() && self.recounted.contains_key(&id)
    }

    pub fn note_write(&mut self) {
        self.is_unsynced = true;
    }

    /// Has the writes that no answer waits for synced too.
    pub fn sync_soon(&mut self) {
        self.current.is_sync_due |= self.is_unsynced;
    }

    /// Ends the cycle, whose writes are done. Returns the epoch to sync and how many answers wait
    /// for it, if it needs a sync. `syncs` is the option SYNC.
    pub fn seal(&mut self, last_id: Id, syncs: bool) -> Option<(u64, usize)> {
        let next = self.current.successor();
        let mut epoch = std::mem::replace(&mut self.current, next);
        let has_news = std::mem::replace(&mut self.last_id, last_id) < last_id;
        let is_proof = self.needs_proof();
        self.leaving.charges.clear();
        self.leaving.wholes.clear();
        if !has_news
            && !is_proof
            && !epoch.needs_sync
            && !epoch.is_sync_due
            && epoch.answers.is_empty()
        {
            return None;
        }
        self.epochs += 1;
        epoch.number = self.epochs;
        epoch.last_id = last_id;
        epoch.needs_sync = is_proof
            || (epoch.needs_sync || has_news) && (syncs || epoch.must_sync) && self.is_well();
        if is_proof {
            self.store = Store::Proving(Some(epoch.number));
        }
        let is_synced = epoch.needs_sync || epoch.is_sync_due && self.is_well();
        self.is_unsynced &= !is_synced;
        let request = is_synced.then_some((epoch.number, epoch.answers.len()));
        self.syncing.push_back(epoch);
        request
    }

    /// Returns whether this shows a failed store to be well again.
    pub fn synced(&mut self, epoch: u64) -> bool {
        self.synced = self.synced.max(epoch);
        let is_proven = matches!(self.store, Store::Proving(Some(proof)) if proof <= epoch);
        if is_proven {
            self.store = Store::Well;
            self.failure = None;
        }
        is_proven
    }

    /// The next epoch whose answers may leave.
    pub fn poll_safe(&mut self) -> Option<Epoch> {
        let is_safe = |epoch: &mut Epoch| !epoch.needs_sync || epoch.number <= self.synced;
        let epoch = if self.fault.is_some() { None } else { self.syncing.pop_front_if(is_safe) }?;
        if self.is_well() {
            self.safe = epoch.number;
            self.recounted.retain(|_, until| *until > epoch.number);
        }
        Some(epoch)
    }

    /// Acts on an error, if there has been one. Returns it, and whether the store was well before.
    /// `poll_undone` follows.
    pub fn poll_fault(&mut self, now: Time) -> Option<(StoreError, bool)> {
        let error = self.fault.take()?;
        // A sync or a lookup from before the failure may fail late, while the store is being opened.
        if !matches!(self.store, Store::Failed(_) | Store::Reopening) {
            self.store = Store::Failed(now + RECOVERY_PAUSE);
        }
        let was_well = self.failure.replace(error.to_string()).is_none();
        Some((error, was_well))
    }

    /// The epochs that were not safe when the store failed, with their promises taken back.
    pub fn poll_undone(&mut self) -> VecDeque<Epoch> {
        let mut epochs = std::mem::take(&mut self.syncing);
        epochs.push_back(std::mem::take(&mut self.current));
        for answer in epochs.iter_mut().flat_map(|epoch| &mut epoch.answers) {
            if let Some(status) = answer.or_else {
                answer.header.status = status;
                answer.body = Body::None;
            }
        }
        epochs
    }

    pub fn next_recovery(&self) -> Time {
        if let Store::Failed(time) = self.store { time } else { Time::NEVER }
    }

    /// Whether it is time to open a failed store again.
    pub fn poll_reopen(&mut self, now: Time) -> bool {
        let is_due = self.next_recovery() <= now;
        if is_due {
            self.store = Store::Reopening;
        }
        is_due
    }

    pub fn reopened(&mut self, result: Stored<()>) {
        self.store = Store::Proving(None);
        self.check(result);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LATER: Status = Status::EsmeRmsgqful;

    fn request() -> Header {
        Header::request(Command::SubmitSm, 1)
    }

    fn statuses(epochs: impl IntoIterator<Item = Epoch>) -> Vec<Status> {
        epochs.into_iter().flat_map(|epoch| epoch.answers).map(|a| a.header.status).collect()
    }

    #[test]
    fn a_promise_waits_for_its_sync_and_a_later_refusal_waits_behind_it() {
        let mut commit = Commit::default();
        commit.promise(LinkId(1), request(), Body::Id(1, Base::Decimal), LATER);
        assert_eq!(commit.seal(1, true), Some((1, 1)));
        commit.answer(LinkId(1), request(), Status::EsmeRthrottled, Body::None);
        assert_eq!(commit.seal(1, true), None);
        assert!(commit.poll_safe().is_none());
        commit.synced(1);
        assert_eq!(
            statuses(std::iter::from_fn(|| commit.poll_safe())),
            [OK, Status::EsmeRthrottled]
        );
    }

    #[test]
    fn with_sync_0_an_answer_waits_for_nothing_and_the_next_tick_syncs_it() {
        let mut commit = Commit::default();
        commit.note_write();
        commit.promise(LinkId(1), request(), Body::Id(1, Base::Decimal), LATER);
        assert_eq!(commit.seal(1, false), None);
        assert_eq!(statuses(commit.poll_safe()), [OK]);

        commit.sync_soon();
        assert_eq!(commit.seal(1, false), Some((2, 0)));
        commit.sync_soon();
        assert_eq!(commit.seal(1, false), None);
    }

    #[test]
    fn a_failure_takes_promises_back_and_lasts_until_a_later_write_is_synced() {
        let mut commit = Commit::default();
        commit.promise(LinkId(1), request(), Body::Id(1, Base::Decimal), LATER);
        commit.seal(1, true);
        commit.check::<()>(Err(StoreError::Failed("spool".into(), "full".into())));
        assert!(commit.poll_fault(Time::ZERO).is_some_and(|(_, was_well)| was_well));
        assert_eq!(statuses(commit.poll_undone()), [LATER]);
        assert!(!commit.poll_reopen(Time::ZERO) && commit.poll_reopen(Time::ZERO + RECOVERY_PAUSE));
        commit.reopened(Ok(()));
        assert_eq!(commit.seal(1, false), Some((2, 0)));
        assert!(!commit.synced(1) && !commit.is_well());
        assert!(commit.synced(2) && commit.is_well());
    }
}
