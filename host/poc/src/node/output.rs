//! What the core asks of the program around it.

use bytes::Bytes;
use talkburst_media::Scope;
use talkburst_media::msrp::Description;
use talkburst_policy::stepwise::Job;

use talkburst_sip::{CallId, RequestId};

use crate::directory::Address;
use crate::event::Event;
use crate::presence::Edit;
use crate::recall::Recall;
use crate::request::SessionId;
use crate::whereabouts::Position;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ProbeId(pub(crate) SessionId, pub(crate) usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Ticket(pub(crate) RequestId);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct JobId(pub(crate) u64);

/// What a content server has given.
#[derive(Debug)]
pub enum Fetched {
    /// As G.711 μ-law.
    Speech(Bytes),
    File(Description, Bytes),
}

#[derive(Debug)]
pub struct KeptMessage {
    pub scope: Scope,
    /// An alias, if the sender is anonymous.
    pub sender: String,
    pub description: Description,
    /// `None` if it is too large to keep.
    pub content: Option<Bytes>,
}

#[derive(Debug)]
pub enum Output {
    Event(Event),
    /// Send HEAD to this URL, follow no redirect, and report with `Core::probed`.
    Probe(ProbeId, String),
    /// GET this URL within the limits on size and time, follow no redirect, and report with `Core::fetched`.
    Fetch(ProbeId, String),
    /// Run this slow plugin on a thread of its own, and report with `Core::job_finished`.
    Run {
        id: JobId,
        job: Box<Job>,
        is_urgent: bool,
    },
    /// Store these changes to a user's contacts or settings, and report with `Core::saved`, in order.
    Save(Ticket, Address, Vec<Edit>),
    /// Store this user's position, or delete it. Nothing waits for that.
    SavePosition(Address, Option<Position>),
    /// Store who is now in each of these sessions, or that it is over, and that all others are still up. Nothing waits for that.
    SaveSessions(Vec<(SessionId, Option<Recall>)>),
    /// Add this to a group's history.
    Keep(Box<KeptMessage>),
    /// Find the node that hosts this group, or with `may_host` become it, and report with `Core::located`.
    Locate {
        parked: Parked,
        group: Address,
        may_host: bool,
    },
}

/// A request that waits for `Core::located`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Parked(pub(crate) ParkedRequest);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum ParkedRequest {
    Invite(CallId),
    Request(RequestId),
    /// On this pre-established session.
    Refer(CallId, RequestId),
}
