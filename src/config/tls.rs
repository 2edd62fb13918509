//! The PEM files of one end of a TLS connection.

use std::path::PathBuf;

use super::section::Section;

#[derive(Clone, Debug, PartialEq)]
pub struct Tls {
    /// The key file and the certificate file, which may be the same.
    pub identity: Option<(PathBuf, PathBuf)>,
    pub ca_file: Option<PathBuf>,
}

impl Tls {
    /// `keywords` are the options that name the key file, the certificate file and the CA file.
    pub(super) fn read(section: &Section, keywords: [&str; 3]) -> Tls {
        let [key, certificate, ca_file] =
            keywords.map(|keyword| section.get(keyword, |file| section.path(file)));
        Tls { identity: key.map(|key| (key.clone(), certificate.unwrap_or(key))), ca_file }
    }
}
