//! ONLY and EXCEPT: which messages a section covers.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use itertools::Itertools;

use super::field::Field;
use super::list::List;
use super::section::Section;
use super::value::{self, Parsed};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Cover {
    /// One filter for each field. A message must match every filter.
    pub only: Vec<Filter>,
    pub except: Vec<Filter>,
}

impl Cover {
    pub(super) fn read(section: &Section) -> Cover {
        let [only, except] = ["ONLY", "EXCEPT"]
            .map(|keyword| Filter::merged(section.each(keyword, |it| Filter::parse(section, it))));
        Cover { only, except }
    }

    /// Each filter, with its keyword.
    pub fn filters(&self) -> impl Iterator<Item = (&'static str, &Filter)> {
        let only = self.only.iter().map(|filter| ("ONLY", filter));
        only.chain(self.except.iter().map(|filter| ("EXCEPT", filter)))
    }

    pub fn fields(&self) -> impl Iterator<Item = Field> {
        self.filters().map(|(_, filter)| filter.field)
    }
}

/// The filters in the syntax of server.cfg, with a space before each option.
impl fmt::Display for Cover {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.filters().try_for_each(|(keyword, filter)| write!(f, " {keyword}={filter}"))
    }
}

/// A field, and the values that ONLY or EXCEPT lines list for that field.
#[derive(Clone, Debug, PartialEq)]
pub struct Filter {
    pub field: Field,
    pub patterns: Vec<Pattern>,
    lists: Vec<Arc<List>>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Pattern {
    /// A pattern with `*` wildcards, split at each `*`.
    Glob(Vec<String>),
    Subnet(IpNet),
}

impl Filter {
    fn parse(section: &Section, text: &str) -> Parsed<Filter> {
        if let Some((name, file)) = text.split_once('@')
            && let Ok(field) = Field::parse(name)
        {
            if field == Field::RemoteIp {
                return Err("REMOTEIP takes no list file; write its subnets with commas".into());
            }
            let list = List::read(section, field, file.trim())?.into();
            return Ok(Filter { field, patterns: Vec::new(), lists: vec![list] });
        }
        let colons_in_field = usize::from(text.to_ascii_uppercase().starts_with("TLV"));
        let colon = text.match_indices(':').nth(colons_in_field);
        let (at, _) = colon.ok_or("expected a field and its values, such as DESTADDR:46*,47*")?;
        let field = Field::parse(&text[..at])?;
        let patterns = value::list(&text[at + 1..], |pattern| Pattern::parse(field, pattern))?;
        Ok(Filter { field, patterns, lists: Vec::new() })
    }

    /// Merges the lines that name the same field into one filter.
    fn merged(lines: Vec<Filter>) -> Vec<Filter> {
        let mut filters: Vec<Filter> = Vec::new();
        for line in lines {
            match filters.iter_mut().find(|filter| filter.field == line.field) {
                Some(filter) => {
                    filter.patterns.extend(line.patterns);
                    filter.lists.extend(line.lists);
                }
                None => filters.push(line),
            }
        }
        filters
    }

    pub fn matches(&self, value: &[u8]) -> bool {
        if self.lists.iter().any(|list| list.contains(value)) {
            return true;
        }
        let value = String::from_utf8_lossy(value);
        self.patterns.iter().any(|pattern| pattern.matches(&value))
    }
}

impl Pattern {
    fn parse(field: Field, text: &str) -> Parsed<Pattern> {
        // A pattern with a mistyped separator would match nothing, and silently switch a limit off.
        let is_address = matches!(field, Field::Destination(_) | Field::Source(_));
        if text
            .split_once(':')
            .is_some_and(|(name, _)| !field.is_content() && Field::parse(name).is_ok())
        {
            return Err("each field needs a line of its own".into());
        } else if is_address && (text.contains([':', ';']) || text.contains("* ")) {
            return Err("expected values with commas between them, such as 46*,47*".into());
        } else if field == Field::RemoteIp && !text.contains('*') {
            return value::subnet(text).map(Pattern::Subnet);
        }
        Ok(Pattern::Glob(field.spell(text)?.split('*').map(str::to_owned).collect()))
    }

    pub fn matches(&self, value: &str) -> bool {
        match self {
            Pattern::Glob(pieces) => glob(pieces, value),
            Pattern::Subnet(net) => value.parse::<IpAddr>().is_ok_and(|ip| net.contains(&ip)),
        }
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

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Pattern::Glob(pieces) => f.write_str(&pieces.join("*")),
            Pattern::Subnet(net) => net.fmt(f),
        }
    }
}

impl fmt::Display for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let colon = if self.patterns.is_empty() { "" } else { ":" };
        let (patterns, lists) = (self.patterns.iter().format(","), self.lists.iter().format(""));
        write!(f, "{}{colon}{patterns}{lists}", self.field)
    }
}
