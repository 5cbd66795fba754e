//! The peers of one room, and which of them a packet is from.

use std::net::IpAddr;
use std::time::Instant;

use super::peer::Peer;
use super::phone::Tones;
use crate::floor::tbcp::Tbcp;
use crate::latch::{Source, SourceMatch};
use crate::{PeerId, RoomId, Sink, Stream};

pub(super) struct Peers {
    pub room: RoomId,
    /// In the order of their ids.
    pub all: Vec<Peer>,
    /// Goes up whenever who hears what, or where, may have changed.
    pub revision: u32,
    /// The phones that may have something to do at once.
    pub stirred: Vec<PeerId>,
    /// No other phone has anything to do before this.
    pub phones_due: Option<Instant>,
    pub tones: Tones,
}

impl Peers {
    pub fn new(room: RoomId) -> Self {
        Self {
            room,
            all: Vec::new(),
            revision: 0,
            stirred: Vec::new(),
            phones_due: None,
            tones: Tones::default(),
        }
    }

    pub fn note_change(&mut self) {
        self.revision = self.revision.wrapping_add(1);
    }

    pub fn position(&self, id: PeerId) -> Result<usize, usize> {
        self.all.binary_search_by_key(&id, |peer| peer.id)
    }

    pub fn get(&self, id: PeerId) -> Option<&Peer> {
        self.all.get(self.position(id).ok()?)
    }

    pub fn get_mut(&mut self, id: PeerId) -> Option<&mut Peer> {
        self.position(id).ok().map(|position| &mut self.all[position])
    }

    pub fn send_tbcp(&mut self, id: PeerId, message: &Tbcp, now: Instant, out: &mut impl Sink) {
        self.tell(id, &self.encode(message), now, out);
    }

    /// Sends a floor message that is encoded already.
    pub fn tell(&mut self, id: PeerId, packet: &[u8], now: Instant, out: &mut impl Sink) {
        if self.get_mut(id).is_some_and(|peer| peer.send_tbcp(packet, now, out)) {
            self.stirred.push(id);
        }
    }

    pub fn tell_all(
        &mut self,
        wanted: impl Fn(&Peer) -> bool,
        packet: &[u8],
        now: Instant,
        out: &mut impl Sink,
    ) {
        for peer in self.all.iter_mut().filter(|peer| wanted(peer)) {
            self.stirred.extend(peer.send_tbcp(packet, now, out).then_some(peer.id));
        }
    }

    pub fn stream_at(&mut self, id: PeerId, port: u16) -> Option<&mut Stream> {
        self.get_mut(id)?.streams.iter_mut().find(|stream| stream.port == port & !1)
    }

    /// A peer has signalled from `host`, and its packets may now come from other ports there.
    pub fn expect_move(&mut self, id: PeerId, host: IpAddr, now: Instant) {
        let Some(peer) = self.get_mut(id) else { return };
        let before = peer.streams.clone();
        peer.streams.iter_mut().for_each(|stream| stream.expect_move(host, now));
        peer.reports_at = now;
        for other in self.all.iter_mut().filter(|other| other.id != id).flat_map(|other| &mut other.streams) {
            before.iter().for_each(|mover| other.give_back_to(mover, host));
        }
    }

    /// The streams in a slot, but for one peer's.
    pub fn others(&self, id: PeerId, slot: usize) -> impl Iterator<Item = &Stream> {
        self.all.iter().filter(move |peer| peer.id != id).filter_map(move |peer| peer.stream(slot))
    }

    /// The one peer that best matches a packet. It moves to the front, where the next is looked for first.
    pub fn sender(
        &mut self,
        at_port: &mut [PeerId],
        port: u16,
        is_rtcp: bool,
        source: Source,
    ) -> Option<PeerId> {
        let (mut best, mut only) = (None, None);
        for (position, id) in at_port.iter().enumerate() {
            let quality = self.stream_at(*id, port).and_then(|stream| stream.matches(port, is_rtcp, source));
            if quality >= best && quality.is_some() {
                (best, only) = (quality, (quality > best).then_some(position));
            }
            if quality == Some(SourceMatch::Address) {
                break;
            }
        }
        at_port.swap(0, only?);
        Some(at_port[0])
    }

    /// The encrypted peer at a packet's host. Its key can vouch for a packet that nothing else ties to it.
    pub fn keyed_at(&mut self, at_port: &[PeerId], port: u16, host: IpAddr) -> Option<PeerId> {
        let is_there = |stream: &mut Stream| stream.srtp.is_some() && stream.rtp.hosts().contains(&host);
        at_port.iter().copied().find(|id| self.stream_at(*id, port).is_some_and(is_there))
    }

    /// The room's own, which only needs to differ from the talkers'.
    pub fn ssrc(&self) -> u32 {
        (self.room.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32
    }

    pub fn encode(&self, message: &Tbcp) -> Vec<u8> {
        message.encode(self.ssrc())
    }
}
