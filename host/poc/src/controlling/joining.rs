//! Callers: the one who starts a session, and those who join or rejoin it (7.2.1.1, 7.2.1.3.1 step 11, 7.2.1.4).

use talkburst_policy::wit::admission::{self, Situation, Verdict};
use talkburst_policy::wit::floor_policy::{self, Role};
use talkburst_sip::{Endpoint, Headers, Refresher, Response, sdp};

use super::crisis::{Crisis, entities};
use super::inviting::InviteTemplate;
use super::participant::{Calling, Participant, State, ask_rights};
use super::session::Session;
use super::setup::{authorize_anonymity, authorize_qoe, dispatch_role, require_talkburst};
use super::{Caller, Controlling};
use crate::context::Context;
use crate::decider::{Halt, settled};
use crate::node::{Calls, Load, Node, Owner};
use crate::offer::UserPlane;
use crate::request::{Refusal, SessionId, SessionKind, Warning, tags};

/// The most Warning headers that are gathered from those invited.
const MAX_WARNINGS: usize = 8;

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

impl Session {
    /// Step 11.
    fn join(
        &mut self,
        node: &mut Node,
        mut caller: Caller,
        role: Role,
        warning: Option<Warning>,
    ) -> Result<(), Halt> {
        self.plan_for(&caller.invite.offer()?.sdp, true)?;
        self.authorize_joining(&caller, role)?;
        authorize_qoe(&node.context, &mut caller, self.qoe)?;
        let address = &caller.invite.caller.address;
        // A member who calls while being invited takes its own place.
        let own_invitation = self.participants.iter().find(|other| {
            other.identity.address == *address
                && matches!(other.state, State::Invited(_))
                && other.role == role
        });
        let displaced = match own_invitation {
            Some(invited) => Some(invited.call),
            None => self.find_place(&node.context, &node.load, &node.media, &caller)?,
        };
        let (call, invite, decider) = (caller.call, caller.invite.clone(), caller.decider.clone());
        let rights =
            ask_rights(&node.context, &decider, invite.invitation(), &invite.caller, role, self.qoe)?;
        let raises_crisis = invite.headers().is("Priority", tags::CRISIS) && self.crisis == Crisis::None;
        let ask_entities =
            || settled(entities(&node.context, &decider, invite.invitation(), self.group.as_deref()));
        let entities = raises_crisis.then(ask_entities).transpose()?;

        self.add_caller(node, caller, role, rights, warning)?;
        if let Some(position) = displaced.and_then(|displaced| self.position(displaced)) {
            self.remove(node, position, &Headers::default());
        }
        self.answer_initiator(&node.context, &mut node.calls, &mut node.media, false);
        let Some(position) = self.position(call) else { return Ok(()) };
        self.answer_caller(&node.context, &mut node.calls, &mut node.media, position, false, false);
        if let Some(entities) = entities {
            let template =
                InviteTemplate::of_invite(&invite, decider, &self.participants[position], self.kind);
            if let Err(refusal) = entities.and_then(|entities| self.raise_crisis(node, template, entities)) {
                tracing::warn!(
                    "{} asked for crisis handling in {}, and none was found: {refusal:?}",
                    invite.caller.address,
                    self.id
                );
            }
        }
        Ok(())
    }

    /// Steps 11 b and c.
    fn authorize_joining(&self, caller: &Caller, role: Role) -> Result<(), Refusal> {
        let address = &caller.invite.caller.address;
        let was_admitted =
            self.admitted.as_ref().map(|admitted| admitted.contains(address) || *address == self.initiator);
        let by_rule = self.group.as_ref().is_some_and(|group| group.allows(&group.join, address));
        match was_admitted {
            Some(true) => Ok(()),
            _ if !by_rule => Err(Refusal::not_allowed("the caller not being allowed to join")),
            Some(false) if role == Role::Member => {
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
    ) -> Result<Option<talkburst_sip::CallId>, Halt> {
        if self.places(context) > 0 {
            return Ok(None);
        }
        let describe = |participant: &Participant| admission::Participant {
            address: participant.identity.address.to_string(),
            qoe: participant.qoe,
            wps: participant.wps,
            essential: participant.role != Role::Member,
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

    /// Adds a caller who still waits for its answer, and returns its position.
    pub fn add_caller(
        &mut self,
        node: &mut Node,
        caller: Caller,
        role: Role,
        rights: floor_policy::Verdict,
        warning: Option<Warning>,
    ) -> Result<usize, Refusal> {
        let Caller { call, invite, borrowed, served, .. } = caller;
        let offer = invite.offer()?.clone();
        let plan = self.plan_for(&offer.sdp, true)?;

        let host = offer.sole_host();
        let mut local = node.media.local_sdp(self.room);
        if borrowed.is_none() {
            local.ports = self.open_ports(&mut node.media, &plan, host)?;
        }
        let mut warnings = Headers::default();
        for warning in invite.content.warnings().chain(warning) {
            warnings.push("Warning", warning.header(&node.context.config, invite.headers()));
        }
        node.calls.set_owner(call, Owner::Participant(self.id));
        if served {
            node.load.user_joined(&invite.caller.address);
        }
        let participant = Participant {
            call,
            peer_id: self.next_peer_id(),
            alias: invite.anonymous.then(|| self.next_alias()),
            role,
            local,
            host,
            qoe: invite.asked_qoe().profile,
            wps: invite.wps,
            rights,
            asking_rights: None,
            floor: Default::default(),
            is_box: false,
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
            self.answer_caller(
                context,
                calls,
                media,
                0,
                self.kind != SessionKind::Chat || self.crisis == Crisis::Active,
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
        opens: bool,
        unconfirmed: bool,
    ) {
        let State::Calling(calling) =
            std::mem::replace(&mut self.participants[position].state, State::Joined)
        else {
            return;
        };
        let Calling { request, offer, plan, borrowed, warnings, .. } = *calling;
        self.connect(context, calls, media, position, (&offer, &plan, borrowed), opens);
        let participant = &self.participants[position];
        let floor =
            self.floor_params(&participant.rights, opens && participant.rights.highest_priority as u8 > 0);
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
        self.notify_of_joining(context, &mut calls.sip, position);
    }

    /// What follows once someone has joined.
    pub fn notify_of_joining(&mut self, context: &Context, sip: &mut Endpoint, position: usize) {
        self.publish(context, sip, &self.participants[position].shown());
        if self.crisis == Crisis::Active {
            self.inform_of_crisis(sip, &self.participants[position]);
        }
    }
}
