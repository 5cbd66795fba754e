//! One participant: how it is shown, what it may do with the floor, and its media.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use talkburst_policy::wit::floor_policy::{self, Role};
use talkburst_policy::wit::host::Location;
use talkburst_policy::wit::types::Invitation;

use talkburst_sip::{CallId, Headers, Request, Uri};

use super::codecs::Voice;
use super::inviting::InviteTemplate;
use super::returning::Relayed;
use super::session::Session;
use talkburst_media::floor::tbcp::Tbcp;
use talkburst_media::floor::{LISTEN_ONLY, NORMAL, Talker};
use talkburst_media::{Arrival, Command, PeerId};

use crate::context::Context;
use crate::decider::{Decider, Halt};
use crate::directory::{Address, Device, QoeProfile};
use crate::event::Event;
use crate::node::{BorrowedPorts, Calls};
use crate::offer::{FloorParams, LocalSdp, Plan, Qoe, RemoteSdp, UserPlane};
use crate::request::{Identity, Referral, Return, location};

pub(super) struct Participant {
    pub call: CallId,
    pub peer_id: PeerId,
    pub identity: Identity,
    /// Not known of someone who has yet to answer.
    pub device: Option<Device>,
    /// When its user last registered or published.
    pub seen_online: Option<Instant>,
    /// What others see of an anonymous participant (5.9).
    pub alias: Option<Address>,
    pub role: Role,
    pub state: State,
    pub local: LocalSdp,
    /// `None` until it has sent its SDP.
    pub voice: Option<Box<Voice>>,
    /// Those of the session's streams that it has, and the revision of the session's model that it was last offered.
    pub slots: Box<[u8]>,
    pub revision: u32,
    /// Its Contact says that it takes Discrete Media.
    pub takes_messages: bool,
    pub takes_follow_on: bool,
    /// Its place in the order of joining.
    pub joined_as: u32,
    /// The one host that its media comes from, or is expected from.
    pub host: Option<IpAddr>,
    /// Its Local QoE Profile.
    pub qoe: QoeProfile,
    pub wps: Option<u8>,
    pub rights: floor_policy::Verdict,
    /// Set while the rights of a new role wait for a slow plugin.
    pub asking_rights: Option<Box<(Decider, Invitation)>>,
    /// The floor parameters in its SDP.
    pub floor: FloorParams,
    /// Where it has last said that it is, if it is served elsewhere.
    pub position: Option<Box<Location>>,
    pub relayed: Option<Box<Relayed>>,
    pub is_box: bool,
    /// It has called, and was not invited.
    pub has_called: bool,
    /// It called in, and we count the session as one of that served user's.
    pub served: bool,
}

pub(super) enum State {
    /// It has called, and waits for our answer.
    Calling(Box<Calling>),
    Invited(Box<Invited>),
    Joined,
}

pub(super) struct Calling {
    pub request: Arc<Request>,
    pub offer: RemoteSdp,
    pub plan: Plan,
    pub borrowed: Option<BorrowedPorts>,
    /// For its 180 and its 200.
    pub warnings: Headers,
    pub has_rung: bool,
}

pub(super) struct Invited {
    pub template: Arc<InviteTemplate>,
    /// Who is invited to the same role if this one fails.
    pub substitutes: VecDeque<Uri>,
    pub referral: Option<Referral>,
    /// Set while its rights wait for a slow plugin. It has its place, but no INVITE has gone out.
    pub unsent: Option<(Decider, Uri)>,
    /// It was anonymous where it comes from, and stays so whatever it answers.
    pub is_anonymous: bool,
    /// The session was under way before it was invited, and `member-selection` has yet to choose it.
    pub is_latecomer: bool,
    pub returning: Option<Return>,
    pub has_rung: bool,
    /// Its participating function has said that it answers automatically.
    pub is_automatic: bool,
}

impl Invited {
    pub fn new(template: &Arc<InviteTemplate>, uri: Uri) -> Self {
        Self {
            template: template.clone(),
            substitutes: VecDeque::new(),
            referral: None,
            unsent: Some((template.decider.branch(), uri)),
            is_anonymous: false,
            is_latecomer: false,
            returning: None,
            has_rung: false,
            is_automatic: false,
        }
    }
}

impl Participant {
    pub fn is_joined(&self) -> bool {
        matches!(self.state, State::Joined)
    }

    /// Whether it has asked for government use itself, so that no release rule may end its call.
    pub fn has_priority(&self) -> bool {
        self.has_called && self.wps.is_some()
    }

    /// Its address and name, as the others may see them.
    pub fn shown(&self) -> Identity {
        match &self.alias {
            Some(alias) => Identity::anonymous(alias.clone()),
            None => self.identity.clone(),
        }
    }
}

