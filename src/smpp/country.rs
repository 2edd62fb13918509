//! Numbers that are written without their country code. The rules are libphonenumber's.

use std::borrow::Cow;

use rlibphonenumber::{
    NumberLengthType, PHONE_NUMBER_UTIL, PhoneNumber, PhoneNumberFormat, Region,
};

use super::Address;

/// Types of number (§5.2.5).
const UNKNOWN: u8 = 0;
const INTERNATIONAL: u8 = 1;
const NATIONAL: u8 = 2;
const SUBSCRIBER: u8 = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Country(Region);

impl Country {
    pub fn parse(code: &str) -> Result<Country, String> {
        let is_known = |&it: &Region| PHONE_NUMBER_UTIL.get_country_code_for_region(it).is_some();
        let region = code.parse().ok().filter(is_known);
        region.map(Country).ok_or("expected a country's ISO code, such as SE or GB".into())
    }

    /// The number that a destination is when it is dialled in this country. None for one that has
    /// its country code already, and for a short code or a name.
    fn dial(self, address: &Address) -> Option<PhoneNumber> {
        let digits = address.dialled().filter(|_| !address.digits.contains(&b'+'))?;
        // No country code starts with 0, so then the TON is not to be believed.
        let is_surely_dialled = match address.ton {
            UNKNOWN | INTERNATIONAL if digits.starts_with(b"0") => true,
            NATIONAL | SUBSCRIBER => true,
            UNKNOWN => false,
            _ => return None,
        };
        let digits = str::from_utf8(&digits).ok()?;
        let number = PHONE_NUMBER_UTIL.parse(digits, Some(self.0)).ok()?;
        let is_it = if is_surely_dialled {
            number.is_possible_with_reason() == Ok(NumberLengthType::IsPossible)
        } else {
            number.is_valid() && (is_usual_form(digits, &number) || !is_valid_abroad(digits))
        };
        is_it.then_some(number)
    }
}

/// Whether it is how people in the number's own country write it.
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

    /// The same digits with no claim to be international, for a number that came without a TON.
    pub fn of_unknown_type(self) -> Address<'a> {
        Address { ton: if self.ton == INTERNATIONAL { UNKNOWN } else { self.ton }, ..self }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
