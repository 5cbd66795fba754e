//! Limits on what one source may try, in bounded memory.

use std::collections::HashMap;
use std::hash::Hash;
use std::net::{IpAddr, Ipv6Addr};
use std::time::{Duration, Instant};

use crate::directory::Address;

const MAX_TRACKED: usize = 100_000;
/// Wrong passwords that cost nothing: for one user from one source, and for all users from it.
const FREE_FAILURES: [u32; 2] = [3, 50];
const LONGEST_WAIT_SECONDS: u64 = 60;
const FORGOTTEN_AFTER: Duration = Duration::from_secs(600);

/// An IPv6 host has a whole /64 to choose from.
pub fn origin(source: IpAddr) -> IpAddr {
    match source {
        IpAddr::V6(address) if !address.is_loopback() => {
            Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into()
        }
        other => other,
    }
}

/// Requests in the current second, for each source or user.
pub(super) struct Rates<K> {
    second_ends: Option<Instant>,
    counts: HashMap<K, u32>,
}

impl<K> Default for Rates<K> {
    fn default() -> Self {
        Self { second_ends: None, counts: HashMap::new() }
    }
}

impl<K: Eq + Hash> Rates<K> {
    pub fn allow(&mut self, key: K, limit: u32, now: Instant) -> bool {
        if self.second_ends.is_none_or(|end| end <= now) || self.counts.len() >= MAX_TRACKED {
            *self = Self { second_ends: Some(now + Duration::from_secs(1)), counts: HashMap::new() };
        }
        let count = self.counts.entry(key).or_default();
        *count = count.saturating_add(1);
        *count <= limit
    }
}

/// Wrong passwords. They are counted by source, so that guessing from one place locks nobody out elsewhere.
#[derive(Default)]
pub struct Failures(HashMap<(IpAddr, Option<Address>), (u32, Instant)>);

fn keys(source: IpAddr, user: &Address) -> [(IpAddr, Option<Address>); 2] {
    // A guesser chooses the name, and must not make us keep a long one.
    let user =
        Some(user.clone()).filter(|user| user.as_str().len() <= 256).unwrap_or_else(|| Address::anonymous(0));
    [(origin(source), Some(user)), (origin(source), None)]
}

impl Failures {
    /// How many seconds must still pass before another attempt is looked at. The wait doubles with each failure.
    pub fn wait(&self, source: IpAddr, user: &Address, now: Instant) -> Option<u64> {
        let left = |(key, free)| {
            let (count, last) = self.0.get(&key)?;
            let seconds = 1_u64 << count.checked_sub(free + 1)?.min(6);
            let left = (*last + Duration::from_secs(seconds.min(LONGEST_WAIT_SECONDS)))
                .saturating_duration_since(now);
            (!left.is_zero()).then(|| left.as_millis().div_ceil(1000) as u64)
        };
        keys(source, user).into_iter().zip(FREE_FAILURES).filter_map(left).max()
    }

    /// Returns whether this is the failure after which waiting begins.
    pub fn note(&mut self, source: IpAddr, user: &Address, now: Instant) -> bool {
        if self.0.len() >= MAX_TRACKED {
            self.0.retain(|(_, user), (_, last)| user.is_none() && now - *last < FORGOTTEN_AFTER);
            if self.0.len() >= MAX_TRACKED / 2 {
                self.0.clear();
            }
        }
        let counts = keys(source, user).map(|key| {
            let (count, last) = self.0.entry(key).or_insert((0, now));
            (*count, *last) = (if now - *last < FORGOTTEN_AFTER { *count + 1 } else { 1 }, now);
            *count
        });
        counts[0] == FREE_FAILURES[0] + 1
    }

    pub fn forgive(&mut self, source: IpAddr, user: &Address) {
        self.0.remove(&keys(source, user)[0]);
    }
}
