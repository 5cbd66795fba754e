//! Transactions (RFC 3261 section 17, with the Accepted state of RFC 6026).

mod client;
mod server;

use std::time::{Duration, Instant};

pub(crate) use client::{Answer, Clients};
pub(crate) use server::{Arrival, Servers, complete};

/// The estimate of a round trip.
pub(crate) const T1: Duration = Duration::from_millis(500);
/// The longest gap between repeats, except of an INVITE.
const T2: Duration = Duration::from_secs(4);
/// How long a message may stay in the network.
const T4: Duration = Duration::from_secs(5);
/// 64×T1: when a transaction gives up.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct TxId(pub u64);

/// When to repeat a message, and when to stop.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Schedule {
    next_repeat: Option<Instant>,
    gap: Duration,
    longest_gap: Duration,
    deadline: Instant,
}

impl Schedule {
    pub fn until(deadline: Instant) -> Self {
        Self { next_repeat: None, gap: T1, longest_gap: T2, deadline }
    }

    /// Repeats after T1, doubling up to `longest_gap`, for 64×T1.
    pub fn repeating(now: Instant, longest_gap: Duration) -> Self {
        Self { next_repeat: Some(now + T1), gap: T1, longest_gap, deadline: now + TIMEOUT }
    }

    pub fn wake(&self) -> Instant {
        self.next_repeat.map_or(self.deadline, |repeat| repeat.min(self.deadline))
    }

    /// Called at `wake`: `true` to repeat the message, `false` if time is up.
    pub fn step(&mut self, now: Instant) -> bool {
        self.gap = (self.gap * 2).min(self.longest_gap);
        self.next_repeat = Some(now + self.gap);
        now < self.deadline
    }
}
