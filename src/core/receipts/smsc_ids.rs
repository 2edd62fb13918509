//! Which message each of an SMSC's ids stands for, and the receipts that wait for an id.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;

use super::matching::{self, Account, Match};
use super::orphans::Orphans;
use super::unanswered::Unanswered;
use crate::config::Name;
use crate::ids::{Id, LinkId};
use crate::smpp::Sm;
use crate::smpp::receipt::Receipt;
use crate::storage::{Batch, Disk, IdUse, Message, Owner, SmscIds, Stored};
use crate::time::Time;

pub struct ReceiptIds {
    ids: SmscIds,
    orphans: Orphans,
    /// Orphans whose id an answer has just given.
    explained: Vec<Id>,
    unanswered: Unanswered,
    /// The uses that a failed store has kept from being noted, oldest first.
    unnoted: VecDeque<(Name, IdUse)>,
}

impl ReceiptIds {
    pub fn new(disk: Arc<dyn Disk>) -> ReceiptIds {
        ReceiptIds {
            ids: SmscIds::new(disk),
            orphans: Orphans::default(),
            explained: Vec::new(),
            unanswered: Unanswered::default(),
            unnoted: VecDeque::new(),
        }
    }

    pub fn set_lifetime(&mut self, lifetime: Duration) {
        self.ids.set_lifetime(lifetime);
    }

    /// Notes the id that the SMSC has given a message which left at `sent`. That ends the id's last
    /// use, whether or not either message asked for a receipt.
    pub fn note(
        &mut self,
        label: &Name,
        smsc_id: &[u8],
        message: &Message,
        owner: Option<Owner>,
        sent: Time,
    ) -> Stored<()> {
        let sm = &message.sm;
        let id_use = IdUse {
            spelling: SmallVec::from_slice(smsc_id),
            message: message.public_id(),
            sent: sent.0,
            recipient: sm.destination.tail(),
            owner,
        };
        if sm.wants_acknowledgement() {
            let spelling = matching::conversation(sm.source, sm.destination, sm).into();
            self.unnoted.push_back((label.clone(), IdUse { spelling, ..id_use.clone() }));
        }
        if smsc_id.is_empty() {
            return self.catch_up();
        }
        let noted = self.catch_up().and_then(|()| self.note_use(label, &id_use));
        if noted.is_err() {
            self.unnoted.push_back((label.clone(), id_use));
        }
        noted
    }

    /// Notes the uses that wait. That takes a read, so one that fails stays for the next call.
    pub fn catch_up(&mut self) -> Stored<()> {
        while let Some((label, id_use)) = self.unnoted.front().cloned() {
            self.note_use(&label, &id_use)?;
            self.unnoted.pop_front();
        }
        Ok(())
    }

    fn note_use(&mut self, label: &Name, id_use: &IdUse) -> Stored<()> {
        let sent = Time(id_use.sent);
        if matching::is_conversation(&id_use.spelling) {
            return self.note_conversation(label, id_use.clone(), sent);
        }
        self.explained.extend(self.orphans.naming(&id_use.spelling));
        self.ids.record(label, id_use.clone(), sent)
    }

    pub fn unanswered_mut(&mut self) -> &mut Unanswered {
        &mut self.unanswered
    }

    fn note_conversation(&mut self, label: &Name, mut id_use: IdUse, now: Time) -> Stored<()> {
        let earlier = self.ids.alike(std::slice::from_ref(label), &id_use.spelling, now)?;
        let user = |id_use: &IdUse| id_use.owner.as_ref().map(|owner| owner.user.clone());
        // Two users write to this phone from one address, so what it says could be about either.
        if let Some((_, other)) =
            earlier.into_iter().find(|(_, other)| user(other) != user(&id_use))
        {
            id_use = IdUse { owner: None, ..other };
        }
        self.ids.record(label, id_use, now)
    }

    /// Whether an id has been given to another message since.
    pub fn is_reused(
        &mut self,
        labels: &[Name],
        smsc_id: &[u8],
        message: Id,
        now: Time,
    ) -> Stored<bool> {
        let uses = self.ids.alike(labels, smsc_id, now)?;
        Ok(uses.iter().any(|(_, last)| last.spelling[..] == *smsc_id && last.message != message))
    }

    /// Expects what a replace_sm now asks for, about a sent message that still has its id.
    pub fn renew(
        &mut self,
        label: &Name,
        smsc_id: &[u8],
        message: Id,
        owner: Option<Owner>,
        sm: &Sm,
        now: Time,
    ) -> Stored<()> {
        let uses = self.ids.alike(std::slice::from_ref(label), smsc_id, now)?;
        let last =
            uses.into_iter().map(|(_, last)| last).find(|last| last.spelling[..] == *smsc_id);
        if last.as_ref().is_some_and(|last| last.message != message) {
            return Ok(());
        }
        // The SMSC may yet refuse the replacement, so what was asked for before still holds.
        let before = last.as_ref().and_then(|last| last.owner.clone());
        let Some(mut owner) = owner else { return Ok(()) };
        if let Some(before) = before {
            owner.wants_acknowledgements |= before.wants_acknowledgements;
            owner.booking = before.booking;
        }
        let sent = last.map(|last| last.sent).filter(|&sent| sent > 0).unwrap_or(now.0);
        let recipient = sm.destination.tail();
        self.ids.record(
            label,
            IdUse { spelling: smsc_id.into(), message, sent, recipient, owner: Some(owner) },
            now,
        )
    }

