//! PoC Session Control for Crisis Handling (7.2.1.28).

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use talkburst_media::Arrival;
use talkburst_policy::wit::crisis_entity::{Question, Verdict};
use talkburst_policy::wit::floor_policy::{Priority, Role};
use talkburst_policy::wit::types::Invitation;
use talkburst_sip::{CallId, Endpoint, Headers, Method, Request, Uri};

use super::inviting::InviteTemplate;
use super::participant::{Invited, Participant, State, ask_rights};
use super::session::Session;
use super::setup::dispatchers;
use crate::context::Context;
use crate::decider::{Decider, Halt, settled};
use crate::directory::{Address, Group};
use crate::event::Event;
use crate::node::{Calls, Node, Waiter, Waits};
use crate::offer::UserPlane;
use crate::request::{Refusal, Warning, no_entity_warning, tags};

/// How long an entity that is in the session already has to show that it is still there.
const ENTITY_PATIENCE: Duration = Duration::from_secs(8);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Crisis {
    None,
    /// An entity is being invited.
    Requested,
    Active,
}

/// What a session keeps for as long as its crisis lasts.
#[derive(Default)]
pub(super) struct Emergency {
    /// How its entities are invited, and all of them in order.
    pub entities: Option<(Arc<InviteTemplate>, VecDeque<Uri>)>,
    /// Those who have asked for it, and must be told if it reaches nobody.
    pub raisers: Vec<CallId>,
    /// Those of them whose devices have vanished. The crisis goes on, and they are called back.
    pub lost_raisers: Vec<Address>,
    /// Those whom the entity has expelled.
    pub expelled: HashSet<Address>,
}

/// 7.2.1.28.1 step 1.
pub(super) fn entities(
    context: &Context,
    decider: &Decider,
    invitation: Invitation,
    group: Option<&Group>,
) -> Result<VecDeque<Uri>, Halt> {
    let group_entity = group.and_then(|group| group.crisis_entity.as_ref()).map(Uri::to_string);
    let question = Question {
        invitation,
        group_entity,
        default_entity: context.config.crisis_entity.as_ref().map(Uri::to_string),
    };
    match decider.ask(context, question)? {
        Verdict::Invite(entities) => Ok(entities.iter().filter_map(|entity| entity.parse().ok()).collect()),
        Verdict::Refuse(why) => Err(Refusal::not_allowed(&why).into()),
    }
}

impl Session {
    /// 7.2.1.28.1 and 7.2.1.28.2: someone asks for crisis handling.
    pub fn raise_crisis(
        &mut self,
        node: &mut Node,
        template: Arc<InviteTemplate>,
        entities: VecDeque<Uri>,
        raiser: Option<CallId>,
    ) {
        self.set_crisis(&node.context, &mut node.calls, &mut node.media, Crisis::Requested);
        self.emergency.get_or_insert_default().entities = Some((template, entities.clone()));
        raiser.into_iter().for_each(|raiser| self.note_raiser(raiser));
        self.invite_entity(node, entities);
    }

    pub fn note_raiser(&mut self, raiser: CallId) {
        if let Some(emergency) = &mut self.emergency {
            emergency
                .raisers
                .retain(|other| *other != raiser && self.participants.iter().any(|one| one.call == *other));
            emergency.raisers.push(raiser);
            self.have_roles_changed = true;
        }
    }

    pub fn is_raiser(&self, call: CallId) -> bool {
        self.emergency.as_ref().is_some_and(|emergency| emergency.raisers.contains(&call))
    }

    pub fn awaits_raiser(&self) -> bool {
        self.emergency.as_ref().is_some_and(|emergency| !emergency.lost_raisers.is_empty())
    }

    /// Returns whether `address` was a raiser whose device had vanished.
    pub fn find_raiser(&mut self, address: &Address) -> bool {
        let found = |emergency: &mut Box<Emergency>| {
            emergency.lost_raisers.extract_if(.., |lost| lost == address).count()
        };
        self.emergency.as_mut().map_or(0, found) > 0
    }

    /// Invites a raiser whose device has vanished, if it is online.
    pub fn call_raiser_back(&mut self, node: &mut Node, raiser: &Address) {
        let Some(Emergency { entities: Some((template, _)), lost_raisers, .. }) = self.emergency.as_deref()
        else {
            return;
        };
        if lost_raisers.contains(raiser) && self.position_of(raiser).is_none() {
            let template =
                Arc::new(InviteTemplate::without_box(template.inviter.clone(), template.decider.branch()));
            let _ = self.invite(node, Invited::new(&template, raiser.uri()), Role::Member);
        }
    }

