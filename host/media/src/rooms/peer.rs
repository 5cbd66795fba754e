//! One peer in a room, and sending to it.

use std::time::Instant;

use super::phone::Phone;
use crate::floor::tbcp::Tbcp;
use crate::numbering::{Numbering, Timing};
use crate::rtp::Header;
use crate::{Destination, PeerId, Sink, Stream};

/// A Connect or Disconnect that waits for its Ack.
pub(super) struct Unacknowledged {
    pub subtype: u8,
    pub packet: Vec<u8>,
    pub repeats_left: u8,
    pub due: Instant,
}

pub(super) struct Peer {
    pub id: PeerId,
    /// Speech first.
    pub streams: Vec<Stream>,
    /// Of its speech in the clear, when that is not simply the talker's packets.
    numbering: Numbering,
    /// Set if we are its PoC client.
    pub phone: Option<Box<Phone>>,
    pub in_fleet: bool,
    /// It is being played what it has missed, and gets nothing as it happens.
    pub is_behind: bool,
    /// Its next packet after this is reported as a sign of life.
    pub reports_at: Instant,
    pub unacknowledged: Option<Unacknowledged>,
    /// It has not acknowledged a Disconnect, and so is sent another whenever its floor port is heard from.
    pub has_missed_disconnect: bool,
}

impl Peer {
    pub fn new(id: PeerId, ssrc: u32, reports_at: Instant) -> Self {
        Self {
            id,
            streams: Vec::new(),
            numbering: Numbering::new(ssrc),
            phone: None,
            in_fleet: false,
            is_behind: false,
            reports_at,
            unacknowledged: None,
            has_missed_disconnect: false,
        }
    }

    #[inline]
    pub fn stream(&self, slot: usize) -> Option<&Stream> {
        self.streams.iter().find(|stream| stream.slot == slot)
    }

    /// Returns whether it is a phone, which may then have something to do.
    pub fn send_tbcp(&mut self, packet: &[u8], now: Instant, out: &mut impl Sink) -> bool {
        if let Some(phone) = &mut self.phone {
            Tbcp::decode(packet).into_iter().for_each(|(_, message)| phone.on_floor_message(&message, now));
        } else if let Some(stream) = self.streams.iter().find(|stream| stream.floor.is_some()) {
            stream.send_tbcp(packet, out);
        }
        self.phone.is_some()
    }

    /// False while a phone is being played a tone.
    pub fn takes_speech(&mut self) -> bool {
        self.phone.as_mut().is_none_or(|phone| phone.earpiece.make_way())
    }

    /// Sends a packet that needs protecting. Any other is left to the caller, with the header that it must have.
    pub fn number_or_send(
        &mut self,
        slot: usize,
        to: Destination,
        (header, payload): (Header, &[u8]),
        timing: Timing,
        out: &mut impl Sink,
    ) -> Option<(Destination, Header)> {
        let header = Header { payload_type: to.payload_type, ..header };
        match &self.stream(slot)?.srtp {
            Some((srtp, _)) if out.is_in_memory(to.to) => {
                return Some((to, srtp.with_numbering(|numbering| numbering.number(header, timing))?));
            }
            Some((srtp, _)) => out.send(to.port, to.to, &srtp.protect_rtp(header, payload, timing)?),
            None => return Some((to, self.numbering.number(header, timing)?)),
        }
        None
    }

    pub fn send_numbered(
        &mut self,
        slot: usize,
        to: Destination,
        packet: (Header, &[u8]),
        timing: Timing,
        out: &mut impl Sink,
    ) {
        if let Some((_, header)) = self.number_or_send(slot, to, packet, timing, out) {
            out.send(to.port, to.to, &header.write(packet.1));
        }
    }

    /// When it was last sent speech that we numbered.
    pub fn last_sent(&self) -> Option<Instant> {
        match &self.streams.first()?.srtp {
            Some((srtp, _)) => srtp.with_numbering(|numbering| numbering.last_sent()),
            None => self.numbering.last_sent(),
        }
    }

    /// Takes new ends. What was learnt of an end that has not moved is kept.
    pub fn set_streams(&mut self, mut streams: Vec<Stream>, now: Instant) {
        for new in &mut streams {
            if let Some(old) = self.streams.iter().find(|old| old.port == new.port) {
                new.keep_latches_of(old);
            } else if let Some((srtp, _)) = &new.srtp {
                // It may have come from another room.
                srtp.with_numbering(Numbering::forget_source);
            }
        }
        self.streams = streams;
        match self.streams.first().and_then(|speech| Some((speech, speech.phone?))) {
            Some((speech, control)) => {
                let ssrc = !self.numbering.ssrc();
                let phone = self.phone.get_or_insert_with(|| Box::new(Phone::new(ssrc, control)));
                phone.set_on_hold(!speech.sends || speech.address().is_none(), now);
            }
            None => self.phone = None,
        }
    }
}

impl Stream {
    pub(super) fn send_tbcp(&self, packet: &[u8], out: &mut impl Sink) {
        let Some(to) = self.floor.as_ref().and_then(|floor| floor.address()) else { return };
        match &self.srtp {
            Some((srtp, _)) if !out.is_in_memory(to) => {
                srtp.protect_tbcp(packet).iter().for_each(|packet| out.send(self.port + 1, to, packet))
            }
            _ => out.send(self.port + 1, to, packet),
        }
    }

    /// Whether RTCP reports about its RTP mean anything to the other peer of a bridge.
    pub(super) fn shares_reports(&self) -> bool {
        self.srtp.is_none() && self.phone.is_none()
    }
}
