//! Reads the fields of a PDU body in order, never past its end.

use super::Status;

/// A position in a PDU body. A read fails with ESME_RINVCMDLEN if the body ends too soon.
#[derive(Clone, Copy)]
pub struct Cursor<'a> {
    rest: &'a [u8],
    length: usize,
}

impl<'a> Cursor<'a> {
    pub fn new(body: &'a [u8]) -> Self {
        Cursor { rest: body, length: body.len() }
    }

    pub fn position(&self) -> usize {
        self.length - self.rest.len()
    }

    pub fn rest(&self) -> &'a [u8] {
        self.rest
    }

    #[inline(always)]
    pub fn bytes(&mut self, count: usize) -> Result<&'a [u8], Status> {
        self.rest.split_off(..count).ok_or(Status::EsmeRinvcmdlen)
    }

    #[inline(always)]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Status> {
        let (array, rest) = self.rest.split_first_chunk().ok_or(Status::EsmeRinvcmdlen)?;
        self.rest = rest;
        Ok(*array)
    }

    #[inline(always)]
    pub fn byte(&mut self) -> Result<u8, Status> {
        self.array().map(|[byte]| byte)
    }

    /// A C-octet string of any length and alphabet, without its NUL.
    #[inline(always)]
    pub fn string(&mut self) -> Result<&'a [u8], Status> {
        let length = find_nul(self.rest).ok_or(Status::EsmeRinvcmdlen)?;
        Ok(&self.bytes(length + 1)?[..length])
    }

    /// A string that may lack its NUL or be missing, as the id in a response often does.
    pub fn loose_string(&mut self) -> &'a [u8] {
        self.string().or_else(|_| self.bytes(self.rest().len())).unwrap_or_default()
    }

    /// Reads sm_length, and returns the short_message that follows it.
    #[inline(always)]
    pub fn short_message(&mut self) -> Result<&'a [u8], Status> {
        let length = self.byte()?;
        self.bytes(length.into()).map_err(|_| Status::EsmeRinvmsglen)
    }
}

/// The index of the first NUL. Most strings are too short to repay a call of memchr, so this tests
/// eight bytes at a time inline.
#[inline(always)]
fn find_nul(bytes: &[u8]) -> Option<usize> {
    const ONES: u64 = u64::MAX / 0xFF;
    let mut start = 0;
    while let Some(word) = bytes[start..].first_chunk().copied().map(u64::from_le_bytes) {
        // The lowest set bit of `nuls` is the top bit of the first NUL byte.
        let nuls = word.wrapping_sub(ONES) & !word & ONES << 7;
        if nuls != 0 {
            return Some(start + nuls.trailing_zeros() as usize / 8);
        }
        start += 8;
    }
    Some(start + bytes[start..].iter().position(|&byte| byte == 0)?)
}

pub fn put_string(out: &mut Vec<u8>, text: &[u8]) {
    out.extend_from_slice(text);
    out.push(0);
}
