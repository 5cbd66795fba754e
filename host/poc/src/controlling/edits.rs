//! What an edit to a user or a group does to the sessions that are running.

use std::sync::Arc;

use talkburst_policy::wit::floor_policy::Role;
use talkburst_sip::{Headers, Method, Request};

use super::Controlling;
use super::crisis::Crisis;
use super::participant::{Participant, State};
use super::session::Session;
use crate::directory::{Address, Group};
use crate::node::Node;
use crate::request::{Identity, SessionId};

impl Controlling {
    /// In the order of their rooms, so that a simulation repeats.
    pub(super) fn sessions_where(&self, wanted: impl Fn(&Session) -> bool) -> Vec<SessionId> {
        let mut found: Vec<_> = self.sessions.values().filter(|session| wanted(session)).collect();
        found.sort_by_key(|session| session.room);
        found.into_iter().map(|session| session.id).collect()
    }

    /// Gives each session its group as that now is, or only the sessions of one group.
    pub fn follow_groups(&mut self, node: &mut Node, only: Option<&Address>) {
        let is_edited = |session: &Session| {
            session.group.is_some()
                && only.is_none_or(|only| *only == session.target)
                && node.context.directory.group(&session.target) != session.group
        };
        for id in self.sessions_where(is_edited) {
            let Some(mut session) = self.sessions.remove(&id) else { continue };
            self.unlist_members(&session);
            match node.context.directory.group(&session.target) {
                Some(group) => session.follow_group(node, group),
                None => session.closing |= session.crisis == Crisis::None,
            }
            self.list_members(&session);
            self.sessions.insert(id, session);
            self.with_session(node, id, |_, _| {});
        }
    }

    /// `users`, which are in order, have been edited or removed.
    pub fn follow_users(&mut self, node: &mut Node, users: &[Address]) {
        if users.is_empty() {
            return;
        }
        let is_edited = |address: &Address| users.binary_search(address).is_ok();
        let has_one = |session: &Session| {
            session
                .participants
                .iter()
                .map(|one| &one.identity.address)
                .chain(session.subscribed())
                .any(is_edited)
        };
        let may_match_anew = |session: &Session| {
            session.dynamic.is_some()
                && session.group.as_ref().is_some_and(|group| users.iter().any(|user| group.has_member(user)))
        };
        for id in self.sessions_where(may_match_anew) {
            self.with_session(node, id, |session, node| session.reselect(node, false));
        }
        for id in self.sessions_where(has_one) {
            self.with_session(node, id, |session, node| {
                let directory = node.context.directory.clone();
                let is_gone = |address: &Address| is_edited(address) && !directory.has_user(address);
                let is_lost_entity = |one: &Participant| {
                    one.role == Role::CrisisEntity && one.is_joined() && is_gone(&one.identity.address)
                };
                while let Some(position) = session.participants.iter().position(is_lost_entity)
                    && session.replace_entity(node, position)
                {}
                session.remove_all(node, |one| is_gone(&one.identity.address));
                session.unsubscribe_all(node, |_, address| is_gone(address));
                for position in 0..session.participants.len() {
                    let Participant { identity, role, .. } = &session.participants[position];
                    if is_edited(&identity.address) {
                        session.review(node, position, *role);
                    }
                }
            });
        }
    }
}

impl Session {
    /// Returns whether there was any.
    pub fn remove_all(&mut self, node: &mut Node, unwanted: impl Fn(&Participant) -> bool) -> bool {
        let mut has_found = false;
        while let Some(position) = self.participants.iter().position(&unwanted) {
            has_found = true;
            match &self.participants[position] {
                // Whoever stands behind it gets its turn.
                Participant { call, state: State::Invited(_), .. } => {
                    self.on_declined(node, *call, &talkburst_sip::Response::new(403))
                }
                _ => drop(self.remove(node, position, &expulsion(&node.context))),
            }
        }
        has_found
    }

    fn follow_group(&mut self, node: &mut Node, new: Arc<Group>) {
        let Some(old) = self.group.replace(new.clone()) else { return };
        let belongs = |group: &Group, address: &Address| {
            group.has_member(address) || group.allows(&group.join, address)
        };
        // A guest never had the group's leave, and so has not lost it.
        let is_removed = |address: &Address| belongs(&old, address) && !belongs(&new, address);
        self.reserve.retain(|uri| !Address::of(uri).is_some_and(|address| is_removed(&address)));
        self.remove_all(node, |one| one.role != Role::CrisisEntity && is_removed(&one.identity.address));
        self.needs_tls = self.requires_encryption(&node.media);
        if self.needs_tls {
            let is_clear = |one: &Participant| one.voice.as_ref().is_some_and(|voice| !voice.is_encrypted);
            self.remove_all(node, |one| one.role != Role::CrisisEntity && is_clear(one));
        }
        self.admitted.iter_mut().for_each(|admitted| admitted.retain(|address| !is_removed(address)));
        self.excused.retain(|address| new.has_member(address));
        self.returning.retain(|one| one.who.role == Role::CrisisEntity || !is_removed(&one.who.address));
        self.unsubscribe_all(node, |session, address| !session.may_subscribe(address));

        for position in 0..self.participants.len() {
            let Participant { identity, role, is_box, .. } = &self.participants[position];
            match (role, [&old, &new].map(|group| group.dispatchers.contains(&identity.address))) {
                (Role::Dispatcher, [_, false]) => self.review(node, position, Role::Member),
                (Role::Member, [false, true]) if self.kind.is_dispatch() && !is_box => {
                    self.review(node, position, Role::Dispatcher)
                }
                (role, _) if old.attributes != new.attributes => self.review(node, position, *role),
                _ => {}
            }
        }
        if self.dynamic.is_some() || old.attributes != new.attributes {
            self.reselect(node, false);
        }
        // Someone on another server gives no sign of being online, so only one who is new to the group is tried.
        for member in new.members() {
            if !old.has_member(member) || node.context.directory.has_user(member) {
                self.invite_latecomer(node, member);
            }
        }
    }

    /// Gives a participant the name and the rights that it would get if it came now, in `role`.
    fn review(&mut self, node: &mut Node, position: usize, role: Role) {
        let Participant { identity, .. } = &mut self.participants[position];
        let renamed = Identity::named(&node.context, identity.address.clone(), identity.nick_name.as_deref());
        if std::mem::replace(identity, renamed.clone()) != renamed && self.participants[position].is_joined()
        {
            self.note_presence_of(self.participants[position].shown());
        }
        let cause =
            Arc::new(Request::new(Method::Update, self.target.uri()).with("Call-ID", node.calls.sip.token()));
        let decider =
            node.deciders.unprompted(&node.context, &cause, self.group.as_ref().map(|group| &group.address));
        let invitation = self.invitation_by(&self.participants[position]);
        self.change_role(node, position, role, (decider, invitation));
    }
}

/// The headers of the BYE to someone who is put out of a session.
pub(super) fn expulsion(context: &crate::context::Context) -> Headers {
    use crate::request::{Refusal, Warning};
    Refusal::Forbidden(Some(Warning::Plain("You have been removed from the session".into())))
        .warning(&context.config)
}
