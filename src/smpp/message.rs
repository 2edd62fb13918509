//! Reads and writes the body of a submit_sm, deliver_sm or data_sm.

use super::text::{self, Alphabet};
use super::tlv::{self, Tag, Tlvs};
use super::udh::{Part, Udh};
use super::{Address, Command, Cursor, Status, put_string};

/// The bit of esm_class that says the user data starts with a header (§5.2.12).
pub(super) const UDH_INDICATOR: u8 = 0x40;
pub(super) const MAX_SHORT_MESSAGE: usize = 254;

/// A short message. Fields that a data_sm lacks read as zero or empty.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sm<'a> {
    pub body: &'a [u8],
    pub is_data_sm: bool,
    pub service_type: &'a [u8],
    pub source: Address<'a>,
    pub destination: Address<'a>,
    pub esm_class: u8,
    pub protocol_id: u8,
    pub priority: u8,
    pub schedule: &'a [u8],
    pub validity: &'a [u8],
    pub registered_delivery: u8,
    pub replace_if_present: u8,
    pub data_coding: u8,
    pub default_message: u8,
    pub short_message: &'a [u8],
    pub tlvs: Tlvs<'a>,
}

impl<'a> Sm<'a> {
    pub fn parse(command: Command, body: &'a [u8]) -> Result<Sm<'a>, Status> {
        let mut cursor = Cursor::new(body);
        let mut sm = Sm {
            body,
            is_data_sm: command == Command::DataSm,
            service_type: cursor.string()?,
            source: Address::read(&mut cursor)?.bounded(Status::EsmeRinvsrcadr)?,
            destination: Address::read(&mut cursor)?.bounded(Status::EsmeRinvdstadr)?,
            ..Sm::default()
        };
        if sm.is_data_sm {
            [sm.esm_class, sm.registered_delivery, sm.data_coding] = cursor.array()?;
        } else {
            [sm.esm_class, sm.protocol_id, sm.priority] = cursor.array()?;
            sm.schedule = cursor.string()?;
            sm.validity = cursor.string()?;
            [sm.registered_delivery, sm.replace_if_present, sm.data_coding, sm.default_message] =
                cursor.array()?;
            sm.short_message = cursor.short_message()?;
        }
        sm.tlvs = Tlvs(cursor.rest());
        Ok(sm)
    }

    /// Writes the body from the fields. Unchanged fields give exactly the bytes that were parsed.
    pub fn write(&self, out: &mut Vec<u8>) {
        put_string(out, self.service_type);
        self.source.write(out);
        self.destination.write(out);
        out.push(self.esm_class);
        if self.is_data_sm {
            out.extend_from_slice(&[self.registered_delivery, self.data_coding]);
        } else {
            out.extend_from_slice(&[self.protocol_id, self.priority]);
            put_string(out, self.schedule);
            put_string(out, self.validity);
            let text = &self.short_message[..self.short_message.len().min(255)];
            out.extend_from_slice(&[self.registered_delivery, self.replace_if_present]);
            out.extend_from_slice(&[self.data_coding, self.default_message, text.len() as u8]);
            out.extend_from_slice(text);
        }
        out.extend_from_slice(self.tlvs.0);
    }

    pub fn to_vec(self) -> Vec<u8> {
        let mut body = Vec::with_capacity(64 + self.short_message.len() + self.tlvs.0.len());
        self.write(&mut body);
        body
    }

    /// The body with the TLVs `added`. They go before the existing TLVs, because a truncated last
    /// TLV would swallow anything after it.
    pub fn with_tlvs(self, added: &[(u16, &[u8])]) -> Vec<u8> {
        let mut tlvs = Vec::new();
        added.iter().for_each(|&(tag, value)| tlv::put(&mut tlvs, tag, value));
        tlvs.extend_from_slice(self.tlvs.0);
        Sm { tlvs: Tlvs(&tlvs), ..self }.to_vec()
    }

    /// message_payload if it is present and not empty, else short_message.
    pub fn user_data(&self) -> &'a [u8] {
        self.tlvs.get(Tag::MessagePayload).filter(|p| !p.is_empty()).unwrap_or(self.short_message)
    }

