//! ONLY and EXCEPT: which messages a section covers.

use std::fmt;
use std::net::IpAddr;

use ipnet::IpNet;

use super::field::Field;
use super::value::{self, Parsed};
use crate::smpp::Address;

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
