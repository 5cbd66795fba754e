//! How signalling and the user plane name rooms, and the peers in them.

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct RoomId(pub u64);

/// One peer in a room.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct PeerId(pub u32);

/// The two peers of a phone gateway's room.
pub const PHONE_PEER: PeerId = PeerId(0);
pub const POC_PEER: PeerId = PeerId(1);
