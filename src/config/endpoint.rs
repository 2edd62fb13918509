//! A host and a port.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};

use super::value::Parsed;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Endpoint {
    pub host: String,
    pub port: u16,
}

impl Endpoint {
    pub fn parse(text: &str) -> Parsed<Endpoint> {
        let expected = "expected a host and a port, such as 127.0.0.1:2775 or [::1]:2775";
        let (host, port) = text.rsplit_once(':').ok_or(expected)?;
        let bracketed = host.strip_prefix('[').and_then(|host| host.strip_suffix(']'));
        let is_valid = match bracketed {
            Some(address) => address.parse::<Ipv6Addr>().is_ok(),
            None => {
                !host.is_empty()
                    && host.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c))
            }
        };
        let port = port.parse().ok().filter(|_| is_valid).ok_or(expected)?;
        Ok(Endpoint { host: bracketed.unwrap_or(host).to_ascii_lowercase(), port })
    }

    pub fn is_loopback(&self) -> bool {
        self.host == "localhost" || self.host.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
    }

    /// Whether a listener on `self` accepts every connection that a listener on `other` would.
    pub fn listens_for(&self, other: &Endpoint) -> bool {
        let host = |it: &Endpoint| it.host.replace("localhost", "127.0.0.1");
        let is_any = self.host == "::" || self.host == "0.0.0.0" && !other.host.contains(':');
        self.port == other.port && (is_any || host(self) == host(other))
    }

    pub fn pair(&self) -> (&str, u16) {
        (&self.host, self.port)
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.host.contains(':') {
            true => write!(f, "[{}]:{}", self.host, self.port),
            false => write!(f, "{}:{}", self.host, self.port),
        }
    }
}
