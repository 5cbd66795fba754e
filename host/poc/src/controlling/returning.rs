//! Calling back those who were in a session when its node was lost.
//!
//! A device that still has its old call gets an INVITE that replaces it (RFC 3891). One that cannot do that has the old
//! call ended first. One that is out of reach is called when it registers again.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use talkburst_media::PeerId;
use talkburst_policy::wit::floor_policy::Role;
use talkburst_policy::wit::types::Invitation;
use talkburst_sip::{CallId, Dialog, Method, Request, Uri};

use super::Controlling;
use super::crisis::Crisis;
use super::inviting::InviteTemplate;
use super::participant::{Invited, Participant, State};
use super::session::Session;
use crate::directory::{Address, Device};
use crate::node::{Node, Timer};
use crate::recall::Recalled;
use crate::request::{Identity, Return, cause, reason, tags};

/// How long a device has to end its old call before it is invited again.
const AFTER_BYE: Duration = Duration::from_millis(300);
/// How long a crisis waits for the entity that it had, before it turns to the others too.
const ENTITY_PATIENCE: Duration = Duration::from_secs(5);

/// How often someone is tried whose registration we would not hear of.
const RETRY: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, PartialEq)]
enum Attempt {
    Replacing,
    /// It is still answered automatically, since its user has never left.
    AfterBye,
    Ordinary,
    /// An ordinary one to all of its user's devices, since a crisis cannot wait for one of them.
    AnyDevice,
}

#[derive(Clone, Copy, PartialEq)]
enum Step {
    Due(Attempt, Instant),
    UnderWay(Attempt, PeerId),
    Offline,
}

pub(super) struct Returning {
    pub who: Recalled,
    step: Step,
    given_up_at: Instant,
    /// Its place in the session is still its own, whatever the limit is.
    has_place: bool,
}

/// A participant whose call comes through another node of the cluster.
pub(super) struct Relayed {
    pub node: SocketAddr,
    pub device: Device,
    /// It names the client's call with that node.
    pub replaces: String,
}

pub(super) fn hang_up_old_call(node: &mut Node, who: &Recalled) {
    let adopted =
        |dialog: &Dialog| Some(Dialog { flow: node.context.adopted(dialog.flow)?, ..dialog.clone() });
    if let Some(dialog) = who.dialog.as_ref().and_then(adopted) {
        node.calls
            .sip
            .hang_up_for_another(&dialog, reason(cause::SERVER_STOPPING, "The call's server is gone"));
    }
}

fn first_attempt(who: &Recalled) -> Attempt {
    if who.dialog.is_some() || who.relayed.is_some() { Attempt::Replacing } else { Attempt::Ordinary }
}

fn may_be_same(one: Option<Device>, other: Option<Device>) -> bool {
    one.zip(other).is_none_or(|(one, other)| one == other)
}

impl Controlling {
    /// Calls back those whose calls came through a node that is gone.
    pub fn on_relay_lost(&mut self, node: &mut Node, relay: SocketAddr) {
        let is_cut_off =
            |one: &Participant| one.relayed.as_ref().is_some_and(|relayed| relayed.node == relay);
        for id in self.sessions_where(|session| session.participants.iter().any(is_cut_off)) {
            self.with_session(node, id, |session, node| {
                let mut cut_off = Vec::new();
                while let Some(position) = session.participants.iter().position(is_cut_off) {
                    cut_off.push(session.recalled(&session.participants[position], &|_| None));
                    session.vacate(node, position);
                }
                session.call_back(node, cut_off, true);
            });
        }
    }
}

