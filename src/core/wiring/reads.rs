//! The core never waits for a disk. A rule that lacks a message or an SMSC's id asks for it, and leaves
//! its work as it is. At the end of the cycle, all that is wanted goes out in one lookup. When the
//! answer has come, the rules are simply tried again.

use std::sync::Arc;

use super::Core;
use crate::core::io::{Input, Output};
use crate::core::messages::Message;
use crate::core::receipts::answered_id;
use crate::history::{Found, Lookup};
use crate::ids::LinkId;
use crate::smpp::Frames;
use crate::storage::{StoreError, Stored};

impl Core {
    /// This comes after the cycle's write, so the lookup sees all that the core has recorded.
    pub(super) fn start_read(&mut self) {
        if self.is_reading || !self.commit.is_well() {
            return;
        }
        self.backlog.drop_old_bodies();
        self.smsc_ids.cache.drop_old();
        let lookup = Lookup {
            messages: self.backlog.poll_wanted(),
            smsc_ids: self.smsc_ids.cache.poll_wanted(),
            departures: self.departures.poll_wanted(),
        };
        if !lookup.is_empty() {
            self.is_reading = true;
            self.outputs.push_back(Output::Lookup(lookup));
        }
    }

    pub(super) fn found(&mut self, found: Stored<Found>) {
        self.is_reading = false;
        let taken = found.and_then(|found| self.take_in(found));
        if self.commit.check(taken).is_none() {
            self.smsc_ids.cache.read_failed();
            self.departures.forget();
        }
        self.retry_receipts();
    }

    fn take_in(&mut self, Found { lookup, messages, id_uses, departures }: Found) -> Stored<()> {
        self.smsc_ids.cache.found(lookup.smsc_ids, id_uses);
        self.departures.found(departures);
        for (id, stored) in lookup.messages.into_iter().zip(messages) {
            // It may have ended or changed while it was read.
            if !self.backlog.lacks(id) {
                continue;
            }
            let user = self.backlog.queue.user(id).expect("it waits");
            let message =
                stored.and_then(|(envelope, body)| self.router.message(envelope, body, user).ok());
            let damaged =
                || StoreError::Damaged("the spool".into(), format!("message {id} cannot be read"));
            self.backlog.keep(&Arc::new(Message { id, ..message.ok_or_else(damaged)? }));
        }
        Ok(())
    }

    /// Whether the work that waits for a read is worth another try. With a failed store, it gives up.
    pub(super) fn may_retry_reads(&self) -> bool {
        !self.is_reading || !self.commit.is_well()
    }

    pub(super) fn retry_receipts(&mut self) {
        self.receipts().retry_waiting();
        for (_, input) in std::mem::take(&mut self.held_inputs) {
            self.take_input(input);
        }
    }

    /// The link of an input that must wait: one with an answer that gives an id which a receipt waits
    /// for, and all that follows that on its link.
    pub(super) fn must_hold(&self, input: &Input) -> Option<LinkId> {
        let (Input::Pdus(link, _) | Input::Leaving { link, .. } | Input::Down(link)) = *input
        else {
            return None;
        };
        let gives_awaited_id = |pdus| {
            let mut answers = Frames(pdus).filter(|pdu| pdu.header.command.is_response());
            answers.any(|answer| self.smsc_ids.is_awaited(answered_id(answer.body).0))
        };
        let must_hold = self.held_inputs.iter().any(|(held, _)| *held == link)
            || self.smsc_ids.has_awaited()
                && matches!(input, Input::Pdus(_, pdus) if gives_awaited_id(pdus));
        must_hold.then_some(link)
    }
}
