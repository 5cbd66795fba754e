//! Callers: the one who starts a session, and those who join or rejoin it (7.2.1.1, 7.2.1.3.1 step 11, 7.2.1.4).

use std::sync::Arc;

use talkburst_media::Arrival;
use talkburst_policy::wit::admission::{self, Situation, Verdict};
use talkburst_policy::wit::floor_policy::{self, Role};
use talkburst_sip::{CallId, Endpoint, Headers, Refresher, Response, sdp};

use super::codecs::Voice;
use super::crisis::{Crisis, entities};
use super::inviting::InviteTemplate;
use super::participant::{Calling, Participant, State, ask_rights, remote_position};
use super::returning::Relayed;
use super::session::Session;
use super::setup::{authorize_anonymity, authorize_qoe, dispatch_role, require_talkburst};
use super::{Caller, Controlling};
use crate::context::Context;
use crate::decider::{Halt, settled};
use crate::directory::{Address, Device};
use crate::node::{Calls, Load, Node, Owner};
use crate::offer::{UserPlane, has_upcc};

use crate::request::{Invite, Referral, Refusal, SessionId, SessionKind, Warning, no_entity_warning, tags};

/// The most Warning headers that are gathered from those invited.
const MAX_WARNINGS: usize = 8;

/// However low the limit on participants is, this many can raise a crisis in one session.
const MIN_CRISIS_PLACES: usize = 100;

impl Controlling {
    /// 7.2.1.4.
    pub fn rejoin(&mut self, node: &mut Node, caller: Caller, id: SessionId) -> Result<(), Halt> {
        let group = self.sessions.get(&id).ok_or(Refusal::NotFound(None))?.group.as_deref();
        require_talkburst(&caller.invite)?;
        authorize_anonymity(&caller.invite, group)?;
        let role = group.map_or(Ok(Role::Member), |group| dispatch_role(&caller.invite, group))?;
        self.join(node, caller, id, role, false)
    }

    /// `meant_to_start` is true of a caller who did not know that the session exists.
    pub(super) fn join(
        &mut self,
        node: &mut Node,
        caller: Caller,
        id: SessionId,
        role: Role,
        meant_to_start: bool,
    ) -> Result<(), Halt> {
        let warning = meant_to_start.then_some(Warning::SessionExists);
        self.with_session(node, id, |session, node| session.join(node, caller, role, warning))
            .unwrap_or(Err(Refusal::NotFound(None).into()))
    }
}

/// Only another node says which call of a client it relays.
fn relayed(context: &Context, invite: &Invite) -> Option<Box<Relayed>> {
    let source =
        invite.request.source.filter(|source| context.config.clustered && context.trusts(Some(*source)))?;
    let (device, replaces) =
        invite.headers().get(tags::RELAYED).filter(|_| invite.headers().is_direct())?.split_once(' ')?;
    let node =
        invite.contact.as_ref().and_then(|contact| contact.uri.socket_address()).unwrap_or(source.remote);
    Some(Box::new(Relayed { node, device: device.parse().ok()?, replaces: replaces.to_owned() }))
}

