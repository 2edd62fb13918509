//! The users, and the three forms of a user's name.
//!
//! The *stored* form has the label of the user's database, which survives a rename. The *written*
//! form is what operators type and read: `name`, or `section/name`. Nodes use a third form among
//! themselves, with the DB section, because each node has its own labels.

use std::net::IpAddr;
use std::sync::Arc;

use hashbrown::HashMap;
use itertools::Itertools;

use super::databases::Databases;
use crate::config::{Config, Connector, Direction, Name, Policy, Route};
use crate::core::io::Client;
use crate::ids::{UserId, UserName};
use crate::storage::{Disk, Notes, Stored};
use crate::throttle::{Engine, PolicyId};
use crate::users::{Directories, User};

const DATABASES: &str = "databases";

/// What applies to a user's messages at one incoming connector.
#[derive(Default)]
pub struct Profile {
    pub policies: Arc<[PolicyId]>,
    /// The user's own limits for some of those policies.
    pub limits: Vec<(PolicyId, u32)>,
    /// The user's route, or else the connector's.
    pub route: Option<Route>,
    pub max_queue: Option<u32>,
    /// Why the user may not submit.
    pub fault: Option<String>,
}

struct Entry {
    stored: Name,

    /// The user's profile at each incoming connector, cached until the configuration or the users
    /// change.
    profiles: Vec<(Name, Arc<Profile>)>,
}

/// What an edit of the users has changed, as far as it matters to messages that wait.
#[derive(Debug, Default, PartialEq)]
pub struct Edits {
    pub policies: bool,
    pub routes: bool,
}

#[derive(Default)]
pub struct Users {
    config: Arc<Config>,
    databases: Databases,
    directories: Directories,
    ids: HashMap<Name, UserId>,
    /// An entry stays when its user is removed, because the user's messages may still wait.
    entries: Vec<Entry>,
    /// The policies in force, by name.
    policies: HashMap<Name, (PolicyId, Arc<Policy>)>,
}

impl Users {
    pub fn open(disk: &dyn Disk) -> Stored<Users> {
        Ok(Users { databases: Notes::read(disk, DATABASES)?, ..Users::default() })
    }

    /// The caller must go on with `set_directories`.
    pub fn configure(&mut self, config: &Arc<Config>, engine: &Engine, notes: &mut Notes) {
        self.config = config.clone();
        let with_id =
            |it: &Arc<Policy>| Some((it.name.clone(), (engine.id(&it.name)?, it.clone())));
        self.policies = config.policies.iter().filter_map(with_id).collect();
        if self.databases.configure(&config.databases) {
            notes.set(DATABASES, &self.databases);
        }
    }

    pub fn set_directories(&mut self, directories: Directories) -> Edits {
        let mut edits = Edits::default();
        for (section, users) in std::mem::replace(&mut self.directories, directories) {
            for old in users.values() {
                let new = self.directories.get(&section).and_then(|users| users.get(&old.name));
                edits.policies |= new.is_none_or(|new| new.throttle != old.throttle);
                edits.routes |= new.is_none_or(|new| new.route != old.route);
            }
        }
        for entry in &mut self.entries {
            entry.profiles.clear();
        }
        edits
    }

    /// The id of a user whose name is as `UserName::stored` writes it.
    pub fn id(&mut self, stored: &str) -> UserId {
        if let Some(&id) = self.ids.get(stored) {
            return id;
        }
        let (stored, id) = (Name::from(stored), UserId(self.entries.len() as u32));
        self.ids.insert(stored.clone(), id);
        self.entries.push(Entry { stored, profiles: Vec::new() });
        id
    }

    /// As `id`. A name without a database stands for the user of that name, if only one database
    /// has such a user.
    pub fn owner(&mut self, stored: &str) -> UserId {
        let UserName { database: None, name } = UserName::parse(stored) else {
            return self.id(stored);
        };
        let mut labels = self.labels_with(name);
        let only = labels.next().filter(|first| labels.all(|other| other == *first));
        let stored = UserName { database: only.map(|label| &**label), name }.stored();
        drop(labels);
        self.id(&stored)
    }

    fn labels_with(&self, name: &str) -> impl Iterator<Item = &Name> {
        let having = self.directories.iter().filter(move |(_, users)| users.contains_key(name));
        having.filter_map(|(section, _)| self.databases.label(section))
    }

