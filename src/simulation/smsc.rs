//! An SMSC account. It answers messages, sends receipts for them, and passes on replies from
//! phones.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::pdu::*;
use super::scenario::*;
use super::settings::USERS;
use super::world::{Event, SmscEvent, World};
use crate::ids::LinkId;
use crate::time::Time;

/// A message that the SMSC has taken.
struct Taken {
    number: u32,
    sm: Sm,
    /// How many receipts for the message are yet to be sent or answered. Until that is 0, the SMSC
    /// does not give the message's id again.
    pending: u32,
    /// The id is also kept until this time, when the submit_sm_resp has surely arrived.
    kept_until: Time,
}

pub struct Smsc {
    index: usize,
    id_style: IdStyle,
    links: Vec<LinkId>,
    forgotten: BTreeSet<LinkId>,
    sequence: u32,
    taken: BTreeMap<Serial, Taken>,
    /// The message that has each id now, by the id's number.
    holders: BTreeMap<u32, Serial>,
    unanswered: BTreeMap<(LinkId, u32), Sm>,
}

impl Smsc {
    pub fn new(index: usize, id_style: IdStyle) -> Smsc {
        Smsc {
            index,
            id_style,
            links: Vec::new(),
            forgotten: BTreeSet::new(),
            sequence: 0,
            taken: BTreeMap::new(),
            holders: BTreeMap::new(),
            unanswered: BTreeMap::new(),
        }
    }

    pub fn smsc_fault(&self, scenario: &Scenario, world: &World) -> Option<SmscFault> {
        let lasting = scenario.troubles.broken_smsc.filter(|&(smsc, _, since)| {
            smsc == self.index && since <= world.now && world.is_troubled
        });
        let mut passing =
            scenario.faults_in(world.now..world.now).filter_map(|fault| match fault {
                Fault::Smsc(smsc, smsc_fault) if smsc == self.index => Some(smsc_fault),
                _ => None,
            });
        lasting.map(|(_, smsc_fault, _)| smsc_fault).or_else(|| passing.next())
    }

    pub fn accept(&mut self, link: LinkId) {
        self.links.push(link);
    }

    pub fn forget_binds(&mut self) {
        self.forgotten.extend(&self.links);
    }

    pub fn close_all(&mut self, world: &mut World) {
        for link in self.links.clone() {
            self.close(link, world);
        }
    }

    fn close(&mut self, link: LinkId, world: &mut World) {
        let is_reset = world.random.percent(30);
        world.peer_closes(link, is_reset);
        self.lose_link(link, world);
    }

    pub fn lose_link(&mut self, link: LinkId, world: &mut World) {
        self.links.retain(|&other| other != link);
        for (_, sm) in self.unanswered.extract_if(.., |(on, _), _| *on == link) {
            Smsc::deliver_later(self.index, sm, world);
        }
    }

    pub fn read(&mut self, link: LinkId, pdus: Vec<Pdu>, scenario: &Scenario, world: &mut World) {
        for pdu in pdus {
            if !world.is_open_at_peer(link) {
                return;
            }
            match &pdu.body {
                Body::Answer(_) => self.answered(link, &pdu, world),
                Body::Message(sm) if world.is_troubled && sm.text.len() > LONGEST_TEXT => {
                    self.close(link, world);
                }
                _ => self.serve(link, &pdu, scenario, world),
            }
        }
    }

    fn serve(&mut self, link: LinkId, request: &Pdu, scenario: &Scenario, world: &mut World) {
        let smsc_fault = self.smsc_fault(scenario, world);
        if smsc_fault == Some(SmscFault::Down) {
            return self.close_all(world);
        }
        let Some(status) = self.status(link, request, smsc_fault, world) else { return };
        let pause = match smsc_fault {
            Some(SmscFault::Slow) => {
                scenario.settings.response_timeout + world.random.millis(0..=500)
            }
            _ => world.random.pick(&[0, 0, 0, 1, 30]) * Duration::from_millis(1),
        };
        let answer = match &request.body {
            Body::Message(sm) if status == OK => self.take(sm, world.now + pause, world),
            Body::Operation(operation) if status == OK => self.operate(request.command, operation),
            _ => Answer::default(),
        };
        let response = request.response(status, answer);
        if smsc_fault == Some(SmscFault::LosesAnswers) && world.random.percent(12) {
            if world.random.percent(30) {
                self.close(link, world);
            }
        } else if pause.is_zero() {
            world.peer_writes(link, response);
        } else {
            world.after(pause, Event::Write(link, response));
        }
    }

