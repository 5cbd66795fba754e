//! Ports that bring only the packets of phones which are listening. A phone never stops sending, and waking for
//! each of its packets would cost far more than reading them, so such ports are read in rounds.

use std::time::{Duration, Instant};

use foldhash::HashMap;

/// The most that a key press is delayed.
const ROUND: Duration = Duration::from_millis(40);
/// A port dozes after this many such packets in a row, and wakes once it has been empty for this many rounds.
const BACKGROUND_PACKETS: u8 = 25;
const EMPTY_ROUNDS: u8 = 5;

#[derive(Default)]
pub(super) struct Dozing {
    /// Each with its empty rounds in a row.
    ports: HashMap<u16, u8>,
    /// The other ports whose last packets were such, and how many.
    drowsy: HashMap<u16, u8>,
    due: Option<Instant>,
}

impl Dozing {
    pub fn has(&self, port: u16) -> bool {
        !self.ports.is_empty() && self.ports.contains_key(&port)
    }

    pub fn next_round(&self) -> Option<Instant> {
        self.due.filter(|_| !self.ports.is_empty())
    }

    pub fn start_round(&mut self, now: Instant) -> Vec<u16> {
        self.due = Some(now + ROUND);
        self.ports.keys().copied().collect()
    }

    /// A read has found this many packets, all in the background. Returns whether the port dozes from now on.
    pub fn note_background(&mut self, port: u16, packets: usize, now: Instant) -> bool {
        if let Some(empty_rounds) = self.ports.get_mut(&port) {
            *empty_rounds = if packets == 0 { *empty_rounds + 1 } else { 0 };
            if *empty_rounds < EMPTY_ROUNDS {
                return true;
            }
        } else if packets > 0 {
            let count = self.drowsy.entry(port).or_default();
            *count = count.saturating_add(packets.try_into().unwrap_or(u8::MAX));
            if *count >= BACKGROUND_PACKETS {
                self.due = self.next_round().or(Some(now + ROUND));
                self.ports.insert(port, 0);
            }
            return self.has(port);
        } else {
            return false;
        }
        self.forget(port);
        false
    }

    pub fn forget(&mut self, port: u16) {
        if !self.drowsy.is_empty() {
            self.drowsy.remove(&port);
            self.ports.remove(&port);
        }
    }
}
