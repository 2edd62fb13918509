//! Ends a cycle: lets out the answers that are safe, or takes back what a failed store has not kept.

use super::binds::Links;
use super::commit::{Answer, Commit};
use super::limits::Policies;
use super::messages::Backlog;
use super::send::PendingSync;
use crate::ids::LinkId;
use crate::storage::Stored;
use crate::time::Time;

pub struct Saving<'a> {
    pub now: Time,
    pub pending_sync: &'a PendingSync,
    pub links: &'a mut Links,
    pub policies: &'a mut Policies,
    pub backlog: &'a mut Backlog,
    pub commit: &'a mut Commit,
}

impl Saving<'_> {
    pub fn synced(&mut self, epoch: u64, result: Stored<()>) {
        if self.commit.check(result).is_some()
            && !self.commit.has_fault()
            && self.commit.synced(epoch)
        {
            self.commit.diagnostics.report(
                LinkId::NONE,
                "",
                "Alarm cleared: the store is well again",
            );
            self.backlog.queue.schedule_all();
        }
        self.let_out();
    }

    /// Sends the answers of the epochs that are safe, and lets their messages leave.
    pub fn let_out(&mut self) {
        while let Some(epoch) = self.commit.poll_safe() {
            if self.commit.is_well() {
                self.backlog.queue.set_durable(epoch.last_id);
                self.pending_sync.places().for_each(|place| self.backlog.queue.schedule(place));
            }
            self.write(epoch.answers);
        }
    }

    fn write(&mut self, answers: Vec<Answer>) {
        for answer in answers {
            self.links.answer(answer.link, answer.header, |out| answer.write_body(out));
        }
    }

    /// If the store has failed in this cycle, takes back all that no peer has been told yet: the
    /// messages that were accepted, the counts, and the requests that were about to leave.
    pub fn take_back(&mut self) {
        let Some((error, was_well)) = self.commit.poll_fault(self.now) else { return };
        let diagnostics = &mut self.commit.diagnostics;
        if was_well {
            let text = format_args!("ALARM: refusing messages and sending none, because {error}");
            diagnostics.report(LinkId::NONE, "", text);
        } else {
            diagnostics.report(
                LinkId::NONE,
                "",
                format_args!("The store has not recovered: {error}"),
            );
        }

        let leaving = self.commit.take_leaving();
        self.policies.refund(leaving.charges);
        for (first, keys) in leaving.wholes {
            if let Some(whole) = self.backlog.long_messages.edit(first) {
                whole.reopen(|key| keys.contains(&key));
            }
        }
        for epoch in self.commit.poll_undone() {
            self.policies.refund(epoch.charges);
            epoch.accepted.iter().for_each(|message| self.backlog.take_back(message));
            self.write(epoch.answers);
        }
        self.links.recall_all_unsent(self.now);
    }
}