    /// The status with which the SMSC answers a request, or None if it does not answer.
    fn status(
        &self,
        link: LinkId,
        request: &Pdu,
        smsc_fault: Option<SmscFault>,
        world: &mut World,
    ) -> Option<u32> {
        let number = match &request.body {
            Body::Message(sm) => sm.phone(),
            _ => "",
        };
        let is_in = |phones| world.is_troubled && number.starts_with(phones);
        match smsc_fault {
            _ if self.forgotten.contains(&link) => Some(NOT_BOUND),
            Some(SmscFault::Refusing(status)) => Some(status),
            Some(SmscFault::Silent) => None,
            _ if number.starts_with(INVALID_PHONES) => Some(INVALID_DESTINATION),
            _ if is_in(FULL_PHONES) => Some(QUEUE_FULL),
            _ if is_in(THROTTLED_PHONES) => Some(THROTTLED),
            _ if is_in(ERRING_PHONES) => Some(SYSTEM_ERROR),
            _ if is_in(SILENT_PHONES) => None,
            Some(SmscFault::Erratic) => world.random.maybe(
                90,
                &[OK, OK, OK, OK, THROTTLED, QUEUE_FULL, SYSTEM_ERROR, TRY_LATER, SUBMIT_FAILED],
            ),
            _ => Some(OK),
        }
    }

    fn take(&mut self, sm: &Sm, answered: Time, world: &mut World) -> Answer {
        let is_free = |(_, serial): &(&u32, &Serial)| {
            self.taken[serial].pending == 0 && self.taken[serial].kept_until <= world.now
        };
        let free = self.holders.iter().find(is_free).filter(|_| self.id_style.reuses_ids);
        let number = free.map_or(self.holders.len() as u32 + 1, |(&number, _)| number);
        let serial = world.next_serial();
        world.observed.taken_at.insert(serial, world.now);
        self.holders.insert(number, serial);
        self.taken.insert(
            serial,
            Taken { number, sm: sm.clone(), pending: 1, kept_until: answered + SECOND / 20 },
        );
        match world.random.pick(&[0, 20, 500, 4000, self.id_style.slowest_receipt]) {
            // The receipt overtakes the answer.
            0 => self.report(serial, world),
            longest => {
                let pause = world.random.millis(0..=longest);
                world.after(pause, Event::Smsc(self.index, SmscEvent::Outcome(serial)));
            }
        }
        Answer { id: self.answered_id(number), serial: Some(serial), refused: Vec::new() }
    }

    fn operate(&mut self, command: u32, operation: &Operation) -> Answer {
        let holder =
            self.holders.iter().find(|&(&number, _)| self.answered_id(number) == operation.id);
        if let Some(taken) = holder.and_then(|(_, serial)| self.taken.get_mut(serial))
            && command == REPLACE_SM
        {
            taken.sm.registered_delivery = operation.registered_delivery;
        }
        Answer::default()
    }

    fn answered_id(&self, number: u32) -> String {
        match self.id_style.ids {
            Ids::Decimal | Ids::Padded | Ids::HexInText => number.to_string(),
            Ids::Hex => format!("{number:x}"),
            Ids::MixedCase => format!("{}k{}", number / 2, ["z", "Z"][number as usize % 2]),
            Ids::CapitalsInReceipts => {
                format!("{}{}", number / 3, ["qz", "kz", "kZ"][number as usize % 3])
            }
        }
    }

