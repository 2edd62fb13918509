//! The operator's interfaces to the daemon: signals, the control socket and the ADMIN listener.

mod access;
mod api;
pub mod control;
pub mod export;
mod failure;
mod http;
mod metrics;
mod openapi;
pub mod operations;

use std::path::Path;

use anyhow::{Context, bail};
use control::Socket;
use http::Http;
use operations::{AdminContext, Reload, ReloadRequest};
use rustix::process::{Resource, Rlimit, Signal, getrlimit, setrlimit};
use sd_notify::NotifyState;
use tokio::signal::unix::{self, SignalKind, signal};
use tokio::sync::mpsc;

use crate::config::Config;
use crate::connector::Ports;
use crate::daemon::Daemon;
use crate::logs::Echo;
use crate::storage::files::Home;

pub struct Server {
    pub daemon: Daemon,
    context: AdminContext,
    reloads: mpsc::Receiver<ReloadRequest>,
    socket: Socket,
    http: Option<Http>,
    ports: Ports,
    hangup: unix::Signal,
    terminate: unix::Signal,
    interrupt: unix::Signal,
}

impl Server {
    pub async fn start(dir: &Path, echo: Echo) -> anyhow::Result<Server> {
        let (hangup, terminate, interrupt) = (
            signal(SignalKind::hangup())?,
            signal(SignalKind::terminate())?,
            signal(SignalKind::interrupt())?,
        );
        // Handle SIGXFSZ, so that a write past the file size limit fails instead of killing emgd.
        drop(signal(SignalKind::from_raw(Signal::XFSZ.as_raw()))?);
        // Every bind takes a descriptor, and the usual soft limit is 1024.
        let files = getrlimit(Resource::Nofile);
        let _ = setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });

        let config = Config::load(dir)?;
        let home = Home::open(dir)?;
        let mut ports = Ports::default();
        let listener = http::prepare(&config.general, &mut ports).await?;
        let daemon = Daemon::start(dir, home, config, &mut ports, echo).await?;
        let (sender, reloads) = mpsc::channel(16);
        let context = AdminContext { handle: daemon.handle.clone(), reloads: sender };
        let http = Http::apply(None, listener, &daemon, &context);
        let socket = Socket::open(dir, context.clone())?;
        let _ = sd_notify::notify(&[NotifyState::Ready]);
        Ok(Server { daemon, context, reloads, socket, http, ports, hangup, terminate, interrupt })
    }

    /// Serves until SIGTERM, SIGINT or `emgd stop`, and then stops the daemon.
    pub async fn run(mut self) -> anyhow::Result<()> {
        let caller = loop {
            tokio::select! {
                _ = self.hangup.recv() => drop(self.reload(Reload::default()).await),
                _ = self.terminate.recv() => break None,
                _ = self.interrupt.recv() => break None,
                Some(caller) = self.socket.stops.recv() => break Some(caller),
                Some((reload, reply)) = self.reloads.recv() => drop(reply.send(self.reload(reload).await)),
                () = self.daemon.crashed() => bail!("the gateway stopped unexpectedly"),
            }
        };
        let _ = sd_notify::notify(&[NotifyState::Stopping]);
        drop((self.socket, self.http, self.ports, self.context, self.reloads));
        let stopped = self.daemon.stop().await;
        if let Some(caller) = caller {
            caller.reply(stopped.as_ref().map_err(|error| anyhow::anyhow!("{error:#}"))).await;
        }
        stopped
    }

    /// Returns the warnings and the changes, a line for each.
    async fn reload(&mut self, Reload { force }: Reload) -> anyhow::Result<Vec<String>> {
        // Reopen the logs even if the reload fails: log rotation sends SIGHUP too, and must work
        // while server.cfg has a mistake in it.
        self.daemon.logs.reopen();
        let outcome = self.try_reload(force).await.context("nothing was reloaded");
        let logs = &self.daemon.logs;
        match &outcome {
            Ok(lines) => logs.announce_all(lines.iter().map(|line| format!("Reload: {line}"))),
            Err(error) => {
                let text = format!("{error:#}");
                logs.announce_all(text.lines().map(|line| format!("Reload failed: {line}")))
            }
        }
        outcome
    }

    async fn try_reload(&mut self, is_forced: bool) -> anyhow::Result<Vec<String>> {
        // Loading a long list file takes seconds, and the sockets must be served meanwhile.
        let dir = self.daemon.dir.clone();
        let config = tokio::task::spawn_blocking(move || Config::load(&dir)).await??;
        let warnings: Vec<String> = config.warnings.lines().collect();
        let mut ports = self.ports.successor();
        let listener = http::prepare(&config.general, &mut ports).await?;
        let changes = self.daemon.reload(config, is_forced, &mut ports).await?;
        self.ports = ports.in_force();
        self.http = Http::apply(self.http.take(), listener, &self.daemon, &self.context);
        Ok([
            warnings,
            if changes.is_empty() { vec!["Nothing has changed".into()] } else { changes },
        ]
        .concat())
    }
}
