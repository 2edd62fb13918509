//! Compares an SMSC's message ids. A receipt may spell an id differently from the submit_sm_resp.

pub fn without_zeros(id: &[u8]) -> &[u8] {
    let zeros = id.iter().take_while(|&&byte| byte == b'0').count();
    &id[zeros.min(id.len().saturating_sub(1))..]
}

/// Whether two ids differ at most in letter case and leading zeros.
pub fn are_alike(one: &[u8], other: &[u8]) -> bool {
    // Consecutive ids differ in the last character, so comparing that first rejects most pairs.
    let last = |id: &[u8]| id.last().map(u8::to_ascii_lowercase);
    last(one) == last(other) && without_zeros(one).eq_ignore_ascii_case(without_zeros(other))
}

/// Whether an id looks like a hex number or a UUID, all in one letter case. For such an id, a
/// change of case does not make a different id.
pub fn is_hex(id: &[u8]) -> bool {
    let is_mixed = id.iter().any(u8::is_ascii_lowercase) && id.iter().any(u8::is_ascii_uppercase);
    !is_mixed && id.iter().all(|&byte| byte.is_ascii_hexdigit() || byte == b'-')
}

/// Whether an id has the length of a UUID, with or without its hyphens, and only such characters.
pub fn is_uuid(id: &[u8]) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_hexdigit() | (byte == b'-');
    matches!(id.len(), 32 | 36) && id.iter().fold(true, |all, &byte| all & is_allowed(byte))
}

/// Whether an SMSC writes ids in hex in the submit_sm_resp (`Answer`) or in the receipt. In the
/// other PDU, the id is decimal.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum HexId {
    Answer,
    Receipt,
}

impl HexId {
    /// The ways in which an SMSC may write its ids.
    pub const ALL: [Option<HexId>; 3] = [None, Some(HexId::Answer), Some(HexId::Receipt)];

    /// Converts a receipt's id to the base of the submit_sm_resp. None if the id is no number.
    pub fn as_answered(self, id: &[u8]) -> Option<Vec<u8>> {
        match self {
            HexId::Answer => rebase(id, 10, 16),
            HexId::Receipt => rebase(id, 16, 10),
        }
    }
}

/// Converts `id` from base `from` to base `to`, digit by digit, since ids can exceed 128 bits.
fn rebase(id: &[u8], from: u32, to: u32) -> Option<Vec<u8>> {
    // §5.2.23 allows 64 characters; the bound keeps this quadratic loop short.
    if id.len() > 128 || !id.iter().all(|&digit| char::from(digit).is_digit(from)) {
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
