//! Says in words how one configuration differs from another.

use super::{Config, Connector, Name};

impl Config {
    /// Whether both configurations have the same policies, applied at the same connectors.
    pub fn has_policies_of(&self, other: &Config) -> bool {
        let applied = |config: &Config| {
            config
                .connectors
                .iter()
                .map(|c| (c.name.clone(), c.throttle.clone()))
                .collect::<Vec<_>>()
        };
        self.policies == other.policies
            && self.general.throttle == other.general.throttle
            && self.countries == other.countries
            && applied(self) == applied(other)
    }

    pub fn has_routes_of(&self, other: &Config) -> bool {
        self.connectors == other.connectors
            && self.countries == other.countries
            && self.table == other.table
            && self.targets == other.targets
    }

    pub fn changes_from(&self, old: &Config) -> Vec<String> {
        let mut changes = Vec::new();
        let policies = |config: &Config| {
            config.policies.iter().map(|p| (p.name.clone(), p.in_words())).collect()
        };
        compare("THROTTLE", policies(old), policies(self), &mut changes, |old, new| {
            format!(": {new} (was {old})")
        });
        let classes = |config: &Config| {
            config.classes.iter().map(|class| (class.name.clone(), class.to_string())).collect()
        };
        compare("CLASS", classes(old), classes(self), &mut changes, |old, new| {
            format!(": {new} (was {old})")
        });
        let connectors = |config: &Config| {
            config.connectors.iter().map(|c| (c.name.clone(), c.as_ref().clone())).collect()
        };
        compare(
            "CONNECTOR",
            connectors(old),
            connectors(self),
            &mut changes,
            |old: &Connector, new| {
                if old.keeps_binds(new) { "; its binds stay" } else { "; its binds are made anew" }
                    .into()
            },
        );
        let databases = |config: &Config| config.databases.clone().into_iter().collect();
        compare("DB", databases(old), databases(self), &mut changes, |_, new| {
            format!(": {}", new.display())
        });
        let others = [
            (old.general != self.general, "General options"),
            (old.table != self.table, "Routing table"),
        ];
        changes.extend(
            others
                .iter()
                .filter(|(differs, _)| *differs)
                .map(|(_, what)| format!("{what} changed")),
        );
        changes
    }
}

fn compare<T: PartialEq>(
    kind: &str,
    old: Vec<(Name, T)>,
    new: Vec<(Name, T)>,
    changes: &mut Vec<String>,
    how: impl Fn(&T, &T) -> String,
) {
    for (name, now) in &new {
        match old.iter().find(|(other, _)| other == name) {
            None => changes.push(format!("{kind} {name} added")),
            Some((_, before)) if before != now => {
                changes.push(format!("{kind} {name} changed{}", how(before, now)))
            }
            Some(_) => {}
        }
    }
    let removed = old.iter().filter(|(name, _)| new.iter().all(|(other, _)| other != name));
    changes.extend(removed.map(|(name, _)| format!("{kind} {name} removed")));
}
