//! Inviting someone to a session, and what their response leads to (7.2.2.2, 7.2.1.3.1).

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use talkburst_policy::wit::floor_policy::Role;
use talkburst_policy::wit::types::Invitation;
use talkburst_sip::sdp::Sdp;
use talkburst_sip::{CallId, Flow, Headers, Method, Part, Request, Response, Uri, preferences, read_parts};

use super::SessionKind;
use super::crisis::Crisis;
use super::participant::{Invited, Participant, State};
use super::session::Session;
use super::setup::Guests;
use crate::content::{Content, sdp_part};
use crate::decider::Decider;
use crate::invite::{Identity, Invite, contact_claims, wants_privacy};
use crate::node::{Node, Owner, Receiver, Timer};
use crate::offer::{Describer, Qoe};
use crate::refer::Referral;
use crate::refusal::{Refusal, passed_on};
use crate::{QoeProfile, tags, uri_list};

/// What the inviter asks of those invited.
const WISHES: [&str; 4] = ["Reject-Contact", "Answer-Mode", "Priv-Answer-Mode", "Accept-Language"];
/// A participating function gives up, or turns to a box, before we do.
const RING_MARGIN: Duration = Duration::from_secs(10);

/// On whose behalf, and with what, invitations are sent.
#[derive(Clone)]
pub(super) struct Summons {
    pub decider: Decider,
    pub invitation: Invitation,
    inviter: Identity,
    shown: Identity,
    headers: Headers,
    pub content: Content,
    history: Option<Part>,
}

impl Summons {
    pub fn of_invite(invite: &Invite, decider: Decider, inviter: &Participant, kind: SessionKind) -> Self {
        let mut summons = Self::new(invite.headers(), decider, invite.invitation(), inviter);
        summons.headers.set("Max-Forwards", invite.hops_left());
        invite.carry_priority(&mut summons.headers);
        summons.content = invite.content.clone();
        summons.history =
            uri_list::history(invite.content.recipients()).filter(|_| kind == SessionKind::AdHoc);
        summons
    }

    fn new(request: &Headers, decider: Decider, invitation: Invitation, inviter: &Participant) -> Self {
        let mut headers = Headers::default();
        headers.push("Accept-Contact", tags::WANTS_TALKBURST);
        for wanted in preferences::predicates(request, "Accept-Contact")
            .map(|wanted| wanted.without(&[tags::TALKBURST]))
        {
            if !talkburst_sip::Params(&wanted).without(&["require", "explicit", "q"]).is_empty() {
                headers.push("Accept-Contact", format_args!("*{wanted}"));
            }
        }
        headers.copy(request, &WISHES);
        let (inviter, shown) = (inviter.identity.clone(), inviter.shown());
        Self { decider, invitation, inviter, shown, headers, content: Content::default(), history: None }
    }
}

impl Session {
    /// For invitations that a participant causes during the session.
    pub fn summons(&self, node: &Node, request: &Arc<Request>, inviter: &Participant) -> Summons {
        let invitation = Invitation {
            caller: inviter.identity.party(inviter.alias.is_some()),
            target: self.target.to_string(),
            crisis: self.crisis != Crisis::None || request.headers.is("Priority", tags::CRISIS),
            qoe: self.qoe.unwrap_or_default().profile,
            wps: inviter.wps,
        };
        let decider = Decider::new(node, request, self.group.as_ref().map(|group| &group.address));
        let mut summons = Summons::new(&request.headers, decider, invitation, inviter);
        if let Some(level) = inviter.wps.filter(|_| summons.invitation.qoe == QoeProfile::GovernmentUse) {
            summons.headers.push("Resource-Priority", format_args!("wps.{level}"));
        }
        summons
    }

    /// Step 10 j.
    pub fn invite_guests(&mut self, node: &mut Node, summons: Summons, guests: Guests) {
        let summons = Arc::new(summons);
        if self.participants.first().is_some_and(|initiator| initiator.role == Role::CrisisEntity) {
            self.set_crisis(node, Crisis::Active);
        }
        if !guests.crisis_entities.is_empty() {
            return self.invite_entity(node, &summons, guests.crisis_entities);
        }
        self.invite_first(node, &summons, guests.dispatchers, Role::Dispatcher);
        self.reserve = guests.members;
        self.fill_places(node, &summons);
        if self.kind == SessionKind::Chat {
            self.answer_initiator(node, false);
        }
    }

    fn fill_places(&mut self, node: &mut Node, summons: &Arc<Summons>) {
        let mut places = self.places(node);
        while places > 0
            && let Some(member) = self.reserve.pop_front()
        {
            match self.invite(node, summons, &member, Role::Member) {
                Ok(_) => places -= 1,
                Err(failure) => self.note_failure(failure),
            }
        }
    }

