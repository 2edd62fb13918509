//! Warnings about mismatches between server.cfg and the user databases.

use std::collections::BTreeMap;

use itertools::Itertools;

use super::user::{Directories, User};
use crate::config::{Config, Field, did_you_mean};

const NAMED_USERS: usize = 20;

fn all(directories: &Directories) -> impl Iterator<Item = &User> + Clone {
    directories.values().flat_map(|users| users.values()).map(|user| &**user)
}

fn some_of(names: &[&str]) -> String {
    let more = names.len().saturating_sub(NAMED_USERS);
    let more = if more > 0 { format!(" and {more} more") } else { String::new() };
    names.iter().take(NAMED_USERS).join(", ") + &more
}

/// A warning that names the users whose rows are valid under `old` but not under `new`, if any.
pub fn locked_out(directories: &Directories, old: &Config, new: &Config) -> Option<String> {
    let mut by_cause: BTreeMap<String, Vec<&str>> = BTreeMap::new();
    for user in all(directories).filter(|user| user.enabled) {
        if let (Err(cause), Ok(_)) = (user.resolve(new), user.resolve(old)) {
            by_cause.entry(cause).or_default().push(&user.name);
        }
    }
    let mut causes = by_cause.iter().map(|(cause, names)| format!("{} ({cause})", some_of(names)));
    (!by_cause.is_empty())
        .then(|| format!("these users are locked out by it: {}", causes.join("; ")))
}

/// Warnings about USERNAME filters that match no user, and about users' own limits in policies that
/// do not count by USERNAME.
pub fn of(config: &Config, directories: &Directories) -> Vec<String> {
    let names = all(directories).map(|user| &*user.name);
    let policies = config.policies.iter().map(|it| ("THROTTLE", &it.name, &it.cover));
    let classes = config.classes.iter().map(|it| ("CLASS", &it.name, &it.cover));
    let mut warnings = Vec::new();
    for (kind, name, cover) in policies.chain(classes).filter(|_| names.clone().next().is_some()) {
        for (keyword, filter) in cover.filters().filter(|(_, it)| it.field == Field::Username) {
            for pattern in
                filter.patterns.iter().filter(|it| !names.clone().any(|name| it.matches(name)))
            {
                let hint = did_you_mean(&pattern.to_string(), names.clone());
                warnings.push(format!(
                    "{kind} {name}: {keyword}=USERNAME:{pattern} matches no user{hint}"
                ));
            }
        }
    }
    let mut limited: BTreeMap<&str, Vec<&str>> = BTreeMap::new();
    for user in all(directories) {
        for own in user
            .throttle
            .iter()
            .filter(|own| config.policy(&own.name).is_ok_and(|it| own.limit(it) > Some(0)))
        {
            limited.entry(&own.name).or_default().push(&user.name);
        }
    }
    for (name, users) in limited {
        if config.policy(name).is_ok_and(|policy| !policy.keys.contains(&Field::Username)) {
            warnings.push(format!(
                "THROTTLE {name} has no USERNAME in its KEYS, so others' messages count toward the own limits of {}",
                some_of(&users)
            ));
        }
    }
    warnings
}
