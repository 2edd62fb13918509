//! The countries of phone numbers, and numbers that are written without their country code. The
//! rules are libphonenumber's.

use std::borrow::Cow;
use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::LazyLock;

use rlibphonenumber::{
    NumberLengthType, PHONE_NUMBER_UTIL, PhoneNumber, PhoneNumberFormat, Region,
};

use super::address::{Address, is_all_digits};

/// Types of number (§5.2.5).
const UNKNOWN: u8 = 0;
const INTERNATIONAL: u8 = 1;
const NATIONAL: u8 = 2;
const SUBSCRIBER: u8 = 4;

/// A shorter number is a short code.
const FEWEST_DIGITS: usize = 7;
const MOST_DIGITS: usize = 15;
const MOST_KNOWN_RANGES: usize = 50_000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Country(Region);

/// Indexed by calling code: the code's main country, and whether other countries share the code.
static CODES: LazyLock<Vec<Option<(Country, bool)>>> = LazyLock::new(|| {
    let countries = |code: i32| {
        let regions = PHONE_NUMBER_UTIL.get_regions_for_country_calling_code(code)?;
        let mut countries = regions.filter_map(|region| Country::parse(&region.to_string()).ok());
        Some((countries.next()?, countries.next().is_some()))
    };
    (0..1000).map(countries).collect()
});

thread_local! {
    /// A cache of countries by a number's first digits and its length. Asking libphonenumber for
    /// each message would take microseconds.
    static RANGES: RefCell<HashMap<(u32, usize), Option<Country>>> = RefCell::default();
}

impl Country {
    /// The code for a number that is in no country.
    pub const NONE: [u8; 2] = *b"ZZ";

    pub fn parse(code: &str) -> Result<Country, String> {
        let is_known = |&it: &Region| PHONE_NUMBER_UTIL.get_country_code_for_region(it).is_some();
        let region = code.parse().ok().filter(is_known);
        region.map(Country).ok_or("expected a country's ISO code, such as SE or GB".into())
    }

    /// Loads the numbering plans now. Loading is slow, and would otherwise delay the first message.
    pub fn prepare() {
        LazyLock::force(&CODES);
    }

    /// The country of `number`, which must start with its calling code.
    pub fn of(number: &[u8]) -> Option<Country> {
        if !matches!(number, [b'1'..=b'9', ..])
            || !(FEWEST_DIGITS..=MOST_DIGITS).contains(&number.len())
            || !is_all_digits(number)
        {
            return None;
        }
        let start = |length: usize| {
            number.iter().take(length).fold(0, |start, digit| start * 10 + u32::from(digit - b'0'))
        };
        let code = start(3) as usize;
        let (length, (main, is_shared)) = [(1, code / 100), (2, code / 10), (3, code)]
            .into_iter()
            .find_map(|(length, code)| Some((length, CODES[code]?)))?;
        if !is_shared {
            return Some(main);
        }
        // Countries that share +1 differ in the area code. Countries that share another code differ
        // within the next five digits.
        let range = start(if number[0] == b'1' { 4 } else { length + 5 });
        let country = RANGES.with_borrow_mut(|ranges| {
            if ranges.len() >= MOST_KNOWN_RANGES {
                ranges.clear();
            }
            *ranges.entry((range, number.len())).or_insert_with(|| {
                let example = format!("+{range:2<0$}", number.len());
                PHONE_NUMBER_UTIL.parse(example, None).ok()?.get_region_code().map(Country)
            })
        });
        country.or(Some(main))
    }

    /// The country's two-letter ISO code.
    pub fn code(self) -> [u8; 2] {
        self.0.as_region_str().as_bytes().try_into().unwrap_or(Country::NONE)
    }

    /// Whether `digits` start with this country's calling code and are long enough to be a full
    /// international number.
    pub fn has_code_of(self, digits: &[u8]) -> bool {
        let code = PHONE_NUMBER_UTIL.get_country_code_for_region(self.0).unwrap_or(0);
        digits.len() > 10 && digits.starts_with(itoa::Buffer::new().format(code).as_bytes())
    }

