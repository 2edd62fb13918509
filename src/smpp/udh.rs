//! The user data header (3GPP TS 23.040 §9.2.3.24): parts of long messages, and ports.

use rusmpp::udhs::UdhId;

const PORTS_8_BIT: u8 = 0x04;
const PORTS_16_BIT: u8 = 0x05;

/// One SMS of a long message.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Part {
    pub reference: u16,
    pub total: u8,
    pub number: u8,
}

impl Part {
    /// None if `total` and `number` are values that no handset would reassemble. Such an SMS counts
    /// as a message of its own.
    pub fn new(reference: u16, total: u8, number: u8) -> Option<Part> {
        (total > 1 && (1..=total).contains(&number)).then_some(Part { reference, total, number })
    }

    /// The concatenation element for this part, with an 8-bit reference if the reference fits.
    pub(super) fn element(self) -> Vec<u8> {
        match self.reference.to_be_bytes() {
            [0, low] => vec![0x00, 3, low, self.total, self.number],
            [high, low] => vec![0x08, 4, high, low, self.total, self.number],
        }
    }
}

/// The port addressing element for these source and destination ports.
pub(super) fn ports_element((from, to): (u16, u16)) -> Vec<u8> {
    [[PORTS_16_BIT, 4], to.to_be_bytes(), from.to_be_bytes()].concat()
}

/// The information elements of a header, without its length byte.
#[derive(Clone, Copy, Debug, Default)]
pub struct Udh<'a>(pub &'a [u8]);

impl Udh<'_> {
    /// The part that the concatenation element describes. If it repeats, the last counts.
    pub fn part(self) -> Option<Part> {
        let parts = self.filter_map(|(id, value)| match (UdhId::from(id), value) {
            (UdhId::ConcatenatedShortMessages8Bit, &[reference, total, number]) => {
                Some(Part::new(reference.into(), total, number))
            }
            (UdhId::ConcatenatedShortMessages16Bit, &[high, low, total, number]) => {
                Some(Part::new(u16::from_be_bytes([high, low]), total, number))
            }
            _ => None,
        });
        parts.last().flatten()
    }

    /// The source and destination ports.
    pub fn ports(self) -> Option<(u16, u16)> {
        let ports = self.filter_map(|element| match element {
            (PORTS_8_BIT, &[to, from]) => Some((from.into(), to.into())),
            (PORTS_16_BIT, &[t0, t1, f0, f1]) => {
                Some((u16::from_be_bytes([f0, f1]), u16::from_be_bytes([t0, t1])))
            }
            _ => None,
        });
        ports.last()
    }
}

impl<'a> Iterator for Udh<'a> {
    type Item = (u8, &'a [u8]);

    fn next(&mut self) -> Option<Self::Item> {
        let (&[id, length], rest) = self.0.split_first_chunk()?;
        let (value, rest) = rest.split_at_checked(length.into())?;
        self.0 = rest;
        Some((id, value))
    }
}