impl Session {
    /// For invitations that no participant has asked for. They come from the group itself, but in a crisis its entity
    /// and its raisers are called in a raiser's name.
    pub fn own_template(&self, node: &mut Node, to: Option<&Recalled>) -> InviteTemplate {
        let mut cause =
            Request::new(Method::Invite, self.target.uri()).with("Call-ID", self.own_call_id(node));
        if self.crisis != Crisis::None {
            cause.headers.push("Priority", tags::CRISIS);
        }
        let is_raiser = |one: &&Recalled| one.has_raised_crisis && !one.is_anonymous;
        let raiser = match to {
            Some(to) if to.role == Role::CrisisEntity => {
                self.returning.iter().map(|one| &one.who).find(is_raiser).map(|one| &one.address).or_else(
                    || {
                        self.joined()
                            .find(|one| self.is_raiser(one.call) && one.alias.is_none())
                            .map(|one| &one.identity.address)
                    },
                )
            }
            to => to
                .filter(|to| to.has_raised_crisis && node.context.directory.has_user(&to.address))
                .map(|to| &to.address),
        };
        let inviter = Identity::named(&node.context, raiser.unwrap_or(&self.target).clone(), None);
        let invitation = Invitation {
            caller: inviter.party(false),
            target: self.target.to_string(),
            crisis: self.crisis != Crisis::None,
            qoe: self.qoe.unwrap_or_default().profile,
            wps: to.and_then(|to| to.wps),
        };
        let (cause, group) = (Arc::new(cause), self.group.as_ref().map(|group| &group.address));
        let decider = node.deciders.unprompted(&node.context, &cause, group);
        let mut template = InviteTemplate::new(&cause.headers, decider, invitation, inviter.clone(), inviter);
        template.carry_priority();
        template
    }

    pub fn call_back(&mut self, node: &mut Node, people: Vec<Recalled>, have_places: bool) {
        let (now, given_up_at) =
            (node.context.now.instant, node.context.after(node.context.config.recall_time));
        self.arrivals_before_recall = self.arrivals;
        for who in people {
            let is_its =
                |address: &Address, device| *address == who.address && may_be_same(device, who.device);
            if self.returning.iter().any(|one| is_its(&one.who.address, one.who.device)) {
                continue;
            }
            self.admitted.iter_mut().for_each(|admitted| _ = admitted.insert(who.address.clone()));
            match self
                .participants
                .iter()
                .position(|one| !one.is_box && is_its(&one.identity.address, one.device))
            {
                Some(position) => {
                    hang_up_old_call(node, &who);
                    if who.has_raised_crisis {
                        self.note_raiser(self.participants[position].call);
                    }
                }
                None => self.returning.push(Returning {
                    step: Step::Due(first_attempt(&who), now),
                    who,
                    given_up_at,
                    has_place: have_places,
                }),
            }
        }
        self.returning.sort_by_key(|one| (one.who.role == Role::Member, !one.who.has_raised_crisis));
        self.entities_due = self
            .lacks_entity()
            .then(|| now + if self.awaits_entity() { ENTITY_PATIENCE } else { Duration::ZERO });
        self.on_recall_due(node);
    }

    fn lacks_entity(&self) -> bool {
        self.crisis != Crisis::None && self.joined().all(|one| one.role != Role::CrisisEntity)
    }

    pub fn awaits_entity(&self) -> bool {
        self.returning.iter().any(|one| one.who.role == Role::CrisisEntity)
    }

    pub fn is_calling_back(&self, peer: PeerId) -> bool {
        self.returning.iter().any(|one| matches!(one.step, Step::UnderWay(_, own) if own == peer))
    }

    /// The role of someone who is waited for.
    pub fn awaited_as(&self, address: &Address) -> Option<Role> {
        self.returning.iter().find(|one| one.who.address == *address).map(|one| one.who.role)
    }

    pub fn on_recall_due(&mut self, node: &mut Node) {
        let (now, awaited_entity) = (node.context.now.instant, self.awaits_entity());
        let is_overdue = self.entities_due.take_if(|due| *due <= now).is_some();
        let is_silent_entity = |one: &Participant| {
            one.role == Role::CrisisEntity
                && one.device.is_some()
                && self.is_calling_back(one.peer_id)
                && matches!(&one.state, State::Invited(invited) if !invited.has_rung)
        };
        if let Some(position) = self.participants.iter().position(is_silent_entity).filter(|_| is_overdue) {
            self.on_return_failed(node, position, 408);
        }
        let template = Arc::new(self.own_template(node, None).for_devices());
        let mut position = 0;
        while let Some(one) = self.returning.get(position) {
            let step = match one.step {
                Step::Due(attempt, due) if due <= now => {
                    self.invite_back(node, (one.who.clone(), one.has_place), attempt, &template)
                }
                step => Some(step).filter(|_| now < one.given_up_at),
            };
            match step {
                Some(step) => (self.returning[position].step, position) = (step, position + 1),
                None => drop(self.returning.remove(position)),
            }
        }
        if is_overdue || (awaited_entity && !self.awaits_entity()) {
            self.turn_to_entities(node);
        }
        self.watch_returning(node);
    }

