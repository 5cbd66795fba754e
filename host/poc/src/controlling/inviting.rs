//! Inviting someone to a session (7.2.2.2, 7.2.1.3.1).

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use talkburst_policy::wit::extra_headers::Recipient;
use talkburst_policy::wit::floor_policy::{self, Role};
use talkburst_policy::wit::types::Invitation;
use talkburst_sip::sdp::Sdp;
use talkburst_sip::{CallId, Flow, Headers, Method, Part, Request, Response, Uri, preferences};

use super::crisis::Crisis;
use super::latecomers::Opening;
use super::participant::{Invited, Participant, State, ask_rights};
use super::session::Session;
use super::setup::{Invitees, select};
use crate::context::Context;
use crate::decider::{Decider, Deciders, Halt, settled};
use crate::directory::{Address, QoeProfile};
use crate::node::{Node, Owner, Receiver, Timer, Waiter};
use crate::offer::{Qoe, as_offer};
use crate::request::{
    ALERTING_MODE, Content, Identity, Invite, Refusal, SessionKind, sdp_part, tags, uri_list, wants_privacy,
};

/// What the inviter asks of those invited.
const CALLER_PREFERENCES: [&str; 5] =
    [ALERTING_MODE, "Reject-Contact", "Answer-Mode", "Priv-Answer-Mode", "Accept-Language"];
const NO_BOX: &str = "*;automata";
/// A participating function gives up, or turns to a box, before we do.
const RING_MARGIN: Duration = Duration::from_secs(10);

/// On whose behalf invitations are sent.
#[derive(Clone)]
pub(super) struct Inviter {
    pub invitation: Invitation,
    identity: Identity,
    shown: Identity,
    headers: Headers,
}

/// The same, and with what.
#[derive(Clone)]
pub(super) struct InviteTemplate {
    pub decider: Decider,
    pub inviter: Inviter,
    pub content: Content,
    history: Option<Part>,
}

impl InviteTemplate {
    pub fn of_invite(invite: &Invite, decider: Decider, inviter: &Participant, kind: SessionKind) -> Self {
        let mut template = Self::new(
            invite.headers(),
            decider,
            invite.invitation(),
            inviter.identity.clone(),
            inviter.shown(),
        );
        template.inviter.headers.set("Max-Forwards", invite.hops_left());
        invite.carry_priority(&mut template.inviter.headers);
        template.content = invite.content.clone();
        // Some clients list their own user.
        let is_hidden = |one: &&uri_list::Recipient| {
            invite.anonymous && Address::of(&one.uri).as_ref() == Some(&invite.caller.address)
        };
        let recipients: Vec<_> =
            invite.content.recipients().iter().filter(|one| !is_hidden(one)).cloned().collect();
        template.history = uri_list::history(&recipients).filter(|_| kind == SessionKind::AdHoc);
        template
    }

    pub fn new(
        request: &Headers,
        decider: Decider,
        invitation: Invitation,
        inviter: Identity,
        shown: Identity,
    ) -> Self {
        let mut headers = Headers::default();
        headers.push("Accept-Contact", tags::WANTS_TALKBURST);
        for wanted in preferences::predicates(request, "Accept-Contact")
            .map(|wanted| wanted.without(&[tags::TALKBURST]))
        {
            if !talkburst_sip::Params(&wanted).without(&["require", "explicit", "q"]).is_empty() {
                headers.push("Accept-Contact", format_args!("*{wanted}"));
            }
        }
        headers.copy(request, &CALLER_PREFERENCES);

        let inviter = Inviter { invitation, identity: inviter, shown, headers };
        Self { decider, inviter, content: Content::default(), history: None }
    }

    pub fn carry_priority(&mut self) {
        let Inviter { invitation, headers, .. } = &mut self.inviter;
        if let Some(level) = invitation.wps.filter(|_| invitation.qoe == QoeProfile::GovernmentUse) {
            headers.push("Resource-Priority", format_args!("wps.{level}"));
        }
    }

    /// The same invitation, but never to a box.
    pub fn for_devices(self) -> Self {
        Self::without_box(self.inviter, self.decider)
    }

