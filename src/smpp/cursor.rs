//! Reads the fields of a PDU body in order, never past its end.

use super::Status;

/// Every read fails with ESME_RINVCMDLEN when the body ends before the field does.
#[derive(Clone, Copy)]
pub struct Cursor<'a> {
    body: &'a [u8],
    position: usize,
}

impl<'a> Cursor<'a> {
    pub fn new(body: &'a [u8]) -> Self {
        Cursor { body, position: 0 }
    }

    pub fn position(&self) -> usize {
        self.position
    }

    #[inline]
    pub fn rest(&self) -> &'a [u8] {
        &self.body[self.position..]
    }

    #[inline]
    pub fn bytes(&mut self, count: usize) -> Result<&'a [u8], Status> {
        let bytes = self.rest().get(..count).ok_or(Status::EsmeRinvcmdlen)?;
        self.position += count;
        Ok(bytes)
    }

    #[inline]
    pub fn byte(&mut self) -> Result<u8, Status> {
        let byte = *self.body.get(self.position).ok_or(Status::EsmeRinvcmdlen)?;
        self.position += 1;
        Ok(byte)
    }

    /// A C-octet string of any length and alphabet, without its NUL.
    #[inline]
    pub fn string(&mut self) -> Result<&'a [u8], Status> {
        let length = self.rest().iter().position(|&b| b == 0).ok_or(Status::EsmeRinvcmdlen)?;
        Ok(&self.bytes(length + 1)?[..length])
    }

    /// A string that may lack its NUL or be missing, as the id in a response often does.
    pub fn loose_string(&mut self) -> &'a [u8] {
        self.string().or_else(|_| self.bytes(self.rest().len())).unwrap_or_default()
    }

    /// sm_length and the short_message that it measures.
    #[inline]
    pub fn short_message(&mut self) -> Result<&'a [u8], Status> {
        let length = self.byte()?;
        self.bytes(length.into()).map_err(|_| Status::EsmeRinvmsglen)
    }
}

pub fn put_string(out: &mut Vec<u8>, text: &[u8]) {
    out.extend_from_slice(text);
    out.push(0);
}
