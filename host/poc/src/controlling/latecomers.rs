//! Members who come online, or into the group, while its pre-arranged call is under way.

use std::sync::Arc;
use std::time::Duration;

use talkburst_policy::wit::floor_policy::Role;
use talkburst_sip::{Method, Request};

use super::Controlling;
use super::crisis::Crisis;
use super::inviting::{InviteTemplate, Inviter};
use super::participant::{Invited, Participant};
use super::session::Session;
use crate::directory::{Address, Group};
use crate::node::Node;

/// A participant that is lost this soon after its user has registered has restarted, and is online.
const RESTART_TIME: Duration = Duration::from_secs(30);

/// What a later invitation repeats of the first ones. It holds no plugins, which may be swapped meanwhile.
pub(super) struct Opening {
    pub inviter: Inviter,
    /// The conditions of a dynamic group, as the caller gave them.
    pub conditions: Option<String>,
}

impl Controlling {
    /// Lists a session under each member of its group, if they are to be invited to it.
    pub(super) fn list_members(&mut self, session: &Session) {
        for member in session.awaited_members() {
            self.by_member.entry(member.clone()).or_default().push(session.id);
        }
    }

    pub(super) fn unlist_members(&mut self, session: &Session) {
        for member in session.awaited_members() {
            let Some(sessions) = self.by_member.get_mut(member) else { continue };
            sessions.retain(|other| *other != session.id);
            if sessions.is_empty() {
                self.by_member.remove(member);
            }
        }
    }

    /// A user has registered or published, or has been edited.
    pub fn on_online(&mut self, node: &mut Node, user: &Address) {
        for id in self.recalling.clone() {
            if self.sessions.get(&id).is_some_and(|session| session.awaited_as(user).is_some()) {
                self.with_session(node, id, |session, node| session.call_back_online(node, user));
            }
        }
        for id in self.awaiting_raisers.clone() {
            self.with_session(node, id, |session, node| session.call_raiser_back(node, user));
        }
        for id in self.by_member.get(user).cloned().unwrap_or_default() {
            self.with_session(node, id, |session, node| {
                for own in session.participants.iter_mut().filter(|one| one.identity.address == *user) {
                    own.seen_online = Some(node.context.now.instant);
                }
                session.invite_latecomer(node, user);
            });
        }
    }
}

impl Session {
    fn awaited_members(&self) -> &[Address] {
        self.group
            .as_deref()
            .filter(|group| self.kind.is_for_all_members() && group.invite_latecomers)
            .map_or(&[], Group::members)
    }

    /// Notes that a member has had its chance. A box speaks for nobody.
    pub fn excuse(&mut self, participant: &Participant) {
        let address = &participant.identity.address;
        if !participant.is_box
            && self.opening.is_some()
            && self.group.as_ref().is_some_and(|group| group.has_member(address))
        {
            self.excused.insert(address.clone());
        }
    }

    /// A member whose device has vanished has not chosen to leave.
    pub fn await_return(&mut self, node: &mut Node, lost: &Participant) {
        self.excused.remove(&lost.identity.address);
        if lost.seen_online.is_some_and(|seen| node.context.now.instant < seen + RESTART_TIME) {
            self.invite_latecomer(node, &lost.identity.address);
        }
    }

    /// Does what was put off during a crisis.
    pub fn catch_up(&mut self, node: &mut Node) {
        let Some(group) = self.group.clone() else { return };
        self.closing |= !node.context.directory.has_group(&group.address);
        if self.dynamic.is_some() {
            self.reselect(node, false);
        }
        for member in group.members() {
            if node.context.directory.has_user(member) {
                self.invite_latecomer(node, member);
            }
        }
    }

    pub fn invite_latecomer(&mut self, node: &mut Node, member: &Address) {
        if self.group.as_ref().is_some_and(|group| group.invite_latecomers) {
            self.invite_absent(node, member);
        }
    }

    /// In a crisis only the entity brings people in.
    pub fn invite_absent(&mut self, node: &mut Node, member: &Address) {
        let Node { context, presences, .. } = &*node;
        let is_wanted = self.group.as_ref().is_some_and(|group| group.has_member(member))
            && (self.is_listed(member) || *member == self.initiator);
        let is_absent = || {
            !self.excused.contains(member)
                && self.position_of(member).is_none()
                && self.awaited_as(member).is_none()
        };
        let is_online = || {
            let user = context.directory.user(member);
            user.is_none_or(|user| presences.is_online(&user, context.next_hop().is_some(), context.now.unix))
        };
        let is_open = !self.closing && self.crisis == Crisis::None && !self.is_preparing();
        let Some(opening) =
            self.opening.as_ref().filter(|_| is_open && is_wanted && is_absent() && is_online())
        else {
            return;
        };
        if !self.has_place_for(context, member) {
            return;
        }
        let cause =
            Arc::new(Request::new(Method::Invite, self.target.uri()).with("Call-ID", self.own_call_id(node)));
        let decider = node.deciders.unprompted(&node.context, &cause, Some(&self.target));
        let template = Arc::new(InviteTemplate::without_box(opening.inviter.clone(), decider));
        let invited = Invited { is_latecomer: true, ..Invited::new(&template, member.uri()) };
        if self.invite(node, invited, Role::Member).is_ok() {
            self.excused.insert(member.clone());
        }
    }
}
