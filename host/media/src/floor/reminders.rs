//! When the state of a floor is sent again, since no client acknowledges Taken or Idle.

use std::time::{Duration, Instant};

use crate::PeerId;

const FIRST_GAP: Duration = Duration::from_secs(1);
/// Repeats never stop, because a radio can be out of reach for longer than any series of them.
const LONGEST_GAP: Duration = Duration::from_secs(32);
/// From this gap on, a newcomer makes do with the repeats that everyone gets.
const LAST_OWN_GAP: Duration = Duration::from_secs(4);

#[derive(Clone, Copy)]
struct Backoff {
    due: Instant,
    gap: Duration,
}

impl Backoff {
    fn new(now: Instant) -> Self {
        Self { due: now + FIRST_GAP, gap: FIRST_GAP }
    }

    fn next(self, now: Instant) -> Self {
        let gap = (self.gap * 2).min(LONGEST_GAP);
        Self { due: now + gap, gap }
    }
}

pub(super) enum Reminder {
    Everyone,
    Newcomers(Vec<PeerId>),
}

#[derive(Default)]
pub(super) struct Reminders {
    everyone: Option<Backoff>,
    newcomers: Option<(Backoff, Vec<PeerId>)>,
}

impl Reminders {
    /// Everyone has just been told of a new state.
    pub fn restart(&mut self, now: Instant) {
        *self = Self { everyone: Some(Backoff::new(now)), newcomers: None };
    }

    /// One who has just joined has been told.
    pub fn add(&mut self, peer: PeerId, now: Instant) {
        if self.everyone.get_or_insert(Backoff::new(now)).gap > FIRST_GAP {
            let (backoff, peers) = self.newcomers.get_or_insert((Backoff::new(now), Vec::new()));
            *backoff = Backoff { due: backoff.due.min(now + FIRST_GAP), gap: FIRST_GAP };
            peers.push(peer);
        }
    }

    pub fn remove(&mut self, peer: PeerId) {
        self.newcomers.iter_mut().for_each(|(_, peers)| peers.retain(|other| *other != peer));
    }

    pub fn next_due(&self) -> Option<Instant> {
        self.everyone
            .iter()
            .chain(self.newcomers.iter().map(|(backoff, _)| backoff))
            .map(|backoff| backoff.due)
            .min()
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<Reminder> {
        if let Some(backoff) = self.everyone.as_mut().filter(|backoff| backoff.due <= now) {
            *backoff = backoff.next(now);
            return Some(Reminder::Everyone);
        }
        let (backoff, peers) = self.newcomers.take_if(|(backoff, _)| backoff.due <= now)?;
        self.newcomers = (backoff.gap < LAST_OWN_GAP).then(|| (backoff.next(now), peers.clone()));
        Some(Reminder::Newcomers(peers))
    }
}