    /// The entity that the crisis had is not back. While it is still waited for, only the others are tried.
    fn turn_to_entities(&mut self, node: &mut Node) {
        let is_awaited = |entity: &Uri| {
            node.context.address_of(entity).and_then(|address| self.awaited_as(&address))
                == Some(Role::CrisisEntity)
        };
        let is_being_tried =
            |one: &Participant| one.role == Role::CrisisEntity && !self.is_calling_back(one.peer_id);
        if self.lacks_entity() && !self.participants.iter().any(is_being_tried) {
            let all =
                self.emergency.iter().flat_map(|emergency| &emergency.entities).flat_map(|(_, all)| all);
            let others = all.filter(|entity| !is_awaited(entity)).cloned().collect();
            self.invite_entity(node, others);
        }
    }

    fn watch_returning(&self, node: &mut Node) {
        let due = |one: &Returning| if let Step::Due(_, due) = one.step { due } else { one.given_up_at };
        match self.returning.iter().map(due).chain(self.entities_due).min() {
            Some(due) => node.timers.set(Timer::Recall(self.id), due),
            None => node.timers.cancel(&Timer::Recall(self.id)),
        }
    }

    /// `None` if it cannot be called.
    fn invite_back(
        &mut self,
        node: &mut Node,
        (mut who, has_place): (Recalled, bool),
        mut attempt: Attempt,
        template: &Arc<InviteTemplate>,
    ) -> Option<Step> {
        let (presences, now) = (&node.presences, node.context.now.unix);
        let is_elsewhere = |device| {
            presences.binding_of(&who.address, device, now).is_none()
                && presences.bindings(&who.address, now).next().is_some()
        };
        if attempt == Attempt::Replacing && who.device.is_some_and(is_elsewhere) {
            hang_up_old_call(node, &who);
            attempt = Attempt::Ordinary;
        }
        who.device.take_if(|_| attempt == Attempt::AnyDevice);
        let is_special = who.has_raised_crisis || who.role == Role::CrisisEntity || who.wps.is_some();
        let template = if is_special {
            Arc::new(self.own_template(node, Some(&who)).for_devices())
        } else {
            template.clone()
        };
        let replaces = who.relayed.clone().or_else(|| Some(who.dialog.as_ref()?.replaces()));
        let returning = Return {
            device: who.device,
            replaces: replaces.filter(|_| attempt == Attempt::Replacing),
            has_never_left: matches!(attempt, Attempt::Replacing | Attempt::AfterBye),
        };
        let invited = Invited {
            is_anonymous: who.is_anonymous,
            returning: Some(returning),
            ..Invited::new(&template, who.address.uri())
        };
        let role = if who.role == Role::CrisisEntity && self.crisis == Crisis::None {
            Role::Member
        } else {
            who.role
        };
        let is_exempt = has_place || role == Role::CrisisEntity || who.has_raised_crisis;
        if (self.places(&node.context) == 0 && !is_exempt) || self.invite(node, invited, role).is_err() {
            tracing::warn!("{} cannot be called back to {}", who.address, self.target);
            hang_up_old_call(node, &who);
            return None;
        }
        let participant = self.participants.last_mut()?;
        participant.device = who.device;
        Some(Step::UnderWay(attempt, participant.peer_id))
    }

