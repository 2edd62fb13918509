//! The messages that `emgd load` sends.

use crate::smpp::{Address, Sm};

/// Each text starts with two numbers of this many digits: the send time and the message's number.
const DIGITS: usize = 12;
const UCS2: u8 = 0x08;
const HAS_HEADER: u8 = 0x40;

#[derive(clap::Args)]
pub struct Traffic {
    /// How many recipients to go round
    #[arg(long, default_value_t = 1_000_000, value_parser = clap::value_parser!(u64).range(1..))]
    recipients: u64,
    /// The number from which the recipients count up. 999 is no country's code, so no phone gets these
    #[arg(long, default_value = "999000000000", value_name = "NUMBER", value_parser = parse_number)]
    first_recipient: String,
    /// Bytes in each text; no two texts are alike
    #[arg(long, default_value_t = 80, value_parser = clap::value_parser!(u8).range(24..=254))]
    size: u8,
    /// Send long messages of this many parts. Each part counts as a message
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..))]
    parts: u8,
    /// Of every 20 messages, make 5 the parts of long ones and 3 UCS-2, and give all a validity period
    #[arg(long, conflicts_with = "parts")]
    mix: bool,
    /// Ask for a receipt for each message, and wait for them
    #[arg(long)]
    pub receipts: bool,
}

fn parse_number(text: &str) -> Result<String, &'static str> {
    let is_number = (1..=15).contains(&text.len()) && text.bytes().all(|it| it.is_ascii_digit());
    is_number.then(|| text.into()).ok_or("expected up to 15 digits")
}

impl Traffic {
    pub fn writer(&self) -> Writer<'_> {
        Writer {
            traffic: self,
            first_recipient: self.first_recipient.parse().unwrap_or(0),
            recipient: self.first_recipient.clone().into(),
            text: Vec::new(),
            texts: 0,
            header: [5, 0, 3, 0, 0, 0],
        }
    }
}

/// Writes the messages of one bind.
pub struct Writer<'a> {
    traffic: &'a Traffic,
    first_recipient: u64,
    recipient: Vec<u8>,
    text: Vec<u8>,
    /// How many texts have been begun. The parts of a long message are one text.
    texts: u64,
    /// The UDH of the latest part. Its last three bytes are the reference, total and part number.
    header: [u8; 6],
}

impl Writer<'_> {
    /// `number` counts the messages of all binds, and `now` is in microseconds.
    pub fn next(&mut self, number: u64, now: u64) -> Sm<'_> {
        let Traffic { recipients, size, parts, mix, receipts, .. } = *self.traffic;
        let [.., reference, total, part] = &mut self.header;
        if part == total {
            self.texts += 1;
            *total = match (mix, self.texts % 17) {
                (false, _) => parts,
                (true, 5) => 2,
                (true, 12) => 3,
                (true, _) => 1,
            };
            (*reference, *part) = (self.texts as u8, 0);
            write_digits(&mut self.recipient, self.first_recipient + number % recipients);
        }
        *part += 1;
        let (is_long, is_ucs2) = (*total > 1, mix && self.texts % 17 % 7 == 1);

        let header = if is_long { &self.header[..] } else { &[] };
        self.text.clear();
        self.text.extend_from_slice(header);
        self.text.resize(usize::from(size).max(header.len() + 2 * DIGITS), b'x');
        write_digits(&mut self.text[header.len()..][..DIGITS], now);
        write_digits(&mut self.text[header.len() + DIGITS..][..DIGITS], number);
        let is_national = self.recipient.starts_with(b"0");
        Sm {
            source: Address { ton: 5, npi: 0, digits: b"load" },
            destination: Address { ton: (!is_national).into(), npi: 1, digits: &self.recipient },
            esm_class: if is_long { HAS_HEADER } else { 0 },
            validity: if mix { b"000001000000000R" } else { b"" },
            registered_delivery: receipts.into(),
            // The same bytes are valid UCS-2 too: they read as Chinese characters.
            data_coding: if is_ucs2 { UCS2 } else { 0 },
            short_message: &self.text,
            ..Sm::default()
        }
    }
}

/// Reads the send time, in microseconds, from the start of the message's text.
pub fn time_of(sm: &Sm) -> u64 {
    sm.content().iter().take(DIGITS).fold(0, |time, digit| time * 10 + u64::from(digit & 0xF))
}

fn write_digits(field: &mut [u8], mut number: u64) {
    for digit in field.iter_mut().rev() {
        (*digit, number) = (b'0' + (number % 10) as u8, number / 10);
    }
}
