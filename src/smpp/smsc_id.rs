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

/// A decimal id of any length in hex. None if it is not decimal.
pub fn to_hex(id: &[u8]) -> Option<Vec<u8>> {
    // §5.2.23 allows 64 characters; the bound keeps this quadratic loop short.
    if id.len() > 128 {
        return None;
    }
    let mut nibbles = vec![0];
    for &digit in id {
        let mut carry = char::from(digit).to_digit(10)?;
        for nibble in &mut nibbles {
            carry += *nibble * 10;
            (*nibble, carry) = (carry % 16, carry / 16);
        }
        nibbles.extend((carry > 0).then_some(carry));
    }
    Some(nibbles.iter().rev().map(|&n| b"0123456789abcdef"[n as usize]).collect())
}
