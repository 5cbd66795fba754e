//! One RTP stream of a peer.

use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use crate::latch::{Latch, RemoteAddress, Source, SourceMatch};
use crate::rtp;

#[derive(Clone, Debug, PartialEq)]
pub struct Stream {
    pub slot: usize,
    /// Our even port.
    pub port: u16,
    pub rtp: RemoteAddress,
    pub rtcp: RemoteAddress,
    /// Set on the stream whose RTCP port also carries TBCP.
    pub floor: Option<RemoteAddress>,
    pub sends: bool,
    pub receives: bool,
    /// The peer's number for the stream's one codec.
    pub payload_type: Option<u8>,
}

/// All that it takes to send RTP on one stream.
#[derive(Clone, Copy)]
pub struct Destination {
    pub port: u16,
    pub to: SocketAddr,
    payload_type: Option<u8>,
}

impl Destination {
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
    /// The far end of RTCP, which is that of the floor if the peer has one socket for both.
    pub(crate) fn rtcp_end(&self) -> &RemoteAddress {
        self.floor.as_ref().filter(|floor| floor.is_one_socket_with(&self.rtcp)).unwrap_or(&self.rtcp)
    }

    /// Anything but RTCP on the odd port is TBCP, or a keep-alive that opens the way for it.
    pub(crate) fn is_floor(&self, port: u16, is_rtcp: bool) -> bool {
        port != self.port
            && self.floor.as_ref().is_some_and(|floor| !is_rtcp || floor.is_one_socket_with(&self.rtcp))
    }

    fn ssrcs(&self) -> [Option<u32>; 3] {
        [self.rtp.ssrc(), self.rtcp.ssrc(), self.floor.as_ref().and_then(RemoteAddress::ssrc)]
    }

    /// Whether a packet that came to one of the two ports can be this peer's.
    pub(crate) fn matches(&self, port: u16, is_rtcp: bool, source: Source) -> Option<SourceMatch> {
        let end = match &self.floor {
            Some(floor) if self.is_floor(port, is_rtcp) => floor,
            _ if port == self.port => &self.rtp,
            _ => &self.rtcp,
        };
        end.matches(source, || self.ssrcs())
    }

    /// Takes a packet that it matches.
    pub(crate) fn latch(&mut self, port: u16, is_rtcp: bool, source: Source) -> Latch {
        let (is_own, is_floor) =
            (source.ssrc.is_some() && self.ssrcs().contains(&source.ssrc), self.is_floor(port, is_rtcp));
        let Self { rtp, rtcp, floor, .. } = self;
        let (end, others) = match floor {
            Some(floor) if is_floor => (floor, [Some(rtp), Some(rtcp)]),
            _ if port == self.port => (rtp, [Some(rtcp), floor.as_mut()]),
            _ => (rtcp, [Some(rtp), floor.as_mut()]),
        };
        let latch = end.latch(source, is_own);
        // A NAT that has lost one mapping has lost the others too, and their keep-alives may have no SSRC.
        if latch == Latch::Moved && is_own {
            others.into_iter().flatten().for_each(|other| other.expect_to_follow(source.at));
        }
        latch
    }

    fn ends(&mut self) -> impl Iterator<Item = &mut RemoteAddress> {
        [&mut self.rtp, &mut self.rtcp].into_iter().chain(&mut self.floor)
    }

    pub(crate) fn expect_move(&mut self, host: IpAddr, now: Instant) {
        self.ends().for_each(|end| end.expect_move(host, now));
    }

    /// A peer on the same ports has moved to `host`, and its packets may have come before the news of that.
    pub(crate) fn give_back_to(&mut self, mover: &Self, host: IpAddr) {
        if self.port == mover.port && mover.rtp.signalling_host() != host {
            self.ends().for_each(|end| end.give_back(host, &mover.ssrcs()));
        }
    }

    /// `None` while the peer takes no media.
    #[inline]
    pub(crate) fn destination(&self) -> Option<Destination> {
        let to = self.rtp.address().filter(|_| self.receives)?;
        Some(Destination { port: self.port, to, payload_type: self.payload_type })
    }

    /// Keeps what was learnt of each end that has not moved since `old`.
    pub(crate) fn keep_latches_of(&mut self, old: &Self) {
        self.rtp.keep_latch_of(&old.rtp);
        self.rtcp.keep_latch_of(&old.rtcp);
        if let Some((new, old)) = self.floor.as_mut().zip(old.floor.as_ref()) {
            new.keep_latch_of(old);
        }
    }
}