impl Session {
    /// Step 11.
    fn join(
        &mut self,
        node: &mut Node,
        mut caller: Caller,
        role: Role,
        warning: Option<Warning>,
    ) -> Result<(), Halt> {
        self.plan_for(&caller.invite.offer()?.sdp, true, false)?;
        let address = caller.invite.caller.address.clone();
        // A device that calls again takes its own place, and so does a member who calls while being invited.
        // If it called before it had registered, it was known only by its contact then.
        let by_contact = caller.invite.contact.as_ref().map(Device::of);
        let is_own = |other: &&Participant| {
            other.identity.address == address
                && !other.is_box
                && other.device.is_none_or(|device| device == caller.device || Some(device) == by_contact)
        };
        let own = self.participants.iter().find(is_own);
        let awaited = self.awaited_as(&address);
        let role = awaited.filter(|awaited| *awaited == Role::Dispatcher).unwrap_or(role);
        let role = if self.is_entity(&address)
            || (awaited == Some(Role::CrisisEntity) && self.crisis != Crisis::None)
        {
            Role::CrisisEntity
        } else {
            own.map_or(role, |own| if role == Role::Member { own.role } else { role })
        };
        let is_emergency = caller.invite.headers().is("Priority", tags::CRISIS)
            || self.group.as_ref().is_some_and(|group| group.crisis_entity.is_some());
        if own.is_none() && awaited.is_none() && role != Role::CrisisEntity {
            self.authorize_joining(&address, role, is_emergency)?;
        }
        authorize_qoe(&node.context, &mut caller, self.qoe)?;

        let is_over_limit = (is_emergency || role == Role::CrisisEntity)
            && self.participants.len()
                < node.context.config.max_participants.saturating_mul(2).max(MIN_CRISIS_PLACES);
        let displaced = match own {
            None if !is_over_limit => self.find_place(&node.context, &node.load, &node.media, &caller)?,
            _ => None,
        };
        let own = own.map(|own| own.call);
        let (call, invite, decider) = (caller.call, caller.invite.clone(), caller.decider.clone());
        let rights =
            ask_rights(&node.context, &decider, invite.invitation(), &invite.caller, role, self.qoe)?;
        let ask_entities =
            || settled(entities(&node.context, &decider, invite.invitation(), self.group.as_deref()));
        let entities = (is_emergency && self.crisis == Crisis::None).then(ask_entities).transpose()?;

        self.add_caller(node, caller, role, rights, warning, own.or(displaced))?;
        if let Some(position) = displaced.and_then(|displaced| self.position(displaced)) {
            let displaced = self.vacate(node, position);
            self.excuse(&displaced);
        }
        let was_raiser = self.find_raiser(&address) || own.is_some_and(|own| self.is_raiser(own));
        let arrival = own
            .and_then(|own| self.position(own))
            .map_or(Arrival::Joins, |position| self.succeed(node, position));
        self.dismiss_box_if_full(node, &address);
        if own.or(displaced).is_some() {
            self.settle_codecs(&mut node.media, invite.is_urgent());
        }
        if role == Role::CrisisEntity {
            self.on_entity_present(node);
        }
        self.answer_initiator(&node.context, &mut node.calls, &mut node.media, false);
        let Some(position) = self.position(call) else { return Ok(()) };
        self.answer_caller(&node.context, &mut node.calls, &mut node.media, position, arrival, false);
        self.note_return(node, call);
        if address != self.initiator {
            self.retrieve_for(node, position);
        }
        match entities {
            Some(Ok(entities)) => {
                let template =
                    InviteTemplate::of_invite(&invite, decider, &self.participants[position], self.kind);
                self.raise_crisis(node, Arc::new(template), entities, Some(call));
            }
            Some(Err(refusal)) => {
                tracing::warn!(
                    "{address} asked for crisis handling in {}, and none was found: {refusal:?}",
                    self.id
                );
                node.calls.sip.modify(call, no_entity_warning(&node.context));
            }
            None if is_emergency || was_raiser => self.note_raiser(call),
            None => {}
        }
        Ok(())
    }

    /// Ends a caller's earlier leg, or its invitation.
    fn succeed(&mut self, node: &mut Node, earlier: usize) -> Arrival {
        let mut arrival = Arrival::Joins;
        if let State::Invited(invited) = &mut self.participants[earlier].state {
            Referral::conclude(invited.referral.take(), &mut node.calls.sip, &Response::new(200));
            arrival = if invited.is_latecomer { Arrival::Joins } else { Arrival::Answers };
        }
        self.vacate(node, earlier);
        arrival
    }

    /// Whether someone is the session's crisis entity, or is being invited as that.
    pub fn is_entity(&self, address: &Address) -> bool {
        self.participants.iter().any(|one| one.role == Role::CrisisEntity && one.identity.address == *address)
    }

