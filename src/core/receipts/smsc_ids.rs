//! Which message each of an SMSC's ids stands for, and the receipts that wait for an id.

use hashbrown::HashSet;
use smallvec::SmallVec;

use super::id_cache::{IdCache, LooseId, loose};
use super::matching::{self, Account, Match};
use super::orphans::Orphans;
use super::unanswered::Unanswered;
use crate::config::Name;
use crate::core::binds::Inbound;
use crate::core::commit::{Events, Sent};
use crate::core::io::Unread;
use crate::core::messages::Message;
use crate::ids::{Id, LinkId};
use crate::smpp::receipt::Receipt;
use crate::smpp::{Cursor, Header, Sm};
use crate::storage::{IdUse, Origin, Owner};
use crate::time::Time;

/// The most of an SMSC's id that is kept.
const MAX_ID_BYTES: usize = 255;

/// The id in the body of a submit_sm_resp, and the TLVs after it.
pub fn answered_id(body: &[u8]) -> (&[u8], &[u8]) {
    let mut cursor = Cursor::new(body);
    let id = cursor.loose_string();
    (&id[..id.len().min(MAX_ID_BYTES)], cursor.rest())
}

/// The use of an id for a message that left at `sent`, with nobody who awaits a receipt.
fn id_use(smsc_id: &[u8], message: &Message, sent: Time) -> IdUse {
    let (spelling, recipient) = (SmallVec::from_slice(smsc_id), message.sm().destination.tail());
    IdUse { spelling, message: message.public_id(), sent: sent.0, recipient, owner: None }
}

fn owner(origin: &Origin, sm: &Sm) -> Owner {
    Owner {
        user: origin.user.clone(),
        link: origin.link,
        wants_receipts: true,
        wants_acknowledgements: sm.wants_acknowledgement(),
        booking: None,
    }
}

/// A receipt that is to be matched.
pub enum Pending {
    FromSmsc(Inbound, Time),
    FromNode { link: LinkId, header: Header, receipt: Box<Message>, at: Time },
    Orphan(Id, Revisit),
}

/// Why an orphan is looked at again.
#[derive(Clone, Copy, PartialEq)]
pub enum Revisit {
    /// An answer has just given the id that it names.
    Explained,
    /// No answer in flight can explain it any more.
    Settled,
    Expired,
}

#[derive(Default)]
pub struct SmscIds {
    pub cache: IdCache,
    pub unanswered: Unanswered,
    pub(super) orphans: Orphans,
    /// The orphans whose ids the latest answers have given.
    pub(super) explained: Vec<Id>,
    /// The receipts that wait for a read of the store, oldest first, and the ids that they name.
    pub(super) waiting: Vec<Pending>,
    pub(super) awaited: HashSet<LooseId>,
}

/// Messages that are sent.
impl SmscIds {
    /// Takes in the id that the SMSC has given a message, which `Events::sent` has recorded. That ends
    /// the id's last use, whether or not either message asked for a receipt.
    pub fn note(
        &mut self,
        sent: &Sent,
        message: &Message,
        awaited: Option<IdUse>,
        events: &mut Events,
    ) {
        let sm = message.sm();
        if sm.wants_acknowledgement() {
            // An SME acknowledgement that names no id is matched by the addresses.
            let conversation = matching::conversation(sm.source, sm.destination, sm);
            let owner = Some(owner(&message.envelope.origin, sm));
            self.change(
                sent.label,
                IdUse { owner, ..id_use(&conversation, message, sent.at) },
                events,
            );
        }
        if sent.smsc_id.is_empty() {
            return;
        }
        self.explained.extend_from_slice(self.orphans.naming(sent.smsc_id));
        if awaited.is_some() || self.cache.is_in_use() {
            self.cache.note(
                sent.label,
                awaited.unwrap_or_else(|| id_use(sent.smsc_id, message, sent.at)),
            );
        }
    }

    /// As `note`, for any but the last piece of a message. Nobody awaits a receipt for such a piece.
    pub fn note_piece(&mut self, sent: &Sent, message: &Message, events: &mut Events) {
        if !sent.smsc_id.is_empty() {
            self.change(sent.label, id_use(sent.smsc_id, message, sent.at), events);
        }
    }

    /// Records what an id stands for, where no other event says so.
    fn change(&mut self, label: &Name, id_use: IdUse, events: &mut Events) {
        events.id_changed(label, &id_use, false);
        self.explained.extend_from_slice(self.orphans.naming(&id_use.spelling));
        self.cache.note(label, id_use);
    }

    /// Whether a receipt waits for a read of this id. An answer that gives the id again must wait too,
    /// or it could overwrite the use that the receipt is about.
    pub fn is_awaited(&self, smsc_id: &[u8]) -> bool {
        self.awaited.contains(&loose(smsc_id))
    }

