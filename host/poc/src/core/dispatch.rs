//! Hands each SIP event to its procedure.

use std::sync::Arc;

use talkburst_policy::wit::extra_headers::Recipient;
use talkburst_policy::wit::types::Invitation;
use talkburst_sip::{CallEvent, CallId, Event as SipEvent, Method, Request, RequestId, Response};

use super::Core;
use crate::controlling::Caller;
use crate::decider::{Decider, Halt, Wait, settled};
use crate::directory::{Address, Device, User};
use crate::messaging::on_message;
use crate::node::{Handoff, IncomingCall, Node, Owner, ParkedRequest, Receiver};
use crate::participating::forward;
use crate::presence::{publish, register};
use crate::request::{Identity, Invite, Refusal, tags};
use crate::roles::{Role, authorize_caller, determine_role, is_originating};

impl Core {
    pub(super) fn run(&mut self) {
        self.follow_next_hops();
        loop {
            self.node.deciders.switch_to(None);
            if let Some(event) = self.redirected.pop_front() {
                self.on_event(event);
            } else if let Some(event) = self.node.calls.sip.poll_event() {
                self.note_position(&event);
                self.on_event(event);
            } else if let Some(change) = self.presence_changes.pop_front() {
                self.follow_presence(change);
            } else if let Some(waiter) = self.node.waits.poll_failed(&self.node.context) {
                self.resume(waiter);
            } else {
                return;
            }
        }
    }

    pub(super) fn on_event(&mut self, event: SipEvent) {
        let Some(event) = self.unless_behind_another(event) else { return };
        let is_parked = match &event {
            // A message to a group needs no session, so any node delivers it.
            SipEvent::Request(id, request) => {
                request.method != Method::Message && self.park(ParkedRequest::Request(*id), request)
            }
            SipEvent::Call(call, CallEvent::Invited(request)) => {
                self.park(ParkedRequest::Invite(*call), request)
            }
            SipEvent::Call(call, CallEvent::Request(id, request)) => {
                request.method == Method::Refer
                    && self.node.calls.owner(*call) == Some(Owner::PreEstablished)
                    && self.park(ParkedRequest::Refer(*call, *id), request)
            }
            _ => false,
        };
        if !is_parked {
            self.serve(event, None);
        }
    }

    /// Only a request can be left waiting. A procedure that asks about a response keeps that by itself.
    pub(super) fn dispatch(&mut self, event: SipEvent) -> Result<(), Wait> {
        match event {
            SipEvent::Request(id, request) => {
                if let Err(refusal) = settled(self.on_request(id, &request))? {
                    self.node.calls.answer(&self.node.context, id, &request, Err(refusal));
                }
            }
            SipEvent::Call(call, CallEvent::Invited(request)) => {
                if let Err(refusal) = settled(self.on_invite(call, request.clone()))? {
                    tracing::debug!(call = ?request.headers.call_id(), "refused: {refusal:?}");
                    self.node
                        .calls
                        .reject(call, refusal.response(&self.node.context.config, &request.headers));
                }
                self.node.handoffs.forget(call);
            }
            SipEvent::Call(call, CallEvent::Request(id, refer)) if refer.method == Method::Refer => {
                match settled(self.screen_refer(call, id, &refer))? {
                    Ok(Some(refer)) => self.on_call_event(call, CallEvent::Request(id, refer))?,
                    Ok(None) => {}
                    Err(refusal) => self.node.calls.answer(&self.node.context, id, &refer, Err(refusal)),
                }
            }
            SipEvent::Call(call, CallEvent::Request(id, message)) if message.method == Method::Message => {
                match settled(self.admit_message(call, &message))? {
                    Ok(()) => self.on_call_event(call, CallEvent::Request(id, message))?,
                    Err(refusal) => self.node.calls.answer(&self.node.context, id, &message, Err(refusal)),
                }
            }
            SipEvent::Response(id, response) | SipEvent::Call(_, CallEvent::Response(id, response))
                if self.node.outbox.awaits(id) =>
            {
                self.node.with_outbox(|outbox, post| outbox.on_response(post, id, &response));
            }
            SipEvent::Call(call, CallEvent::Offer(id, request)) => {
                match settled(self.screen_offer(call, &request))? {
                    Ok(()) => self.on_call_event(call, CallEvent::Offer(id, request))?,
                    Err(refusal) => self.node.calls.answer(&self.node.context, id, &request, Err(refusal)),
                }
            }
            SipEvent::Call(call, event) => self.on_call_event(call, event)?,
            SipEvent::Response(..) => {}
        }
        Ok(())
    }

