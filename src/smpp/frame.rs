//! Cuts a byte stream into PDUs by their length fields, and writes PDU headers.

use bytes::Buf;

use super::{Command, OK, Status};

const HEADER_LEN: usize = 16;
/// The longest PDU that we accept: twice the largest message_payload, so any valid PDU fits.
const MAX_LEN: usize = 128 * 1024;

/// After a bad length nothing tells where the next PDU starts, so the connection must close.
#[derive(Debug, PartialEq, thiserror::Error)]
#[error("a PDU claims {0} bytes, outside {HEADER_LEN} to {MAX_LEN}; is the peer speaking SMPP?")]
pub struct BadLength(usize);

/// How many leading bytes of `stream` are whole PDUs. A bad length is reported only once the good
/// PDUs before it have been taken.
pub fn whole_frames(stream: &[u8]) -> Result<usize, BadLength> {
    let mut end = 0;
    while let Some(length) = claimed_length(&stream[end..]) {
        let is_valid = (HEADER_LEN..=MAX_LEN).contains(&length);
        if !is_valid && end == 0 {
            return Err(BadLength(length));
        }
        if !is_valid || length > stream.len() - end {
            break;
        }
        end += length;
    }
    Ok(end)
}

fn claimed_length(stream: &[u8]) -> Option<usize> {
    stream.first_chunk().map(|bytes| u32::from_be_bytes(*bytes) as usize)
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Header {
    pub command: Command,
    pub status: Status,
    pub sequence: u32,
}

impl Header {
    pub fn request(command: Command, sequence: u32) -> Header {
        Header { command, status: OK, sequence }
    }

    /// The header of the response to this request.
    pub fn answer(self, status: Status) -> Header {
        Header { command: self.command.matching_response(), status, ..self }
    }

    pub fn nack(self, status: Status) -> Header {
        Header { command: Command::GenericNack, status, ..self }
    }

    pub fn write(self, out: &mut Vec<u8>, body: &[u8]) {
        self.write_with(out, |out| out.extend_from_slice(body));
    }

    /// Appends a PDU. The closure `body` writes the body straight into `out`.
    pub fn write_with(self, out: &mut Vec<u8>, body: impl FnOnce(&mut Vec<u8>)) {
        let start = out.len();
        let words = [0, self.command.into(), self.status.into(), self.sequence];
        out.extend_from_slice(words.map(u32::to_be_bytes).as_flattened());
        body(out);
        let length = (out.len() - start) as u32;
        out[start..start + 4].copy_from_slice(&length.to_be_bytes());
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Pdu<'a> {
    pub header: Header,
    pub body: &'a [u8],
}

impl Pdu<'_> {
    pub fn size(&self) -> usize {
        HEADER_LEN + self.body.len()
    }
}

/// Iterates over the whole PDUs at the start of a buffer.
#[derive(Clone)]
pub struct Frames<'a>(pub &'a [u8]);

impl<'a> Iterator for Frames<'a> {
    type Item = Pdu<'a>;

    fn next(&mut self) -> Option<Pdu<'a>> {
        let (frame, rest) = self.0.split_at_checked(claimed_length(self.0)?)?;
        let (head, body) = frame.split_at_checked(HEADER_LEN)?;
        let mut words = &head[4..];
        self.0 = rest;
        let header = Header {
            command: words.get_u32().into(),
            status: words.get_u32().into(),
            sequence: words.get_u32(),
        };
        Some(Pdu { header, body })
    }
}
