//! A room that relays everything between two peers: a client, and a focus on another server.

use std::time::Instant;

use super::peer_table::Peers;
use super::replay::{Replay, Sent};
use crate::floor::tbcp::Tbcp;
use crate::{PeerId, Sink, rtp};

#[derive(Default)]
pub(super) struct Bridge {
    /// The focus's last Taken or Idle, unless it has granted the floor since, and who it came from.
    state: Option<(PeerId, Vec<u8>)>,
    /// What is kept for a client that was sent Connect.
    kept: Option<Box<Kept>>,
}

struct Kept {
    client: PeerId,
    replay: Replay,
    /// It has accepted the Connect, or another device has taken its place.
    is_listening: bool,
}

impl Bridge {
    /// Keeps speech and the floor's state from now until the client listens.
    pub fn keep_for(&mut self, client: PeerId) {
        if self.kept.as_ref().is_none_or(|kept| kept.is_listening) {
            self.kept = Some(Box::new(Kept { client, replay: Replay::default(), is_listening: false }));
        }
    }

    pub fn on_listening(&mut self, peers: &mut Peers, client: PeerId, now: Instant) {
        let kept = self.kept.as_mut().filter(|kept| kept.client == client && !kept.is_listening);
        if let Some((kept, client)) = kept.zip(peers.get_mut(client)) {
            kept.is_listening = true;
            kept.replay.follow(client, now);
            kept.replay.close();
        }
    }

    fn replay_of(&mut self, from: PeerId) -> Option<&mut Replay> {
        self.kept.as_mut().filter(|kept| kept.client != from).map(|kept| &mut kept.replay)
    }

    pub fn on_rtp(
        &mut self,
        peers: &Peers,
        from: PeerId,
        slot: usize,
        packet: &mut [u8],
        now: Instant,
        out: &mut impl Sink,
    ) {
        // SRTP hides the padding, so only the version is checked.
        if packet.len() <= rtp::HEADER_BYTES || packet[0] >> 6 != 2 {
            return;
        }
        match self.replay_of(from) {
            Some(replay) => {
                replay.push(Sent::Media { talker: from, in_fleet: false, slot, packet: packet.to_vec() }, now)
            }
            None => peers.others(from, slot).for_each(|stream| stream.send_rtp(packet, out)),
        }
    }

    pub fn on_tbcp(
        &mut self,
        peers: &mut Peers,
        (from, slot): (PeerId, usize),
        (message, packet): (&Tbcp, &[u8]),
        now: Instant,
        out: &mut impl Sink,
    ) {
        match message {
            Tbcp::Taken { .. } | Tbcp::Idle => {
                let is_repeat =
                    self.state.replace((from, packet.to_vec())).is_some_and(|(_, last)| last == packet);
                if let Some(replay) = self.replay_of(from) {
                    return if !is_repeat {
                        replay.push(Sent::State(packet.to_vec()), now)
                    };
                }
            }
            // Whoever talks has stopped listening.
            Tbcp::Granted { .. } => {
                self.state = None;
                self.kept.take().into_iter().for_each(|mut kept| kept.replay.skip(peers, |_| true));
            }
            _ => {}
        }
        peers.others(from, slot).for_each(|stream| stream.send_control(stream.floor.as_ref(), packet, out));
    }

    /// Tells a client how the floor stands.
    pub fn remind(&self, peers: &Peers, client: PeerId, out: &mut impl Sink) {
        let state = self.state.as_ref().filter(|(from, _)| *from != client && self.kept.is_none());
        if let Some(((_, packet), client)) = state.zip(peers.get(client)) {
            client.send_tbcp(packet, out);
        }
    }

    pub fn next_timeout(&self) -> Option<Instant> {
        self.kept.as_ref()?.replay.next_due()
    }

    pub fn process(&mut self, peers: &mut Peers, now: Instant, out: &mut impl Sink) {
        if let Some(kept) = &mut self.kept {
            kept.replay.play(peers, now, out);
        }
        self.kept.take_if(|kept| kept.replay.is_finished());
    }
}
