//! Checks passwords so that guessing is slow, tells nothing, and holds up nobody else.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::{Password, User};
use crate::time::Time;

/// The first failure from an address is answered after this long, and each next after twice that.
const FIRST_PENALTY: Duration = Duration::from_millis(50);
const LONGEST_PENALTY: Duration = Duration::from_secs(2);
const FORGIVEN_AFTER: Duration = Duration::from_secs(60);
/// An attempt that has not had its turn by then fails unchecked.
const LONGEST_WAIT: Duration = Duration::from_secs(10);
/// Bounds each of the two tables.
const MAX_ENTRIES: usize = 50_000;

#[derive(Default)]
struct Failures {
    count: u32,
    last: Time,
}

impl Failures {
    fn add(&mut self, now: Time) -> Duration {
        let before = if now.since(self.last) < FORGIVEN_AFTER { self.count } else { 0 };
        *self = Failures { count: before.saturating_add(1), last: now };
        (FIRST_PENALTY * (1 << before.min(8))).min(LONGEST_PENALTY)
    }
}

pub struct Gate {
    /// Attempts from one address take turns, so many connections guess no faster than one.
    addresses: Mutex<HashMap<IpAddr, Arc<tokio::sync::Mutex<Failures>>>>,
    /// A digest of the last login of each user from each address. Repeating it needs no turn and no
    /// hashing. A wrong password takes it away, or it could be used to guess at full speed.
    known: Mutex<HashMap<(IpAddr, u64), u64>>,
    digests: RandomState,
    /// One hash at a time, which leaves the other cores to the traffic.
    hashing: Semaphore,
}

impl Default for Gate {
    fn default() -> Gate {
        let (addresses, known, digests) = Default::default();
        Gate { addresses, known, digests, hashing: Semaphore::new(1) }
    }
}

impl Gate {
    /// Whether `given` is the user's password. No user takes as long as a wrong password does.
    pub async fn check(
        &self,
        address: IpAddr,
        user: Option<&User>,
        given: &[u8],
        now: Time,
    ) -> bool {
        let address = neighbourhood(address);
        let stored = user.map_or(Password::Unset, |user| user.password.clone());
        let login = (address, self.digests.hash_one(user.map(|user| &user.name)));
        let digest = self.digests.hash_one((&stored, given));
        if self.is_known(login, digest) {
            return true;
        }
        let turn = self.turns(address);
        let Ok(mut failures) = tokio::time::timeout(LONGEST_WAIT, turn.lock()).await else {
            return false;
        };
        if self.is_known(login, digest) || self.matches(stored, given.to_vec()).await {
            let mut known = self.known.lock();
            if known.len() >= MAX_ENTRIES {
                known.clear();
            }
            known.insert(login, digest);
            return true;
        }
        tokio::time::sleep(failures.add(now)).await;
        false
    }

    fn is_known(&self, login: (IpAddr, u64), digest: u64) -> bool {
        let mut known = self.known.lock();
        let same = known.get(&login) == Some(&digest);
        if !same {
            known.remove(&login);
        }
        same
    }

    fn turns(&self, address: IpAddr) -> Arc<tokio::sync::Mutex<Failures>> {
        let mut addresses = self.addresses.lock();
        if addresses.len() >= MAX_ENTRIES {
            addresses.retain(|_, turn| Arc::strong_count(turn) > 1);
        }
        addresses.entry(address).or_default().clone()
    }

    async fn matches(&self, stored: Password, given: Vec<u8>) -> bool {
        let is_hashed = matches!(stored, Password::Argon2(_));
        if !is_hashed && stored.matches(&given) {
            return true;
        }
        let _permit = self.hashing.acquire().await;
        // Every failure costs one hash, so its time does not tell whether the user exists.
        let check = move || {
            if is_hashed {
                stored.matches(&given)
            } else {
                Password::hash(&given).is_ok_and(|_| false)
            }
        };
        tokio::task::spawn_blocking(check).await.unwrap_or(false)
    }
}

/// One IPv6 customer has a whole /64.
fn neighbourhood(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V6(ip) => IpAddr::V6((ip.to_bits() & u128::MAX << 64).into()),
        v4 => v4,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_penalty_doubles_to_its_most_and_is_forgiven_after_a_quiet_minute() {
        let (mut failures, now) = (Failures::default(), Time(1 << 40));
        let penalties: Vec<_> = (0..8).map(|_| failures.add(now).as_millis()).collect();
        assert_eq!(penalties, [50, 100, 200, 400, 800, 1600, 2000, 2000]);
        assert_eq!(failures.add(now + FORGIVEN_AFTER), FIRST_PENALTY);
    }
}
