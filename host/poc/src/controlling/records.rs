//! From a session to its record, and from a record to a session.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use talkburst_policy::wit::floor_policy::Role;
use talkburst_sip::sdp::Sdp;
use talkburst_sip::{CallId, Dialog};

use super::Controlling;
use super::crisis::Crisis;
use super::latecomers::Opening;
use super::model::Model;
use super::participant::{Participant, State};
use super::session::Session;
use super::setup::whole_session_of;
use crate::directory::{Address, Group};
use crate::node::{Node, Timer};
use crate::offer::Qoe;
use crate::recall::{Recall, Recalled, RecalledCrisis};
use crate::request::{SessionId, SessionKind};

/// A group answers all at once, and is stored once for that.
const GATHERING: Duration = Duration::from_millis(50);

/// It differs whenever a session's record would, and costs far less to make.
pub(super) type Outline = (usize, usize, u32, u32, u32, Crisis);

/// Finds the dialog with the device that is behind a participant's call.
pub(crate) type Dialogs<'a> = &'a dyn Fn(CallId) -> Option<Dialog>;

fn belongs(group: &Group, address: &Address) -> bool {
    group.has_member(address) || group.allows(&group.join, address)
}

fn in_order<'a>(addresses: impl IntoIterator<Item = &'a Address>) -> Vec<Address> {
    let mut all: Vec<_> = addresses.into_iter().cloned().collect();
    all.sort();
    all
}

impl Controlling {
    /// Has a session stored again, or its record deleted.
    pub(super) fn note_change(&mut self, node: &mut Node, id: SessionId) {
        if self.has_left_records {
            return;
        }
        if self.changed.is_empty() {
            node.timers.set(Timer::Records, node.context.after(GATHERING));
        }
        self.changed.insert(id);
    }

    /// The records that have changed since they were last taken.
    pub fn changed_records(&self, dialogs: Dialogs<'_>) -> Vec<(SessionId, Option<Recall>)> {
        let stored = |id| self.sessions.get(id).filter(|session| session.stored.is_some());
        self.changed.iter().map(|id| (*id, stored(id).map(|session| session.record(dialogs)))).collect()
    }

    pub fn has_changed_records(&self) -> bool {
        !self.changed.is_empty()
    }

    /// Returns whether any session has a record.
    pub fn forget_changes(&mut self) -> bool {
        self.changed.clear();
        self.stored_sessions().next().is_some()
    }

    fn stored_sessions(&self) -> impl Iterator<Item = &Session> {
        self.sessions.values().filter(|session| session.stored.is_some())
    }

    pub fn count_stored(&self) -> usize {
        self.stored_sessions().count()
    }

    /// From now on the sessions that are stored end without their records. Returns their participants' calls.
    pub fn leave_records(&mut self) -> Vec<CallId> {
        let calls = self.stored_sessions().flat_map(Session::calls).collect();
        self.has_left_records = true;
        calls
    }

    /// The record of a group's session, with its participants' calls.
    pub fn record_of(&self, group: &Address, dialogs: Dialogs<'_>) -> Option<(Recall, Vec<CallId>)> {
        let session = self.sessions.get(self.by_group.get(group)?)?;
        Some((session.record(dialogs), session.calls().collect()))
    }

    /// Calls a record's people into its session, or into the one that its group has by now. Returns whether there then is one.
    pub fn recall(&mut self, node: &mut Node, mut recall: Recall) -> bool {
        let running = match recall.hosted_group() {
            Some(group) => self.by_group.get(group).copied(),
            None => Some(recall.session).filter(|id| self.sessions.contains_key(id)),
        };
        let Some(id) = running.or_else(|| self.reopen(node, &recall)) else {
            recall.participants.iter().for_each(|one| super::returning::hang_up_old_call(node, one));
            return false;
        };
        self.with_session(node, id, |session, node| {
            // The configuration may have changed with the restart.
            if let Some(group) = &session.group {
                let is_removed = |one: &mut Recalled| {
                    one.is_member && one.role != Role::CrisisEntity && !belongs(group, &one.address)
                };
                recall
                    .participants
                    .extract_if(.., is_removed)
                    .for_each(|one| super::returning::hang_up_old_call(node, &one));
                let is_demoted = |one: &&mut Recalled| {
                    one.role == Role::Dispatcher && !group.dispatchers.contains(&one.address)
                };
                recall.participants.iter_mut().filter(is_demoted).for_each(|one| one.role = Role::Member);
            }
            match recall.crisis.filter(|_| session.crisis == Crisis::None) {
                Some(crisis) => session.resume_crisis(node, crisis, &recall.participants),
                // A crisis has one entity.
                None => recall
                    .participants
                    .iter_mut()
                    .filter(|one| one.role == Role::CrisisEntity)
                    .for_each(|one| one.role = Role::Member),
            }
            if running.is_none() {
                session.resume_selection(node, recall.conditions);
            }
            session.call_back(node, recall.participants, running.is_none());
        });
        self.sessions.contains_key(&id)
    }

