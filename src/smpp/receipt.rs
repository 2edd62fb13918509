//! Delivery receipts (Appendix B): finds and replaces the message id in an SMSC's receipt, and
//! writes receipts of our own.
//!
//! No two operators write the text alike, so only the id, the state and the error are read.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::ops::Range;

use super::message::MAX_SHORT_MESSAGE;
use super::smsc_id::HexId;
use super::tlv::{self, Tag, Tlvs};
use super::{Cursor, MessageState, Sm};
use crate::time::Time;

/// The message-type bits of esm_class (§5.2.12).
const TYPE_BITS: u8 = 0x3C;
const DELIVERY_RECEIPT: u8 = 0x04;
const DELIVERY_ACKNOWLEDGEMENT: u8 = 0x08;
const MANUAL_ACKNOWLEDGEMENT: u8 = 0x10;
const INTERMEDIATE_NOTIFICATION: u8 = 0x20;

const STATE_WORDS: [(MessageState, &str); 8] = [
    (MessageState::Enroute, "ENROUTE"),
    (MessageState::Accepted, "ACCEPTD"),
    (MessageState::Delivered, "DELIVRD"),
    (MessageState::Expired, "EXPIRED"),
    (MessageState::Deleted, "DELETED"),
    (MessageState::Undeliverable, "UNDELIV"),
    (MessageState::Unknown, "UNKNOWN"),
    (MessageState::Rejected, "REJECTD"),
];

pub struct Receipt<'a> {
    sm: Sm<'a>,
    text: Text<'a>,
    is_presumed: bool,
}

