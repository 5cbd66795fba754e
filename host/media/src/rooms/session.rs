//! A room whose floor is controlled here.

use std::time::{Duration, Instant};

use super::media_buffer::{Buffered, MediaBuffer};
use super::peer_table::Peers;
use crate::floor::tbcp::Tbcp;
use crate::floor::{Arbiter, FloorTimers, Signal, Talker};
use crate::{Notice, PeerId, Sink, rtp};

/// Members who answer automatically do so moments apart. One that is at most this far behind the first
/// is sent what it has missed.
const CATCH_UP: Duration = Duration::from_millis(300);
const MAX_CATCH_UP_PACKETS: usize = 64;

/// The start of the first burst, as it was relayed.
struct CatchUp {
    talker: PeerId,
    until: Instant,
    packets: Vec<(usize, Vec<u8>)>,
}

pub(super) struct Session {
    catch_up: Option<CatchUp>,
    arbiter: Arbiter,
    buffer: Option<MediaBuffer>,
    idle_limit: Option<Duration>,
    /// `None` while the floor is held, and once inactivity has been reported.
    idle_since: Option<Instant>,
}

impl Session {
    pub fn new(timers: FloorTimers) -> Self {
        Self {
            arbiter: Arbiter::new(timers),
            catch_up: None,
            buffer: None,
            idle_limit: None,
            idle_since: None,
        }
    }

    pub fn has_admitted(&self, peer: PeerId) -> bool {
        self.arbiter.knows(peer)
    }

    pub fn admit(&mut self, peer: PeerId, talker: Talker, opens: bool, now: Instant) {
        if self.arbiter.knows(peer) {
            return self.arbiter.change_rights(peer, talker, now);
        }
        self.arbiter.join(peer, talker, opens, now);
        match self.arbiter.holder() {
            Some(holder) if holder == peer => self.buffer = Some(MediaBuffer::new(peer)),
            Some(_) => {}
            None => self.idle_since = Some(now),
        }
    }

    /// Sends a newcomer the start of the first burst, if that has only just begun.
    pub fn catch_up(&mut self, peers: &Peers, newcomer: PeerId, now: Instant, out: &mut impl Sink) {
        let (Some(listener), Some(talker)) =
            (peers.get(newcomer), self.arbiter.holder().and_then(|holder| peers.get(holder)))
        else {
            return;
        };
        let hears = !(self.arbiter.knows(newcomer) || (listener.in_fleet && talker.in_fleet));
        for (slot, packet) in self
            .catch_up
            .iter_mut()
            .filter(|catch_up| hears && now < catch_up.until)
            .flat_map(|catch_up| &mut catch_up.packets)
        {
            if let Some(stream) = listener.stream(*slot) {
                stream.send_rtp(packet, out);
            }
        }
    }

    pub fn remove(&mut self, peer: PeerId, now: Instant) {
        // While the first words wait for a listener, others who were invited may still come.
        self.arbiter.leave(peer, self.buffer.is_some(), now);
    }

    pub fn watch_idle(&mut self, limit: Option<Duration>, now: Instant) {
        self.idle_limit = limit;
        self.idle_since = self.idle_since.map(|_| now);
    }

    pub fn on_tbcp(&mut self, peer: PeerId, ssrc: u32, message: &Tbcp, now: Instant) {
        match (self.buffer.as_mut().filter(|buffer| buffer.talker == peer), message) {
            (Some(buffer), Tbcp::Release { last }) => {
                return buffer.push(Buffered::Release(ssrc, *last), now);
            }
            (Some(buffer), Tbcp::Request { .. }) => buffer.withdraw_release(),
            _ => {}
        }
        self.arbiter.on_message(peer, ssrc, message, now);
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
        match self.buffer.as_mut().filter(|buffer| buffer.talker == from) {
            Some(buffer) => buffer.push(Buffered::Media { slot, packet: packet.to_vec() }, now),
            None => self.relay(peers, from, slot, packet, now, out),
        }
    }

