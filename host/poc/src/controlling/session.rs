//! One session: who is in it, and when it ends.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use talkburst_policy::wit::floor_policy::Role;

use talkburst_sip::{CallId, Flow, Headers, NameAddr, Response, Sign, Uri};

use super::conference_events::{Conference, Subscriber};
use super::crisis::{Crisis, Emergency};
use super::dynamic_groups::Dynamic;
use super::external_content::{PLAYER, Probing, Retrieval};
use super::inviting::InviteTemplate;
use super::latecomers::Opening;
use super::model::Model;
use super::operator::{Announcements, is_announcer};
use super::participant::{Participant, State};
use super::records::Outline;
use super::returning::Returning;
use super::shared_ports::SharedPorts;
use talkburst_media::codec::Codec;
use talkburst_media::{Command, ConnectOutcome, Notice, PeerId, RoomId, RoomKind, msrp};

use crate::context::Context;
use crate::decider::Decider;
use crate::directory::{Address, Device, Group, QoeProfile};
use crate::event::Event;
use crate::node::{Node, Timer, Waiter};
use crate::offer::{Qoe, UserPlane};
use crate::request::{Referral, SessionId, SessionKind, tags};

pub(super) struct Session {
    pub id: SessionId,
    pub kind: SessionKind,
    /// The group, or the conference factory.
    pub target: Address,
    pub group: Option<Arc<Group>>,
    pub initiator: Address,
    pub room: RoomId,
    pub model: Model,
    /// What its participants talk in, that of the oldest first.
    pub codecs_in_use: Vec<Codec>,
    /// Someone has left, or is to be moved to another codec.
    pub codecs_are_unsettled: bool,
    /// How many have joined so far.
    pub arrivals: u32,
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
    /// Set during a crisis.
    pub emergency: Option<Box<Emergency>>,
    /// Set if members can be invited to it later.
    pub opening: Option<Box<Opening>>,
    /// Members who are not invited again, since they have refused, have left, or have had their late invitation.
    pub excused: HashSet<Address>,
    pub probing: Option<Box<Probing>>,
    pub retrieval: Option<Box<Retrieval>>,
    /// Set while only the members who match may take part.
    pub dynamic: Option<Box<Dynamic>>,
    /// Encryption is required, and so MSRP must use TLS.
    pub needs_tls: bool,
    /// Who holds each floor that is held.
    pub holders: Vec<(RoomId, PeerId)>,
    /// Set while the order of its dispatchers waits for a slow plugin.
    pub asking_dispatchers: Option<(Arc<InviteTemplate>, Decider)>,
    pub subscribers: Vec<Subscriber>,
    /// The subscribers have yet to be told.
    pub have_roles_changed: bool,
    pub conference: Conference,
    /// Those of PoC clients, and those of phones, whose packets never stop and are read less often.
    pub shared_ports: [SharedPorts; 2],
    pub peer_ids: u32,
    pub aliases: u32,
    talker: Option<Address>,
    started: Duration,
    /// Something other than the number of participants has ended it.
    pub closing: bool,
    /// It was opened to call back the people of a session that another node, or an earlier run, had.
    pub is_recalled: bool,
    /// Those of them who are not back yet.
    pub returning: Vec<Returning>,
    pub arrivals_before_recall: u32,
    /// When its crisis turns to other entities than the one that it had.
    pub entities_due: Option<Instant>,
    /// That of its record, if it has one.
    pub stored: Option<Outline>,
    /// While it is recorded: what the room was last told of whom it is for.
    pub recorded_for: Option<Option<(usize, u32)>>,
    pub announcements: Option<Box<Announcements>>,
    /// Set while the operator's call waits for its first answer.
    pub unanswered_since: Option<std::time::Instant>,
    /// The headers of the BYE that ended it.
    pub bye_headers: Headers,
}

#[derive(Clone, Debug)]
pub struct SessionView {
    pub id: SessionId,
    pub kind: SessionKind,
    pub target: Address,
    /// That of its group.
    pub name: Option<String>,
    pub is_recorded: bool,
    /// Since the Unix epoch.
    pub started: Duration,
    pub crisis: bool,
    pub talker: Option<Address>,
    pub participants: Vec<ParticipantView>,
}