    fn on_request(&mut self, id: RequestId, request: &Arc<Request>) -> Result<(), Halt> {
        let node = &mut self.node;
        let (response, change) = match request.method {
            Method::Register => {
                register(&node.context, &node.deciders, &node.calls.sip, &node.presences, request)?
            }
            Method::Message => return on_message(node, id, request),
            Method::Publish => publish(&node.context, &mut node.calls.sip, &node.presences, request)?,
            _ => {
                let (sender, _) = Identity::of_sender(&node.context, request)?;
                let session = self.controlling.named_by(&node.context, &request.uri);
                if request.method == Method::Refer && node.deciders.screens() {
                    let in_session = session.and_then(|id| {
                        self.controlling.invitation_by(id, |_, address| *address == sender.address)
                    });
                    let outside = || Invitation {
                        caller: sender.party(false),
                        target: request.uri.bare().to_string(),
                        ..Invitation::default()
                    };
                    self.screen_addition(request, in_session.unwrap_or_else(outside))?;
                }
                let node = &mut self.node;
                return match session {
                    Some(session) => {
                        Ok(self.controlling.on_request(node, session, id, request, &sender.address)?)
                    }
                    None => forward(&node.context, &node.deciders, &mut node.calls.sip, id, request, &sender),
                };
            }
        };
        self.presence_changes.extend(self.pending_saves.begin(node, id, response, change));
        Ok(())
    }

    pub(super) fn read_invite(&self, request: Arc<Request>) -> Result<Invite, Refusal> {
        let context = &self.node.context;
        let mut invite = Invite::read(context, request)?;
        invite.crisis |=
            context.directory.group(&invite.target).is_some_and(|group| group.crisis_entity.is_some());
        // With a URI list, a dispatcher starts a session of its own.
        invite.crisis |=
            invite.content.list.is_none() && self.controlling.is_in_crisis(context, &invite.request.uri);
        Ok(invite)
    }

    fn on_invite(&mut self, call: CallId, request: Arc<Request>) -> Result<(), Halt> {
        let mut invite = self.read_invite(request)?;
        let Node { context, calls, media, handoffs, .. } = &mut self.node;
        let (decider, sender) = match handoffs.get(call) {
            Some(Handoff { to: Receiver::Box, .. }) => {
                return Ok(self.network_box.invited(context, calls, media, call, &invite)?);
            }
            Some(Handoff { to: Receiver::Phone(user, device, flow, extra), .. }) => {
                let phone = self.phones.invited(context, calls, call, &invite, (user, *flow, extra))?;
                calls.devices.add(phone, &user.address, *device);
                return Ok(());
            }
            Some(handoff) => {
                invite.caller = handoff.caller.clone();
                if let Receiver::Returning(returning) = &handoff.to {
                    invite.returning = Some(returning.clone());
                }
                (handoff.decider.clone(), Some(handoff.sender))
            }
            None => {
                let is_dialled = invite.request.source.is_some() && !invite.contact_claims(tags::TALKBURST);
                let user = context.directory.user(&invite.originator.address);
                if let Some(user) = user.filter(|user| user.plain_phone && is_dialled) {
                    return self.on_dialled(call, &mut invite, &user);
                }
                let decider = self.begin_call(call, &invite);
                if !self.screen_invite(call, &mut invite, false)? {
                    return Ok(());
                }
                (decider, None)
            }
        };
        let node = &mut self.node;
        let originating = is_originating(&node.context, &invite);
        let role = determine_role(&node.context, &invite, originating)?;
        if originating {
            authorize_caller(&node.context, &mut invite, &decider)?;
        }
        if invite.wps.is_some() && !matches!(role, Role::Terminating(_)) {
            node.calls.sip.grant_priority(call);
        }
        let device = match (&role, node.handoffs.device(call)) {
            (Role::Terminating(_), _) => Device::default(),
            (_, Some(named)) => named,
            (_, None) => {
                let (user, request) = (&invite.originator.address, &invite.request);
                let device = node.presences.device_behind(
                    user,
                    &request.headers,
                    request.source,
                    node.context.now.unix,
                );
                if originating && request.source.is_some() {
                    node.calls.devices.add(call, user, device);
                }
                device
            }
        };
        let borrowed = node.handoffs.ports(call).cloned();
        let caller =
            |invite| Caller { call, invite, device, decider: decider.clone(), borrowed, served: originating };
        match role {
            Role::PreEstablished => Ok(self.participating.pre_establish(node, call, &invite, device)?),
            Role::Originating(uri, flow) => {
                invite.extra = decider.extra_headers(
                    &node.context,
                    || invite.invitation(),
                    &invite.target,
                    Recipient::Server,
                )?;
                Ok(self.participating.originate(node, (call, device), &invite, uri, flow)?)
            }
            Role::Terminating(user) => {
                Ok(self.participating.terminate(node, call, invite, decider, user, sender)?)
            }
            Role::AdHoc => self.controlling.call_list(node, caller(invite)),
            Role::Group(group) => self.controlling.call_group(node, caller(invite), &group),
            Role::Rejoin(session) => self.controlling.rejoin(node, caller(invite), session),
        }
    }

