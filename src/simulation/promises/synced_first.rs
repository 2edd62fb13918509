//! Nothing leaves a node before what it relies on is synced.
//!
//! The first two promises rest on this. It is checked as each PDU leaves, since a power cut would
//! show a mistake only if it came within the next few milliseconds.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use super::evidence::Violation;
use crate::ids::LinkId;
use crate::simulation::observations::{Awaited, Message, Observations, Party, Request};
use crate::simulation::pdu::{CANCEL_SM, Identity, OK, Pdu, REPLACE_SM, Sm};
use crate::simulation::policy::{Mode, Place, Policy};
use crate::simulation::scenario::SECOND;
use crate::simulation::settings::Settings;
use crate::simulation::synced_log::{StoredMessage, SyncedLog};
use crate::smpp::Frames;
use crate::storage::{Envelope, Kind};
use crate::time::Time;

const PROMISE: &str = "Something leaves before it is synced";
/// The core asks for a sync at least every 200 ms, and a simulated sync takes up to 60 ms.
const LONGEST_UNSYNCED: Duration = Duration::from_millis(300);

/// A receipt or a reply that another node has handed to this one.
struct HandOver {
    identity: Identity,
    /// A receipt that the other node could not match is dropped if this node cannot match it
    /// either.
    may_be_dropped: bool,
}

/// The checks of one node, from its start to its next crash.
#[derive(Default)]
pub struct SyncChecks {
    /// The receipts that were acknowledged and not stored, which is right if they match nothing.
    dropped: HashSet<Identity>,
    /// By the other node and its sequence number. That node uses its numbers again after a restart.
    hand_overs: HashMap<(u16, u32), Vec<HandOver>>,
}

fn ensure(is_so: bool, message: &Message, what: &str) -> Result<(), Violation> {
    match is_so {
        true => Ok(()),
        false => Err(Violation::new(PROMISE, format!("#{} {what}", message.serial), [message])),
    }
}

fn violation(identity: &Identity, what: &str) -> Result<(), Violation> {
    let (what, serials) = (format!("{identity:?} {what}"), Vec::from_iter(identity.serial));
    Err(Violation { promise: PROMISE, what, serials })
}

/// Clients and SMSCs.
impl SyncChecks {
    /// Checks a PDU that the node has just written to a peer. `about` says what the PDU is about.
    pub fn check_pdu(
        &mut self,
        (link, pdu, about): (LinkId, &Pdu, &Awaited),
        log: &SyncedLog,
        observed: &Observations,
    ) -> Result<(), Violation> {
        match *about {
            Awaited::Messages(ref copies) => {
                let mut accepted =
                    observed.messages[copies.clone()].iter().filter(|it| it.is_acknowledged());
                accepted.try_for_each(|message| self.check_acknowledged(message, log))
            }
            Awaited::Request(index) if pdu.status == OK => {
                check_granted(&observed.requests[index], log, observed)
            }
            Awaited::Try { message, .. } => {
                check_try(&observed.messages[message], link, log, observed)
            }
            Awaited::OwnReceipt(index) => {
                let identity = observed.own_receipts[index].sm.identity();
                match log.synced(&identity).any(|it| !it.is_removed) {
                    true => Ok(()),
                    false => violation(&identity, "leaves, and is not in the spool"),
                }
            }
            Awaited::Request(_) | Awaited::PassedOn(_) => Ok(()),
        }
    }

    fn check_acknowledged(&mut self, message: &Message, log: &SyncedLog) -> Result<(), Violation> {
        let identity = message.sm.identity();
        let is_synced = log.synced(&identity).next().is_some();
        if message.sm.about.is_some() && !is_synced {
            self.dropped.insert(identity);
            return Ok(());
        }
        ensure(is_synced, message, "is acknowledged")?;
        let is_taken = |id: &str| id.parse::<u64>().unwrap() <= log.last_id();
        ensure(message.id().is_none_or(is_taken), message, "gets an id that a restart gives again")
    }

    /// Checks the log at the end of a cycle. `is_well` says whether the store is in use.
    pub fn check_log(&self, log: &SyncedLog, is_well: bool, now: Time) -> Result<(), Violation> {
        if let Some(late) = log.unsynced().find(|it| self.dropped.contains(&it.identity)) {
            return violation(&late.identity, "is acknowledged");
        }
        if is_well && log.unsynced_since().is_some_and(|at| at + LONGEST_UNSYNCED < now) {
            let what = format!("a write is not synced within {LONGEST_UNSYNCED:?}");
            return Err(Violation::new(PROMISE, what, []));
        }
        Ok(())
    }
}

