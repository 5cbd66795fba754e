//! One session: who is in it, and when it ends.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use talkburst_policy::wit::floor_policy::Role;
use talkburst_sip::sdp::{Direction, Sdp};
use talkburst_sip::{CallId, Flow, Headers, NameAddr, Response, Uri};

use super::conference::Subscriber;
use super::crisis::Crisis;
use super::external_content::Probing;
use super::participant::{Participant, State};
use super::sharing::Sharing;
use super::{SessionId, SessionKind};
use crate::node::{Node, Timer};
use crate::offer::{Plan, Qoe};
use crate::refer::Referral;
use crate::{Address, Event, Group, QoeProfile, tags};
use talkburst_media::{Command, Notice, RoomId, RoomKind};

pub(super) struct Session {
    pub id: SessionId,
    pub kind: SessionKind,
    /// The group, or the conference factory.
    pub target: Address,
    pub group: Option<Arc<Group>>,
    pub initiator: Address,
    pub room: RoomId,
    /// The session's streams and floor, each stream with its one codec.
    pub model: Sdp,
    pub plan: Plan,
    pub qoe: Option<Qoe>,
    /// Oldest first.
    pub participants: Vec<Participant>,
    /// Members who are invited if another declines.
    pub reserve: VecDeque<Uri>,
    /// Who may join, if that is not simply the group's rule: the matching members of a dynamic group,
    /// a sub-group, or those invited to an ad hoc session.
    pub admitted: Option<HashSet<Address>>,
    /// The lowest refusal so far, which the initiator gets if nobody answers.
    pub failure: Option<Response>,
    pub crisis: Crisis,
    pub probing: Option<Box<Probing>>,
    pub subscribers: Vec<Subscriber>,
    pub sharing: Sharing,
    pub seats: u32,
    pub aliases: u32,
    talker: Option<Address>,
    started: Duration,
    /// Something other than the number of participants has ended it.
    pub closing: bool,
    /// The headers of the BYE that ended it.
    pub farewell: Headers,
}

#[derive(Clone, Debug)]
pub struct SessionView {
    pub id: SessionId,
    pub kind: SessionKind,
    pub target: Address,
    /// Since the Unix epoch.
    pub started: Duration,
    pub crisis: bool,
    pub talker: Option<Address>,
    pub participants: Vec<ParticipantView>,
}

#[derive(Clone, Debug)]
pub struct ParticipantView {
    pub address: Address,
    /// It has answered, or been answered.
    pub joined: bool,
    pub anonymous: bool,
    pub qoe: QoeProfile,
}

/// The lines of an offer that `Plan::for_session` keeps, as we will offer them to everyone.
pub(super) fn model_of(offer: &Sdp) -> Option<Sdp> {
    let plan = Plan::for_session(offer);
    let lines = plan.0.iter().map(|pick| pick.line).chain([plan.floor()?]);
    let mut media: Vec<_> = lines.map(|line| offer.media[line].clone()).collect();
    media.iter_mut().for_each(|media| media.attributes.set_direction(Direction::BOTH));
    Some(Sdp { media, ..Sdp::default() })
}

impl Session {
    pub fn open(
        node: &mut Node,
        kind: SessionKind,
        group: Option<Arc<Group>>,
        initiator: Address,
        model: Sdp,
        qoe: Option<Qoe>,
    ) -> Self {
        let session = Self {
            id: SessionId::new(node),
            kind,
            target: group
                .as_ref()
                .map_or_else(|| node.config.conference_factory(), |group| group.address.clone()),
            group,
            initiator,
            room: node.new_room(),
            plan: Plan::for_session(&model),
            model,
            qoe,
            participants: Vec::new(),
            reserve: VecDeque::new(),
            admitted: None,
            failure: None,
            crisis: Crisis::None,
            probing: None,
            subscribers: Vec::new(),
            sharing: Sharing::default(),
            seats: 0,
            aliases: 0,
            talker: None,
            started: node.now.unix,
            closing: false,
            farewell: Headers::default(),
        };
        node.sessions += 1;
        node.media.command(session.room, Command::Open(RoomKind::Session, node.config.floor));
        session.watch_idle(node);
        node.tell(Event::SessionStarted {
            session: session.id,
            kind,
            target: session.target.clone(),
            caller: session.initiator.clone(),
        });
        session
    }

    /// Silence ends neither a chat nor a crisis.
    pub fn watch_idle(&self, node: &mut Node) {
        let limit = node
            .config
            .idle_session
            .filter(|_| self.kind != SessionKind::Chat && self.crisis == Crisis::None);
        node.media.command(self.room, Command::WatchIdle(limit));
    }

    pub fn identity(&self, node: &Node, flow: Option<Flow>) -> Uri {
        self.kind.mark(&node.sip.own_uri(&self.id.to_string(), flow))
    }

    pub fn contact(&self, node: &Node, flow: Option<Flow>) -> NameAddr {
        NameAddr::new(None, self.identity(node, flow)).with_param(tags::FOCUS).with_param(tags::TALKBURST)
    }

