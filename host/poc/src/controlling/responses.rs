//! What the response to an invitation leads to (7.2.1.3.1, 7.2.2.2).

use talkburst_media::Arrival;
use talkburst_policy::wit::floor_policy::Role;
use talkburst_sip::{CallId, Headers, Response, read_parts};

use super::codecs::Voice;
use super::crisis::Crisis;
use super::participant::State;
use super::session::Session;
use crate::context::Context;
use crate::directory::{Device, QoeProfile};
use crate::node::{BorrowedPorts, Calls, Node, Timer};
use crate::offer::{MediaError, Plan, Qoe, RemoteSdp, UserPlane};
use crate::request::{
    Identity, Referral, Refusal, SessionKind, answer_in, contact_claims, given_identity, passed_on, tags,
    uri_list, wants_privacy,
};

impl Session {
    pub fn on_progress(
        &mut self,
        context: &Context,
        calls: &mut Calls,
        media: &mut UserPlane,
        position: usize,
        progress: &Response,
    ) {
        self.gather_warnings(progress);
        let is_unconfirmed = progress.status == 183 && progress.headers.is("P-Answer-State", "Unconfirmed");
        if let State::Invited(invited) = &mut self.participants[position].state {
            invited.has_rung |= progress.status == 180;
            invited.is_automatic |= is_unconfirmed;
        }
        if is_unconfirmed {
            self.answer_initiator(context, calls, media, true);
        } else if progress.status == 180 {
            self.ring_initiator(context, &mut calls.sip);
        }
    }

    /// Takes the media of an invitation's answer, unless the others could not talk with it.
    fn take_answer(
        &mut self,
        node: &mut Node,
        position: usize,
        answer: &Response,
        borrowed: Option<&BorrowedPorts>,
    ) -> Result<(RemoteSdp, Plan), Refusal> {
        let (remote, participant) = (answer_in(&node.context, answer)?, &self.participants[position]);
        let mut plan = self.plan_for(&remote.sdp, false, borrowed.is_none())?;
        if borrowed.is_none() {
            participant.local.ports.check_keys(&mut plan);
        }
        if !plan.keeps_first_of(&self.model.plan) {
            return Err(MediaError::Unencrypted.into());
        }
        let mut voice = Voice::new(&remote.sdp, &plan, true, borrowed);
        voice.speech.talks = !contact_claims(&answer.headers, tags::AUTOMATA);
        let is_urgent = participant.role == Role::CrisisEntity;
        self.check_voice(&node.media, &voice, None, is_urgent)?;
        voice.apply_to(&mut plan);
        self.participants[position].voice = Some(Box::new(voice));
        self.settle_codecs(&mut node.media, is_urgent);
        Ok((remote, plan))
    }

    pub fn on_answered(&mut self, node: &mut Node, call: CallId, answer: &Response) {
        let Some(position) = self.position(call) else { return };
        let (borrowed, device) = (node.handoffs.ports(call).cloned(), node.handoffs.device(call));
        node.handoffs.take_back(call);
        let (remote, plan) = match self.take_answer(node, position, answer, borrowed.as_ref()) {
            Ok(media) => media,
            Err(refusal) => {
                return self.on_declined(
                    node,
                    call,
                    &refusal.response(&node.context.config, &Headers::default()),
                );
            }
        };
        node.timers.cancel(&Timer::Ring(self.id, call));
        let was_anonymous =
            matches!(&self.participants[position].state, State::Invited(invited) if invited.is_anonymous);
        let alias = (was_anonymous || wants_privacy(&answer.headers)).then(|| self.next_alias());
        let participant = &mut self.participants[position];
        let State::Invited(invited) = std::mem::replace(&mut participant.state, State::Joined) else {
            return;
        };
        let given = given_identity(&answer.headers).and_then(|given| given.name);
        participant.identity =
            Identity::named(&node.context, participant.identity.address.clone(), given.as_deref());
        (participant.alias, participant.is_box) = (alias, contact_claims(&answer.headers, tags::AUTOMATA));
        participant.takes_messages = contact_claims(&answer.headers, tags::DISCRETE_MEDIA);
        participant.takes_follow_on = contact_claims(&answer.headers, tags::FDCFO);
        participant.qoe = Qoe::read(&remote.sdp).unwrap_or_default().profile;
        participant.wps =
            invited.template.inviter.invitation.wps.filter(|_| participant.qoe == QoeProfile::GovernmentUse);
        participant.device = device.or_else(|| answer.headers.address("Contact").as_ref().map(Device::of));
        let (role, is_unconfirmed) = (participant.role, answer.headers.is("P-Answer-State", "Unconfirmed"));
        let arrival = if participant.is_box {
            Arrival::Records
        } else if invited.is_latecomer {
            Arrival::Joins
        } else if invited.is_automatic || is_unconfirmed {
            Arrival::AnswersAutomatically
        } else {
            Arrival::Answers
        };

        self.gather_warnings(answer);
        if role == Role::CrisisEntity {
            self.set_crisis(&node.context, &mut node.calls, &mut node.media, Crisis::Active);
        }
        // The initiator is connected first, so that the first floor message that the other gets is Taken.
        self.answer_initiator(&node.context, &mut node.calls, &mut node.media, is_unconfirmed);
        self.connect(
            &node.context,
            &mut node.calls,
            &mut node.media,
            position,
            (&remote, &plan, borrowed),
            arrival,
        );
        self.notify_of_joining(&mut node.calls.sip, position);
        self.note_return(node, call);
        self.retrieve_for(node, position);
        Referral::conclude(invited.referral, &mut node.calls.sip, answer);
        if role == Role::CrisisEntity {
            self.invite_dispatcher(node, &invited.template, invited.template.decider.branch());
        }
        let address = self.participants[position].identity.address.clone();
        if arrival != Arrival::Records {
            if self.find_raiser(&address) {
                self.note_raiser(call);
            }
            self.dismiss_box_if_full(node, &address);
        }
    }

