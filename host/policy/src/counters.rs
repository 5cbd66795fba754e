//! The sliding windows behind `host.count`, in bounded memory.

use std::collections::{HashMap, VecDeque};
use std::hash::{BuildHasher, RandomState};

const MAX_WINDOWS: usize = 20_000;
const BUCKETS: u64 = 60;

#[derive(Default)]
pub(crate) struct Counters {
    /// Keys are hashed, so that a long one costs nothing to keep.
    hasher: RandomState,
    windows: HashMap<u64, Window>,
    swept_at: u64,
}

#[derive(Default)]
struct Window {
    ends_at: u64,
    /// The last second of each bucket, and its count.
    buckets: VecDeque<(u64, u32)>,
}

impl Counters {
    /// When every window is in use, an event under a new key counts as the only one.
    pub fn count(&mut self, key: &str, seconds: u32, now: u64) -> u32 {
        let (key, seconds) = (self.hasher.hash_one((key, seconds)), u64::from(seconds.max(1)));
        if self.windows.len() >= MAX_WINDOWS && !self.windows.contains_key(&key) {
            if std::mem::replace(&mut self.swept_at, now) != now {
                self.windows.retain(|_, window| window.ends_at > now);
            }
            if self.windows.len() >= MAX_WINDOWS {
                return 1;
            }
        }
        let window = self.windows.entry(key).or_default();
        window.buckets.retain(|(last_second, _)| last_second + seconds > now);
        match window.buckets.back_mut() {
            Some((last_second, count)) if *last_second >= now => *count = count.saturating_add(1),
            _ => window.buckets.push_back((now + seconds.div_ceil(BUCKETS) - 1, 1)),
        }
        window.ends_at = now + seconds;
        window.buckets.iter().fold(0, |sum: u32, (_, count)| sum.saturating_add(*count))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn events_leave_the_window() {
        let mut counters = Counters::default();
        let counts = [100, 100, 105, 109, 110, 120].map(|now| counters.count("ann", 10, now));
        assert_eq!(counts, [1, 2, 3, 4, 3, 1]);
        assert_eq!(counters.count("bob", 10, 120), 1);
    }

    #[test]
    fn memory_is_bounded_and_comes_free_again() {
        let mut counters = Counters::default();
        for key in 0..MAX_WINDOWS * 2 {
            counters.count(&key.to_string(), 10, 1);
        }
        assert_eq!(counters.windows.len(), MAX_WINDOWS);
        assert_eq!([20, 20].map(|now| counters.count("late", 10, now)), [1, 2]);
    }
}
