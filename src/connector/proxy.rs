//! The PROXY protocol, by which a load balancer tells where a connection came from.

use std::net::IpAddr;

use anyhow::{Context, bail};
use ppp::{v1, v2};
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt};

/// The length of version 2's signature. Any version 1 line is longer, so this much is safe to read.
const START_LEN: usize = 12;
const MAX_LINE_LEN: u64 = 107;
const VERSION_2_LOCAL: u8 = 0x20;

/// Reads the header and nothing beyond it, and returns the client's address. None if the header has
/// no address, as in a balancer's own health check.
pub async fn read_header(
    stream: &mut (impl AsyncBufRead + Unpin),
) -> anyhow::Result<Option<IpAddr>> {
    let mut header = vec![0; START_LEN];
    stream.read_exact(&mut header).await.context("no PROXY header came")?;
    if header == v2::PROTOCOL_PREFIX {
        stream.take(4).read_to_end(&mut header).await?;
        let length = header.last_chunk().map_or(0, |length| u16::from_be_bytes(*length));
        stream.take(length.into()).read_to_end(&mut header).await?;
        // After the command LOCAL the rest is ignored, even a family without addresses.
        if header.get(START_LEN) == Some(&VERSION_2_LOCAL) {
            return Ok(None);
        }
        let parsed =
            v2::Header::try_from(&header[..]).context("the PROXY header cannot be read")?;
        return Ok(match (parsed.command, parsed.addresses) {
            (v2::Command::Proxy, v2::Addresses::IPv4(pair)) => Some(pair.source_address.into()),
            (v2::Command::Proxy, v2::Addresses::IPv6(pair)) => Some(pair.source_address.into()),
            _ => None,
        });
    }
    if !header.starts_with(b"PROXY ") {
        bail!("it does not start with the header that PROXY_PROTOCOL demands of this address");
    }
    stream.take(MAX_LINE_LEN - START_LEN as u64).read_until(b'\n', &mut header).await?;
    Ok(
        match v1::Header::try_from(&header[..])
            .context("the PROXY header cannot be read")?
            .addresses
        {
            v1::Addresses::Tcp4(pair) => Some(pair.source_address.into()),
            v1::Addresses::Tcp6(pair) => Some(pair.source_address.into()),
            v1::Addresses::Unknown => None,
        },
    )
}

#[cfg(test)]
mod tests {
    use std::task::{Context, Poll, Waker};

    use super::*;

    const HEADERS: [&[u8]; 3] = [
        b"PROXY TCP4 192.0.2.7 192.0.2.1 4000 2775\r\nrest",
        b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c\xc0\0\x02\x07\xc0\0\x02\x01\x0f\xa0\x0a\xd7rest",
        b"PROXY TCP6 2001:db8::7 2001:db8::1 4000 2775\r\nrest",
    ];

    fn read(bytes: &mut &[u8]) -> Option<IpAddr> {
        match std::pin::pin!(read_header(bytes)).poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(address) => address.unwrap(),
            Poll::Pending => panic!("a slice never waits"),
        }
    }

    #[test]
    fn both_versions_give_the_source_and_leave_what_follows() {
        for (mut bytes, source) in
            HEADERS.into_iter().zip(["192.0.2.7", "192.0.2.7", "2001:db8::7"])
        {
            assert_eq!(read(&mut bytes), source.parse().ok());
            assert_eq!(bytes, b"rest");
        }
    }

    #[test]
    fn a_local_header_may_name_a_family_and_have_no_address() {
        let mut bytes = &b"\r\n\r\n\0\r\nQUIT\n\x20\x11\0\0rest"[..];
        assert_eq!((read(&mut bytes), bytes), (None, &b"rest"[..]));
    }
}