#[derive(Clone, Debug)]
pub struct ParticipantView {
    pub address: Address,
    pub name: Option<String>,
    pub role: Role,
    pub has_raised_crisis: bool,
    /// Not known of someone who has yet to answer, or of a box.
    pub device: Option<Device>,
    /// It has answered, or been answered.
    pub joined: bool,
    pub anonymous: bool,
    pub qoe: QoeProfile,
}

impl Session {
    pub fn open(
        node: &mut Node,
        (id, kind): (SessionId, SessionKind),
        group: Option<Arc<Group>>,
        initiator: Address,
        model: Model,
        qoe: Option<Qoe>,
    ) -> Self {
        let mut session = Self {
            id,
            kind,
            target: group
                .as_ref()
                .map_or_else(|| node.context.config.conference_factory(), |group| group.address.clone()),
            group,
            initiator,
            room: node.media.new_room(),
            model,
            codecs_in_use: Vec::new(),
            codecs_are_unsettled: false,
            arrivals: 0,
            qoe,
            participants: Vec::new(),
            reserve: VecDeque::new(),
            admitted: None,
            failure: None,
            crisis: Crisis::None,
            emergency: None,
            opening: None,
            excused: HashSet::new(),
            probing: None,
            retrieval: None,
            dynamic: None,
            needs_tls: false,
            holders: Vec::new(),
            asking_dispatchers: None,
            subscribers: Vec::new(),
            have_roles_changed: false,
            conference: Conference::default(),
            shared_ports: Default::default(),
            peer_ids: 0,
            aliases: 0,
            talker: None,
            started: node.context.now.unix,
            closing: false,
            is_recalled: false,
            returning: Vec::new(),
            arrivals_before_recall: 0,
            entities_due: None,
            stored: None,
            recorded_for: None,
            announcements: None,
            unanswered_since: None,
            bye_headers: Headers::default(),
        };
        node.load.add_session();
        node.media.open_room(session.room, RoomKind::Session);
        session.open_floors(&mut node.media);
        session.needs_tls = session.requires_encryption(&node.media);
        session.watch_idle(&node.context, &mut node.media);
        node.calls.report(Event::SessionStarted {
            session: session.id,
            kind,
            target: session.target.clone(),
            caller: session.initiator.clone(),
        });
        session
    }

    /// Starts the wait for silence anew. It ends neither a chat nor a crisis, nor a session in which another floor is held.
    pub fn watch_idle(&self, context: &Context, media: &mut UserPlane) {
        let limit = context
            .config
            .idle_session
            .filter(|_| self.kind != SessionKind::Chat && self.crisis == Crisis::None)
            .filter(|_| self.holders.iter().all(|(room, _)| *room == self.room));
        media.command(self.room, Command::WatchIdle(limit));
    }

    pub fn identity(&self, context: &Context, flow: Option<Flow>) -> Uri {
        self.kind.mark(&context.own_uri(&self.id.to_string(), flow))
    }

