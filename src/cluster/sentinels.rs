//! Asks the Sentinels where the master is. The redis crate's Sentinel client has no time-outs, and
//! would hang on a server that has stopped without closing its port.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::thread;

use anyhow::Context;
use itertools::Itertools;
use redis::{Connection, ConnectionAddr, ConnectionInfo, IntoConnectionInfo, RedisResult, Value};

use super::server::Server;
use crate::config;

pub struct Sentinels {
    /// Each Sentinel's address, with the login to use if that Sentinel requires a login.
    all: Vec<ConnectionInfo>,
    has_own_login: bool,
    service: String,
    /// Everything that a connection to the master needs, except the master's address.
    master: ConnectionInfo,
}

impl Sentinels {
    /// None unless the URL is `redis+sentinel://[user:password@]host:port,host:port/service[/db]`.
    pub fn new(settings: &config::Cluster) -> anyhow::Result<Option<Sentinels>> {
        let Some((scheme, rest)) = settings.url.split_once("+sentinel://") else { return Ok(None) };
        let (login, rest) = rest.split_at(rest.rfind('@').map_or(0, |at| at + 1));
        let (hosts, path) = rest.split_once('/').context("a Sentinel URL ends in /SERVICE")?;
        let (service, database) = path.split_once('/').unwrap_or((path, ""));
        let sentinel = |host: &str| -> RedisResult<ConnectionInfo> {
            let info = format!("{scheme}://{login}{}", host.trim()).into_connection_info()?;
            let Some((user, password)) = &settings.sentinel_login else { return Ok(info) };
            let own = redis::RedisConnectionInfo::default().set_password(password);
            Ok(info.set_redis_settings(user.iter().fold(own, |own, user| own.set_username(user))))
        };
        Ok(Some(Sentinels {
            all: hosts.split(',').map(sentinel).try_collect()?,
            has_own_login: settings.sentinel_login.is_some(),
            service: service.into(),
            master: format!("{scheme}://{login}master/{database}").into_connection_info()?,
        }))
    }

    /// Finds the master, and stores its address in `server`. One Sentinel may be out of date, or
    /// hang, so all are asked. Among the addresses whose Redis confirms that it is a master, the
    /// address that most Sentinels name wins.
    pub fn locate(&self, server: &Server) {
        let answers: Vec<_> = thread::scope(|scope| {
            let asking =
                self.all.iter().map(|it| scope.spawn(|| self.ask(it, server))).collect_vec();
            asking.into_iter().flat_map(|thread| thread.join()).collect()
        });
        let (named, errors): (Vec<_>, Vec<_>) = answers.into_iter().partition_result();
        let known = server.master().ok();
        let votes = |it: &ConnectionAddr| named.iter().filter(|&other| other == it).count();
        let is_known = |it: &ConnectionAddr| known.as_ref().is_some_and(|known| known.addr() == it);
        let mut candidates = named
            .iter()
            .unique_by(|it| it.to_string())
            .sorted_by_key(|it| Reverse((votes(it), is_known(it))));
        let mut cause = errors.first().map(|error| format!("no Sentinel names a master: {error}"));
        let master = candidates.find_map(|address| {
            let master = self.master.clone().set_addr(address.clone());
            match server.connect_to(master.clone()).and_then(|mut it| is_master(&mut it)) {
                Ok(true) => return Some(master),
                Ok(false) => {
                    cause = Some(format!("a Sentinel names {address}, which is no master"))
                }
                Err(error) => cause = Some(format!("a Sentinel names {address}: {error}")),
            }
            None
        });
        server.set_master(master.ok_or(cause.unwrap_or_default()));
    }

    fn ask(&self, sentinel: &ConnectionInfo, server: &Server) -> anyhow::Result<ConnectionAddr> {
        let query = |info| -> RedisResult<Option<(String, u16)>> {
            let mut connection = server.connect_to(info)?;
            redis::cmd("SENTINEL")
                .arg(("get-master-addr-by-name", &self.service))
                .query(&mut connection)
        };
        // Sentinels often go without the password that the master has.
        let open = || query(sentinel.clone().set_redis_settings(Default::default()));
        let named = match (!self.has_own_login).then(open) {
            Some(Err(error)) if error.code() == Some("NOAUTH") => query(sentinel.clone())
                .map_err(|error| anyhow::anyhow!("{error}; set REDIS_SENTINEL_PASSWORD"))?,
            Some(answer) => answer?,
            None => query(sentinel.clone())?,
        };
        let (host, port) =
            named.with_context(|| format!("it knows no service {:?}", self.service))?;
        Ok(match self.master.addr().clone() {
            ConnectionAddr::TcpTls { insecure, tls_params, .. } => {
                ConnectionAddr::TcpTls { host, port, insecure, tls_params }
            }
            _ => ConnectionAddr::Tcp(host, port),
        })
    }
}

fn is_master(connection: &mut Connection) -> RedisResult<bool> {
    let role = match redis::cmd("ROLE").query::<Vec<Value>>(connection) {
        // An ACL that leaves out @admin forbids ROLE. No ACL can forbid HELLO.
        Err(error) if error.code().is_some() => {
            redis::cmd("HELLO").arg(2).query::<HashMap<String, Value>>(connection)?.remove("role")
        }
        fields => fields?.into_iter().next(),
    };
    Ok(role == Some(Value::BulkString(b"master".into())))
}
