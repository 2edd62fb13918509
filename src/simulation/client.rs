//! A client with one bind. It sends all kinds of request, and takes what is delivered.

use super::focus::Focus;
use super::pdu::*;
use super::random::Random;
use super::scenario::{
    BUSY_PHASE, BYSTANDER_STOPS, INVALID_PHONES, LONGEST_TEXT, SILENT_PHONES, Scenario,
};
use super::settings::{BYSTANDER, User};
use super::world::{ClientEvent, Event, World};
use crate::ids::LinkId;
use crate::smpp::Role;

const TEXTS: [&str; 5] = ["code 1234", "code 77", "Code 9", "hello", "sale"];

pub struct Client {
    index: usize,
    pub user: &'static User,
    pub role: Role,
    pub node: usize,
    pub link: Option<LinkId>,
    sequence: u32,
    /// The message ids that the client has been given.
    ids: Vec<u64>,
    /// The PDUs that have arrived while the client does not read.
    unread: Vec<Pdu>,
}

impl Client {
    pub fn new(index: usize, user: &'static User, role: Role, node: usize) -> Client {
        let (ids, unread) = (Vec::new(), Vec::new());
        Client { index, user, role, node, link: None, sequence: 0, ids, unread }
    }

    pub fn lose_link(&mut self, world: &mut World) {
        self.link = None;
        self.unread.clear();
        let pause = world.random.millis(10..=1000);
        world.after(pause, Event::Client(self.index, ClientEvent::Connect));
    }

    pub fn read(&mut self, pdus: Vec<Pdu>, scenario: &Scenario, world: &mut World) {
        self.unread.extend(pdus);
        let is_stalled = world.is_troubled && scenario.troubles.stalled_user == Some(self.user);
        let Some(link) = self.link.filter(|_| !is_stalled) else { return };
        for pdu in std::mem::take(&mut self.unread) {
            if let Body::Answer(answer) = &pdu.body {
                self.ids.extend(answer.id.parse::<u64>());
                continue;
            }
            let may_refuse = self.user != BYSTANDER && BUSY_PHASE.contains(&world.now);
            let status =
                world.random.maybe(5, &[TRY_LATER, TRY_LATER, NEVER]).filter(|_| may_refuse);
            world.peer_writes(link, pdu.response(status.unwrap_or(OK), Answer::default()));
        }
    }

    /// Sends a random request or several, and schedules the next.
    pub fn act(&mut self, scenario: &Scenario, world: &mut World) {
        let (pause, until) = if self.user == BYSTANDER {
            let is_burst = BUSY_PHASE.contains(&world.now) && world.random.percent(30);
            for _ in 0..if is_burst { scenario.bystander_burst } else { 1 } {
                self.send_as_bystander(world);
            }
            let longest = if scenario.focus == Focus::Waiting { 1500 } else { 3000 };
            (world.random.millis(500..=longest), BYSTANDER_STOPS)
        } else {
            let is_keen = world.random.percent(40);
            match world.random.number(0..=19) {
                _ if is_keen && scenario.focus == Focus::LongMessages => {
                    self.send_long_message(scenario, world)
                }
                0..=6 => self.send(draw_message(scenario, &mut world.random), world),
                7..=8 => self.send_burst(scenario, world),
                9..=13 => self.send_long_message(scenario, world),
                14 => self.send_multi(scenario, world),
                _ => self.send_operation(scenario, world),
            }
            (world.random.millis(0..=scenario.client_pause), BUSY_PHASE.end)
        };
        if world.now + pause < until {
            world.after(pause, Event::Client(self.index, ClientEvent::Act));
        }
    }

    fn request(&mut self, command: u32, body: Body, world: &mut World) {
        if let Some(link) = self.link {
            self.sequence += 1;
            world.peer_writes(link, Pdu::request(command, self.sequence, body));
        }
    }

    fn with_serial(&self, sm: Sm, world: &mut World) -> Sm {
        Sm { serial: Some(world.next_serial()), source: self.user.short_code.into(), ..sm }
    }

    pub fn send(&mut self, sm: Sm, world: &mut World) {
        self.request(SUBMIT_SM, Body::Message(self.with_serial(sm, world)), world);
    }

    fn send_as_bystander(&mut self, world: &mut World) {
        let destination = format!("4675000000{}", world.random.number(0..=9));
        let sm = Sm { destination, text: "hi".into(), registered_delivery: 1, ..Sm::default() };
        self.send(sm, world);
    }

