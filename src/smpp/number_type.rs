//! What kind of line a phone number is, by libphonenumber's rules.

use rlibphonenumber::{PHONE_NUMBER_UTIL, PhoneNumberType};

pub const NUMBER_TYPES: [&str; 11] = [
    "MOBILE",
    "FIXED",
    "TOLL_FREE",
    "PREMIUM",
    "SHARED_COST",
    "VOIP",
    "PERSONAL",
    "PAGER",
    "UAN",
    "VOICEMAIL",
    "INVALID",
];

/// One of [`NUMBER_TYPES`], for a number with its country code.
pub fn number_type(number: &[u8]) -> &'static str {
    let digits = str::from_utf8(number).ok().filter(|_| number.iter().all(u8::is_ascii_digit));
    let parsed = digits.and_then(|digits| PHONE_NUMBER_UTIL.parse(format!("+{digits}"), None).ok());
    match parsed.map(|number| number.get_type()) {
        // Some numbering plans, such as North America's, do not tell mobile from fixed lines.
        Some(PhoneNumberType::Mobile | PhoneNumberType::FixedLineOrMobile) => "MOBILE",
        Some(PhoneNumberType::FixedLine) => "FIXED",
        Some(PhoneNumberType::TollFree) => "TOLL_FREE",
        Some(PhoneNumberType::PremiumRate) => "PREMIUM",
        Some(PhoneNumberType::SharedCost) => "SHARED_COST",
        Some(PhoneNumberType::VoIP) => "VOIP",
        Some(PhoneNumberType::PersonalNumber) => "PERSONAL",
        Some(PhoneNumberType::Pager) => "PAGER",
        Some(PhoneNumberType::UAN) => "UAN",
        Some(PhoneNumberType::VoiceMail) => "VOICEMAIL",
        Some(PhoneNumberType::Unknown) | None => "INVALID",
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn each_kind_of_line_is_told() {
        let numbers =
            "46701234567 12025550123 4681234567 449098790000 18002530000 4670 99912345001 Shop";
        let kinds: Vec<_> =
            numbers.split(' ').map(|it| super::number_type(it.as_bytes())).collect();
        assert_eq!(
            kinds.join(" "),
            "MOBILE MOBILE FIXED PREMIUM TOLL_FREE INVALID INVALID INVALID"
        );
    }
}
