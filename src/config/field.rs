//! The fields of a message that a policy can count by, and the filters of ONLY and EXCEPT.

use std::fmt;
use std::net::IpAddr;

use ipnet::IpNet;

use super::problem::did_you_mean;
use super::value::{self, Parsed};
use crate::smpp::Address;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Field {
    Username,
    /// The first so many digits, or all.
    Destination(Option<u32>),
    Source(Option<u32>),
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

const NAMES: [(&str, Field); 18] = [
    ("USERNAME", Field::Username),
    ("DESTADDR", Field::Destination(None)),
    ("SOURCEADDR", Field::Source(None)),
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
        let digits = || argument.map(value::number(1..=20)).transpose();
        match field {
            Field::Destination(_) => digits().map(Field::Destination),
            Field::Source(_) => digits().map(Field::Source),
            _ if argument.is_some() => Err(format!("{name} takes no prefix length")),
            _ => Ok(field),
        }
    }

    /// Whether the field's value is, or may be, what a message says.
    pub fn is_content(self) -> bool {
        matches!(self, Field::Message | Field::Template | Field::Tlv(_))
    }

    fn is_number(self) -> bool {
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

/// A TLV as `tag:text`.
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

/// A field, and the values of it that an ONLY or EXCEPT line names.
#[derive(Clone, Debug, PartialEq)]
pub struct Filter {
    pub field: Field,
    patterns: Vec<Pattern>,
}

#[derive(Clone, Debug, PartialEq)]
enum Pattern {
    /// The pieces between the stars.
    Glob(Vec<String>),
    Subnet(IpNet),
}

impl Filter {
    pub(super) fn parse(text: &str) -> Parsed<Filter> {
        let colons_in_field = usize::from(text.to_ascii_uppercase().starts_with("TLV"));
        let colon = text.match_indices(':').nth(colons_in_field);
        let (at, _) = colon.ok_or("expected a field and its values, such as DESTADDR:46*,47*")?;
        let field = Field::parse(&text[..at])?;
        let patterns = value::list(&text[at + 1..], |pattern| Pattern::parse(field, pattern))?;
        Ok(Filter { field, patterns })
    }

    /// All lines about one field as one filter.
    pub(super) fn merged(lines: Vec<Filter>) -> Vec<Filter> {
        let mut filters: Vec<Filter> = Vec::new();
        for line in lines {
            match filters.iter_mut().find(|filter| filter.field == line.field) {
                Some(filter) => filter.patterns.extend(line.patterns),
                None => filters.push(line),
            }
        }
        filters
    }

    pub fn matches(&self, value: &[u8]) -> bool {
        let value = String::from_utf8_lossy(value);
        self.patterns.iter().any(|pattern| match pattern {
            Pattern::Glob(pieces) => glob(pieces, &value),
            Pattern::Subnet(net) => value.parse::<IpAddr>().is_ok_and(|ip| net.contains(&ip)),
        })
    }
}

impl Pattern {
    /// Spells the pattern as the field's values are spelt when they are compared.
    fn parse(field: Field, text: &str) -> Parsed<Pattern> {
        // Such a pattern would match nothing, and so switch a limit off.
        let is_address = matches!(field, Field::Destination(_) | Field::Source(_));
        if text
            .split_once(':')
            .is_some_and(|(name, _)| !field.is_content() && Field::parse(name).is_ok())
        {
            return Err("each field needs a line of its own".into());
        } else if is_address && (text.contains([':', ';']) || text.contains("* ")) {
            return Err("expected values with commas between them, such as 46*,47*".into());
        }
        let text = match field {
            Field::RemoteIp if !text.contains('*') => {
                return value::subnet(text).map(Pattern::Subnet);
            }
            Field::Template => Field::template(text),
            _ if field.is_number() => value::number(0..=65_535)(text)?.to_string(),
            _ => text.to_owned(),
        };
        let mut pieces: Vec<String> = text.split('*').map(str::to_owned).collect();
        if is_address {
            pieces[0] = Address::normal_text(&pieces[0]);
        }
        Ok(Pattern::Glob(pieces))
    }
}

fn glob(pieces: &[String], value: &str) -> bool {
    let [first, middle @ .., last] = pieces else { return pieces == [value] };
    let between =
        value.strip_prefix(first.as_str()).and_then(|rest| rest.strip_suffix(last.as_str()));
    let after =
        |rest: &'_ str, piece: &String| rest.find(piece.as_str()).map(|at| at + piece.len());
    between.is_some_and(|between| {
        middle.iter().try_fold(0, |at, piece| Some(at + after(&between[at..], piece)?)).is_some()
    })
}

impl fmt::Display for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let patterns = self.patterns.iter().map(|pattern| match pattern {
            Pattern::Glob(pieces) => pieces.join("*"),
            Pattern::Subnet(net) => net.to_string(),
        });
        write!(f, "{}:{}", self.field, patterns.collect::<Vec<_>>().join(","))
    }
}
