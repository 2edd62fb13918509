//! Connects to Redis, and to its Sentinels, with time-outs.

use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::Context;
use parking_lot::Mutex;
use redis::{
    Client, ClientTlsConfig, Connection, ConnectionInfo, IntoConnectionInfo, RedisResult,
    TlsCertificates,
};

use crate::config;

/// A Redis that takes longer counts as down. With the pause between heartbeats, an outage is
/// noticed within a second.
pub const TIMEOUT: Duration = Duration::from_millis(500);

pub struct Server {
    /// The master's last known address, or the reason why no master has been found yet.
    master: Mutex<Result<ConnectionInfo, String>>,
    certificates: Option<TlsCertificates>,
    /// Grows when the master moves, so that connections to the old master can be dropped.
    generation: AtomicU64,
}

impl Server {
    /// Without a `url`, the master is yet to be found.
    pub fn new(settings: &config::Cluster, url: Option<&str>) -> anyhow::Result<Server> {
        // The Redis client uses the process's default TLS provider, so install that.
        let _ = crate::connector::tls_provider().as_ref().clone().install_default();
        let read = |file: &Path| {
            std::fs::read(file).with_context(|| format!("cannot read {}", file.display()))
        };
        let root_cert = settings.tls.ca_file.as_deref().map(read).transpose()?;
        let client_tls = match &settings.tls.identity {
            Some((key, chain)) => {
                Some(ClientTlsConfig { client_key: read(key)?, client_cert: read(chain)? })
            }
            None => None,
        };
        let has_files = root_cert.is_some() || client_tls.is_some();
        let master = url.map(IntoConnectionInfo::into_connection_info).transpose()?;
        Ok(Server {
            master: Mutex::new(master.ok_or(String::new())),
            certificates: has_files.then_some(TlsCertificates { client_tls, root_cert }),
            generation: 0.into(),
        })
    }

    pub fn generation(&self) -> u64 {
        self.generation.load(Relaxed)
    }

    pub fn master(&self) -> Result<ConnectionInfo, String> {
        self.master.lock().clone()
    }

    /// Stores the result of a search for the master. A failed search leaves a known master in use,
    /// since the master may be up while the Sentinels are down.
    pub fn set_master(&self, found: Result<ConnectionInfo, String>) {
        let mut master = self.master.lock();
        match (&*master, &found) {
            (Ok(_), Err(_)) => {}
            (Ok(old), Ok(new)) if old.addr() == new.addr() => {}
            _ => {
                *master = found;
                self.generation.fetch_add(1, Relaxed);
            }
        }
    }

    pub fn connect(&self) -> RedisResult<Connection> {
        self.connect_to(self.master().map_err(std::io::Error::other)?)
    }

    pub fn connect_to(&self, info: ConnectionInfo) -> RedisResult<Connection> {
        let info = info.set_tcp_settings(redis::io::tcp::TcpSettings::default().set_nodelay(true));
        let client = match &self.certificates {
            Some(certificates) => Client::build_with_tls(info, certificates.clone())?,
            None => Client::open(info)?,
        };
        let connection = client.get_connection_with_timeout(TIMEOUT)?;
        connection.set_read_timeout(Some(TIMEOUT))?;
        connection.set_write_timeout(Some(TIMEOUT))?;
        Ok(connection)
    }
}

/// A connection that is made again after an error, or when the master has moved.
#[derive(Default)]
pub struct Redial(Option<(Connection, u64)>);

impl Redial {
    pub fn connected(server: &Server) -> RedisResult<Redial> {
        let generation = server.generation();
        Ok(Redial(Some((server.connect()?, generation))))
    }

    pub fn is_connected(&self) -> bool {
        self.0.is_some()
    }

    /// Runs `work` on the connection. If Redis has closed the connection, as many servers do when
    /// it is idle, `work` is run again on a new connection. Any other error drops the connection,
    /// because a late reply could be taken for the reply to the next command.
    pub fn with<T>(
        &mut self,
        server: &Server,
        mut work: impl FnMut(&mut Connection) -> RedisResult<T>,
    ) -> RedisResult<T> {
        let generation = server.generation();
        let mut kept = self.0.take().filter(|&(_, made_in)| made_in == generation);
        let result = match kept.as_mut().map(|(connection, _)| work(connection)) {
            Some(Ok(result)) => result,
            Some(Err(error)) if !error.is_connection_dropped() => return Err(error),
            _ => work(&mut kept.insert((server.connect()?, generation)).0)?,
        };
        self.0 = kept;
        Ok(result)
    }
}