/// A cancel_sm or a replace_sm for a message in the spool must not be undone by a power cut.
fn check_granted(
    request: &Request,
    log: &SyncedLog,
    observed: &Observations,
) -> Result<(), Violation> {
    if request.passed_on.is_some() {
        return Ok(());
    }
    let is_meant = |message: &&Message| message.id() == Some(&request.operation.id);
    for message in observed.messages.iter().filter(is_meant) {
        let identity = message.sm.identity();
        let Some(stored) = log.synced(&identity).last() else { continue };
        // One sync can cover several replacements, and then the spool has the text of the last.
        let mut from_this_on =
            observed.requests_about(message).filter(|it| it.came >= request.came);
        match request.command {
            CANCEL_SM => ensure(stored.is_removed, message, "is reported as cancelled")?,
            // A copy of a submit_multi that has ended keeps its old text.
            REPLACE_SM if !stored.is_removed => {
                let has_new_text = from_this_on.any(|it| it.operation.text == stored.text);
                ensure(has_new_text, message, "is reported as replaced")?
            }
            _ => {}
        }
    }
    Ok(())
}

/// A message leaves only as the synced log has it, and with a note if outgoing policies may count
/// it.
fn check_try(
    message: &Message,
    link: LinkId,
    log: &SyncedLog,
    observed: &Observations,
) -> Result<(), Violation> {
    let attempt = message.tries.last().unwrap();
    let identity = attempt.sm.identity();
    let is_ready = |stored: &&StoredMessage| match stored.kind {
        _ if stored.is_removed || stored.is_held => false,
        Kind::Submission => stored.text == attempt.sm.text,
        kind => matches!(kind, Kind::Receipt | Kind::MobileOriginated),
    };
    let stored: Vec<_> = log.synced(&identity).filter(is_ready).collect();
    ensure(!stored.is_empty(), message, "leaves, and the spool lacks it, or still holds it")?;

    let places = match observed.bind(link).party {
        Party::Smsc { connector, .. } => vec![Place::Global, Place::Connector(connector)],
        Party::Client { user, .. } if user.connector == "front" && message.sm.about.is_none() => {
            vec![Place::Front]
        }
        Party::Client { .. } => Vec::new(),
    };
    // A part is counted with the first part that has gone to its SMSC, and that one had a note.
    // Only a policy that delays each part counts it by itself.
    let smsc = observed.bind(link).smsc();
    let has_gone_before = |other: &Message| {
        let reference = |message: &Message| message.sm.part.map(|part| part.reference);
        other.serial != message.serial
            && reference(other) == reference(message)
            && other.tries.iter().any(|it| observed.bind(it.link).smsc() == smsc)
    };
    let follows = message.sm.part.is_some()
        && smsc.is_some()
        && observed.messages.iter().any(has_gone_before);
    let may_count = |policy: &Policy| {
        let delays_each_part =
            (policy.counts_parts || policy.counts_cost) && policy.mode == Mode::Delay;
        policy.is_applied
            && !policy.is_incoming
            && places.contains(&policy.place)
            && (!follows || delays_each_part)
    };
    let has_policy = |settings: &Settings| settings.policies.iter().any(may_count);
    // A message may have been judged just before a reload.
    let needs_note = observed.settings_in(attempt.at - SECOND..attempt.at).all(has_policy);
    let has_note = stored.iter().any(|it| log.is_noted_as_leaving(it.id));
    ensure(has_note || !needs_note, message, "leaves, and a restart would not count it")
}

/// Other nodes.
impl SyncChecks {
    /// Notes the requests among the PDUs that have come from another node. Returns whether any of them
    /// is a receipt or a reply that this node must store.
    pub fn note_hand_overs(&mut self, from: u16, pdus: &[u8]) -> bool {
        let mut must_store = false;
        for pdu in Frames(pdus).filter(|pdu| !pdu.header.command.is_response()) {
            let hand_over = HandOver::read(pdu.body);
            must_store |= !hand_over.may_be_dropped;
            self.hand_overs.entry((from, pdu.header.sequence)).or_default().push(hand_over);
        }
        must_store
    }

    /// Checks the PDUs that this node sends to another.
    pub fn check_mail(&self, to: u16, pdus: &[u8], log: &SyncedLog) -> Result<(), Violation> {
        for pdu in Frames(pdus) {
            if !pdu.header.command.is_response() {
                let HandOver { identity, .. } = HandOver::read(pdu.body);
                if log.synced(&identity).all(|it| it.is_removed) {
                    return violation(&identity, "is handed over, and is not in the spool");
                }
            } else if u32::from(pdu.header.status) == OK {
                let requests = &self.hand_overs[&(to, pdu.header.sequence)];
                if !requests.iter().any(|request| self.may_acknowledge(request, log)) {
                    return violation(&requests[0].identity, "is acknowledged to another node");
                }
            }
        }
        Ok(())
    }

    fn may_acknowledge(&self, request: &HandOver, log: &SyncedLog) -> bool {
        let identity = &request.identity;
        // A receipt that comes twice may be dropped the first time, and be stored the second.
        let copies = self.hand_overs.values().flatten().filter(|it| it.identity == *identity);
        log.synced(identity).next().is_some()
            || request.may_be_dropped
                && (log.unsynced().all(|it| it.identity != *identity) || copies.count() > 1)
    }
}

impl HandOver {
    fn read(body: &[u8]) -> HandOver {
        let (envelope, body) = Envelope::decode(&body.to_vec().into()).unwrap();
        let may_be_dropped = matches!(envelope.kind, Kind::Relay(_));
        HandOver { identity: Sm::read(&mut &body[..]).identity(), may_be_dropped }
    }
}