    pub(super) fn reopen(&mut self, node: &mut Node, recall: &Recall) -> Option<SessionId> {
        let group = recall.group.as_ref().and_then(|group| node.context.directory.group(group));
        let kind = match &group {
            Some(group) if recall.kind != SessionKind::DispatchSubgroup => whole_session_of(group),
            // A crisis outlives its group.
            None if recall.kind.has_group() => recall.crisis.as_ref().map(|_| SessionKind::AdHoc)?,
            _ => recall.kind,
        };
        let media = Sdp::parse(recall.media.as_bytes()).ok()?;
        let (model, qoe) = (Model::of(&media, false)?, Qoe::read(&media));
        // With the identity that it had, its people can rejoin it by themselves too (7.2.1.4).
        let id = Some(recall.session).filter(|id| !self.sessions.contains_key(id));
        let id = id.unwrap_or_else(|| SessionId::new(&mut node.calls.sip));
        let mut session = Session::open(node, (id, kind), group, recall.initiator.clone(), model, qoe);
        session.is_recalled = true;
        session.admitted = recall.admitted.clone().map(Vec::into_iter).map(Iterator::collect);
        session.excused = recall.excused.iter().cloned().collect();
        if kind.is_for_all_members() {
            let mut inviter = session.own_template(node, None).inviter;
            inviter.invitation.crisis = false;
            session.opening = Some(Box::new(Opening { inviter, conditions: None }));
        }
        self.insert(session);
        Some(id)
    }
}

impl Session {
    fn calls(&self) -> impl Iterator<Item = CallId> {
        self.joined().filter(|one| !one.is_box).map(|one| one.call)
    }

    /// Returns whether its record is no longer what was last stored.
    pub fn has_new_record(&mut self, node: &Node) -> bool {
        let config = &node.context.config;
        let is_kept = config.persistent
            && !config.recall_time.is_zero()
            && (self.kind.has_group() || self.crisis != Crisis::None);
        let outline = (
            self.participants.len(),
            self.returning.len(),
            self.arrivals,
            self.peer_ids,
            self.model.revision,
            self.crisis,
        );
        let outline = is_kept.then_some(outline);
        std::mem::replace(&mut self.stored, outline) != outline || (is_kept && self.have_roles_changed)
    }

    pub fn recalled(&self, one: &Participant, dialogs: Dialogs<'_>) -> Recalled {
        Recalled {
            device: one.relayed.as_ref().map(|relayed| relayed.device).or(one.device),
            role: one.role,
            is_anonymous: one.alias.is_some()
                || matches!(&one.state, State::Invited(invited) if invited.is_anonymous),
            has_raised_crisis: self.is_raiser(one.call),
            wps: one.wps,
            dialog: dialogs(one.call).filter(|_| one.is_joined()),
            relayed: one.relayed.as_ref().map(|relayed| relayed.replaces.clone()),
            ..self.recalled_user(&one.identity.address)
        }
    }

    fn recalled_user(&self, address: &Address) -> Recalled {
        Recalled {
            address: address.clone(),
            device: None,
            role: Role::Member,
            is_anonymous: false,
            is_member: self.group.as_ref().is_some_and(|group| belongs(group, address)),
            has_raised_crisis: false,
            wps: None,
            dialog: None,
            relayed: None,
        }
    }

    fn record(&self, dialogs: Dialogs<'_>) -> Recall {
        let mut media = self.model.sdp.clone();
        Qoe::write(self.qoe, &mut media);
        let present =
            self.participants.iter().filter(|one| !one.is_box && !self.is_calling_back(one.peer_id));
        let lost_raisers = self.emergency.iter().flat_map(|emergency| &emergency.lost_raisers);
        let mut participants: Vec<_> = present.map(|one| self.recalled(one, dialogs)).collect();
        participants.extend(self.returning.iter().map(|one| one.who.clone()));
        for raiser in lost_raisers {
            match participants.iter_mut().find(|one| one.address == *raiser) {
                Some(invited) => invited.has_raised_crisis = true,
                None => participants.push(Recalled { has_raised_crisis: true, ..self.recalled_user(raiser) }),
            }
        }
        Recall {
            session: self.id,
            kind: self.kind,
            group: self.group.as_ref().map(|group| group.address.clone()),
            initiator: self.initiator.clone(),
            media: media.to_string(),
            participants,
            admitted: self.admitted.as_ref().map(in_order),
            excused: in_order(&self.excused),
            conditions: self.conditions(),
            crisis: self.emergency.as_ref().map(|emergency| RecalledCrisis {
                is_active: self.crisis == Crisis::Active,
                entities: emergency.entities.iter().flat_map(|(_, all)| all).cloned().collect(),
                expelled: in_order(&emergency.expelled),
            }),
        }
    }

    fn resume_crisis(&mut self, node: &mut Node, crisis: RecalledCrisis, participants: &[Recalled]) {
        let state = if crisis.is_active { Crisis::Active } else { Crisis::Requested };
        self.set_crisis(&node.context, &mut node.calls, &mut node.media, state);
        let mut entities = VecDeque::from(crisis.entities);
        if entities.is_empty() {
            entities.extend(
                participants.iter().filter(|one| one.role == Role::CrisisEntity).map(|one| one.address.uri()),
            );
        }
        let template = Arc::new(self.own_template(node, None));
        let emergency = self.emergency.get_or_insert_default();
        emergency.entities = Some((template, entities));
        emergency.expelled.extend(crisis.expelled);
    }
}
