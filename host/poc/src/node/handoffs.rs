//! What goes with a call from one of our own roles to another, beside its SIP messages.

use std::sync::Arc;

use foldhash::HashMap;
use talkburst_media::floor::tbcp::Connect;
use talkburst_sip::{CallId, Endpoint, Flow, Request};

use crate::decider::Decider;
use crate::directory::{Device, User};
use crate::offer::Ports;
use crate::request::{ExtraHeaders, Identity, Return};

pub(crate) struct Handoff {
    /// The same generation of plugins decides the whole set-up.
    pub decider: Decider,
    /// The person calling, even if anonymous on the wire.
    pub caller: Identity,
    /// The sender's side of the call.
    pub sender: CallId,
    pub to: Receiver,
}

pub(crate) enum Receiver {
    /// The function that the Request-URI calls for.
    Role,
    /// The same, for someone who is called back.
    Returning(Return),
    Box,
    /// The client that we play for this user's phone, which is at the end of this flow.
    Phone(Arc<User>, Device, Flow, ExtraHeaders),
}

/// A pre-established session's ports, for the controlling function here to use in place of its own,
/// so that media is relayed only once.
#[derive(Clone)]
pub(crate) struct BorrowedPorts {
    /// By line of the client's SDP.
    pub ports: Ports,
    pub connect: Option<Connect>,
    /// How many of the first codecs in that SDP the client uses now. It has the others too.
    pub codecs_in_force: usize,
}

#[derive(Default)]
pub(crate) struct Handoffs {
    /// By the receiver's side of the call.
    invites: HashMap<CallId, Handoff>,
    /// By the controlling function's side of the call.
    ports: HashMap<CallId, BorrowedPorts>,
    /// The device that has made or answered a local call, by that same side.
    devices: HashMap<CallId, Device>,
    /// What a plain phone has sent for a local call, by that same side.
    dialled: HashMap<CallId, Arc<Request>>,
}

impl Handoffs {
    pub fn held(&self) -> usize {
        self.invites.len() + self.ports.len() + self.devices.len() + self.dialled.len()
    }

    /// Sends an INVITE to another of our own roles, and returns the sender's side of the call.
    pub fn invite(
        &mut self,
        sip: &mut Endpoint,
        invite: Request,
        decider: &Decider,
        caller: &Identity,
        to: Receiver,
    ) -> CallId {
        let (sender, receiver) = sip.invite_locally(invite);
        self.invites
            .insert(receiver, Handoff { decider: decider.clone(), caller: caller.clone(), sender, to });
        sender
    }

    pub fn get(&self, call: CallId) -> Option<&Handoff> {
        self.invites.get(&call)
    }

    pub fn ports(&self, call: CallId) -> Option<&BorrowedPorts> {
        self.ports.get(&call)
    }

    /// The receiver has taken the INVITE, or never will.
    pub fn forget(&mut self, call: CallId) {
        self.invites.remove(&call);
        self.take_back(call);
    }

    /// The controlling function has no more use for what came with a call.
    pub fn take_back(&mut self, call: CallId) {
        self.ports.remove(&call);
        self.devices.remove(&call);
        self.dialled.remove(&call);
    }

    pub fn name_device(&mut self, call: CallId, device: Device) {
        self.devices.insert(call, device);
    }

    pub fn device(&self, call: CallId) -> Option<Device> {
        self.devices.get(&call).copied()
    }

    pub fn note_dialled(&mut self, call: CallId, request: Arc<Request>) {
        self.dialled.insert(call, request);
    }

    pub fn dialled(&self, call: CallId) -> Option<Arc<Request>> {
        self.dialled.get(&call).cloned()
    }

    pub fn lend_ports(&mut self, call: CallId, ports: BorrowedPorts) {
        self.ports.insert(call, ports);
    }
}