    /// For someone who is known to be online, and whose box may be in the session already.
    pub fn without_box(mut inviter: Inviter, decider: Decider) -> Self {
        inviter.headers.push("Reject-Contact", NO_BOX);
        Self { decider, inviter, content: Content::default(), history: None }
    }
}

impl Session {
    pub fn invitation_by(&self, inviter: &Participant) -> Invitation {
        Invitation {
            caller: inviter.identity.party(inviter.alias.is_some()),
            target: self.target.to_string(),
            crisis: self.crisis != Crisis::None,
            qoe: self.qoe.unwrap_or_default().profile,
            wps: inviter.wps,
        }
    }

    /// For invitations that a participant causes during the session.
    pub fn template(
        &self,
        context: &Context,
        deciders: &Deciders,
        request: &Arc<Request>,
        inviter: &Participant,
    ) -> InviteTemplate {
        let mut invitation = self.invitation_by(inviter);
        // A REFER may hide its sender from those whom it adds.
        let is_hidden =
            inviter.alias.is_none() && request.method == Method::Refer && wants_privacy(&request.headers);
        invitation.caller.anonymous |= is_hidden;
        let shown = if is_hidden { Identity::anonymous(Address::anonymous(0)) } else { inviter.shown() };
        invitation.crisis |= request.headers.is("Priority", tags::CRISIS);
        let decider = deciders.of(context, request, self.group.as_ref().map(|group| &group.address));
        let mut template =
            InviteTemplate::new(&request.headers, decider, invitation, inviter.identity.clone(), shown);
        template.carry_priority();
        template
    }

    /// Step 10 j.
    pub fn invite_all(&mut self, node: &mut Node, template: InviteTemplate, invitees: Invitees) {
        let template = Arc::new(template);
        if self.kind.is_for_all_members() && invitees.crisis_entities.is_empty() {
            let mut inviter = template.inviter.clone();
            inviter.invitation.crisis = false;
            self.opening = Some(Box::new(Opening { inviter, conditions: invitees.conditions }));
        }
        if self.participants.first().is_some_and(|initiator| initiator.role == Role::CrisisEntity) {
            self.set_crisis(&node.context, &mut node.calls, &mut node.media, Crisis::Active);
        }
        if !invitees.crisis_entities.is_empty() {
            let initiator = self.participants.first().map(|initiator| initiator.call);
            return self.raise_crisis(node, template, invitees.crisis_entities, initiator);
        }
        self.invite_first(node, &template, invitees.dispatchers, Role::Dispatcher);
        self.reserve = invitees.members;
        self.fill_places(node, &template);
        if self.kind == SessionKind::Chat {
            self.answer_initiator(&node.context, &mut node.calls, &mut node.media, false);
        }
    }

    pub fn fill_places(&mut self, node: &mut Node, template: &Arc<InviteTemplate>) {
        let mut places = self.places(&node.context);
        while places > 0
            && let Some(member) = self.reserve.pop_front()
        {
            if node.context.address_of(&member).is_some_and(|address| {
                self.excused.contains(&address) || self.position_of(&address).is_some()
            }) {
                continue;
            }
            match self.invite(node, Invited::new(template, member), Role::Member) {
                Ok(_) => places -= 1,
                Err(failure) => self.note_failure(failure),
            }
        }
    }

    /// Invites the first of `candidates` that can be sent to, and keeps the rest in case it fails.
    pub fn invite_first(
        &mut self,
        node: &mut Node,
        template: &Arc<InviteTemplate>,
        mut candidates: VecDeque<Uri>,
        role: Role,
    ) -> bool {
        while let Some(candidate) = candidates.pop_front() {
            if node.context.address_of(&candidate).and_then(|address| self.position_of(&address)).is_some() {
                continue;
            }
            let invited = Invited { substitutes: candidates.clone(), ..Invited::new(template, candidate) };
            match self.invite(node, invited, role) {
                Ok(_) => return true,
                Err(failure) => self.note_failure(failure),
            }
        }
        false
    }

