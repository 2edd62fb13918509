use std::time::Duration;

use super::receipt::Receipt;
use super::tlv::Tlvs;
use super::validity::{self, Validity};
use super::*;
use crate::time::Time;

fn with_text(data_coding: u8, short_message: &[u8]) -> Sm<'_> {
    Sm { data_coding, short_message, ..Sm::default() }
}

fn receipt(text: &[u8]) -> Receipt<'_> {
    Receipt::of(&Sm { esm_class: 4, ..with_text(0, text) }).unwrap()
}

#[test]
fn a_bad_length_is_reported_after_the_pdus_before_it() {
    let mut stream = Vec::new();
    Header::request(Command::EnquireLink, 1).write(&mut stream, &[]);
    stream.extend(15_u32.to_be_bytes());
    assert_eq!(whole_frames(&stream), Ok(16));
    assert!(whole_frames(&stream[16..]).is_err());
    assert!(whole_frames(&131_073_u32.to_be_bytes()).is_err());
    assert_eq!(whole_frames(&131_072_u32.to_be_bytes()), Ok(0));
}

#[test]
fn the_same_words_decode_alike_in_every_alphabet() {
    let ucs2: Vec<u8> = "Hå_@ [1]".encode_utf16().flat_map(u16::to_be_bytes).collect();
    assert_eq!(with_text(0, b"H\x0f\x11\x00 \x1b\x3c1\x1b\x3e").text(), "Hå_@ [1]");
    assert_eq!(with_text(3, b"H\xe5_@ [1]").text(), "Hå_@ [1]");
    assert_eq!(with_text(8, &ucs2).text(), "Hå_@ [1]");
    assert_eq!(with_text(0, b"\x1b\x65").text(), "€");
}

#[test]
fn a_text_with_a_broken_character_is_still_text() {
    assert_eq!(with_text(8, b"\0h\0i\xd8\x3d").text(), "hi\u{FFFD}");
    assert_eq!(with_text(8, b"\xde\x00\0h\0i\0").text(), "\u{FFFD}hi\u{FFFD}");
    assert_eq!(with_text(7, b"hi\xff").text(), "hi\u{FFFD}");
}

#[test]
fn segments_follow_the_alphabet() {
    let cases = [(0, 160, 1), (0, 161, 2), (0, 400, 3), (8, 140, 1), (8, 270, 3), (4, 141, 2)];
    for (data_coding, length, segments) in cases {
        assert_eq!(with_text(data_coding, &vec![b'a'; length]).segments(), segments, "{length}");
    }
}

#[test]
fn segments_are_counted_as_the_network_carries_the_text() {
    let segments = |data_coding, text: &[&[u8]]| with_text(data_coding, &text.concat()).segments();
    assert_eq!(segments(3, &[&[b'a'; 159], b"\xe5"]), 1);
    assert_eq!(segments(3, &[&[b'a'; 159], b"["]), 2, "a bracket takes two septets");
    assert_eq!(segments(1, &[&[b'a'; 159], b"["]), 2);
    assert_eq!(segments(3, &[&[b'a'; 159], b"\xea"]), 3, "GSM has no ê");
    assert_eq!(segments(6, &[&[0xB0; 70]]), 1);
    assert_eq!(segments(6, &[&[0xB0; 140]]), 3);
    assert_eq!(segments(8, &[&b"\xd8\x3d\xde\x00".repeat(66)]), 2);
    assert_eq!(segments(8, &[&b"\xd8\x3d\xde\x00".repeat(67)]), 3);
    assert_eq!(segments(0, &[&[b'a'; 151], b"\x1b\x3c", &[b'a'; 153]]), 2);
    assert_eq!(segments(0, &[&[b'a'; 152], b"\x1b\x3c", &[b'a'; 152]]), 3);
}

#[test]
fn numbers_have_one_normal_spelling() {
    for spelling in ["+46701", "0046701", "46701", "+46 70-1"] {
        assert_eq!(Address::normal_text(spelling), "46701");
    }
    assert_eq!(Address::normal_text("00Bank"), "00Bank");
}

#[test]
fn a_numbers_tail_outlasts_its_spelling_and_tells_short_codes_apart() {
    let tail = |digits: &str| Address::guess(digits.as_bytes()).tail();
    assert_eq!(tail("+46 70-1234567"), tail("0701234567"));
    assert_ne!(tail("100"), tail("1"));
}

#[test]
fn only_numbers_that_a_handset_would_join_make_a_part() {
    let part = |udh: &[u8]| Sm { esm_class: 0x40, ..with_text(0, udh) }.part();
    assert_eq!(part(&[5, 0, 3, 9, 2, 1]), Part::new(9, 2, 1));
    assert_eq!(part(&[6, 8, 4, 1, 0, 2, 2]), Part::new(256, 2, 2));
    assert_eq!(part(&[5, 0, 3, 9, 2, 3]), None);
    assert_eq!(part(&[5, 0, 3, 9, 2, 0]), None);
    assert_eq!(with_text(0, &[5, 0, 3, 9, 2, 1]).part(), None, "esm_class announces no header");
}