impl<'a> Receipt<'a> {
    fn new(sm: &Sm<'a>) -> Receipt<'a> {
        Receipt { sm: *sm, text: Text::new(sm.user_data()), is_presumed: false }
    }

    /// The receipt that `sm` is, or None for a mobile-originated message. The text alone never
    /// makes a message a receipt, since anyone with a phone could write such a text.
    pub fn of(sm: &Sm<'a>) -> Option<Receipt<'a>> {
        Some(Receipt::new(sm)).filter(Receipt::is_by_smsc)
    }

    /// As `of`, but an unmarked message whose text has an id and a state is presumed to be a
    /// receipt too. Its esm_class is then changed to say "delivery receipt".
    pub fn marked_or_presumed(sm: &Sm<'a>) -> Option<Receipt<'a>> {
        let mut receipt = Receipt::new(sm);
        if receipt.is_by_smsc() {
            return Some(receipt);
        }
        receipt.sm.esm_class = sm.esm_class & !TYPE_BITS | DELIVERY_RECEIPT;
        receipt.is_presumed = true;
        let reads_like_one = receipt.text_id().is_some() && !receipt.state_word().is_empty();
        (reads_like_one && sm.part().is_none()).then_some(receipt)
    }

    pub fn is_presumed(&self) -> bool {
        self.is_presumed
    }

    /// Whether esm_class or the TLVs mark this as an SMSC's receipt or intermediate notification.
    pub fn is_by_smsc(&self) -> bool {
        self.sm.esm_class & (DELIVERY_RECEIPT | INTERMEDIATE_NOTIFICATION) != 0
            || self.tlv_id().is_some_and(|id| self.reports_on(id))
    }

    /// None unless `sm` is an SME acknowledgement (§2.11), which the recipient sends, not the SMSC.
    pub fn acknowledgement(sm: &Sm<'a>) -> Option<Receipt<'a>> {
        Some(Receipt::new(sm)).filter(Receipt::is_acknowledgement)
    }

    pub fn is_acknowledgement(&self) -> bool {
        matches!(self.sm.esm_class & TYPE_BITS, DELIVERY_ACKNOWLEDGEMENT | MANUAL_ACKNOWLEDGEMENT)
    }

    /// Whether the text is surely written by the SMSC, and not by a phone's user.
    pub fn has_smscs_text(&self) -> bool {
        self.sm.esm_class & (DELIVERY_RECEIPT | INTERMEDIATE_NOTIFICATION) != 0
            || self.tlv_state().is_some()
    }

    pub fn sm(&self) -> &Sm<'a> {
        &self.sm
    }

    /// Whether a PDU with the receipted_message_id `id`, but no receipt bit in esm_class, is a
    /// receipt. The TLV alone proves nothing: some operators put their own ticket number in that
    /// TLV in mobile-originated messages.
    fn reports_on(&self, id: &[u8]) -> bool {
        self.sm.esm_class & TYPE_BITS != 0
            || self.tlv_state().is_some()
            || self.sm.tlvs.get(Tag::NetworkErrorCode).is_some()
            || self.sm.user_data().is_empty()
            || self.text.state().is_some()
            || self.text_id() == Some(id)
    }

    pub fn tlv_id(&self) -> Option<&[u8]> {
        tlv_id(&self.sm)
    }

    pub fn text_id(&self) -> Option<&[u8]> {
        self.text.id().filter(|id| !id.is_empty())
    }

    /// The SMSC's id for the message, from the TLV or else from the text. The flag is true if the
    /// id was converted between hex and decimal, which loses letter case and leading zeros.
    pub fn exact_id(&self, hex: Option<HexId>) -> Option<(Cow<'_, [u8]>, bool)> {
        // With HEXID, a TLV that repeats the text's id is in the text's base, so it needs
        // converting too.
        match self.tlv_id().filter(|&tlv| hex.is_none() || Some(tlv) != self.text_id()) {
            Some(tlv) => Some((tlv.into(), false)),
            None => self.converted_text_id(hex),
        }
    }

    pub fn converted_text_id(&self, hex: Option<HexId>) -> Option<(Cow<'_, [u8]>, bool)> {
        let text = self.text_id()?;
        let converted = hex.and_then(|hex| hex.as_answered(text));
        Some(converted.map_or((text.into(), false), |id| (id.into(), true)))
    }

    pub fn state_word(&self) -> &[u8] {
        let by_tlv = || self.tlv_state().map(|state| state_word(state).as_bytes());
        self.text.state().or_else(by_tlv).unwrap_or_default()
    }

    /// The error code as the text has it, or else from network_error_code. Empty if there is none.
    pub fn error(&self) -> Cow<'_, [u8]> {
        let in_text = self.text.error().map(Cow::Borrowed);
        let in_tlv = || self.network_error().map(|code| format!("{code:03}").into_bytes().into());
        in_text.or_else(in_tlv).unwrap_or_default()
    }

    /// The code in network_error_code, without the first byte, which is the type of network.
    fn network_error(&self) -> Option<u32> {
        self.sm.tlvs.number(Tag::NetworkErrorCode).map(|code| code & 0xFFFF)
    }

    /// Accepts any state that starts with DELIV or deliv, since operators also write DELIVERED.
    pub fn is_delivered(&self) -> bool {
        let word = self.state_word();
        word.get(..5).is_some_and(|start| start.eq_ignore_ascii_case(b"DELIV"))
            || self.tlv_state() == Some(MessageState::Delivered)
    }

    fn tlv_state(&self) -> Option<MessageState> {
        self.sm.tlvs.number(Tag::MessageState).map(|state| (state as u8).into())
    }

    /// Whether no later receipt can follow for the message. An unrecognised state counts as not
    /// final, which only keeps the mapping from the SMSC's id to ours for longer.
    pub fn is_final(&self) -> bool {
        use MessageState::{Accepted, Enroute, Scheduled};
        let word = self.state_word();
        let by_word = STATE_WORDS.iter().find(|(_, w)| word.eq_ignore_ascii_case(w.as_bytes()));
        let states = [self.tlv_state(), by_word.map(|&(state, _)| state)];
        self.sm.esm_class & TYPE_BITS == DELIVERY_RECEIPT
            && states.iter().any(Option::is_some)
            && !states.iter().any(|state| matches!(state, Some(Scheduled | Enroute | Accepted)))
    }

    /// The body with `id` as the message id, both in the text and in receipted_message_id.
    pub fn with_id(&self, id: &[u8]) -> Vec<u8> {
        self.with_ids(id, id)
    }

    /// The body with `id` in its text, and `tlv_id` in receipted_message_id.
    pub fn with_ids(&self, id: &[u8], tlv_id: &[u8]) -> Vec<u8> {
        let mut tlvs = Vec::with_capacity(self.sm.tlvs.0.len() + id.len());
        self.sm.tlvs.copy_to(&mut tlvs, |tag, value| match tag {
            Tag::ReceiptedMessageId => Some([tlv_id, b"\0"].concat()),
            Tag::MessagePayload => Some(Text::new(value).with_id(id, u16::MAX.into())),
            _ => None,
        });
        let room = MAX_SHORT_MESSAGE.max(self.sm.short_message.len());
        let text = match std::ptr::eq(self.text.bytes, self.sm.short_message) {
            true => self.text.with_id(id, room),
            false => Text::new(self.sm.short_message).with_id(id, room),
        };
        Sm { short_message: &text, tlvs: Tlvs(&tlvs), ..self.sm }.to_vec()
    }

    /// The body of a deliver_sm without TLVs, for SMPP 3.3. If the SMSC's text lacks the id, or a
    /// state that only a TLV gives, a standard text for the message `id` replaces that text.
    pub fn in_text(&self, id: &str, done: Time) -> Vec<u8> {
        let mark = if self.sm.esm_class & TYPE_BITS == 0 { DELIVERY_RECEIPT } else { 0 };
        let esm_class = self.sm.esm_class | mark;
        let plain = Sm { is_data_sm: false, esm_class, tlvs: Tlvs::default(), ..self.sm };
        if self.text_id().is_some() && (self.text.state().is_some() || self.tlv_state().is_none()) {
            let text = self.text.bytes;
            return Sm { short_message: &text[..text.len().min(MAX_SHORT_MESSAGE)], ..plain }
                .to_vec();
        }
        let by_word = STATE_WORDS.iter().find(|(_, word)| word.as_bytes() == self.state_word());
        let state = self.tlv_state().or(by_word.map(|&(state, _)| state));
        let error = self.network_error().unwrap_or(0);
        let state = state.unwrap_or(MessageState::Unknown);
        let text = Outcome { id, state, error, submitted: done, done, with_tlvs: false }.text();
        Sm { short_message: &text, data_coding: 0, esm_class: esm_class & TYPE_BITS, ..plain }
            .to_vec()
    }
}

fn tlv_id<'a>(sm: &Sm<'a>) -> Option<&'a [u8]> {
    let value = sm.tlvs.get(Tag::ReceiptedMessageId)?;
    Some(Cursor::new(value).loose_string()).filter(|id| !id.is_empty())
}