    /// Steps 11 b and c. A member who raises a crisis need not be among those selected.
    fn authorize_joining(&self, address: &Address, role: Role, is_emergency: bool) -> Result<(), Refusal> {
        if self.emergency.as_ref().is_some_and(|emergency| emergency.expelled.contains(address)) {
            return Err(Refusal::not_allowed("the crisis handling entity having expelled the caller"));
        }
        if self.awaits_members() && role == Role::Member && !is_emergency {
            return Err(Refusal::Overloaded(1, "The group's members are not known yet"));
        }
        let was_admitted = self.admitted.as_ref().map(|admitted| {
            admitted.contains(address)
                || (*address == self.initiator
                    && self.group.as_ref().is_none_or(|group| group.allows(&group.initiate, address)))
        });
        let by_rule = self.group.as_ref().is_some_and(|group| group.allows(&group.join, address));
        match was_admitted {
            Some(true) => Ok(()),
            _ if !by_rule => Err(Refusal::not_allowed("the caller not being allowed to join")),
            Some(false) if role == Role::Member && !is_emergency => {
                Err(Refusal::not_allowed("the caller not being among those selected"))
            }
            _ => Ok(()),
        }
    }

    /// Step 11 f. Returns who must leave to make room, if anyone.
    fn find_place(
        &self,
        context: &Context,
        load: &Load,
        media: &UserPlane,
        caller: &Caller,
    ) -> Result<Option<CallId>, Halt> {
        if self.has_place_for(context, &caller.invite.caller.address) {
            return Ok(None);
        }
        let describe = |participant: &Participant| admission::Participant {
            address: participant.identity.address.to_string(),
            qoe: participant.qoe,
            wps: participant.wps,
            essential: participant.role != Role::Member || self.is_raiser(participant.call),
        };
        let situation = Situation::FullSession(self.participants.iter().map(describe).collect());
        let question = admission::Question {
            invitation: caller.invite.invitation(),
            situation,
            load_percent: load.percent(&context.config, media),
        };
        match caller.decider.ask(context, question)? {
            Verdict::Displace(position) => {
                Ok(self.participants.get(position as usize).map(|displaced| displaced.call))
            }
            Verdict::RetryAfter(seconds) => Err(Refusal::Overloaded(seconds, "The session is full").into()),
            Verdict::Busy | Verdict::Admit => Err(Refusal::Busy(Some(Warning::TooManyParticipants)).into()),
        }
    }

    /// Adds a caller who still waits for its answer, and returns its position. `replaced` is about to leave for it.
    pub fn add_caller(
        &mut self,
        node: &mut Node,
        caller: Caller,
        role: Role,
        rights: floor_policy::Verdict,
        warning: Option<Warning>,
        replaced: Option<CallId>,
    ) -> Result<usize, Refusal> {
        let Caller { call, invite, device, borrowed, served, .. } = caller;
        let offer = invite.offer()?.clone();
        let plan = self.plan_for(&offer.sdp, true, false)?;
        let voice = Voice::new(&offer.sdp, &plan, false, borrowed.as_ref());
        let is_urgent = invite.is_urgent();
        self.check_voice(&node.media, &voice, replaced, is_urgent)?;

        let host = offer.sole_host();
        let mut local = node.media.local_sdp(self.room);
        local.is_recorded = self.is_recorded();
        local.has_upcc = has_upcc(&offer.sdp) && !self.kind.is_dispatch();
        if borrowed.is_none() {
            // A device that calls again is about to give back the ports that it had.
            let is_back = self
                .participants
                .iter()
                .any(|own| own.identity.address == invite.caller.address && own.device == Some(device));
            let is_phone =
                node.context.directory.user(&invite.caller.address).is_some_and(|user| user.plain_phone);
            local.ports = self.open_ports(
                &mut node.media,
                &plan,
                host.map(|host| (host, is_phone)),
                is_urgent || is_back,
            )?;
        }
        let mut warnings = Headers::default();
        for warning in invite.content.warnings().chain(warning) {
            warnings.push("Warning", warning.header(&node.context.config, invite.headers()));
        }
        node.calls.set_owner(call, Owner::Participant(self.id));
        if served {
            node.load.device_joined(&invite.caller.address, device);
        }
        let participant = Participant {
            call,
            peer_id: self.next_peer_id(),
            device: Some(device),
            seen_online: None,
            alias: invite.anonymous.then(|| self.next_alias()),
            role,
            local,
            voice: Some(Box::new(voice)),
            slots: Box::default(),
            revision: self.model.revision,
            takes_messages: invite.contact_claims(tags::DISCRETE_MEDIA),
            takes_follow_on: invite.contact_claims(tags::FDCFO),
            joined_as: u32::MAX,
            host,
            qoe: invite.asked_qoe().profile,
            wps: invite.wps,
            rights,
            asking_rights: None,
            floor: Default::default(),
            relayed: relayed(&node.context, &invite),
            position: remote_position(&node.context, &invite.caller.address, &invite.request),
            is_box: false,
            has_called: true,
            served,
            state: State::Calling(Box::new(Calling {
                request: invite.request,
                offer,
                plan,
                borrowed,
                warnings,
                has_rung: false,
            })),
            identity: invite.caller,
        };
        self.participants.push(participant);
        if replaced.is_none() {
            self.settle_codecs(&mut node.media, is_urgent);
        }
        Ok(self.participants.len() - 1)
    }

