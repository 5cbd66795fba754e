//! Hands each SIP event to its procedure.

use std::sync::Arc;

use talkburst_sip::{CallEvent, CallId, Event as SipEvent, Method, Request, RequestId, Response};

use super::Core;
use crate::controlling::Caller;
use crate::decider::Decider;
use crate::node::{Handoff, IncomingCall, Node, Owner, ParkedRequest, Receiver};
use crate::participating::forward;
use crate::presence::{publish, register};
use crate::request::{Identity, Invite, Refusal, tags};
use crate::roles::{Role, authorize_caller, determine_role, is_originating};

impl Core {
    pub(super) fn run(&mut self) {
        self.follow_next_hops();
        while let Some(event) = self.node.calls.sip.poll_event() {
            match event {
                SipEvent::Request(id, request) if self.park(ParkedRequest::Request(id), &request) => {}
                SipEvent::Request(id, request) => self.on_request(id, &request),
                SipEvent::Response(..) => {}
                SipEvent::Call(call, CallEvent::Invited(request))
                    if self.park(ParkedRequest::Invite(call), &request) => {}
                SipEvent::Call(call, CallEvent::Invited(request)) => self.serve_invite(call, &request),
                SipEvent::Call(call, CallEvent::Request(id, request))
                    if request.method == Method::Refer
                        && self.node.calls.owner(call) == Some(Owner::PreEstablished)
                        && self.park(ParkedRequest::Refer(call, id), &request) => {}
                SipEvent::Call(call, event) => self.on_call_event(call, event),
            }
        }
    }

    pub(super) fn serve_invite(&mut self, call: CallId, request: &Arc<Request>) {
        if let Err(refusal) = self.on_invite(call, request.clone()) {
            tracing::debug!(call = ?request.headers.call_id(), "refused: {refusal:?}");
            self.node.calls.reject(call, refusal.response(&self.node.context.config, &request.headers));
        }
    }

    pub(super) fn on_request(&mut self, id: RequestId, request: &Arc<Request>) {
        let node = &mut self.node;
        let mut conclude =
            |node: &mut Node, (response, change)| self.pending_saves.begin(node, id, response, change);
        let outcome = match request.method {
            Method::Register => {
                register(&node.context, &node.plugins, &node.calls.sip, &node.presences, request)
                    .map(|accepted| conclude(node, accepted))
            }
            Method::Publish => publish(&node.context, &mut node.calls.sip, &node.presences, request)
                .map(|accepted| conclude(node, accepted)),
            _ => Identity::of_sender(&node.context, request).and_then(|(sender, _)| {
                match self.controlling.named_by(&node.context, &request.uri) {
                    Some(session) => self.controlling.on_request(node, session, id, request, &sender.address),
                    None => forward(&node.context, &node.plugins, &mut node.calls.sip, id, request, &sender),
                }
            }),
        };
        outcome.unwrap_or_else(|refusal| node.calls.answer(&node.context, id, request, Err(refusal)));
    }

    fn on_invite(&mut self, call: CallId, request: Arc<Request>) -> Result<(), Refusal> {
        let node = &mut self.node;
        let handoff = node.handoffs.take(call);
        let borrowed = node.handoffs.take_ports(call);
        let mut invite = Invite::read(&node.context, request)?;
        let group = node.context.directory.group(&invite.target);
        invite.crisis |= group.as_ref().is_some_and(|group| group.crisis_entity.is_some());
        let (decider, sender) = match handoff {
            Some(Handoff { to: Receiver::Box, .. }) => {
                return self.network_box.invited(
                    &node.context,
                    &mut node.calls,
                    &mut node.media,
                    call,
                    &invite,
                );
            }
            Some(Handoff { to: Receiver::Phone(user, flow), .. }) => {
                return self.phones.invited(
                    &node.context,
                    &mut node.calls,
                    &mut node.media,
                    call,
                    &invite,
                    &user,
                    flow,
                );
            }
            Some(handoff) => {
                invite.caller = handoff.caller;
                (handoff.decider, Some(handoff.sender))
            }
            None => {
                let is_dialled = invite.request.source.is_some() && !invite.contact_claims(tags::TALKBURST);
                let user = node.context.directory.user(&invite.originator.address);
                if let Some(user) = user.filter(|user| user.plain_phone && is_dialled) {
                    return self.phones.dials(
                        &node.context,
                        &mut node.calls,
                        &mut node.media,
                        call,
                        &invite,
                        &user,
                    );
                }
                // A one-to-one call goes to the conference factory, but is known by whom it is for.
                let only = if let [only] = invite.content.recipients() {
                    node.context.address_of(&only.uri)
                } else {
                    None
                };
                let target = only.filter(|_| group.is_none()).unwrap_or_else(|| invite.target.clone());
                let caller = invite.caller.address.clone();
                node.calls.note_incoming(
                    call,
                    IncomingCall {
                        read_at: self.read_at,
                        call_id: invite.headers().call_id().to_owned(),
                        caller,
                        target,
                    },
                );
                let of_session = || self.controlling.group_of(&node.context, &invite.request.uri);
                let group = group
                    .map(|group| group.address.clone())
                    .or_else(of_session)
                    .or_else(|| invite.group().cloned());
                (Decider::new(&node.context, &node.plugins, &invite.request, group.as_ref()), None)
            }
        };
        let originating = is_originating(&node.context, &invite);
        let role = determine_role(&node.context, &invite, originating)?;
        if originating {
            authorize_caller(&node.context, &mut invite, &decider)?;
        }
        let caller =
            |invite| Caller { call, invite, decider: decider.clone(), borrowed, served: originating };
        match role {
            Role::PreEstablished => self.participating.pre_establish(node, call, &invite),
            Role::Originating(uri, flow) => self.participating.originate(node, call, &invite, uri, flow),
            Role::Terminating(user) => {
                self.participating.terminate(node, call, invite, decider, user, sender)
            }
            Role::AdHoc => self.controlling.call_list(node, caller(invite)),
            Role::Group(group) => self.controlling.call_group(node, caller(invite), &group),
            Role::Rejoin(session) => self.controlling.rejoin(node, caller(invite), session),
        }
    }

    pub(super) fn on_call_event(&mut self, call: CallId, event: CallEvent) {
        let node = &mut self.node;
        if matches!(event, CallEvent::Ended(_)) {
            node.calls.settle(call, 487);
            self.parked.remove(&ParkedRequest::Invite(call));
        }
        match (node.calls.owner(call), event) {
            (Some(Owner::Participant(session)), event) => {
                self.controlling.on_participant(node, session, call, event)
            }
            (Some(Owner::Subscriber(session)), event) => {
                self.controlling.on_subscriber(node, session, call, event)
            }
            (Some(Owner::Leg(leg)), event) => self.participating.on_leg_event(node, leg, call, event),
            (Some(Owner::PreEstablished), event) => {
                self.participating.on_pre_established_event(node, call, event)
            }
            (Some(Owner::Phone(room)), event) => {
                self.phones.on_event(&node.context, &mut node.calls, &mut node.media, room, call, event)
            }
            (Some(Owner::Box), event) => {
                self.network_box.on_event(&node.context, &mut node.calls, &mut node.media, call, event)
            }
            (None, CallEvent::Request(id, _) | CallEvent::Offer(id, _) | CallEvent::Refresh(id, _)) => {
                node.calls.sip.respond(id, Response::new(481));
            }
            (None, _) => {}
        }
    }
}
