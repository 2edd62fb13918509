//! `emgd verify`

use std::path::Path;

use anyhow::ensure;

use super::table::{self, or_dash, row};
use crate::config::{Config, Connector, Direction, Name};
use crate::connector::Tls;
use crate::users::{Directories, Password, UserDb, slips};

pub fn run(dir: &Path) -> anyhow::Result<()> {
    let config = Config::load(dir)?;
    let mut warnings: Vec<String> = config.warnings.lines().collect();
    let mut errors: Vec<String> = config
        .connectors
        .iter()
        .filter_map(|connector| Tls::of(connector).err())
        .map(|error| format!("{error:#}"))
        .collect();
    let mut directories = Directories::new();
    for (name, path) in config.databases_in_use() {
        match UserDb::open(path) {
            Ok(db) => drop(directories.insert(name.clone(), db.users())),
            // A missing file is only a warning: server.cfg is often checked before it has users.
            Err(_)
                if path.try_exists().is_ok_and(|exists| !exists)
                    && path.parent().is_some_and(Path::is_dir) =>
            {
                warnings.push(format!("warning: DB {name}: {} does not exist, and emgd will not start until `emgd user add` creates it", path.display()));
            }
            Err(error) => errors.push(error.to_string()),
        }
    }
    warnings.extend(duplicate_user_warnings(&config, &directories));
    warnings.extend(slips::of(&config, &directories).iter().map(|slip| format!("warning: {slip}")));
    let users: Vec<_> = directories.values().flat_map(|users| users.values()).collect();
    for user in &users {
        errors.extend(
            user.resolve(&config).err().map(|cause| format!("user {}: {cause}", user.name)),
        );
        warnings.extend(
            (user.password == Password::Unset)
                .then(|| format!("warning: user {} has no password, and cannot bind", user.name)),
        );
    }

    for connector in &config.connectors {
        let name = &connector.name;
        if connector.incoming().is_some_and(|incoming| incoming.route.is_none())
            && config.table.is_empty()
        {
            warnings.push(format!(
                "warning: CONNECTOR {name} has no ROUTE, so only users with their own can submit"
            ));
        }
        let mo_users = connector.outgoing().into_iter().flat_map(|outgoing| &outgoing.mo_users);
        let unknown = mo_users.filter(|(wanted, _)| !is_a_user(wanted, &directories));
        warnings.extend(
            unknown.map(|(user, _)| {
                format!("warning: CONNECTOR {name}: MO_USER {user} is not a user")
            }),
        );
    }
    let applied =
        |connector: &Connector| config.policies_at(Some(connector), connector.direction(), &[]);
    let with_modes = |names: &[Name], direction: Direction| {
        let each = names.iter().map(|name| {
            config
                .policy(name)
                .map_or(name.to_string(), |policy| format!("{name} ({})", policy.mode(direction)))
        });
        or_dash(Some(each.collect::<Vec<_>>().join(", ")))
    };
    table::print(
        "POLICY|SETTINGS",
        config.policies.iter().map(|policy| row![policy.name, policy.in_words()]),
    );
    table::print("CLASS|SETTINGS", config.classes.iter().map(|class| row![class.name, class]));
    table::print(
        "CONNECTOR|WAY|ADDRESS|POLICIES, IN ORDER|FOR MOBILE-ORIGINATED|ROUTE",
        config.connectors.iter().map(|connector| {
            let (way, back) = if connector.incoming().is_some() {
                (Direction::In, Direction::Out)
            } else {
                (Direction::Out, Direction::In)
            };
            let route = or_dash(connector.incoming().and_then(|incoming| incoming.route.as_ref()));
            row![
                connector.name,
                way.word(),
                connector.address,
                with_modes(&applied(connector), way),
                with_modes(&connector.throttle[back], back),
                route
            ]
        }),
    );
    table::print("MATCH|ROUTE", config.table.iter().map(|(subject, route)| row![subject, route]));
    let special = users.iter().filter(|user| !user.throttle.is_empty() || user.route.is_some());
    table::print(
        "USER|OWN POLICIES|OWN ROUTE",
        special.map(|user| {
            let own = user.throttle.iter().map(|own| match config.policy(&own.name) {
                Ok(policy) => format!("{own} ({})", policy.mode(Direction::In)),
                Err(_) => own.to_string(),
            });
            row![
                user.name,
                or_dash(Some(own.collect::<Vec<_>>().join(", "))),
                or_dash(user.route.as_ref())
            ]
        }),
    );

    let named: Vec<Name> = config
        .connectors
        .iter()
        .flat_map(|c| [applied(c), c.throttle.0.concat()])
        .chain(users.iter().map(|user| user.policy_names()))
        .flatten()
        .collect();
    let unused = config.policies.iter().filter(|policy| !named.contains(&policy.name));
    warnings
        .extend(unused.map(|policy| format!("warning: THROTTLE {} applies nowhere", policy.name)));
    say!();
    warnings.iter().for_each(|warning| eprintln!("{warning}"));
    errors.iter().for_each(|error| eprintln!("error: {error}"));
    ensure!(errors.is_empty(), "the configuration in {} cannot be used as it is", dir.display());
    say!(
        "The configuration is sound. Policies: {}. Connectors: {}. Users: {}.",
        config.policies.len(),
        config.connectors.len(),
        users.len()
    );
    Ok(())
}

/// Whether `written`, which is `name` or `section/name`, names an existing user.
fn is_a_user(written: &str, directories: &Directories) -> bool {
    let in_section = |(section, name)| directories.get(section)?.get::<str>(name);
    directories.values().any(|users| users.contains_key(written))
        || written.split_once('/').and_then(in_section).is_some()
}

/// Returns a warning for each user name that occurs in two different database files.
fn duplicate_user_warnings(config: &Config, directories: &Directories) -> Vec<String> {
    let mut warnings = Vec::new();
    for (first, users) in directories {
        let later = directories.iter().filter(|(second, _)| {
            first < *second && config.databases[first] != config.databases[*second]
        });
        for (second, others) in later {
            for name in users.keys().filter(|&name| others.contains_key(name)) {
                warnings.push(format!(
                    "warning: DB {first} and DB {second} each have a user {name}. They get nothing \
                     of each other's, but share policies' USERNAME keys, and a bare {name} means \
                     either; write {first}/{name} or {second}/{name} in MO_USER and --user"
                ));
            }
        }
    }
    warnings
}
