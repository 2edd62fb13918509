//! Decides whether a delivery is the receipt for the probe's message, and which connector options
//! the daemon would need to match that receipt.

use crate::config::Outgoing;
use crate::core::Hint;
use crate::smpp::receipt::Receipt;
use crate::smpp::smsc_id::{HexId, are_alike, without_zeros};
use crate::smpp::{Address, Sm};

/// A shorter id that matches only after conversion between hex and decimal may well be another
/// message's id, so the phone number must then match too.
const DISTINCTIVE_DIGITS: usize = 4;

pub struct Finding {
    /// The receipt's state and ids, as a sentence for the report.
    pub saw: String,
    pub hints: Vec<Hint>,
    /// Whether the id would look the same in hex and in decimal.
    pub is_in_both_bases: bool,
}

/// Returns None unless `sm` is the receipt for the message to `phone` that the SMSC gave this `id`.
pub fn examine(sm: &Sm, id: &[u8], phone: Address, outgoing: &Outgoing) -> Option<Finding> {
    let receipt = Receipt::marked_or_presumed(sm)?;
    let is_distinctive = without_zeros(id).len() >= DISTINCTIVE_DIGITS
        || !id.iter().all(u8::is_ascii_digit)
        || [sm.source, sm.destination].iter().any(|it| it.tail() == phone.tail());
    let own = outgoing.hex_id;
    let readings = [own]
        .into_iter()
        .chain(HexId::ALL)
        .filter(|&hex| hex == own || hex.is_none() || is_distinctive);
    let is_our_id = |reading: Option<(std::borrow::Cow<[u8]>, bool)>| {
        reading.is_some_and(|(it, _)| are_alike(&it, id))
    };
    let by_looser_reading = |&hex: &Option<HexId>| {
        let other_base = hex.zip(receipt.tlv_id()).and_then(|(hex, tlv)| hex.as_answered(tlv));
        is_our_id(receipt.converted_text_id(hex)) || other_base.is_some_and(|it| are_alike(&it, id))
    };
    let exact = readings.clone().find(|&hex| is_our_id(receipt.exact_id(hex)));
    let hex = exact.or_else(|| readings.clone().find(by_looser_reading))?;

    let lacks_mark = receipt.is_presumed() && !outgoing.has_text_receipts;
    let hints =
        [(hex != own).then_some(Hint::HexId(hex)), lacks_mark.then_some(Hint::TextReceipts)];
    let places = [("its text", receipt.text_id()), ("receipted_message_id", receipt.tlv_id())];
    let ids =
        places.iter().filter_map(|&(place, id)| Some(format!("{} in {place}", id?.escape_ascii())));
    Some(Finding {
        saw: format!(
            "state {}, with the id {}; the answer had {}",
            receipt.state_word().escape_ascii(),
            ids.collect::<Vec<_>>().join(" and "),
            id.escape_ascii()
        ),
        hints: hints.into_iter().flatten().collect(),
        is_in_both_bases: matches!(without_zeros(id), [b'0'..=b'9']),
    })
}
