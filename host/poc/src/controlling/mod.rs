//! The controlling function (7.2): it owns a session, invites its members and runs its floor.

mod codecs;
mod conference_events;
mod conference_state;
mod crisis;
mod discrete_media;
mod dynamic_groups;
mod edits;
mod external_content;
mod history;
mod inviting;
mod joining;

mod latecomers;

mod mid_call;
mod model;
mod operator;
mod participant;
mod records;
mod referring;
mod responses;
mod returning;
mod session;
mod setup;
mod shared_ports;
mod streams;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use talkburst_policy::wit::types::Invitation;
use talkburst_sip::{CallEvent, CallId, Method, Request, RequestId, Uri};

pub use self::operator::CallError;
use self::session::Session;
pub use self::session::{ParticipantView, SessionView};
use talkburst_media::{Notice, RoomId};

use crate::context::Context;
use crate::decider::{Decider, Wait};
use crate::directory::{Address, Device};
use crate::node::{BorrowedPorts, Fetched, Node, ProbeId, Timer};
use crate::request::{Invite, Refusal, SessionId, SessionKind};

/// Someone who has sent an INVITE to start or join a session.
pub(crate) struct Caller {
    pub call: CallId,
    pub invite: Invite,
    pub device: Device,
    pub decider: Decider,
    pub borrowed: Option<BorrowedPorts>,
    /// We are its participating function too.
    pub served: bool,
}

#[derive(Default)]
pub(crate) struct Controlling {
    sessions: HashMap<SessionId, Session>,
    /// A group's one session. Dispatch sub-groups are not listed, since there can be many.
    by_group: HashMap<Address, SessionId>,
    by_room: HashMap<RoomId, SessionId>,
    /// The sessions that a user is invited to if it comes online.
    by_member: foldhash::HashMap<Address, Vec<SessionId>>,
    /// The sessions in crisis whose raiser has vanished.
    awaiting_raisers: BTreeSet<SessionId>,
    in_crisis: BTreeSet<SessionId>,
    /// The sessions that wait for some of those who were in them on another node.
    recalling: BTreeSet<SessionId>,
    /// The sessions whose records are yet to be stored.
    changed: BTreeSet<SessionId>,
    /// Whoever comes after us is to find the records as they now are.
    has_left_records: bool,
}

impl Controlling {
    pub fn held(&self) -> usize {
        self.sessions.len()
            + self.by_group.len()
            + self.by_room.len()
            + self.by_member.len()
            + self.awaiting_raisers.len()
            + self.in_crisis.len()
            + self.recalling.len()
            + self.changed.len()
    }

    pub fn groups(&self) -> impl Iterator<Item = Address> {
        self.by_group.keys().cloned()
    }

    pub fn has_session_of(&self, group: &Address) -> bool {
        self.by_group.contains_key(group)
    }

    pub fn views(&self) -> Vec<SessionView> {
        let mut views: Vec<_> = self.sessions.values().map(Session::view).collect();
        views.sort_by_key(|view| (view.started, view.id));
        views
    }

    /// The session that a URI names, by its identity or by its group.
    pub fn named_by(&self, context: &Context, uri: &Uri) -> Option<SessionId> {
        let by_identity = SessionId::named_by(context, uri).filter(|id| self.sessions.contains_key(id));
        by_identity.or_else(|| self.by_group.get(&context.address_of(uri)?).copied())
    }

    pub fn group_of(&self, context: &Context, uri: &Uri) -> Option<Address> {
        Some(self.sessions.get(&self.named_by(context, uri)?)?.group.as_ref()?.address.clone())
    }

    pub fn is_in_crisis(&self, context: &Context, uri: &Uri) -> bool {
        let session = self.named_by(context, uri).and_then(|id| self.sessions.get(&id));
        session.is_some_and(|session| session.crisis != crisis::Crisis::None)
    }

    /// What `screening` is told of a participant's request.
    pub fn invitation_by(
        &self,
        session: SessionId,
        is_sender: impl Fn(CallId, &Address) -> bool,
    ) -> Option<Invitation> {
        let session = self.sessions.get(&session)?;
        Some(session.invitation_by(session.joined().find(|one| is_sender(one.call, &one.identity.address))?))
    }

    /// Tells the entity of each crisis that this user has raised where the user now is.
    pub fn on_moved(&mut self, node: &mut Node, user: &Address) {
        for id in self.in_crisis.clone() {
            self.with_session(node, id, |session, _| {
                let has_raised =
                    session.joined().any(|one| one.identity.address == *user && session.is_raiser(one.call));
                session.have_roles_changed |= has_raised;
            });
        }
    }

    /// Runs `step` on a session, then applies the release policy.
    fn with_session<T>(
        &mut self,
        node: &mut Node,
        id: SessionId,
        step: impl FnOnce(&mut Session, &mut Node) -> T,
    ) -> Option<T> {
        let session = self.sessions.get_mut(&id)?;
        let was_in_crisis = session.crisis != crisis::Crisis::None;
        let outcome = step(session, node);
        session.follow_codecs(node);
        session.follow_recording(node);
        session.follow_operator(node);
        session.forget_delivered_content(node.context.now.instant);
        self.by_room.extend(session.other_rooms().map(|room| (room, id)));
        if was_in_crisis && session.crisis == crisis::Crisis::None && !session.is_over() {
            session.catch_up(node);
        }
        let lists = [
            (&mut self.awaiting_raisers, session.awaits_raiser()),
            (&mut self.in_crisis, session.crisis != crisis::Crisis::None),
            (&mut self.recalling, !session.returning.is_empty()),
        ];
        for (list, is_listed) in lists {
            if is_listed {
                list.insert(id)
            } else {
                list.remove(&id)
            };
        }
        if session.is_over() {
            self.end(node, id);
        } else {
            let has_new_record = session.has_new_record(node);
            session.publish_changes(node);
            if has_new_record {
                self.note_change(node, id);
            }
        }
        Some(outcome)
    }

