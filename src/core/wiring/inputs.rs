//! Hands each input to the subject that it is for.

use bytes::Bytes;

use super::Core;
use crate::core::agenda::Task;
use crate::core::binds::{CloseReason, Inbound, Request};
use crate::core::io::Input;
use crate::core::operations::relay_ended;
use crate::core::retry::{Endings, Outcome};
use crate::ids::{ConnectorId, LinkId};
use crate::smpp::Frames;
use crate::time::Moment;

impl Core {
    pub fn handle_input(&mut self, now: Moment, input: Input) {
        self.set_time(now);
        self.take_input(input);
    }

    pub(super) fn take_input(&mut self, input: Input) {
        if let Some(link) = self.must_hold(&input) {
            return self.held_inputs.push((link, input));
        }
        match input {
            Input::Up(link) => self.binds().up(link),
            Input::Pdus(link, pdus) => self.handle_pdus(link, &pdus),
            Input::Leaving { link, by_peer: true } => {
                self.binds().retire(link, CloseReason::ByPeer)
            }
            Input::Leaving { link, by_peer: false } => self.binds().retire(link, CloseReason::ByUs),
            Input::Down(link) => self.binds().down(link, false),
            Input::Trouble(connector, cause) => self.binds().trouble(&connector, cause),
            Input::Dropped(connector, bind) => {
                let id = self.router.connectors.id(&connector);
                self.router.connectors[id].dropped(bind, &mut self.commit.diagnostics);
            }
            Input::Users(users) => self.set_users(users),
            Input::Synced(synced) => {
                self.commit.diagnostics.synced(synced.took);
                self.saving().synced(synced.epoch, synced.result);
            }
            Input::Reopened(result) => self.commit.reopened(result),
            Input::Found(found) => self.found(found),
            Input::Cluster(Ok(view)) => self.heard(view),
            Input::Cluster(Err(outage)) => self.lose_redis(outage),
            Input::Judged(answer) => {
                let answer = self.unless_outage(answer);
                self.agenda.add_answer(answer);
            }
            Input::Booked(name, wait) => {
                let (wait, id) = (self.unless_outage(wait), self.router.connectors.id(&name));
                self.router.connectors[id].booked(wait, self.now);
                self.router.connectors.wake_at(id, self.now);
            }
            Input::Prolonged(is_done) => self.nodes.prolonged(is_done, &mut self.commit.notes),
        }
        self.pass_on_endings();
    }

    fn handle_pdus(&mut self, link: LinkId, pdus: &Bytes) {
        if let Some(node) = link.node() {
            self.binds().link_to_node(node);
        }
        // Responses go first, so that a receipt finds the answer that came in the same read.
        let (mut binds, mut requests) = (self.binds(), Vec::new());
        let mut has_responses = false;
        for pdu in Frames(pdus) {
            if pdu.header.command.is_response() {
                binds.response(link, pdu.header, pdus.slice_ref(pdu.body));
                has_responses = true;
            } else {
                requests.push(pdu);
            }
        }
        if has_responses {
            self.pass_on_endings();
            self.binds().rebind_if_unresponsive(link);
            self.binds().schedule(link);
            self.receipts().adopt_explained();
        }

        let Some(bind) = self.links.get(link).filter(|_| !requests.is_empty()) else { return };
        let from = bind.remote().cloned();
        self.links.owe(link, requests.len());
        for pdu in requests {
            let (header, body) = (pdu.header, pdus.slice_ref(pdu.body));
            match from.clone() {
                None => self.receipts().take_from_node(link, header, &body),
                Some(from) if from.client.is_none() => {
                    self.receipts().take_from_smsc(Inbound { from, header, body })
                }
                Some(from) => {
                    let is_paced = self.router.connectors[from.connector].is_paced();
                    self.links.inbox.push(Inbound { from, header, body }, is_paced);
                }
            }
        }
        from.inspect(|from| self.pace_requests(from.connector));
        // Without Redis, nothing is gained by waiting for more, and a cycle's length follows its work.
        if self.nodes.id().is_none() {
            self.take_messages();
        }
    }

    /// Gives the requests that wait for an incoming THROUGHPUT the turns that there are.
    pub(super) fn pace_requests(&mut self, id: ConnectorId) {
        while self.links.inbox.has_paced(id) && self.router.connectors.turns(id, 1, self.now) > 0 {
            if self.links.inbox.give_turn(id) {
                self.router.connectors[id].take_turn(self.now);
            }
        }
        if !self.links.inbox.messages.is_empty() {
            self.agenda.add(Task::Intake);
        }
    }

    /// Acts on the tries that have ended, and then on the messages that have.
    pub(super) fn pass_on_endings(&mut self) {
        if !self.links.ended.is_empty() {
            let mut ended = std::mem::take(&mut self.links.ended);
            let mut outcome =
                borrow!(self => Outcome { links, router, policies, backlog, smsc_ids, commit });
            for (request, tried) in ended.drain(..) {
                match request {
                    Request::Message(message, record) => outcome.settle(&message, record, &tried),
                    Request::Relay(relay) => relay_ended(&relay, &tried.end, outcome.commit),
                }
            }
            self.links.ended = ended;
        }
        if self.backlog.has_endings() {
            borrow!(self => Endings { clock, links, router, policies, backlog, commit }).run();
        }
    }
}
