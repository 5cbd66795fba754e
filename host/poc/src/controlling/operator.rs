//! What the operator does to sessions: starting a group's call, playing an announcement, and taking the floor away.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use talkburst_media::floor::{NORMAL, PRE_EMPTIVE, Talker};
use talkburst_media::{Command, PeerId};
use talkburst_policy::wit::floor_policy::Role;

use super::Controlling;
use super::crisis::Crisis;
use super::participant::{Participant, State};
use super::session::Session;
use super::setup::{Invitees, whole_session_of};
use crate::directory::{Address, GroupKind};
use crate::event::Event;
use crate::node::{Node, Timer};
use crate::offer::Qoe;
use crate::recall::Recall;
use crate::request::{SessionId, SessionKind};

/// Each announcement is a peer of its own, from the highest id down, so that it queues and cuts in as a talker does.
const ANNOUNCERS: u32 = 1024;
/// Announcements are refused while so much is yet to be played. Each counts as at least `GATHERING_TIME`.
const LONGEST_BACKLOG: Duration = Duration::from_secs(120);
/// What a call with no caller offers, the best first.
const OFFER: &str = "v=0\r\no=- 1 1 IN IP4 0.0.0.0\r\ns=-\r\nc=IN IP4 0.0.0.0\r\nt=0 0\r\n\
    m=audio 9 RTP/AVP 111 9 0 8\r\ni=speech\r\na=rtpmap:111 opus/48000/2\r\nm=application 9 udp TBCP\r\n";
/// How long after the first answer an announcement waits for those who answer automatically.
const GATHERING_TIME: Duration = Duration::from_secs(2);
const BETWEEN_LOOKS: Duration = Duration::from_millis(100);
const MAX_WAITING: usize = 8;

/// Why the operator's call or announcement is not made.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum CallError {
    Unknown,
    /// Every call to the group raises a crisis.
    CrisisGroup,
    /// Nothing may keep its people from the floor.
    InCrisis,
    NobodyOnline,
    NoRoom,
}

#[derive(Default)]
pub(super) struct Announcements {
    /// G.711 μ-law, each with whether it cuts in.
    waiting: Vec<(Bytes, bool)>,
    first_answer: Option<Instant>,
    played: u32,
    /// When all that was given to the room will have been played, if nobody else talks.
    played_by: Option<Instant>,
}

pub(super) fn is_announcer(peer: PeerId) -> bool {
    peer.0 > u32::MAX - ANNOUNCERS
}

impl Controlling {
    /// Returns the group's session, which it may have had already.
    pub fn start_call(&mut self, node: &mut Node, address: &Address) -> Result<SessionId, CallError> {
        let group = node.context.directory.group(address).ok_or(CallError::Unknown)?;
        if let Some(running) = self.by_group.get(address) {
            return Ok(*running);
        }
        if group.crisis_entity.is_some() {
            return Err(CallError::CrisisGroup);
        }
        node.load.require_room(&node.context.config, &node.media, false).map_err(|_| CallError::NoRoom)?;
        let record = Recall {
            session: SessionId::new(&mut node.calls.sip),
            kind: whole_session_of(&group),
            group: Some(address.clone()),
            initiator: address.clone(),
            media: OFFER.into(),
            participants: Vec::new(),
            // Until `member-selection` has said whom the session is for.
            admitted: (group.kind != GroupKind::Chat).then(Vec::new),
            excused: Vec::new(),
            conditions: None,
            crisis: None,
        };
        let id = self.reopen(node, &record).ok_or(CallError::NoRoom)?;
        self.with_session(node, id, |session, node| {
            session.unanswered_since = Some(node.context.now.instant);
            session.qoe = group.qoe.map(|profile| Qoe { profile, mandatory: true });
            let template = Arc::new(session.own_template(node, None).for_devices());
            session.invite_first(
                node,
                &template,
                group.dispatchers.iter().map(Address::uri).collect(),
                Role::Dispatcher,
            );
            if session.kind == SessionKind::Chat {
                session.reserve = group.members().iter().map(Address::uri).collect();
                session.fill_places(node, &template);
            } else if group.member_server.is_some() {
                session.subscribe_then_invite(node, (*template).clone(), Invitees::default());
            } else {
                session.reselect(node, false);
                group.members().iter().for_each(|member| session.invite_absent(node, member));
            }
        });
        Ok(id)
    }

