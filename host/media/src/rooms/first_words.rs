//! Who is owed the start of a session's first burst, and for how long.

use std::time::{Duration, Instant};

use super::peer::Peer;
use super::replay::Replay;
use crate::{Arrival, PeerId};

/// How long after the first person anyone else who was invited may answer.
const ANSWER_TIME: Duration = Duration::from_secs(3);
/// The same for an automatic answer, which may have had to find its device.
const AUTOMATIC_ANSWER_TIME: Duration = Duration::from_secs(10);
/// How long after its answer a listener's first packet may show that it is behind NAT.
const PINHOLE_TIME: Duration = Duration::from_secs(3);

#[derive(Default)]
pub(super) struct FirstWords {
    pub replay: Replay,
    /// When the first listener came that is no box.
    first_person: Option<Instant>,
    /// Those who are owed the start and have sent no RTP yet, each with the time of its answer.
    unheard: Vec<(PeerId, Instant)>,
}

impl FirstWords {
    pub fn admit(&mut self, peer: &mut Peer, arrival: Arrival, now: Instant) {
        let limit = match arrival {
            Arrival::Opens | Arrival::Joins => return,
            Arrival::Answers | Arrival::Records => ANSWER_TIME,
            Arrival::AnswersAutomatically => AUTOMATIC_ANSWER_TIME,
        };
        if arrival != Arrival::Records {
            self.first_person.get_or_insert(now);
        }
        if !self.replay.is_closed() && self.first_person.is_none_or(|first| now <= first + limit) {
            self.unheard.push((peer.id, now));
            self.start_again(peer, now);
        }
    }

    /// A listener's first packet has come. If it `is_elsewhere`, what was sent before went astray.
    pub fn on_latch(&mut self, peer: &mut Peer, is_elsewhere: bool, now: Instant) {
        let answered = self.unheard.extract_if(.., |(unheard, _)| *unheard == peer.id).next();
        if is_elsewhere && answered.is_some_and(|(_, answered)| now <= answered + PINHOLE_TIME) {
            self.start_again(peer, now);
        }
    }

    fn start_again(&mut self, peer: &mut Peer, now: Instant) {
        if self.replay.has_media() && !self.replay.is_closed() {
            self.replay.follow(peer, now);
        }
    }

    /// Returns whether nobody is owed anything any more.
    pub fn is_over(&mut self, now: Instant) -> bool {
        if self.first_person.is_some_and(|first| first + AUTOMATIC_ANSWER_TIME < now) {
            self.replay.close();
        }
        self.replay.is_finished()
    }
}
