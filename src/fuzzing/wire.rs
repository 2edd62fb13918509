//! Fuzz targets for the bytes that peers send: PDUs, receipts, texts and PROXY protocol headers.

use std::task::{Context, Poll, Waker};
use std::time::Duration;

use crate::connector::proxy::read_header;
use crate::smpp::receipt::Receipt;
use crate::smpp::smsc_id::HexId;
use crate::smpp::text::{Alphabet, encode};
use crate::smpp::tlv::Tag;
use crate::smpp::{
    Address, Bind, Command, Country, Dialect, Draft, Frames, Multi, Operation, Sm, validity,
    whole_frames,
};
use crate::time::Time;

pub fn streams() -> Vec<Vec<u8>> {
    vec![b"\0\0\0\x11\0\0\0\x04\0\0\0\0\0\0\0\x01x".repeat(3)]
}

pub fn frames(stream: &[u8]) {
    let (whole, mut again) = (&stream[..whole_frames(stream).unwrap_or(0)], Vec::new());
    Frames(whole).for_each(|pdu| pdu.header.write(&mut again, pdu.body));
    assert_eq!(again, whole);
    // Bytes from another node are not first cut to whole PDUs, so `Frames` must take any input.
    assert!(Frames(stream).map(|pdu| pdu.size()).sum::<usize>() <= stream.len());
}

pub fn bodies() -> Vec<Vec<u8>> {
    let sm = Sm {
        source: Address::guess(b"Bank"),
        destination: Address::guess(b"070-1234567"),
        esm_class: 0x44,
        validity: b"000001000000000R",
        short_message: b"\x05\x00\x03\x01\x02\x01 id:12 stat:DELIVRD text:\x1b\x65",
        ..Sm::default()
    };
    let data_sm = Sm { is_data_sm: true, esm_class: 0, ..sm };
    vec![
        sm.with_tlvs(&[(Tag::ReceiptedMessageId.into(), b"c\0")]),
        Sm { validity: b"300601140000008+", ..sm }.to_vec(),
        Sm { esm_class: 4, short_message: &[&[b' '; 250][..], b"id:1"].concat(), ..sm }.to_vec(),
        data_sm.with_tlvs(&[(Tag::MessagePayload.into(), b"\0i\0d\0:\x001\0 \0s\0t\0a\0t\0:\0A")]),
        data_sm.with_tlvs(&[
            (Tag::DestPort.into(), b"ab"),
            (Tag::MessagePayload.into(), &[b'a'; 300]),
        ]),
        b"\0\x01\x01a\0\x02\x01\x01\x011\0\x02l\0\0\0\0\0\0\0\0\0\0\x02hi".to_vec(),
        b"7\0\x01\x01a\0\0\0\x01\0\x02hi".to_vec(),
    ]
}

fn messages(body: &[u8]) -> impl Iterator<Item = (Command, Sm<'_>)> {
    let commands = [Command::SubmitSm, Command::DataSm].into_iter();
    commands.filter_map(|command| Some((command, Sm::parse(command, body).ok()?)))
}

pub fn views(body: &[u8]) {
    for (command, sm) in messages(body) {
        assert_eq!(sm.to_vec(), body);
        assert!(sm.segments() >= 1);
        let _ = (sm.text(), sm.part(), sm.ports(), sm.destination.tail());
        let country = Country::parse(["SE", "US", "AR", "IT"][usize::from(sm.priority % 4)]).ok();
        let _ = sm.destination.international(country);
        let shortened = validity::shortened(&sm, Duration::from_secs(5));
        assert!(shortened.is_none_or(|body| Sm::parse(command, &body).is_ok()));
        [Dialect::NoDataSm, Dialect::Old].into_iter().for_each(|dialect| translation(&sm, dialect));
    }
    if let Ok(multi) = Multi::parse(body) {
        for destination in multi.destinations.iter().flatten() {
            assert!(Sm::parse(Command::SubmitSm, &multi.submit_sm(*destination)).is_ok());
        }
    }
    for command in [Command::QuerySm, Command::CancelSm, Command::ReplaceSm] {
        let Ok(operation) = Operation::parse(command, body) else { continue };
        assert_eq!(operation.with_id(operation.id), body);
        let plain = operation.with_id_and_no_tlvs(b"7");
        assert!(plain.is_none_or(|body| Operation::parse(command, &body).is_ok()));
        let replaced = operation.replacement.map(|it| it.apply(&Sm::default()));
        assert!(replaced.is_none_or(|body| Sm::parse(Command::SubmitSm, &body).is_ok()));
    }
    let _ = (Bind::parse(body), Operation::relayed_query_response(b"7", body));
}