pub fn state_word(state: MessageState) -> &'static str {
    STATE_WORDS.iter().find(|(known, _)| *known == state).map_or("UNKNOWN", |(_, word)| word)
}

/// A receipt's text. Some SMSCs write it in UTF-16 (`wide`), so searches use `narrow`, which has
/// one byte per character.
struct Text<'a> {
    bytes: &'a [u8],
    narrow: Cow<'a, [u8]>,
    wide: bool,
    /// The positions in `narrow` of the values of the first `id:`, `stat:` and `err:`, found on first use.
    values: OnceCell<[Option<Range<usize>>; 3]>,
}

impl<'a> Text<'a> {
    fn new(bytes: &'a [u8]) -> Text<'a> {
        let wide = matches!(bytes, [0, _, 0, ..]);
        let narrow = match wide {
            true => bytes.chunks_exact(2).map(|pair| pair[1]).collect(),
            false => Cow::Borrowed(bytes),
        };
        Text { bytes, narrow, wide, values: OnceCell::new() }
    }

    fn id_range(&self) -> Option<Range<usize>> {
        self.values()[0].clone()
    }

    fn id(&self) -> Option<&[u8]> {
        self.id_range().map(|range| &self.narrow[range])
    }

    fn state(&self) -> Option<&[u8]> {
        self.values()[1].clone().map(|range| &self.narrow[range])
    }

    fn error(&self) -> Option<&[u8]> {
        self.values()[2].clone().map(|range| &self.narrow[range])
    }

    fn values(&self) -> &[Option<Range<usize>>; 3] {
        self.values.get_or_init(|| {
            let (text, mut values) = (&*self.narrow, [None, None, None]);
            for colon in memchr::memchr_iter(b':', text) {
                let (index, before) = match &text[..colon] {
                    [before @ .., b'i' | b'I', b'd' | b'D'] => (0, before),
                    [before @ .., b's' | b'S', b't' | b'T', b'a' | b'A', b't' | b'T'] => {
                        (1, before)
                    }
                    [before @ .., b'e' | b'E', b'r' | b'R', b'r' | b'R'] => (2, before),
                    _ => continue,
                };
                if before.last().is_some_and(u8::is_ascii_alphabetic) {
                    continue;
                }
                values[index].get_or_insert_with(|| self.value_at(colon + 1));
                if values.iter().all(Option::is_some) {
                    break;
                }
            }
            values
        })
    }

    /// The position in `narrow` of the value after a label that ends at `start`.
    fn value_at(&self, start: usize) -> Range<usize> {
        let text = &*self.narrow;
        let word = |at: usize| at..at + text[at..].iter().take_while(|&&b| b > b' ').count();
        if text.get(start) != Some(&b' ') {
            return word(start);
        }
        // After a space comes either the value, or the next label because the value is empty.
        let next = word(start + 1);
        let labels_next = text[next.clone()].contains(&b':')
            || text[next.end..].to_ascii_lowercase().starts_with(b" date:");
        if labels_next { start..start } else { next }
    }

    /// The text with `id` in place of its id, cut to `room` bytes. If the cut would reach the id,
    /// the id is moved to the front.
    fn with_id(&self, id: &[u8], room: usize) -> Vec<u8> {
        let Some(old) = self.id_range() else { return self.bytes.into() };
        let (width, id): (usize, Cow<[u8]>) = match self.wide {
            true => (2, id.iter().flat_map(|&byte| [0, byte]).collect()),
            false => (1, id.into()),
        };
        let (before, after) = (&self.bytes[..old.start * width], &self.bytes[old.end * width..]);
        let mut text = match before.len() + id.len() <= room {
            true => [before, &id, after].concat(),
            false if self.wide => [b"\0i\0d\0:", &*id, b"\0 ", before].concat(),
            false => [b"id:", &*id, b" ", before].concat(),
        };
        text.truncate(room);
        text
    }
}

/// A receipt that we write ourselves.
pub struct Outcome<'a> {
    pub id: &'a str,
    pub state: MessageState,
    pub error: u32,
    pub submitted: Time,
    pub done: Time,
    /// False for an SMPP 3.3 peer, which knows no TLVs.
    pub with_tlvs: bool,
}