    /// The number that `address` reaches when it is dialled in this country. None if the address is
    /// already international, or is a short code or a name.
    fn dial(self, address: &Address) -> Option<PhoneNumber> {
        let digits = address.dialled().filter(|_| !address.digits.contains(&b'+'))?;
        // No calling code starts with 0, so a leading 0 overrules a TON that says international.
        let is_surely_dialled = match address.ton {
            UNKNOWN | INTERNATIONAL if digits.starts_with(b"0") => true,
            NATIONAL | SUBSCRIBER => true,
            UNKNOWN => false,
            _ => return None,
        };
        let digits = str::from_utf8(&digits).ok()?;
        let number = PHONE_NUMBER_UTIL.parse(digits, Some(self.0)).ok()?;
        let is_national = if is_surely_dialled {
            number.is_possible_with_reason() == Ok(NumberLengthType::IsPossible)
        } else {
            number.is_valid() && (is_usual_form(digits, &number) || !is_valid_abroad(digits))
        };
        is_national.then_some(number)
    }
}

/// Whether `digits` are the usual national way to write `number`.
fn is_usual_form(digits: &str, number: &PhoneNumber) -> bool {
    let usual = number.format_as(PhoneNumberFormat::National);
    usual.chars().filter(char::is_ascii_digit).eq(digits.chars())
}

fn is_valid_abroad(digits: &str) -> bool {
    PHONE_NUMBER_UTIL.parse(format!("+{digits}"), None).is_ok_and(|number| number.is_valid())
}

impl<'a> Address<'a> {
    /// As [`Address::normal`], with the code of `country` if the number lacks one.
    #[inline]
    pub fn international(&self, country: Option<Country>) -> Cow<'a, [u8]> {
        match country.and_then(|country| country.dial(self)) {
            Some(number) => {
                number.format_as(PhoneNumberFormat::E164).as_bytes()[1..].to_vec().into()
            }
            None => self.normal(),
        }
    }

    /// Changes an international TON to unknown. This is for a number that came without a TON, and
    /// so may be national although `guess` has marked it international.
    pub fn of_unknown_type(self) -> Address<'a> {
        Address { ton: if self.ton == INTERNATIONAL { UNKNOWN } else { self.ton }, ..self }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn countries_that_share_a_code_are_told_apart() {
        let numbers = "46701234567 12025550123 14165550123 18762101234 79123456789 77710009998 \
                       447400123456 447624123456 72345 0701234567 99912345001 8821612345678";
        let country = |number: &str| Country::of(number.as_bytes()).map_or(*b"--", Country::code);
        let countries: Vec<_> = numbers.split(' ').map(country).collect();
        assert_eq!(countries.join(&b' '), b"SE US CA JM RU KZ GB IM -- -- -- --");
    }

    #[test]
    fn a_number_has_one_form_however_it_is_dialled() {
        for (country, ton, written, meant) in [
            ("SE", 0, "0701234567", "46701234567"),
            ("SE", 1, "070-123 45 67", "46701234567"),
            ("SE", 2, "701234567", "46701234567"),
            ("SE", 0, "701234567", "46701234567"),
            ("SE", 2, "+46701234567", "46701234567"),
            ("SE", 0, "0046701234567", "46701234567"),
            ("SE", 0, "46701234567", "46701234567"),
            ("SE", 1, "701234567", "701234567"),
            ("SE", 0, "4799999999", "4799999999"),
            ("SE", 2, "72345", "72345"),
            ("SE", 5, "0701234567", "0701234567"),
            ("DE", 0, "4915112345678", "4915112345678"),
            ("DE", 0, "17025551234", "17025551234"),
            ("IT", 0, "0236618300", "390236618300"),
            ("RU", 0, "89123456789", "79123456789"),
            ("US", 0, "2025550123", "12025550123"),
            ("US", 0, "01146701234567", "46701234567"),
        ] {
            let address = Address { ton, npi: 1, digits: written.as_bytes() };
            let number = address.international(Country::parse(country).ok());
            assert_eq!(str::from_utf8(&number), Ok(meant), "{written} in {country}");
        }
    }
}
