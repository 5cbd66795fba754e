//! One peer in a room, and sending to it.

use std::time::Instant;

use crate::{PeerId, RemoteAddress, Sink, Stream};

/// A Connect or Disconnect that waits for its Ack.
pub(super) struct Unacknowledged {
    pub subtype: u8,
    pub packet: Vec<u8>,
    pub repeats_left: u8,
    pub due: Instant,
}

pub(super) struct Peer {
    pub id: PeerId,
    /// Speech first.
    pub streams: Vec<Stream>,
    pub in_fleet: bool,
    /// It is being played what it has missed, and gets nothing as it happens.
    pub is_behind: bool,
    /// Its next packet after this is reported as a sign of life.
    pub reports_at: Instant,
    pub unacknowledged: Option<Unacknowledged>,
    /// It has not acknowledged a Disconnect, and so is sent another whenever its floor port is heard from.
    pub has_missed_disconnect: bool,
}

impl Peer {
    #[inline]
    pub fn stream(&self, slot: usize) -> Option<&Stream> {
        self.streams.iter().find(|stream| stream.slot == slot)
    }

    pub fn send_tbcp(&self, packet: &[u8], out: &mut impl Sink) {
        if let Some(stream) = self.streams.iter().find(|stream| stream.floor.is_some()) {
            stream.send_control(stream.floor.as_ref(), packet, out);
        }
    }

    /// Takes new ends. What was learnt of an end that has not moved is kept.
    pub fn set_streams(&mut self, mut streams: Vec<Stream>) {
        for new in &mut streams {
            if let Some(old) = self.streams.iter().find(|old| old.port == new.port) {
                new.keep_latches_of(old);
            }
        }
        self.streams = streams;
    }
}

impl Stream {
    pub(super) fn send_rtp(&self, packet: &mut [u8], out: &mut impl Sink) {
        if let Some(destination) = self.destination() {
            destination.with_copy(packet, |copy| out.send(destination.port, destination.to, copy));
        }
    }

    pub(super) fn send_control(&self, remote: Option<&RemoteAddress>, packet: &[u8], out: &mut impl Sink) {
        if let Some(to) = remote.and_then(RemoteAddress::address) {
            out.send(self.port + 1, to, packet);
        }
    }
}