    pub fn has_awaited(&self) -> bool {
        !self.awaited.is_empty()
    }

    pub fn orphan_ids(&self) -> impl Iterator<Item = Id> {
        self.orphans.ids()
    }
}

/// Operations on messages that the SMSC has.
impl SmscIds {
    fn last_use(
        &mut self,
        labels: &[Name],
        smsc_id: &[u8],
        now: Time,
    ) -> Result<Option<IdUse>, Unread> {
        self.cache.require(labels, smsc_id)?;
        let mut uses =
            self.cache.alike(labels, smsc_id, now).into_iter().map(|known| &known.id_use);
        Ok(uses.find(|id_use| id_use.spelling[..] == *smsc_id).cloned())
    }

    /// Whether an id has been given to another message since.
    pub fn is_reused(
        &mut self,
        labels: &[Name],
        smsc_id: &[u8],
        message: Id,
        now: Time,
    ) -> Result<bool, Unread> {
        Ok(self.last_use(labels, smsc_id, now)?.is_some_and(|last| last.message != message))
    }

    /// Expects the receipts that a replace_sm asks for, if its message still has the id.
    pub fn renew(
        &mut self,
        (label, smsc_id): (&Name, &[u8]),
        (message, origin): (Id, &Origin),
        sm: &Sm,
        now: Time,
        events: &mut Events,
    ) -> Result<(), Unread> {
        let last = self.last_use(std::slice::from_ref(label), smsc_id, now)?;
        if !sm.wants_any_receipt() || last.as_ref().is_some_and(|last| last.message != message) {
            return Ok(());
        }
        // The SMSC may yet refuse the replacement, so what was asked for before still holds.
        let mut owner = owner(origin, sm);
        if let Some(before) = last.as_ref().and_then(|last| last.owner.clone()) {
            owner.wants_acknowledgements |= before.wants_acknowledgements;
            owner.booking = before.booking;
        }
        let (sent, recipient) = (last.map_or(now.0, |last| last.sent), sm.destination.tail());
        let id_use =
            IdUse { spelling: smsc_id.into(), message, sent, recipient, owner: Some(owner) };
        self.change(label, id_use, events);
        Ok(())
    }
}

/// Receipts.
impl SmscIds {
    /// The message that a receipt or an SME acknowledgement is about.
    pub(super) fn find(
        &mut self,
        account: Account,
        receipt: &Receipt,
        now: Time,
    ) -> Result<Option<Match>, Unread> {
        let by_id = matching::by_id(&self.cache, account, receipt, now);
        if receipt.is_acknowledgement() || !by_id.as_ref().is_some_and(|found| found.needs_no_read)
        {
            let ids = matching::ids_named(account, receipt);
            if ids.iter().filter(|id| self.cache.require(account.labels, id).is_err()).count() > 0 {
                self.awaited.extend(ids.iter().map(|id| loose(id)));
                return Err(Unread);
            }
        }
        let phone = receipt.sm().source.tail();
        let by_id = by_id.filter(|found| {
            // A try that got no answer may have been given this id again, or an id that fits better.
            let since = Time(if found.is_same_number { found.id_use.sent } else { 0 });
            found.was_sent_to(phone)
                || found.id_use.is_vague()
                || !self.unanswered.has_since(phone, since)
        });
        Ok(match by_id {
            None if receipt.is_acknowledgement() => {
                matching::by_conversation(&self.cache, account, receipt, now)
            }
            by_id => by_id,
        })
    }

    /// Whether a receipt's source is a phone that an earlier use of its id may have been for.
    pub(super) fn is_from_recipient(&self, account: Account, receipt: &Receipt, now: Time) -> bool {
        let phone = receipt.sm().source.tail();
        let found = matching::by_id(&self.cache, account, receipt, now);
        found.is_some_and(|found| found.was_sent_to(phone)) || self.unanswered.has_seen(phone)
    }

    /// Notes that a message has had its final receipt. Its id stays known, so that a repeat of the
    /// receipt is not taken for another message's.
    pub(super) fn close(
        &mut self,
        Match { label, mut id_use, .. }: Match,
        receipt: &Receipt,
        events: &mut Events,
    ) {
        let source = receipt.sm().source.tail();
        if id_use.recipient != source && !id_use.is_vague() {
            self.unanswered.note_false_source(source);
        }
        let owner = id_use.owner.take().filter(|owner| owner.wants_acknowledgements);
        id_use.owner = owner.map(|owner| Owner { wants_receipts: false, booking: None, ..owner });
        events.id_changed(&label, &id_use, id_use.owner.is_none() && !receipt.is_presumed());
        self.cache.note(&label, id_use);
    }
}
