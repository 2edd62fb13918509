//! Optional parameters (§5.3), read leniently: a malformed TLV is never an error.

use bytes::BufMut;
pub use rusmpp::tlvs::TlvTag as Tag;

/// The TLVs of a PDU. A TLV whose length runs past the end gets the bytes that remain.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tlvs<'a>(pub &'a [u8]);

impl<'a> Tlvs<'a> {
    pub fn get(mut self, tag: impl Into<u16>) -> Option<&'a [u8]> {
        let tag = tag.into();
        self.find(|&(found, _)| found == tag).map(|(_, value)| value)
    }

    /// An integer value, whatever width the peer gave it.
    pub fn number(self, tag: Tag) -> Option<u32> {
        let value = self.get(tag).filter(|value| (1..=4).contains(&value.len()))?;
        Some(value.iter().fold(0, |number, &byte| number << 8 | u32::from(byte)))
    }

    /// Copies the TLVs to `out`. Where `change` returns a value, that value replaces the TLV's.
    /// Everything else, even a truncated last TLV, is copied byte for byte.
    pub fn copy_to(mut self, out: &mut Vec<u8>, change: impl Fn(Tag, &[u8]) -> Option<Vec<u8>>) {
        let mut before = self.0;
        while let Some((tag, value)) = self.next() {
            match change(tag.into(), value) {
                Some(changed) => put(out, tag, &changed),
                None => out.extend_from_slice(&before[..before.len() - self.0.len()]),
            }
            before = self.0;
        }
        out.extend_from_slice(before);
    }
}

impl<'a> Iterator for Tlvs<'a> {
    type Item = (u16, &'a [u8]);

    fn next(&mut self) -> Option<Self::Item> {
        let (&[t0, t1, l0, l1], rest) = self.0.split_first_chunk()?;
        let (value, rest) = rest.split_at(rest.len().min(u16::from_be_bytes([l0, l1]).into()));
        self.0 = rest;
        Some((u16::from_be_bytes([t0, t1]), value))
    }
}

/// Appends a TLV. A value too long for the length field is cut.
pub fn put(out: &mut Vec<u8>, tag: impl Into<u16>, value: &[u8]) {
    let length = u16::try_from(value.len()).unwrap_or(u16::MAX);
    out.put_u16(tag.into());
    out.put_u16(length);
    out.extend_from_slice(&value[..length.into()]);
}