    /// Gives someone a place, and invites it as soon as its rights are known.
    pub fn invite(
        &mut self,
        node: &mut Node,
        invited: Invited,
        role: Role,
    ) -> Result<&mut Invited, Response> {
        let template = invited.template.clone();
        let refused = |refusal: Refusal, context: &Context| {
            refusal.response(&context.config, &template.inviter.headers)
        };
        let address = invited.unsent.as_ref().and_then(|(_, uri)| node.context.address_of(uri));
        let address = address.ok_or_else(|| refused(Refusal::NotFound(None), &node.context))?;
        let mut participant = Participant {
            call: node.calls.sip.unused_call_id(),
            peer_id: self.next_peer_id(),
            identity: Identity::named(&node.context, address, None),
            device: None,
            seen_online: None,
            alias: None,
            role,
            state: State::Invited(Box::new(invited)),
            local: node.media.local_sdp(self.room),
            voice: None,
            slots: Box::default(),
            revision: 0,
            takes_messages: false,
            takes_follow_on: false,
            joined_as: u32::MAX,
            host: None,
            qoe: QoeProfile::Basic,
            wps: None,
            rights: floor_policy::Verdict::default(),
            asking_rights: None,
            floor: Default::default(),
            position: None,
            relayed: None,
            is_box: false,
            has_called: false,
            served: false,
        };
        self.send_invitation(node, &mut participant).map_err(|refusal| refused(refusal, &node.context))?;

        match &mut self.participants.push_mut(participant).state {
            State::Invited(invited) => Ok(invited),
            _ => unreachable!("it has just been invited"),
        }
    }

    /// The rights that a participant has waited for have come.
    pub fn on_rights(&mut self, node: &mut Node, call: CallId) {
        let Some(position) = self.position(call) else { return };
        let invited = match &self.participants[position].state {
            State::Invited(invited) if invited.unsent.is_some() => invited,
            _ => return self.update_rights(&node.context, &mut node.media, &mut node.waits, position),
        };
        let (template, mut participant) = (invited.template.clone(), self.participants.remove(position));
        let sent = self.send_invitation(node, &mut participant);
        self.participants.insert(position, participant);
        if let Err(refusal) = sent {
            self.on_declined(node, call, &refusal.response(&node.context.config, &template.inviter.headers));
        }
    }

    fn send_invitation(&mut self, node: &mut Node, participant: &mut Participant) -> Result<(), Refusal> {
        settled(self.try_invitation(node, participant)).unwrap_or_else(|wait| {
            node.waits.add(&node.context, Waiter::Participant(self.id, participant.call), wait);
            Ok(())
        })
    }

