//! The ports that a configuration listens on.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::anyhow;
use rustix::net::sockopt::set_socket_reuseport;
use tokio::net::{TcpListener, TcpSocket};

use crate::config::Endpoint;

#[derive(Clone)]
struct Port {
    /// The connector's name, or empty for ADMIN. It tells apart listeners that ask for port 0.
    owner: String,
    wanted: SocketAddr,
    listener: Arc<TcpListener>,
}

/// The listening sockets of one configuration. They stay open at least until this is dropped.
#[derive(Default)]
pub struct Ports {
    open: Vec<Port>,
    /// During a reload, the ports of the configuration that is still in force.
    old: Vec<Port>,
}

impl Ports {
    /// An empty set for the next configuration. Its `listen` reuses a socket of `self` that has the
    /// same address, so a reload refuses no connection.
    pub fn successor(&self) -> Ports {
        Ports { open: Vec::new(), old: self.open.clone() }
    }

    /// Lets go of the old ports, now that the new configuration is in force.
    pub fn in_force(self) -> Ports {
        Ports { open: self.open, old: Vec::new() }
    }

    pub async fn listen(
        &mut self,
        owner: &str,
        address: &Endpoint,
    ) -> anyhow::Result<Arc<TcpListener>> {
        let found = tokio::net::lookup_host(address.pair()).await;
        let wanted = found.and_then(|all| {
            all.min_by_key(SocketAddr::is_ipv6).ok_or(ErrorKind::AddrNotAvailable.into())
        });
        wanted.and_then(|wanted| self.reuse_or_open(owner, wanted)).map_err(|error| {
            let remedy = match error.kind() {
                ErrorKind::AddrInUse => "stop the program that has the port, or choose another",
                _ => "choose an address of this machine, and a port above 1023",
            };
            anyhow!("cannot listen on {address}: {error}; {remedy}")
        })
    }

    fn reuse_or_open(&mut self, owner: &str, wanted: SocketAddr) -> io::Result<Arc<TcpListener>> {
        if self.open.iter().any(|port| overlap(port.wanted, wanted)) {
            return Err(ErrorKind::AddrInUse.into());
        }
        let is_same =
            |port: &&Port| port.wanted == wanted && (wanted.port() != 0 || port.owner == owner);
        let listener = match self.old.iter().find(is_same) {
            Some(port) => port.listener.clone(),
            None => self.open_beside_old(wanted)?.into(),
        };
        self.open.push(Port { owner: owner.into(), wanted, listener: listener.clone() });
        Ok(listener)
    }

    /// Opens `wanted`, although an old port may overlap it: old ports must stay open in case the
    /// reload fails. Linux lets two listeners overlap if both have SO_REUSEPORT. The option is
    /// cleared again at once, so that no other program can share the port.
    fn open_beside_old(&self, wanted: SocketAddr) -> io::Result<TcpListener> {
        let overlapping: Vec<&Port> =
            self.old.iter().filter(|port| overlap(port.wanted, wanted)).collect();
        let share = |is_on| {
            overlapping.iter().try_for_each(|port| set_socket_reuseport(&port.listener, is_on))
        };
        let socket = if wanted.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.set_reuseport(!overlapping.is_empty())?;
        share(true)?;
        let listener = socket.bind(wanted).and_then(|()| socket.listen(4096));
        share(false)?;
        let listener = listener?;
        set_socket_reuseport(&listener, false)?;
        Ok(listener)
    }
}

fn overlap(one: SocketAddr, other: SocketAddr) -> bool {
    // A listener on `::` accepts IPv4 connections too.
    let covers = |wide: SocketAddr, narrow: SocketAddr| {
        wide.ip() == narrow.ip()
            || wide.ip().is_unspecified() && (wide.is_ipv6() || narrow.is_ipv4())
    };
    one.port() == other.port() && one.port() != 0 && (covers(one, other) || covers(other, one))
}
