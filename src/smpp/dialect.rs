//! Rewrites messages for peers that do not support all of SMPP 3.4.

use super::message::{MAX_SHORT_MESSAGE, UDH_INDICATOR};
use super::tlv::{self, Tag, Tlvs};
use super::{Part, Sm, udh, validity};

/// The most octets that a user data header may have, if a concatenation element is to be added.
const MAX_HEADER: usize = 130;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Dialect {
    Full,
    NoDataSm,
    /// SMPP 3.3, which has neither data_sm nor TLVs.
    Old,
}

impl Dialect {
    pub fn takes(self, sm: &Sm) -> bool {
        match self {
            Dialect::Full => true,
            Dialect::NoDataSm => !sm.is_data_sm,
            Dialect::Old => !sm.is_data_sm && sm.tlvs.0.is_empty(),
        }
    }

    /// Rewrites `sm` as submit_sm or deliver_sm bodies that this dialect allows. For SMPP 3.3, a
    /// long message_payload is split into the parts of a long message, which get this `reference`.
    pub fn translate(self, sm: &Sm, reference: u8) -> Vec<Vec<u8>> {
        let lifetime =
            sm.tlvs.number(Tag::QosTimeToLive).filter(|&it| it > 0 && sm.validity.is_empty());
        let period = lifetime.map(|seconds| validity::relative(seconds.into()));
        let validity = period.as_deref().unwrap_or(sm.validity);
        let sm = Sm { is_data_sm: false, validity, ..*sm };
        match self {
            Dialect::Old => without_tlvs(&sm, reference),
            _ => vec![with_short_message(&sm)],
        }
    }
}

/// Moves message_payload into short_message if it fits. A peer that lacks data_sm seldom reads
/// message_payload.
fn with_short_message(sm: &Sm) -> Vec<u8> {
    if sm.user_data().len() > MAX_SHORT_MESSAGE {
        return sm.to_vec();
    }
    let mut tlvs = Vec::new();
    let kept = sm.tlvs.filter(|&(tag, _)| Tag::from(tag) != Tag::MessagePayload);
    kept.for_each(|(tag, value)| tlv::put(&mut tlvs, tag, value));
    Sm { short_message: sm.user_data(), tlvs: Tlvs(&tlvs), ..*sm }.to_vec()
}

fn without_tlvs(sm: &Sm, reference: u8) -> Vec<Vec<u8>> {
    let (header, content) = (header_with_tlvs(sm), sm.content());
    let has_own_length = sm.part().is_some() || !sm.short_message.is_empty();
    if has_own_length && user_data(&header, content).len() <= MAX_SHORT_MESSAGE {
        return vec![body(sm, &header, content)];
    }
    // A header above `MAX_HEADER` leaves no room in an SMS, so it is split as if it were content.
    let (header, content) =
        if header.len() > MAX_HEADER { (Vec::new(), sm.user_data()) } else { (header, content) };
    let (contents, mut bodies) = (sm.alphabet().cut(header.len(), content), Vec::new());
    // A long message has at most 255 parts.
    for (index, contents) in contents.chunks(255).enumerate() {
        let reference = reference.wrapping_add(index as u8).into();
        for (number, content) in (1..=255).zip(contents) {
            let part = Part::new(reference, contents.len() as u8, number);
            let header = [header.clone(), part.map(Part::element).unwrap_or_default()].concat();
            bodies.push((header, content));
        }
    }
    let last = bodies.len() - 1;
    let piece = |(index, (header, content)): (usize, &(Vec<u8>, &&[u8]))| {
        // The sender expects one receipt, so only the last part asks for a receipt.
        let registered_delivery = if index == last { sm.registered_delivery } else { 0 };
        body(&Sm { registered_delivery, ..*sm }, header, content)
    };
    bodies.iter().enumerate().map(piece).collect()
}

