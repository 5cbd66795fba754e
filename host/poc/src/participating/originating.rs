//! A served user's request for a session that another server controls (7.3.1.4), and any call that it
//! starts over a pre-established session.

use std::sync::Arc;

use talkburst_policy::wit::extra_headers::Recipient;
use talkburst_sip::{
    CallEvent, CallId, Flow, Headers, Method, NameAddr, Refresher, Request, RequestId, Response, Uri,
};
use talkburst_sip::{Endpoint, sdp};

use super::Participating;
use super::leg::{Client, Leg, RemoteSession, Setup};
use super::optimisation::Optimised;
use super::pre_established::PreEstablishedSessions;
use super::relay::{Relay, Side};
use talkburst_media::floor::tbcp::Connect;

use crate::context::Context;
use crate::decider::{Deciders, Halt, call_family, carried_priority};
use crate::directory::{Address, Device};
use crate::node::{Calls, Node, Owner};
use crate::offer::{Plan, UserPlane, has_upcc};
use crate::request::{
    ALERTING_MODE, Identity, Invite, Referral, Refusal, SessionKind, Warning, answer_in, focus_uri, location,
    no_entity_warning, passed_on, sdp_part, tags, wants_privacy,
};
use crate::roles::{Role, authorize_caller, determine_role, remote_target};

/// What a caller asks of the callees, and the focus passes on.
pub(super) const CALLER_PREFERENCES: [&str; 8] = [
    ALERTING_MODE,
    "Accept-Contact",
    "Reject-Contact",
    "Privacy",
    "Priority",
    "Answer-Mode",
    "Priv-Answer-Mode",
    "Accept-Language",
];

pub(super) struct Originating {
    /// Where the client is.
    flow: Option<Flow>,

    pub referral: Option<Referral>,
}

impl Participating {
    pub fn originate(
        &mut self,
        node: &mut Node,
        (call, device): (CallId, Device),
        invite: &Invite,
        uri: Uri,
        flow: Flow,
    ) -> Result<(), Refusal> {
        self.make_way(node, invite, device, &uri);
        let relay = Relay::new(&mut node.media, invite.is_urgent(), Some(&invite.target));
        let relayed = node.context.hosted_elsewhere.as_ref().and(invite.request.source).map(|_| {
            let headers = invite.headers();
            let replaces = talkburst_sip::replaces(
                headers.call_id(),
                &headers.tag("From").unwrap_or_default(),
                &call.to_string(),
            );
            format!("{device} {replaces}")
        });
        let mut leg = invite_focus(node, relay, (invite, device), (uri, flow), relayed)?;
        node.calls.set_owner(call, Owner::Leg(leg.focus));
        leg.client = Client::OnDemand(call);
        leg.setup =
            Some(Setup::Originating(Box::new(Originating { flow: invite.request.source, referral: None })));
        self.insert(leg);
        Ok(())
    }