/// The position in a request from someone who is served elsewhere.
pub(super) fn remote_position(
    context: &Context,
    sender: &Address,
    request: &Request,
) -> Option<Box<Location>> {
    location::position_in(request, context.now.unix.as_secs())
        .filter(|_| !context.directory.has_user(sender))
        .map(Box::new)
}

/// Asks `floor-policy`. `session_qoe` stands for the profile of someone who is served elsewhere.
pub(super) fn ask_rights(
    context: &Context,
    decider: &Decider,
    invitation: Invitation,
    who: &Identity,
    role: Role,
    session_qoe: Option<Qoe>,
) -> Result<floor_policy::Verdict, Halt> {
    let subscribed = context.directory.user(&who.address).map(|user| user.qoe);
    let anonymous = invitation.caller.anonymous && invitation.caller.address == who.address.as_str();
    let question = floor_policy::Question {
        invitation,
        participant: who.party(anonymous),
        role,
        qoe: subscribed.unwrap_or(session_qoe.unwrap_or_default().profile),
        default_talk_seconds: context.config.talk_seconds,
    };
    decider.ask(context, question)
}

impl Session {
    pub fn next_peer_id(&mut self) -> PeerId {
        self.peer_ids += 1;
        PeerId(self.peer_ids)
    }

    pub fn next_alias(&mut self) -> Address {
        self.aliases += 1;
        Address::anonymous(self.aliases)
    }

    /// The most that we offer, or accept, on a participant's floor line.
    pub fn floor_params(&self, rights: &floor_policy::Verdict, granted: bool) -> FloorParams {
        FloorParams::default()
            .with("queuing", Some(1))
            .with("tb_priority", Some(rights.highest_priority as u8))
            .with("tb_granted", granted.then_some(1))
            .with("multimedia", (self.model.plan.0.len() > 1).then_some(1))
    }

    /// Makes a participant part of the session.
    pub fn connect(
        &mut self,
        context: &Context,
        calls: &mut Calls,
        media: &mut UserPlane,
        position: usize,
        (peer, plan, borrowed): (&RemoteSdp, &Plan, Option<BorrowedPorts>),
        arrival: Arrival,
    ) {
        let participant = &mut self.participants[position];
        self.arrivals += 1;
        self.codecs_are_unsettled |= participant.revision != self.model.revision;
        (participant.state, participant.joined_as) = (State::Joined, self.arrivals);
        if let Some(borrowed) = &borrowed {
            participant.local.ports.close(media);
            participant.local.ports = borrowed.ports.lend(plan);
        }
        let (peer_id, address) = (participant.peer_id, participant.identity.address.clone());
        if !participant.is_box {
            context.whereabouts.join(&address, participant.call, self.id, &self.target);
        }
        self.set_streams(media, position, peer, plan);
        if let Some(mut connect) = borrowed.and_then(|borrowed| borrowed.connect) {
            connect.session.get_or_insert_with(|| self.identity(context, None).to_string());
            connect.session_type = self.kind.tbcp_code();
            media.command(self.room, Command::SendReliably(peer_id, Tbcp::Connect(connect)));
        }
        self.admit(media, position, arrival);
        calls.report(Event::Joined { session: self.id, participant: address });
    }

    pub fn talker_for(&self, participant: &Participant) -> Talker {
        let (shown, leads) = (participant.shown(), participant.role != Role::Member);
        let (allowed, asked) =
            (participant.rights.highest_priority as u8, participant.floor.get("tb_priority"));
        // Whoever leads must be able to cut in, even from a client that knows nothing of priorities.
        let highest_priority =
            if leads && asked != Some(LISTEN_ONLY) { allowed } else { allowed.min(asked.unwrap_or(NORMAL)) };
        Talker {
            uri: shown.address.to_string(),
            nick_name: shown.nick_name.unwrap_or_default(),
            highest_priority,
            usual_priority: if leads { highest_priority } else { NORMAL },
            talk_seconds: participant.rights.talk_seconds,
            queues: participant.floor.get("queuing").is_some_and(|queuing| queuing > 0),
            in_fleet: self.kind.is_dispatch() && !leads,
            is_crisis_entity: participant.role == Role::CrisisEntity,
        }
    }

    /// Tells floor control a participant's rights.
    pub fn admit(&self, media: &mut UserPlane, position: usize, arrival: Arrival) {
        let participant = &self.participants[position];
        let talker = self.talker_for(participant);
        for room in self.other_rooms() {
            media.command(
                room,
                Command::Admit { peer: participant.peer_id, talker: talker.clone(), arrival: Arrival::Joins },
            );
        }
        media.command(self.room, Command::Admit { peer: participant.peer_id, talker, arrival });
    }
}
