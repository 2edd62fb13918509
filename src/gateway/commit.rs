//! Accepted means safe: answers wait here until what they promise is on disk. This is also where a
//! failing store stops the gateway, and where it recovers.

use std::collections::VecDeque;
use std::time::Duration;

use super::core::Core;
use super::upkeep::Timer;
use crate::logs::NO_LINK;
use crate::queue::Id;
use crate::smpp::{Command, Header, OK, Status, put_string};
use crate::store::{StoreError, Stored, Synced};
use crate::throttle::{Change, Charge, PolicyId};

const RECOVERY_PAUSE: Duration = Duration::from_secs(1);

pub enum Body {
    None,
    Id(Id),
    Raw(Vec<u8>),
}

struct Answer {
    link: u32,
    header: Header,
    body: Body,
    /// Whether it promises something that is in its epoch's writes.
    is_promise: bool,
}

/// What one cycle has taken on.
#[derive(Default)]
pub struct Epoch {
    number: u64,
    needs_sync: bool,
    last_id: Id,
    answers: Vec<Answer>,
    /// What to undo if it cannot be saved.
    pub accepted: Vec<Id>,
    pub charges: Vec<(PolicyId, Charge)>,
}

/// What the outgoing policies have passed in this cycle, to undo if it does not leave after all.
#[derive(Default)]
pub struct Leaving {
    pub charges: Vec<(PolicyId, Charge)>,
    pub families: Vec<Id>,
}

/// A client that is answered when the SMSC has (WAIT_UPSTREAM).
pub struct Waiter {
    pub link: u32,
    pub request: Header,
    pub charges: Vec<(PolicyId, Charge)>,
}

#[derive(Default)]
pub struct Ledger {
    pub current: Epoch,
    pub leaving: Leaving,
    syncing: VecDeque<Epoch>,
    epochs: u64,
    last_id: Id,
    /// Whether something has been written since the last sync was asked for.
    is_unsynced: bool,
    /// An error that the cycle has yet to act on.
    fault: Option<StoreError>,
    /// Why the store is out of use.
    pub failure: Option<String>,
}

impl Ledger {
    pub fn is_well(&self) -> bool {
        self.fault.is_none() && self.failure.is_none()
    }

    pub fn check<T>(&mut self, result: Stored<T>) -> Option<T> {
        result.map_err(|error| self.fault.get_or_insert(error)).ok()
    }

    /// Has the writes that no answer waits for synced too.
    pub fn sync_soon(&mut self) {
        self.current.needs_sync |= self.is_unsynced;
    }
}

impl Core {
    /// Answers a request, behind the earlier answers, with nothing promised.
    pub fn answer(&mut self, link: u32, request: Header, status: Status, body: Body) {
        self.ledger.current.answers.push(Answer {
            link,
            header: request.answer(status),
            body,
            is_promise: false,
        });
    }

    /// Answers with status 0 once this cycle's writes are safe, or with an error if they fail.
    pub fn promise(&mut self, link: u32, request: Header, body: Body) {
        self.ledger.current.needs_sync = true;
        self.ledger.current.answers.push(Answer {
            link,
            header: request.answer(OK),
            body,
            is_promise: true,
        });
    }

    /// Returns whether a client was waiting for this message.
    pub fn answer_waiter(&mut self, id: Id, status: Status) -> bool {
        let Some(Waiter { link, request, charges }) = self.waiters.remove(&id) else {
            return false;
        };
        if status == OK && !self.queue.is_durable(id) {
            self.promise(link, request, Body::Id(id));
        } else if status == OK {
            self.answer(link, request, OK, Body::Id(id));
        } else {
            self.refund(charges);
            self.answer(link, request, status, Body::None);
        }
        true
    }

    pub fn refund(&mut self, charges: impl IntoIterator<Item = (PolicyId, Charge)>) {
        for (policy, charge) in charges {
            self.engine.apply(policy, Change::Refund(charge));
        }
    }

    /// The counts go first: a crash in between then counts a message that was not sent, which
    /// passes no limit.
    pub fn write_stores(&mut self) -> Stored<()> {
        for (&id, watch) in &mut self.watches {
            let journal = self.engine.journal(id);
            watch.history.append(journal, self.now)?;
            journal.clear();
        }
        for (leader, bytes) in self.families.drain_unsaved() {
            self.spool.tables.set_family(leader, bytes);
        }
        self.ledger.is_unsynced |= self.spool.commit()?;
        Ok(())
    }

