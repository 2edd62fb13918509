//! Which use of an SMSC's id a receipt is about. A receipt is better left unmatched than given to the
//! wrong user.

use smallvec::SmallVec;

use super::id_cache::{IdCache, KnownUse};
use crate::config::Name;
use crate::smpp::receipt::Receipt;
use crate::smpp::smsc_id::HexId;
use crate::smpp::tlv::Tag;
use crate::smpp::{Address, Sm, smsc_id};
use crate::storage::IdUse;
use crate::time::Time;

/// The SMSC account that a receipt has come from.
#[derive(Clone, Copy)]
pub struct Account<'a> {
    pub labels: &'a [Name],
    pub hex_id: Option<HexId>,
    /// Whether other nodes send by it too, and so have ids that this node does not know.
    pub is_shared: bool,
}

#[derive(Debug)]
pub struct Match {
    pub label: Name,
    pub id_use: IdUse,
    /// If not, an id that is yet to be given could fit the receipt better.
    pub is_exact: bool,
    /// Whether the receipt has that id's number, however it is spelled.
    pub is_same_number: bool,
    /// Whether nothing in the store could change the match, so that the store need not be read.
    pub needs_no_read: bool,
}

impl Match {
    fn exact(known: &KnownUse) -> Match {
        let (label, id_use) = (known.label.clone(), known.id_use.clone());
        Match { label, id_use, is_exact: true, is_same_number: true, needs_no_read: false }
    }

    /// `phone` is the last digits of a number.
    pub fn was_sent_to(&self, phone: u32) -> bool {
        self.id_use.recipient == phone
    }
}

/// All ids that `by_id` and `by_conversation` look at for a receipt.
pub fn ids_named(account: Account, receipt: &Receipt) -> Vec<Vec<u8>> {
    let mut ids = looser_readings(account, receipt);
    ids.extend(receipt.exact_id(account.hex_id).map(|(id, _)| id.into()));
    ids.extend(receipt.is_acknowledgement().then(|| conversation_of(receipt)));
    ids
}

/// The other ids that a receipt with a TLV may mean, if its exact id matches nothing.
fn looser_readings(account: Account, receipt: &Receipt) -> Vec<Vec<u8>> {
    let Some(tlv) = receipt.tlv_id().filter(|_| !account.is_shared) else { return Vec::new() };
    let other_base = account.hex_id.and_then(|hex| hex.as_answered(tlv));
    let text = receipt.converted_text_id(account.hex_id).filter(|_| receipt.has_smscs_text());
    [Some(tlv.into()), other_base, text.map(|(id, _)| id.into())].into_iter().flatten().collect()
}

/// The use of an id that the receipt is about, among those in the cache.
pub fn by_id(cache: &IdCache, account: Account, receipt: &Receipt, now: Time) -> Option<Match> {
    let (id, is_converted) = receipt.exact_id(account.hex_id)?;
    let mut found = cache.alike(account.labels, &id, now);
    let exact = match found[..] {
        // A conversion between hex and decimal loses letter case and leading zeros.
        [only] if is_converted || only.id_use.is_vague() => Some(only),
        _ if is_converted => None,
        _ => found.iter().copied().find(|known| known.id_use.spelling[..] == *id),
    };
    if let Some(known) = exact {
        let is_its_phone = || known.id_use.recipient == receipt.sm().source.tail();
        let needs_no_read = known.is_noted && (!is_converted || is_its_phone());
        return Some(Match { needs_no_read, ..Match::exact(known) });
    }

    for looser in looser_readings(account, receipt) {
        found.extend(cache.alike(account.labels, &looser, now));
    }
    let known = found.pop()?;
    let spelling = &known.id_use.spelling;
    let is_sole = found.iter().all(|other| other.id_use.spelling == *spelling);
    // In a number, neither zeros nor case can tell two ids apart, so no other node has the id.
    let is_same_number = smsc_id::without_zeros(&id) == smsc_id::without_zeros(spelling)
        || smsc_id::are_alike(&id, spelling) && smsc_id::is_hex(&id) && smsc_id::is_hex(spelling);
    let is_safe = is_sole && (is_same_number || !account.is_shared);
    is_safe.then(|| Match { is_exact: false, is_same_number, ..Match::exact(known) })
}

/// The message that an SME acknowledgement without an id is about. If two users write to the phone
/// from one address, it could be about either, and so it matches neither.
pub fn by_conversation(
    cache: &IdCache,
    account: Account,
    receipt: &Receipt,
    now: Time,
) -> Option<Match> {
    let found: SmallVec<_> = cache.alike(account.labels, &conversation_of(receipt), now);
    if let [only] = found[..] { Some(Match::exact(only)) } else { None }
}