    /// 7.2.1.1: the group with its session type, or the conference factory.
    pub fn asserted(&self) -> NameAddr {
        match &self.group {
            Some(group) => NameAddr::new(group.name.as_deref(), self.kind.mark(&group.address.uri())),
            None => NameAddr::new(None, self.target.uri()),
        }
    }

    pub fn position(&self, call: CallId) -> Option<usize> {
        self.participants.iter().position(|participant| participant.call == call)
    }

    pub fn joined(&self) -> impl Iterator<Item = &Participant> {
        self.participants.iter().filter(|participant| participant.is_joined())
    }

    /// How many more may take part. A crisis entity takes no place.
    pub fn places(&self, node: &Node) -> usize {
        let limit = self
            .group
            .as_ref()
            .and_then(|group| group.max_participants)
            .unwrap_or(node.config.max_participants);
        limit.saturating_sub(
            self.participants.iter().filter(|participant| participant.role != Role::CrisisEntity).count(),
        )
    }

    /// The release policy.
    pub fn is_over(&self) -> bool {
        let has = |role| self.participants.iter().any(|participant| participant.role == role);
        let people = self
            .participants
            .iter()
            .any(|participant| !participant.is_box && !matches!(participant.state, State::Invited(_)));
        let may_be_alone =
            self.probing.is_some() || (self.kind == SessionKind::Chat && self.joined().next().is_some());
        let unled = self.kind.is_dispatch()
            && self.probing.is_none()
            && !has(Role::Dispatcher)
            && !has(Role::CrisisEntity);
        self.closing || !people || unled || (self.participants.len() < 2 && !may_be_alone)
    }

    /// Takes a participant out (7.2.2.4). A BYE to it gets `bye`.
    pub fn remove(&mut self, node: &mut Node, position: usize, bye: &Headers) -> Participant {
        let mut participant = self.participants.remove(position);
        self.unsubscribe(node, participant.call, None);
        if participant.is_joined() {
            node.media.command(self.room, Command::Remove(participant.seat));
        }
        self.let_go(node, &mut participant, bye);
        if participant.is_joined() {
            self.publish(node, &participant.shown());
            let ends_with_initiator = self.group.as_ref().is_some_and(|group| group.ends_with_initiator);
            self.closing |= ends_with_initiator && participant.identity.address == self.initiator;
            if participant.role == Role::CrisisEntity {
                self.end_crisis(node);
            }
        }
        participant
    }

    fn let_go(&self, node: &mut Node, participant: &mut Participant, bye: &Headers) {
        let call = participant.call;
        node.timers.cancel(&Timer::Ring(self.id, call));
        match &mut participant.state {
            State::Calling(_) => {
                node.reject(call, self.failure.clone().unwrap_or_else(|| Response::new(480)))
            }
            State::Invited(invited) => Referral::conclude(invited.referral.take(), node, &Response::new(487)),
            State::Joined => {
                node.tell(Event::Left { session: self.id, participant: participant.identity.address.clone() })
            }
        }
        node.hang_up(call, bye.clone());
        node.loans.remove(&call);
        participant.describer.ports.close(node.media.as_mut());
        if participant.served {
            node.disengage(&participant.identity.address);
        }
    }

    pub fn release(mut self, node: &mut Node) {
        for dialog in self.subscribers.iter().map(|subscriber| subscriber.dialog).collect::<Vec<_>>() {
            self.unsubscribe(node, dialog, Some("noresource"));
        }
        node.media.command(self.room, Command::Close);
        for mut participant in std::mem::take(&mut self.participants) {
            self.let_go(node, &mut participant, &self.farewell);
        }
        node.timers.cancel(&Timer::Probes(self.id));
        node.sessions -= 1;
        node.tell(Event::SessionEnded { session: self.id });
    }

    pub fn on_notice(&mut self, node: &mut Node, notice: &Notice) {
        let seated = |seat| self.participants.iter().position(|participant| participant.seat == seat);
        match *notice {
            Notice::Holder(seat) => {
                self.talker = seat
                    .and_then(seated)
                    .map(|position| self.participants[position].identity.address.clone());
                node.tell(Event::Floor { session: self.id, talker: self.talker.clone() });
            }
            Notice::Inactive => self.closing |= self.crisis == Crisis::None,
            Notice::Declined(seat) => {
                if let Some(position) = seated(seat) {
                    self.remove(node, position, &Headers::default());
                }
            }
            Notice::Latched(..) | Notice::Recorded(_) => {}
        }
    }

    pub fn view(&self) -> SessionView {
        let view = |participant: &Participant| ParticipantView {
            address: participant.identity.address.clone(),
            joined: participant.is_joined(),
            anonymous: participant.alias.is_some(),
            qoe: participant.qoe,
        };
        SessionView {
            id: self.id,
            kind: self.kind,
            target: self.target.clone(),
            started: self.started,
            crisis: self.crisis != Crisis::None,
            talker: self.talker.clone(),
            participants: self.participants.iter().map(view).collect(),
        }
    }
}
