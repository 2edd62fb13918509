//! What a seed draws before anything runs: the configuration, the peers' habits, and the faults.
//!
//! A run has three phases. In the storm, clients send and faults come and go. In the calm, only the
//! lasting troubles remain, and all else must get through. Then those end too, and all must.

use std::ops::Range;
use std::time::Duration;

use super::dice::Dice;
use super::orders::Order;
use super::pdu::Sm;
use super::settings::{HELD_PHONES, Settings, USERS, User};
use crate::time::Time;

pub const START: Time = Time(1_800_000_000_000_000);
pub const STORM: Range<Time> = Time(START.0 + 1_000_000)..Time(START.0 + 21_000_000);
/// The wall clock then shows 09:00.
pub const FULL_HOUR: Time = Time(START.0 + 12_000_000);
/// The bystander sends until then.
pub const WATCHED_UNTIL: Time = Time(START.0 + 50_000_000);

/// The prefixes of phones that every SMSC treats in one way, while the troubles last.
pub const FULL_PHONES: &str = "4690";
pub const THROTTLED_PHONES: &str = "4691";
pub const ERRING_PHONES: &str = "4692";
pub const SILENT_PHONES: &str = "4693";
/// These do not exist, and never will.
pub const INVALID_PHONES: &str = "4680";
/// An SMSC closes the link over a longer text, while the troubles last.
pub const LONGEST_TEXT: usize = 400;

pub struct Scenario {
    pub settings: Settings,
    pub smscs: Vec<Habits>,
    pub troubles: Troubles,
    pub faults: Vec<(Range<Time>, Fault)>,
    pub reloads: Vec<Time>,
    pub orders: Vec<Order>,
    /// The longest pause between two things that a client does.
    pub client_pause: u32,
}

/// How an SMSC writes ids and receipts.
#[derive(Clone, Copy, Debug)]
pub struct Habits {
    pub ids: Ids,
    pub reuses_ids: bool,
    pub has_id_in_text: bool,
    pub has_id_in_tlv: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ids {
    Decimal,
    /// With leading zeros in a receipt's text.
    Padded,
    /// Decimal in a receipt's text.
    Hex,
    /// Hex only in a receipt's text.
    HexInText,
    /// Neighbours differ only in letter case.
    MixedCase,
}

/// The faults that do not heal.
#[derive(Debug)]
pub struct Troubles {
    pub phones: Vec<&'static str>,
    pub has_oversized_texts: bool,
    /// An SMSC that takes nothing from a time on. The route has another.
    pub useless_smsc: Option<(usize, Mood, Time)>,
    /// A user whose binds never read.
    pub deaf_user: Option<&'static User>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mood {
    /// It answers everything with this status.
    Refusing(u32),
    /// It gives some messages any answer, or none.
    Erratic,
    Silent,
    /// It answers after RESPONSETIMEOUT.
    Slow,
    Down,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    Smsc(usize, Mood),
    /// The SMSC answers 0x04 on the binds that it has at that moment.
    ForgottenBinds(usize),
    /// Each connection may be reset at that moment.
    LostLinks,
    Crash {
        node: usize,
        is_power_cut: bool,
    },
    Store {
        node: usize,
        fails_reads: bool,
    },
    /// For one node, or for all. It may come back empty.
    RedisAway {
        node: Option<usize>,
        loses_data: bool,
    },
}

impl Scenario {
    pub fn draw(dice: &mut Dice) -> Scenario {
        let smscs: Vec<Habits> =
            (0..dice.pick(&[1, 2, 2, 3])).map(|_| Habits::draw(dice)).collect();
        // Where the TLV has the id, HEXID is not needed.
        let hex_id = |it: &Habits| match it.ids {
            _ if it.has_id_in_tlv && dice.percent(50) => "0",
            Ids::Hex => "1",
            Ids::HexInText => "RECEIPT",
            _ => "0",
        };
        let hex_ids: Vec<&str> = smscs.iter().map(hex_id).collect();
        let mut settings = Settings::draw(dice, &hex_ids);
        let troubles = Troubles::draw(dice, smscs.len());
        if troubles.phones.contains(&HELD_PHONES) {
            settings.hold_phones(dice);
        }
        let mut faults = Vec::new();
        for _ in 0..dice.pick(&[0, 0, 1, 2, 3, 6]) {
            let start = in_the_storm(dice);
            let longest = dice.pick(&[300, 3000, 20_000]);
            let fault = Fault::draw(dice, smscs.len(), settings.nodes);
            faults.push((start..start + dice.millis(10..=longest), fault));
        }
        let reloads = (0..dice.pick(&[0, 0, 1, 4])).map(|_| in_the_storm(dice)).collect();
        let client_pause = dice.pick(&[1000, 3000, 6000]);
        let mut orders = Vec::new();
        for _ in 0..dice.pick(&[0, 0, 1, 3]) {
            let (start, connector) = (in_the_storm(dice), dice.index(settings.connectors.len()));
            orders.push(Order::draw(
                dice,
                start,
                settings.nodes,
                &settings.connectors[connector].name,
            ));
        }
        Scenario { settings, smscs, troubles, faults, reloads, orders, client_pause }
    }