fn conversation_of(receipt: &Receipt) -> Vec<u8> {
    let sm = receipt.sm();
    conversation(sm.destination, sm.source, sm)
}

/// A stand-in for an id, by which an SME acknowledgement that names none is matched. It has the two
/// addresses, and user_message_reference (§5.3.2.17).
pub fn conversation(sender: Address, phone: Address, sm: &Sm) -> Vec<u8> {
    let reference = sm.tlvs.number(Tag::UserMessageReference).map(|number| number.to_string());
    [b"", &*sender.normal(), reference.unwrap_or_default().as_bytes(), &phone.normal()].join(&0)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::core::receipts::id_cache::loose;
    use crate::smpp::tlv::{self, Tlvs};

    const NOW: Time = Time(1_000_000);
    const HEX: (Option<HexId>, bool) = (Some(HexId::Answer), false);
    const HEX_RECEIPTS: (Option<HexId>, bool) = (Some(HexId::Receipt), false);
    const PLAIN: (Option<HexId>, bool) = (None, false);
    const SHARED: (Option<HexId>, bool) = (None, true);

    /// Which of the `given` ids a receipt with this TLV and this id in its text is about.
    fn owner<'a>(
        (hex_id, is_shared): (Option<HexId>, bool),
        given: &[&'a str],
        tlv: &str,
        text: &str,
    ) -> Option<&'a str> {
        let mut cache = IdCache::default();
        cache.lifetime = Duration::from_secs(60);
        for (message, id) in (0..).zip(given) {
            let spelling = id.as_bytes().into();
            let id_use = IdUse { spelling, message, sent: NOW.0, recipient: 1, owner: None };
            cache.found(vec![("op".into(), loose(id.as_bytes()).into_vec())], vec![vec![id_use]]);
        }
        let (text, mut tlvs) = (format!("id:{text} stat:DELIVRD"), Vec::new());
        tlv::put(&mut tlvs, Tag::ReceiptedMessageId, tlv.as_bytes());
        let sm =
            Sm { esm_class: 4, short_message: text.as_bytes(), tlvs: Tlvs(&tlvs), ..Sm::default() };
        let account = Account { labels: &["op".into()], hex_id, is_shared };
        let found = by_id(&cache, account, &Receipt::of(&sm).unwrap(), NOW);
        found.map(|found| given[found.id_use.message as usize])
    }

    #[test]
    fn the_exact_reading_wins() {
        assert_eq!(owner(PLAIN, &["4kZa", "4kZA"], "", "4kZa"), Some("4kZa"));
        assert_eq!(owner(PLAIN, &["10", "010"], "010", ""), Some("010"));
        assert_eq!(owner(PLAIN, &["10", "16"], "10", "16"), Some("10"));
        assert_eq!(owner(HEX, &["10", "16"], "16", ""), Some("16"));
        assert_eq!(owner(HEX, &["10", "16"], "", "16"), Some("10"));
        assert_eq!(owner(HEX, &["10", "16"], "16", "16"), Some("10"));
        assert_eq!(owner(HEX_RECEIPTS, &["10", "16"], "", "10"), Some("16"));
        assert_eq!(owner(HEX_RECEIPTS, &["10", "16"], "10", "a"), Some("10"));
    }

    #[test]
    fn a_looser_reading_holds_only_where_it_can_be_no_other_messages() {
        assert_eq!(owner(PLAIN, &["00aBc"], "", "ABC"), Some("00aBc"));
        assert_eq!(owner(PLAIN, &["4kZa", "4kZA"], "", "4KZA"), None);
        assert_eq!(owner(PLAIN, &["16"], "other", "16"), Some("16"));
        assert_eq!(owner(PLAIN, &["010", "16"], "10", "16"), None);
        assert_eq!(owner(HEX, &["10"], "16", ""), Some("10"));
        assert_eq!(owner(PLAIN, &["10"], "", "16"), None);
    }

    #[test]
    fn with_other_nodes_only_the_same_number_is_read_loosely() {
        assert_eq!(owner(SHARED, &["00ab"], "", "AB"), Some("00ab"));
        assert_eq!(owner(SHARED, &["4kZa"], "", "4kZA"), None);
        assert_eq!(owner(SHARED, &["16"], "10", "16"), None);
    }
}
