//! The simulated peers' PDUs, written and read without any of emgd's own code.
//!
//! Each request has a serial number in a vendor's TLV. emgd passes that on unchanged, so a message
//! can be followed from the wire alone.

use std::fmt;

use bytes::{Buf, BufMut};

pub const QUERY_SM: u32 = 0x03;
pub const SUBMIT_SM: u32 = 0x04;
pub const DELIVER_SM: u32 = 0x05;
pub const REPLACE_SM: u32 = 0x07;
pub const CANCEL_SM: u32 = 0x08;
pub const SUBMIT_MULTI: u32 = 0x21;
const RESPONSE: u32 = 0x8000_0000;

pub const OK: u32 = 0;
pub const NOT_BOUND: u32 = 0x04;
pub const SYSTEM_ERROR: u32 = 0x08;
pub const INVALID_DESTINATION: u32 = 0x0B;
pub const QUEUE_FULL: u32 = 0x14;
pub const SUBMIT_FAILED: u32 = 0x45;
pub const THROTTLED: u32 = 0x58;
pub const EXPIRED: u32 = 0x62;
pub const TRY_LATER: u32 = 0x64;
pub const NEVER: u32 = 0x65;

/// Values of esm_class.
pub const RECEIPT: u8 = 0x04;
pub const ACKNOWLEDGEMENT: u8 = 0x08;
const HAS_HEADER: u8 = 0x40;

const RECEIPTED_MESSAGE_ID: u16 = 0x001E;
const MESSAGE_PAYLOAD: u16 = 0x0424;
const SERIAL: u16 = 0x1500;
const ABOUT: u16 = 0x1501;

pub type Serial = u32;

#[derive(Clone, Debug, Hash)]
pub struct Pdu {
    pub command: u32,
    pub status: u32,
    pub sequence: u32,
    pub body: Body,
}

#[derive(Clone, Debug, Hash)]
pub enum Body {
    Message(Sm),
    /// A submit_multi, with its destinations.
    Multi(Sm, Vec<String>),
    Operation(Operation),
    Answer(Answer),
}

#[derive(Clone, Debug, Default, Hash)]
pub struct Sm {
    /// None in a receipt that emgd has written.
    pub serial: Option<Serial>,
    pub source: String,
    pub destination: String,
    pub esm_class: u8,
    /// The relative validity period, in seconds.
    pub validity: Option<u32>,
    pub registered_delivery: u8,
    pub part: Option<Part>,
    pub text: String,
    pub receipted_id: Option<String>,
    /// In an SMSC's report: the serial of the answer with which it took the message.
    pub about: Option<Serial>,
}

/// What tells a message from all others, on the wire and in a node's log alike.
#[derive(Clone, Debug, Hash, PartialEq, Eq)]
pub struct Identity {
    pub serial: Option<Serial>,
    /// The last digits of the destination, which tell the copies of a submit_multi apart. A receipt
    /// that emgd has written has no serial, so there it is the last digits of the source and the
    /// message's id.
    detail: String,
}

#[derive(Clone, Copy, Debug, Hash)]
pub struct Part {
    pub reference: u16,
    pub total: u8,
    pub number: u8,
}

/// A query_sm, cancel_sm or replace_sm. The last two fields are those of a replace_sm.
#[derive(Clone, Debug, Default, Hash)]
pub struct Operation {
    pub serial: Serial,
    pub id: String,
    pub source: String,
    pub registered_delivery: u8,
    pub text: String,
}

#[derive(Clone, Debug, Default, Hash)]
pub struct Answer {
    pub id: String,
    /// Only an SMSC's answer with status 0 has a serial. Its receipts name that serial in
    /// `Sm::about`.
    pub serial: Option<Serial>,
    /// The destinations of a submit_multi that are refused, each with its status.
    pub refused: Vec<(String, u32)>,
}

impl Pdu {
    pub fn request(command: u32, sequence: u32, body: Body) -> Pdu {
        Pdu { command, status: OK, sequence, body }
    }

    pub fn response(&self, status: u32, answer: Answer) -> Pdu {
        let (command, body) = (self.command | RESPONSE, Body::Answer(answer));
        Pdu { command, status, sequence: self.sequence, body }
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        let mut body = Vec::new();
        match &self.body {
            Body::Message(sm) => sm.write(&mut body, |out| put_address(out, &sm.destination)),
            Body::Multi(sm, destinations) => sm.write(&mut body, |out| {
                out.put_u8(destinations.len() as u8);
                for destination in destinations {
                    out.put_u8(1);
                    put_address(out, destination);
                }
            }),
            Body::Operation(operation) => operation.write(self.command, &mut body),
            Body::Answer(answer) => {
                put_string(&mut body, &answer.id);
                put_serial(&mut body, SERIAL, answer.serial);
            }
        }
        for word in [16 + body.len() as u32, self.command, self.status, self.sequence] {
            out.put_u32(word);
        }
        out.extend(body);
    }