    pub(super) fn split(&self) -> (Udh<'a>, &'a [u8]) {
        let data = self.user_data();
        let split = data.split_first().filter(|_| self.esm_class & UDH_INDICATOR != 0);
        match split.and_then(|(&length, rest)| rest.split_at_checked(length.into())) {
            Some((header, content)) => (Udh(header), content),
            None => (Udh::default(), data),
        }
    }

    /// The user data without its header.
    pub fn content(&self) -> &'a [u8] {
        self.split().1
    }

    pub fn alphabet(&self) -> Alphabet {
        Alphabet::of(self.data_coding)
    }

    /// The content decoded as text, with U+FFFD for bytes that are no character.
    pub fn text(&self) -> String {
        let mut text = Vec::new();
        self.alphabet().decode(self.content(), &mut text);
        String::from_utf8_lossy(&text).into_owned()
    }

    /// How many SMS the content takes on the air.
    pub fn segments(&self) -> u32 {
        self.alphabet().segments(self.split().0.0.len(), self.content())
    }

    /// Which part of a long message this is, by its header or its SAR TLVs.
    #[inline]
    pub fn part(&self) -> Option<Part> {
        if self.esm_class & UDH_INDICATOR == 0 && self.tlvs.0.is_empty() {
            return None;
        }
        self.split().0.part().or_else(|| {
            let reference = self.tlvs.number(Tag::SarMsgRefNum)?.try_into().ok()?;
            let total = self.tlvs.number(Tag::SarTotalSegments)?.try_into().ok()?;
            Part::new(reference, total, self.tlvs.number(Tag::SarSegmentSeqnum)?.try_into().ok()?)
        })
    }

    /// The source and destination ports, 0 where there is none.
    pub fn ports(&self) -> (u16, u16) {
        let port = |tag| self.tlvs.number(tag).unwrap_or(0) as u16;
        self.split().0.ports().unwrap_or_else(|| (port(Tag::SourcePort), port(Tag::DestPort)))
    }

    /// Whether any kind of receipt or notification was asked for (§5.2.17).
    pub fn wants_any_receipt(&self) -> bool {
        self.registered_delivery & 0x1F != 0
    }

    /// Whether the sender asked for a receipt on both success and failure.
    pub fn wants_every_receipt(&self) -> bool {
        self.registered_delivery & 0x03 == 1
    }

    pub fn wants_acknowledgement(&self) -> bool {
        self.registered_delivery & 0x0C != 0
    }

    /// In the low bits of registered_delivery, 1 asks for a receipt on any final state and 2 on
    /// failure. SMPP 5.0's value 3 asks for a receipt only on success.
    pub fn wants_failure_receipt(&self) -> bool {
        matches!(self.registered_delivery & 0x03, 1 | 2)
    }
}

/// A message as a person types it: two addresses and a text, not yet encoded.
pub struct Draft<'a> {
    pub source: &'a str,
    pub destination: &'a str,
    pub text: &'a str,
}

impl Draft<'_> {
    fn without_text(&self, data_coding: u8) -> Sm<'_> {
        Sm {
            source: Address::guess(self.source.as_bytes()),
            destination: Address::guess(self.destination.as_bytes()),
            data_coding,
            ..Sm::default()
        }
    }

    /// The body of one submit_sm, with a long text in message_payload.
    pub fn body(&self) -> Vec<u8> {
        let (data_coding, content) = text::encode(self.text);
        let sm = self.without_text(data_coding);
        if content.len() > MAX_SHORT_MESSAGE {
            return sm.with_tlvs(&[(Tag::MessagePayload.into(), &content)]);
        }
        Sm { short_message: &content, ..sm }.to_vec()
    }

    /// The body of a submit_sm for each SMS that the text takes. None for more than 255 SMS.
    pub fn parts(&self, reference: u8, registered_delivery: u8) -> Option<Vec<Vec<u8>>> {
        let (data_coding, content) = text::encode(self.text);
        let sm = Sm { registered_delivery, ..self.without_text(data_coding) };
        let parts = Alphabet::of(data_coding).cut(0, &content);
        let total = u8::try_from(parts.len()).ok()?;
        let body = |(number, content): (u8, &[u8])| {
            if total == 1 {
                return Sm { short_message: content, ..sm }.to_vec();
            }
            let short_message = &[&[5, 0, 3, reference, total, number], content].concat();
            Sm { esm_class: UDH_INDICATOR, short_message, ..sm }.to_vec()
        };
        Some((1..=total).zip(parts).map(body).collect())
    }
}
