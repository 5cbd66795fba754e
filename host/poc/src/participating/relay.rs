//! The media bridge between a client and a focus on another server.

use talkburst_sip::sdp::Sdp;

use std::net::IpAddr;

use super::pre_established::{PreEstablished, cut_down};
use talkburst_media::floor::tbcp::{Connect, Tbcp};
use talkburst_media::{Command, PeerId, RoomId, RoomKind};

use crate::offer::{LocalSdp, Plan, Ports, Qoe, RemoteSdp, UserPlane};
use crate::request::Refusal;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Side {
    Client,
    Focus,
}

impl Side {
    pub fn peer(self) -> PeerId {
        PeerId(self as u32)
    }

    fn other(self) -> Self {
        if self == Self::Client { Self::Focus } else { Self::Client }
    }
}

pub(super) struct Relay {
    pub room: RoomId,
    /// By side.
    local: [LocalSdp; 2],
    /// The offer in force, and the streams of it that were accepted.
    agreed: (Sdp, Plan),
    pending: Option<(Side, RemoteSdp, Plan)>,
    /// The focus's offer as we accepted it for a pre-established session, which any other device must keep to.
    answered_offer: Option<Box<RemoteSdp>>,
    is_open: bool,
}

pub(super) fn nothing_to_relay() -> Refusal {
    Refusal::NotAcceptable("No media stream is acceptable".into())
}

impl Relay {
    pub fn new(media: &mut UserPlane) -> Box<Self> {
        let room = media.new_room();
        let local = [(); 2].map(|()| media.local_sdp(room));
        Box::new(Self {
            room,
            local,
            agreed: Default::default(),
            pending: None,
            answered_offer: None,
            is_open: false,
        })
    }

    /// Makes the client's side use a pre-established session's ports.
    pub fn borrow_ports(&mut self, media: &mut UserPlane, session: &PreEstablished, plan: &Plan) {
        let ports = &mut self.local[Side::Client as usize].ports;
        ports.close(media);
        *ports = session.ports().lend(plan);
    }

    /// Whether an offer wants a stream that is not in use.
    pub fn adds_streams(&self, offer: &Sdp) -> bool {
        Plan::of(offer).slots().any(|slot| self.agreed.1.slots().all(|used| used != slot))
    }

    /// The offer to pass on (7.3.2.1a).
    pub fn offer(
        &mut self,
        media: &mut UserPlane,
        from: Side,
        offer: RemoteSdp,
        qoe: Option<Qoe>,
    ) -> Result<Sdp, Refusal> {
        let plan = Plan::of(&offer.sdp);
        if plan.is_empty() {
            return Err(nothing_to_relay());
        }
        self.local.iter_mut().try_for_each(|local| local.ports.open(&plan, media))?;
        let onward = self.local[from.other() as usize].offer(&offer.sdp, &plan, qoe);
        self.pending = Some((from, offer, plan));
        Ok(onward)
    }

    /// Says which of several offers the coming answer is to.
    pub fn expect_answer_to(&mut self, from: Side, offer: RemoteSdp) {
        let plan = Plan::of(&offer.sdp);
        self.pending = Some((from, offer, plan));
    }

    pub fn answered_offer(&self) -> Option<&RemoteSdp> {
        self.answered_offer.as_deref()
    }

    /// Lets go of a pre-established session, and keeps the focus's side for another client.
    pub fn part_from_client(&mut self, media: &mut UserPlane) {
        media.command(self.room, Command::Remove(Side::Client.peer()));
        self.local[Side::Client as usize].ports = Ports::default();
    }

    /// Opens the ports that `answer_for` needs.
    pub fn open_towards_focus(
        &mut self,
        media: &mut UserPlane,
        offer: &RemoteSdp,
        session: &PreEstablished,
    ) -> Result<(), Refusal> {
        let (offered, _) = session.accepts(&offer.sdp).ok_or_else(nothing_to_relay)?;
        Ok(self.local[Side::Focus as usize].ports.open(&offered, media)?)
    }

    pub fn expect_move(&self, media: &mut UserPlane, side: Side, host: IpAddr) {
        media.command(self.room, Command::ExpectMove(side.peer(), host));
    }

    /// Starts relaying what was accepted, and gives the answer to pass back (7.3.2.1b).
    pub fn answer(
        &mut self,
        media: &mut UserPlane,
        answer: &RemoteSdp,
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
        self.connect(media, ends, connect);
        let onward = self.local[from as usize].pass_answer((&offer.sdp, &offered), (&answer.sdp, &accepted));
        self.agree(media, offer.sdp, offered);
        Ok(onward)
    }

    /// Answers the focus for a client that has a pre-established session (7.3.2.1c).
    pub fn answer_for(
        &mut self,
        media: &mut UserPlane,
        offer: RemoteSdp,
        session: &PreEstablished,
        connect: Option<Connect>,
    ) -> Result<Sdp, Refusal> {
        let (offered, accepted) = session.accepts(&offer.sdp).ok_or_else(nothing_to_relay)?;
        self.borrow_ports(media, session, &accepted);
        self.local[Side::Focus as usize].ports.open(&offered, media)?;
        let connect_is_sent = connect.is_some();
        self.connect(media, [(&session.client, &accepted), (&offer, &offered)], connect);
        let answer = self.local[Side::Focus as usize].answer(
            &offer.sdp,
            &offered,
            session.floor_params(),
            session.qoe,
        );
        self.answered_offer = connect_is_sent.then(|| Box::new(cut_down(offer.clone(), &offered)));
        self.agree(media, offer.sdp, offered);
        Ok(answer)
    }

    /// The client is connected first, so that nothing the focus has already sent is lost.
    fn connect(
        &mut self,
        media: &mut UserPlane,
        [client, focus]: [(&RemoteSdp, &Plan); 2],
        connect: Option<Connect>,
    ) {
        let was_open = std::mem::replace(&mut self.is_open, true);
        if !was_open {
            media.open_room(self.room, RoomKind::Bridge);
        }
        self.set_streams(media, Side::Client, client);
        if let Some(connect) = connect {
            media.command(self.room, Command::SendReliably(Side::Client.peer(), Tbcp::Connect(connect)));
        } else if was_open {
            media.command(self.room, Command::Resume(Side::Client.peer()));
        }
        self.set_streams(media, Side::Focus, focus);
    }

    fn set_streams(&self, media: &mut UserPlane, side: Side, (peer, plan): (&RemoteSdp, &Plan)) {
        let streams = peer.streams(plan, &self.local[side as usize].ports);
        media.command(self.room, Command::SetStreams(side.peer(), streams));
    }

    fn agree(&mut self, media: &mut UserPlane, offer: Sdp, plan: Plan) {
        self.agreed = (offer, plan);
        self.withdraw(media);
    }

    /// Forgets an offer that was refused, and closes the ports that are not in use.
    pub fn withdraw(&mut self, media: &mut UserPlane) {
        self.pending = None;
        self.local.iter_mut().for_each(|local| local.ports.trim(&self.agreed.1, media));
    }

    /// One side's addresses have changed, with no new offer to the other.
    pub fn follow(&self, media: &mut UserPlane, side: Side, peer: &RemoteSdp, by_codec: bool) {
        let (offer, plan) = &self.agreed;
        let (_, moved) =
            if by_codec { plan.matched(offer, &peer.sdp) } else { plan.answered(offer, &peer.sdp) };
        self.set_streams(media, side, (peer, &moved));
    }

    pub fn close(&mut self, media: &mut UserPlane) {
        if self.is_open {
            media.command(self.room, Command::Close);
        }
        self.local.iter_mut().for_each(|local| local.ports.close(media));
    }
}
