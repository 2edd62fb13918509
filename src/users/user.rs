//! What a user's row says.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::Ipv4Net;

use super::Password;
use crate::config::{Config, Name, Route};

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
    pub(super) unreadable: Option<&'static str>,
    /// None where there is no `emguseraccess` table. Each network is for a connector, or for `*`.
    pub(super) access: Option<Vec<(Ipv4Net, String)>>,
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
