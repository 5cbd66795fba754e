//! What the core tells the program around it.

use std::time::Duration;

use crate::directory::Address;
use crate::request::{SessionId, SessionKind};

#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    /// A user's contacts changed, and there are now this many.
    Registered {
        user: Address,
        contacts: usize,
    },
    Published {
        user: Address,
    },
    /// An INVITE from the network got its final response.
    CallSettled {
        call_id: String,
        caller: Address,
        target: Address,
        status: u16,
        after: Duration,
    },
    SessionStarted {
        session: SessionId,
        kind: SessionKind,
        target: Address,
        caller: Address,
    },
    Joined {
        session: SessionId,
        participant: Address,
    },
    Left {
        session: SessionId,
        participant: Address,
    },
    /// `None` when the floor has become idle.
    Floor {
        session: SessionId,
        talker: Option<Address>,
    },
    Crisis {
        session: SessionId,
        active: bool,
    },
    SessionEnded {
        session: SessionId,
    },
}
