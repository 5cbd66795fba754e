//! What the core tells the program around it.

use std::time::Duration;

use talkburst_sip::RequestId;

use crate::{Address, Parked, SessionId, SessionKind, Stored};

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

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ProbeId(pub(crate) SessionId, pub(crate) usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Ticket(pub(crate) RequestId);

#[derive(Debug)]
pub enum Output {
    Event(Event),
    /// Send HEAD to this URL, follow no redirect, and report with `Core::probed`.
    Probe(ProbeId, String),
    /// Store this user's state, and report with `Core::saved`, in order.
    Save(Ticket, Address, Stored),
    /// Find the node that hosts this group, or with `may_host` become it, and report with `Core::located`.
    Locate {
        parked: Parked,
        group: Address,
        may_host: bool,
    },
}