    pub fn of_section(&mut self, section: &str, name: &str) -> UserId {
        let label = self.databases.label(section).map_or(section, |label| label);
        self.id(&UserName { database: Some(label), name }.stored())
    }

    /// The stored form of `name` or `section/name`, as an operator writes it.
    pub fn parse_written(&self, written: &str) -> String {
        let is_a_name = self.labels_with(written).next().is_some();
        let split = written.split_once('/').filter(|_| !is_a_name);
        match split.and_then(|(section, name)| Some((self.databases.label(section)?, name))) {
            Some((label, name)) => UserName { database: Some(label), name }.stored(),
            None => written.into(),
        }
    }

    /// The user with this written name, if there is one.
    pub fn find_written(&mut self, written: &str) -> Option<UserId> {
        let id = self.owner(&self.parse_written(written));
        self.row(id, None).map(|_| id)
    }

    /// Whether `find_written` would find the user. This keeps nothing for an unknown name.
    pub fn knows(&self, written: &str) -> bool {
        let stored = self.parse_written(written);
        self.directories.keys().any(|section| self.is_in(&stored, section))
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.directories.values().flat_map(|users| users.keys()).map(|name| &**name)
    }

    /// How an operator writes a user: with the section only if another database has the name too.
    pub fn written(&self, stored: &str) -> String {
        let UserName { database, name } = UserName::parse(stored);
        let label = database.filter(|&own| self.labels_with(name).any(|label| **label != *own));
        match label
            .map(|label| self.databases.sections(label).next().map_or(label, |section| section))
        {
            Some(section) => format!("{section}/{name}"),
            None => name.into(),
        }
    }

    /// Whether the section's database has a user that this stored name can mean.
    pub fn is_in(&self, stored: &str, section: &str) -> bool {
        let UserName { database, name } = UserName::parse(stored);
        database.is_none_or(|label| self.databases.label(section).is_some_and(|it| **it == *label))
            && self.directories.get(section).is_some_and(|users| users.contains_key(name))
    }

    pub fn stored(&self, user: UserId) -> &Name {
        &self.entries[user.0 as usize].stored
    }

    /// The enabled users with this name who may bind from this address, each as `section/name`.
    pub fn logins(&self, name: &str, address: IpAddr) -> Vec<(String, Arc<User>)> {
        let login = |connector: &Arc<Connector>| {
            let section = &connector.incoming()?.database;
            let user = self.directories.get(section)?.get(name)?;
            let may = user.enabled && user.may_bind_from(address, &connector.name);
            may.then(|| (format!("{section}/{name}"), user.clone()))
        };
        self.config
            .connectors
            .iter()
            .filter_map(login)
            .unique_by(|(name, _)| name.clone())
            .collect()
    }

