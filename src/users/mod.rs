//! Who may bind: the SQLite table `emguser`, kept in memory and read again when it changes.

pub mod edit;
mod gate;
mod password;
mod table;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arc_swap::ArcSwap;
pub use gate::Gate;
use ipnet::Ipv4Net;
use parking_lot::Mutex;
pub use password::Password;
use rusqlite::Connection;

use crate::config::{Config, Name, Route};

#[derive(Debug, thiserror::Error)]
#[error(
    "the user database {path} cannot be used: {cause}; check DBNAME and the file's permissions, or create it with `emgd user add`"
)]
pub struct UserError {
    path: PathBuf,
    cause: String,
}

impl UserError {
    fn at<E: ToString>(path: &Path) -> impl Fn(E) -> UserError {
        move |cause| UserError { path: path.into(), cause: cause.to_string() }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct User {
    pub name: Name,
    pub password: Password,
    pub enabled: bool,
    pub throttle: Vec<Name>,
    pub route: Option<String>,
    pub max_sessions: Option<u32>,
    pub max_queue: Option<u32>,
    /// A column whose limit is not a number.
    unreadable: Option<&'static str>,
    /// None where there is no `emguseraccess` table. Each network is for a connector, or for `*`.
    access: Option<Vec<(Ipv4Net, String)>>,
}

impl User {
    #[cfg(test)]
    pub fn named(name: &str) -> User {
        User {
            name: name.into(),
            password: Password::Unset,
            enabled: true,
            throttle: Vec::new(),
            route: None,
            max_sessions: None,
            max_queue: None,
            unreadable: None,
            access: None,
        }
    }

    /// Checks the names that the user's row gives, and returns the user's own route.
    pub fn resolve(&self, config: &Config) -> Result<Option<Route>, String> {
        if let Some(column) = self.unreadable {
            return Err(format!("emguser.{column} is not a whole number"));
        }
        for name in &self.throttle {
            config.policy(name).map_err(|cause| format!("emguser.throttle: {cause}"))?;
        }
        let route = self.route.as_deref().map(|route| config.route(route)).transpose();
        route.map_err(|cause| format!("emguser.route: {cause}"))
    }

    pub fn may_bind_from(&self, address: IpAddr, connector: &str) -> bool {
        let allows = |(network, name): &(Ipv4Net, String)| {
            let inside = network.prefix_len() == 0
                || matches!(address, IpAddr::V4(ip) if network.contains(&ip));
            inside && (name == "*" || name == connector)
        };
        self.access.as_ref().is_none_or(|rows| rows.iter().any(allows))
    }
}

pub type Directory = BTreeMap<Name, Arc<User>>;
/// The users of each DB section that is in use.
pub type Directories = BTreeMap<Name, Arc<Directory>>;

pub struct UserDb {
    pub path: PathBuf,
    users: ArcSwap<Directory>,
    source: Mutex<Option<Source>>,
}

/// An open database, and what tells whether it has changed since it was read.
struct Source {
    connection: Connection,
    /// The file's inode and time of change, since SQLite does not notice a file that is replaced.
    file: (u64, i64, i64),
    version: Option<i64>,
}

impl UserDb {
    pub fn open(path: &Path) -> Result<UserDb, UserError> {
        let db = UserDb { path: path.into(), users: ArcSwap::default(), source: Mutex::default() };
        db.refresh(table::PATIENT)?;
        Ok(db)
    }

    /// The same `Arc` for as long as nothing changes.
    pub fn users(&self) -> Arc<Directory> {
        self.users.load_full()
    }

    /// Reads the users again if they have changed. On an error, those read last stay in force.
    pub fn poll(&self) -> Result<(), UserError> {
        self.refresh(table::IMPATIENT)
    }

    fn refresh(&self, patience: std::time::Duration) -> Result<(), UserError> {
        let Some(mut guard) = self.source.try_lock_for(patience) else { return Ok(()) };
        let about = std::fs::metadata(&self.path).map_err(UserError::at(&self.path))?;
        let file = (about.ino(), about.mtime(), about.mtime_nsec());
        let failed = UserError::at::<rusqlite::Error>(&self.path);
        let source = match guard.take().filter(|source| source.file == file) {
            Some(source) => guard.insert(source),
            None => guard.insert(Source {
                connection: table::connect(&self.path).map_err(&failed)?,
                file,
                version: None,
            }),
        };
        source.connection.busy_timeout(patience).map_err(&failed)?;
        let version = source
            .connection
            .pragma_query_value(None, "data_version", |row| row.get(0))
            .map_err(&failed)?;
        if source.version != Some(version) {
            let users = table::read(&mut source.connection).map_err(&failed)?;
            source.version = Some(version);
            if users != **self.users.load() {
                self.users.store(Arc::new(users));
            }
        }
        Ok(())
    }
}
