//! The media bridge between a client and a focus on another server.

use talkburst_sip::sdp::Sdp;

use super::pre_established::PreEstablished;
use crate::node::Node;
use crate::offer::{Describer, Heard, Plan, Qoe};
use crate::refusal::Refusal;
use talkburst_media::floor::tbcp::{Connect, Tbcp};
use talkburst_media::{Command, PeerId, RoomId, RoomKind};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Side {
    Client,
    Focus,
}

impl Side {
    fn other(self) -> Self {
        if self == Self::Client { Self::Focus } else { Self::Client }
    }
}

pub(super) struct Relay {
    pub room: RoomId,
    /// By side.
    describers: [Describer; 2],
    /// The offer in force, and the streams of it that were accepted.
    agreed: (Sdp, Plan),
    pending: Option<(Side, Heard, Plan)>,
    is_open: bool,
}

pub(super) fn nothing_to_relay() -> Refusal {
    Refusal::NotAcceptable("No media stream is acceptable".into())
}

impl Relay {
    pub fn new(node: &mut Node) -> Box<Self> {
        let room = node.new_room();
        let describers = [(); 2].map(|()| Describer::new(node.config.media_address, room.0));
        Box::new(Self { room, describers, agreed: Default::default(), pending: None, is_open: false })
    }

    /// Makes the client's side use a pre-established session's ports.
    pub fn borrow_ports(&mut self, node: &mut Node, session: &PreEstablished, plan: &Plan) {
        let ports = &mut self.describers[Side::Client as usize].ports;
        ports.close(node.media.as_mut());
        *ports = session.ports().lend(plan);
    }

    /// Whether an offer wants a stream that is not in use.
    pub fn adds_streams(&self, offer: &Sdp) -> bool {
        Plan::of(offer).slots().any(|slot| self.agreed.1.slots().all(|used| used != slot))
    }

    /// The offer to pass on (7.3.2.1a).
    pub fn offer(
        &mut self,
        node: &mut Node,
        from: Side,
        offer: Heard,
        qoe: Option<Qoe>,
    ) -> Result<Sdp, Refusal> {
        let plan = Plan::of(&offer.sdp);
        if plan.is_empty() {
            return Err(nothing_to_relay());
        }
        self.describers
            .iter_mut()
            .try_for_each(|describer| describer.ports.open(&plan, node.media.as_mut()))?;
        let onward = self.describers[from.other() as usize].offer(&offer.sdp, &plan, qoe);
        self.pending = Some((from, offer, plan));
        Ok(onward)
    }

    /// Starts relaying what was accepted, and gives the answer to pass back (7.3.2.1b).
    pub fn answer(
        &mut self,
        node: &mut Node,
        answer: &Heard,
        connect: Option<Connect>,
    ) -> Result<Sdp, Refusal> {
        let (from, offer, plan) = self.pending.take().ok_or_else(nothing_to_relay)?;
        let (offered, accepted) = plan.answered(&offer.sdp, &answer.sdp);
        if offered.is_empty() {
            return Err(nothing_to_relay());
        }
        let mut ends = [(&offer, &offered), (answer, &accepted)];
        if from == Side::Focus {
            ends.reverse();
        }
        self.connect(node, ends, connect);
        let onward =
            self.describers[from as usize].pass_answer((&offer.sdp, &offered), (&answer.sdp, &accepted));
        self.agree(node, offer.sdp, offered);
        Ok(onward)
    }

    /// Answers the focus for a client that has a pre-established session (7.3.2.1c).
    pub fn answer_for(
        &mut self,
        node: &mut Node,
        offer: Heard,
        session: &PreEstablished,
        connect: Option<Connect>,
    ) -> Result<Sdp, Refusal> {
        let (offered, accepted) = session.accepts(&offer.sdp).ok_or_else(nothing_to_relay)?;
        self.borrow_ports(node, session, &accepted);
        self.describers[Side::Focus as usize].ports.open(&offered, node.media.as_mut())?;
        self.connect(node, [(&session.client, &accepted), (&offer, &offered)], connect);
        let answer = self.describers[Side::Focus as usize].answer(
            &offer.sdp,
            &offered,
            session.floor_params(),
            session.qoe,
        );
        self.agree(node, offer.sdp, offered);
        Ok(answer)
    }

    /// The client is seated first, so that nothing the focus has already sent is lost.
    fn connect(&mut self, node: &mut Node, [client, focus]: [(&Heard, &Plan); 2], connect: Option<Connect>) {
        if !std::mem::replace(&mut self.is_open, true) {
            node.media.command(self.room, Command::Open(RoomKind::Bridge, node.config.floor));
        }
        self.seat(node, Side::Client, client);
        if let Some(connect) = connect {
            node.media.command(
                self.room,
                Command::SendReliably(PeerId(Side::Client as u32), Tbcp::Connect(connect)),
            );
        }
        self.seat(node, Side::Focus, focus);
    }

    fn seat(&self, node: &mut Node, side: Side, (peer, plan): (&Heard, &Plan)) {
        let wire = peer.wire(plan, &self.describers[side as usize].ports);
        node.media.command(self.room, Command::SetStreams(PeerId(side as u32), wire));
    }

    fn agree(&mut self, node: &mut Node, offer: Sdp, plan: Plan) {
        self.agreed = (offer, plan);
        self.withdraw(node);
    }

    /// Forgets an offer that was refused, and closes the ports that are not in use.
    pub fn withdraw(&mut self, node: &mut Node) {
        self.pending = None;
        self.describers
            .iter_mut()
            .for_each(|describer| describer.ports.trim(&self.agreed.1, node.media.as_mut()));
    }

    /// One side's addresses have changed, with no new offer to the other.
    pub fn follow(&self, node: &mut Node, side: Side, peer: &Heard, by_codec: bool) {
        let (offer, plan) = &self.agreed;
        let (_, moved) =
            if by_codec { plan.matched(offer, &peer.sdp) } else { plan.answered(offer, &peer.sdp) };
        self.seat(node, side, (peer, &moved));
    }

    pub fn close(&mut self, node: &mut Node) {
        if self.is_open {
            node.media.command(self.room, Command::Close);
        }
        self.describers.iter_mut().for_each(|describer| describer.ports.close(node.media.as_mut()));
    }
}