    /// The entity has vanished without ending the crisis, so each is tried again, and that one last.
    /// Returns whether there are any to try.
    pub fn replace_entity(&mut self, node: &mut Node, position: usize) -> bool {
        let all = self.emergency.as_ref().and_then(|emergency| emergency.entities.as_ref());
        let Some((_, entities)) = all else { return false };
        let mut entities = Vec::from(entities.clone());
        let lost = self.vacate(node, position);
        if self.participants.iter().all(|other| other.role != Role::CrisisEntity) {
            entities.sort_by_key(|entity| {
                node.context.address_of(entity).as_ref() == Some(&lost.identity.address)
            });
            self.invite_entity(node, entities.into());
        }
        true
    }

    /// Turns to the first of `entities` that can be tried.
    pub fn invite_entity(&mut self, node: &mut Node, mut entities: VecDeque<Uri>) {
        let Some(Emergency { entities: Some((template, all)), raisers, .. }) = self.emergency.as_deref()
        else {
            return;
        };
        let (template, first, raisers) = (template.clone(), all.front().cloned(), raisers.clone());
        while let Some(entity) = entities.pop_front() {
            let Some(position) =
                node.context.address_of(&entity).and_then(|address| self.position_of(&address))
            else {
                let invited = Invited { substitutes: entities.clone(), ..Invited::new(&template, entity) };
                match self.invite(node, invited, Role::CrisisEntity) {
                    Ok(_) => return,
                    Err(failure) => self.note_failure(failure),
                }
                continue;
            };
            let present = &self.participants[position];
            if let State::Invited(_) = present.state {
                // Its ordinary invitation could end at a box, and says nothing of a crisis.
                self.vacate(node, position);
                entities.push_front(entity);
            } else if Some(&entity) == first.as_ref() || !raisers.contains(&present.call) {
                // Someone who stands in for the first entity is of no help in its own crisis.
                let address = present.identity.address.clone();
                let is_its = |one: &Participant| {
                    one.identity.address == address && !one.is_box && !matches!(one.state, State::Invited(_))
                };
                let devices: Vec<_> = (0..self.participants.len())
                    .filter(|position| is_its(&self.participants[*position]))
                    .collect();
                for position in devices {
                    let call = self.participants[position].call;
                    if !raisers.contains(&call) {
                        node.calls.sip.doubt(call, ENTITY_PATIENCE);
                        // It gets no invitation, and would otherwise never learn that it is needed.
                        node.calls.sip.modify(
                            call,
                            Request::new(Method::Update, self.target.uri()).with("Priority", tags::CRISIS),
                        );
                    }
                    let asking = (template.decider.branch(), template.inviter.invitation.clone());
                    self.change_role(node, position, Role::CrisisEntity, asking);
                }
                return self.on_entity_present(node);
            }
        }
        if !self.awaits_entity() {
            self.give_up_crisis(node, &raisers);
        }
    }

    pub fn on_entity_present(&mut self, node: &mut Node) {
        self.set_crisis(&node.context, &mut node.calls, &mut node.media, Crisis::Active);
        self.answer_initiator(&node.context, &mut node.calls, &mut node.media, false);
    }

    /// A caller who still waits gets the last entity's failure, and anyone else who has asked gets a warning.
    fn give_up_crisis(&mut self, node: &mut Node, raisers: &[CallId]) {
        tracing::warn!("no crisis entity has answered for {}", self.target);
        if std::mem::replace(&mut self.crisis, Crisis::None) == Crisis::Active {
            node.calls.report(Event::Crisis { session: self.id, active: false });
            let others = self.joined().filter(|participant| !raisers.contains(&participant.call));
            others.for_each(|participant| self.inform_of_crisis(&mut node.calls.sip, participant));
        }
        self.set_crisis(&node.context, &mut node.calls, &mut node.media, Crisis::None);
        for raiser in raisers {
            match self.position(*raiser) {
                Some(position) if !self.participants[position].is_joined() => {
                    drop(self.remove(node, position, &Headers::default()))
                }
                Some(_) => drop(node.calls.sip.modify(*raiser, no_entity_warning(&node.context))),
                None => {}
            }
        }
        // The session may be about to end, and its BYE may overtake the warning.
        if self.is_over() {
            self.bye_headers
                .push("Warning", Warning::NoCrisisEntity.header(&node.context.config, &Headers::default()));
        }
    }

