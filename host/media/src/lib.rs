//! The user plane without I/O: RTP, floor control, and the rooms in which packets are relayed.
//!
//! Nothing here owns a socket, a clock or a thread. Signalling gives [`Command`]s to a [`MediaPlane`], whose
//! threads pass them, with packets and the time, to [`Rooms`]. What comes of that goes to a [`Sink`].

pub mod codec;
mod control;
pub mod floor;
mod ids;
mod latch;
mod rooms;
pub mod rtp;
mod stream;

pub use control::{
    Arrival, Command, ConnectOutcome, Key, Mailbox, MediaPlane, Notice, Recording, RoomKind, Sink,
};
pub use ids::{PHONE_PEER, POC_PEER, PeerId, RoomId};
pub use latch::RemoteAddress;
pub use rooms::Rooms;
pub use stream::{Destination, Stream};
