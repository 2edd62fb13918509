//! A message as policies see it, and the keys that its fields make.

use std::borrow::Cow;
use std::io::Write;
use std::net::IpAddr;

use siphasher::sip::SipHasher13;

use crate::config::{Class, Cover, Field, Filter, Policy};
use crate::ids::ClassId;
use crate::smpp::{Country, Sm, number_type};

/// A keyed hash of a policy, a direction and the values of the policy's KEYS.
///
/// Among ten million keys, a new one has a chance of 1 in 10¹² of meeting another. The two would
/// then share a count, which can refuse a message early but never passes a limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key(pub u64);

/// Keeps peers from choosing keys that collide, and readers of the state from guessing numbers.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Secret(pub [u8; 16]);

impl Secret {
    #[expect(clippy::disallowed_methods, reason = "the daemon calls it, not the core")]
    pub fn random() -> Result<Secret, getrandom::Error> {
        let mut secret = Secret::default();
        getrandom::fill(&mut secret.0)?;
        Ok(secret)
    }

    pub fn hash(&self, bytes: &[u8]) -> Key {
        Key(SipHasher13::new_with_key(&self.0).hash(bytes))
    }
}

#[derive(Clone, Copy)]
pub struct Subject<'a> {
    pub sm: &'a Sm<'a>,
    pub user: &'a str,
    pub system_type: &'a [u8],
    pub remote: Option<IpAddr>,
    pub connector: &'a str,
    pub out_connector: &'a str,
    /// The country to assume if the destination has no country code.
    pub country: Option<Country>,
    /// The destination as it is compared, if that has been worked out already.
    pub phone: Option<&'a [u8]>,
}

impl<'a> Subject<'a> {
    /// A message of which only the user is known.
    pub fn new(sm: &'a Sm<'a>, user: &'a str) -> Self {
        Subject {
            sm,
            user,
            system_type: b"",
            remote: None,
            connector: "",
            out_connector: "",
            country: None,
            phone: None,
        }
    }

    /// The destination as it is compared: its digits, with the country code.
    pub fn phone(&self) -> Cow<'a, [u8]> {
        self.phone.map_or_else(|| self.sm.destination.international(self.country), Cow::Borrowed)
    }

    /// Appends a field's value, spelt as it is compared.
    fn value(&self, field: Field, out: &mut Vec<u8>) {
        let sm = self.sm;
        let address = |out: &mut Vec<u8>, normal: &[u8], digits: Option<i32>| {
            let length = match digits.unwrap_or(i32::MAX) {
                first @ 0.. => normal.len().min(first as usize),
                last => normal.len().saturating_sub(last.unsigned_abs() as usize),
            };
            out.extend_from_slice(&normal[..length]);
        };
        let number = |out: &mut Vec<u8>, n: u16| out.extend(itoa::Buffer::new().format(n).bytes());
        match field {
            Field::Username => out.extend_from_slice(self.user.as_bytes()),
            Field::Destination(digits) => address(out, &self.phone(), digits),
            Field::Source(digits) => address(out, &sm.source.normal(), digits),
            Field::Country => {
                let country = Country::of(&self.phone());
                out.extend(country.map_or(Country::NONE, Country::code));
            }
            Field::NumberType => out.extend(number_type(&self.phone()).bytes()),
            Field::Message => sm.alphabet().decode(sm.content(), out),
            Field::Template => {
                let start = out.len();
                self.value(Field::Message, out);
                if let Ok(folded) = str::from_utf8(&out[start..]).map(Field::template) {
                    out.splice(start.., folded.bytes());
                }
            }
            Field::SourceTon => number(out, sm.source.ton.into()),
            Field::SourceNpi => number(out, sm.source.npi.into()),
            Field::DestinationTon => number(out, sm.destination.ton.into()),
            Field::DestinationNpi => number(out, sm.destination.npi.into()),
            Field::SourcePort => number(out, sm.ports().0),
            Field::DestinationPort => number(out, sm.ports().1),
            Field::SystemType => out.extend_from_slice(self.system_type),
            Field::RemoteIp => self.remote.iter().for_each(|ip| drop(write!(out, "{ip}"))),
            Field::Connector => out.extend_from_slice(self.connector.as_bytes()),
            Field::OutConnector => out.extend_from_slice(self.out_connector.as_bytes()),
            Field::DataCoding => number(out, sm.data_coding.into()),
            Field::ProtocolId => number(out, sm.protocol_id.into()),
            Field::Priority => number(out, sm.priority.into()),
            Field::Tlv(tag) => {
                let value = sm.tlvs.get(tag).unwrap_or_default();
                out.extend_from_slice(value.strip_suffix(b"\0").unwrap_or(value));
            }
        }
    }

    /// Appends each value followed by its length, so that ("ab","c") differs from ("a","bc").
    pub(super) fn values(&self, fields: &[Field], out: &mut Vec<u8>) {
        for &field in fields {
            let start = out.len();
            self.value(field, out);
            out.extend_from_slice(&((out.len() - start) as u32).to_le_bytes());
        }
    }

    /// The first CLASS that covers the message, or class 0 if none does.
    pub fn class(&self, classes: &[Class]) -> ClassId {
        let mut scratch = Vec::new();
        let place = classes.iter().position(|class| self.is_covered_by(&class.cover, &mut scratch));
        ClassId(place.map_or(0, |place| place as u32 + 1))
    }

    #[inline]
    pub(super) fn is_covered_by(&self, cover: &Cover, scratch: &mut Vec<u8>) -> bool {
        if cover.only.is_empty() && cover.except.is_empty() {
            return true;
        }
        let mut matches = |filter: &Filter| {
            scratch.clear();
            self.value(filter.field, scratch);
            filter.matches(scratch)
        };
        cover.only.iter().all(&mut matches) && !cover.except.iter().any(matches)
    }

    /// As `is_covered_by`, for a message of which only the user, the connector and the addresses
    /// are still known. Filters on other fields are ignored.
    pub(super) fn may_be_covered_by(&self, cover: &Cover) -> bool {
        let mut known = cover.filters().filter(|(_, filter)| filter.field.is_in_history());
        known.all(|(keyword, filter)| {
            let mut value = Vec::new();
            self.value(filter.field, &mut value);
            filter.matches(&value) == (keyword == "ONLY")
        })
    }

    /// The key in words. Unless `with_content`, a digest stands in for the message's text.
    pub fn describe(&self, policy: &Policy, key: Key, with_content: bool) -> String {
        let field = |&field: &Field| {
            if field.is_content() && !with_content {
                return format!("{field}=#{:06x}", key.0 >> 40);
            }
            let mut value = Vec::new();
            self.value(field, &mut value);
            let text: String = String::from_utf8_lossy(&value).chars().take(64).collect();
            format!("{field}={}", text.escape_debug())
        };
        match &policy.keys[..] {
            [] => "all messages".into(),
            fields => fields.iter().map(field).collect::<Vec<_>>().join(" "),
        }
    }
}
