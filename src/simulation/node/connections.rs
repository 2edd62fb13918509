//! A node's connections to clients and SMSCs, which the daemon's tasks would look after.

use std::sync::Arc;
use std::time::Duration;

use super::{Dialer, Node};
use crate::core::{Input, Link, Peer};
use crate::ids::LinkId;
use crate::simulation::aimed::Trigger;
use crate::simulation::observations::{Bind, Party};
use crate::simulation::pdu::{Body, OK, Pdu};
use crate::simulation::scenario::SECOND;
use crate::simulation::settings::Settings;
use crate::simulation::world::{Event, World};
use crate::smpp::Role;

impl Node {
    /// Starts the dialers of new connectors, and ends the binds of those that are gone.
    pub(super) fn follow_connectors(&mut self, settings: &Settings, world: &mut World) {
        let mut ended = Vec::new();
        for dialer in self.process().dialers.iter_mut().filter(|dialer| !dialer.is_cancelled) {
            dialer.is_cancelled = settings.connectors[dialer.connector].name != dialer.name;
            ended.extend(dialer.link.filter(|_| dialer.is_cancelled));
        }
        for (link, _) in ended {
            world.observed.leaving(world.now, link);
            self.input(Input::Leaving { link, by_peer: false }, world);
        }
        for (index, connector) in settings.connectors.iter().enumerate() {
            let running = self.process().dialers.iter().filter(|it| it.name == connector.name);
            for _ in running.count()..connector.instances as usize {
                let (dialer, pause) = (self.process().dialers.len(), world.random.millis(0..=50));
                world.after(pause, Event::Dial { node: self.index, crashes: self.crashes, dialer });
                self.process().dialers.push(Dialer {
                    connector: index,
                    name: connector.name.clone(),
                    is_cancelled: false,
                    link: None,
                    has_served: false,
                    is_dropped: false,
                    pause: SECOND,
                });
            }
        }
    }

    /// Tries to bind. `answers` gives the SMSC of a connector, unless that SMSC is down. Returns
    /// the SMSC and the new link.
    pub fn dial(
        &mut self,
        index: usize,
        answers: impl FnOnce(usize, &World) -> Option<usize>,
        world: &mut World,
    ) -> Option<(usize, LinkId)> {
        let node = self.index;
        let dialer = Some(&mut self.process().dialers[index]).filter(|it| !it.is_cancelled)?;
        let Some(smsc) = answers(dialer.connector, world) else {
            self.redial(index, 5 * SECOND, world);
            return None;
        };
        let (name, party) =
            (dialer.name.clone(), Party::Smsc { smsc, connector: dialer.connector });
        let link = world.connect(Bind::new(node, &name, party));
        dialer.link = Some((link, world.now));
        self.open(link, &name, Peer::Smsc(Role::Transceiver), world);
        Some((smsc, link))
    }

    fn redial(&mut self, index: usize, longest: Duration, world: &mut World) {
        let dialer = &mut self.process().dialers[index];
        let (pause, name) = (dialer.pause.min(longest), dialer.name.as_str().into());
        dialer.pause = pause * 2;
        if !dialer.is_cancelled {
            let pause = pause * world.random.number(75..=100) / 100;
            world.after(
                pause,
                Event::Dial { node: self.index, crashes: self.crashes, dialer: index },
            );
            self.input(Input::Trouble(name, "simulated".into()), world);
        }
    }

    pub fn open(&mut self, id: LinkId, connector: &str, peer: Peer, world: &mut World) {
        self.process().links.insert(id);
        let link = Link { id, connector: connector.into(), peer, sequence: Arc::default() };
        self.input(Input::Up(link), world);
    }

    pub fn has_link(&self, link: LinkId) -> bool {
        self.process.as_ref().is_some_and(|process| process.links.contains(&link))
    }

    pub fn read(&mut self, link: LinkId, pdus: &[Pdu], world: &mut World) {
        let mut bytes = Vec::new();
        for pdu in pdus {
            world.observed.node_read(world.now, link, pdu);
            world.encode(link, pdu, &mut bytes);
        }
        if let Some(dialer) = self.dialer_of(link) {
            let is_taken = |pdu: &Pdu| pdu.status == OK && matches!(pdu.body, Body::Answer(_));
            self.process().dialers[dialer].has_served |= pdus.iter().any(is_taken);
        }
        for pdu in pdus {
            let is_answer = matches!(pdu.body, Body::Answer(_));
            self.trigger(if is_answer { Trigger::ReadAnswer } else { Trigger::ReadRequest }, world);
        }
        self.input(Input::Pdus(link, bytes.into()), world);
    }

    fn dialer_of(&mut self, link: LinkId) -> Option<usize> {
        self.process().dialers.iter().position(|it| it.link.is_some_and(|(own, _)| own == link))
    }

    pub fn closed_by_peer(&mut self, link: LinkId, is_reset: bool, world: &mut World) {
        if let Some(dialer) = self.dialer_of(link) {
            self.process().dialers[dialer].is_dropped = true;
        }
        if is_reset {
            self.close(link, world);
        } else {
            world.observed.leaving(world.now, link);
            self.input(Input::Leaving { link, by_peer: true }, world);
        }
    }

    pub(super) fn close(&mut self, link: LinkId, world: &mut World) {
        if !self.process().links.remove(&link) {
            return;
        }
        world.node_closes(link);
        self.input(Input::Down(link), world);
        let Some(index) = self.dialer_of(link) else { return };
        let dialer = &mut self.process().dialers[index];
        let was_stable =
            dialer.link.take().is_some_and(|(_, since)| since + 10 * SECOND <= world.now);
        if std::mem::take(&mut dialer.has_served) || was_stable {
            dialer.pause = SECOND;
        }
        let is_unexplained =
            std::mem::take(&mut dialer.is_dropped) && !world.observed.has_sent_on(link);
        let longest = if is_unexplained { 60 * SECOND } else { 5 * SECOND };
        self.redial(index, longest, world);
    }
}
