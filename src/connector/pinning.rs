//! Certificate pinning: trusts a peer's certificate if that very certificate is in SSL_CAFILE. Many
//! SMSCs have a self-signed or X.509 version 1 certificate, which normal verification refuses.

use std::sync::Arc;

use tokio_rustls::rustls::client::WebPkiServerVerifier;
use tokio_rustls::rustls::client::danger::{
    HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier,
};
use tokio_rustls::rustls::crypto::{self, CryptoProvider, WebPkiSupportedAlgorithms};
use tokio_rustls::rustls::pki_types::{
    CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime,
};
use tokio_rustls::rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use tokio_rustls::rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, SignatureScheme,
};

type Signed = Result<HandshakeSignatureValid, Error>;

/// Accepts the `pinned` certificates, and leaves any other certificate to the usual verifier `V`.
#[derive(Debug)]
pub struct PinnedOr<V: ?Sized> {
    pinned: Vec<CertificateDer<'static>>,
    usual: Arc<V>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl<V: ?Sized> PinnedOr<V> {
    pub fn new(
        pinned: Vec<CertificateDer<'static>>,
        usual: Arc<V>,
        provider: &CryptoProvider,
    ) -> Self {
        PinnedOr { pinned, usual, algorithms: provider.signature_verification_algorithms }
    }

    /// A TLS 1.2 scheme may stand for several algorithms, since it names no curve.
    fn check_tls12(
        &self,
        message: &[u8],
        shown: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Signed {
        let key = public_key(shown)?;
        let key =
            webpki::RawPublicKeyEntity::try_from(&key).or(Err(CertificateError::BadEncoding))?;
        let fitting = self.algorithms.mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme);
        let mut algorithms = fitting.flat_map(|(_, algorithms)| *algorithms);
        match algorithms.any(|&it| key.verify_signature(it, message, signed.signature()).is_ok()) {
            true => Ok(HandshakeSignatureValid::assertion()),
            false => Err(CertificateError::BadSignature.into()),
        }
    }

    fn check_tls13(
        &self,
        message: &[u8],
        shown: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Signed {
        crypto::verify_tls13_signature_with_raw_key(
            message,
            &public_key(shown)?,
            signed,
            &self.algorithms,
        )
    }
}

/// A certificate's public key. webpki parses X.509 version 1 only as a trust anchor, and an
/// anchor's key lacks its DER header, so the header is added back here.
fn public_key(certificate: &CertificateDer) -> Result<SubjectPublicKeyInfoDer<'static>, Error> {
    let anchor =
        webpki::anchor_from_trusted_cert(certificate).or(Err(CertificateError::BadEncoding))?;
    let content = &*anchor.subject_public_key_info;
    let header = match u16::try_from(content.len()).map(u16::to_be_bytes) {
        Ok([0, length @ ..0x80]) => vec![0x30, length],
        Ok([0, length]) => vec![0x30, 0x81, length],
        Ok([high, low]) => vec![0x30, 0x82, high, low],
        Err(_) => return Err(CertificateError::BadEncoding.into()),
    };
    Ok([&header, content].concat().into())
}

impl ServerCertVerifier for PinnedOr<WebPkiServerVerifier> {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match self.pinned.contains(shown) {
            true => Ok(ServerCertVerified::assertion()),
            false => self.usual.verify_server_cert(shown, intermediates, name, ocsp, now),
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Signed {
        self.check_tls12(message, shown, signed)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Signed {
        self.check_tls13(message, shown, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

impl ClientCertVerifier for PinnedOr<dyn ClientCertVerifier> {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.usual.root_hint_subjects()
    }

    fn verify_client_cert(
        &self,
        shown: &CertificateDer,
        intermediates: &[CertificateDer],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        match self.pinned.contains(shown) {
            true => Ok(ClientCertVerified::assertion()),
            false => self.usual.verify_client_cert(shown, intermediates, now),
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Signed {
        self.check_tls12(message, shown, signed)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Signed {
        self.check_tls13(message, shown, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