    /// The one who started the session, while it waits for our answer.
    fn waiting_initiator(&mut self) -> Option<&mut Calling> {
        match &mut self.participants.first_mut().filter(|first| first.peer_id.0 == 1)?.state {
            State::Calling(calling) => Some(calling),
            _ => None,
        }
    }

    /// 7.2.1.1: the warnings of those invited reach the initiator.
    pub fn gather_warnings(&mut self, response: &Response) {
        let Some(calling) = self.waiting_initiator() else { return };
        for warning in response.headers.list("Warning") {
            if calling.warnings.iter().count() < MAX_WARNINGS
                && calling.warnings.iter().all(|(_, known)| known != warning)
            {
                calling.warnings.push("Warning", warning);
            }
        }
    }

    pub fn ring_initiator(&mut self, context: &Context, sip: &mut Endpoint) {
        let Some(calling) = self.waiting_initiator().filter(|calling| !calling.has_rung) else { return };
        calling.has_rung = true;
        let (source, warnings) = (calling.request.source, calling.warnings.clone());
        let ringing = Response { headers: warnings, ..Response::new(180) };
        sip.progress(
            self.participants[0].call,
            ringing
                .with("Contact", self.contact(context, source))
                .with("P-Asserted-Identity", self.asserted()),
        );
    }

    /// In a crisis the initiator is answered only once the entity has (7.2.1.28.1).
    pub fn answer_initiator(
        &mut self,
        context: &Context,
        calls: &mut Calls,
        media: &mut UserPlane,
        unconfirmed: bool,
    ) {
        if self.crisis != Crisis::Requested && self.waiting_initiator().is_some() {
            let opens = self.kind != SessionKind::Chat || self.crisis == Crisis::Active;
            self.answer_caller(
                context,
                calls,
                media,
                0,
                if opens { Arrival::Opens } else { Arrival::Joins },
                unconfirmed,
            );
        }
    }

    fn answer_caller(
        &mut self,
        context: &Context,
        calls: &mut Calls,
        media: &mut UserPlane,
        position: usize,
        arrival: Arrival,
        unconfirmed: bool,
    ) {
        let State::Calling(calling) =
            std::mem::replace(&mut self.participants[position].state, State::Joined)
        else {
            return;
        };
        let Calling { request, offer, mut plan, borrowed, warnings, .. } = *calling;
        self.participants[position].voice.iter_mut().for_each(|voice| voice.apply_to(&mut plan));
        self.connect(context, calls, media, position, (&offer, &plan, borrowed), arrival);
        let participant = &self.participants[position];
        let floor = self.floor_params(
            &participant.rights,
            arrival == Arrival::Opens && participant.rights.highest_priority as u8 > 0,
        );
        let mut response = Response { headers: warnings, ..Response::new(200) }
            .with("Contact", self.contact(context, request.source))
            .with("P-Asserted-Identity", self.asserted());
        if unconfirmed {
            response.headers.push("P-Answer-State", "Unconfirmed");
        }
        let participant = &mut self.participants[position];
        let answer = participant.local.answer(&offer.sdp, &plan, floor, self.qoe);
        calls.accept(
            participant.call,
            response.with_body(sdp::CONTENT_TYPE, answer.to_text()),
            Refresher::Caller,
        );
        self.notify_of_joining(&mut calls.sip, position);
    }

    /// What follows once someone has joined.
    pub fn notify_of_joining(&mut self, sip: &mut Endpoint, position: usize) {
        self.note_presence_of(self.participants[position].shown());
        if self.crisis == Crisis::Active {
            self.inform_of_crisis(sip, &self.participants[position]);
        }
    }
}