    /// Someone invited has refused, cannot be reached, or has rung for too long.
    pub fn on_declined(&mut self, node: &mut Node, call: CallId, failure: &Response) {
        let Some(position) = self.position(call) else { return };
        if self.on_return_failed(node, position, failure.status) {
            return;
        }
        let State::Invited(invited) = &mut self.participants[position].state else { return };
        Referral::conclude(invited.referral.take(), &mut node.calls.sip, failure);
        let (template, substitutes) = (invited.template.clone(), std::mem::take(&mut invited.substitutes));
        let was_reached = invited.has_rung || !matches!(failure.status, 404 | 408 | 480 | 500..600);
        // Only where it has answered, and we refuse that answer, is there a BYE to carry the warning.
        let mut bye = Headers::default();
        bye.copy(&failure.headers, &["Warning"]);
        let declined = self.remove(node, position, &bye);
        if was_reached {
            self.excuse(&declined);
        }
        // The caller of a crisis gets the last entity's response, and anyone else the lowest.
        self.failure.take_if(|_| declined.role == Role::CrisisEntity);
        let mut passed = passed_on(failure);
        if failure.status == 488 && self.is_short_of_conversion(&node.media) {
            passed.headers.append(Refusal::from(MediaError::NoConversion).warning(&node.context.config));
        }
        self.gather_warnings(failure);
        self.note_failure(passed);
        match declined.role {
            Role::CrisisEntity => self.invite_entity(node, substitutes),
            Role::Dispatcher => drop(self.invite_first(node, &template, substitutes, Role::Dispatcher)),
            Role::Member => {
                self.take_nested_members(&node.context, failure);
                self.fill_places(node, &template);
            }
        }
    }

    pub fn note_failure(&mut self, failure: Response) {
        if self.failure.as_ref().is_none_or(|lowest| failure.status < lowest.status) {
            self.failure = Some(failure);
        }
    }

    /// RFC 5318: a group in an ad hoc list has refused, and named its members for us to invite.
    fn take_nested_members(&mut self, context: &Context, failure: &Response) {
        let nested = self.kind == SessionKind::AdHoc
            && failure.status == 403
            && failure.headers.has("P-Refused-URI-List");
        let Some(admitted) = self.admitted.as_mut().filter(|_| nested) else { return };
        let limit = context.config.max_participants;
        let parts = read_parts(&failure.headers, &failure.body).unwrap_or_default();
        let entries = parts
            .iter()
            .filter(|part| uri_list::is_list(part))
            .flat_map(|part| uri_list::read(part, limit).unwrap_or_default());
        for entry in entries {
            let address = context.address_of(&entry.uri).filter(|address| *address != self.initiator);
            if admitted.len() < limit && address.is_some_and(|address| admitted.insert(address)) {
                self.reserve.push_back(entry.uri.without_headers());
            }
        }
        self.failure.take_if(|_| !self.reserve.is_empty());
    }
}
