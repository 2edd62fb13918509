//! Connects to a host, whichever of its addresses answers.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, ensure};
use tokio::net::{TcpSocket, TcpStream};
use tokio::task::JoinSet;

use crate::config::Endpoint;

/// How long an attempt runs before the next address is tried in parallel, as RFC 8305 advises.
const HEAD_START: Duration = Duration::from_millis(250);

/// The host's IP addresses. With a local address `from`, only addresses of the same IP version.
pub async fn resolve(host: &Endpoint, from: Option<IpAddr>) -> anyhow::Result<Vec<SocketAddr>> {
    let found = tokio::net::lookup_host(host.pair()).await;
    let mut addresses: Vec<_> =
        found.with_context(|| format!("cannot resolve {}", host.host))?.collect();
    addresses.retain(|address| from.is_none_or(|from| from.is_ipv4() == address.is_ipv4()));
    ensure!(!addresses.is_empty(), "{} has no address of LOCALADDRESS's IP version", host.host);
    Ok(addresses)
}

pub async fn connect(address: SocketAddr, from: Option<IpAddr>) -> io::Result<TcpStream> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    if let Some(from) = from {
        let name_the_option = |error: io::Error| {
            io::Error::new(error.kind(), format!("LOCALADDRESS {from}: {error}"))
        };
        socket.bind((from, 0).into()).map_err(name_the_option)?;
    }
    let stream = socket.connect(address).await?;
    stream.set_nodelay(true)?;
    Ok(stream)
}

/// Tries the addresses in order, and returns the first connection that succeeds. An address that
/// drops packets delays the next attempt by only `HEAD_START`.
pub async fn connect_any(
    addresses: Vec<SocketAddr>,
    from: Option<IpAddr>,
) -> io::Result<TcpStream> {
    let (mut untried, mut tries) = (addresses.into_iter(), JoinSet::new());
    let mut last_error = io::ErrorKind::AddrNotAvailable.into();
    loop {
        if let Some(address) = untried.next() {
            tries.spawn(connect(address, from));
        }
        let time_limit = if untried.len() > 0 { HEAD_START } else { Duration::MAX };
        match tokio::time::timeout(time_limit, tries.join_next()).await {
            Ok(Some(ended)) => match ended? {
                Ok(stream) => return Ok(stream),
                Err(error) => last_error = error,
            },
            Ok(None) => return Err(last_error),
            Err(_) => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn an_address_that_drops_packets_or_refuses_gives_way_to_the_next() {
        let listener = |backlog| {
            let socket = TcpSocket::new_v4().unwrap();
            socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
            socket.listen(backlog).unwrap()
        };
        let (full, well) = (listener(0), listener(8));
        let refusing = listener(0).local_addr().unwrap();
        let addresses = vec![full.local_addr().unwrap(), refusing, well.local_addr().unwrap()];
        // This connection fills the first listener's backlog, so that listener drops further SYNs.
        let _waiting = connect(addresses[0], None).await.unwrap();
        let stream = connect_any(addresses.clone(), None).await.unwrap();
        assert_eq!(stream.peer_addr().unwrap(), addresses[2]);
    }
}