    pub fn announce(
        &mut self,
        node: &mut Node,
        id: SessionId,
        speech: Bytes,
        cuts_in: bool,
    ) -> Result<(), CallError> {
        let add = |session: &mut Session, node: &mut Node| {
            if session.crisis != Crisis::None {
                return Err(CallError::InCrisis);
            }
            let announcements = session.announcements.get_or_insert_default();
            let is_behind =
                announcements.played_by.is_some_and(|end| end > node.context.after(LONGEST_BACKLOG));
            if announcements.waiting.len() >= MAX_WAITING || (is_behind && !cuts_in) {
                return Err(CallError::NoRoom);
            }
            announcements.waiting.push((speech, cuts_in));
            session.play_announcements(node);
            Ok(())
        };
        self.with_session(node, id, add).unwrap_or(Err(CallError::Unknown))
    }

    /// Returns whether there is such a session.
    pub fn revoke_floor(&mut self, node: &mut Node, id: SessionId) -> bool {
        self.sessions
            .get(&id)
            .map(|session| session.command_all(&mut node.media, || Command::Revoke))
            .is_some()
    }

    pub fn crises(&self) -> impl Iterator<Item = (SessionId, Address)> {
        self.in_crisis.iter().filter_map(|id| Some((*id, self.sessions.get(id)?.target.clone())))
    }
}

impl Session {
    /// The operator has started it, so it goes on with one listener, and with no dispatcher.
    pub fn has_no_caller(&self) -> bool {
        self.initiator == self.target
    }

    /// For what the session does unasked. The operator's call has one for all, by which the console finds its messages.
    pub fn own_call_id(&self, node: &mut Node) -> String {
        if self.has_no_caller() { self.id.to_string() } else { node.calls.sip.token().to_string() }
    }

    /// Reports how the operator's call has gone, and stops announcements in a crisis.
    pub fn follow_operator(&mut self, node: &mut Node) {
        if self.crisis != Crisis::None && self.announcements.take().is_some() {
            node.media.command(self.room, Command::StopPlaying);
        }
        let is_answered = self.unanswered_since.is_some() && self.joined().next().is_some();
        if let Some(since) = self.unanswered_since.filter(|_| is_answered || self.is_over()) {
            self.unanswered_since = None;
            let (caller, target, after) =
                (self.target.clone(), self.target.clone(), node.context.now.instant - since);
            node.calls.report(Event::CallSettled {
                call_id: self.id.to_string(),
                caller,
                target,
                status: if is_answered { 200 } else { 480 },
                after,
            });
        }
    }

    pub fn play_announcements(&mut self, node: &mut Node) {
        let (now, has_listener) = (node.context.now.instant, self.joined().next().is_some());
        let is_coming =
            |one: &Participant| matches!(&one.state, State::Invited(invited) if !invited.has_rung);
        let Some(announcements) = &mut self.announcements else { return };
        let is_gathering = !has_listener
            || (now < *announcements.first_answer.get_or_insert(now) + GATHERING_TIME
                && self.participants.iter().any(is_coming));
        if is_gathering {
            return node.timers.set(Timer::Announcement(self.id), node.context.after(BETWEEN_LOOKS));
        }
        announcements.waiting.sort_by_key(|(_, cuts_in)| !cuts_in);
        for (speech, cuts_in) in announcements.waiting.drain(..) {
            let priority = if cuts_in { PRE_EMPTIVE } else { NORMAL };
            let talker = Talker {
                uri: self.target.to_string(),
                nick_name: "Announcement".into(),
                highest_priority: priority,
                usual_priority: priority,
                talk_seconds: None,
                queues: true,
                in_fleet: false,
                is_crisis_entity: false,
            };
            announcements.played_by = Some(
                announcements.played_by.unwrap_or(now).max(now)
                    + Duration::from_millis(speech.len() as u64 / 8).max(GATHERING_TIME),
            );
            announcements.played = (announcements.played + 1) % ANNOUNCERS;
            node.media.command(
                self.room,
                Command::Play(PeerId(u32::MAX - announcements.played), Box::new(talker), speech),
            );
        }
    }
}
