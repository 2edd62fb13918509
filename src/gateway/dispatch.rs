//! Moves messages on wherever there is room: through the gate, and out on the links.

use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;

use super::core::{BATCH, Core};
use super::links::Cargo;
use super::outcome::Failure;
use super::registry::Policies;
use super::screening::Candidate;
use super::upkeep::Timer;
use crate::config::{Count, Direction, Mode, Name};
use crate::queue::{LineId, Place};
use crate::smpp::{Sm, validity};
use crate::store::{Kind, Message, Record};
use crate::throttle::Question;
use crate::time::Time;

/// A link that can take more, and the connector that it belongs to.
struct Opening {
    link: u32,
    room: usize,
    port: Option<u32>,
    connector: Name,
}

impl Core {
    pub fn dispatch(&mut self) {
        self.read_clock();
        self.queue.open_due(self.now);
        for place in self.queue.poll_stirred() {
            match place {
                Place::Gate | Place::Connector(_) if self.refuses_without_redis() => {}
                Place::Gate => self.open_gate(),
                Place::Aside => {}
                _ => self.send_from(place),
            }
        }
    }

    /// Takes up to `most` messages in hand, and ends those that have expired.
    fn take(&mut self, place: Place, most: usize) -> Vec<(Record, Option<LineId>)> {
        let taken = self.queue.take(place, most);
        let mut records = Vec::with_capacity(taken.len());
        for taken in taken {
            match self.load(taken.id) {
                Some(record) => records.push((record, taken.line)),
                None if self.ledger.is_well() => self.forget(taken.id, None),
                None => self.queue.put_first(taken.id),
            }
        }
        records
    }

