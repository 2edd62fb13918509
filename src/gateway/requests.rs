//! A client's requests: paces them, sorts them by kind, and answers the submissions.

use std::time::Duration;

use super::commit::{Body, Waiter};
use super::core::{BATCH, Core};
use super::intake::Sender;
use super::upkeep::Timer;
use crate::queue::{Id, Place};
use crate::smpp::{Command, Frames, Header, Multi, OK, Pdu, Sm, Status};

/// How long a WAIT_UPSTREAM client waits for its message to be sent, before it is told that the
/// message is safe with us.
const UPSTREAM_PATIENCE: Duration = Duration::from_secs(5);

impl Core {
    /// An incoming THROUGHPUT slows a client by keeping its requests waiting, unanswered.
    pub fn pace_requests(&mut self, link: u32, port: u32, requests: &[Pdu]) {
        if self.ports[port].flow.pace.interval().is_zero() && self.ports[port].paced.is_empty() {
            return self.handle_requests(link, requests);
        }
        self.ports[port].paced.extend(requests.iter().map(|pdu| (link, pdu.to_bytes())));
        self.serve_paced(port);
    }

    pub fn serve_paced(&mut self, port: u32) {
        while self.turns(port, self.ports[port].paced.len()) > 0 {
            let Some((link, bytes)) = self.ports[port].paced.pop_front() else { return };
            self.take_turn(port);
            self.handle_requests(link, &Frames(&bytes).collect::<Vec<_>>());
        }
    }

    fn handle_requests(&mut self, link: u32, requests: &[Pdu]) {
        let Some(from) = self.sender(link) else { return };
        let is_single =
            |pdu: &Pdu| matches!(pdu.header.command, Command::SubmitSm | Command::DataSm);
        for run in
            requests.chunk_by(|a, b| is_single(a) && is_single(b)).flat_map(|run| run.chunks(BATCH))
        {
            match run[0].header.command {
                Command::SubmitSm | Command::DataSm => self.submit(&from, run),
                Command::SubmitMulti => self.submit_multi(link, run[0]),
                _ => self.handle_operation(&from, run[0]),
            }
        }
    }

    fn submit(&mut self, from: &Sender, pdus: &[Pdu]) {
        let messages: Vec<_> =
            pdus.iter().map(|pdu| Sm::parse(pdu.header.command, pdu.body)).collect();
        let connector = self.ports[from.port].setup.connector.as_ref();
        let waits = connector
            .and_then(|connector| connector.incoming())
            .is_some_and(|incoming| incoming.wait_upstream);
        // Each waiter needs its own charges, so those messages are taken one by one.
        let step = if waits { 1 } else { pdus.len() };
        for (pdus, messages) in pdus.chunks(step).zip(messages.chunks(step)) {
            let charged = self.ledger.current.charges.len();
            for (pdu, result) in pdus.iter().zip(self.admit(from, messages)) {
                match result {
                    Ok(id) if waits && self.goes_straight_out(id) => {
                        self.wait_upstream(id, from.link, pdu.header, charged)
                    }
                    Ok(id) => self.promise(from.link, pdu.header, Body::Id(id)),
                    Err(status) => self.answer(from.link, pdu.header, status, Body::None),
                }
            }
        }
    }

    fn goes_straight_out(&self, id: Id) -> bool {
        matches!(self.queue.place(id), Some(Place::Connector(port)) if !self.ports[port].senders.is_empty())
    }

    fn wait_upstream(&mut self, id: Id, link: u32, request: Header, first_charge: usize) {
        let charges = self.ledger.current.charges[first_charge..].to_vec();
        self.waiters.insert(id, Waiter { link, request, charges });
        self.set_timer(self.now + UPSTREAM_PATIENCE, Timer::Waiter(id));
    }

    fn submit_multi(&mut self, link: u32, pdu: Pdu) {
        let Some(from) = self.sender(link) else { return };
        let multi = match Multi::parse(pdu.body) {
            Ok(multi) => multi,
            Err(status) => return self.answer(link, pdu.header, status, Body::None),
        };
        let bodies: Vec<_> = multi
            .destinations
            .iter()
            .map(|to| to.map(|address| multi.submit_sm(address)))
            .collect();
        let messages: Vec<_> = bodies
            .iter()
            .map(|body| {
                Sm::parse(Command::SubmitSm, body.as_ref().or(Err(Status::EsmeRinvdlname))?)
            })
            .collect();
        let results = self.admit(&Sender { shares_id: true, ..from }, &messages);
        let statuses: Vec<_> = results.iter().map(|result| result.err().unwrap_or(OK)).collect();
        match results.iter().flatten().next() {
            Some(id) => self.promise(
                link,
                pdu.header,
                Body::Raw(multi.response(&id.to_string(), &statuses)),
            ),
            None => {
                self.answer(link, pdu.header, statuses[0], Body::Raw(multi.response("", &statuses)))
            }
        }
    }
}
