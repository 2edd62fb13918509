//! The gateway as a whole: start, reload and stop.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use tokio_util::task::AbortOnDropHandle;

use super::driver::{Driver, Mailbox};
use super::handle::Handle;
use crate::config::{Config, General, Name};
use crate::connector::{Connectors, Ports, UserDbs};
use crate::core::DRAIN;
use crate::ids::LinkId;
use crate::logs::{Echo, Logs};
use crate::smpp::Country;
use crate::storage::files::{Home, Stores};
use crate::time::{Clock, Time};
use crate::users::{Directories, UserDb, UserError, slips};

/// How many reads from sockets may wait for the core. Beyond that, sessions stop reading.
const EVENT_BACKLOG: usize = 256;
const USER_POLL: Duration = Duration::from_millis(500);

pub struct Daemon {
    pub dir: PathBuf,
    pub config: Arc<Config>,
    pub logs: Arc<Logs>,
    pub handle: Handle,
    connectors: Connectors,
    users: UserDbs,
    user_poll: AbortOnDropHandle<()>,
    _peer_requests: AbortOnDropHandle<()>,
    core: tokio::task::JoinHandle<anyhow::Result<()>>,
}

/// Opens the user databases that incoming connectors use. A database in `open` is reused if its
/// file is the same.
fn open_users(config: &Config, open: &UserDbs) -> Result<UserDbs, UserError> {
    let database = |(name, path): (&Name, &PathBuf)| {
        let kept = open.get(name).filter(|db| db.path == *path).cloned();
        Ok((name.clone(), kept.map_or_else(|| UserDb::open(path).map(Arc::new), Ok)?))
    };
    config.databases_in_use().map(database).collect()
}

impl Daemon {
    /// The caller locks `home` before it binds any port, so that a second daemon reports the lock
    /// instead of a busy port.
    pub async fn start(
        dir: &Path,
        home: Home,
        config: Config,
        ports: &mut Ports,
        echo: Echo,
    ) -> anyhow::Result<Daemon> {
        let (config, clock) = (Arc::new(config), Clock::start());
        let log_dir = std::env::var_os("EMGLOGDIR")
            .filter(|dir| !dir.is_empty())
            .map_or(dir.join("log"), |logs| dir.join(logs));
        let logs = Logs::open(&log_dir, &config.general, echo);
        let logs = Arc::new(logs.with_context(|| {
            format!(
                "cannot write logs in {}; check its permissions, or set EMGLOGDIR",
                log_dir.display()
            )
        })?);
        let users = open_users(&config, &UserDbs::new())?;
        Country::prepare();
        let ((events, event_source), (calls, call_source)) =
            (flume::bounded(EVENT_BACKLOG), flume::unbounded());
        let mailbox = Mailbox { calls, events };
        let mut connectors = Connectors::new(mailbox.events.clone(), logs.clone(), clock);
        let prepared = connectors.prepare(&config, &users, ports).await?;

        let (mut driver, recovered) =
            Driver::open(home, &config, users.clone(), logs.clone(), clock, mailbox.clone())?;
        driver.join_nodes(&config, dir)?;
        logs.announce(format_args!(
            "emgd {} starts in {} with {recovered} messages in the spool",
            env!("CARGO_PKG_VERSION"),
            dir.display()
        ));
        logs.announce_all(config.warnings.lines());
        let checkpointer = driver.checkpointer();
        let core = tokio::task::spawn_blocking(move || driver.run(&event_source, &call_source));
        connectors.apply(prepared);
        let handle =
            Handle { mailbox, checkpointer, confirming: Arc::default(), gate: Arc::default() };
        Ok(Daemon {
            dir: dir.into(),
            user_poll: poll_users(&users, &logs),
            config,
            logs,
            _peer_requests: AbortOnDropHandle::new(tokio::spawn(
                handle.clone().answer_other_nodes(),
            )),
            handle,
            connectors,
            users,
            core,
        })
    }

    /// Applies all of `config` or none of it, and returns the changes in words. A configuration
    /// that would lock users out is refused, unless `is_forced`.
    pub async fn reload(
        &mut self,
        config: Config,
        is_forced: bool,
        ports: &mut Ports,
    ) -> anyhow::Result<Vec<String>> {
        let (old, config) = (&self.config.general, Arc::new(config));
        let place = |general: &General| {
            (
                general.node,
                general
                    .cluster
                    .clone()
                    .map(|cluster| (cluster.url, cluster.tls, cluster.sentinel_login)),
            )
        };
        ensure!(
            place(old) == place(&config.general),
            "REDIS and NODEID change only with a restart"
        );
        let users = tokio::task::block_in_place(|| open_users(&config, &self.users))?;
        // Read the users now, so that an edit of a moment ago counts. `poll_users` reports errors.
        tokio::task::block_in_place(|| users.values().for_each(|db| drop(db.poll())));
        let directories: Directories =
            users.iter().map(|(name, db)| (name.clone(), db.users())).collect();
        let locked_out = slips::locked_out(&directories, &self.config, &config);
        if let Some(text) = locked_out.as_ref().filter(|_| !is_forced) {
            bail!("{text}; change them first, or use `emgd reload --force`");
        }
        let prepared = self.connectors.prepare(&config, &users, ports).await?;
        let (new_config, new_users) = (config.clone(), users.clone());
        let restored = self.handle.restore_counts(config.clone()).await?;
        self.handle
            .call(move |driver| driver.reconfigure(&new_config, new_users, restored))
            .await?;
        self.connectors.apply(prepared);
        let mut changes = config.changes_from(&self.config);
        let warnings = locked_out.into_iter().chain(slips::of(&config, &directories));
        changes.splice(..0, warnings.map(|warning| format!("warning: {warning}")));
        (self.user_poll, self.users, self.config) = (poll_users(&users, &self.logs), users, config);
        Ok(changes)
    }

    /// Resolves only if the core ends by itself, which is a bug.
    pub async fn crashed(&mut self) {
        let _ = (&mut self.core).await;
    }

    pub async fn stop(mut self) -> anyhow::Result<()> {
        self.logs.announce("Stopping");
        let _ = tokio::time::timeout(DRAIN + Duration::from_secs(2), self.connectors.stop()).await;
        self.handle.mailbox.post(Driver::stop);
        self.core
            .await?
            .context("the last changes could not be saved, so some messages may be sent again")?;
        if let Err(error) = self.handle.checkpointer.call(Stores::close).await {
            self.logs.announce(format_args!("The spool's log is left for the next start: {error}"));
        }
        self.logs.report_suppressed(Time::NEVER);
        self.logs.announce("Stopped");
        Ok(())
    }
}

fn poll_users(users: &UserDbs, logs: &Arc<Logs>) -> AbortOnDropHandle<()> {
    let (users, logs) = (users.clone(), logs.clone());
    AbortOnDropHandle::new(tokio::spawn(async move {
        loop {
            for (name, db) in users.clone() {
                if let Ok(Err(error)) = tokio::task::spawn_blocking(move || db.poll()).await {
                    logs.report(
                        LinkId::NONE,
                        &name,
                        format_args!("The users that were read last stay in force: {error}"),
                    );
                }
            }
            tokio::time::sleep(USER_POLL).await;
        }
    }))
}
