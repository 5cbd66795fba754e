//! A relay whose client's side is a pre-established session, and so sees none of the focus's SDP.

use talkburst_sip::Endpoint;
use talkburst_sip::sdp::{Direction, Sdp};

use super::{Exchange, Relay, Side, nothing_to_relay};
use crate::participating::pre_established::{PreEstablished, cut_down};
use talkburst_media::Command;
use talkburst_media::floor::tbcp::Connect;

use crate::offer::{MediaError, Plan, Ports, RemoteSdp, UserPlane, agreed_codecs};
use crate::request::Refusal;

impl Relay {
    /// Makes the client's side use a pre-established session's ports.
    pub fn borrow_ports(&mut self, media: &mut UserPlane, session: &PreEstablished, plan: &Plan) {
        let ports = &mut self.local[Side::Client as usize].ports;
        ports.close(media);
        *ports = session.ports().lend(plan);
    }

    pub fn answered_offer(&self) -> Option<&RemoteSdp> {
        self.answered_offer.as_deref()
    }

    /// Lets go of a pre-established session, and keeps the focus's side for another client.
    pub fn part_from_client(&mut self, media: &mut UserPlane) {
        media.command(self.room, Command::Remove(Side::Client.peer()));
        self.local[Side::Client as usize].ports = Ports::default();
        self.has_client = false;
    }

    /// Opens the ports that `answer_for` needs.
    pub fn open_towards_focus(
        &mut self,
        media: &mut UserPlane,
        offer: &RemoteSdp,
        session: &PreEstablished,
    ) -> Result<(), Refusal> {
        let (offered, accepted) = session.accepts(&offer.sdp).ok_or_else(nothing_to_relay)?;
        self.check(media, [&offered, &accepted])?;
        Ok(self.local[Side::Focus as usize].ports.open(&offered, media)?)
    }

    /// The same for a call over a pre-established session, whose client sees no answer.
    pub fn answer_over(
        &mut self,
        sip: &mut Endpoint,
        media: &mut UserPlane,
        answer: &RemoteSdp,
        session: &mut PreEstablished,
        connect: Connect,
    ) -> Result<(), Refusal> {
        let Exchange { offer, widened, mut offered, accepted, .. } = self.take_exchange(answer)?;
        let formats = session.formats_beside(accepted.speech_formats()).ok_or(MediaError::NoCodec)?;
        offered.0[0].formats = formats;
        self.connect(media, [(&offer, &offered), (answer, &accepted)], Some(connect))?;
        session.put_in_force(sip, agreed_codecs(offered.speech_formats()));
        self.agree(media, widened, offered);
        Ok(())
    }

    /// Answers the focus for a client that has a pre-established session (7.3.2.1c).
    pub fn answer_for(
        &mut self,
        sip: &mut Endpoint,
        media: &mut UserPlane,
        offer: RemoteSdp,
        session: &mut PreEstablished,
        connect: Option<Connect>,
    ) -> Result<Sdp, Refusal> {
        let (offered, accepted) = session.accepts(&offer.sdp).ok_or_else(nothing_to_relay)?;
        self.borrow_ports(media, session, &accepted);
        self.local[Side::Focus as usize].ports.open(&offered, media)?;
        let connect_is_sent = connect.is_some();
        self.connect(media, [(&session.client, &accepted), (&offer, &offered)], connect)?;
        session.put_in_force(sip, agreed_codecs(accepted.speech_formats()));
        let mut answer = self.local[Side::Focus as usize].answer(
            &offer.sdp,
            &offered,
            session.floor_params(),
            session.qoe,
        );
        for (stream, own) in offered.0.iter().zip(&accepted.0) {
            let client = session.client.sdp.direction_of(&session.client.sdp.media[own.line]);
            let Direction { sends, receives } = answer.direction_of(&answer.media[stream.line]);
            let both = Direction { sends: sends && client.sends, receives: receives && client.receives };
            answer.media[stream.line].attributes.set_direction(both);
        }
        self.answered_offer = connect_is_sent.then(|| Box::new(cut_down(offer.clone(), &offered)));
        self.agree(media, offer.sdp, offered);
        Ok(answer)
    }

    /// The same for a client on a pre-established session.
    pub fn follow_client(&self, media: &mut UserPlane, session: &PreEstablished) {
        let (offer, plan) = &self.agreed;
        let mut moved = plan.matched(offer, &session.client.sdp, false);
        moved.0.iter_mut().take(1).for_each(|speech| _ = speech.agree_on(session.codecs_in_force()));
        self.set_streams(media, Side::Client, (&session.client, &moved));
    }
}
