//! The state that the participating and the controlling function share. Each table has an owner.
//!
//! A step takes the owners that it uses. Only a procedure that runs through most of them takes the whole `Node`.

mod calls;
mod device_calls;
mod handoffs;
mod load;
mod output;
mod waits;

use std::collections::VecDeque;

use talkburst_sip::{CallId, Timers};

pub(crate) use self::calls::{Calls, IncomingCall, Owner};
pub(crate) use self::handoffs::{BorrowedPorts, Handoff, Handoffs, Receiver};
pub(crate) use self::load::Load;
pub(crate) use self::output::ParkedRequest;
pub use self::output::{JobId, Output, Parked, ProbeId, Ticket};
pub(crate) use self::waits::{Waiter, Waits};
use crate::context::Context;
use crate::decider::Deciders;
use crate::offer::UserPlane;
use crate::presence::Presences;
use crate::request::SessionId;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Timer {
    /// A leg's client or box has rung for long enough.
    Alert(CallId),
    /// A leg's device has had its time to respond.
    NextDevice(CallId),
    /// An invited participant has rung for long enough.
    Ring(SessionId, CallId),
    Subscription(SessionId, CallId),
    Probes(SessionId),
}

pub(crate) struct Node {
    pub context: Context,
    pub deciders: Deciders,
    pub waits: Waits,
    pub calls: Calls,
    pub handoffs: Handoffs,
    pub presences: Presences,
    pub load: Load,
    pub media: UserPlane,
    pub timers: Timers<Timer>,
    /// What the program around us is asked to do.
    pub outputs: VecDeque<Output>,
}