    /// Panics at bytes that are not SMPP, which fails the run.
    pub fn read_all(mut bytes: &[u8]) -> Vec<Pdu> {
        let mut pdus = Vec::new();
        while !bytes.is_empty() {
            let [length, command, status, sequence] = [(); 4].map(|()| bytes.get_u32());
            let body = &mut take(&mut bytes, length as usize - 16);
            let body = match command {
                SUBMIT_SM | DELIVER_SM => Body::Message(Sm::read(body)),
                QUERY_SM | CANCEL_SM | REPLACE_SM => {
                    Body::Operation(Operation::read(command, body))
                }
                _ => Body::Answer(Answer::read(command, body)),
            };
            pdus.push(Pdu { command, status, sequence, body });
        }
        pdus
    }
}

impl Sm {
    /// The destination without a leading plus.
    pub fn phone(&self) -> &str {
        self.destination.trim_start_matches('+')
    }

    pub fn identity(&self) -> Identity {
        let last_digits = |number: &str| number[number.len() - 4..].to_owned();
        let detail = match self.serial {
            Some(_) => last_digits(&self.destination),
            None => format!("{} {}", last_digits(&self.source), self.reported("id:").unwrap()),
        };
        Identity { serial: self.serial, detail }
    }

    /// The word after `label` in a receipt's text.
    pub fn reported(&self, label: &str) -> Option<&str> {
        self.text.split(' ').find_map(|word| word.strip_prefix(label))
    }

    fn write(&self, out: &mut Vec<u8>, put_destinations: impl FnOnce(&mut Vec<u8>)) {
        let mut content = Vec::new();
        if let Some(Part { reference, total, number }) = self.part {
            let [high, low] = reference.to_be_bytes();
            content.extend([6, 8, 4, high, low, total, number]);
        }
        content.extend(self.text.bytes());
        put_string(out, "");
        put_address(out, &self.source);
        put_destinations(out);
        out.extend([self.esm_class | self.part.map_or(0, |_| HAS_HEADER), 0, 0, 0]);
        let period = |seconds| format!("00000000{:02}{:02}000R", seconds / 60, seconds % 60);
        put_string(out, &self.validity.map(period).unwrap_or_default());
        out.extend([self.registered_delivery, 0, 0, 0]);
        if content.len() <= 160 {
            out.put_u8(content.len() as u8);
            out.extend(content);
        } else {
            out.put_u8(0);
            put_tlv(out, MESSAGE_PAYLOAD, &content);
        }
        if let Some(id) = &self.receipted_id {
            put_tlv(out, RECEIPTED_MESSAGE_ID, format!("{id}\0").as_bytes());
        }
        put_serial(out, SERIAL, self.serial);
        put_serial(out, ABOUT, self.about);
    }

    pub fn read(body: &mut &[u8]) -> Sm {
        get_string(body);
        let (source, destination) = (get_address(body), get_address(body));
        let esm_class = take(body, 3)[0];
        let (_schedule, period) = (get_string(body), get_string(body));
        let two_digits = |at: usize| period.get(at..at + 2)?.parse::<u32>().ok();
        let validity = two_digits(8).zip(two_digits(10)).map(|(minutes, rest)| minutes * 60 + rest);
        let registered_delivery = take(body, 4)[0];
        let short_message = get_short_message(body);
        let mut content = find_tlv(body, MESSAGE_PAYLOAD).unwrap_or(short_message);
        let part = (esm_class & HAS_HEADER != 0).then(|| {
            content.advance(3);
            Part { reference: content.get_u16(), total: content.get_u8(), number: content.get_u8() }
        });
        Sm {
            serial: find_tlv(body, SERIAL).map(|mut value| value.get_u32()),
            source,
            destination,
            esm_class: esm_class & !HAS_HEADER,
            validity,
            registered_delivery,
            part,
            text: String::from_utf8_lossy(content).into(),
            receipted_id: find_tlv(body, RECEIPTED_MESSAGE_ID).map(|mut id| get_string(&mut id)),
            about: find_tlv(body, ABOUT).map(|mut value| value.get_u32()),
        }
    }
}

