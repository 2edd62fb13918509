//! The DEFAULT_COUNTRY of each connector.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Connector, General, Name};
use crate::smpp::{Address, Country, Sm};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Countries {
    general: Option<Country>,
    /// The connectors whose country differs from `general`. An outgoing connector has no country,
    /// so the numbers that an SMSC sends are never rewritten.
    others: BTreeMap<Name, Option<Country>>,
}

impl Countries {
    pub(super) fn new(general: &General, connectors: &[Arc<Connector>]) -> Countries {
        let general = general.default_country;
        let country = |connector: &Connector| connector.incoming()?.country.or(general);
        let all = connectors.iter().map(|connector| (connector.name.clone(), country(connector)));
        Countries { general, others: all.filter(|(_, country)| *country != general).collect() }
    }

    /// The country for messages that came in at `connector`. A connector that a reload has removed
    /// gets the general DEFAULT_COUNTRY.
    pub fn of(&self, connector: &str) -> Option<Country> {
        self.others.get(connector).copied().unwrap_or(self.general)
    }

    /// Normalises a destination that an operator has typed, so that it compares equal to the
    /// destinations of messages. A trailing `*` makes it a prefix.
    pub fn spell(&self, typed: &str) -> Result<String, String> {
        let (digits, star) = typed.split_at(typed.trim_end_matches('*').len());
        let address = Address::guess(digits.as_bytes()).of_unknown_type();
        let country = self.general.or_else(|| self.others.values().flatten().next().copied());
        let spelt = if star.is_empty() { address.international(country) } else { address.normal() };
        let spelt = String::from_utf8_lossy(&spelt);
        if spelt.is_empty() && typed != "*" {
            Err(format!("{typed:?} has no digits; a * alone means every number"))
        } else if !star.is_empty() && spelt.starts_with('0') && self.is_set() {
            Err(format!("write the prefix {typed} with its country code"))
        } else {
            Ok(format!("{spelt}{star}"))
        }
    }

    pub fn is_set(&self) -> bool {
        *self != Countries::default()
    }

    /// Prepares a message that was built from typed text. Its TON is only a guess, so the TON
    /// becomes "unknown", which lets DEFAULT_COUNTRY apply to the destination.
    pub fn as_typed<'a>(&self, sm: Sm<'a>) -> Sm<'a> {
        if !self.is_set() {
            return sm;
        }
        Sm { destination: sm.destination.of_unknown_type(), ..sm }
    }
}
