//! Connect and Disconnect, which are repeated until they are acknowledged.

use std::time::Instant;

use super::peer::Unacknowledged;
use super::peer_table::Peers;
use crate::floor::FloorTimers;
use crate::floor::tbcp::{CONNECT, Tbcp};
use crate::{ConnectOutcome, Notice, PeerId, Sink};

pub(super) struct Reliable {
    timers: FloorTimers,
    /// No retransmission is due before this.
    pub next_due: Option<Instant>,
}

impl Reliable {
    pub fn new(timers: FloorTimers) -> Self {
        Self { timers, next_due: None }
    }

    pub fn send(&mut self, peers: &mut Peers, id: PeerId, message: &Tbcp, now: Instant, out: &mut impl Sink) {
        let (packet, due) = (peers.encode(message), now + self.timers.connect_repeat);
        let Some(peer) = peers.get_mut(id) else { return };
        peer.has_missed_disconnect = false;
        peer.send_tbcp(&packet, now, out);
        let (subtype, repeats_left) = (message.subtype(), self.timers.connect_repeats);
        peer.unacknowledged = Some(Unacknowledged { subtype, packet, repeats_left, due });
        self.next_due.get_or_insert(due);
    }

    pub fn retransmit(&mut self, peers: &mut Peers, now: Instant, out: &mut impl Sink) {
        if self.next_due.is_none_or(|due| now < due) {
            return;
        }
        for peer in &mut peers.all {
            let Some(mut unacknowledged) = peer.unacknowledged.take_if(|waiting| waiting.due <= now) else {
                continue;
            };
            if unacknowledged.repeats_left > 0 {
                peer.send_tbcp(&unacknowledged.packet, now, out);
                (unacknowledged.repeats_left, unacknowledged.due) =
                    (unacknowledged.repeats_left - 1, now + self.timers.connect_repeat);
                peer.unacknowledged = Some(unacknowledged);
            } else if unacknowledged.subtype == CONNECT {
                out.notify(peers.room, Notice::Connect(peer.id, ConnectOutcome::Unacknowledged));
            } else {
                peer.has_missed_disconnect = true;
            }
        }
        self.next_due = peers.all.iter().filter_map(|peer| Some(peer.unacknowledged.as_ref()?.due)).min();
    }
}