    fn send_burst(&mut self, scenario: &Scenario, world: &mut World) {
        let (first, is_flood) =
            (draw_message(scenario, &mut world.random), world.random.percent(40));
        let is_flood = is_flood && first.text.len() <= LONGEST_TEXT;
        for _ in 0..world.random.pick(&[3, 8, 8, 35]) {
            let sm =
                if is_flood { first.clone() } else { draw_message(scenario, &mut world.random) };
            self.send(sm, world);
        }
        // This request reaches the node while the burst is still being accepted and sent.
        if world.random.percent(30) {
            self.send_operation(scenario, world);
        }
    }

    /// The parts may come with pauses, out of order, or with one missing.
    fn send_long_message(&mut self, scenario: &Scenario, world: &mut World) {
        let sm = draw_message(scenario, &mut world.random);
        let (reference, total) = (world.next_serial() as u16, world.random.pick(&[2, 3, 5]));
        let mut numbers: Vec<u8> = (1..=total).collect();
        match world.random.number(0..=9) {
            0 => numbers.reverse(),
            1 => drop(numbers.remove(world.random.index(total.into()))),
            _ => {}
        }
        let (longest_pause, mut time) = (world.random.pick(&[0, 0, 5, 1500]), world.now);
        for number in numbers {
            let (part, text) =
                (Some(Part { reference, total, number }), world.random.pick(&TEXTS).into());
            world.at(
                time,
                Event::Client(self.index, ClientEvent::Send(Sm { part, text, ..sm.clone() })),
            );
            time = time + world.random.millis(0..=longest_pause);
        }
    }

    fn send_multi(&mut self, scenario: &Scenario, world: &mut World) {
        let mut destinations: Vec<String> =
            (0..3).map(|_| draw_phone(scenario, &mut world.random)).collect();
        destinations.sort();
        destinations.dedup();
        let sm = Sm {
            text: world.random.pick(&TEXTS).into(),
            ..draw_message(scenario, &mut world.random)
        };
        self.request(SUBMIT_MULTI, Body::Multi(self.with_serial(sm, world), destinations), world);
    }

    /// Sends a query_sm, cancel_sm or replace_sm for one of the client's recent ids, or for a
    /// nearby id that may be another user's.
    fn send_operation(&mut self, scenario: &Scenario, world: &mut World) {
        let recent = &self.ids[self.ids.len().saturating_sub(8)..];
        let step = if scenario.settings.nodes > 1 { 1000 } else { 1 };
        let Some(own) = world.random.maybe(100, recent) else { return };
        let operation = Operation {
            serial: world.next_serial(),
            id: (own + step * world.random.pick(&[0, 0, 0, 1, 3])).to_string(),
            source: self.user.short_code.into(),
            registered_delivery: world.random.pick(&[0, 1, 1]),
            text: world.random.pick(&TEXTS).into(),
        };
        let command = world.random.pick(&[QUERY_SM, CANCEL_SM, REPLACE_SM, REPLACE_SM]);
        self.request(command, Body::Operation(operation), world);
    }
}

fn draw_phone(scenario: &Scenario, random: &mut Random) -> String {
    let usual = random.maybe(95, &["4670", "4670", "4671"]).unwrap_or(INVALID_PHONES);
    let chance = if scenario.focus == Focus::Waiting { 35 } else { 20 };
    let prefix = random.maybe(chance, &scenario.troubles.phones).unwrap_or(usual);
    let last = if prefix == SILENT_PHONES { 0 } else { random.number(0..=3) };
    format!("{prefix}0000{}0{last}", &prefix[2..])
}

fn draw_message(scenario: &Scenario, random: &mut Random) -> Sm {
    let text = match random.number(0..=39) {
        0 if scenario.troubles.has_oversized_texts => "x".repeat(LONGEST_TEXT + 1),
        1 => "y".repeat(200),
        _ => random.pick(&TEXTS).into(),
    };
    Sm {
        destination: random.pick(&["", "", "", "+"]).to_owned() + &draw_phone(scenario, random),
        text,
        validity: random.maybe(20, &[2, 10, 600]),
        registered_delivery: match scenario.focus {
            // With 2, most messages get no receipt, and still await one when their id is given again.
            Focus::Receipts => random.pick(&[0, 1, 1, 1, 2, 2, 1 | 4]),
            _ => random.pick(&[0, 0, 1, 1, 1, 2, 1 | 4]),
        },
        ..Sm::default()
    }
}