    pub fn commit(&mut self) {
        if self.ledger.is_well() {
            let written = self.write_stores();
            self.ledger.check(written);
        }
        if let Some(error) = self.ledger.fault.take() {
            self.fail_store(&error);
        }
        let ledger = &mut self.ledger;
        ledger.leaving.charges.clear();
        ledger.leaving.families.clear();
        let mut epoch = std::mem::take(&mut ledger.current);
        let has_news =
            std::mem::replace(&mut ledger.last_id, self.spool.last_id()) < self.spool.last_id();
        if !has_news && !epoch.needs_sync && epoch.answers.is_empty() {
            return;
        }
        ledger.epochs += 1;
        (epoch.number, epoch.last_id) = (ledger.epochs, ledger.last_id);
        epoch.needs_sync =
            (epoch.needs_sync || has_news) && self.config.general.sync && ledger.is_well();
        if epoch.needs_sync {
            ledger.is_unsynced = false;
            self.syncer.request(epoch.number, epoch.answers.len());
        }
        ledger.syncing.push_back(epoch);
        self.complete(0);
    }

    pub fn synced(&mut self, Synced { epoch, took, result }: Synced) {
        self.statistics.sync_seconds.observe(took.as_secs_f64());
        if self.ledger.check(result).is_some() && self.ledger.is_well() {
            self.complete(epoch);
        }
    }

    /// Lets out the epochs up to `synced`, and those after them that need no sync.
    fn complete(&mut self, synced: u64) {
        while let Some(epoch) =
            self.ledger.syncing.pop_front_if(|epoch| !epoch.needs_sync || epoch.number <= synced)
        {
            self.queue.set_durable(epoch.last_id);
            epoch.answers.into_iter().for_each(|answer| self.write_answer(answer));
        }
    }

    fn write_answer(&mut self, Answer { link, header, body, .. }: Answer) {
        let Some(bound) = self.links.get_mut(&link) else { return };
        header.write_with(&mut bound.answers.pdus, |out| match body {
            Body::Id(id) => put_string(out, itoa::Buffer::new().format(id).as_bytes()),
            Body::Raw(bytes) => out.extend(bytes),
            // §4.6.2 and §4.7.2 give these an empty message_id, whatever the status.
            Body::None
                if matches!(header.command, Command::DeliverSmResp | Command::DataSmResp) =>
            {
                out.push(0)
            }
            Body::None => {}
        });
        bound.answers.answers += 1;
        bound.owed = bound.owed.saturating_sub(1);
        self.touch(link);
    }

    /// Takes back all that has not been promised yet, and stops the gateway's work.
    fn fail_store(&mut self, error: &StoreError) {
        if self.ledger.failure.replace(error.to_string()).is_none() {
            self.logs.report(
                NO_LINK,
                "",
                format_args!("ALARM: refusing messages and sending none, because {error}"),
            );
            self.set_timer(self.now + RECOVERY_PAUSE, Timer::Recover);
        }
        for link in self.touched.clone() {
            let unsent = self.links.get(&link).map_or(0, |bound| bound.unsent);
            self.recall_flights(link, unsent);
        }
        let Leaving { charges, families } = std::mem::take(&mut self.ledger.leaving);
        self.refund(charges);
        families.into_iter().for_each(|leader| self.families.reopen(leader));
        let mut epochs = std::mem::take(&mut self.ledger.syncing);
        epochs.push_back(std::mem::take(&mut self.ledger.current));
        for epoch in epochs {
            self.refund(epoch.charges);
            epoch.accepted.into_iter().for_each(|id| self.take_back(id));
            for mut answer in epoch.answers {
                if answer.is_promise {
                    (answer.header.status, answer.body) = (self.try_later(answer.link), Body::None);
                }
                self.write_answer(answer);
            }
        }
    }

    fn take_back(&mut self, id: Id) {
        self.waiters.entry(id).and_modify(|waiter| waiter.charges.clear());
        self.answer_waiter(id, Status::EsmeRmsgqful);
        match self.spool.get(id) {
            Ok(Some(record)) => self.retract(&record.message()),
            _ => self.forget(id, None),
        }
    }

    pub fn recover_store(&mut self) {
        let reopened = self
            .spool
            .reopen()
            .and_then(|()| self.watches.values().try_for_each(|watch| watch.history.reopen()));
        match reopened.and_then(|()| self.write_stores()).and_then(|()| self.spool.sync()) {
            Ok(()) => {
                (self.ledger.fault, self.ledger.failure) = (None, None);
                self.logs.report(NO_LINK, "", "Alarm cleared: the store is well again");
                self.queue.set_durable(self.spool.last_id());
                self.queue.stir_all();
            }
            Err(error) => {
                self.logs.report(NO_LINK, "", format_args!("The store has not recovered: {error}"));
                self.ledger.failure = Some(error.to_string());
                self.set_timer(self.clock.now() + RECOVERY_PAUSE, Timer::Recover);
            }
        }
    }
}