    /// Starts the call that a REFER on a pre-established session asks for. `request` is that call's INVITE.
    pub(super) fn originate_over(
        &mut self,
        node: &mut Node,
        call: CallId,
        request: Request,
    ) -> Result<CallId, Halt> {
        let session = self.pre_established.get(call).ok_or(Refusal::Unavailable(None))?;
        let device = session.device_among(&node.presences, node.context.now.unix);
        let mut invite = Invite::read(&node.context, Arc::new(request))?;
        let role = determine_role(&node.context, &invite, true)?;
        if let Role::Originating(uri, _) = &role {
            let decider = node.deciders.of(&node.context, &invite.request, None);
            authorize_caller(&node.context, &mut invite, &decider)?;
            invite.extra = decider.extra_headers(
                &node.context,
                || invite.invitation(),
                &invite.target,
                Recipient::Server,
            )?;
            self.make_way(node, &invite, device, uri);
        }
        let session = self.pre_established.get(call).ok_or(Refusal::Unavailable(None))?;
        let mut leg = if let Role::Originating(uri, flow) = role {
            let mut relay = Relay::new(&mut node.media, invite.is_urgent(), Some(&invite.target));
            relay.borrow_ports(&mut node.media, session, &Plan::of(&session.client.sdp));
            invite_focus(node, relay, (&invite, device), (uri, flow), None)?
        } else {
            // The focus here treats it like any call of a served user, and counts it as that user's session.
            let (focus, borrower) = node.calls.sip.invite_locally(Request::clone(&invite.request));
            node.handoffs.lend_ports(borrower, session.lend(Some(Connect::default())));
            node.handoffs.name_device(borrower, device);
            Leg::open(&mut node.calls, &mut node.load, focus, session.user.clone(), true)
        };
        session.reserve(leg.focus, None);
        let is_crisis_group =
            node.context.directory.group(&invite.target).is_some_and(|group| group.crisis_entity.is_some());
        (leg.client, leg.is_crisis) = (Client::PreEstablished(call), invite.crisis || is_crisis_group);
        leg.setup = Some(Setup::Originating(Box::new(Originating { flow: session.flow, referral: None })));
        let focus = leg.focus;
        self.insert(leg);
        Ok(focus)
    }

    /// Ends what a device has of a remote session that it now calls, and the user's invitation to it.
    fn make_way(&mut self, node: &mut Node, invite: &Invite, device: Device, uri: &Uri) {
        let Some(called) = Address::of(uri).filter(|_| invite.content.list.is_none()) else { return };
        self.with_legs_of(&invite.originator.address, |leg, pre_established| {
            if !leg.session.as_ref().is_some_and(|session| session.is_named(&called)) {
                return;
            }
            if matches!(leg.setup, Some(Setup::Terminating(_))) {
                leg.fail(node, pre_established, Response::new(486));
            } else if leg.device == Some(device) {
                leg.release(node, pre_established, &Headers::default());
            }
        });
    }

    /// A user is not invited to a remote session that it is in or is joining. If the group has a new session, the
    /// focus has lost the old one.
    pub(super) fn require_absence(
        &mut self,
        node: &mut Node,
        user: &Address,
        inviting: &RemoteSession,
    ) -> Result<(), Refusal> {
        let mut is_there = false;
        self.with_legs_of(user, |leg, pre_established| {
            match leg.session.as_ref().filter(|session| session.target == inviting.target) {
                Some(session) if session.identity.is_none() || session.identity == inviting.identity => {
                    // A leg whose device has just restarted is about to end.
                    let is_doubted = leg
                        .device
                        .is_some_and(|device| node.calls.devices.is_doubted(&node.calls.sip, user, device));
                    if is_doubted { leg.lose(node, pre_established) } else { is_there = true }
                }
                Some(_) => leg.release(node, pre_established, &Headers::default()),
                None => {}
            }
        });
        if is_there {
            Err(Refusal::Busy(Some(Warning::Plain("The user is in this session already".into()))))
        } else {
            Ok(())
        }
    }
}

