use std::collections::BTreeMap;
use std::hash::Hash;
use std::time::Instant;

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

    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }
}
