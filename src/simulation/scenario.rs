//! What a seed draws before anything runs: the configuration, the SMSCs' ids, and the faults.
//!
//! A run has three phases. In the busy phase, clients send and faults come and go. In the second,
//! only the lasting troubles remain, and every message that they do not concern must get through.
//! In the third, the troubles end too, and every message must get through.

use std::ops::Range;
use std::time::Duration;

use super::aimed::AimedFault;
use super::focus::Focus;
use super::overrides::PlannedOverride;
use super::pdu::Sm;
use super::policy::{HELD_PHONES, Policy};
use super::random::Random;
use super::settings::{Settings, USERS, User};
use crate::time::Time;

pub const START: Time = Time(1_800_000_000_000_000);
pub const BUSY_PHASE: Range<Time> = Time(START.0 + 1_000_000)..Time(START.0 + 21_000_000);
/// The wall clock shows 09:00 at this time.
pub const FULL_HOUR: Time = Time(START.0 + 12_000_000);
/// The bystander goes on sending after the busy phase, until this time.
pub const BYSTANDER_STOPS: Time = Time(START.0 + 50_000_000);

/// While the troubles last, every SMSC answers 0x14, 0x58, 0x08 or nothing for phones with these
/// prefixes.
pub const FULL_PHONES: &str = "4690";
pub const THROTTLED_PHONES: &str = "4691";
pub const ERRING_PHONES: &str = "4692";
pub const SILENT_PHONES: &str = "4693";
/// Phones with this prefix do not exist, so they always get 0x0B.
pub const INVALID_PHONES: &str = "4680";
/// While the troubles last, an SMSC closes the link when it gets a text that is longer than this.
pub const LONGEST_TEXT: usize = 400;
/// The longest that a PDU takes from one end of a connection to the other.
pub const LONGEST_LATENCY: Duration = Duration::from_millis(40);

pub struct Scenario {
    pub focus: Focus,
    pub settings: Settings,
    pub smscs: Vec<IdStyle>,
    pub troubles: Troubles,
    /// An aimed fault moves from `aimed_faults` to here when it strikes.
    pub faults: Vec<(Range<Time>, Fault)>,
    pub aimed_faults: Vec<AimedFault>,
    pub reloads: Vec<Time>,
    pub overrides: Vec<PlannedOverride>,
    /// The longest pause between two requests of a client, in milliseconds.
    pub client_pause: u32,
    /// The most messages that the bystander sends at once.
    pub bystander_burst: u32,
}

