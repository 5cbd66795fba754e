//! One served user's part in one session: a call with the focus, joined to a call with the client.

use talkburst_sip::{CallId, Ending, Headers, Response};

use super::mid_call::Forwarded;
use super::originating::Originating;
use super::pre_established::PreEstablishedSessions;
use super::relay::Relay;
use super::terminating::Terminating;
use crate::decider::{Wait, carried_priority};
use crate::directory::{Address, QoeProfile};
use crate::node::{Calls, Load, Node, Owner, Timer, Waiter};
use crate::request::Referral;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Client {
    /// Between two attempts, or gone from sight behind the proxy.
    None,
    /// A call of its own, to the client or to a box.
    OnDemand(CallId),
    /// The branch of the INVITE that we forwarded.
    Proxied(CallId),
    /// The pre-established session's call.
    PreEstablished(CallId),
}

pub(super) enum Setup {
    Terminating(Box<Terminating>),
    Originating(Box<Originating>),
}

pub(super) struct Leg {
    pub focus: CallId,
    pub client: Client,
    pub user: Address,
    /// The focus is ours, so it relays the media itself.
    pub is_local: bool,
    pub relay: Option<Box<Relay>>,
    /// `None` once the call is answered.
    pub setup: Option<Setup>,
    /// The Local QoE Profile.
    pub qoe: QoeProfile,
    pub is_poc_1: bool,
    pub forwarded: Vec<Forwarded>,
    /// The CSeq of the client's last REFER, by which its NOTIFYs are known.
    pub refer_sequence: Option<u32>,
    /// The focus's side of a local call, under which lent ports may be waiting.
    pub borrower: Option<CallId>,
    is_counted: bool,
    pub released: bool,
}

impl Leg {
    pub fn open(calls: &mut Calls, load: &mut Load, focus: CallId, user: Address, is_local: bool) -> Self {
        calls.set_owner(focus, Owner::Leg(focus));
        if !is_local {
            load.add_session();
        }
        Self {
            focus,
            client: Client::None,
            user,
            is_local,
            relay: None,
            setup: None,
            qoe: QoeProfile::Basic,
            is_poc_1: false,
            forwarded: Vec::new(),
            refer_sequence: None,
            borrower: None,
            is_counted: false,
            released: false,
        }
    }

    /// Says whether this leg counts among the user's sessions.
    pub fn count_as_session(&mut self, load: &mut Load, is_counted: bool) {
        if std::mem::replace(&mut self.is_counted, is_counted) == is_counted {
            return;
        }
        if is_counted { load.user_joined(&self.user) } else { load.user_left(&self.user) }
    }

    pub fn client_call(&self) -> Option<CallId> {
        match self.client {
            Client::OnDemand(call) | Client::PreEstablished(call) => Some(call),
            Client::None | Client::Proxied(_) => None,
        }
    }

    /// 7.3.2.5 and 7.3.2.6: one side has gone, so the other goes too.
    pub fn on_ended(
        &mut self,
        node: &mut Node,
        pre_established: &mut PreEstablishedSessions,
        call: CallId,
        ending: &Ending,
    ) -> Result<(), Wait> {
        let mut headers = Headers::default();
        if let Ending::Bye(bye) = ending {
            headers = carried_priority(&node.context, &node.deciders, bye, self.sender(call))?;
            headers.copy(&bye.headers, &["Reason"]);
        }
        self.release(node, pre_established, &headers);
        Ok(())
    }

    /// The user whose priority must be authorised for a request on `call`; `None` if it need not be.
    ///
    /// A focus is trusted, and a user in a government-use session may use that session's priority.
    pub fn sender(&self, call: CallId) -> Option<&Address> {
        (call != self.focus && self.qoe != QoeProfile::GovernmentUse).then_some(&self.user)
    }

    /// Ends the call with the client, but not a pre-established session, and not the call with the focus.
    pub fn drop_client(
        &mut self,
        node: &mut Node,
        pre_established: &mut PreEstablishedSessions,
        bye: &Headers,
    ) {
        node.timers.cancel(&Timer::Alert(self.focus));
        self.count_as_session(&mut node.load, false);
        match std::mem::replace(&mut self.client, Client::None) {
            Client::OnDemand(call) | Client::Proxied(call) => node.calls.hang_up(call, bye.clone()),
            Client::PreEstablished(call) => {
                if let Some(mut relay) = self.relay.take() {
                    relay.close(&mut node.media);
                }
                pre_established.detach(&mut node.calls.sip, &mut node.media, call);
            }
            Client::None => {}
        }
    }

    /// Refuses the focus's INVITE.
    pub fn fail(
        &mut self,
        node: &mut Node,
        pre_established: &mut PreEstablishedSessions,
        response: Response,
    ) {
        node.calls.reject(self.focus, response);
        self.release(node, pre_established, &Headers::default());
    }

    pub fn release(&mut self, node: &mut Node, pre_established: &mut PreEstablishedSessions, bye: &Headers) {
        if std::mem::replace(&mut self.released, true) {
            return;
        }
        if let Some(Setup::Originating(setup)) = self.setup.take() {
            Referral::conclude(setup.referral, &mut node.calls.sip, &Response::new(487));
        }
        for forwarded in self.forwarded.drain(..) {
            node.calls.sip.respond(forwarded.original, Response::new(487));
        }
        node.waits.cancel(&node.context, Waiter::Leg(self.focus));
        node.calls.hang_up(self.focus, bye.clone());
        self.drop_client(node, pre_established, bye);
        if let Some(mut relay) = self.relay.take() {
            relay.close(&mut node.media);
        }
        if let Some(borrower) = self.borrower {
            node.handoffs.take_ports(borrower);
        }
        if !self.is_local {
            node.load.remove_session();
        }
    }
}