fn invite_focus(
    node: &mut Node,
    mut relay: Box<Relay>,
    (invite, device): (&Invite, Device),
    (uri, flow): (Uri, Flow),
    relayed: Option<String>,
) -> Result<Leg, Refusal> {
    let offer = node
        .load
        .require_room(&node.context.config, &node.media, invite.is_urgent())
        .and(invite.offer())
        .and_then(|offer| relay.offer(&mut node.media, Side::Client, offer.clone(), invite.qoe));
    let offer = offer.inspect_err(|_| relay.close(&mut node.media))?;
    let user = &invite.originator;
    let mut request =
        Request::new(Method::Invite, uri.without_headers()).with("Max-Forwards", invite.hops_left());
    let own_uri = node.context.own_uri(if invite.anonymous { "" } else { user.address.user() }, Some(flow));
    // The focus must not take two devices of one user for the same.
    let own_uri = own_uri.with_param(&format!("leg={}", node.calls.sip.token()));
    let claimed = tags::CAPABILITIES.into_iter().filter(|tag| invite.contact_claims(tag));
    request.headers.push(
        "Contact",
        claimed.fold(NameAddr::new(None, own_uri).with_param(tags::TALKBURST), NameAddr::with_param),
    );
    request.headers.push("To", format_args!("<{}>", uri.bare()));
    relayed.into_iter().for_each(|replaces| request.headers.push(tags::RELAYED, replaces));
    request.headers.push(
        "Call-ID",
        format_args!("{}-{}", node.calls.sip.token(), call_family(invite.headers().call_id())),
    );
    if !invite.anonymous {
        request.headers.push("From", user.header());
    }
    if !invite.anonymous || node.context.trusts(Some(flow)) {
        request.headers.push("P-Asserted-Identity", user.header());
    }
    request.headers.copy(invite.headers(), &CALLER_PREFERENCES);
    request.headers.copy(invite.headers(), &[tags::UNLESS_CRISIS]);
    invite.carry_priority(&mut request.headers);
    // The focus may have to find help that is near.
    let located = (invite.content.has_location() && node.context.trusts(Some(flow)))
        .then(|| invite.content.with_location());
    if located.is_some() {
        request.headers.copy(invite.headers(), &location::HEADERS);
    }
    let content = located.as_ref().unwrap_or(&invite.content);
    content.write(&mut request, sdp_part(&offer), content.list.as_ref().map(|(part, _)| part.clone()));
    invite.extra.write(&mut request.headers);

    let focus = node.calls.sip.invite(request, flow);
    let mut leg = Leg::open(&mut node.calls, &mut node.load, focus, user.address.clone(), false);
    (leg.is_focus_trusted, leg.is_anonymous) = (node.context.trusts(Some(flow)), invite.anonymous);
    (leg.relay, leg.qoe) = (Some(relay), invite.asked_qoe().profile);
    let target = Address::of(&uri).filter(|_| invite.content.list.is_none());
    leg.session = target.map(|target| Box::new(RemoteSession { target, identity: None }));
    leg.count_as_session(&node.context, &mut node.load, Some(device));
    Ok(leg)
}

impl Leg {
    pub fn on_focus_event(
        &mut self,
        node: &mut Node,
        pre_established: &mut PreEstablishedSessions,
        mut setup: Box<Originating>,
        event: CallEvent,
    ) {
        let failure = match event {
            CallEvent::Answered(answer) => match self.on_focus_answer(
                &node.context,
                &mut node.calls,
                &mut node.media,
                pre_established,
                &setup,
                &answer,
            ) {
                Ok(()) => {
                    if self.relay.is_some()
                        && answer_in(&node.context, &answer).is_ok_and(|answer| has_upcc(&answer.sdp))
                    {
                        self.optimised = Optimised::new(&answer.headers, None);
                        self.optimise_by_offer(node);
                    }
                    return Referral::conclude(setup.referral.take(), &mut node.calls.sip, &answer);
                }
                Err(refusal) => refusal.response(&node.context.config, &Headers::default()),
            },
            CallEvent::Failed(failure) => passed_on(&failure),
            other => {
                match (other, self.client) {
                    (CallEvent::Progress(progress), Client::OnDemand(call)) => {
                        node.calls.sip.progress(call, for_client(&node.context, &setup, &progress))
                    }
                    (CallEvent::Request(id, _) | CallEvent::Offer(id, _) | CallEvent::Refresh(id, _), _) => {
                        node.calls.sip.respond(id, Response::new(491))
                    }
                    _ => {}
                }
                self.setup = Some(Setup::Originating(setup));
                return;
            }
        };
        Referral::conclude(setup.referral.take(), &mut node.calls.sip, &failure);
        match self.client {
            Client::OnDemand(call) => node.calls.reject(call, failure),
            // Its REFER may have asked for no reports.
            Client::PreEstablished(call) if self.is_crisis => {
                node.calls.sip.modify(call, no_entity_warning(&node.context));
            }
            _ => {}
        }
        self.release(node, pre_established, &Headers::default());
    }