    /// The message that a receipt or an SME acknowledgement is about.
    pub fn find<'a>(
        &mut self,
        account: Account<'a>,
        receipt: &Receipt,
        now: Time,
    ) -> Stored<Option<Match<'a>>> {
        let phone = receipt.sm().source.tail();
        let by_id = matching::find(&mut self.ids, account, receipt, now)?.filter(|found| {
            // An id that we never learned may fit better, or may be a new use of this one.
            let since = Time(if found.is_same_number { found.id_use.sent } else { 0 });
            let is_of_format_1 = found.id_use.sent == 0;
            found.was_sent_to(phone) || is_of_format_1 || !self.unanswered.has_since(phone, since)
        });
        if by_id.is_some() || !receipt.is_acknowledgement() {
            return Ok(by_id);
        }
        let sm = receipt.sm();
        let conversation = matching::conversation(sm.destination, sm.source, sm);
        let found = self.ids.alike(account.labels, &conversation, now)?.pop();
        Ok(found.map(|(label, id_use)| Match {
            label,
            id_use,
            is_exact: true,
            is_same_number: true,
        }))
    }

    /// Notes whether a new orphan's source is a phone that an earlier use of its id may have been to.
    pub fn note_source(
        &mut self,
        orphan: Id,
        account: Account,
        receipt: &Receipt,
        now: Time,
    ) -> Stored<()> {
        let phone = receipt.sm().source.tail();
        let found = matching::find(&mut self.ids, account, receipt, now)?;
        if found.is_some_and(|found| found.was_sent_to(phone)) || self.unanswered.has_seen(phone) {
            self.orphans.set_from_recipient(orphan);
        }
        Ok(())
    }

    /// Notes that a message has had its final receipt. Its id stays known, so that a repeat is not
    /// taken for another message's.
    pub fn close(
        &mut self,
        Match { label, mut id_use, .. }: Match,
        source: u32,
        now: Time,
    ) -> Stored<()> {
        if id_use.recipient != source && id_use.sent > 0 {
            self.unanswered.note_false_source(source);
        }
        let owner = id_use.owner.take().filter(|owner| owner.wants_acknowledgements);
        id_use.owner = owner.map(|owner| Owner { wants_receipts: false, booking: None, ..owner });
        if id_use.sent == 0 {
            id_use.sent = now.0;
        }
        self.ids.record(label, id_use, now)
    }

    pub fn orphans_mut(&mut self) -> &mut Orphans {
        &mut self.orphans
    }

    pub fn poll_explained(&mut self) -> Vec<Id> {
        std::mem::take(&mut self.explained)
    }

    pub fn write(&self, batch: &mut Batch) {
        self.ids.write(batch);
    }

    pub fn forget_written(&mut self) {
        self.ids.forget_written();
    }
}

/// Who waits to hear about a message, if it asks for anything.
pub fn owner(sm: &Sm, user: &Name, link: LinkId) -> Option<Owner> {
    sm.wants_any_receipt().then(|| Owner {
        user: user.clone(),
        link,
        wants_receipts: true,
        wants_acknowledgements: sm.wants_acknowledgement(),
        booking: None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::smpp::Address;
    use crate::storage::{Envelope, MemoryDisk};

    const NOW: Time = Time(1_000_000);

    fn send(ids: &mut ReceiptIds, id: Id, user: &str, registered_delivery: u8) {
        let (source, destination) = (Address::guess(b"Shop"), Address::guess(b"+46701"));
        let sm = Sm { source, destination, registered_delivery, ..Sm::default() };
        ids.set_lifetime(Duration::from_secs(60));
        ids.note(
            &"op".into(),
            b"1",
            &Message { id, envelope: Envelope::default(), sm },
            owner(&sm, &user.into(), LinkId::NONE),
            NOW,
        )
        .unwrap();
    }

    /// The user who waits for what comes from the phone with this class and text.
    fn user(ids: &mut ReceiptIds, esm_class: u8, short_message: &[u8]) -> Option<Name> {
        let (source, destination) = (Address::guess(b"46701"), Address::guess(b"Shop"));
        let sm = Sm { source, destination, esm_class, short_message, ..Sm::default() };
        let receipt = Receipt::of(&sm).or(Receipt::acknowledgement(&sm)).unwrap();
        let account = Account { labels: &["op".into()], hex_id: None, is_shared: false };
        Some(ids.find(account, &receipt, NOW).unwrap()?.id_use.owner?.user)
    }

    #[test]
    fn a_new_use_ends_the_old_although_it_asks_for_nothing() {
        let mut ids = ReceiptIds::new(Arc::new(MemoryDisk::default()));
        send(&mut ids, 1, "ann", 2);
        assert_eq!(user(&mut ids, 0x04, b"id:1"), Some("ann".into()));
        send(&mut ids, 2, "bob", 0);
        assert_eq!(user(&mut ids, 0x04, b"id:1"), None);
        assert!(ids.is_reused(&["op".into()], b"1", 1, NOW).unwrap());
    }

    #[test]
    fn an_acknowledgement_without_an_id_goes_by_the_addresses_unless_two_users_share_them() {
        let mut ids = ReceiptIds::new(Arc::new(MemoryDisk::default()));
        send(&mut ids, 1, "ann", 0x08);
        assert_eq!(user(&mut ids, 0x10, b"yes"), Some("ann".into()));
        send(&mut ids, 2, "bob", 0x08);
        assert_eq!(user(&mut ids, 0x10, b"yes"), None);
    }
}