    pub fn contact(&self, context: &Context, flow: Option<Flow>) -> NameAddr {
        NameAddr::new(None, self.identity(context, flow)).with_param(tags::FOCUS).with_param(tags::TALKBURST)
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

    /// Where a person is, in whatever state. Its box does not count.
    pub fn position_of(&self, address: &Address) -> Option<usize> {
        self.participants
            .iter()
            .position(|participant| participant.identity.address == *address && !participant.is_box)
    }

    pub fn joined(&self) -> impl Iterator<Item = &Participant> + Clone {
        self.participants.iter().filter(|participant| participant.is_joined())
    }

    /// How many more may take part. A crisis entity takes no place.
    pub fn places(&self, context: &Context) -> usize {
        self.limit(context).saturating_sub(self.places_taken())
    }

    pub fn limit(&self, context: &Context) -> usize {
        self.group
            .as_ref()
            .and_then(|group| group.max_participants)
            .unwrap_or(context.config.max_participants)
    }

    fn places_taken(&self) -> usize {
        self.participants.iter().filter(|participant| participant.role != Role::CrisisEntity).count()
    }

    fn box_of(&self, address: &Address) -> Option<usize> {
        self.participants.iter().position(|one| one.is_box && one.identity.address == *address)
    }

    /// A person may have the place of its own box.
    pub fn has_place_for(&self, context: &Context, address: &Address) -> bool {
        self.places(context) > 0 || self.box_of(address).is_some()
    }

    pub fn dismiss_box_if_full(&mut self, node: &mut Node, owner: &Address) {
        if self.places_taken() > self.limit(&node.context)
            && let Some(position) = self.box_of(owner)
        {
            self.vacate(node, position);
        }
    }

    /// Its invitations wait for a member server or a content server.
    pub fn is_preparing(&self) -> bool {
        self.probing.is_some() || self.awaits_members()
    }

    /// The release policy.
    pub fn is_over(&self) -> bool {
        self.is_over_without(None)
    }

    /// Whether it would be, if this participant had left.
    pub fn is_over_without(&self, leaver: Option<&Participant>) -> bool {
        let rest =
            || self.participants.iter().filter(|one| leaver.is_none_or(|leaver| leaver.call != one.call));
        let has = |role| rest().any(|one| one.role == role);
        let is_regathering = (!self.returning.is_empty() || self.entities_due.is_some())
            && (self.arrivals == self.arrivals_before_recall
                || self.crisis != Crisis::None
                || rest().any(Participant::is_joined));
        if is_regathering || (self.awaits_raiser() && has(Role::CrisisEntity)) {
            return self.closing;
        }
        let has_people =
            rest().any(|one| !one.is_box && (self.is_recalled || !matches!(one.state, State::Invited(_))));
        let may_be_alone = self.is_preparing()
            || self.has_no_caller()
            || (self.kind == SessionKind::Chat && (self.is_recalled || rest().any(Participant::is_joined)));
        let unled = self.kind.is_dispatch()
            && !self.has_no_caller()
            && !self.is_preparing()
            && !has(Role::Dispatcher)
            && !has(Role::CrisisEntity)
            && !rest().any(Participant::has_priority);
        let is_closing = self.closing || leaver.is_some_and(|leaver| self.ends_with(leaver));
        is_closing
            || !(has_people || (self.has_no_caller() && self.is_preparing()))
            || unled
            || (rest().nth(1).is_none() && !may_be_alone)
    }

    /// A crisis and government use go on whoever leaves, and so does a session whose initiator has another device in it.
    pub fn ends_with(&self, leaver: &Participant) -> bool {
        let is_initiator = |one: &Participant| one.identity.address == self.initiator && !one.is_box;
        self.group.as_ref().is_some_and(|group| group.ends_with_initiator)
            && self.crisis == Crisis::None
            && is_initiator(leaver)
            && !self
                .participants
                .iter()
                .any(|other| other.call != leaver.call && (is_initiator(other) || other.has_priority()))
    }

    /// Takes a participant out (7.2.2.4), with what its leaving means for the session. A BYE to it gets `bye`.
    pub fn remove(&mut self, node: &mut Node, position: usize, bye: &Headers) -> Participant {
        let participant = self.take_out(node, position, Command::Remove, bye);
        if participant.is_joined() {
            self.closing |= self.ends_with(&participant);
            self.excuse(&participant);
            if participant.has_priority() {
                self.watch_idle(&node.context, &mut node.media);
            }
            if participant.role == Role::CrisisEntity
                && self.participants.iter().all(|other| other.role != Role::CrisisEntity)
            {
                self.end_crisis(&node.context, &mut node.calls, &mut node.media);
            }
        }
        participant
    }

    /// Takes out a participant whose place another is about to have, so that the session goes on as it is.
    pub fn vacate(&mut self, node: &mut Node, position: usize) -> Participant {
        self.take_out(node, position, Command::Vacate, &Headers::default())
    }

    fn take_out(
        &mut self,
        node: &mut Node,
        position: usize,
        removal: fn(PeerId) -> Command,
        bye: &Headers,
    ) -> Participant {
        let mut participant = self.participants.remove(position);
        self.codecs_are_unsettled |= participant.voice.is_some()
            && self.codecs_in_use.len() + usize::from(node.media.conversion_of(self.room) > 0) > 1;
        self.unsubscribe(&node.context, &mut node.calls, &mut node.timers, participant.call, None);
        if participant.is_joined() {
            self.command_all(&mut node.media, || removal(participant.peer_id));
        }
        self.hang_up_on(node, &mut participant, bye);
        if participant.is_joined() {
            self.note_presence_of(participant.shown());
        }
        participant
    }

    fn hang_up_on(&self, node: &mut Node, participant: &mut Participant, bye: &Headers) {
        let call = participant.call;
        node.timers.cancel(&Timer::Ring(self.id, call));
        node.waits.cancel(&node.context, Waiter::Participant(self.id, call));
        match &mut participant.state {
            State::Calling(_) => {
                node.calls.reject(call, self.failure.clone().unwrap_or_else(|| Response::new(480)))
            }
            State::Invited(invited) => {
                Referral::conclude(invited.referral.take(), &mut node.calls.sip, &Response::new(487))
            }
            State::Joined => node
                .calls
                .report(Event::Left { session: self.id, participant: participant.identity.address.clone() }),
        }
        node.context.whereabouts.leave(&participant.identity.address, call);
        node.with_outbox(|outbox, post| outbox.flush(post, call));
        node.calls.hang_up(call, bye.clone());
        node.handoffs.take_back(call);
        participant.local.ports.close(&mut node.media);
        if let Some(device) = participant.device.filter(|_| participant.served) {
            node.load.device_left(&participant.identity.address, device);
        }
    }

    pub fn release(mut self, node: &mut Node) {
        self.end_subscriptions(node);
        self.command_all(&mut node.media, || Command::Close);
        self.unsubscribe_from_members(node);
        // A caller that was answered early, and that nobody joined, learns why in no other way.
        if let Some(failure) = self.failure.as_ref().filter(|_| self.arrivals == 1) {
            self.bye_headers.copy(&failure.headers, &["Warning"]);
        }
        for mut participant in std::mem::take(&mut self.participants) {
            self.hang_up_on(node, &mut participant, &self.bye_headers);
        }
        node.timers.cancel(&Timer::Probes(self.id));
        node.timers.cancel(&Timer::Recall(self.id));
        node.timers.cancel(&Timer::Announcement(self.id));
        [Waiter::Dispatchers(self.id), Waiter::Selection(self.id)]
            .into_iter()
            .for_each(|waiter| node.waits.cancel(&node.context, waiter));
        node.load.remove_session();
        node.calls.report(Event::SessionEnded { session: self.id });
    }

    pub fn on_notice(&mut self, node: &mut Node, room: RoomId, notice: &Notice) {
        if let Notice::Holder(holder) = *notice {
            self.note_holder(&node.context, &mut node.media, room, holder);
        }
        let position_of =
            |peer_id| self.participants.iter().position(|participant| participant.peer_id == peer_id);
        match *notice {
            Notice::Holder(_) if room != self.room => {}
            Notice::Message(peer, ref notice) => match &**notice {
                msrp::Notice::Collected(message) => self.on_collected(node, peer, message),
                _ => self.watch_idle(&node.context, &mut node.media),
            },
            Notice::Holder(peer_id) => {
                let own = peer_id
                    .and_then(position_of)
                    .map(|position| &self.participants[position].identity.address);
                let played = match peer_id {
                    Some(PLAYER) => Some(&self.initiator),
                    Some(peer) if is_announcer(peer) => Some(&self.target),
                    _ => None,
                };
                self.talker = own.or(played).cloned();
                node.calls.report(Event::Floor { session: self.id, talker: self.talker.clone() });
            }
            Notice::Inactive => {
                self.closing |=
                    self.crisis == Crisis::None && !self.participants.iter().any(Participant::has_priority)
            }
            Notice::Connect(peer_id, ConnectOutcome::Refused | ConnectOutcome::Unacknowledged) => {
                if let Some(position) = position_of(peer_id) {
                    self.remove(node, position, &Headers::default());
                }
            }
            Notice::Alive(peer_id) => {
                if let Some(position) = position_of(peer_id) {
                    node.calls.sip.pass_sign(self.participants[position].call, Sign::Alive);
                }
            }
            Notice::Connect(..) | Notice::Latched(..) | Notice::Recorded(_) | Notice::Burst(_) => {}
        }
    }

    pub fn view(&self) -> SessionView {
        let view = |participant: &Participant| ParticipantView {
            name: participant.identity.nick_name.clone(),
            role: participant.role,
            has_raised_crisis: self.is_raiser(participant.call),
            address: participant.identity.address.clone(),
            device: participant.device.filter(|_| !participant.is_box),
            joined: participant.is_joined(),
            anonymous: participant.alias.is_some(),
            qoe: participant.qoe,
        };
        SessionView {
            id: self.id,
            kind: self.kind,
            target: self.target.clone(),
            name: self.group.as_ref().and_then(|group| group.name.clone()),
            is_recorded: self.is_recorded(),
            started: self.started,
            crisis: self.crisis != Crisis::None,
            talker: self.talker.clone(),
            participants: self.participants.iter().map(view).collect(),
        }
    }
}
