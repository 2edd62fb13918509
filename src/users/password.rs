//! The forms in which a password is stored, and checking a given password against each form.

use argon2::Argon2;
use argon2::password_hash::phc::PasswordHash;
use argon2::password_hash::{PasswordHasher, PasswordVerifier};
use md5::{Digest, Md5};
use subtle::ConstantTimeEq;

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Password {
    /// The user has no password, so every login fails.
    Unset,
    Plain(Vec<u8>),
    Md5(String),
    Argon2(String),
}

impl Password {
    pub(super) fn from_columns(password: Option<&[u8]>, md5: Option<String>) -> Password {
        match (md5, password) {
            (Some(hex), _) => Password::Md5(hex.to_ascii_lowercase()),
            (None, Some(hash)) if hash.starts_with(b"$argon2") => {
                Password::Argon2(String::from_utf8_lossy(hash).into())
            }
            (None, Some(plain)) => Password::Plain(plain.into()),
            (None, None) => Password::Unset,
        }
    }

    /// The Argon2 hash to store for a password. This takes tens of milliseconds.
    pub fn hash(password: &[u8]) -> Result<String, argon2::password_hash::Error> {
        Ok(Argon2::default().hash_password(password)?.to_string())
    }

    pub fn matches(&self, given: &[u8]) -> bool {
        match self {
            Password::Unset => false,
            Password::Plain(plain) => plain.ct_eq(given).into(),
            Password::Md5(stored) => {
                hex::encode(Md5::digest(given)).as_bytes().ct_eq(stored.as_bytes()).into()
            }
            Password::Argon2(stored) => PasswordHash::new(stored)
                .is_ok_and(|hash| Argon2::default().verify_password(given, &hash).is_ok()),
        }
    }
}

/// Shows only how the password is stored, so that no password or hash reaches a log.
impl std::fmt::Debug for Password {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Password::Unset => "none",
            Password::Plain(_) => "plain",
            Password::Md5(_) => "md5",
            Password::Argon2(_) => "argon2",
        })
    }
}
