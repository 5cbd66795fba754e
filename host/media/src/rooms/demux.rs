//! Which room, and which of its peers, the packets to a pair of ports may belong to.

use std::collections::VecDeque;
use std::net::SocketAddr;

use foldhash::HashMap;

use crate::{PeerId, RoomId, rtp};

const MAX_EARLY_PACKETS: usize = 128;
const MAX_EARLY_BYTES: usize = 64;
/// A header and the longest authentication tag.
const MAX_KEEP_ALIVE_BYTES: usize = rtp::HEADER_BYTES + 16;

/// A port, a sender, and what counts of its packet.
type Early = (u16, SocketAddr, Vec<u8>);

pub(super) struct Demux {
    pub room: RoomId,
    pub peers: Vec<PeerId>,
    /// Whose the last packet from an address was. It is only a hint, for where many send by turns.
    senders: HashMap<SocketAddr, PeerId>,
    /// Packets that matched no peer. A member's first keep-alive or request can overtake its answer,
    /// and a shared port is being read by then.
    pub early: VecDeque<Early>,
}

impl Demux {
    pub fn to(room: RoomId) -> Self {
        Self { room, peers: Vec::new(), senders: HashMap::default(), early: VecDeque::new() }
    }

    /// Puts the likely sender first among the peers. Returns who that is.
    pub fn expect(&mut self, from: SocketAddr) -> Option<PeerId> {
        let likely = self.senders.get(&from).copied();
        let position = likely.and_then(|likely| self.peers.iter().position(|peer| *peer == likely));
        self.peers.swap(0, position.unwrap_or(0));
        self.peers.first().copied()
    }

    /// The peer that is first has turned out to be the sender, though another was expected.
    pub fn note_sender(&mut self, from: SocketAddr) {
        if self.senders.len() > 4 * self.peers.len() {
            self.senders.clear();
        }
        self.senders.extend(self.peers.first().map(|peer| (from, *peer)));
    }

    pub fn keep_unmatched(&mut self, port: u16, from: SocketAddr, packet: &[u8]) {
        let is_floor = port & 1 == 1 && packet.len() <= MAX_EARLY_BYTES && rtp::is_app(packet);
        if !is_floor && rtp::is_rtcp(packet) {
            return;
        }
        // A keep-alive may need its tag. Of anything else only the SSRC counts, by which its sender is known again at another port.
        let keep_alive =
            |ssrc| rtp::Header { marker: false, payload_type: 0, sequence: 0, timestamp: 0, ssrc }.write(&[]);
        let kept = if is_floor || packet.len() <= MAX_KEEP_ALIVE_BYTES {
            packet.to_vec()
        } else {
            rtp::ssrc_of(packet).map(keep_alive).unwrap_or_default()
        };
        let early = (port, from, kept);
        self.early.retain(|other| *other != early);
        if self.early.len() == MAX_EARLY_PACKETS {
            self.early.pop_front();
        }
        self.early.push_back(early);
    }
}
