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

    /// Appends the content as UTF-8, with U+FFFD for bytes that are no character, such as half an
    /// emoji at the end of a part. Binary content is appended unchanged.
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

    /// Splits `content` into one slice per SMS. Each SMS has `header` octets of header elements.
    pub fn cut(self, header: usize, content: &[u8]) -> Vec<&[u8]> {
        let format = match self {
            Alphabet::Gsm => AirFormat::Septets,
            Alphabet::Other(encoding) if encoding == encoding_rs::UTF_16BE => AirFormat::Ucs2,
            _ => AirFormat::Octets,
        };
        if content.is_empty() { vec![content] } else { format.parts(header, content).collect() }
    }

    /// How many SMS the content takes, after header elements of `header` octets.
    pub fn segments(self, header: usize, content: &[u8]) -> u32 {
        match self {
            Alphabet::Gsm => AirFormat::Septets.count(header, content),
            Alphabet::Binary => AirFormat::Octets.count(header, content),
            Alphabet::Other(encoding) if encoding == encoding_rs::UTF_16BE => {
                AirFormat::Ucs2.count(header, content)
            }
            // No phone knows these alphabets, so the SMSC recodes them: to GSM where the text fits.
            Alphabet::Ascii | Alphabet::Latin1 => {
                let (data_coding, recoded) = encode(&encoding_rs::mem::decode_latin1(content));
                Alphabet::of(data_coding).segments(header, &recoded)
            }
            Alphabet::Other(encoding) => {
                let (text, _) = encoding.decode_without_bom_handling(content);
                AirFormat::Ucs2.count(header, &ucs2(&text))
            }
        }
    }
}

/// The three forms in which a network carries user data.
#[derive(Clone, Copy)]
enum AirFormat {
    /// GSM 7-bit characters. In SMPP they are unpacked, one to a byte.
    Septets,
    Ucs2,
    Octets,
}

impl AirFormat {
    /// How many bytes of content fit in an SMS, after header elements of `header` octets.
    fn room(self, header: usize) -> usize {
        let octets = SMS_OCTETS.saturating_sub(if header == 0 { 0 } else { header + 1 });
        match self {
            AirFormat::Septets => octets * 8 / 7,
            AirFormat::Ucs2 => octets & !1,
            AirFormat::Octets => octets,
        }
    }

    /// Splits `content` into one slice per SMS. An escape sequence or a surrogate pair is never cut
    /// in two (3GPP TS 23.040 §9.2.3.24.1), so a part may be a character short.
    fn parts(self, header: usize, mut content: &[u8]) -> impl Iterator<Item = &[u8]> {
        let is_single = content.len() <= self.room(header);
        let header = if is_single { header } else { header + CONCATENATION_OCTETS };
        // A part must take a character even if the header fills the SMS, or content is lost.
        let room = self.room(header).max(4);
        std::iter::from_fn(move || {
            let length = match (self, content.get(..=room)) {
                (_, None) => content.len(),
                (AirFormat::Septets, Some([.., ESCAPE, _])) => room - 1,
                (AirFormat::Ucs2, Some([.., 0xD8..=0xDB, _, _])) => room - 2,
                _ => room,
            };
            content.split_off(..length).filter(|part| !part.is_empty())
        })
    }

    fn count(self, header: usize, content: &[u8]) -> u32 {
        self.parts(header, content).count().max(1) as u32
    }
}

fn ucs2(text: &str) -> Vec<u8> {
    text.encode_utf16().flat_map(u16::to_be_bytes).collect()
}

/// The data_coding and bytes for a text: GSM where it fits, else UCS-2.
pub fn encode(text: &str) -> (u8, Vec<u8>) {
    // ESC is no character in GSM: it would change the meaning of the next character.
    if text.contains(char::from(ESCAPE)) {
        return (0x08, ucs2(text));
    }
    if text.bytes().all(|byte| GSM.plain[usize::from(byte)] == char::from(byte) && byte < 0x80) {
        return (0x00, text.into());
    }
    match Gsm7BitUnpacked::new().encode(text) {
        Ok((bytes, _)) => (0x00, bytes),
        Err(_) => (0x08, ucs2(text)),
    }
}

struct Gsm {
    plain: [char; 256],
    escaped: [Option<char>; 256],
}

/// GSM's decoding tables. rusmpp only encodes, so they are built by inverting its encoder. Bytes
/// that GSM lacks are read as Latin-1, which is what the clients that send them mean.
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
        // Most texts use only characters that GSM and ASCII share, and can be copied. This test has
        // no branch, so it vectorises.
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