    /// The faults that last into `period`.
    pub fn faults_in(&self, period: Range<Time>) -> impl Iterator<Item = Fault> {
        let overlaps =
            move |when: &Range<Time>| when.start <= period.end && period.start <= when.end;
        self.faults.iter().filter(move |(when, _)| overlaps(when)).map(|&(_, fault)| fault)
    }
}

fn in_the_storm(dice: &mut Dice) -> Time {
    STORM.start + dice.millis(0..=STORM.end.since(STORM.start).as_millis() as u32)
}

impl Habits {
    /// Whether a loose reading of one id can be another.
    pub fn has_look_alikes(self) -> bool {
        matches!(self.ids, Ids::Hex | Ids::HexInText | Ids::MixedCase)
    }

    fn draw(dice: &mut Dice) -> Habits {
        let (has_id_in_text, has_id_in_tlv) =
            dice.pick(&[(true, true), (true, false), (false, true)]);
        Habits {
            ids: dice.pick(&[Ids::Decimal, Ids::Padded, Ids::Hex, Ids::HexInText, Ids::MixedCase]),
            reuses_ids: dice.percent(25),
            has_id_in_text,
            has_id_in_tlv,
        }
    }
}

impl Troubles {
    fn draw(dice: &mut Dice, smscs: usize) -> Troubles {
        let mut phones = Vec::new();
        for (prefix, chance) in [
            (FULL_PHONES, 25),
            (THROTTLED_PHONES, 15),
            (ERRING_PHONES, 15),
            (SILENT_PHONES, 8),
            (HELD_PHONES, 25),
        ] {
            phones.extend(dice.maybe(chance, &[prefix]));
        }
        let moods = [Mood::Refusing(super::pdu::SYSTEM_ERROR), Mood::Silent, Mood::Down];
        let mood = dice.maybe(25, &moods).filter(|_| smscs > 1);
        Troubles {
            phones,
            has_oversized_texts: dice.percent(12),
            useless_smsc: mood.map(|mood| (dice.index(smscs), mood, in_the_storm(dice))),
            deaf_user: dice.maybe(15, &[&USERS[0], &USERS[1]]),
        }
    }

    /// Whether the message is itself one that cannot move.
    pub fn include(&self, sm: &Sm) -> bool {
        sm.text.len() > LONGEST_TEXT
            || self.phones.iter().any(|prefix| sm.phone().starts_with(prefix))
    }
}

impl Fault {
    fn draw(dice: &mut Dice, smscs: usize, nodes: usize) -> Fault {
        use super::pdu::{QUEUE_FULL, SYSTEM_ERROR, THROTTLED};
        let (smsc, node) = (dice.index(smscs), dice.index(nodes));
        match dice.number(0..=if nodes > 1 { 12 } else { 10 }) {
            0..=1 => {
                Fault::Smsc(smsc, Mood::Refusing(dice.pick(&[THROTTLED, QUEUE_FULL, SYSTEM_ERROR])))
            }
            2..=4 => {
                Fault::Smsc(smsc, dice.pick(&[Mood::Erratic, Mood::Silent, Mood::Slow, Mood::Down]))
            }
            5 => Fault::ForgottenBinds(smsc),
            6 => Fault::LostLinks,
            7..=8 => Fault::Crash { node, is_power_cut: dice.percent(50) },
            9..=10 => Fault::Store { node, fails_reads: dice.percent(30) },
            _ => Fault::RedisAway { node: dice.maybe(30, &[node]), loses_data: dice.percent(25) },
        }
    }
}

pub const SECOND: Duration = Duration::from_secs(1);
