//! Warnings about options that are valid, but can never match or will not do what was meant.

use std::sync::Arc;

use super::class::Class;
use super::connector::Connector;
use super::filter::{Cover, Pattern};
use super::keywords::Kind;
use super::routing::why_no_destination_matches;
use super::section::{Context, Section};
use super::{Config, Direction, Field};

impl Config {
    pub(super) fn lint(&self, context: &Context) {
        for section in context.sections(Kind::Throttle) {
            if let Ok(policy) = self.policy(&section.name()) {
                lint_cover(&section, &policy.cover, self);
            }
        }
        for (index, section) in context.sections(Kind::Class).iter().enumerate() {
            let Class { cover, .. } = &self.classes[index];
            lint_cover(section, cover, self);
            let hides = |earlier: &&Class| [cover, &Cover::default()].contains(&&earlier.cover);
            if let Some(Class { name, .. }) = self.classes[..index].iter().find(hides) {
                section
                    .warn("ONLY", &format!("it never matches, because CLASS {name} comes first"));
            }
        }
        for section in context.sections(Kind::Connector) {
            if let Some(connector) = self.connectors.iter().find(|it| it.name == section.name()) {
                lint_connector(&section, connector, self);
            }
        }
        let mut incoming = self.connectors.iter().filter_map(|it| it.incoming()).peekable();
        if incoming.peek().is_some()
            && incoming.all(|it| it.route.is_some())
            && !self.table.is_empty()
        {
            let text =
                "the routing table is never asked, because every incoming connector has a ROUTE";
            context.general().warn("ROUTING", text);
        }
    }
}

fn lint_connector(section: &Section, connector: &Connector, config: &Config) {
    if section.has("THROUGHPUT") && connector.throughput.is_none() {
        let text = "THROUGHPUT=0 means no limit; to hold messages, use `emgd pause`";
        section.warn("THROUGHPUT", text);
    }
    let address = &connector.address;
    let reaches = |listener: &&Arc<Connector>| {
        listener.incoming().is_some()
            && address.port != 0
            && listener.address.listens_for(address)
            && (address.is_loopback() || listener.address == *address)
    };
    if let Some(own) =
        config.connectors.iter().find(reaches).filter(|_| connector.outgoing().is_some())
    {
        let text = format!("emgd itself listens there as {}, so messages can circle", own.name);
        section.warn("ADDRESS", &text);
    }
}

fn lint_cover(section: &Section, cover: &Cover, config: &Config) {
    for (keyword, filter) in cover.filters() {
        for pattern in &filter.patterns {
            let is_excepted = keyword == "ONLY"
                && cover.except.iter().any(|except| {
                    except.field == filter.field && except.matches(pattern.to_string().as_bytes())
                });
            let cause = is_excepted.then_some("EXCEPT leaves all of that out");
            if let Some(cause) = cause.or_else(|| why_never_matches(filter.field, pattern, config))
            {
                let field = filter.field;
                section.warn(keyword, &format!("{field}:{pattern} never matches: {cause}"));
            }
        }
    }
}

fn why_never_matches(field: Field, pattern: &Pattern, config: &Config) -> Option<&'static str> {
    let text = pattern.to_string();
    let names = |direction: Direction| {
        let mut connectors = config.connectors.iter();
        connectors.any(|it| it.direction() == direction && pattern.matches(&it.name))
    };
    match field {
        Field::Destination(_) if text.len() <= 2 && !text.contains('*') => {
            Some("a prefix ends in *")
        }
        Field::Destination(_) => why_no_destination_matches(
            &text.replace('*', ""),
            text.starts_with('0') && config.countries.is_set(),
        ),
        // A connector of either TYPE may be meant, because a connector's own policies also see
        // mobile-originated messages, which travel the opposite way.
        Field::Connector | Field::OutConnector if !Direction::BOTH.into_iter().any(names) => {
            Some("no connector has that name")
        }
        Field::SourcePort | Field::DestinationPort => None,
        _ if field.is_number() && text.parse::<u8>().is_err() => Some("the field ends at 255"),
        _ => None,
    }
}
