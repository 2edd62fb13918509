//! Checks passwords so that guessing is slow, reveals no user names, and stalls no traffic.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::{Password, User};
use crate::time::Time;

/// The delay after an address's first failed login. Each further failure doubles it.
const FIRST_PENALTY: Duration = Duration::from_millis(50);
const LONGEST_PENALTY: Duration = Duration::from_secs(2);
const FORGIVEN_AFTER: Duration = Duration::from_secs(60);
/// A login that waits this long behind others from its address fails without being checked.
const LONGEST_WAIT: Duration = Duration::from_secs(10);
/// The size at which the maps `addresses` and `known` are pruned.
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
    /// A lock for each address. Logins take turns, so many connections guess no faster than one.
    addresses: Mutex<HashMap<IpAddr, Arc<tokio::sync::Mutex<Failures>>>>,
    /// A digest of each user's last successful login from each address. The same login again skips
    /// the lock and the hashing. A wrong password removes the entry, or this shortcut would let an
    /// attacker guess at full speed.
    known: Mutex<HashMap<(IpAddr, u64), u64>>,
    digests: RandomState,
    /// Allows one Argon2 hash at a time, which leaves the other CPU cores to the traffic.
    hashing: Semaphore,
}

impl Default for Gate {
    fn default() -> Gate {
        let (addresses, known, digests) = Default::default();
        Gate { addresses, known, digests, hashing: Semaphore::new(1) }
    }
}

impl Gate {
    /// Whether `given` is the user's password. An unknown user (None) takes as long to refuse as a
    /// wrong password does.
    pub async fn check(
        &self,
        address: IpAddr,
        user: Option<&User>,
        given: &[u8],
        now: Time,
    ) -> bool {
        let address = customer_address(address);
        let stored = user.map_or(Password::Unset, |user| user.password.clone());
        let login = (address, self.digests.hash_one(user.map(|user| &user.name)));
        let digest = self.digests.hash_one((&stored, given));
        if self.is_known(login, digest) {
            return true;
        }
        let lock = self.lock_for(address);
        let Ok(mut failures) = tokio::time::timeout(LONGEST_WAIT, lock.lock()).await else {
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

    fn lock_for(&self, address: IpAddr) -> Arc<tokio::sync::Mutex<Failures>> {
        let mut addresses = self.addresses.lock();
        if addresses.len() >= MAX_ENTRIES {
            addresses.retain(|_, lock| Arc::strong_count(lock) > 1);
        }
        addresses.entry(address).or_default().clone()
    }

    async fn matches(&self, stored: Password, given: Vec<u8>) -> bool {
        let is_hashed = matches!(stored, Password::Argon2(_));
        if !is_hashed && stored.matches(&given) {
            return true;
        }
        let _permit = self.hashing.acquire().await;
        // Every failure costs one hash, so the response time does not tell whether the user exists.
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

/// The address that failures are counted by. For IPv6 that is the /64, since one customer has a
/// whole /64.
fn customer_address(address: IpAddr) -> IpAddr {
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
