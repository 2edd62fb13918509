//! Keeps the probe from disturbing a running daemon by mistake.

use std::path::Path;

use anyhow::bail;

use crate::admin::control::{ControlRequest, ask, is_running};
use crate::config::{Config, Connector};
use crate::core::status::Status;

/// Whether two connectors log in to the same SMSC account, as far as server.cfg shows.
pub fn share_account(one: &Connector, other: &Connector) -> bool {
    one.outgoing().zip(other.outgoing()).is_some_and(|(ours, theirs)| {
        one.address.host == other.address.host && ours.login.username == theirs.login.username
            || ours.account.is_some() && ours.account == theirs.account
    })
}

pub fn ensure_account_is_free(
    dir: &Path,
    config: &Config,
    connector: &Connector,
) -> anyhow::Result<()> {
    if !is_running(dir) {
        return Ok(());
    }
    let is_its_account = |name: &str| {
        config.connectors.iter().any(|it| *it.name == *name && share_account(it, connector))
    };
    // If the daemon gives no status, assume that it may be bound to this account.
    let status = ask::<Status>(dir, &ControlRequest::Status).ok();
    let address = connector.address.to_string();
    let is_new = |name: &str| config.connectors.iter().all(|it| *it.name != *name);
    if status.is_some_and(|status| {
        !status
            .connectors
            .iter()
            .any(|it| is_its_account(&it.name) || is_new(&it.name) && it.address == address)
    }) {
        return Ok(());
    }
    bail!(
        "the running emgd holds {}. With another bind, the SMSC may drop the daemon's, and it may \
         not repeat a receipt or reply that the probe turns away. To probe all the same, add --force",
        connector.name
    )
}