    fn unless_expired<'a>(&mut self, record: &'a Record) -> Option<Message<'a>> {
        let message = record.message();
        if message.envelope.expires() > self.now {
            return Some(message);
        }
        self.fail(&message, Failure::Expired);
        None
    }

    /// Releases what the incoming policies no longer hold, and routes it.
    fn open_gate(&mut self) {
        let records = self.take(Place::Gate, BATCH);
        let mut candidates = Vec::new();
        for (record, line) in &records {
            let Some(message) = self.unless_expired(record) else { continue };
            if message.envelope.owed.is_none() || self.spool.is_released(message.id) {
                self.screen(Place::Gate, &std::mem::take(&mut candidates), Core::release);
                self.route(&message);
            } else {
                let policies = self.incoming_policies(&message);
                candidates.push(Candidate {
                    record,
                    message,
                    line: *line,
                    policies,
                    link: 0,
                    out_connector: message.envelope.route,
                });
            }
        }
        self.screen(Place::Gate, &candidates, Core::release);
    }

    pub fn incoming_policies(&mut self, Message { envelope, .. }: &Message) -> Policies {
        let (port, owner) = (self.port(envelope.connector), self.account(envelope.user));
        let (policies, is_sound) = match envelope.kind {
            Kind::Submission => {
                let profile = self.profile(port, owner);
                (profile.policies.clone(), profile.fault.is_none())
            }
            _ => (self.ports[port].setup.own[Direction::In].clone(), true),
        };
        if is_sound && self.ports[port].setup.connector.is_some() {
            return policies;
        }
        // Removing a user or a connector must not free what their policies hold.
        let owed = envelope.owed.unwrap_or("").split(',').filter_map(|name| self.engine.id(name));
        policies.iter().copied().chain(owed.filter(|id| !policies.contains(id))).collect()
    }

    fn release(&mut self, Candidate { message, .. }: &Candidate, _: &Question) {
        self.statistics
            .delay_seconds
            .observe(self.now.since(Time(message.envelope.accepted)).as_secs_f64());
        self.spool.set_released(message.id);
        self.route(message);
    }

    fn send_from(&mut self, place: Place) {
        let mut openings = self.openings(place);
        let mut most = openings.iter().map(|opening| opening.room).sum::<usize>().min(BATCH);
        if let Place::Connector(port) = place {
            most = self.allowance(port, most.min(self.queue.depth(place) as usize));
        }
        if most == 0 {
            return;
        }
        let records = self.take(place, most);
        let names: SmallVec<[Name; 4]> =
            openings.iter().map(|opening| opening.connector.clone()).collect();
        let mut candidates = Vec::with_capacity(records.len());
        let mut index = 0;
        for (record, line) in &records {
            let Some(message) = self.unless_expired(record) else { continue };
            // Neighbours keep to one bind while it has room: that keeps their order, and is one write.
            index += usize::from(openings[index].room == 0);
            let opening = &mut openings[index];
            opening.room -= 1;
            let policies = self.outgoing_policies(&message, opening.port);
            candidates.push(Candidate {
                record,
                message,
                line: *line,
                policies,
                link: opening.link,
                out_connector: &names[index],
            });
        }
        self.screen(place, &candidates, Core::send);
    }

    /// The links of a place that have room, those with most first.
    fn openings(&mut self, place: Place) -> SmallVec<[Opening; 4]> {
        let links: SmallVec<[u32; 8]> = match place {
            Place::Connector(port) => {
                let senders = &mut self.ports[port].senders;
                // Equal binds take turns.
                let turn = senders.len().min(1);
                senders.rotate_left(turn);
                senders[..].into()
            }
            Place::User(user) if self.accounts[user].receivers.is_empty() => {
                self.node_with(&self.accounts[user].name).into_iter().collect()
            }
            Place::User(user) => self.accounts[user].receivers[..].into(),
            Place::Link(link) => [link][..].into(),
            Place::Node(node) => [node.into()][..].into(),
            Place::Gate | Place::Aside => SmallVec::new(),
        };
        let open = links
            .iter()
            .filter_map(|link| self.links.get(link))
            .filter(|bound| bound.room() > 0 && bound.leaving.is_none());
        let mut openings: SmallVec<[Opening; 4]> = open
            .map(|bound| Opening {
                link: bound.link.id,
                room: bound.room(),
                port: bound.port,
                connector: bound.link.connector.clone(),
            })
            .collect();
        openings.sort_by_key(|opening| std::cmp::Reverse(opening.room));
        openings
    }

    /// The policies that must pass a message before it leaves by `port`. A resend is not charged
    /// again, so one that has moved to another connector meets only those that it has not met.
    pub fn outgoing_policies(&self, message: &Message, port: Option<u32>) -> Policies {
        let of = |port: u32| match message.envelope.kind {
            Kind::Submission => self.ports[port].setup.outgoing.clone(),
            Kind::MobileOriginated => self.ports[port].setup.own[Direction::Out].clone(),
            _ => Arc::default(),
        };
        let policies = port.map(of).unwrap_or_default();
        let own = self.attempts.get(&message.id).and_then(|attempt| attempt.charged_at);
        let family = message.envelope.family.and_then(|leader| self.families.get(leader));
        let Some(met) = own.or(family.and_then(|family| family.charged_at)).map(of) else {
            return policies;
        };
        // Another part's charge stands for this one, except where each part waits for its own.
        let is_by_part = |id| {
            let policy = self.engine.policy(id);
            own.is_none()
                && policy.count == Count::Parts
                && policy.mode(Direction::Out) == Mode::Delay
        };
        policies.iter().copied().filter(|&id| !met.contains(&id) || is_by_part(id)).collect()
    }

    fn send(
        &mut self,
        Candidate { record, message, link, line, .. }: &Candidate,
        question: &Question,
    ) {
        let Message { id, envelope, sm } = message;
        let mut tags = self.tags(question);
        tags.extend(self.attempts.get(id).iter().flat_map(|attempt| &attempt.tags));
        self.in_flight.insert(*id);
        self.ledger.leaving.charges.extend(question.charges());
        let Some(port) = self.links.get(link).and_then(|bound| bound.port) else {
            return self.send_request(
                *link,
                super::nodes::HAND_OVER,
                &record.bytes,
                Cargo::Message((*record).clone(), tags),
            );
        };
        let waited = self.now.since(Time(envelope.accepted));
        let mut changed = self.tagged(sm, &tags);
        if envelope.kind == Kind::Submission {
            self.take_turn(port);
            let sm = changed
                .as_deref()
                .and_then(|body| Sm::parse(envelope.command(), body).ok())
                .unwrap_or(*sm);
            changed = validity::shortened(&sm, waited).or(changed);
        }
        if line.is_some() {
            self.statistics.delay_seconds.observe(waited.as_secs_f64());
        }
        self.send_request(
            *link,
            envelope.command(),
            changed.as_deref().unwrap_or(sm.body),
            Cargo::Message((*record).clone(), tags),
        );
    }

    /// How many of `wanted` PDUs an outgoing connector may send now. If a pause or THROUGHPUT allows
    /// fewer, a timer is set for the next.
    pub fn allowance(&mut self, port: u32, wanted: usize) -> usize {
        let (flow, senders) = (&self.ports[port].flow, &self.ports[port].senders);
        if flow.paused_until > self.now {
            self.wake_port(port, flow.paused_until);
            return 0;
        }
        let in_flight = || {
            senders
                .iter()
                .filter_map(|link| self.links.get(link))
                .map(|bound| bound.flights.len())
                .sum()
        };
        let ramp = flow.ramp.map_or(usize::MAX, |most| most.saturating_sub(in_flight()));
        self.turns(port, wanted.min(ramp))
    }

    /// How many of `wanted` turns THROUGHPUT gives now.
    pub fn turns(&mut self, port: u32, wanted: usize) -> usize {
        if wanted == 0 || self.ports[port].flow.pace.interval() == Duration::ZERO {
            return wanted;
        }
        let booked = self.book_turns(port, wanted);
        let pace = &self.ports[port].flow.pace;
        let available = pace.available(self.now).min(booked).min(wanted);
        if available == 0 {
            self.wake_port(port, pace.next_turn());
        }
        available
    }

    pub fn take_turn(&mut self, port: u32) {
        let flow = &mut self.ports[port].flow;
        flow.pace.take(self.now);
        flow.has_relayed = false;
        flow.booked.0 = flow.booked.0.saturating_sub(1);
    }

    fn wake_port(&mut self, port: u32, due: Time) {
        let wakes = &mut self.ports[port].flow.wakes;
        if *wakes <= self.now || due < *wakes {
            *wakes = due;
            self.set_timer(due, Timer::Port(port));
        }
    }
}