    /// The user's DB section and name. Nodes use this form among themselves, since each node has
    /// its own labels.
    pub fn with_section(&self, user: UserId) -> UserName<'_> {
        let UserName { database, name } = UserName::parse(self.stored(user));
        let section =
            database.map(|label| self.databases.sections(label).next().map_or(label, |s| s));
        UserName { database: section, name }
    }

    /// Several DB sections can name one file. This replaces the section in a written name with the
    /// first of them, which is the section that `with_section` gives.
    pub fn with_first_section(&self, written: &str) -> String {
        let stored = self.parse_written(written);
        let UserName { database, name } = UserName::parse(&stored);
        let section = database.and_then(|label| self.databases.sections(label).next());
        section.map_or(written.into(), |section| format!("{section}/{name}"))
    }

    /// As `with_section`, but the bare name unless another database has it too. Earlier releases
    /// know only bare names.
    pub fn shortest_name(&self, user: UserId) -> UserName<'_> {
        let UserName { database, name } = UserName::parse(self.stored(user));
        if self.labels_with(name).all(|label| Some(&**label) == database) {
            return UserName { database: None, name };
        }
        self.with_section(user)
    }

    /// The user that another node means by a `shortest_name`.
    pub fn of_other_node(&mut self, told: &str) -> UserId {
        match UserName::parse(told) {
            UserName { database: Some(section), name } => self.of_section(section, name),
            UserName { name, .. } => self.owner(name),
        }
    }

    /// The user's row in emguser. A name without a database is looked up in the connector's
    /// database, or in all databases if there is no connector.
    fn row(&self, user: UserId, connector: Option<&Connector>) -> Option<&Arc<User>> {
        let UserName { database, name } = UserName::parse(self.stored(user));
        let row_in = |section: &Name| self.directories.get(section)?.get(name);
        match (database, connector.and_then(Connector::incoming)) {
            (Some(label), _) => self.databases.sections(label).find_map(row_in),
            (None, Some(incoming)) => row_in(&incoming.database),
            (None, None) => self.directories.keys().find_map(row_in),
        }
    }

    pub fn may_stay_bound(&self, user: UserId, client: &Client, connector: &str) -> bool {
        let row = self.row(user, None);
        row.is_some_and(|row| row.enabled && row.may_bind_from(client.address, connector))
    }

    pub fn profile(&mut self, user: UserId, connector_name: &Name) -> Arc<Profile> {
        let known = &self.entries[user.0 as usize].profiles;
        if let Some((_, profile)) = known.iter().find(|(name, _)| name == connector_name) {
            return profile.clone();
        }
        let mut connectors = self.config.connectors.iter().map(Arc::as_ref);
        let connector = connectors.find(|connector| connector.name == *connector_name);
        let row = self.row(user, connector);
        let own_route = match row {
            Some(row) => row.resolve(&self.config),
            None => Err("the user is not in emguser".into()),
        };
        let own_policies = row.map(|row| row.policy_names()).unwrap_or_default();
        let names = self.config.policies_at(connector, Direction::In, &own_policies);
        let find = |name: &str| self.policies.get(name).map(|(id, policy)| (*id, &**policy));
        let profile = Arc::new(Profile {
            policies: names.iter().filter_map(|name| Some(find(name)?.0)).collect(),
            limits: row.map(|row| row.limits(find)).unwrap_or_default(),
            max_queue: row.and_then(|row| row.max_queue),
            fault: own_route.as_ref().err().cloned(),
            route: own_route.ok().flatten().or_else(|| connector?.incoming()?.route.clone()),
        });
        self.entries[user.0 as usize].profiles.push((connector_name.clone(), profile.clone()));
        profile
    }

    /// Whether `is_meant` holds for any route that the user's messages may take.
    pub fn may_have_route(&self, user: UserId, is_meant: impl Fn(&Route) -> bool) -> bool {
        let own = self.row(user, None).and_then(|row| row.resolve(&self.config).ok()?);
        // A name without a database may also mean a user of another database, with other routes.
        if let Some(route) = &own
            && (is_meant(route) || UserName::parse(self.stored(user)).database.is_some())
        {
            return is_meant(route);
        }
        let incoming = self.config.connectors.iter().filter_map(|connector| connector.incoming());
        let table = self.config.table.iter().map(|(_, route)| route);
        incoming.filter_map(|incoming| incoming.route.as_ref()).chain(table).any(is_meant)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    use crate::testing::{config, directory};

    /// The database `a` has ann and bob, and `b` has another ann.
    fn users() -> Users {
        let mut users = Users::default();
        let text = "DB a <\nDBNAME=a.db\n>\nDB b <\nDBNAME=b.db\n>\n";
        users.configure(&config(text).into(), &Engine::default(), &mut Notes::default());
        let directories = [("a", &["ann", "bob"][..]), ("b", &["ann"])];
        users.set_directories(directories.map(|(db, names)| (db.into(), directory(names))).into());
        users
    }

    #[test]
    fn one_name_in_two_databases_is_two_users_and_the_bare_name_is_neither() {
        let mut users = users();
        let (of_a, of_b) = (users.of_section("a", "ann"), users.of_section("b", "ann"));
        assert_ne!(of_a, of_b);
        assert_eq!(users.find_written("b/ann"), Some(of_b));
        assert!(users.find_written("ann").is_some_and(|either| ![of_a, of_b].contains(&either)));
        assert_eq!(users.find_written("bob"), Some(users.of_section("a", "bob")));
        assert_eq!(users.find_written("b/bob"), None);
    }

    #[test]
    fn other_nodes_are_told_the_section_only_where_it_matters() {
        let mut users = users();
        for (section, name, told) in
            [("a", "bob", "bob"), ("b", "ann", "b\0ann"), ("b", "bob", "b\0bob")]
        {
            let user = users.of_section(section, name);
            assert_eq!(users.shortest_name(user).stored(), told);
            assert_eq!(users.of_other_node(told), user);
        }
    }
}
