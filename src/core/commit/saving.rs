//! Ends a cycle: lets out the answers that are safe, or takes back what a failed store has not kept.

use super::epochs::{Answer, Commit};
use super::journal::Journal;
use super::ledger::Ledger;
use crate::core::binds::links::Links;
use crate::core::limits::policies::Policies;
use crate::core::messages::backlog::Backlog;
use crate::core::messages::tries::Failure;
use crate::core::send::pending_sync::Runways;
use crate::ids::LinkId;
use crate::smpp::Status;
use crate::storage::{Message, Stored};
use crate::time::Time;

const TRY_LATER: Status = Status::EsmeRmsgqful;

pub struct Saving<'a> {
    pub now: Time,
    pub links: &'a mut Links,
    pub policies: &'a mut Policies,
    pub backlog: &'a mut Backlog,
    pub runways: &'a Runways,
    pub commit: &'a mut Commit,
    pub journal: &'a mut Journal,
    pub ledger: &'a mut Ledger,
}

impl Saving<'_> {
    pub fn synced(&mut self, epoch: u64, result: Stored<()>) {
        if self.commit.check(result).is_some()
            && !self.commit.has_fault()
            && self.commit.synced(epoch)
        {
            self.journal.report(LinkId::NONE, "", "Alarm cleared: the store is well again");
            self.backlog.queue_mut().schedule_all();
        }
        self.let_out();
    }

    /// Answers for the epochs that are safe, and lets their messages leave.
    pub fn let_out(&mut self) {
        while let Some(epoch) = self.commit.poll_safe() {
            if self.commit.is_well() {
                self.backlog.queue_mut().set_durable(epoch.last_id);
                self.runways.places().for_each(|place| self.backlog.queue_mut().schedule(place));
            }
            self.write(epoch.answers);
        }
    }

    fn write(&mut self, answers: Vec<Answer>) {
        for answer in answers {
            self.links.answer(answer.link, answer.header, |out| answer.write_body(out));
        }
    }

    /// If the store has failed in this cycle, takes back all that has not been promised yet, and
    /// returns true. The requests that were about to leave are the caller's to recall.
    pub fn take_back(&mut self) -> bool {
        let Some((error, was_well)) = self.commit.poll_fault(self.now) else { return false };
        if was_well {
            let text = format_args!("ALARM: refusing messages and sending none, because {error}");
            self.journal.report(LinkId::NONE, "", text);
        } else {
            self.journal.report(
                LinkId::NONE,
                "",
                format_args!("The store has not recovered: {error}"),
            );
        }
        let leaving = self.commit.take_leaving();
        self.policies.refund(leaving.charges);
        for (first, keys) in leaving.wholes {
            if let Some(whole) = self.backlog.long_messages_mut().edit(first) {
                whole.reopen(|key| keys.contains(&key));
            }
        }
        for epoch in self.commit.poll_undone() {
            self.policies.refund(epoch.charges);
            for id in epoch.accepted {
                let on_end =
                    |message: &Message| self.ledger.failed(message, None, Failure::Unsaved, true);
                if let Some(waiter) = self.backlog.take_back(id, TRY_LATER, on_end) {
                    self.commit.refuse(waiter.link, waiter.request, TRY_LATER);
                }
            }
            self.write(epoch.answers);
        }
        true
    }
}