    /// Invites the first of `candidates` that can be sent to, and keeps the rest in case it fails.
    pub fn invite_first(
        &mut self,
        node: &mut Node,
        summons: &Arc<Summons>,
        mut candidates: VecDeque<Uri>,
        role: Role,
    ) -> bool {
        while let Some(candidate) = candidates.pop_front() {
            match self.invite(node, summons, &candidate, role) {
                Ok(invited) => {
                    invited.substitutes = candidates;
                    return true;
                }
                Err(failure) => self.note_failure(failure),
            }
        }
        false
    }

    pub fn invite(
        &mut self,
        node: &mut Node,
        summons: &Arc<Summons>,
        uri: &Uri,
        role: Role,
    ) -> Result<&mut Invited, Response> {
        let invited = self.try_invite(node, summons, uri, role);
        let participant = invited.map_err(|refusal| refusal.response(&node.config, &summons.headers))?;
        if let Some(admitted) = &mut self.admitted {
            admitted.insert(participant.identity.address.clone());
        }
        match &mut self.participants.push_mut(participant).state {
            State::Invited(invited) => Ok(invited),
            _ => unreachable!("`try_invite` makes an invited participant"),
        }
    }

    fn try_invite(
        &mut self,
        node: &mut Node,
        summons: &Arc<Summons>,
        uri: &Uri,
        role: Role,
    ) -> Result<Participant, Refusal> {
        let address = node.address_of(uri).ok_or(Refusal::NotFound(None))?;
        let is_ours = node.directory.has_user(&address) || node.directory.has_group(&address);
        let configured =
            role == Role::CrisisEntity || self.group.as_ref().is_some_and(|group| group.has_member(&address));
        let elsewhere =
            || node.route(uri, configured).filter(|_| configured || address.domain() != node.config.domain);
        let flow = if is_ours { None } else { Some(elsewhere().ok_or(Refusal::NotFound(None))?) };
        let identity = Identity::named(node, address, None);
        let rights = self.rights(node, &summons.decider, summons.invitation.clone(), &identity, role)?;

        let mut describer = Describer::new(node.config.media_address, self.room.0);
        let host = super::sharing::expected_host(node, &identity.address);
        describer.ports = self.open_ports(node, &self.plan.clone(), host)?;
        let floor = self.floor_params(&rights, false);
        let mut offer = describer.describe(
            &self.model,
            &self.plan,
            |pick| self.model.media[pick.line].clone(),
            |_| floor,
        );
        Qoe::write(self.qoe, &mut offer);
        let request = self.request(
            node,
            summons,
            if is_ours { identity.address.uri() } else { uri.clone() },
            role,
            flow,
            &offer,
        );
        let call = match flow {
            Some(flow) => {
                let call_id = summons.decider.new_call_id(node);
                let call = node.sip.invite(request.with("Call-ID", call_id), flow);
                let limit = if role == Role::Member {
                    node.config.ring_time + RING_MARGIN
                } else {
                    node.config.alert_time
                };
                node.start_timer(Timer::Ring(self.id, call), limit);
                call
            }
            None => node.hand_over(request, &summons.decider, &summons.inviter, Receiver::Role),
        };
        // With someone waiting behind, an entity or a dispatcher is not left to ring for long.
        if flow.is_none() && role != Role::Member {
            node.start_timer(Timer::Ring(self.id, call), node.config.alert_time);
        }
        node.owners.insert(call, Owner::Participant(self.id));
        Ok(Participant {
            call,
            seat: self.next_seat(),
            identity,
            alias: None,
            role,
            state: State::Invited(Box::new(Invited {
                summons: summons.clone(),
                substitutes: VecDeque::new(),
                referral: None,
            })),
            describer,
            host,
            qoe: QoeProfile::Basic,
            wps: None,
            rights,
            floor,
            is_box: false,
            served: false,
        })
    }

    fn request(
        &self,
        node: &Node,
        summons: &Summons,
        uri: Uri,
        role: Role,
        flow: Option<Flow>,
        offer: &Sdp,
    ) -> Request {
        let mut request = Request { headers: summons.headers.clone(), ..Request::new(Method::Invite, uri) };
        let (headers, anonymous) = (&mut request.headers, summons.inviter != summons.shown);
        headers.push("From", summons.shown.header());
        headers.push("To", format_args!("<{}>", request.uri.bare()));
        headers.push("Contact", self.contact(node, flow));
        let may_know = !anonymous || node.trusts(flow);
        match &self.group {
            Some(_) => headers.push("P-Asserted-Identity", self.asserted()),
            None if may_know => headers.push("P-Asserted-Identity", summons.inviter.header()),
            None => {}
        }
        if may_know {
            headers.push("Referred-By", summons.inviter.header());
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
            headers.push("Reject-Contact", "*;automata");
        }
        summons.content.write(&mut request, sdp_part(offer), summons.history.clone());
        request
    }