/// How an SMSC writes ids and receipts.
#[derive(Clone, Copy, Debug)]
pub struct IdStyle {
    pub ids: Ids,
    pub reuses_ids: bool,
    pub has_id_in_text: bool,
    pub has_id_in_tlv: bool,
    /// The longest from taking a message until its receipt, in milliseconds.
    pub slowest_receipt: u32,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ids {
    Decimal,
    /// The id is decimal, and has leading zeros in a receipt's text.
    Padded,
    /// The id is hex, except in a receipt's text, where it is decimal.
    Hex,
    /// The id is decimal, except in a receipt's text, where it is hex.
    HexInText,
    /// Two ids in a row differ only in letter case.
    MixedCase,
    /// Some ids differ only in letter case, and a receipt has the id in capitals. So only a loose
    /// reading matches a receipt, and for two ids in three that reading fits another message too.
    CapitalsInReceipts,
}

/// The faults that last through the first two phases.
#[derive(Debug)]
pub struct Troubles {
    pub phones: Vec<&'static str>,
    pub has_oversized_texts: bool,
    /// An SMSC that takes no message from this time on. The route then has another SMSC too.
    pub broken_smsc: Option<(usize, SmscFault, Time)>,
    /// A user whose binds never read.
    pub stalled_user: Option<&'static User>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SmscFault {
    /// The SMSC answers every request with this status.
    Refusing(u32),
    /// The SMSC answers each request with a random status, or not at all.
    Erratic,
    Silent,
    /// The SMSC answers only after RESPONSETIMEOUT.
    Slow,
    /// The SMSC takes some messages without ever answering, and may then reset the link. Their
    /// receipts have ids that emgd has never learned.
    LosesAnswers,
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
    /// Redis cannot be reached from one node or, with None, from any. It may come back empty.
    RedisAway {
        node: Option<usize>,
        loses_data: bool,
    },
}

impl Scenario {
    pub fn draw(random: &mut Random, focus: Focus) -> Scenario {
        let smscs: Vec<IdStyle> =
            (0..random.pick(&[1, 2, 2, 3])).map(|_| IdStyle::draw(random, focus)).collect();
        // Where the TLV has the id, HEXID is not needed.
        let hex_id = |it: &IdStyle| match it.ids {
            _ if it.has_id_in_tlv && random.percent(50) => "0",
            Ids::Hex => "1",
            Ids::HexInText => "RECEIPT",
            _ => "0",
        };
        let hex_ids: Vec<&str> = smscs.iter().map(hex_id).collect();
        let mut settings = Settings::draw(random, focus, &hex_ids);
        let troubles = Troubles::draw(random, focus, smscs.len());
        if troubles.phones.contains(&HELD_PHONES) {
            settings.policies.push(Policy::holding_phones(random));
        }
        // The manual states no time for the bystander where silent phones can fill a small window.
        if focus == Focus::Waiting && troubles.phones.contains(&SILENT_PHONES) {
            settings.connectors.iter_mut().for_each(|it| it.window = it.window.max(5));
        }
        let mut aimed_faults = Vec::new();
        for _ in 0..AimedFault::draw_count(random, focus) {
            let not_before = BUSY_PHASE.start + random.millis(0..=15_000);
            aimed_faults.push(AimedFault::draw(random, focus, not_before));
        }
        let mut faults = Vec::new();
        if focus == Focus::Receipts && random.percent(70) {
            faults.extend(
                (0..smscs.len()).map(|it| (BUSY_PHASE, Fault::Smsc(it, SmscFault::LosesAnswers))),
            );
        }
        let fault_counts: &[u32] = match focus {
            Focus::Waiting => &[0],
            Focus::Receipts => &[0, 1, 2, 3],
            _ => &[0, 0, 1, 2, 3, 6],
        };
        for _ in 0..random.pick(fault_counts) {
            let start = time_in_busy_phase(random);
            let longest = random.pick(&[300, 3000, 20_000]);
            let fault = Fault::draw(random, smscs.len(), settings.nodes);
            faults.push((start..start + random.millis(10..=longest), fault));
        }
        // With room to spare, the bystander can send so much that a slowed connector would show.
        let has_room =
            focus == Focus::Waiting && !settings.has_slow_connector() && random.percent(70);
        if has_room {
            settings.connectors.iter_mut().for_each(|it| (it.window, it.throughput) = (10, None));
            (settings.incoming_window, settings.incoming_throughput) = (10, None);
        }
        let bystander_burst = if has_room { 12 } else { 1 };
        let reloads = (0..if has_room { 0 } else { random.pick(&[0, 0, 1, 4]) })
            .map(|_| time_in_busy_phase(random))
            .collect();
        let client_pause = match focus {
            Focus::Weeks => 6000,
            Focus::Waiting => random.pick(&[1000, 3000]),
            _ => random.pick(&[1000, 3000, 6000]),
        };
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
        Scenario {
            focus,
            settings,
            smscs,
            troubles,
            faults,
            aimed_faults,
            reloads,
            overrides,
            client_pause,
            bystander_burst,
        }
    }

    /// The faults that overlap `period`.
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
        !matches!(self.ids, Ids::Decimal | Ids::Padded)
    }

    fn draw(random: &mut Random, focus: Focus) -> IdStyle {
        let (has_id_in_text, has_id_in_tlv) =
            random.pick(&[(true, true), (true, false), (false, true)]);
        let alike =
            random.pick(&[Ids::Hex, Ids::HexInText, Ids::MixedCase, Ids::CapitalsInReceipts]);
        let is_hard = focus == Focus::Receipts;
        let plain = random.maybe(if is_hard { 10 } else { 40 }, &[Ids::Decimal, Ids::Padded]);
        IdStyle {
            ids: plain.unwrap_or(alike),
            reuses_ids: random.percent(if is_hard { 65 } else { 25 }),
            slowest_receipt: if is_hard { 9000 } else { 4000 },
            has_id_in_text,
            has_id_in_tlv,
        }
    }
}

impl Troubles {
    fn draw(random: &mut Random, focus: Focus, smscs: usize) -> Troubles {
        let factor = if focus == Focus::Waiting { 2 } else { 1 };
        let mut phones = Vec::new();
        for (prefix, chance) in [
            (FULL_PHONES, 25 * factor),
            (THROTTLED_PHONES, 15 * factor),
            (ERRING_PHONES, 15),
            (SILENT_PHONES, 8),
            (HELD_PHONES, 25 * factor),
        ] {
            phones.extend(random.maybe(chance, &[prefix]));
        }
        let smsc_faults =
            [SmscFault::Refusing(super::pdu::SYSTEM_ERROR), SmscFault::Silent, SmscFault::Down];
        let smsc_fault = random.maybe(25, &smsc_faults).filter(|_| smscs > 1);
        if focus == Focus::Waiting
            && !phones.contains(&FULL_PHONES)
            && !phones.contains(&THROTTLED_PHONES)
        {
            phones.push(random.pick(&[FULL_PHONES, THROTTLED_PHONES]));
        }
        Troubles {
            phones,
            has_oversized_texts: random.percent(12),
            broken_smsc: smsc_fault
                .map(|smsc_fault| (random.index(smscs), smsc_fault, time_in_busy_phase(random))),
            stalled_user: random.maybe(15 * factor, &[&USERS[0], &USERS[1]]),
        }
    }

    /// Whether one of the troubles keeps this very message from getting through.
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
                    SmscFault::LosesAnswers,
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
