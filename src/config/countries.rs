//! The DEFAULT_COUNTRY of each connector.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Connector, General, Name};
use crate::smpp::{Country, Sm};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Countries {
    general: Option<Country>,
    /// The connectors that have another. What an SMSC sends has none.
    others: BTreeMap<Name, Option<Country>>,
}

impl Countries {
    pub(super) fn new(general: &General, connectors: &[Arc<Connector>]) -> Countries {
        let general = general.default_country;
        let country = |connector: &Connector| connector.incoming()?.country.or(general);
        let all = connectors.iter().map(|connector| (connector.name.clone(), country(connector)));
        Countries { general, others: all.filter(|(_, country)| *country != general).collect() }
    }

    /// For the messages that came in at this connector, which may have been removed since.
    pub fn of(&self, connector: &str) -> Option<Country> {
        self.others.get(connector).copied().unwrap_or(self.general)
    }

    /// A message that a person has described, and so has no TON to say what its destination is.
    pub fn as_typed<'a>(&self, sm: Sm<'a>) -> Sm<'a> {
        if *self == Countries::default() {
            return sm;
        }
        Sm { destination: sm.destination.of_unknown_type(), ..sm }
    }
}
