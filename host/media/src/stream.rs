//! One RTP stream of a peer, and whose packets count as that peer's (symmetric RTP, RFC 4961).

use std::net::{IpAddr, SocketAddr};

use crate::rtp;

/// The far end of one flow of packets.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RemoteAddress {
    signalled: SocketAddr,
    /// Where the peer's SIP came from.
    signalling_host: IpAddr,
    latched: Option<SocketAddr>,
}

impl RemoteAddress {
    pub fn new(signalled: SocketAddr, signalling_host: IpAddr, latched: Option<SocketAddr>) -> Self {
        Self { signalled, signalling_host, latched }
    }

    /// `None` while the stream is on hold in the old way, with 0.0.0.0.
    #[inline]
    pub(crate) fn address(&self) -> Option<SocketAddr> {
        self.latched.or(Some(self.signalled)).filter(|_| !self.signalled.ip().is_unspecified())
    }

    /// Whether a packet can be this peer's.
    ///
    /// The signalled address always counts. Otherwise the first packet from the peer's host fixes the
    /// port, since NAT changes it. A private address that a trusted proxy passed on says nothing of
    /// the host, so there the first packet fixes both.
    pub(crate) fn matches(&self, from: SocketAddr) -> Option<SourceMatch> {
        let is_private =
            || matches!(self.signalled.ip(), IpAddr::V4(ip) if ip.is_private() || ip.octets()[0] == 100);
        match self.latched {
            _ if self.latched == Some(from) || self.signalled == from => Some(SourceMatch::Address),
            Some(_) => None,
            None if [self.signalled.ip(), self.signalling_host].contains(&from.ip()) => {
                Some(SourceMatch::Host)
            }
            None => {
                (is_private() && self.signalled.ip() != self.signalling_host).then_some(SourceMatch::Anywhere)
            }
        }
    }

    /// Takes a packet that it matches. Returns whether that shows the peer to be somewhere new.
    pub(crate) fn latch(&mut self, from: SocketAddr) -> bool {
        self.latched.replace(from) != Some(from) && from != self.signalled
    }
}

/// What ties a packet to a peer, the weakest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum SourceMatch {
    Anywhere,
    Host,
    Address,
}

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
    /// The far end of what comes to one of the two ports.
    pub(crate) fn remote_at(&mut self, port: u16, is_rtcp: bool) -> &mut RemoteAddress {
        match &mut self.floor {
            _ if port == self.port => &mut self.rtp,
            // Anything but RTCP on the odd port is TBCP, or a keep-alive that opens the way for it.
            Some(floor) if !is_rtcp => floor,
            _ => &mut self.rtcp,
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
        let ends = [
            (Some(&mut self.rtp), Some(old.rtp)),
            (Some(&mut self.rtcp), Some(old.rtcp)),
            (self.floor.as_mut(), old.floor),
        ];
        for (new, old) in ends.into_iter().filter_map(|(new, old)| new.zip(old)) {
            let has_stayed = (new.signalled, new.signalling_host) == (old.signalled, old.signalling_host);
            new.latched = old.latched.filter(|_| has_stayed);
        }
    }
}
