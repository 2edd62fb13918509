//! Spreadsheet cells: recovers the phone numbers that a spreadsheet has reformatted, and escapes
//! our output so that a spreadsheet does not run it as a formula.

use std::borrow::Cow;

/// The cell without the `'` or `="…"` that makes a spreadsheet keep a number as text.
pub fn plain(cell: &str) -> &str {
    let cell = cell.trim().trim_start_matches('\'');
    let quoted = cell.trim_start_matches('=').strip_prefix('"');
    quoted.and_then(|rest| rest.strip_suffix('"')).unwrap_or(cell)
}

/// The digits of a phone number, with its `+`. None if the cell holds something else.
pub fn phone_number(cell: &str) -> Result<Option<Cow<'_, str>>, String> {
    let cell = plain(cell);
    let digits = cell.strip_prefix('+').unwrap_or(cell);
    if !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return Ok(Some(cell.into()));
    }
    if let Some((digits, power)) = cell.split_once(['E', 'e'])
        && is_numeric(digits)
        && is_numeric(power)
        && cell.contains(['+', '.', ','])
    {
        let whole = unrounded(digits, power).ok_or_else(|| {
            format!(
                "{cell} is a phone number that a spreadsheet has rounded; format that column as \
                 text and export again"
            )
        });
        return whole.map(|number| Some(number.into()));
    }
    let mut decimals = [".0", ",0", ".00", ",00"].into_iter();
    let whole = decimals.find_map(|zeros| cell.strip_suffix(zeros)).unwrap_or(cell);
    let is_padding = |sign: char| !sign.is_ascii_digit() && sign != '+';
    Ok(is_numeric(cell).then(|| whole.replace(is_padding, "").into()))
}

/// Whether `text` is digits with only punctuation and spaces. That includes the invisible marks of
/// writing direction that phones and address books put around a number.
fn is_numeric(text: &str) -> bool {
    let is_sign = |sign: char| "+.,'’-‑–()/\u{200E}\u{202A}\u{202C}\u{202D}".contains(sign);
    text.contains(|sign: char| sign.is_ascii_digit())
        && text.chars().all(|sign| sign.is_ascii_digit() || sign.is_whitespace() || is_sign(sign))
}

/// Expands a number in scientific notation. None if rounding has lost any of its digits.
fn unrounded(mantissa: &str, power: &str) -> Option<String> {
    let (whole, fraction) = mantissa.split_once(['.', ',']).unwrap_or((mantissa, ""));
    let (shown, rest) = fraction.split_at_checked(power.parse().ok()?)?;
    let number = format!("{whole}{shown}");
    let is_whole = rest.bytes().all(|byte| byte == b'0');
    (is_whole && number.bytes().all(|byte| byte.is_ascii_digit())).then_some(number)
}

/// Puts an apostrophe before a text that a spreadsheet would otherwise run as a formula.
pub fn harmless(text: &str) -> Cow<'_, str> {
    if text.trim_start_matches(' ').starts_with(['=', '+', '-', '@', '\t', '\r', '\n']) {
        format!("'{text}").into()
    } else {
        text.into()
    }
}

/// As `harmless`, and it also keeps a name such as `007` or `1-2` from becoming a number or a date.
pub fn as_text(name: &str) -> Cow<'_, str> {
    let words = ["TRUE", "FALSE"];
    let is_value = is_numeric(&name.replace(['E', 'e', ':', '%'], ""))
        || words.iter().any(|word| word.eq_ignore_ascii_case(name));
    if is_value { format!("'{name}").into() } else { harmless(name) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_is_read_unless_digits_are_lost() {
        for cell in ["99912345001", "9.9912345001E+10", "9,99123450010e10", "'999 123-45 001.0"] {
            assert_eq!(phone_number(cell), Ok(Some("99912345001".into())), "{cell}");
        }
        assert!(phone_number("9.99123E+10").is_err());
        assert_eq!(phone_number("about 99912345001"), Ok(None));
    }

    #[test]
    fn a_name_stays_text() {
        let names = ["ann", "=1+1", "007", "1e3", "e"].map(as_text);
        assert_eq!(names, ["ann", "'=1+1", "'007", "'1e3", "e"]);
    }
}