    pub fn on_progress(&mut self, node: &mut Node, progress: &Response) {
        self.gather_warnings(progress);
        if progress.status == 183 && progress.headers.is("P-Answer-State", "Unconfirmed") {
            self.answer_initiator(node, true);
        } else if progress.status == 180 {
            self.ring_initiator(node);
        }
    }

    pub fn on_answered(&mut self, node: &mut Node, call: CallId, answer: &Response) {
        let Some(position) = self.position(call) else { return };
        let loan = node.loans.remove(&call);
        let heard = node.hear(answer.sdp(), &answer.headers, answer.source);
        let (heard, plan) = match heard
            .and_then(|heard| self.plan_for(&heard.sdp, false).map(|plan| (heard, plan)))
        {
            Ok(media) => media,
            Err(refusal) => {
                return self.on_declined(node, call, &refusal.response(&node.config, &Headers::default()));
            }
        };
        node.timers.cancel(&Timer::Ring(self.id, call));
        let alias = wants_privacy(&answer.headers).then(|| self.next_alias());
        let participant = &mut self.participants[position];
        let State::Invited(invited) = std::mem::replace(&mut participant.state, State::Joined) else {
            return;
        };
        let given = answer.headers.address("P-Asserted-Identity").and_then(|asserted| asserted.name);
        participant.identity = Identity::named(node, participant.identity.address.clone(), given.as_deref());
        (participant.alias, participant.is_box) = (alias, contact_claims(&answer.headers, tags::AUTOMATA));
        participant.qoe = Qoe::read(&heard.sdp).unwrap_or_default().profile;
        participant.wps =
            invited.summons.invitation.wps.filter(|_| participant.qoe == QoeProfile::GovernmentUse);
        let role = participant.role;

        self.gather_warnings(answer);
        if role == Role::CrisisEntity {
            self.set_crisis(node, Crisis::Active);
        }
        // The initiator is seated first, so that the first floor message that the other gets is Taken.
        self.answer_initiator(node, answer.headers.is("P-Answer-State", "Unconfirmed"));
        self.seat(node, position, (&heard, &plan), loan, false);
        self.welcome(node, position);
        Referral::conclude(invited.referral, node, answer);
        if role == Role::CrisisEntity {
            self.invite_dispatcher(node, &invited.summons);
        }
    }

    /// Someone invited has refused, cannot be reached, or has rung for too long.
    pub fn on_declined(&mut self, node: &mut Node, call: CallId, failure: &Response) {
        let Some(position) = self.position(call) else { return };
        let State::Invited(invited) = &mut self.participants[position].state else { return };
        Referral::conclude(invited.referral.take(), node, failure);
        let (summons, substitutes) = (invited.summons.clone(), std::mem::take(&mut invited.substitutes));
        let declined = self.remove(node, position, &Headers::default());
        // The caller of a crisis gets the last entity's response, and anyone else the lowest.
        self.failure.take_if(|_| declined.role == Role::CrisisEntity);
        self.note_failure(passed_on(failure));
        match declined.role {
            Role::CrisisEntity => self.invite_entity(node, &summons, substitutes),
            Role::Dispatcher => drop(self.invite_first(node, &summons, substitutes, Role::Dispatcher)),
            Role::Member => {
                self.take_nested_members(node, failure);
                self.fill_places(node, &summons);
            }
        }
    }

    pub fn note_failure(&mut self, failure: Response) {
        if self.failure.as_ref().is_none_or(|lowest| failure.status < lowest.status) {
            self.failure = Some(failure);
        }
    }

    /// RFC 5318: a group in an ad hoc list has refused, and named its members for us to invite.
    fn take_nested_members(&mut self, node: &Node, failure: &Response) {
        let nested = self.kind == SessionKind::AdHoc
            && failure.status == 403
            && failure.headers.has("P-Refused-URI-List");
        let Some(admitted) = self.admitted.as_mut().filter(|_| nested) else { return };
        let limit = node.config.max_participants;
        let parts = read_parts(&failure.headers, &failure.body).unwrap_or_default();
        let entries = parts
            .iter()
            .filter(|part| uri_list::is_list(part))
            .flat_map(|part| uri_list::read(part, limit).unwrap_or_default());
        for entry in entries {
            let address = node.address_of(&entry.uri).filter(|address| *address != self.initiator);
            if admitted.len() < limit && address.is_some_and(|address| admitted.insert(address)) {
                self.reserve.push_back(entry.uri.without_headers());
            }
        }
        self.failure.take_if(|_| !self.reserve.is_empty());
    }
}
