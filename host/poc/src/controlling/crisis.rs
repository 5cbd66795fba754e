//! PoC Session Control for Crisis Handling (7.2.1.28).

use std::collections::VecDeque;
use std::sync::Arc;

use talkburst_policy::wit::crisis_entity::{Question, Verdict};
use talkburst_policy::wit::floor_policy::{Priority, Role};
use talkburst_policy::wit::types::Invitation;
use talkburst_sip::{Endpoint, Headers, Method, Request, Uri};

use super::inviting::InviteTemplate;
use super::participant::{Participant, State, ask_rights};
use super::session::Session;
use super::setup::dispatchers;
use crate::context::Context;
use crate::decider::{Decider, Halt, settled};
use crate::directory::Group;
use crate::event::Event;
use crate::node::{Calls, Node, Waiter, Waits};
use crate::offer::UserPlane;
use crate::request::{Refusal, tags};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Crisis {
    None,
    /// An entity is being invited.
    Requested,
    Active,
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
    /// 7.2.1.28.2: a participant asks for crisis handling.
    pub fn raise_crisis(
        &mut self,
        node: &mut Node,
        template: InviteTemplate,
        entities: VecDeque<Uri>,
    ) -> Result<(), Refusal> {
        self.invite_entity(node, &Arc::new(template), entities);
        if self.crisis == Crisis::None { Err(Refusal::Unavailable(None)) } else { Ok(()) }
    }

    /// Turns to the first of `entities`. With none left, a caller who still waits gets the last failure.
    pub fn invite_entity(
        &mut self,
        node: &mut Node,
        template: &Arc<InviteTemplate>,
        entities: VecDeque<Uri>,
    ) {
        self.set_crisis(&node.context, &mut node.calls, &mut node.media, Crisis::Requested);
        let first = entities.front().and_then(|first| node.context.address_of(first));
        let present = self.participants.iter().position(|other| {
            other.is_joined() && !other.is_box && Some(&other.identity.address) == first.as_ref()
        });
        if let Some(position) = present {
            self.change_role(
                &node.context,
                &mut node.media,
                &mut node.waits,
                position,
                Role::CrisisEntity,
                template,
            );
            self.set_crisis(&node.context, &mut node.calls, &mut node.media, Crisis::Active);
            self.answer_initiator(&node.context, &mut node.calls, &mut node.media, false);
        } else if !self.invite_first(node, template, entities, Role::CrisisEntity) {
            tracing::warn!("no crisis entity has answered for {}", self.target);
            self.set_crisis(&node.context, &mut node.calls, &mut node.media, Crisis::None);
            if template.invitation.caller.address == self.initiator.as_str()
                && matches!(self.participants.first(), Some(Participant { state: State::Calling(_), .. }))
            {
                self.remove(node, 0, &Headers::default());
            }
        }
    }

    /// Step 9, once the entity has answered.
    pub fn invite_dispatcher(&mut self, node: &mut Node, template: &Arc<InviteTemplate>, decider: Decider) {
        let lacks_one =
            self.kind.is_dispatch() && self.participants.iter().all(|other| other.role != Role::Dispatcher);
        if let Some(group) = self.group.clone().filter(|_| lacks_one) {
            let asked =
                dispatchers(&node.context, &node.presences, &decider, template.invitation.clone(), &group);
            let mut candidates = match settled(asked) {
                Ok(candidates) => candidates.unwrap_or_default(),
                Err(wait) => {
                    self.asking_dispatchers = Some((template.clone(), decider));
                    return node.waits.add(&node.context, Waiter::Dispatchers(self.id), wait);
                }
            };
            candidates.retain(|uri| {
                self.participants.iter().all(|other| other.identity.address.as_str() != uri.as_str())
            });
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
        context: &Context,
        media: &mut UserPlane,
        waits: &mut Waits,
        position: usize,
        role: Role,
        template: &InviteTemplate,
    ) {
        let participant = &mut self.participants[position];
        participant.role = role;
        // No verdict can give a leader less, so an entity does not wait for one before it can cut in.
        if role != Role::Member {
            participant.rights.highest_priority = Priority::PreEmptive;
        }
        participant.asking_rights = Some(Box::new((template.decider.branch(), template.invitation.clone())));
        self.update_rights(context, media, waits, position);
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
            Ok(rights) => participant.rights = rights,
            // The question is part of a crisis, so no plugin's failure can leave it unanswered.
            Err(Halt::Refused(_)) => {}
            Err(Halt::Waiting(wait)) => {
                participant.asking_rights = Some(asking);
                waits.add(context, Waiter::Participant(self.id, participant.call), wait);
            }
        }
        self.admit(media, position, false);
    }
}