    fn try_invitation(&mut self, node: &mut Node, participant: &mut Participant) -> Result<(), Halt> {
        let Participant { state: State::Invited(invited), identity, role, local, .. } = participant else {
            return Ok(());
        };
        let Invited { template, unsent: Some((decider, uri)), substitutes, is_latecomer, returning, .. } =
            &**invited
        else {
            return Ok(());
        };
        let (role, address, invitation) = (*role, &identity.address, &template.inviter.invitation);
        if let Some(opening) = self.opening.as_ref().filter(|_| *is_latecomer) {
            // Whoever started the session is left out of a selection, and needs none.
            let (candidates, conditions) = (std::slice::from_ref(address), opening.conditions.clone());
            let selection = || {
                select(&node.context, &node.presences, decider, invitation.clone(), candidates, 1, conditions)
            };
            if *address != self.initiator && !selection()?.0.contains(address) {
                return Err(Refusal::not_allowed("the member not being among those selected").into());
            }
        }
        let is_ours = node.context.directory.has_user(address) || node.context.directory.has_group(address);
        let configured =
            role == Role::CrisisEntity || self.group.as_ref().is_some_and(|group| group.has_member(address));
        let elsewhere = || {
            node.context
                .route(uri, configured)
                .filter(|_| configured || address.domain() != node.context.config.domain)
        };
        let flow = if is_ours { None } else { Some(elsewhere().ok_or(Refusal::NotFound(None))?) };
        let rights = ask_rights(
            &node.context,
            decider,
            template.inviter.invitation.clone(),
            identity,
            role,
            self.qoe,
        )?;

        let extra = flow
            .map(|_| decider.extra_headers(&node.context, || invitation.clone(), address, Recipient::Server))
            .transpose()?;

        let is_urgent = invitation.crisis || invitation.qoe == QoeProfile::GovernmentUse;
        let host = super::shared_ports::expected_host(&node.context, &node.presences, &identity.address);
        let plan = self.plan_to_offer(&node.media, is_urgent);
        local.ports = self.open_ports(&mut node.media, &plan, host, is_urgent)?;
        let floor = self.floor_params(&rights, false);
        let model = &self.model.sdp;
        local.is_recorded = self.is_recorded();
        // The members of a fleet do not all hear the same, so no one copy could serve them.
        local.has_upcc = flow.is_some() && !self.kind.is_dispatch();
        let mut offer =
            as_offer(local.describe(model, &plan, |stream| model.media[stream.line].clone(), |_| floor));
        // No subscription keeps an entity out.
        let qoe = self.qoe.map(|qoe| Qoe { mandatory: qoe.mandatory && role != Role::CrisisEntity, ..qoe });
        Qoe::write(qoe, &mut offer);
        let mut request = self.request(
            &node.context,
            template,
            if is_ours { identity.address.uri() } else { uri.clone() },
            role,
            flow,
            &offer,
        );
        extra.iter().for_each(|extra| extra.write(&mut request.headers));
        if let Some(replaces) =
            returning.as_ref().and_then(|returning| returning.replaces.as_ref()).filter(|_| flow.is_some())
        {
            request.headers.push("Replaces", replaces);
        }
        let call = match flow {
            Some(flow) => {
                let call_id = template.decider.new_call_id(&mut node.calls.sip);
                node.calls.sip.invite(request.with("Call-ID", call_id), flow)
            }
            None => node.handoffs.invite(
                &mut node.calls.sip,
                request,
                decider,
                &template.inviter.identity,
                returning.clone().map_or(Receiver::Role, Receiver::Returning),
            ),
        };
        // With someone waiting behind, an entity or a dispatcher is not left to ring for long.
        let limit = match flow {
            _ if !substitutes.is_empty() => Some(node.context.config.alert_time),
            Some(_) => Some(node.context.config.ring_time + RING_MARGIN),
            None => None,
        };
        if let Some(limit) = limit {
            node.timers.set(Timer::Ring(self.id, call), node.context.after(limit));
        }
        if let Some(admitted) = &mut self.admitted {
            admitted.insert(address.clone());
        }
        node.calls.set_owner(call, Owner::Participant(self.id));
        invited.unsent = None;
        participant.revision = self.model.revision;
        (participant.call, participant.host, participant.rights, participant.floor) =
            (call, host.map(|(host, _)| host), rights, floor);
        Ok(())
    }

    fn request(
        &self,
        context: &Context,
        template: &InviteTemplate,
        uri: Uri,
        role: Role,
        flow: Option<Flow>,
        offer: &Sdp,
    ) -> Request {
        let mut request =
            Request { headers: template.inviter.headers.clone(), ..Request::new(Method::Invite, uri) };
        let (headers, anonymous) =
            (&mut request.headers, template.inviter.identity != template.inviter.shown);
        headers.push("From", template.inviter.shown.header());
        headers.push("To", format_args!("<{}>", request.uri.bare()));
        headers.push("Contact", self.contact(context, flow));
        let may_know = !anonymous || context.trusts(flow);
        match &self.group {
            Some(_) => headers.push("P-Asserted-Identity", self.asserted()),
            None if may_know => headers.push("P-Asserted-Identity", template.inviter.identity.header()),
            None => {}
        }
        if may_know {
            headers.push("Referred-By", template.inviter.identity.header());
        }
        if anonymous {
            headers.push("Privacy", "id");
        }
        if self.crisis != Crisis::None {
            headers.push("Priority", tags::CRISIS);
        }
        if role == Role::Dispatcher {
            headers.push("Accept-Contact", format_args!("*;{};require;explicit", tags::DISPATCHER));
        }
        // A recording helps nobody who needs a dispatcher or a crisis entity.
        if role != Role::Member {
            headers.push("Reject-Contact", NO_BOX);
        }
        template.content.write(&mut request, sdp_part(offer), template.history.clone());
        request
    }
}
