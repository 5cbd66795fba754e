//! One participant: how it is shown, what it may do with the floor, and its media.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::Arc;

use talkburst_policy::wit::floor_policy::{self, Role};
use talkburst_policy::wit::types::Invitation;
use talkburst_sip::sdp::Sdp;
use talkburst_sip::{CallId, Headers, Request, Uri};

use super::inviting::Summons;
use super::session::Session;
use crate::decider::Decider;
use crate::invite::Identity;
use crate::node::{Loan, Node};
use crate::offer::{Describer, FloorParams, Heard, Plan};
use crate::refer::Referral;
use crate::refusal::Refusal;
use crate::{Address, Event, QoeProfile};
use talkburst_media::floor::tbcp::Tbcp;
use talkburst_media::floor::{LISTEN_ONLY, NORMAL, Talker};
use talkburst_media::{Command, PeerId};

pub(super) struct Participant {
    pub call: CallId,
    pub seat: PeerId,
    pub identity: Identity,
    /// What others see of an anonymous participant (5.9).
    pub alias: Option<Address>,
    pub role: Role,
    pub state: State,
    pub describer: Describer,
    /// The one host that its media comes from, or is expected from.
    pub host: Option<IpAddr>,
    /// Its Local QoE Profile.
    pub qoe: QoeProfile,
    pub wps: Option<u8>,
    pub rights: floor_policy::Verdict,
    /// The floor parameters in its SDP.
    pub floor: FloorParams,
    pub is_box: bool,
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
    pub offer: Heard,
    pub plan: Plan,
    pub loan: Option<Loan>,
    /// For its 180 and its 200.
    pub warnings: Headers,
    pub has_rung: bool,
}

pub(super) struct Invited {
    pub summons: Arc<Summons>,
    /// Who is invited to the same role if this one fails.
    pub substitutes: VecDeque<Uri>,
    pub referral: Option<Referral>,
}

impl Participant {
    pub fn is_joined(&self) -> bool {
        matches!(self.state, State::Joined)
    }

    /// Its address and name, as the others may see them.
    pub fn shown(&self) -> Identity {
        match &self.alias {
            Some(alias) => Identity { address: alias.clone(), nick_name: Some("Anonymous".into()) },
            None => self.identity.clone(),
        }
    }
}

impl Session {
    pub fn next_seat(&mut self) -> PeerId {
        self.seats += 1;
        PeerId(self.seats)
    }

    pub fn next_alias(&mut self) -> Address {
        self.aliases += 1;
        Address::anonymous(self.aliases)
    }

    /// Asks `floor-policy`.
    pub fn rights(
        &self,
        node: &Node,
        decider: &Decider,
        invitation: Invitation,
        who: &Identity,
        role: Role,
    ) -> Result<floor_policy::Verdict, Refusal> {
        let subscribed = node.directory.user(&who.address).map(|user| user.qoe);
        let anonymous = invitation.caller.anonymous && invitation.caller.address == who.address.as_str();
        let question = floor_policy::Question {
            invitation,
            participant: who.party(anonymous),
            role,
            qoe: subscribed.unwrap_or(self.qoe.unwrap_or_default().profile),
            default_talk_seconds: node.config.talk_seconds,
        };
        decider.ask(node, question)
    }

    /// The most that we offer, or accept, on a participant's floor line.
    pub fn floor_params(&self, rights: &floor_policy::Verdict, granted: bool) -> FloorParams {
        FloorParams::default()
            .with("queuing", Some(1))
            .with("tb_priority", Some(rights.highest_priority as u8))
            .with("tb_granted", granted.then_some(1))
            .with("multimedia", (self.plan.0.len() > 1).then_some(1))
    }

    /// The plan for a peer's SDP, which must have the session's first stream (7.2.1.3.1 step 11 a).
    pub fn plan_for(&self, sdp: &Sdp, is_offer: bool) -> Result<Plan, Refusal> {
        let (_, mut plan) = self.plan.matched(&self.model, sdp);
        // An answer with no floor line still makes a listener.
        let floor = plan.0.first().and_then(|first| first.floor);
        plan.0.retain(|pick| !is_offer || (floor.is_some() && pick.floor == floor));
        if plan.keeps_first_of(&self.plan) {
            return Ok(plan);
        }
        let codec = self
            .plan
            .0
            .first()
            .and_then(|first| crate::offer::Codec::all(&self.model.media[first.line]).next());
        let name = codec.map(|(_, codec)| codec.name).unwrap_or_default();
        Err(Refusal::NotAcceptable(format!("The session needs {name} bound to a TBCP floor")))
    }

    /// Points a participant's seat at its SDP, and tells floor control its rights.
    pub fn wire(&mut self, node: &mut Node, position: usize, peer: &Heard, plan: &Plan) {
        self.note_host(position, peer.sole_host());
        let participant = &mut self.participants[position];
        participant.floor = plan.floor_params(&peer.sdp);
        node.media.command(
            self.room,
            Command::SetStreams(participant.seat, peer.wire(plan, &participant.describer.ports)),
        );
        participant.describer.ports.trim(plan, node.media.as_mut());
    }

    /// Makes a participant part of the session. One that `opens` it has asked for the floor by calling.
    pub fn seat(
        &mut self,
        node: &mut Node,
        position: usize,
        (peer, plan): (&Heard, &Plan),
        loan: Option<Loan>,
        opens: bool,
    ) {
        let participant = &mut self.participants[position];
        participant.state = State::Joined;
        if let Some(loan) = &loan {
            participant.describer.ports.close(node.media.as_mut());
            participant.describer.ports = loan.ports.lend(plan);
        }
        let (seat, address) = (participant.seat, participant.identity.address.clone());
        self.wire(node, position, peer, plan);
        if let Some(mut connect) = loan.and_then(|loan| loan.connect) {
            connect.session.get_or_insert_with(|| self.identity(node, None).to_string());
            connect.session_type = self.kind.tbcp_code();
            node.media.command(self.room, Command::SendReliably(seat, Tbcp::Connect(connect)));
        }
        self.admit(node, position, opens);
        node.tell(Event::Joined { session: self.id, participant: address });
    }

    pub fn admit(&self, node: &mut Node, position: usize, opens: bool) {
        let participant = &self.participants[position];
        let (shown, leads) = (participant.shown(), participant.role != Role::Member);
        let (allowed, asked) =
            (participant.rights.highest_priority as u8, participant.floor.get("tb_priority"));
        // Whoever leads must be able to cut in, even from a client that knows nothing of priorities.
        let highest_priority =
            if leads && asked != Some(LISTEN_ONLY) { allowed } else { allowed.min(asked.unwrap_or(NORMAL)) };
        let talker = Talker {
            uri: shown.address.to_string(),
            nick_name: shown.nick_name.unwrap_or_default(),
            highest_priority,
            usual_priority: if leads { highest_priority } else { NORMAL },
            talk_seconds: participant.rights.talk_seconds,
            queues: participant.floor.get("queuing").is_some_and(|queuing| queuing > 0),
            in_fleet: self.kind.is_dispatch() && !leads,
        };
        node.media.command(self.room, Command::Admit { peer: participant.seat, talker, opens });
    }
}
