use std::collections::{BTreeMap, VecDeque};
use std::hash::Hash;
use std::time::{Duration, Instant};

use foldhash::HashMap;

/// Named deadlines. Those that fall due together fire in the order in which they were set.
#[derive(Debug)]
pub struct Timers<K> {
    queue: BTreeMap<(Instant, u64), K>,
    places: HashMap<K, (Instant, u64)>,
    serial: u64,
}

impl<K> Default for Timers<K> {
    fn default() -> Self {
        Self { queue: BTreeMap::new(), places: HashMap::default(), serial: 0 }
    }
}

impl<K: Clone + Eq + Hash> Timers<K> {
    /// Starts a timer, or moves it.
    pub fn set(&mut self, key: K, at: Instant) {
        self.serial += 1;
        if let Some(old) = self.places.insert(key.clone(), (at, self.serial)) {
            self.queue.remove(&old);
        }
        self.queue.insert((at, self.serial), key);
    }

    pub fn cancel(&mut self, key: &K) {
        if let Some(place) = self.places.remove(key) {
            self.queue.remove(&place);
        }
    }

    pub fn next(&self) -> Option<Instant> {
        self.queue.first_key_value().map(|((at, _), _)| *at)
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<K> {
        let key = self.queue.first_entry().filter(|entry| entry.key().0 <= now)?.remove();
        self.places.remove(&key);
        Some(key)
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = &K> {
        self.queue.values()
    }

    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }
}

/// What is only kept for 64×T1 in case of late copies. Most timers are these, and since they are never
/// moved and fall due in order, a plain queue does.
pub(crate) struct Lingering<K>(VecDeque<(Instant, K)>);

impl<K> Default for Lingering<K> {
    fn default() -> Self {
        Self(VecDeque::new())
    }
}

impl<K> Lingering<K> {
    pub fn push(&mut self, key: K, now: Instant) {
        self.0.push_back((now + crate::transaction::TIMEOUT, key));
    }

    /// Late by a second, since forgetting is not worth a waking of its own for each.
    pub fn next(&self) -> Option<Instant> {
        self.0.front().map(|(at, _)| *at + Duration::from_secs(1))
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<K> {
        self.0.pop_front_if(|(at, _)| *at <= now).map(|(_, key)| key)
    }
}
