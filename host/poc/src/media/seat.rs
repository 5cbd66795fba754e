//! One peer's streams, and whose packets count as that peer's.

use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use super::{Outlet, SeatId, rtp};

/// The far end of one flow of packets.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Peer {
    signalled: SocketAddr,
    /// Where the peer's SIP came from.
    heard_from: IpAddr,
    latched: Option<SocketAddr>,
}

impl Peer {
    pub fn new(signalled: SocketAddr, heard_from: IpAddr, latched: Option<SocketAddr>) -> Self {
        Self { signalled, heard_from, latched }
    }

    /// `None` while the stream is on hold in the old way, with 0.0.0.0.
    #[inline]
    pub(super) fn address(&self) -> Option<SocketAddr> {
        self.latched.or(Some(self.signalled)).filter(|_| !self.signalled.ip().is_unspecified())
    }

    /// Whether a packet can be this peer's.
    ///
    /// The signalled address always counts. Otherwise the first packet from the peer's host fixes the
    /// port, since NAT changes it. A private address that a trusted proxy passed on says nothing of
    /// the host, so there the first packet fixes both.
    pub(super) fn claim(&self, from: SocketAddr) -> Option<Claim> {
        let is_private =
            || matches!(self.signalled.ip(), IpAddr::V4(ip) if ip.is_private() || ip.octets()[0] == 100);
        match self.latched {
            _ if self.latched == Some(from) || self.signalled == from => Some(Claim::Address),
            Some(_) => None,
            None if [self.signalled.ip(), self.heard_from].contains(&from.ip()) => Some(Claim::Host),
            None => (is_private() && self.signalled.ip() != self.heard_from).then_some(Claim::Anywhere),
        }
    }

    /// Takes a packet that it has a claim to. Returns whether that shows the peer to be somewhere new.
    pub(super) fn latch(&mut self, from: SocketAddr) -> bool {
        self.latched.replace(from) != Some(from) && from != self.signalled
    }
}

/// What ties a packet to a peer, the weakest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Claim {
    Anywhere,
    Host,
    Address,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Stream {
    pub slot: usize,
    /// Our even port.
    pub port: u16,
    pub rtp: Peer,
    pub rtcp: Peer,
    /// Set on the stream whose RTCP port also carries TBCP.
    pub floor: Option<Peer>,
    pub sends: bool,
    pub receives: bool,
    /// The peer's number for the stream's one codec.
    pub payload_type: Option<u8>,
}

/// All that it takes to send RTP on one stream.
#[derive(Clone, Copy)]
pub struct Ear {
    pub port: u16,
    pub to: SocketAddr,
    payload_type: Option<u8>,
}

impl Ear {
    /// Whether both get the same bytes from the same port.
    #[inline]
    pub fn gets_same_copy(&self, other: &Self) -> bool {
        (self.port, self.payload_type) == (other.port, other.payload_type)
    }

    /// Each peer numbers dynamic codecs in its own way.
    #[inline]
    pub fn with_copy(&self, packet: &mut [u8], send: impl FnOnce(&[u8])) {
        let original = packet[1];
        if let Some(own) = self.payload_type.filter(|_| original & 0x7f >= rtp::FIRST_DYNAMIC_TYPE) {
            packet[1] = original & 0x80 | own;
        }
        send(packet);
        packet[1] = original;
    }
}

impl Stream {
    /// The far end of what comes to one of the two ports.
    pub(super) fn peer_at(&mut self, port: u16, is_rtcp: bool) -> &mut Peer {
        match &mut self.floor {
            _ if port == self.port => &mut self.rtp,
            // Anything but RTCP on the odd port is TBCP, or a keep-alive that opens the way for it.
            Some(floor) if !is_rtcp => floor,
            _ => &mut self.rtcp,
        }
    }

    /// `None` while the peer takes no media.
    #[inline]
    pub(super) fn ear(&self) -> Option<Ear> {
        let to = self.rtp.address().filter(|_| self.receives)?;
        Some(Ear { port: self.port, to, payload_type: self.payload_type })
    }

    pub(super) fn send_rtp(&self, packet: &mut [u8], out: &mut impl Outlet) {
        if let Some(ear) = self.ear() {
            ear.with_copy(packet, |copy| out.send(ear.port, ear.to, copy));
        }
    }

    pub(super) fn send_control(&self, peer: Option<&Peer>, packet: &[u8], out: &mut impl Outlet) {
        if let Some(to) = peer.and_then(Peer::address) {
            out.send(self.port + 1, to, packet);
        }
    }
}

/// A peer's streams, speech first.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Wire(pub Vec<Stream>);

/// A Connect or Disconnect that waits for its Ack.
pub(super) struct Announcement {
    pub subtype: u8,
    pub packet: Vec<u8>,
    pub repeats_left: u8,
    pub due: Instant,
}

pub(super) struct Seat {
    pub id: SeatId,
    pub wire: Wire,
    pub in_fleet: bool,
    pub announcement: Option<Announcement>,
}

impl Seat {
    #[inline]
    pub fn stream(&self, slot: usize) -> Option<&Stream> {
        self.wire.0.iter().find(|stream| stream.slot == slot)
    }

    pub fn send_tbcp(&self, packet: &[u8], out: &mut impl Outlet) {
        if let Some(stream) = self.wire.0.iter().find(|stream| stream.floor.is_some()) {
            stream.send_control(stream.floor.as_ref(), packet, out);
        }
    }

    /// Takes new ends. What was learnt of an end that has not moved is kept.
    pub fn rewire(&mut self, mut wire: Wire) {
        for new in &mut wire.0 {
            let Some(old) = self.wire.0.iter().find(|old| old.port == new.port) else { continue };
            let ends = [
                (Some(&mut new.rtp), Some(old.rtp)),
                (Some(&mut new.rtcp), Some(old.rtcp)),
                (new.floor.as_mut(), old.floor),
            ];
            for (new, old) in ends.into_iter().filter_map(|(new, old)| new.zip(old)) {
                new.latched = old
                    .latched
                    .filter(|_| (new.signalled, new.heard_from) == (old.signalled, old.heard_from));
            }
        }
        self.wire = wire;
    }
}
