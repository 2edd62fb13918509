//! Alphabets: turns user data into comparable text, and tells how many SMS it takes.

use std::sync::LazyLock;

use encoding_rs::Encoding;
use rusmpp::extra::encoding::{Encoder, gsm7bit::Gsm7BitUnpacked};

const ESCAPE: u8 = 0x1B;
const SMS_OCTETS: usize = 140;
/// The size of an 8-bit concatenation element.
const CONCATENATION_OCTETS: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Alphabet {
    /// GSM 03.38, one character a byte.
    Gsm,
    Ascii,
    Latin1,
    Other(&'static Encoding),
    Binary,
}

impl Alphabet {
    /// By §5.2.19, and by 3GPP TS 23.038 §4 for the values that SMPP leaves to it.
    pub fn of(data_coding: u8) -> Alphabet {
        let ucs2 = Alphabet::Other(encoding_rs::UTF_16BE);
        match data_coding {
            0x00 | 0xC0..=0xDF => Alphabet::Gsm,
            0x01 => Alphabet::Ascii,
            0x03 => Alphabet::Latin1,
            0x06 => Alphabet::Other(encoding_rs::ISO_8859_5),
            0x07 => Alphabet::Other(encoding_rs::ISO_8859_8),
            0x08 | 0xE0..=0xEF => ucs2,
            0x10..=0x1F | 0x40..=0x5F if data_coding & 0x0C == 0x00 => Alphabet::Gsm,
            0x10..=0x1F | 0x40..=0x5F if data_coding & 0x0C == 0x08 => ucs2,
            0xF0..=0xFF if data_coding & 0x04 == 0 => Alphabet::Gsm,
            _ => Alphabet::Binary,
        }
    }

    /// Appends the content as UTF-8, with U+FFFD for what is no character, such as the half of an
    /// emoji that ends a part. Binary content is appended as it is.
    pub fn decode(self, content: &[u8], out: &mut Vec<u8>) {
        match self {
            Alphabet::Gsm => GSM.decode(content, out),
            Alphabet::Ascii | Alphabet::Latin1 => {
                out.extend_from_slice(encoding_rs::mem::decode_latin1(content).as_bytes());
            }
            Alphabet::Other(encoding) => {
                let (text, _) = encoding.decode_without_bom_handling(content);
                out.extend_from_slice(text.as_bytes());
            }
            Alphabet::Binary => out.extend_from_slice(content),
        }
    }

    /// How many bytes of content fit in an SMS, after header elements of `header` octets.
    fn room(self, header: usize) -> usize {
        let octets = SMS_OCTETS.saturating_sub(if header == 0 { 0 } else { header + 1 });
        match self {
            // SMSCs commonly recode the single-byte Latin alphabets into septets.
            Alphabet::Gsm | Alphabet::Ascii | Alphabet::Latin1 => octets * 8 / 7,
            Alphabet::Other(_) => octets & !1,
            Alphabet::Binary => octets,
        }
    }

    /// How many SMS the content takes, after such a header.
    pub fn segments(self, header: usize, content: &[u8]) -> u32 {
        if content.len() <= self.room(header) {
            return 1;
        }
        content.len().div_ceil(self.room(header + CONCATENATION_OCTETS).max(1)) as u32
    }
}

/// The data_coding and bytes for a text: GSM where it fits, else UCS-2.
pub fn encode(text: &str) -> (u8, Vec<u8>) {
    if text.bytes().all(|byte| GSM.plain[usize::from(byte)] == char::from(byte) && byte < 0x80) {
        return (0x00, text.into());
    }
    match Gsm7BitUnpacked::new().encode(text) {
        Ok((bytes, _)) => (0x00, bytes),
        Err(_) => (0x08, text.encode_utf16().flat_map(u16::to_be_bytes).collect()),
    }
}

/// Cuts what [`encode`] gave into the contents of the SMS that carry it, between characters.
pub fn split(data_coding: u8, mut content: &[u8]) -> Vec<&[u8]> {
    let alphabet = Alphabet::of(data_coding);
    let room =
        alphabet.room(if alphabet.segments(0, content) > 1 { CONCATENATION_OCTETS } else { 0 });
    let mut parts = Vec::new();
    while content.len() > room {
        let begun = match (alphabet, &content[..room]) {
            (Alphabet::Gsm, [.., ESCAPE]) => 1,
            (Alphabet::Other(_), [.., 0xD8..=0xDB, _]) => 2,
            _ => 0,
        };
        parts.extend(content.split_off(..room - begun));
    }
    parts.push(content);
    parts
}

struct Gsm {
    plain: [char; 256],
    escaped: [Option<char>; 256],
}

/// rusmpp only encodes, so the tables are its encoder turned round. Bytes that GSM lacks read as
/// Latin-1, which is what clients that send them mean.
static GSM: LazyLock<Gsm> = LazyLock::new(|| {
    let mut gsm =
        Gsm { plain: std::array::from_fn(|byte| char::from(byte as u8)), escaped: [None; 256] };
    let latin_and_greek = '\0'..='\u{3FF}';
    for letter in latin_and_greek.chain(['€']) {
        let encoded = Gsm7BitUnpacked::new().encode(letter.encode_utf8(&mut [0; 4]));
        match encoded.map(|(bytes, _)| bytes).as_deref() {
            Ok(&[byte]) => gsm.plain[usize::from(byte)] = letter,
            Ok(&[ESCAPE, byte]) => gsm.escaped[usize::from(byte)] = Some(letter),
            _ => {}
        }
    }
    gsm
});

impl Gsm {
    fn decode(&self, content: &[u8], out: &mut Vec<u8>) {
        // Most texts use only what GSM and ASCII share. This test has no branch, so it vectorises.
        let shared = |b: u8| matches!(b, b' '..=b'#' | b'%'..=b'?' | b'A'..=b'Z' | b'a'..=b'z');
        if content.iter().fold(true, |all, &byte| all & shared(byte)) {
            return out.extend_from_slice(content);
        }
        let mut bytes = content.iter().map(|&byte| usize::from(byte));
        while let Some(byte) = bytes.next() {
            let escaped = if byte == usize::from(ESCAPE) { bytes.next() } else { None };
            let letter = match escaped {
                Some(byte) => self.escaped[byte].unwrap_or(self.plain[byte]),
                None => self.plain[byte],
            };
            out.extend_from_slice(letter.encode_utf8(&mut [0; 4]).as_bytes());
        }
    }
}