/// The elements of the message's user data header, plus elements for the concatenation and the
/// ports if only TLVs give those.
fn header_with_tlvs(sm: &Sm) -> Vec<u8> {
    let (header, _) = sm.split();
    let part = sm.part().filter(|_| header.part().is_none());
    let ports = Some(sm.ports()).filter(|&ports| ports != (0, 0) && header.ports().is_none());
    let added = [part.map(Part::element), ports.map(udh::ports_element)];
    header.0.iter().copied().chain(added.into_iter().flatten().flatten()).collect()
}

fn user_data(header: &[u8], content: &[u8]) -> Vec<u8> {
    if header.is_empty() {
        content.into()
    } else {
        [&[header.len() as u8], header, content].concat()
    }
}

fn body(sm: &Sm, header: &[u8], content: &[u8]) -> Vec<u8> {
    let esm_class =
        sm.esm_class & !UDH_INDICATOR | if header.is_empty() { 0 } else { UDH_INDICATOR };
    Sm { esm_class, short_message: &user_data(header, content), tlvs: Tlvs::default(), ..*sm }
        .to_vec()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::smpp::Command;

    fn translate(dialect: Dialect, data_coding: u8, tlvs: &[(Tag, &[u8])]) -> Vec<Vec<u8>> {
        let tlvs: Vec<_> = tlvs.iter().map(|&(tag, value)| (tag.into(), value)).collect();
        let sm = Sm { is_data_sm: true, registered_delivery: 1, data_coding, ..Sm::default() };
        dialect.translate(&Sm::parse(Command::DataSm, &sm.with_tlvs(&tlvs)).unwrap(), 9)
    }

    fn read(body: &[u8]) -> Sm<'_> {
        Sm::parse(Command::SubmitSm, body).unwrap()
    }

    #[test]
    fn what_tlvs_say_of_the_part_the_ports_and_the_lifetime_goes_into_fields() {
        let tlvs: [(Tag, &[u8]); 7] = [
            (Tag::MessagePayload, b"hi"),
            (Tag::SarMsgRefNum, &[1, 2]),
            (Tag::SarTotalSegments, &[3]),
            (Tag::SarSegmentSeqnum, &[2]),
            (Tag::DestPort, &[0x0B, 0x84]),
            (Tag::QosTimeToLive, &[0, 0, 0, 90]),
            (Tag::UserMessageReference, &[0, 5]),
        ];
        let [body] = &translate(Dialect::Old, 0, &tlvs)[..] else { panic!() };
        let sm = read(body);
        assert_eq!(sm.short_message, b"\x0c\x08\x04\x01\x02\x03\x02\x05\x04\x0b\x84\0\0hi");
        assert_eq!((sm.esm_class, sm.validity), (0x40, &b"000000000130000R"[..]));
        assert!(Dialect::Old.takes(&sm));
    }

    #[test]
    fn a_long_payload_becomes_parts_of_which_the_last_asks_for_the_receipt() {
        let text = b"\0a".repeat(150);
        let bodies = translate(Dialect::Old, 8, &[(Tag::MessagePayload, &text)]);
        let parts: Vec<Sm> = bodies.iter().map(|body| read(body)).collect();
        let summary =
            |sm: &Sm| (sm.part().unwrap().number, sm.content().len(), sm.registered_delivery);
        assert_eq!(
            Vec::from_iter(parts.iter().map(summary)),
            [(1, 134, 0), (2, 134, 0), (3, 32, 1)]
        );
    }

    #[test]
    fn a_peer_that_lacks_only_data_sm_keeps_the_tlvs() {
        for length in [2, 300] {
            let text = vec![b'a'; length];
            let tlvs = [(Tag::MessagePayload, &text[..]), (Tag::UserMessageReference, &[0, 5])];
            let [body] = &translate(Dialect::NoDataSm, 0, &tlvs)[..] else { panic!() };
            let sm = read(body);
            assert_eq!((sm.user_data(), sm.short_message.is_empty()), (&text[..], length == 300));
            assert_eq!(sm.tlvs.number(Tag::UserMessageReference), Some(5));
        }
    }
}