    /// A plain phone calls. The call that we make for it is the one that is reported, unless it never comes to that.
    fn on_dialled(&mut self, call: CallId, invite: &mut Invite, user: &User) -> Result<(), Halt> {
        let screened = self.screen_invite(call, invite, true);
        if matches!(screened, Err(Halt::Refused(_))) {
            self.begin_call(call, invite);
        }
        if screened? {
            let Node { context, calls, handoffs, presences, .. } = &mut self.node;
            let device = presences.device_behind(
                &user.address,
                invite.headers(),
                invite.request.source,
                context.now.unix,
            );
            let called = self.phones.dials(context, calls, call, invite, user)?;
            handoffs.name_device(called, device);
            handoffs.note_dialled(called, invite.request.clone());
            calls.devices.add(call, &user.address, device);
        }
        Ok(())
    }

    pub(super) fn group_of(&self, invite: &Invite) -> Option<Address> {
        let context = &self.node.context;
        let called = context.directory.has_group(&invite.target).then(|| invite.target.clone());
        called
            .or_else(|| self.controlling.group_of(context, &invite.request.uri))
            .or_else(|| invite.group().cloned())
    }

    /// Takes note of a call that is no part of an earlier one, and returns its decider.
    fn begin_call(&mut self, call: CallId, invite: &Invite) -> Decider {
        let group = self.group_of(invite);
        let Node { context, calls, deciders, handoffs, .. } = &mut self.node;
        // A one-to-one call goes to the conference factory, but is known by whom it is for.
        let only =
            if let [only] = invite.content.recipients() { context.address_of(&only.uri) } else { None };
        let target =
            only.filter(|_| group.as_ref() != Some(&invite.target)).unwrap_or_else(|| invite.target.clone());
        let (call_id, caller) = (invite.headers().call_id().to_owned(), invite.caller.address.clone());
        calls.note_incoming(call, IncomingCall { read_at: self.read_at, call_id, caller, target });
        deciders.of_sender(
            context,
            &invite.request,
            group.as_ref(),
            &invite.caller.address,
            handoffs.dialled(call),
        )
    }

    fn on_call_event(&mut self, call: CallId, event: CallEvent) -> Result<(), Wait> {
        let node = &mut self.node;
        if matches!(event, CallEvent::Ended(_)) {
            node.calls.settle(call, 487);
            self.parked.remove(&ParkedRequest::Invite(call));
        }
        match (node.calls.owner(call), event) {
            (Some(Owner::Participant(session)), event) => {
                self.controlling.on_participant(node, session, call, event)?
            }
            (Some(Owner::Subscriber(session)), event) => {
                self.controlling.on_subscriber(node, session, call, event)
            }
            (Some(Owner::Members(session)), event) => self.controlling.on_member_server(node, session, event),
            (Some(Owner::Leg(leg)), event) => self.participating.on_leg_event(node, leg, call, event)?,
            (Some(Owner::PreEstablished), event) => {
                self.participating.on_pre_established_event(node, call, event)?
            }
            (Some(Owner::Phone(phone)), event) => {
                self.phones.on_event(&node.context, &mut node.calls, phone, call, event)
            }
            (Some(Owner::Box), event) => {
                self.network_box.on_event(&node.context, &mut node.calls, &mut node.media, call, event)
            }
            (None, CallEvent::Request(id, _) | CallEvent::Offer(id, _) | CallEvent::Refresh(id, _)) => {
                node.calls.sip.respond(id, Response::new(481))
            }
            (None, _) => {}
        }
        Ok(())
    }
}