impl Operation {
    fn write(&self, command: u32, out: &mut Vec<u8>) {
        if command == CANCEL_SM {
            put_string(out, "");
        }
        put_string(out, &self.id);
        put_address(out, &self.source);
        if command == CANCEL_SM {
            put_address(out, "");
        } else if command == REPLACE_SM {
            out.extend([0, 0, self.registered_delivery, 0, self.text.len() as u8]);
            out.extend(self.text.bytes());
        }
        put_serial(out, SERIAL, Some(self.serial));
    }

    fn read(command: u32, body: &mut &[u8]) -> Operation {
        if command == CANCEL_SM {
            get_string(body);
        }
        let (id, source) = (get_string(body), get_address(body));
        let mut operation = Operation { id, source, ..Operation::default() };
        if command == CANCEL_SM {
            get_address(body);
        } else if command == REPLACE_SM {
            operation.registered_delivery = take(body, 4)[2];
            operation.text = String::from_utf8_lossy(get_short_message(body)).into();
        }
        operation.serial = find_tlv(body, SERIAL).unwrap().get_u32();
        operation
    }
}

impl Answer {
    fn read(command: u32, body: &mut &[u8]) -> Answer {
        let mut answer = Answer::default();
        if !body.is_empty() {
            answer.id = get_string(body);
        }
        if command == SUBMIT_MULTI | RESPONSE && !body.is_empty() {
            for _ in 0..body.get_u8() {
                answer.refused.push((get_address(body), body.get_u32()));
            }
        }
        answer
    }
}

fn put_string(out: &mut Vec<u8>, text: &str) {
    out.extend(text.bytes().chain([0]));
}

fn put_address(out: &mut Vec<u8>, digits: &str) {
    out.extend([1, 1]);
    put_string(out, digits);
}

fn put_tlv(out: &mut Vec<u8>, tag: u16, value: &[u8]) {
    out.put_u16(tag);
    out.put_u16(value.len() as u16);
    out.extend(value);
}

fn put_serial(out: &mut Vec<u8>, tag: u16, serial: Option<Serial>) {
    if let Some(serial) = serial {
        put_tlv(out, tag, &serial.to_be_bytes());
    }
}

fn take<'a>(bytes: &mut &'a [u8], count: usize) -> &'a [u8] {
    bytes.split_off(..count).unwrap()
}

fn get_string(bytes: &mut &[u8]) -> String {
    let length = bytes.iter().position(|&byte| byte == 0).unwrap();
    String::from_utf8_lossy(&take(bytes, length + 1)[..length]).into()
}

fn get_address(bytes: &mut &[u8]) -> String {
    bytes.advance(2);
    get_string(bytes)
}

fn get_short_message<'a>(bytes: &mut &'a [u8]) -> &'a [u8] {
    let length = bytes.get_u8();
    take(bytes, length.into())
}

fn find_tlv(mut tlvs: &[u8], wanted: u16) -> Option<&[u8]> {
    while !tlvs.is_empty() {
        let (tag, length) = (tlvs.get_u16(), tlvs.get_u16());
        let value = take(&mut tlvs, length.into());
        if tag == wanted {
            return Some(value);
        }
    }
    None
}

impl fmt::Display for Pdu {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = match self.command & !RESPONSE {
            QUERY_SM => "query_sm",
            SUBMIT_SM => "submit_sm",
            DELIVER_SM => "deliver_sm",
            REPLACE_SM => "replace_sm",
            CANCEL_SM => "cancel_sm",
            SUBMIT_MULTI => "submit_multi",
            _ => "unknown",
        };
        match &self.body {
            Body::Message(sm) => write!(f, "{name} to {} {sm}", sm.destination),
            Body::Multi(sm, destinations) => write!(f, "{name} to {destinations:?} {sm}"),
            Body::Operation(Operation { serial, id, text, .. }) => {
                write!(f, "{name} #{serial} of id {id} {text:?}")
            }
            Body::Answer(Answer { id, refused, .. }) => {
                write!(f, "{name}_resp 0x{:02X} {id}", self.status)?;
                refused.iter().try_for_each(|(to, status)| write!(f, " {to}:0x{status:02X}"))
            }
        }
    }
}

impl fmt::Display for Sm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(serial) = self.serial {
            write!(f, "#{serial} ")?;
        }
        write!(f, "from {} \"{:.30}\"", self.source, self.text)?;
        if let Some(Part { number, total, .. }) = self.part {
            write!(f, " part {number}/{total}")?;
        }
        if let Some(seconds) = self.validity {
            write!(f, " valid {seconds} s")?;
        }
        if let Some(id) = &self.receipted_id {
            write!(f, " receipted {id}")?;
        }
        if self.registered_delivery != 0 {
            write!(f, " registered {}", self.registered_delivery)?;
        }
        Ok(())
    }
}
