//! The fields of a message that a policy can count by.

use std::fmt;

use super::problem::did_you_mean;
use super::value::{self, Parsed};
use crate::smpp::{Address, Country, NUMBER_TYPES};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Field {
    Username,
    /// `Some(n)` keeps the first n digits, `Some(-n)` drops the last n, and `None` keeps all.
    Destination(Option<i32>),
    Source(Option<i32>),
    Country,
    NumberType,
    Message,
    Template,
    SourceTon,
    SourceNpi,
    DestinationTon,
    DestinationNpi,
    SourcePort,
    DestinationPort,
    SystemType,
    RemoteIp,
    Connector,
    OutConnector,
    DataCoding,
    ProtocolId,
    Priority,
    Tlv(u16),
}

const NAMES: [(&str, Field); 20] = [
    ("USERNAME", Field::Username),
    ("DESTADDR", Field::Destination(None)),
    ("SOURCEADDR", Field::Source(None)),
    ("COUNTRY", Field::Country),
    ("NUMBERTYPE", Field::NumberType),
    ("MESSAGE", Field::Message),
    ("TEMPLATE", Field::Template),
    ("SOURCEADDRTON", Field::SourceTon),
    ("SOURCEADDRNPI", Field::SourceNpi),
    ("DESTADDRTON", Field::DestinationTon),
    ("DESTADDRNPI", Field::DestinationNpi),
    ("SOURCEPORT", Field::SourcePort),
    ("DESTPORT", Field::DestinationPort),
    ("SYSTEMTYPE", Field::SystemType),
    ("REMOTEIP", Field::RemoteIp),
    ("CONNECTOR", Field::Connector),
    ("OUTCONNECTOR", Field::OutConnector),
    ("DCS", Field::DataCoding),
    ("PROTOCOLID", Field::ProtocolId),
    ("PRIORITY", Field::Priority),
];

impl Field {
    pub fn parse(text: &str) -> Parsed<Field> {
        let (name, argument) =
            text.split_once(':').map_or((text, None), |(n, a)| (n, Some(a.trim())));
        let name = name.trim().to_ascii_uppercase();
        if name == "TLV" {
            return tag(argument.unwrap_or("")).map(Field::Tlv);
        }
        let Some(&(_, field)) = NAMES.iter().find(|(known, _)| *known == name) else {
            return Err(format!(
                "unknown field {name}{}",
                did_you_mean(&name, NAMES.map(|(n, _)| n))
            ));
        };
        let digits = |text: &str| match text.strip_prefix('-') {
            Some(last) => value::number(1..=20)(last).map(|it| -(it as i32)),
            None => value::number(1..=20)(text).map(|it| it as i32),
        };
        let digits = || argument.map(digits).transpose();
        match field {
            Field::Destination(_) => digits().map(Field::Destination),
            Field::Source(_) => digits().map(Field::Source),
            _ if argument.is_some() => Err(format!("{name} takes no prefix length")),
            _ => Ok(field),
        }
    }

    /// Whether the field's value may contain the text of a message.
    pub fn is_content(self) -> bool {
        matches!(self, Field::Message | Field::Template | Field::Tlv(_))
    }

    /// Whether the field is kept in a message's stored history. A confirmation arrives after the
    /// message is gone, so its key can be rebuilt only from these fields.
    pub fn is_in_history(self) -> bool {
        use Field::*;
        matches!(self, Username | Destination(_) | Source(_) | Country | NumberType | Connector)
    }

    /// Normalises a value or a pattern that an operator has written, so that it compares equal to
    /// this field's values in messages.
    pub fn spell(self, text: &str) -> Parsed<String> {
        Ok(match self {
            Field::Template => Field::template(text),
            Field::Country | Field::NumberType => {
                let word = text.to_ascii_uppercase();
                match self {
                    _ if word.contains('*') => {}
                    Field::Country if word.as_bytes() == Country::NONE => {}
                    Field::Country => drop(Country::parse(&word)?),
                    _ if NUMBER_TYPES.contains(&&*word) => {}
                    _ => return Err(format!("expected one of {}", NUMBER_TYPES.join(", "))),
                }
                word
            }
            Field::Destination(_) | Field::Source(_) => {
                let (start, rest) = text.split_at(text.find('*').unwrap_or(text.len()));
                Address::normal_text(start) + rest
            }
            _ if self.is_number() => value::number(0..=65_535)(text)?.to_string(),
            _ => text.to_owned(),
        })
    }

    pub(super) fn is_number(self) -> bool {
        use Field::*;
        let of_address = matches!(self, SourceTon | SourceNpi | DestinationTon | DestinationNpi);
        of_address
            || matches!(self, SourcePort | DestinationPort | DataCoding | ProtocolId | Priority)
    }

    /// Folds a text as TEMPLATE does: lower case, one space for each run of white space, and one
    /// `0` for each run of digits.
    pub fn template(text: &str) -> String {
        let mut folded = String::with_capacity(text.len());
        for letter in text.trim().chars() {
            let stand_in = match letter {
                _ if letter.is_whitespace() => ' ',
                _ if letter.is_numeric() => '0',
                _ => {
                    folded.extend(letter.to_lowercase());
                    continue;
                }
            };
            if !folded.ends_with(stand_in) {
                folded.push(stand_in);
            }
        }
        folded
    }
}

/// Parses a TLV that is written as `tag:text`.
pub fn tagged_text(text: &str) -> Parsed<(u16, String)> {
    let (number, text) =
        text.split_once(':').ok_or("expected a tag and a text, such as 0x1401:flood")?;
    Ok((tag(number.trim())?, text.trim_start().to_owned()))
}

fn tag(text: &str) -> Parsed<u16> {
    let tag = value::integer(text).and_then(|tag| tag.try_into().ok());
    tag.ok_or("expected a TLV's tag, such as 0x1400".into())
}

impl fmt::Display for Field {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Field::Destination(Some(digits)) => write!(f, "DESTADDR:{digits}"),
            Field::Source(Some(digits)) => write!(f, "SOURCEADDR:{digits}"),
            Field::Tlv(tag) => write!(f, "TLV:0x{tag:04X}"),
            _ => f.write_str(value::spelling(&NAMES, self)),
        }
    }
}
