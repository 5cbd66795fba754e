//! What a room has sent lately, for listeners who were not ready for it.
//!
//! Each gets it at the pace at which it was spoken, with the floor messages in their places. The pauses between
//! bursts are left out, so a listener is level with the others again at the first pause.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::peer::Peer;
use super::peer_table::Peers;
use crate::{PeerId, Sink};

/// Half of it, about 45 seconds of G.711, is the most that a listener can start behind.
const MAX_BYTES: usize = 1024 * 1024;
/// A jitter buffer takes this much at once.
const HEAD_START: Duration = Duration::from_millis(300);
/// Listeners who are behind by different times are served together.
const TICK: Duration = Duration::from_millis(10);

pub(super) enum Sent {
    Media {
        talker: PeerId,
        in_fleet: bool,
        slot: usize,
        packet: Vec<u8>,
    },
    /// Taken or Idle.
    State(Vec<u8>),
}

impl Sent {
    fn size(&self) -> usize {
        let (Self::Media { packet, .. } | Self::State(packet)) = self;
        size_of::<(Duration, Self)>() + packet.len()
    }

    fn send_to(&mut self, listener: &Peer, out: &mut impl Sink) {
        match self {
            Self::Media { talker, in_fleet, slot, packet } => {
                let hears = *talker != listener.id && !(*in_fleet && listener.in_fleet);
                if let Some(stream) = listener.stream(*slot).filter(|_| hears) {
                    stream.send_rtp(packet, out);
                }
            }
            Self::State(packet) => listener.send_tbcp(packet, out),
        }
    }
}

struct Follower {
    peer: PeerId,
    /// The position of what it gets next.
    next: usize,
    started: Instant,
}

#[derive(Default)]
pub(super) struct Replay {
    /// Each with its time from the start.
    log: VecDeque<(Duration, Sent)>,
    bytes: usize,
    /// When the last entry was sent, if it is media.
    spoken: Option<Instant>,
    length: Duration,
    has_media: bool,
    /// The start is being forgotten, so nobody more can follow.
    is_closed: bool,
    followers: Vec<Follower>,
    due: Option<Instant>,
}

impl Replay {
    pub fn has_media(&self) -> bool {
        self.has_media
    }

    pub fn is_closed(&self) -> bool {
        self.is_closed
    }

    pub fn close(&mut self) {
        self.is_closed = true;
    }

    pub fn is_finished(&self) -> bool {
        self.is_closed && self.followers.is_empty()
    }

    pub fn push(&mut self, sent: Sent, now: Instant) {
        let is_media = matches!(sent, Sent::Media { .. });
        if let Some(before) =
            std::mem::replace(&mut self.spoken, is_media.then_some(now)).filter(|_| is_media)
        {
            self.length += now - before;
        }
        self.has_media |= is_media;
        self.bytes += sent.size();
        self.is_closed |= self.bytes > MAX_BYTES / 2;
        self.log.push_back((self.length, sent));
    }

    /// Starts a peer at the beginning. Until it has caught up, it must be sent nothing that is logged here.
    pub fn follow(&mut self, peer: &mut Peer, now: Instant) {
        peer.is_behind = true;
        self.followers.retain(|follower| follower.peer != peer.id);
        self.followers.push(Follower { peer: peer.id, next: 0, started: now });
        self.due = Some(now);
    }

    /// Brings those whom `wanted` picks to the present, without what they have missed.
    pub fn skip(&mut self, peers: &mut Peers, wanted: impl Fn(PeerId) -> bool) {
        for follower in self.followers.extract_if(.., |follower| wanted(follower.peer)) {
            peers.get_mut(follower.peer).into_iter().for_each(|peer| peer.is_behind = false);
        }
    }

    pub fn next_due(&self) -> Option<Instant> {
        self.due
    }

    pub fn play(&mut self, peers: &mut Peers, now: Instant, out: &mut impl Sink) {
        if self.bytes > MAX_BYTES {
            self.skip(peers, |_| true);
        }
        if self.due.is_none_or(|due| now < due) {
            return;
        }
        self.followers.retain_mut(|follower| {
            let Some(listener) = peers.get_mut(follower.peer) else { return false };
            let reached = now - follower.started + HEAD_START;
            while let Some((_, sent)) = self.log.get_mut(follower.next).filter(|(at, _)| *at <= reached) {
                sent.send_to(listener, out);
                follower.next += 1;
            }
            listener.is_behind = follower.next < self.log.len();
            listener.is_behind
        });
        let dues =
            self.followers.iter().map(|follower| follower.started + (self.log[follower.next].0 - HEAD_START));
        self.due = dues.min().map(|due| due.max(now + TICK));
        if self.is_closed {
            let played = self.followers.iter().map(|follower| follower.next).min().unwrap_or(0);
            self.bytes -= self.log.drain(..played).map(|(_, sent)| sent.size()).sum::<usize>();
            self.followers.iter_mut().for_each(|follower| follower.next -= played);
        }
    }
}
