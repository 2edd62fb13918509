//! The spellings of an SMSC's id, which a receipt does not always write as the answer did.

pub fn without_zeros(id: &[u8]) -> &[u8] {
    let zeros = id.iter().take_while(|&&byte| byte == b'0').count();
    &id[zeros.min(id.len().saturating_sub(1))..]
}

/// An id in lower case, without leading zeros.
pub fn loose(id: &[u8]) -> Vec<u8> {
    without_zeros(id).to_ascii_lowercase()
}

/// Whether two ids differ at most in letter case and leading zeros.
pub fn are_alike(one: &[u8], other: &[u8]) -> bool {
    // Neighbours differ at the end, so that is looked at first.
    let last = |id: &[u8]| id.last().map(u8::to_ascii_lowercase);
    last(one) == last(other) && without_zeros(one).eq_ignore_ascii_case(without_zeros(other))
}

/// Whether an id is a number or a UUID in one case, so that the other case is the same id.
pub fn is_hex(id: &[u8]) -> bool {
    let is_mixed = id.iter().any(u8::is_ascii_lowercase) && id.iter().any(u8::is_ascii_uppercase);
    !is_mixed && id.iter().all(|&byte| byte.is_ascii_hexdigit() || byte == b'-')
}

/// Where an SMSC writes an id in hex. In the other place, it is decimal.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum HexId {
    Answer,
    Receipt,
}

impl HexId {
    /// The ways in which an SMSC may write its ids.
    pub const ALL: [Option<HexId>; 3] = [None, Some(HexId::Answer), Some(HexId::Receipt)];

    /// A receipt's id in the base of the answer. None if it is no number.
    pub fn as_answered(self, id: &[u8]) -> Option<Vec<u8>> {
        match self {
            HexId::Answer => rebase(id, 10, 16),
            HexId::Receipt => rebase(id, 16, 10),
        }
    }
}

/// It takes numbers of any length.
fn rebase(id: &[u8], from: u32, to: u32) -> Option<Vec<u8>> {
    // §5.2.23 allows 64 characters; the bound keeps this quadratic loop short.
    if id.len() > 128 {
        return None;
    }
    let mut digits = vec![0];
    for &digit in id {
        let mut carry = char::from(digit).to_digit(from)?;
        for digit in &mut digits {
            carry += *digit * from;
            (*digit, carry) = (carry % to, carry / to);
        }
        while carry > 0 {
            digits.push(carry % to);
            carry /= to;
        }
    }
    Some(digits.iter().rev().map(|&digit| b"0123456789abcdef"[digit as usize]).collect())
}