#[test]
fn validity_is_read_in_both_forms_and_shortened_when_relative() {
    let valid = |validity| Sm { validity, ..Sm::default() };
    let noon: Time = "2030-06-01T12:00:00Z".parse::<jiff::Timestamp>().unwrap().into();
    assert_eq!(Validity::of(&valid(b"300601140000008+")), Some(Validity::Until(noon)));
    assert_eq!(Validity::of(&valid(b"301301140000008+")), None);
    let day = valid(b"000001000000000R");
    let body = validity::shortened(&day, Duration::from_secs(61)).unwrap();
    assert_eq!(Sm::parse(Command::SubmitSm, &body).unwrap().validity, b"000000235859000R");
    assert_eq!(validity::shortened(&day, Duration::from_millis(900)), None);
}

#[test]
fn a_relative_schedule_is_shortened_with_the_validity_and_dropped_once_it_has_passed() {
    let sm = Sm { schedule: b"000000000100000R", validity: b"000000000102000R", ..Sm::default() };
    let after = |seconds| {
        let body = validity::shortened(&sm, Duration::from_secs(seconds)).unwrap();
        let sm = Sm::parse(Command::SubmitSm, &body).unwrap();
        [sm.schedule, sm.validity].map(|field| String::from_utf8_lossy(field).into_owned())
    };
    assert_eq!(after(4), ["000000000056000R", "000000000058000R"]);
    assert_eq!(after(60), ["", "000000000002000R"]);
}

#[test]
fn a_receipt_changes_in_its_id_alone() {
    let cases: [(&[u8], &[u8]); 5] = [
        (b"id:00AB stat:DELIVRD text:id:00AB", b"id:7 stat:DELIVRD text:id:00AB"),
        (b"err:0 ID:x-1\0", b"err:0 ID:7\0"),
        (b"paid:no 5#id: 99 \xff", b"paid:no 5#id: 7 \xff"),
        (b"id: submit date:1", b"id:7 submit date:1"),
        (b"\0i\0d\0:\x004\x002\0 \x04\x22", b"\0i\0d\0:\x007\0 \x04\x22"),
    ];
    for (text, expected) in cases {
        let body = receipt(text).with_id(b"7");
        assert_eq!(Sm::parse(Command::DeliverSm, &body).unwrap().short_message, expected);
    }
}

#[test]
fn a_ticket_in_the_tlv_makes_no_receipt_of_a_phones_text() {
    let is_receipt = |text: &[u8], more: &[u8]| {
        let tlvs = [b"\x00\x1e\x00\x0342\0", more].concat();
        Receipt::of(&Sm { tlvs: Tlvs(&tlvs), ..with_text(0, text) }).is_some()
    };
    assert!(!is_receipt(b"STOP", b""));
    assert!(!is_receipt(b"my id: 7", b""));
    assert!(is_receipt(b"", b""));
    assert!(is_receipt(b"id:42", b""));
    assert!(is_receipt(b"id:66 stat:DELIVRD", b""));
    assert!(is_receipt(b"Delivered", b"\x04\x27\x00\x01\x02"));
}

#[test]
fn only_a_known_last_state_is_final() {
    assert!(receipt(b"id:1 stat:UNDELIV").is_final());
    for text in [&b"id:1 stat:ACCEPTD"[..], b"id:1 stat:BUFFERED", b"id:1"] {
        assert!(!receipt(text).is_final());
    }
}

#[test]
fn decimal_becomes_hex_at_any_length() {
    assert_eq!(smsc_id::HexId::Answer.as_answered(b"0016"), Some(b"10".into()));
    assert_eq!(smsc_id::HexId::Answer.as_answered(b"1A"), None);
    assert_eq!(smsc_id::HexId::Receipt.as_answered(b"00Ff"), Some(b"255".into()));
    let beyond_128_bits =
        smsc_id::HexId::Answer.as_answered(b"340282366920938463463374607431768211466");
    assert_eq!(beyond_128_bits, Some(format!("1{:032x}", 10).into()));
}

#[test]
fn a_text_is_cut_into_full_sms_between_characters() {
    let lengths = |text: String| -> Vec<usize> {
        let parts = Draft { source: "", destination: "1", text: &text }.parts(9, 0).unwrap();
        let parts: Vec<_> =
            parts.iter().map(|body| Sm::parse(Command::SubmitSm, body).unwrap()).collect();
        assert_eq!(parts.iter().map(Sm::text).collect::<String>(), text);
        assert!(
            parts.iter().all(|sm| sm.segments() == 1 && sm.part().is_some() == (parts.len() > 1))
        );
        parts.iter().map(|sm| sm.content().len()).collect()
    };
    assert_eq!(lengths("a".repeat(160)), [160]);
    assert_eq!(lengths("a".repeat(306)), [153, 153]);
    assert_eq!(lengths("€".repeat(81)), [152, 10]);
    assert_eq!(lengths("😀".repeat(36)), [132, 12]);
}
