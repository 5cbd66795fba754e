//! One served user's part in one session: a call with the focus, joined to a call with the client.

use talkburst_sip::{CallId, Ending, Headers, Response};

use super::mid_call::Passing;
use super::originating::Originating;
use super::pre_established::PreEstablishedSessions;
use super::relay::Relay;
use super::terminating::Terminating;
use crate::decider::carried_priority;
use crate::node::{Node, Owner, Timer};
use crate::refer::Referral;
use crate::{Address, QoeProfile};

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
    pub passing: Vec<Passing>,
    /// The CSeq of the client's last REFER, by which its NOTIFYs are known.
    pub refer_sequence: Option<u32>,
    /// The focus's side of a local call, under which a loan of ports may be waiting.
    pub borrower: Option<CallId>,
    engaged: bool,
    pub released: bool,
}

impl Leg {
    pub fn open(node: &mut Node, focus: CallId, user: Address, is_local: bool) -> Self {
        node.owners.insert(focus, Owner::Leg(focus));
        node.sessions += usize::from(!is_local);
        Self {
            focus,
            client: Client::None,
            user,
            is_local,
            relay: None,
            setup: None,
            qoe: QoeProfile::Basic,
            is_poc_1: false,
            passing: Vec::new(),
            refer_sequence: None,
            borrower: None,
            engaged: false,
            released: false,
        }
    }

    /// Says whether this leg counts among the user's sessions.
    pub fn set_engaged(&mut self, node: &mut Node, engaged: bool) {
        match (std::mem::replace(&mut self.engaged, engaged), engaged) {
            (false, true) => node.engage(&self.user),
            (true, false) => node.disengage(&self.user),
            _ => {}
        }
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
        standing: &mut PreEstablishedSessions,
        call: CallId,
        ending: &Ending,
    ) {
        let mut headers = Headers::default();
        if let Ending::Bye(bye) = ending {
            headers = carried_priority(node, bye, self.sender(call));
            headers.copy(&bye.headers, &["Reason"]);
        }
        self.release(node, standing, &headers);
    }

    /// The user whose priority must be authorised for a request on `call`; `None` if it need not be.
    ///
    /// A focus is trusted, and a user in a government-use session may use that session's priority.
    pub fn sender(&self, call: CallId) -> Option<&Address> {
        (call != self.focus && self.qoe != QoeProfile::GovernmentUse).then_some(&self.user)
    }

    /// Ends the call with the client, but not a pre-established session, and not the call with the focus.
    pub fn drop_client(&mut self, node: &mut Node, standing: &mut PreEstablishedSessions, bye: &Headers) {
        node.timers.cancel(&Timer::Alert(self.focus));
        self.set_engaged(node, false);
        match std::mem::replace(&mut self.client, Client::None) {
            Client::OnDemand(call) | Client::Proxied(call) => node.hang_up(call, bye.clone()),
            Client::PreEstablished(call) => {
                if let Some(mut relay) = self.relay.take() {
                    relay.close(node);
                }
                standing.detach(node, call);
            }
            Client::None => {}
        }
    }

    /// Refuses the focus's INVITE.
    pub fn fail(&mut self, node: &mut Node, standing: &mut PreEstablishedSessions, response: Response) {
        node.reject(self.focus, response);
        self.release(node, standing, &Headers::default());
    }

    pub fn release(&mut self, node: &mut Node, standing: &mut PreEstablishedSessions, bye: &Headers) {
        if std::mem::replace(&mut self.released, true) {
            return;
        }
        if let Some(Setup::Originating(setup)) = self.setup.take() {
            Referral::conclude(setup.referral, node, &Response::new(487));
        }
        for passing in self.passing.drain(..) {
            node.sip.respond(passing.original, Response::new(487));
        }
        node.hang_up(self.focus, bye.clone());
        self.drop_client(node, standing, bye);
        if let Some(mut relay) = self.relay.take() {
            relay.close(node);
        }
        self.borrower.iter().for_each(|borrower| drop(node.loans.remove(borrower)));
        node.sessions -= usize::from(!self.is_local);
    }
}