    fn on_focus_answer(
        &mut self,
        context: &Context,
        calls: &mut Calls,
        media: &mut UserPlane,
        pre_established: &mut PreEstablishedSessions,
        setup: &Originating,
        answer: &Response,
    ) -> Result<(), Refusal> {
        let identity = identity_in(context, setup, answer);
        let session_type = SessionKind::named_in(&identity).map_or(0, SessionKind::tbcp_code);
        if let Some(session) = &mut self.session {
            session.identity =
                answer.headers.address("Contact").and_then(|contact| Address::of(&contact.uri));
        }
        if let Client::PreEstablished(call) = self.client {
            let connect = Connect { session: Some(identity.to_string()), session_type, ..Connect::default() };
            let session = pre_established.get(call).ok_or(Refusal::Unavailable(None))?;
            session.attach(&mut calls.sip, media, self.focus, identity);
            let Some(relay) = &mut self.relay else { return Ok(()) };
            return relay.answer_over(&mut calls.sip, media, &answer_in(context, answer)?, session, connect);
        }
        let Some(relay) = &mut self.relay else { return Ok(()) };
        let sdp = relay.answer(media, &answer_in(context, answer)?)?;
        if let Client::OnDemand(call) = self.client {
            calls.accept(
                call,
                for_client(context, setup, answer).with_body(sdp::CONTENT_TYPE, sdp.to_string()),
                Refresher::Caller,
            );
        }
        Ok(())
    }
}

fn identity_in(context: &Context, setup: &Originating, response: &Response) -> Uri {
    let focus = response.headers.address("Contact");
    focus.map_or_else(
        || context.own_uri("", setup.flow),
        |focus| focus_uri::for_client(context, &focus.uri, setup.flow),
    )
}

fn for_client(context: &Context, setup: &Originating, response: &Response) -> Response {
    let contact = NameAddr::new(None, identity_in(context, setup, response))
        .with_param(tags::TALKBURST)
        .with_param(tags::FOCUS);
    let mut onward = Response { reason: response.reason.clone(), ..Response::new(response.status) }
        .with("Contact", contact);
    onward.headers.copy(&response.headers, &["Warning", "P-Answer-State"]);
    if !wants_privacy(&response.headers) {
        onward.headers.copy(&response.headers, &["P-Asserted-Identity"]);
    }
    onward
}

/// Sends a served user's SUBSCRIBE or REFER on to a remote focus. Its NOTIFYs come back the same way (7.3.2.4).
pub(crate) fn forward(
    context: &Context,
    deciders: &Deciders,
    sip: &mut Endpoint,
    id: RequestId,
    request: &Arc<Request>,
    sender: &Identity,
) -> Result<(), Halt> {
    let served = context.directory.has_user(&sender.address);
    let (uri, flow) =
        remote_target(context, &request.uri).filter(|_| served).ok_or(Refusal::NotFound(None))?;
    if request.headers.number("Max-Forwards") == Some(0) {
        return Err(Refusal::TooManyHops.into());
    }
    let mut onward = Request { uri, ..Request::clone(request) };
    for name in [
        "Route",
        "Resource-Priority",
        "Authorization",
        "Proxy-Authorization",
        "P-Preferred-Identity",
        "P-Asserted-Identity",
    ] {
        onward.headers.remove(name);
    }
    if context.trusts(Some(flow)) || !wants_privacy(&request.headers) {
        onward.headers.push("P-Asserted-Identity", sender.header());
    }
    location::carry(request, &mut onward, context.trusts(Some(flow)));
    onward.headers.append(carried_priority(context, deciders, request, Some(&sender.address))?);
    sip.forward_request(id, onward, flow);
    Ok(())
}
