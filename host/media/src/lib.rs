//! The user plane without I/O: RTP, codecs, SRTP, floor control, MSRP, and the rooms in which packets are relayed.
//!
//! Nothing here owns a socket, a clock or a thread. Signalling gives [`Command`]s to a [`MediaPlane`], whose
//! threads pass them, with packets and the time, to [`Rooms`]. What comes of that goes to a [`Sink`].

mod client_plane;
pub mod codec;
mod control;
pub mod floor;
mod ids;
mod latch;
pub mod msrp;
mod numbering;
mod rooms;
pub mod rtp;
pub mod srtp;
mod stream;
#[cfg(feature = "webrtc")]
pub mod webrtc;

pub use client_plane::{ClientPlane, FarEnd, Outgoing};
pub use control::{
    Arrival, Command, ConnectOutcome, Dropped, Key, Mailbox, MediaPlane, Notice, Recording, RoomKind, Scope,
    Sink,
};
pub use ids::{PeerId, RoomId};
pub use latch::RemoteAddress;
pub use rooms::{Packet, Rooms};
pub use stream::{Destination, Format, PhoneControl, Stream};
