//! The format of a log line: words, then `name=value` fields. Values are escaped, so that a peer
//! cannot forge a field or a line.

use std::fmt::{self, Display};
use std::io::Write;

use crate::smpp::Sm;

pub struct LogLine<'a>(pub &'a mut Vec<u8>);

impl LogLine<'_> {
    /// Appends `words` unescaped, so they must never come from a peer.
    #[inline(always)]
    pub fn text(&mut self, words: &str) -> &mut Self {
        self.0.extend_from_slice(words.as_bytes());
        self
    }

    #[inline(always)]
    fn name(&mut self, name: &str) -> &mut Self {
        self.0.push(b' ');
        self.text(name).0.push(b'=');
        self
    }

    #[inline(always)]
    pub fn field(&mut self, name: &str, value: impl AsRef<[u8]>) -> &mut Self {
        self.name(name).value(value.as_ref())
    }

    fn value(&mut self, value: &[u8]) -> &mut Self {
        if is_plain(value) {
            self.0.extend_from_slice(value);
        } else {
            let _ = write!(self.0, "{}", Escaped(value));
        }
        self
    }

    #[inline(always)]
    pub fn number(&mut self, name: &str, number: u64) -> &mut Self {
        self.name(name).text(itoa::Buffer::new().format(number))
    }

    /// Appends a field without escaping, so `value` must never come from a peer.
    pub fn show(&mut self, name: &str, value: impl Display) -> &mut Self {
        let _ = write!(self.name(name).0, "{value}");
        self
    }

    /// The number, the total and the reference of a part of a long message.
    pub fn part(&mut self, (number, total, reference): (u8, u8, u16)) {
        self.number("part", number.into());
        for next in [total.into(), reference] {
            self.text("/").text(itoa::Buffer::new().format(next));
        }
    }

    pub fn message(&mut self, sm: &Sm, with_text: bool) {
        self.field("from", sm.source.digits).field("to", sm.destination.digits);
        if let Some(part) = sm.part() {
            self.part((part.number, part.total, part.reference));
        }
        if with_text {
            self.field("text", sm.text());
        }
    }
}

fn is_plain(value: &[u8]) -> bool {
    const ONES: u64 = u64::MAX / 0xFF;
    let is_plain = |byte: u8| byte.is_ascii_graphic() & (byte != b'"') & (byte != b'\\');
    // Eight bytes are tested at a time, and the last eight may overlap. Each term sets a top bit if
    // there is a byte of its kind: above `~`, below `!`, a quote, or a backslash.
    let are_plain = |word: &[u8; 8]| {
        let word = u64::from_le_bytes(*word);
        let is = |byte: u8| (word ^ (ONES * u64::from(byte))).wrapping_sub(ONES);
        let found =
            word | word.wrapping_add(ONES) | word.wrapping_sub(ONES * 0x21) | is(b'"') | is(b'\\');
        found & ONES << 7 == 0
    };
    match value.last_chunk() {
        Some(last) => are_plain(last) && value.as_chunks().0.iter().all(are_plain),
        None => !value.is_empty() && value.iter().all(|&byte| is_plain(byte)),
    }
}

/// Displays a peer's bytes safely. One plain ASCII word is shown unchanged. Anything else is
/// quoted, with `\xNN` for quotes, backslashes, control characters and invalid UTF-8.
pub struct Escaped<'a>(pub &'a [u8]);

impl Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(plain) = str::from_utf8(self.0).ok().filter(|_| is_plain(self.0)) {
            return f.write_str(plain);
        }
        let quote = "\"";
        let hex = |f: &mut fmt::Formatter<'_>, bytes: &[u8]| {
            bytes.iter().try_for_each(|b| write!(f, "\\x{b:02x}"))
        };
        f.write_str(quote)?;
        for chunk in self.0.utf8_chunks() {
            for letter in chunk.valid().chars() {
                if letter.is_control() || matches!(letter, '"' | '\\' | '\u{2028}' | '\u{2029}') {
                    hex(f, letter.encode_utf8(&mut [0; 4]).as_bytes())?;
                } else {
                    write!(f, "{letter}")?;
                }
            }
            hex(f, chunk.invalid())?;
        }
        f.write_str(quote)
    }
}

/// Parses the `name=value` fields of a log line, and undoes the escaping.
pub fn fields(line: &str) -> impl Iterator<Item = (&str, String)> {
    let mut rest = line;
    std::iter::from_fn(move || {
        let (before, after) = rest.split_once('=')?;
        let value;
        (value, rest) = match after.strip_prefix('"') {
            Some(quoted) => quoted.split_once('"')?,
            None => after.split_once(' ').unwrap_or((after, "")),
        };
        let mut pieces = value.split("\\x");
        let mut bytes = Vec::from(pieces.next()?);
        for piece in pieces {
            let (code, text) = piece.split_at_checked(2)?;
            bytes.push(u8::from_str_radix(code, 16).ok()?);
            bytes.extend_from_slice(text.as_bytes());
        }
        Some((before.rsplit(' ').next()?, String::from_utf8_lossy(&bytes).into_owned()))
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn one_byte_that_is_not_plain_is_found_wherever_it_stands() {
        for (at, byte) in (0..11).flat_map(|at| (0..=255).map(move |byte| (at, byte))) {
            let mut value = *b"!~#[]azAZ09";
            value[at] = byte;
            assert_eq!(is_plain(&value), is_plain(&[byte]), "{value:?}");
        }
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(500))]

        #[test]
        fn any_value_stays_in_its_field_and_reads_back(value in "[a-z =\"\\\\xå\n\r\0]{0,12}") {
            let mut bytes = Vec::new();
            LogLine(&mut bytes).text("received").field("from", &value).number("id", 7);
            let line = String::from_utf8(bytes).unwrap();
            prop_assert!(!line.contains(char::is_control));
            prop_assert_eq!(fields(&line).collect::<Vec<_>>(), [("from", value), ("id", "7".into())]);
        }
    }
}
