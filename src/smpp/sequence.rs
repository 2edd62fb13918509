//! The sequence_number of our requests on one bind.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

/// Sequence numbers run from 1 to 0x7FFFFFFF, and then from 1 again (§5.1.4).
#[derive(Default)]
pub struct Sequence(AtomicU32);

impl Sequence {
    /// Starts after `number` instead of at 1. This is for a link on which a response to a request
    /// from before a restart may still arrive, and must not match a new request.
    pub fn after(number: u32) -> Sequence {
        Sequence(number.into())
    }

    pub fn next(&self) -> u32 {
        match self.0.fetch_add(1, Relaxed).wrapping_add(1) & 0x7FFF_FFFF {
            0 => self.next(),
            number => number,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sequence_numbers_wrap_to_one() {
        let sequence = Sequence(0x7FFF_FFFE.into());
        assert_eq!([sequence.next(), sequence.next(), sequence.next()], [0x7FFF_FFFF, 1, 2]);
    }
}
