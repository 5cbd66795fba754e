//! Where one flow of a peer's packets really comes from (symmetric RTP, RFC 4961), and following it through NAT.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

/// Packets from a port that the peer has left may still be on their way for this long.
const STRAGGLING: Duration = Duration::from_secs(2);
/// How long after an offer a new port is expected.
const EXPECTING: Duration = Duration::from_secs(30);
/// A peer that cannot be known by its SSRC must have been silent for this long before another port counts as its own.
const QUIET: Duration = Duration::from_secs(10);

/// The far end of one flow of packets.
#[derive(Clone, Debug, PartialEq)]
pub struct RemoteAddress {
    signalled: SocketAddr,
    /// Where the peer's SIP came from.
    signalling_host: IpAddr,
    latched: Option<SocketAddr>,
    /// Boxed, since sending to each listener reads only the rest.
    history: Option<Box<History>>,
}

#[derive(Clone, Debug, Default, PartialEq)]
struct History {
    ssrc: Option<u32>,
    heard: Option<Instant>,
    /// It sends keep-alives that have no SSRC.
    sends_bare: bool,
    /// Since when another port has been expected.
    expecting: Option<Instant>,
    left: Option<Left>,
    /// A port that was taken for the peer's turned out to be someone else's.
    is_contested: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct Left {
    address: SocketAddr,
    at: Instant,
    /// No SSRC vouched for the port that took over, so this one can come back.
    may_return: bool,
}

/// What ties a packet to a peer, the weakest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum SourceMatch {
    Anywhere,
    Host,
    Ssrc,
    Address,
}

/// What a packet says of its sender.
#[derive(Clone, Copy)]
pub(crate) struct Source {
    pub address: SocketAddr,
    pub ssrc: Option<u32>,
    pub at: Instant,
}

/// What a packet has shown about where its peer is.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Latch {
    Unchanged,
    /// It is the first, and comes from where we were sending.
    Confirmed,
    Moved,
}

impl RemoteAddress {
    pub fn new(signalled: SocketAddr, signalling_host: IpAddr, latched: Option<SocketAddr>) -> Self {
        Self { signalled, signalling_host, latched, history: None }
    }

    /// `None` while the stream is on hold in the old way, with 0.0.0.0.
    #[inline]
    pub(crate) fn address(&self) -> Option<SocketAddr> {
        self.latched.or(Some(self.signalled)).filter(|_| !self.signalled.ip().is_unspecified())
    }

    pub(crate) fn signalling_host(&self) -> IpAddr {
        self.signalling_host
    }

    pub(crate) fn ssrc(&self) -> Option<u32> {
        self.history.as_ref()?.ssrc
    }

    pub(crate) fn is_one_socket_with(&self, other: &Self) -> bool {
        self.signalled == other.signalled
    }

    /// Whether a packet can be this peer's. `known` gives the SSRCs that the peer has used.
    ///
    /// The signalled address always counts. Otherwise the first packet from the peer's host fixes the port, since NAT
    /// changes it, and so does a later one with the peer's SSRC. A private address that a trusted proxy passed on
    /// says nothing of the host, so there the first packet fixes both.
    pub(crate) fn matches(
        &self,
        source: Source,
        known: impl FnOnce() -> [Option<u32>; 3],
    ) -> Option<SourceMatch> {
        let Source { address: from, ssrc, at: now } = source;
        if self.latched == Some(from) || self.signalled == from {
            return Some(SourceMatch::Address);
        }
        let (nothing, known) = (History::default(), known());
        let history = self.history.as_deref().unwrap_or(&nothing);
        let (is_own, is_unknown) = (ssrc.is_some() && known.contains(&ssrc), known == [None; 3]);
        let is_open =
            self.latched.is_none() || history.expecting.is_some_and(|since| now < since + EXPECTING);
        let may_guess = (is_unknown || (ssrc.is_none() && history.sends_bare))
            && !history.is_contested
            && history.heard.is_none_or(|heard| heard + QUIET <= now);
        match history.left {
            Some(left) if left.address == from && (left.may_return || now < left.at + STRAGGLING) => {
                Some(SourceMatch::Address)
            }
            _ if !self.hosts().contains(&from.ip()) => {
                let may_be = self.latched.is_none() || (is_open && (is_own || is_unknown));
                (may_be && self.hides_host()).then_some(SourceMatch::Anywhere)
            }
            _ if is_own => Some(SourceMatch::Ssrc),
            _ => (is_open || may_guess).then_some(SourceMatch::Host),
        }
    }

    pub(crate) fn hosts(&self) -> [IpAddr; 3] {
        [self.signalled.ip(), self.signalling_host, self.latched.unwrap_or(self.signalled).ip()]
    }

    fn hides_host(&self) -> bool {
        matches!(self.signalled.ip(), IpAddr::V4(ip) if ip.is_private() || ip.octets()[0] == 100)
            && self.signalled.ip() != self.signalling_host
    }

    /// Takes a packet that it matches. `is_own` says that the packet has an SSRC which the peer has used.
    pub(crate) fn latch(&mut self, Source { address: from, ssrc, at: now }: Source, is_own: bool) -> Latch {
        let (before, history) = (self.latched, self.history.get_or_insert_default());
        if before == Some(from) {
            history.expecting.take_if(|since| *since + STRAGGLING <= now);
        } else {
            let returns = history.left.filter(|left| left.address == from);
            if returns.is_some_and(|left| now < left.at + STRAGGLING) {
                return Latch::Unchanged;
            }
            let is_certain = is_own || from == self.signalled || returns.is_some();
            history.is_contested |= returns.is_some() && !is_own;
            history.left = before.map(|address| Left { address, at: now, may_return: !is_certain });
            history.ssrc.take_if(|_| is_certain);
            (self.latched, history.expecting) = (Some(from), None);
        }
        history.ssrc = ssrc.or(history.ssrc);
        history.sends_bare |= ssrc.is_none();
        match (before.unwrap_or(self.signalled) == from, history.heard.replace(now)) {
            (false, _) => Latch::Moved,
            (true, None) => Latch::Confirmed,
            (true, Some(_)) => Latch::Unchanged,
        }
    }

    /// Lets the next new port at the peer's host take over. `host` is where its SIP now comes from.
    pub(crate) fn expect_move(&mut self, host: IpAddr, now: Instant) {
        self.signalling_host = host;
        if let Some(history) = &mut self.history {
            (history.expecting, history.is_contested) = (Some(now), false);
        }
    }

    /// Forgets a latch that was made on the packets of another peer, which has these SSRCs and has moved to `host`.
    pub(crate) fn give_back(&mut self, host: IpAddr, ssrcs: &[Option<u32>]) {
        let is_there = self.latched.is_some_and(|latched| latched.ip() == host && latched != self.signalled);
        if is_there && self.ssrc().is_some() && ssrcs.contains(&self.ssrc()) {
            (self.latched, self.history) = (None, None);
        }
    }

    /// Another of the peer's ports has changed, and this one may have too, unless it has been seen to already.
    pub(crate) fn expect_to_follow(&mut self, now: Instant) {
        if let Some(history) =
            self.history.as_mut().filter(|history| history.left.is_none_or(|left| left.at + EXPECTING <= now))
        {
            history.expecting = Some(now);
        }
    }

    /// Keeps what was learnt of an end that has not moved since `old`.
    pub(crate) fn keep_latch_of(&mut self, old: &Self) {
        let has_stayed = (self.signalled, self.signalling_host) == (old.signalled, old.signalling_host);
        self.latched = old.latched.filter(|_| has_stayed);
        self.history = old.history.clone().filter(|_| has_stayed);
    }
}
