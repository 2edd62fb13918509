//! A user's settings, as read from a row of `emguser`.

use std::collections::BTreeMap;
use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::Ipv4Net;

use super::Password;
use crate::config::{Config, Name, Policy, Route};
use crate::throttle::PolicyId;

/// An item of `emguser.throttle`: `daily`, or with the user's own limit, `daily:5000`.
#[derive(Clone, Debug, PartialEq)]
pub struct OwnPolicy {
    pub name: Name,
    /// The text after the colon. It stays unparsed, because its unit depends on the policy's COUNT.
    limit: Option<String>,
}

impl OwnPolicy {
    pub fn parse_all(column: &str) -> Vec<OwnPolicy> {
        let parse = |item: &str| match item.split_once(':') {
            Some((name, limit)) => {
                OwnPolicy { name: name.trim().into(), limit: Some(limit.trim().into()) }
            }
            None => OwnPolicy { name: item.into(), limit: None },
        };
        column.split(',').map(str::trim).filter(|item| !item.is_empty()).map(parse).collect()
    }

    /// The user's own limit, if it is valid. `policy` must be the policy called `self.name`.
    pub fn limit(&self, policy: &Policy) -> Option<u32> {
        policy.count.parse_limit(self.limit.as_ref()?).ok()
    }

    /// Checks all items of one user's `emguser.throttle` against the configuration.
    pub fn check_all(all: &[OwnPolicy], config: &Config) -> Result<(), String> {
        for (index, own) in all.iter().enumerate() {
            let policy = config.policy(&own.name)?;
            let differs = |other: &OwnPolicy| {
                other.name == own.name && other.limit(policy) != own.limit(policy)
            };
            if let Some(Err(expected)) = own.limit.as_ref().map(|it| policy.count.parse_limit(it)) {
                return Err(format!("{own}: after the colon, {expected}"));
            } else if own.limit(policy) > Some(0) && !policy.has_timespan() {
                return Err(format!("{own}: the policy has no TIMESPAN"));
            } else if all[..index].iter().any(differs) {
                return Err(format!("{} is named twice, with different limits", own.name));
            }
        }
        Ok(())
    }
}

impl fmt::Display for OwnPolicy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.limit {
            Some(limit) => write!(f, "{}:{limit}", self.name),
            None => f.write_str(&self.name),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct User {
    pub name: Name,
    pub password: Password,
    pub enabled: bool,
    pub throttle: Vec<OwnPolicy>,
    pub route: Option<String>,
    pub max_sessions: Option<u32>,
    pub max_queue: Option<u32>,
    /// The name of a limit column whose value is not a number, if any. `resolve` then fails.
    pub(super) unreadable: Option<&'static str>,
    /// The subnets that the user may bind from, each with a connector's name or `*`. None if there
    /// is no `emguseraccess` table, which allows any address.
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

    /// Checks the row's limits, policies and route against `config`. Returns the user's route.
    pub fn resolve(&self, config: &Config) -> Result<Option<Route>, String> {
        if let Some(column) = self.unreadable {
            return Err(format!("emguser.{column} is not a whole number"));
        }
        OwnPolicy::check_all(&self.throttle, config)
            .map_err(|cause| format!("emguser.throttle: {cause}"))?;
        let route = self.route.as_deref().map(|route| config.route(route)).transpose();
        route.map_err(|cause| format!("emguser.route: {cause}"))
    }

    pub fn policy_names(&self) -> Vec<Name> {
        self.throttle.iter().map(|own| own.name.clone()).collect()
    }

    /// The user's own limits, by the ids of their policies.
    pub fn limits<'a>(
        &self,
        find: impl Fn(&str) -> Option<(PolicyId, &'a Policy)>,
    ) -> Vec<(PolicyId, u32)> {
        let limit = |own: &OwnPolicy| {
            let (id, policy) = find(&own.name)?;
            Some((id, own.limit(policy)?))
        };
        self.throttle.iter().filter_map(limit).collect()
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
