//! The state that the participating and the controlling function share. Each table has an owner.
//!
//! A step takes the owners that it uses. Only a procedure that runs through most of them takes the whole `Node`.

mod calls;
mod device_calls;
mod handoffs;
mod load;
mod outbox;
mod output;
mod trunks;
mod waits;

use std::collections::VecDeque;

use talkburst_sip::{CallId, RequestId, Timers};

pub(crate) use self::calls::{Calls, IncomingCall, Owner};
pub(crate) use self::handoffs::{BorrowedPorts, Handoff, Handoffs, Receiver};
pub(crate) use self::load::Load;
pub(crate) use self::outbox::{MAX_MESSAGE_CONTENT, Outbox, Post, Way};
pub(crate) use self::output::ParkedRequest;
pub use self::output::{Fetched, JobId, KeptMessage, Output, Parked, ProbeId, Ticket};
pub(crate) use self::trunks::{Carrier, TrunkId, Trunks};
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
    /// Subscribers are due to be told of the changes that were gathered.
    Conference(SessionId),
    Probes(SessionId),
    /// Someone is due to be called back to a session, or to be given up.
    Recall(SessionId),
    /// An announcement looks again whether its listeners are ready.
    Announcement(SessionId),
    /// The sessions are due to be stored.
    Records,
    /// Another node has had its time to replace the calls of a session that we have given up.
    LeftStanding,
    /// A dynamic group's subscription is due to be made or refreshed, or its first NOTIFY is overdue.
    Members(SessionId),
    /// The sender of a message has waited for long enough.
    Letter(u64),
    /// So has a MESSAGE within a call.
    Message(RequestId),
    /// An MSRP message looks again whether its receivers are ready.
    Audience(u64),
    /// Another leg is to carry a remote session's speech.
    Takeover(TrunkId),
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
    pub outbox: Outbox,
    pub trunks: Trunks,
    pub timers: Timers<Timer>,
    /// What the program around us is asked to do.
    pub outputs: VecDeque<Output>,
}

impl Node {
    pub fn with_outbox<T>(&mut self, step: impl FnOnce(&mut Outbox, &mut Post<'_>) -> T) -> T {
        step(&mut self.outbox, &mut (&self.context, &mut self.calls.sip, &mut self.timers))
    }
}