    /// Takes the failure of a participant's invitation. Returns whether that was a call back, which is then dealt with.
    pub fn on_return_failed(&mut self, node: &mut Node, position: usize, status: u16) -> bool {
        let (peer, now) = (self.participants[position].peer_id, node.context.now.instant);
        let attempt_on = |(index, one): (usize, &Returning)| match one.step {
            Step::UnderWay(attempt, own) if own == peer => Some((index, attempt)),
            _ => None,
        };
        let Some((index, attempt)) = self.returning.iter().enumerate().find_map(attempt_on) else {
            return false;
        };
        let has_rung =
            matches!(&self.participants[position].state, State::Invited(invited) if invited.has_rung);
        let declined = self.vacate(node, position);
        if attempt == Attempt::Replacing && status != 481 {
            hang_up_old_call(node, &self.returning[index].who);
        }
        let Returning { who, given_up_at, .. } = &self.returning[index];
        let (context, is_entity) = (&node.context, who.role == Role::CrisisEntity);
        let devices = node.presences.bindings(&who.address, context.now.unix).count();
        let is_elsewhere =
            devices == 0 && (context.next_hop().is_some() || !context.directory.has_user(&who.address));
        let next = match (attempt, status) {
            (_, 600..) => None,
            _ if has_rung => None,
            (_, 408 | 480 | 502..=504) if is_elsewhere => {
                Some(Step::Due(first_attempt(who), now + RETRY)).filter(|_| now + RETRY < *given_up_at)
            }
            (Attempt::Replacing | Attempt::AfterBye | Attempt::Ordinary, 404 | 408 | 480 | 502..=504)
                if is_entity && who.device.is_some() && devices > 1 =>
            {
                Some(Step::Due(Attempt::AnyDevice, now))
            }
            (_, 404 | 408 | 480 | 502..=504) => Some(Step::Offline),
            (Attempt::Replacing, 481) => Some(Step::Due(Attempt::Ordinary, now)),
            (Attempt::Replacing, _) => Some(Step::Due(Attempt::AfterBye, now + AFTER_BYE)),
            _ => None,
        };
        match next {
            Some(step) => self.returning[index].step = step,
            None => {
                let was_in_call = self.returning.remove(index).who.dialog.is_some();
                self.closing |= was_in_call && self.ends_with(&declined);
                self.excuse(&declined);
                if declined.role == Role::CrisisEntity {
                    self.entities_due = Some(now);
                }
            }
        }
        self.watch_returning(node);
        true
    }

    /// Returns whether anyone of this address was waited for.
    pub fn stop_awaiting(&mut self, node: &mut Node, address: &Address) -> bool {
        self.returning
            .extract_if(.., |one| one.who.address == *address)
            .map(|one| hang_up_old_call(node, &one.who))
            .count()
            > 0
    }

    /// A user has registered or published.
    pub fn call_back_online(&mut self, node: &mut Node, user: &Address) {
        let is_waiting = |one: &&mut Returning| one.step == Step::Offline && one.who.address == *user;
        let mut has_found = false;
        for one in self.returning.iter_mut().filter(is_waiting) {
            (one.step, has_found) = (Step::Due(first_attempt(&one.who), node.context.now.instant), true);
        }
        if has_found {
            self.on_recall_due(node);
        }
    }

    /// Someone has joined, by answering or by calling, and may be one who was waited for.
    pub fn note_return(&mut self, node: &mut Node, call: CallId) {
        let Some(back) = self
            .participants
            .iter()
            .find(|one| one.call == call && !one.is_box)
            .filter(|_| !self.returning.is_empty())
        else {
            return;
        };
        let is_back = |one: &mut Returning| match one.step {
            Step::UnderWay(_, peer) if self.participants.iter().any(|other| other.peer_id == peer) => {
                peer == back.peer_id
            }
            _ => one.who.address == back.identity.address && may_be_same(one.who.device, back.device),
        };
        for Returning { who, .. } in self.returning.extract_if(.., is_back).collect::<Vec<_>>() {
            // A device that knows nothing of Replaces would keep its old call too.
            hang_up_old_call(node, &who);
            if who.has_raised_crisis {
                self.note_raiser(call);
            }
        }
        self.watch_returning(node);
    }
}
