//! TLS for both sides, from PEM files.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, anyhow, ensure};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::rustls::client::WebPkiServerVerifier;
use tokio_rustls::rustls::crypto::{CryptoProvider, ring};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{CertificateError, ClientConfig, Error, RootCertStore, ServerConfig};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::pinning::PinnedOr;
use crate::config::{self, Connector};

/// A connection, with TLS or without.
pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

pub enum Tls {
    Server(TlsAcceptor),
    Client(TlsConnector, ServerName<'static>),
}

impl Tls {
    /// Reads the connector's files, if it uses TLS.
    pub fn of(connector: &Connector) -> anyhow::Result<Option<Tls>> {
        let load = |files| match connector.incoming() {
            Some(_) => Tls::server(files),
            None => Tls::client(files, &connector.address.host),
        };
        connector
            .tls
            .as_ref()
            .map(load)
            .transpose()
            .with_context(|| format!("CONNECTOR {}", connector.name))
    }

    fn server(files: &config::Tls) -> anyhow::Result<Tls> {
        let (chain, key) = identity(files)?.context("SSL needs SSL_KEYFILE")?;
        let verifier = match &files.ca_file {
            Some(file) => {
                let roots = roots(Some(file))?.into();
                let signed =
                    WebPkiClientVerifier::builder_with_provider(roots, provider()).build()?;
                Arc::new(PinnedOr::new(certificates(file)?, signed, &provider()))
            }
            None => WebPkiClientVerifier::no_client_auth(),
        };
        let builder = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?;
        let config = builder.with_client_cert_verifier(verifier).with_single_cert(chain, key);
        Ok(Tls::Server(Arc::new(config.map_err(identity_error)?).into()))
    }

    /// TLS for connecting to `host`. The peer's certificate must be for `host` and signed by a CA
    /// in the CA file, or by a system CA if there is no such file. A certificate that is itself in
    /// the CA file is accepted too.
    pub fn client(files: &config::Tls, host: &str) -> anyhow::Result<Tls> {
        let builder = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?;
        let roots = Arc::new(roots(files.ca_file.as_deref())?);
        let pinned = files.ca_file.as_deref().map(certificates).transpose()?.unwrap_or_default();
        let signed = WebPkiServerVerifier::builder_with_provider(roots, provider()).build()?;
        let verifier = PinnedOr::new(pinned, signed, &provider());
        let builder = builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier));
        let config = match identity(files)? {
            Some((chain, key)) => {
                builder.with_client_auth_cert(chain, key).map_err(identity_error)?
            }
            None => builder.with_no_client_auth(),
        };
        Ok(Tls::Client(Arc::new(config).into(), host.to_owned().try_into()?))
    }

    pub(super) async fn wrap(
        tls: Option<&Tls>,
        stream: impl Stream + 'static,
    ) -> std::io::Result<Box<dyn Stream>> {
        Ok(match tls {
            None => Box::new(stream),
            Some(Tls::Server(acceptor)) => Box::new(acceptor.accept(stream).await?),
            Some(Tls::Client(connector, name)) => {
                Box::new(connector.connect(name.clone(), stream).await?)
            }
        })
    }
}

#[expect(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but builds far sooner than aws-lc"
)]
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

type Chain = Vec<CertificateDer<'static>>;

fn certificates(file: &Path) -> anyhow::Result<Chain> {
    let chain = CertificateDer::pem_file_iter(file).and_then(Iterator::collect::<Result<Chain, _>>);
    let chain =
        chain.with_context(|| format!("cannot read certificates from {}", file.display()))?;
    ensure!(!chain.is_empty(), "{} holds no PEM certificate", file.display());
    Ok(chain)
}

fn identity(files: &config::Tls) -> anyhow::Result<Option<(Chain, PrivateKeyDer<'static>)>> {
    let Some((key_file, certificate_file)) = &files.identity else { return Ok(None) };
    let key = PrivateKeyDer::from_pem_file(key_file);
    let key = key.with_context(|| {
        format!("cannot read an unencrypted PEM key from {}", key_file.display())
    })?;
    Ok(Some((certificates(certificate_file)?, key)))
}

fn roots(ca_file: Option<&Path>) -> anyhow::Result<RootCertStore> {
    let trusted =
        ca_file.map_or_else(|| Ok(rustls_native_certs::load_native_certs().certs), certificates)?;
    let mut store = RootCertStore::empty();
    store.add_parsable_certificates(trusted);
    ensure!(
        !store.is_empty(),
        "there is no CA to trust; set SSL_CAFILE, or install ca-certificates"
    );
    Ok(store)
}

/// Whether a certificate is refused just for being of X.509 version 1, which `openssl x509 -req`
/// makes unless it is given an extension.
pub(super) fn is_about_version_1(error: &Error) -> bool {
    let Error::InvalidCertificate(CertificateError::Other(other)) = error else { return false };
    other.0.downcast_ref() == Some(&webpki::Error::UnsupportedCertVersion)
}

fn identity_error(error: Error) -> anyhow::Error {
    if is_about_version_1(&error) {
        return anyhow!(
            "our certificate is of X.509 version 1, and TLS needs version 3; have it issued again \
             with an extension, such as subjectAltName"
        );
    }
    anyhow!(error).context("SSL_KEYFILE does not fit the certificate")
}