    fn relay(
        &mut self,
        peers: &Peers,
        from: PeerId,
        slot: usize,
        packet: &mut [u8],
        now: Instant,
        out: &mut impl Sink,
    ) {
        let (Some(talker), Some((header, _))) = (peers.get(from), rtp::Header::read(packet)) else { return };
        let counted = talker.streams.first().is_some_and(|first| first.slot == slot);
        if !self.arbiter.on_media(from, counted.then_some(header.sequence), now) {
            return;
        }
        self.catch_up.take_if(|catch_up| catch_up.until <= now);
        if let Some(catch_up) =
            self.catch_up.as_mut().filter(|catch_up| catch_up.packets.len() < MAX_CATCH_UP_PACKETS)
        {
            catch_up.packets.push((slot, packet.to_vec()));
        }
        let listeners =
            peers.all.iter().filter(|peer| peer.id != from && !(peer.in_fleet && talker.in_fleet));
        out.send_copies(packet, listeners.filter_map(|listener| listener.stream(slot)?.destination()));
    }

    pub fn next_timeout(&self) -> Option<Instant> {
        let inactive = self.idle_since.zip(self.idle_limit).map(|(since, limit)| since + limit);
        [self.arbiter.next_timeout(), self.buffer.as_ref().and_then(MediaBuffer::next_due), inactive]
            .into_iter()
            .flatten()
            .min()
    }

    /// Does what is due, and sends what the arbiter has to say.
    pub fn process(&mut self, peers: &Peers, now: Instant, out: &mut impl Sink) {
        self.play_buffer(peers, now, out);
        if self.arbiter.next_timeout().is_some_and(|due| due <= now) {
            self.arbiter.on_timeout(now);
        }
        while let Some(signal) = self.arbiter.signals.pop_front() {
            match signal {
                Signal::To(peer, message) => peers.send_tbcp(peer, &message, out),
                Signal::ToOthers(except, message) => {
                    let packet = peers.encode(&message);
                    peers
                        .all
                        .iter()
                        .filter(|peer| Some(peer.id) != except)
                        .for_each(|peer| peer.send_tbcp(&packet, out));
                }
                Signal::Holder(holder) => {
                    self.buffer.take_if(|buffer| Some(buffer.talker) != self.arbiter.holder());
                    self.catch_up.take_if(|catch_up| Some(catch_up.talker) != self.arbiter.holder());
                    self.idle_since = holder.is_none().then_some(now);
                    out.notify(peers.room, Notice::Holder(holder));
                }
            }
        }
        if self
            .idle_limit
            .is_some_and(|limit| self.idle_since.take_if(|since| *since + limit <= now).is_some())
        {
            out.notify(peers.room, Notice::Inactive);
        }
    }

    fn play_buffer(&mut self, peers: &Peers, now: Instant, out: &mut impl Sink) {
        let Some(mut buffer) = self.buffer.take() else { return };
        // A pre-established client is not listening until it has acknowledged the Connect.
        if peers.all.iter().any(|peer| {
            peer.id != buffer.talker && self.arbiter.knows(peer.id) && peer.unacknowledged.is_none()
        }) && buffer.start(now)
        {
            self.catch_up =
                Some(CatchUp { talker: buffer.talker, until: now + CATCH_UP, packets: Vec::new() });
        }
        self.arbiter.keep_alive(now);
        while self.arbiter.holder() == Some(buffer.talker)
            && let Some(item) = buffer.pop_due(now)
        {
            match item {
                Buffered::Media { slot, mut packet } => {
                    self.relay(peers, buffer.talker, slot, &mut packet, now, out)
                }
                Buffered::Release(ssrc, last) => {
                    self.arbiter.on_message(buffer.talker, ssrc, &Tbcp::Release { last }, now)
                }
            }
        }
        self.buffer = Some(buffer).filter(|buffer| !buffer.is_played());
    }
}
