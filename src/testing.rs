//! What the unit tests share: seeded property runs, and damaged copies of good input.

use std::sync::Arc;

use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use crate::config::{self, Config};
use crate::core::Client;
use crate::smpp::Role;
use crate::users::{Directory, User};

/// A proptest configuration with a fixed seed, so that every run tests the same `cases` inputs.
pub fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(2775),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

/// One of `seeds` with a few bytes changed, added, dropped or copied, or its end cut off.
pub fn mutated(seeds: Vec<Vec<u8>>) -> impl Strategy<Value = Vec<u8>> {
    let byte = prop_oneof![any::<u8>(), select(&b"\0\x01\x02\xff :=<>\"#,\n09"[..])];
    let edits = prop::collection::vec((0..9_u8, any::<Index>(), any::<Index>(), byte), 0..8);
    (select(seeds), edits).prop_map(|(mut bytes, edits)| {
        for (kind, at, from, byte) in edits {
            let (at, from) = (at.index(bytes.len() + 1), from.index(bytes.len() + 1));
            match kind {
                0..4 if at < bytes.len() => bytes[at] = byte,
                4..6 if at < bytes.len() => drop(bytes.remove(at)),
                6 => drop(bytes.splice(at..at, bytes[from..bytes.len().min(from + 12)].to_vec())),
                7 => bytes.truncate(at.max(from)),
                _ => bytes.insert(at, byte),
            }
        }
        bytes
    })
}

/// Parses `text` as a server.cfg, and panics on any error.
pub fn config(text: &str) -> Config {
    config::from_text(text).unwrap_or_else(|problems| panic!("{problems}"))
}

/// A directory of users who have these names and no other settings.
pub fn directory(names: &[&str]) -> Arc<Directory> {
    Arc::new(names.iter().map(|&name| (name.into(), User::named(name).into())).collect())
}

/// A transceiver bind of a user.
pub fn client(database: &str, user: &str) -> Arc<Client> {
    Arc::new(Client {
        database: database.into(),
        user: user.into(),
        role: Role::Transceiver,
        system_type: Vec::new(),
        address: [127, 0, 0, 1].into(),
        is_old: false,
    })
}