/// Checks that translating `sm` gives only PDUs that `dialect` allows, and loses no content.
fn translation(sm: &Sm, dialect: Dialect) {
    let (bodies, mut content) = (dialect.translate(sm, 7), Vec::new());
    for piece in bodies.iter().map(|body| Sm::parse(Command::SubmitSm, body).unwrap()) {
        assert!(dialect.takes(&piece));
        content.extend_from_slice(piece.content());
    }
    assert!(content.ends_with(sm.content()));
}

pub fn receipts(body: &[u8]) {
    for (command, sm) in messages(body) {
        let Some(old) = Receipt::marked_or_presumed(&sm) else { continue };
        let _ = (old.is_final(), HexId::ALL.map(|hex| old.exact_id(hex)));
        let rewritten = old.with_id(b"777");
        let new = Receipt::of(&Sm::parse(command, &rewritten).unwrap()).unwrap();
        assert!(old.tlv_id().is_none() || new.tlv_id() == Some(b"777"));
        assert!(old.text_id().is_none() || new.text_id() == Some(b"777"));
        let plain = new.in_text("777", Time::ZERO);
        let plain = Sm::parse(Command::DeliverSm, &plain).unwrap();
        assert!(Dialect::Old.takes(&plain));
    }
}

/// Seeds for `text`. The first byte is the data_coding, and the second is the UDH's length.
pub fn texts() -> Vec<Vec<u8>> {
    let long = "Koden är 1234 € 🙂".repeat(12);
    vec![
        b"\0\0ab\x1b\x65".repeat(50),
        b"\x08\x06\xd8\x3d\xde\x42".repeat(40),
        long.into(),
        b"\x80\0\x1b%\x1b".into(),
    ]
}

pub fn text(input: &[u8]) {
    let [data_coding, header, content @ ..] = input else { return };
    let (alphabet, mut decoded) = (Alphabet::of(*data_coding), Vec::new());
    alphabet.decode(content, &mut decoded);
    assert!(alphabet == Alphabet::Binary || str::from_utf8(&decoded).is_ok());
    assert!(alphabet.segments((*header).into(), content) >= 1);
    assert_eq!(alphabet.cut((*header).into(), content).concat(), content);

    let text = String::from_utf8_lossy(content);
    let ((data_coding, encoded), mut decoded) = (encode(&text), Vec::new());
    Alphabet::of(data_coding).decode(&encoded, &mut decoded);
    assert_eq!(decoded, text.as_bytes());
    let parts = Draft { source: "", destination: "1", text: &text }.parts(7, 0).unwrap_or_default();
    assert!(parts.iter().all(|body| Sm::parse(Command::SubmitSm, body).unwrap().segments() == 1));
}

pub fn proxy_headers() -> Vec<Vec<u8>> {
    vec![
        b"PROXY TCP4 192.0.2.7 192.0.2.1 4000 2775\r\nrest".into(),
        b"PROXY TCP6 2001:db8::7 2001:db8::1 4000 2775\r\nrest".into(),
        b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c\xc0\0\x02\x07\xc0\0\x02\x01\x0f\xa0\x0a\xd7rest"
            .into(),
    ]
}

pub fn proxy(bytes: &[u8]) {
    let mut rest = bytes;
    let Poll::Ready(address) =
        std::pin::pin!(read_header(&mut rest)).poll(&mut Context::from_waker(Waker::noop()))
    else {
        panic!("a slice never waits");
    };
    if let Ok(address) = address {
        let line: &[u8] = if address.is_some() { b"PROXY TCP" } else { b"PROXY " };
        assert!(bytes.starts_with(line) || bytes.starts_with(ppp::v2::PROTOCOL_PREFIX));
    }
}
