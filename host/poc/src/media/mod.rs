//! The user plane: rooms in which packets are relayed, and the commands by which signalling runs them.

mod door;
mod earpiece;
mod first_words;
mod ports;
mod recorder;
mod room;
mod rooms;
pub mod rtp;
mod seat;
mod seats;
mod session;
mod stand_in;

use std::net::SocketAddr;
use std::time::Duration;

pub(crate) use ports::Ports;
pub use recorder::{Audio, Mailbox, Recording};
pub use rooms::Rooms;
pub use seat::{Ear, Peer, Stream, Wire};

use crate::floor::tbcp::Tbcp;
use crate::floor::{FloorTimers, Talker};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct RoomId(pub u64);

/// One peer in a room.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct SeatId(pub u32);

/// The two seats of a stand-in's room.
pub(crate) const PHONE_SEAT: SeatId = SeatId(0);
pub(crate) const POC_SEAT: SeatId = SeatId(1);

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
    /// Gives up one hold on a pair, once every command that unseats that holder has been sent.
    fn close_port(&mut self, port: u16);
    fn used_percent(&self) -> u8;
    /// Whether the built-in box can keep another recording.
    fn can_record(&self) -> bool;
    /// Commands for one room are carried out in order.
    fn command(&mut self, room: RoomId, command: Command);
}

#[derive(Debug)]
pub enum Purpose {
    /// Relays the holder of the floor, and controls that floor.
    Session,
    /// Relays everything between two seats.
    Bridge,
    /// Records what its one seat sends.
    Recorder(Mailbox),
    /// Is the PoC client of a plain phone.
    Phone { voice_activated: bool },
}

#[derive(Debug)]
pub enum Command {
    Open(Purpose, FloorTimers),
    /// Adds a seat, or moves its ends.
    Seat(SeatId, Wire),
    /// Sends Connect or Disconnect until it is acknowledged.
    Announce(SeatId, Tbcp),
    /// Lets a seat take part in floor control, or changes its rights. `opens` is its implicit request.
    Admit {
        seat: SeatId,
        talker: Talker,
        opens: bool,
    },
    Unseat(SeatId),
    /// A key that came by INFO.
    Press(Key),
    /// Report `Inactive` after this long with an idle floor.
    WatchIdle(Option<Duration>),
    Close,
}

#[derive(Debug, PartialEq)]
pub enum Notice {
    /// The floor has a new holder, or none.
    Holder(Option<SeatId>),
    Inactive,
    /// A Connect was refused, or never acknowledged.
    Declined(SeatId),
    /// Packets for this port of ours come from another address than was signalled.
    Latched(u16, SocketAddr),
    Recorded(Recording),
}

/// Where a room's output goes.
pub trait Outlet {
    fn send(&mut self, from_port: u16, to: SocketAddr, packet: &[u8]);
    /// Sends each listener its copy of an RTP packet, which is as it was afterwards.
    fn send_copies(&mut self, packet: &mut [u8], listeners: impl Iterator<Item = Ear>) {
        listeners.for_each(|ear| ear.with_copy(packet, |copy| self.send(ear.port, ear.to, copy)));
    }
    fn notify(&mut self, room: RoomId, notice: Notice);
    /// Starts or stops reading a pair of ports.
    fn listen(&mut self, port: u16, on: bool);
}