impl Outcome<'_> {
    fn text(&self) -> Vec<u8> {
        let date = |time: Time| {
            let at = jiff::tz::Offset::UTC.to_datetime(time.timestamp());
            let parts = [(at.year() % 100) as i8, at.month(), at.day(), at.hour(), at.minute()];
            parts.map(|part| [b'0' + part as u8 / 10, b'0' + part as u8 % 10])
        };
        let (submitted, done) = (date(self.submitted), date(self.done));
        // Appendix B gives the error three digits, but a vendor-specific status may need more.
        let mut error = itoa::Buffer::new();
        let error = error.format(self.error).as_bytes();
        [
            &b"id:"[..],
            self.id.as_bytes(),
            b" sub:001 dlvrd:00",
            if self.state == MessageState::Delivered { b"1" } else { b"0" },
            b" submit date:",
            submitted.as_flattened(),
            b" done date:",
            done.as_flattened(),
            b" stat:",
            state_word(self.state).as_bytes(),
            b" err:",
            &b"000"[error.len().min(3)..],
            error,
            b" text:",
        ]
        .concat()
    }

    /// The body of the deliver_sm that reports on `message`.
    pub fn body(&self, message: &Sm) -> Vec<u8> {
        let (text, mut tlvs) = (self.text(), Vec::new());
        if self.with_tlvs {
            tlv::put(&mut tlvs, Tag::ReceiptedMessageId, &[self.id.as_bytes(), b"\0"].concat());
            tlv::put(&mut tlvs, Tag::MessageState, &[self.state.into()]);
        }
        Sm {
            source: message.destination,
            destination: message.source,
            esm_class: DELIVERY_RECEIPT,
            short_message: &text,
            tlvs: Tlvs(&tlvs),
            ..Sm::default()
        }
        .to_vec()
    }
}
