//! Finds Redis, directly or through Sentinel, and connects to it with time-outs.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::Context;
use parking_lot::Mutex;
use redis::{
    Client, Connection, ConnectionAddr, ConnectionInfo, IntoConnectionInfo, RedisResult,
    TlsCertificates,
};

use crate::config;

/// A Redis that takes longer counts as away. With the heartbeat's pause, that is noticed in a second.
pub const TIMEOUT: Duration = Duration::from_millis(500);

pub struct Server {
    /// Where the master was last known to be.
    master: Mutex<ConnectionInfo>,
    sentinels: Vec<ConnectionInfo>,
    service: String,
    certificates: Option<TlsCertificates>,
    /// Grows when the master moves, so that connections to the old one can be dropped.
    generation: AtomicU64,
}

impl Server {
    /// Takes a Redis URL, or `redis+sentinel://[user:password@]host:port,host:port/service[/db]`.
    pub fn new(settings: &config::Cluster) -> anyhow::Result<Server> {
        // The Redis client takes the process's default.
        let _ = crate::connector::tls_provider().as_ref().clone().install_default();
        let ca = settings.ca_file.as_ref().map(|file| {
            std::fs::read(file).with_context(|| format!("cannot read {}", file.display()))
        });
        let certificates =
            ca.transpose()?.map(|pem| TlsCertificates { client_tls: None, root_cert: Some(pem) });
        let (mut url, mut sentinels, mut service) =
            (settings.url.clone(), Vec::new(), String::new());
        if let Some((scheme, rest)) = settings.url.split_once("+sentinel://") {
            let (login, rest) = rest.split_at(rest.rfind('@').map_or(0, |at| at + 1));
            let (hosts, path) = rest.split_once('/').context("a Sentinel URL ends in /SERVICE")?;
            let (name, database) = path.split_once('/').unwrap_or((path, ""));
            for host in hosts.split(',') {
                sentinels
                    .push(format!("{scheme}://{login}{}", host.trim()).into_connection_info()?);
                url = format!("{scheme}://{login}{}/{database}", host.trim());
            }
            service = name.into();
        }
        Ok(Server {
            master: Mutex::new(url.into_connection_info()?),
            sentinels,
            service,
            certificates,
            generation: 0.into(),
        })
    }

    pub fn generation(&self) -> u64 {
        self.generation.load(Relaxed)
    }

    pub fn connect(&self) -> RedisResult<Connection> {
        let master = self.master.lock().clone();
        self.connect_to(master)
    }

    fn connect_to(&self, info: ConnectionInfo) -> RedisResult<Connection> {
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

    /// Asks the Sentinels, if there are any, where the master is. The crate's own Sentinel client
    /// has no time-outs, and would hang on a server that has stopped without closing its port.
    pub fn locate(&self) -> RedisResult<()> {
        let ask = |sentinel: &ConnectionInfo| {
            // Sentinels often go without the password that the master has.
            let open = sentinel.clone().set_redis_settings(Default::default());
            let query = |info| {
                redis::cmd("SENTINEL")
                    .arg("get-master-addr-by-name")
                    .arg(&self.service)
                    .query(&mut self.connect_to(info)?)
            };
            query(open).or_else(|error| {
                if error.code() == Some("NOAUTH") { query(sentinel.clone()) } else { Err(error) }
            })
        };
        let mut answer = Ok(None);
        for sentinel in &self.sentinels {
            answer = ask(sentinel).map(Some);
            if answer.is_ok() {
                break;
            }
        }
        let Some((host, port)): Option<(String, u16)> = answer? else { return Ok(()) };
        let mut master = self.master.lock();
        let address = match master.addr().clone() {
            ConnectionAddr::TcpTls { insecure, tls_params, .. } => {
                ConnectionAddr::TcpTls { host, port, insecure, tls_params }
            }
            _ => ConnectionAddr::Tcp(host, port),
        };
        if *master.addr() != address {
            *master = master.clone().set_addr(address);
            self.generation.fetch_add(1, Relaxed);
        }
        Ok(())
    }
}

/// A connection that is made again after an error, or when the master has moved.
#[derive(Default)]
pub struct Redial(Option<(Connection, u64)>);

impl Redial {
    pub fn with<T>(
        &mut self,
        server: &Server,
        work: impl FnOnce(&mut Connection) -> RedisResult<T>,
    ) -> RedisResult<T> {
        let generation = server.generation();
        let kept = self.0.take().filter(|&(_, made_in)| made_in == generation);
        let mut connection =
            kept.map_or_else(|| server.connect(), |(connection, _)| Ok(connection))?;
        let result = work(&mut connection)?;
        self.0 = Some((connection, generation));
        Ok(result)
    }
}