    /// Step 9, once the entity has answered.
    pub fn invite_dispatcher(&mut self, node: &mut Node, template: &Arc<InviteTemplate>, decider: Decider) {
        let lacks_one =
            self.kind.is_dispatch() && self.participants.iter().all(|other| other.role != Role::Dispatcher);
        if let Some(group) = self.group.clone().filter(|_| lacks_one) {
            let asked = dispatchers(
                &node.context,
                &node.presences,
                &decider,
                template.inviter.invitation.clone(),
                &group,
            );
            let candidates = match settled(asked) {
                Ok(candidates) => candidates.unwrap_or_default(),
                Err(wait) => {
                    self.asking_dispatchers = Some((template.clone(), decider));
                    return node.waits.add(&node.context, Waiter::Dispatchers(self.id), wait);
                }
            };

            self.invite_first(node, template, candidates, Role::Dispatcher);
        }
    }

    pub fn set_crisis(
        &mut self,
        context: &Context,
        calls: &mut Calls,
        media: &mut UserPlane,
        crisis: Crisis,
    ) {
        let was_active = std::mem::replace(&mut self.crisis, crisis) == Crisis::Active;
        self.watch_idle(context, media);
        if crisis == Crisis::None {
            self.have_roles_changed |= self.emergency.take().is_some();
        } else {
            self.emergency.get_or_insert_default();
        }
        if was_active != (crisis == Crisis::Active) {
            calls.report(Event::Crisis { session: self.id, active: !was_active });
            self.joined().for_each(|participant| self.inform_of_crisis(&mut calls.sip, participant));
        }
    }

    /// The entity has left, or has said that all is well.
    pub fn end_crisis(&mut self, context: &Context, calls: &mut Calls, media: &mut UserPlane) {
        // A session that is about to end has nobody to tell.
        if self.is_over() {
            calls.report(Event::Crisis { session: self.id, active: false });
        } else {
            self.set_crisis(context, calls, media, Crisis::None);
        }
    }

    /// Tells a participant whether crisis handling applies.
    pub fn inform_of_crisis(&self, sip: &mut Endpoint, participant: &Participant) {
        if participant.role != Role::CrisisEntity {
            let priority = if self.crisis == Crisis::Active { tags::CRISIS } else { "normal" };
            sip.modify(
                participant.call,
                Request::new(Method::Update, self.target.uri()).with("Priority", priority),
            );
        }
    }

    pub fn change_role(
        &mut self,
        node: &mut Node,
        position: usize,
        role: Role,
        asking: (Decider, Invitation),
    ) {
        self.have_roles_changed = true;
        let participant = &mut self.participants[position];
        participant.role = role;
        // No verdict can give a leader less, so an entity does not wait for one before it can cut in.
        if role != Role::Member {
            participant.rights.highest_priority = Priority::PreEmptive;
        }
        // One whose invitation has yet to go out is waiting for its rights already.
        if !matches!(&participant.state, State::Invited(invited) if invited.unsent.is_some()) {
            node.waits.cancel(&node.context, Waiter::Participant(self.id, participant.call));
            participant.asking_rights = Some(Box::new(asking));
            self.update_rights(&node.context, &mut node.media, &mut node.waits, position);
        }
    }

    /// Asks for the rights of a participant's new role. It keeps those that it has until they come.
    pub fn update_rights(
        &mut self,
        context: &Context,
        media: &mut UserPlane,
        waits: &mut Waits,
        position: usize,
    ) {
        let participant = &mut self.participants[position];
        let Some(asking) = participant.asking_rights.take() else { return };
        let (decider, invitation) = &*asking;
        match ask_rights(
            context,
            decider,
            invitation.clone(),
            &participant.identity,
            participant.role,
            self.qoe,
        ) {
            Ok(rights) => {
                // Its SDP could claim no more than it was offered, and that must not hold it down now.
                let before = std::mem::replace(&mut participant.rights, rights).highest_priority as u8;
                let allowed = participant.rights.highest_priority as u8;
                if participant
                    .floor
                    .get("tb_priority")
                    .is_some_and(|claimed| (before..allowed).contains(&claimed))
                {
                    participant.floor = participant.floor.with("tb_priority", Some(allowed));
                }
            }
            // No plugin's failure takes away the rights that it has.
            Err(Halt::Refused(_)) => {}
            Err(Halt::Waiting(wait)) => {
                participant.asking_rights = Some(asking);
                waits.add(context, Waiter::Participant(self.id, participant.call), wait);
            }
        }
        if self.participants[position].is_joined() {
            self.admit(media, position, Arrival::Joins);
        }
    }
}
