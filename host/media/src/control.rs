//! The commands by which signalling runs rooms, and what rooms send and report.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::codec::Codec;
use crate::floor::tbcp::Tbcp;
use crate::floor::{FloorTimers, Talker};
use crate::{Destination, PeerId, RoomId, Stream, msrp, rtp};

/// `*` and `#` on a plain phone.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Key {
    Take,
    Release,
}

/// The sockets and threads of the user plane, as signalling sees them. No method may block.
pub trait MediaPlane: Send {
    /// Binds an even port for RTP, and the next for RTCP and TBCP.
    fn open_port(&mut self) -> Option<u16>;
    /// Adds a holder to a pair that is open.
    fn share_port(&mut self, port: u16);
    /// Gives up one hold on a pair, once every command that removes that holder has been sent.
    fn close_port(&mut self, port: u16);
    fn used_percent(&self) -> u8;
    /// Whether the built-in box can keep another recording.
    fn can_record(&self) -> bool;
    /// Commands for one room are carried out in order.
    fn command(&mut self, room: RoomId, command: Command);

    fn switch(&mut self, command: msrp::Command);
}

#[derive(Debug)]
pub enum RoomKind {
    /// Relays the holder of the floor, and controls that floor.
    Session,
    /// Relays everything between two peers.
    Bridge,
    /// Records what its one peer sends.
    Recorder(Mailbox),
}

/// How a peer comes into a session.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Arrival {
    /// It has started the session, and so has asked for the floor.
    Opens,
    /// It was invited to hear the first burst, and its user has answered.
    Answers,
    AnswersAutomatically,
    /// The same, but a box has answered.
    Records,
    /// It is owed nothing that was said before it came.
    Joins,
}

#[derive(Debug)]
pub enum Command {
    Open(RoomKind, FloorTimers),
    /// Adds a peer, or replaces its streams, of which speech is the first.
    SetStreams(PeerId, Vec<Stream>),
    /// Sends Connect or Disconnect until it is acknowledged.
    SendReliably(PeerId, Tbcp),
    /// Plays a bridge's client what was kept for another, which never accepted its Connect.
    Resume(PeerId),
    /// Lets a peer take part in floor control, or changes its rights.
    Admit {
        peer: PeerId,
        talker: Talker,
        arrival: Arrival,
    },
    Remove(PeerId),
    /// Removes a peer whose place another is about to take.
    Vacate(PeerId),
    /// The peer has signalled from this host, and its packets may now come from other ports there.
    ExpectMove(PeerId, IpAddr),
    /// A key that came by INFO.
    Press(PeerId, Key),
    /// Plays a plain phone the tone of a refusal.
    Warn(PeerId),
    /// Report `Inactive` after this long with an idle floor.
    WatchIdle(Option<Duration>),
    /// Has a session hear G.711 μ-law as a talk burst, under a peer id that no participant has.
    Play(PeerId, Box<Talker>, Bytes),
    /// Drops all that is being played, or waits to be.
    StopPlaying,
    /// Takes the floor from whoever holds it, who must then wait as after talking too long.
    Revoke,
    /// From now on a session's talk is recorded, or with `None` no longer.
    Record(Option<Scope>),
    /// From now on other bridges may `Follow` this one, whose client is this peer.
    Carry(PeerId),
    /// A bridge's client hears the speech of another bridge in place of its own focus's, or with `None` does so no longer.
    Follow {
        client: PeerId,
        carrier: Option<RoomId>,
        /// It is owed what the carrier has heard in its first seconds.
        from_start: bool,
    },
    Close,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ConnectOutcome {
    Accepted,
    Refused,
    Unacknowledged,
}

#[derive(Debug, PartialEq)]
pub enum Notice {
    /// One talk burst of a session that is recorded.
    Burst(Box<Recording<Scope>>),
    /// The floor has a new holder, or none.
    Holder(Option<PeerId>),
    Inactive,
    /// What has come of a Connect.
    Connect(PeerId, ConnectOutcome),
    /// Its packets are still coming. This is reported now and then, and at once after `ExpectMove`.
    Alive(PeerId),
    /// Packets for this port of ours now come from this address.
    Latched(u16, SocketAddr),
    Recorded(Recording),
    /// From the switch, about this peer's MSRP stream.
    Message(PeerId, Box<msrp::Notice>),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Mailbox {
    pub user: String,
    /// An alias, if the caller is anonymous.
    pub caller: String,
    pub group: Option<String>,
    pub subject: Option<String>,
}

/// Where something was said that goes into a group's history, and so who may hear it again.
#[derive(Clone, Debug, PartialEq)]
pub struct Scope {
    pub group: String,
    /// `None` for a message that was sent outside any.
    pub session: Option<String>,
    /// Those whom it was for, if that was not the whole group.
    pub audience: Option<Arc<[String]>>,
    /// The sender is one of a fleet, whom only the dispatchers hear.
    pub is_from_fleet: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Recording<For = Mailbox> {
    pub mailbox: For,
    pub talker: String,
    pub started: Instant,
    pub codec: Codec,
    /// In order.
    pub payloads: Vec<Vec<u8>>,
}

/// Why a peer's packet was thrown away.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dropped {
    /// Its payload type was not agreed, or its payload is malformed.
    Undecodable,
    Replayed,
    Forged,
    /// The peer sends speech faster than it can be spoken, or has too many SSRCs.
    Excess,
}

/// Where a room's output goes.
pub trait Sink {
    fn send(&mut self, from_port: u16, to: SocketAddr, packet: &[u8]);
    /// Sends each listener its copy of an RTP packet, which is as it was afterwards.
    fn send_copies(&mut self, packet: &mut [u8], listeners: impl Iterator<Item = Destination>) {
        for listener in listeners {
            listener.with_copy(packet, |copy| self.send(listener.port, listener.to, copy));
        }
    }
    /// Sends one payload to many, each with a header of its own.
    fn send_numbered(&mut self, payload: &[u8], listeners: impl Iterator<Item = (Destination, rtp::Header)>) {
        listeners
            .for_each(|(listener, header)| self.send(listener.port, listener.to, &header.write(payload)));
    }
    /// Whether this is a client that we play, whose packets never leave the process.
    fn is_in_memory(&self, _to: SocketAddr) -> bool {
        false
    }
    fn count_dropped(&mut self, reason: Dropped);
    fn notify(&mut self, room: RoomId, notice: Notice);
    /// Starts or stops reading a pair of ports.
    fn listen(&mut self, port: u16, on: bool);
}
