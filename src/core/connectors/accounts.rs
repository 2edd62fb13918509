//! Finds the connectors that share an SMSC account. A receipt on any of them may be about a message
//! that another has sent.
//!
//! The ids that an SMSC gives are stored under a *label*, which starts as the connector's name and
//! then stays with its login. Logins that are no longer configured are remembered, so that renaming
//! a connector loses no id.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::config::{Connector, Name};
use crate::core::users::new_label;
use crate::smpp::Role;

/// Stored by position.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Login {
    label: Name,
    connector: Name,
    host: String,
    port: u16,
    username: String,
    role: Role,
    account: Option<Name>,
}

impl Login {
    fn of(connector: &Connector) -> Option<Login> {
        let outgoing = connector.outgoing()?;
        Some(Login {
            label: connector.name.clone(),
            connector: connector.name.clone(),
            host: connector.address.host.clone(),
            port: connector.address.port,
            username: outgoing.login.username.clone(),
            role: outgoing.login.role,
            account: outgoing.account.clone(),
        })
    }

    fn is_same_as(&self, other: &Login) -> bool {
        (&self.host, self.port, &self.username) == (&other.host, other.port, &other.username)
    }

    /// Whether the two logins are the halves of a TX and RX pair, which may have a port each.
    fn receives_for(&self, sender: &Login) -> bool {
        (&self.host, &self.username) == (&sender.host, &sender.username)
            && (self.role == Role::Receiver || sender.role == Role::Transmitter)
            && sender.role.transmits()
    }
}

/// The logins in the order in which they were last configured.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Accounts(Vec<Login>);

impl Accounts {
    /// Gives each outgoing connector its label. Returns whether the logins must be stored again.
    pub fn configure(&mut self, connectors: &[Arc<Connector>]) -> bool {
        let before = self.0.clone();
        let logins: Vec<Login> = connectors.iter().filter_map(|c| Login::of(c)).collect();
        for login in &logins {
            // A connector that keeps its username at a new address keeps its account, unless the
            // old address is still in use.
            let has_moved = |old: &Login| {
                old.username == login.username && !logins.iter().any(|other| other.is_same_as(old))
            };
            let position = |is_it: &dyn Fn(&Login) -> bool| {
                self.0.iter().rposition(|old| old.connector == login.connector && is_it(old))
            };
            let label =
                match position(&|old| old.is_same_as(login)).or_else(|| position(&has_moved)) {
                    Some(index) => self.0.remove(index).label,
                    None => new_label(&login.connector, self.0.iter().map(|old| &old.label)),
                };
            self.0.push(Login { label, ..login.clone() });
        }
        before != self.0
    }

    /// The labels of the ids that a receipt on this connector may be about, its own first. A
    /// connector that has been removed keeps them while its binds drain.
    pub fn labels(&self, connector: &str) -> Vec<Name> {
        let Some(own) = self.0.iter().rev().find(|login| *login.connector == *connector) else {
            return Vec::new();
        };
        let shares = |other: &&Login| {
            let same_account =
                self.accounts_of(own).any(|ours| self.accounts_of(other).any(|name| name == ours));
            other.label != own.label
                && (own.is_same_as(other) || own.receives_for(other) || same_account)
        };
        [own]
            .into_iter()
            .chain(self.0.iter().filter(shares))
            .map(|login| login.label.clone())
            .collect()
    }

    /// The ACCOUNT names of a login. An ACCOUNT on one connector applies to all connectors with the
    /// same login.
    fn accounts_of(&self, login: &Login) -> impl Iterator<Item = &Name> {
        let same = self.0.iter().filter(|other| other.is_same_as(login));
        same.filter_map(|other| other.account.as_ref())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::config;

    /// Each string has a connector's name, address and options. Returns the first connector's
    /// labels.
    fn labels(accounts: &mut Accounts, connectors: &[&str]) -> Vec<String> {
        let section = |words: &&str| {
            let (name, options) = words.split_once(' ').unwrap();
            format!(
                "CONNECTOR {name} <\nTYPE=OUTGOING\nADDRESS={}\n>\n",
                options.replace(' ', "\n")
            )
        };
        let config = config(&connectors.iter().map(section).collect::<String>());
        accounts.configure(&config.connectors);
        accounts.labels(&config.connectors[0].name).iter().map(Name::to_string).collect()
    }

    #[test]
    fn connectors_share_ids_by_login_by_pair_or_by_account() {
        let shared = |connectors: &[&str]| labels(&mut Accounts::default(), connectors);
        assert_eq!(shared(&["a h:1", "b h:1", "c h:2", "d h:1 USERNAME=other"]), ["a", "b"]);
        assert_eq!(shared(&["rx h:1 MODE=RX", "tx h:2 MODE=TX", "far g:2 MODE=TX"]), ["rx", "tx"]);
        assert_eq!(shared(&["a h:1 ACCOUNT=x", "b g:1 ACCOUNT=x", "c f:1 ACCOUNT=y"]), ["a", "b"]);
    }

    #[test]
    fn ids_outlast_a_new_name_an_account_and_a_new_address_but_not_a_new_login() {
        let accounts = &mut Accounts::default();
        assert_eq!(labels(accounts, &["a h:1"]), ["a"]);
        assert_eq!(labels(accounts, &["a g:1"]), ["a"]);
        assert_eq!(labels(accounts, &["c f:1 ACCOUNT=x", "b g:1 ACCOUNT=x"]), ["c", "a", "b"]);
        assert_eq!(labels(accounts, &["c f:1 USERNAME=other"]), ["c~2"]);
    }

    #[test]
    fn ids_stay_with_the_login_when_two_connectors_swap_names() {
        let accounts = &mut Accounts::default();
        labels(accounts, &["a h:1", "b g:1"]);
        assert_eq!(labels(accounts, &["a g:1", "b h:1"]), ["a~2", "b"]);
    }
}
