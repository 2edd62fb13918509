//! Whose receipt it is. Unmatched is better than misdelivered.

use crate::config::Name;
use crate::smpp::receipt::Receipt;
use crate::smpp::smsc_id::HexId;
use crate::smpp::tlv::Tag;
use crate::smpp::{Address, Sm, smsc_id};
use crate::storage::{IdUse, SmscIds, Stored};
use crate::time::Time;

/// The SMSC account that a receipt has come from.
#[derive(Clone, Copy)]
pub struct Account<'a> {
    pub labels: &'a [Name],
    pub hex_id: Option<HexId>,
    /// Whether other nodes send by it too, and so have ids that this one does not know.
    pub is_shared: bool,
}

#[derive(Debug)]
pub struct Match<'a> {
    pub label: &'a Name,
    pub id_use: IdUse,
    /// If not, an id that is yet to be given could fit the receipt better.
    pub is_exact: bool,
    /// Whether the receipt has that id's number, however it is spelled.
    pub is_same_number: bool,
}

impl Match<'_> {
    /// `phone` is the last digits of a number.
    pub fn was_sent_to(&self, phone: u32) -> bool {
        self.id_use.recipient == phone
    }
}

/// The use of an id that the receipt is about.
pub fn find<'a>(
    ids: &mut SmscIds,
    account: Account<'a>,
    receipt: &Receipt,
    now: Time,
) -> Stored<Option<Match<'a>>> {
    let Some((id, is_converted)) = receipt.exact_id(account.hex_id) else {
        return Ok(None);
    };
    let mut found = ids.alike(account.labels, &id, now)?;
    let exact = match is_converted {
        true => (found.len() == 1).then_some(0),
        false => found.iter().position(|(_, id_use)| id_use.spelling[..] == *id),
    };
    if let Some(index) = exact {
        let (label, id_use) = found.swap_remove(index);
        return Ok(Some(Match { label, id_use, is_exact: true, is_same_number: true }));
    }
    if let Some(tlv) = receipt.tlv_id().filter(|_| !account.is_shared) {
        let other_base = account.hex_id.and_then(|hex| hex.as_answered(tlv));
        let text = receipt.converted_text_id(account.hex_id).filter(|_| receipt.has_smscs_text());
        for looser in [Some(tlv), other_base.as_deref(), text.as_ref().map(|(id, _)| &**id)] {
            found.extend(
                looser
                    .map(|id| ids.alike(account.labels, id, now))
                    .transpose()?
                    .into_iter()
                    .flatten(),
            );
        }
    }
    let Some((label, id_use)) = found.pop() else { return Ok(None) };
    let is_sole = found.iter().all(|(_, other)| other.spelling == id_use.spelling);
    // In a number, neither zeros nor case can tell two ids apart, so no other node has the id.
    let is_same_number = smsc_id::without_zeros(&id) == smsc_id::without_zeros(&id_use.spelling)
        || smsc_id::are_alike(&id, &id_use.spelling)
            && smsc_id::is_hex(&id)
            && smsc_id::is_hex(&id_use.spelling);
    let is_safe = is_sole && (is_same_number || !account.is_shared);
    Ok(is_safe.then_some(Match { label, id_use, is_exact: false, is_same_number }))
}

/// A stand-in for an id, by which an SME acknowledgement that names none is known: the two
/// addresses, and user_message_reference (§5.3.2.17). No SMSC's id starts with a NUL.
pub fn conversation(sender: Address, phone: Address, sm: &Sm) -> Vec<u8> {
    let reference = sm.tlvs.number(Tag::UserMessageReference).map(|number| number.to_string());
    [b"", &*sender.normal(), reference.unwrap_or_default().as_bytes(), &phone.normal()].join(&0)
}

pub fn is_conversation(id: &[u8]) -> bool {
    id.first() == Some(&0)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::time::Duration;

    use super::*;
    use crate::smpp::tlv::{self, Tlvs};
    use crate::storage::MemoryDisk;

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
        let mut ids = SmscIds::new(Arc::new(MemoryDisk::default()));
        ids.set_lifetime(Duration::from_secs(60));
        for (message, id) in (0..).zip(given) {
            let id_use = IdUse {
                spelling: id.as_bytes().into(),
                message,
                sent: NOW.0,
                recipient: 0,
                owner: None,
            };
            ids.record("op", id_use, NOW).unwrap();
        }
        let (text, mut tlvs) = (format!("id:{text} stat:DELIVRD"), Vec::new());
        tlv::put(&mut tlvs, Tag::ReceiptedMessageId, tlv.as_bytes());
        let sm =
            Sm { esm_class: 4, short_message: text.as_bytes(), tlvs: Tlvs(&tlvs), ..Sm::default() };
        let account = Account { labels: &["op".into()], hex_id, is_shared };
        let found = find(&mut ids, account, &Receipt::of(&sm).unwrap(), NOW).unwrap();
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