    /// Sends the receipts that a message has asked for. Some never come, some come twice, and some
    /// come although they were not asked for.
    pub fn report(&mut self, serial: Serial, world: &mut World) {
        let (asked, has_failed) =
            (self.taken[&serial].sm.registered_delivery, world.random.percent(25));
        let is_wanted = asked & 3 == 1 || asked & 3 == 2 && has_failed || world.random.percent(10);
        let mut reports = Vec::new();
        if is_wanted && world.random.percent(90) {
            reports.extend(world.random.percent(10).then(|| self.receipt(serial, "ENROUTE")));
            let last = self.receipt(serial, if has_failed { "UNDELIV" } else { "DELIVRD" });
            reports.extend(vec![last; world.random.pick(&[1, 1, 1, 1, 2])]);
        }
        if asked & 4 != 0 {
            let receipted_id = Some(self.answered_id(self.taken[&serial].number));
            let (esm_class, text) = (ACKNOWLEDGEMENT, "read".into());
            reports.push(Sm { esm_class, text, receipted_id, ..self.receipt(serial, "") });
        }
        self.taken.get_mut(&serial).unwrap().pending = reports.len() as u32;
        for report in reports {
            self.deliver(report, world);
        }
    }

    fn receipt(&self, serial: Serial, state: &str) -> Sm {
        let Taken { number, sm, .. } = &self.taken[&serial];
        let id = match self.id_style.ids {
            Ids::CapitalsInReceipts => self.answered_id(*number).to_uppercase(),
            _ => self.answered_id(*number),
        };
        let text_id = match self.id_style.ids {
            _ if !self.id_style.has_id_in_text => String::new(),
            Ids::Padded => format!("id:{number:06} "),
            Ids::Hex => format!("id:{number} "),
            Ids::HexInText => format!("id:{number:X} "),
            _ => format!("id:{id} "),
        };
        Sm {
            source: sm.destination.clone(),
            destination: sm.source.clone(),
            esm_class: RECEIPT,
            text: format!("{text_id}stat:{state}"),
            receipted_id: self.id_style.has_id_in_tlv.then_some(id),
            about: Some(serial),
            ..Sm::default()
        }
    }

    /// Passes on a reply from a phone, and schedules the next.
    pub fn reply(&mut self, world: &mut World) {
        let sm = Sm {
            source: format!("4670000070{}", world.random.number(0..=1)),
            destination: USERS[world.random.index(USERS.len())].short_code.into(),
            text: world.random.pick(&["STOP", "code 5"]).into(),
            // Some operators put a ticket number of their own in this TLV.
            receipted_id: world.random.percent(20).then(|| self.answered_id(1)),
            ..Sm::default()
        };
        let link = world.random.maybe(100, &self.links);
        if let Some(link) = link.filter(|_| world.random.percent(25)) {
            let reference = world.next_serial() as u16;
            for number in 1..=3 {
                let part = Some(Part { reference, total: 3, number });
                self.deliver_on(link, Sm { part, ..sm.clone() }, world);
            }
        } else {
            for _ in 0..world.random.pick(&[1, 1, 6]) {
                self.deliver(sm.clone(), world);
            }
        }
        let pause = world.random.millis(0..=12_000);
        if world.now + pause < BUSY_PHASE.end {
            world.after(pause, Event::Smsc(self.index, SmscEvent::Reply));
        }
    }

    /// Sends a deliver_sm on any of the account's binds, which may be of any node.
    pub fn deliver(&mut self, sm: Sm, world: &mut World) {
        match world.random.maybe(100, &self.links) {
            Some(link) => self.deliver_on(link, sm, world),
            None => Smsc::deliver_later(self.index, sm, world),
        }
    }

    fn deliver_on(&mut self, link: LinkId, sm: Sm, world: &mut World) {
        let sm = Sm { serial: Some(world.next_serial()), ..sm };
        self.sequence += 1;
        self.unanswered.insert((link, self.sequence), sm.clone());
        world.peer_writes(link, Pdu::request(DELIVER_SM, self.sequence, Body::Message(sm)));
    }

    /// The SMSC sends a receipt again later, but gives up on a reply.
    fn deliver_later(index: usize, sm: Sm, world: &mut World) {
        if sm.about.is_some() {
            let pause = world.random.millis(500..=4000);
            world.after(pause, Event::Smsc(index, SmscEvent::Deliver(sm)));
        }
    }

    fn answered(&mut self, link: LinkId, response: &Pdu, world: &mut World) {
        let sm = self.unanswered.remove(&(link, response.sequence));
        let sm = sm.expect("emgd has answered a request twice, or one that was not made");
        if response.status != OK {
            Smsc::deliver_later(self.index, sm, world);
        } else if let Some(serial) = sm.about {
            self.taken.get_mut(&serial).unwrap().pending -= 1;
        }
    }
}
