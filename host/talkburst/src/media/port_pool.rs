//! The media ports. Under load, pairs stay bound between calls, since binding is much of a call's cost.

use std::collections::VecDeque;
use std::io;
use std::net::IpAddr;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::socket::Socket;

/// A pair serves again only after this long, and after this many others have, so that a late packet of
/// one call does not reach the next.
const REST: Duration = Duration::from_secs(1);
const FEWEST_RESTING: usize = 256;
const MOST_RESTING: usize = 1024;
/// New pairs are bound this many at a time, the RTP sockets first. The kernel then keeps those of a group
/// close together, which makes sending to all of them cheaper.
const BLOCK: usize = 16;
/// A pair with more than this waiting is still being sent to, and is closed.
const MAX_STALE_PACKETS: usize = 16;

/// An RTP socket, and the one for RTCP and TBCP.
pub(super) type Pair = Arc<[Socket; 2]>;

pub(super) struct PortPool {
    address: IpAddr,
    /// Even ports, halved.
    range: Range<u16>,
    /// New ports are bound in rotation.
    next: u16,
    /// Each with the number of its holders.
    in_use: HashMap<u16, (Pair, usize)>,
    /// Bound, and never used.
    fresh: VecDeque<(u16, Pair)>,
    /// The longest unused first.
    resting: VecDeque<(Instant, u16, Pair)>,
}

fn empties(socket: &Socket) -> bool {
    (0..MAX_STALE_PACKETS).any(|_| socket.receive(&mut [0]).is_none())
}

impl PortPool {
    pub fn new(address: IpAddr, [first, last]: [u16; 2]) -> Self {
        let range = first.div_ceil(2)..last.div_ceil(2);
        let next = rand::random_range(range.clone());
        Self {
            address,
            range,
            next,
            in_use: HashMap::default(),
            fresh: VecDeque::new(),
            resting: VecDeque::new(),
        }
    }

    pub fn take(&mut self) -> Option<u16> {
        let has_rested = self.resting.len() > FEWEST_RESTING && self.resting[0].0.elapsed() > REST;
        let (port, pair) =
            has_rested.then(|| self.reuse()).flatten().or_else(|| self.unused()).or_else(|| self.reuse())?;
        self.in_use.insert(port, (pair, 1));
        Some(port)
    }

    fn reuse(&mut self) -> Option<(u16, Pair)> {
        // A media thread that still holds one has not yet let its last call go.
        let is_clean = |(_, _, pair): &(_, _, Pair)| Arc::strong_count(pair) == 1 && pair.iter().all(empties);
        std::iter::from_fn(|| self.resting.pop_front()).find(is_clean).map(|(_, port, pair)| (port, pair))
    }

    fn unused(&mut self) -> Option<(u16, Pair)> {
        let mut untried =
            if self.in_use.len() + self.resting.len() < self.range.len() { self.range.len() } else { 0 };
        loop {
            let clean =
                std::iter::from_fn(|| self.fresh.pop_front()).find(|(_, pair)| pair.iter().all(empties));
            if clean.is_some() || untried == 0 {
                return clean;
            }
            let count = untried.min(BLOCK);
            untried -= count;
            if let Err(error) = self.bind_next(count) {
                tracing::warn!("a media port cannot be opened: {error}");
                untried = 0;
            }
        }
    }

    /// Tries the next `count` pairs, and skips those that are taken.
    fn bind_next(&mut self, count: usize) -> io::Result<()> {
        let (address, mut outcome, mut halves) = (self.address, Ok(()), Vec::new());
        let mut bind = |port: u16| match Socket::bind((address, port).into()) {
            Err(error) if error.kind() != io::ErrorKind::AddrInUse => {
                outcome = Err(error);
                None
            }
            bound => bound.ok(),
        };
        for _ in 0..count {
            let port = self.next * 2;
            self.next = if self.next + 1 == self.range.end { self.range.start } else { self.next + 1 };
            if !self.in_use.contains_key(&port) {
                halves.extend(bind(port).map(|rtp| (port, rtp)));
            }
        }
        // One that fails frees its RTP socket, so the last open files are not lost to halves.
        self.fresh.extend(
            halves.into_iter().filter_map(|(port, rtp)| Some((port, Arc::new([rtp, bind(port + 1)?])))),
        );
        outcome
    }

    pub fn share(&mut self, port: u16) {
        self.in_use.entry(port).and_modify(|(_, holders)| *holders += 1);
    }

    pub fn give_back(&mut self, port: u16) {
        if let Some((_, holders @ 2..)) = self.in_use.get_mut(&port) {
            return *holders -= 1;
        }
        self.resting.extend(self.in_use.remove(&port).map(|(pair, _)| (Instant::now(), port, pair)));
        if self.resting.len() > MOST_RESTING {
            self.resting.pop_front();
        }
    }

    pub fn sockets(&self, port: u16) -> Option<Pair> {
        self.in_use.get(&port).map(|(pair, _)| pair.clone())
    }

    pub fn used_percent(&self) -> u8 {
        (self.in_use.len() * 100 / self.range.len()) as u8
    }
}

#[cfg(test)]
#[allow(clippy::unwrap_used)]
mod tests {
    use std::net::UdpSocket;

    use super::*;

    #[test]
    fn a_port_serves_again_last_and_without_its_old_packets() {
        let address = IpAddr::from([127, 0, 0, 99]);
        let mut pool = PortPool::new(address, [9000, 9003]);
        let first = pool.take().unwrap();
        pool.give_back(first);
        UdpSocket::bind((address, 0)).unwrap().send_to(b"late", (address, first)).unwrap();
        assert_ne!(pool.take().unwrap(), first);
        assert_eq!([pool.take(), pool.take()], [Some(first), None]);
        assert!(pool.sockets(first).unwrap()[0].receive(&mut [0]).is_none());
    }
}
