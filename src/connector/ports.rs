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
    /// A connector's name, or none for ADMIN. It tells apart those that leave the port's number to the system.
    owner: String,
    wanted: SocketAddr,
    listener: Arc<TcpListener>,
}

/// They stay open as long as this does.
#[derive(Default)]
pub struct Ports {
    open: Vec<Port>,
    /// Those of the configuration that is still in force.
    old: Vec<Port>,
}

impl Ports {
    /// For the next configuration, which takes over the ports that it needs too.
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
        wanted.and_then(|wanted| self.take(owner, wanted)).map_err(|error| {
            let remedy = match error.kind() {
                ErrorKind::AddrInUse => "stop the program that has the port, or choose another",
                _ => "choose an address of this machine, and a port above 1023",
            };
            anyhow!("cannot listen on {address}: {error}; {remedy}")
        })
    }

    fn take(&mut self, owner: &str, wanted: SocketAddr) -> io::Result<Arc<TcpListener>> {
        if self.open.iter().any(|port| overlap(port.wanted, wanted)) {
            return Err(ErrorKind::AddrInUse.into());
        }
        let is_it =
            |port: &&Port| port.wanted == wanted && (wanted.port() != 0 || port.owner == owner);
        let listener = match self.old.iter().find(is_it) {
            Some(port) => port.listener.clone(),
            None => self.open_beside_old(wanted)?.into(),
        };
        self.open.push(Port { owner: owner.into(), wanted, listener: listener.clone() });
        Ok(listener)
    }

    /// The old ports must stay open in case the reload fails. Linux lets two listeners overlap if both
    /// have SO_REUSEPORT, which they keep only for that moment, so that no other program can join them.
    fn open_beside_old(&self, wanted: SocketAddr) -> io::Result<TcpListener> {
        let rivals: Vec<&Port> =
            self.old.iter().filter(|port| overlap(port.wanted, wanted)).collect();
        let share =
            |is_on| rivals.iter().try_for_each(|port| set_socket_reuseport(&port.listener, is_on));
        let socket = if wanted.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.set_reuseport(!rivals.is_empty())?;
        share(true)?;
        let listener = socket.bind(wanted).and_then(|()| socket.listen(4096));
        share(false)?;
        let listener = listener?;
        set_socket_reuseport(&listener, false)?;
        Ok(listener)
    }
}

fn overlap(one: SocketAddr, other: SocketAddr) -> bool {
    // `::` takes IPv4 too.
    let covers = |wide: SocketAddr, narrow: SocketAddr| {
        wide.ip() == narrow.ip()
            || wide.ip().is_unspecified() && (wide.is_ipv6() || narrow.is_ipv4())
    };
    one.port() == other.port() && one.port() != 0 && (covers(one, other) || covers(other, one))
}