    fn insert(&mut self, session: Session) {
        if session.kind.has_group() && session.kind != SessionKind::DispatchSubgroup {
            self.by_group.insert(session.target.clone(), session.id);
        }
        self.list_members(&session);
        self.by_room.insert(session.room, session.id);
        self.sessions.insert(session.id, session);
    }

    pub fn end(&mut self, node: &mut Node, id: SessionId) -> bool {
        let Some(session) = self.sessions.remove(&id) else { return false };
        if self.by_group.get(&session.target) == Some(&id) {
            self.by_group.remove(&session.target);
        }
        [session.room]
            .into_iter()
            .chain(session.other_rooms())
            .for_each(|room| _ = self.by_room.remove(&room));
        self.awaiting_raisers.remove(&id);
        self.in_crisis.remove(&id);
        self.recalling.remove(&id);
        if session.stored.is_some() {
            self.note_change(node, id);
        }
        self.unlist_members(&session);
        session.release(node);
        true
    }

    pub fn end_with(&mut self, node: &mut Node, id: SessionId, bye: &talkburst_sip::Headers) {
        self.sessions.entry(id).and_modify(|session| session.bye_headers.append(bye.clone()));
        self.end(node, id);
    }

    pub fn expel(&mut self, node: &mut Node, id: SessionId, address: &Address) -> bool {
        let expel = |session: &mut Session, node: &mut Node| {
            session.stop_awaiting(node, address)
                | session.remove_all(node, |one| one.identity.address == *address)
        };
        self.with_session(node, id, expel).unwrap_or(false)
    }

    pub fn on_participant(
        &mut self,
        node: &mut Node,
        id: SessionId,
        call: CallId,
        event: CallEvent,
    ) -> Result<(), Wait> {
        self.with_session(node, id, |session, node| session.on_participant(node, call, event))
            .unwrap_or(Ok(()))
    }

    /// The rights that a participant has waited for have come.
    pub fn on_rights(&mut self, node: &mut Node, id: SessionId, call: CallId) {
        self.with_session(node, id, |session, node| session.on_rights(node, call));
    }

    /// So has the order of a session's dispatchers.
    pub fn on_dispatchers(&mut self, node: &mut Node, id: SessionId) {
        self.with_session(node, id, |session, node| {
            if let Some((template, decider)) = session.asking_dispatchers.take() {
                session.invite_dispatcher(node, &template, decider);
            }
        });
    }

    /// So has the choice of a dynamic group's members.
    pub fn on_selection(&mut self, node: &mut Node, id: SessionId) {
        self.with_session(node, id, |session, node| session.reselect(node, true));
    }

    pub fn on_member_server(&mut self, node: &mut Node, id: SessionId, event: CallEvent) {
        self.with_session(node, id, |session, node| session.on_member_server(node, event));
    }

    pub fn on_subscriber(&mut self, node: &mut Node, id: SessionId, call: CallId, event: CallEvent) {
        self.with_session(node, id, |session, node| {
            session.on_subscriber(&node.context, &mut node.calls, &mut node.timers, call, event)
        });
    }

    /// A SUBSCRIBE or REFER from outside any dialog.
    pub fn on_request(
        &mut self,
        node: &mut Node,
        session: SessionId,
        id: RequestId,
        request: &Arc<Request>,
        sender: &Address,
    ) -> Result<(), Refusal> {
        let handle = |session: &mut Session, node: &mut Node| match request.method {
            Method::Subscribe => session.subscribe(
                &node.context,
                &mut node.calls,
                &mut node.timers,
                (id, request),
                sender,
                None,
            ),
            _ => session.refer(node, id, request, sender, None),
        };
        self.with_session(node, session, handle).unwrap_or(Err(Refusal::NotFound(None)))
    }

    pub fn on_timer(&mut self, node: &mut Node, id: SessionId, timer: Timer) {
        self.with_session(node, id, |session, node| match timer {
            Timer::Ring(_, call) => session.on_declined(node, call, &talkburst_sip::Response::new(408)),
            Timer::Subscription(_, dialog) => {
                session.unsubscribe(&node.context, &mut node.calls, &mut node.timers, dialog, Some("timeout"))
            }
            Timer::Recall(_) => session.on_recall_due(node),
            Timer::Announcement(_) => session.play_announcements(node),
            Timer::Probes(_) => session.finish_probing(node),
            Timer::Members(_) => _ = session.on_members_due(node),
            _ => {}
        });
    }

    pub fn on_probed(&mut self, node: &mut Node, ProbeId(id, part): ProbeId, available: bool) {
        self.with_session(node, id, |session, node| session.on_probed(node, part, available));
    }

    /// What plugins are told of content that the initiator has referred to.
    pub fn invitation_by_initiator(&self, id: SessionId) -> Option<Invitation> {
        Some(self.sessions.get(&id)?.retrieval.as_ref()?.invitation.clone())
    }

    pub fn on_fetched(&mut self, node: &mut Node, id: SessionId, outcome: Result<Fetched, String>) {
        self.with_session(node, id, |session, node| session.on_fetched(node, outcome));
    }

    pub fn on_notice(&mut self, node: &mut Node, room: RoomId, notice: &Notice) {
        if let Some(id) = self.by_room.get(&room).copied() {
            self.with_session(node, id, |session, node| session.on_notice(node, room, notice));
        }
    }
}
