//! What a seed draws before anything runs: the configuration, the peers' habits, and the faults.
//!
//! A run has three phases. In the storm, clients send and faults come and go. In the calm, only the
//! lasting troubles remain, and all else must get through. Then those end too, and all must.

use std::ops::Range;
use std::time::Duration;

use super::overrides::PlannedOverride;
use super::pdu::Sm;
use super::random::Random;
use super::settings::{HELD_PHONES, Settings, USERS, User};
use crate::time::Time;

pub const START: Time = Time(1_800_000_000_000_000);
pub const BUSY_PHASE: Range<Time> = Time(START.0 + 1_000_000)..Time(START.0 + 21_000_000);
/// The wall clock then shows 09:00.
pub const FULL_HOUR: Time = Time(START.0 + 12_000_000);
/// The bystander sends until then.
pub const BYSTANDER_STOPS: Time = Time(START.0 + 50_000_000);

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
    pub smscs: Vec<IdStyle>,
    pub troubles: Troubles,
    pub faults: Vec<(Range<Time>, Fault)>,
    pub reloads: Vec<Time>,
    pub overrides: Vec<PlannedOverride>,
    /// The longest pause between two things that a client does.
    pub client_pause: u32,
}

/// How an SMSC writes ids and receipts.
#[derive(Clone, Copy, Debug)]
pub struct IdStyle {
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
    pub broken_smsc: Option<(usize, SmscFault, Time)>,
    /// A user whose binds never read.
    pub stalled_user: Option<&'static User>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SmscFault {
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
    Smsc(usize, SmscFault),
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
    pub fn draw(random: &mut Random) -> Scenario {
        let smscs: Vec<IdStyle> =
            (0..random.pick(&[1, 2, 2, 3])).map(|_| IdStyle::draw(random)).collect();
        // Where the TLV has the id, HEXID is not needed.
        let hex_id = |it: &IdStyle| match it.ids {
            _ if it.has_id_in_tlv && random.percent(50) => "0",
            Ids::Hex => "1",
            Ids::HexInText => "RECEIPT",
            _ => "0",
        };
        let hex_ids: Vec<&str> = smscs.iter().map(hex_id).collect();
        let mut settings = Settings::draw(random, &hex_ids);
        let troubles = Troubles::draw(random, smscs.len());
        if troubles.phones.contains(&HELD_PHONES) {
            settings.hold_phones(random);
        }
        let mut faults = Vec::new();
        for _ in 0..random.pick(&[0, 0, 1, 2, 3, 6]) {
            let start = time_in_busy_phase(random);
            let longest = random.pick(&[300, 3000, 20_000]);
            let fault = Fault::draw(random, smscs.len(), settings.nodes);
            faults.push((start..start + random.millis(10..=longest), fault));
        }
        let reloads = (0..random.pick(&[0, 0, 1, 4])).map(|_| time_in_busy_phase(random)).collect();
        let client_pause = random.pick(&[1000, 3000, 6000]);
        let mut overrides = Vec::new();
        for _ in 0..random.pick(&[0, 0, 1, 3]) {
            let (start, connector) =
                (time_in_busy_phase(random), random.index(settings.connectors.len()));
            overrides.push(PlannedOverride::draw(
                random,
                start,
                settings.nodes,
                &settings.connectors[connector].name,
            ));
        }
        Scenario { settings, smscs, troubles, faults, reloads, overrides, client_pause }
    }

    /// The faults that last into `period`.
    pub fn faults_in(&self, period: Range<Time>) -> impl Iterator<Item = Fault> {
        let overlaps =
            move |when: &Range<Time>| when.start <= period.end && period.start <= when.end;
        self.faults.iter().filter(move |(when, _)| overlaps(when)).map(|&(_, fault)| fault)
    }
}

fn time_in_busy_phase(random: &mut Random) -> Time {
    BUSY_PHASE.start + random.millis(0..=BUSY_PHASE.end.since(BUSY_PHASE.start).as_millis() as u32)
}

impl IdStyle {
    /// Whether a loose reading of one id can be another.
    pub fn has_look_alikes(self) -> bool {
        matches!(self.ids, Ids::Hex | Ids::HexInText | Ids::MixedCase)
    }

    fn draw(random: &mut Random) -> IdStyle {
        let (has_id_in_text, has_id_in_tlv) =
            random.pick(&[(true, true), (true, false), (false, true)]);
        IdStyle {
            ids: random.pick(&[
                Ids::Decimal,
                Ids::Padded,
                Ids::Hex,
                Ids::HexInText,
                Ids::MixedCase,
            ]),
            reuses_ids: random.percent(25),
            has_id_in_text,
            has_id_in_tlv,
        }
    }
}

impl Troubles {
    fn draw(random: &mut Random, smscs: usize) -> Troubles {
        let mut phones = Vec::new();
        for (prefix, chance) in [
            (FULL_PHONES, 25),
            (THROTTLED_PHONES, 15),
            (ERRING_PHONES, 15),
            (SILENT_PHONES, 8),
            (HELD_PHONES, 25),
        ] {
            phones.extend(random.maybe(chance, &[prefix]));
        }
        let smsc_faults =
            [SmscFault::Refusing(super::pdu::SYSTEM_ERROR), SmscFault::Silent, SmscFault::Down];
        let smsc_fault = random.maybe(25, &smsc_faults).filter(|_| smscs > 1);
        Troubles {
            phones,
            has_oversized_texts: random.percent(12),
            broken_smsc: smsc_fault
                .map(|smsc_fault| (random.index(smscs), smsc_fault, time_in_busy_phase(random))),
            stalled_user: random.maybe(15, &[&USERS[0], &USERS[1]]),
        }
    }

    /// Whether the message is itself one that cannot move.
    pub fn include(&self, sm: &Sm) -> bool {
        sm.text.len() > LONGEST_TEXT
            || self.phones.iter().any(|prefix| sm.phone().starts_with(prefix))
    }
}

impl Fault {
    fn draw(random: &mut Random, smscs: usize, nodes: usize) -> Fault {
        use super::pdu::{QUEUE_FULL, SYSTEM_ERROR, THROTTLED};
        let (smsc, node) = (random.index(smscs), random.index(nodes));
        match random.number(0..=if nodes > 1 { 12 } else { 10 }) {
            0..=1 => Fault::Smsc(
                smsc,
                SmscFault::Refusing(random.pick(&[THROTTLED, QUEUE_FULL, SYSTEM_ERROR])),
            ),
            2..=4 => Fault::Smsc(
                smsc,
                random.pick(&[
                    SmscFault::Erratic,
                    SmscFault::Silent,
                    SmscFault::Slow,
                    SmscFault::Down,
                ]),
            ),
            5 => Fault::ForgottenBinds(smsc),
            6 => Fault::LostLinks,
            7..=8 => Fault::Crash { node, is_power_cut: random.percent(50) },
            9..=10 => Fault::Store { node, fails_reads: random.percent(30) },
            _ => {
                Fault::RedisAway { node: random.maybe(30, &[node]), loses_data: random.percent(25) }
            }
        }
    }
}

pub const SECOND: Duration = Duration::from_secs(1);
