//! The likely cause of a bind that fails, and the option to try.

use std::io::{self, ErrorKind};

use tokio_rustls::rustls::{self, AlertDescription, CertificateError};

use super::tls::is_about_version_1;
use super::wire::{BindRefused, WireError};
use crate::smpp::Status;

const FIREWALL: &str = "a firewall may drop the packets; check ADDRESS, and ask the operator to \
                        allow this machine's address, or set LOCALADDRESS to one that is allowed";
const CLOSED: &str = "the SMSC may expect TLS (SSL) or plain text (SSL=0), or may not allow this \
                      machine's address (LOCALADDRESS)";

pub fn advice(error: &anyhow::Error) -> Option<&'static str> {
    error.chain().find_map(|cause| {
        if let Some(BindRefused(status)) = cause.downcast_ref() {
            return Some(of_status(*status));
        }
        match cause.downcast_ref() {
            Some(WireError::Closed) => Some(CLOSED),
            Some(WireError::BadLength(_)) => {
                Some("this is not plain SMPP; check the port in ADDRESS, or set SSL")
            }
            Some(WireError::Io(error)) => of_io(error),
            None => of_io(cause.downcast_ref()?),
        }
    })
}

fn of_io(error: &io::Error) -> Option<&'static str> {
    if let Some(error) = error.get_ref().and_then(|inner| inner.downcast_ref()) {
        return Some(of_tls(error));
    }
    match error.kind() {
        ErrorKind::ConnectionRefused => {
            Some("nothing listens there; check the host and the port in ADDRESS")
        }
        ErrorKind::TimedOut | ErrorKind::HostUnreachable | ErrorKind::NetworkUnreachable => {
            Some(FIREWALL)
        }
        ErrorKind::AddrNotAvailable => Some("set LOCALADDRESS to an address of this machine"),
        ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset | ErrorKind::BrokenPipe => {
            Some(CLOSED)
        }
        _ => None,
    }
}

fn of_tls(error: &rustls::Error) -> &'static str {
    use AlertDescription::*;
    match error {
        _ if is_about_version_1(error) => {
            "its certificate is of X.509 version 1, which is trusted only if SSL_CAFILE has that very certificate"
        }
        rustls::Error::InvalidCertificate(
            CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. },
        ) => {
            "its certificate is for another name; use that in ADDRESS, or put the certificate itself in SSL_CAFILE"
        }
        rustls::Error::InvalidCertificate(_) => {
            "its certificate is not trusted; put its CA, or the certificate itself, in SSL_CAFILE"
        }
        rustls::Error::AlertReceived(
            CertificateRequired | BadCertificate | UnknownCA | CertificateUnknown,
        ) => "it wants a client certificate that it trusts; set SSL_KEYFILE and SSL_CERTFILE",
        rustls::Error::InvalidMessage(_) => {
            "it does not speak TLS on this port; check ADDRESS, or set SSL=0"
        }
        _ => {
            "it must offer TLS 1.2 or 1.3 with ECDHE, and may want a client certificate in SSL_KEYFILE"
        }
    }
}

fn of_status(status: Status) -> &'static str {
    match status {
        Status::EsmeRinvpaswd => "check PASSWORD and USERNAME; some SMSCs take only 8 characters",
        Status::EsmeRinvsysid => "check USERNAME",
        Status::EsmeRinvsystyp => "set SYSTEMTYPE as the operator prescribes",
        Status::EsmeRalybnd => {
            "the account has all the binds that it may; lower INSTANCES, or stop what else uses it"
        }
        Status::EsmeRinvcmdid => {
            "it does not know this kind of bind; try a pair with MODE=TX and MODE=RX, or INTERFACEVERSION=3.3"
        }
        _ => {
            "check USERNAME, PASSWORD and SYSTEMTYPE, and whether the operator prescribes MODE, \
             INTERFACEVERSION, ADDRESSRANGE, ADDRESSTON, ADDRESSNPI or LOCALADDRESS"
        }
    }
}
