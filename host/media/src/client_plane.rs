//! The user plane of a PoC client that we play, in one call: Opus and floor control, with or without SRTP.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::Format;
use crate::codec::Codec;
use crate::floor::tbcp::Tbcp;
use crate::floor::{FloorClient, FloorView, Turn};
use crate::numbering::{Numbering, Timing};
use crate::rtp::{self, Header};
use crate::srtp::{MasterKey, Srtp};

/// Words that are said while the floor is being asked for are kept this long. They are then sent at once, and a longer
/// run would overflow a listener's jitter buffer. Whoever waits longer has a tone to wait for.
const EARLY_WORDS: Duration = Duration::from_millis(500);
/// Browsers send a packet every 20 ms, and some every 10.
const MAX_EARLY_PACKETS: usize = 50;

/// The session's end of the call.
pub struct FarEnd {
    pub rtp: SocketAddr,
    pub floor: SocketAddr,
    pub opus: Format,
    /// Our end, and the key of what the session sends.
    pub srtp: Option<(Srtp, MasterKey)>,
}

/// A packet for the session.
pub struct Outgoing {
    pub is_floor: bool,
    pub to: SocketAddr,
    pub bytes: Bytes,
}

pub struct ClientPlane {
    far: Option<FarEnd>,
    floor: FloorClient,
    numbering: Numbering,
    /// Each with when it came.
    early_words: Vec<(Header, Vec<u8>, Instant)>,
    outbox: VecDeque<Outgoing>,
}

impl ClientPlane {
    pub fn new(ssrc: u32) -> Self {
        Self {
            far: None,
            floor: FloorClient::default(),
            numbering: Numbering::new(ssrc),
            early_words: Vec::new(),
            outbox: VecDeque::new(),
        }
    }

    /// `has_called` is true when this is the answer to our own INVITE.
    pub fn connect(&mut self, far: FarEnd, has_called: bool, now: Instant) {
        self.far = Some(far);
        if has_called {
            self.floor.give_back_unless_pressed(now);
        }
        self.on_timeout(now);
    }

    /// Where the session's packets come from.
    pub fn sources(&self) -> impl Iterator<Item = SocketAddr> + use<> {
        self.far.as_ref().map(|far| [far.rtp, far.floor]).into_iter().flatten()
    }

    pub fn ssrc(&self) -> u32 {
        self.numbering.ssrc()
    }

    pub fn view(&self) -> &FloorView {
        &self.floor.view
    }

    /// A press before the call is up waits for it.
    pub fn press(&mut self, now: Instant) {
        self.floor.press(now);
        self.on_timeout(now);
    }

    pub fn release(&mut self, now: Instant) {
        self.floor.release(now);
        self.on_timeout(now);
    }

    /// The button is now held for another call, so no more speech belongs to this one.
    pub fn release_at_once(&mut self, now: Instant) {
        self.floor.release_at_once(now);
        self.on_timeout(now);
    }

    /// Speech waits while the floor is being asked for, and is otherwise dropped unless the floor is ours.
    pub fn speak(&mut self, header: Header, payload: &[u8], now: Instant) {
        if self.floor.view.turn == Turn::Requesting && self.early_words.len() < MAX_EARLY_PACKETS {
            self.early_words.push((header, payload.to_vec(), now));
        }
        let Some(far) = self.far.as_ref().filter(|_| self.floor.may_talk()) else { return };
        let header = Header { payload_type: far.opus.payload_type, ..header };
        let Some(header) =
            Timing::of(Codec::Opus, payload, now).and_then(|at| self.numbering.number(header, at))
        else {
            return;
        };
        self.floor.note_sent(header.sequence);
        self.send(false, header.write(payload));
    }

    /// Takes a packet from one of `sources`, and returns the speech in it. Our own rooms hand theirs over in the clear.
    pub fn receive(&mut self, packet: Bytes, is_remote: bool, now: Instant) -> Option<(Header, Bytes)> {
        let far = self.far.as_ref()?;
        let packet = match &far.srtp {
            Some((srtp, key)) if is_remote => srtp.unprotect(key, &packet).ok()?.freeze(),
            _ => packet,
        };
        if rtp::is_rtcp(&packet) {
            self.floor.on_message(Tbcp::decode(&packet)?.1, now);
            self.on_timeout(now);
            return None;
        }
        let (header, payload) = Header::read(&packet)?;
        (header.payload_type == far.opus.own_type).then(|| (header, packet.slice_ref(payload)))
    }

    pub fn next_timeout(&self) -> Option<Instant> {
        self.floor.next_timeout().filter(|_| self.far.is_some())
    }

    pub fn on_timeout(&mut self, now: Instant) {
        if self.far.is_some() {
            self.floor.on_timeout(now);
        }
        while let Some(message) = self.floor.outbox.pop_front() {
            self.send(true, message.encode(self.numbering.ssrc()));
        }
        if self.floor.view.turn != Turn::Requesting {
            let words = std::mem::take(&mut self.early_words);
            if words.first().is_some_and(|(.., said_at)| now <= *said_at + EARLY_WORDS) {
                words.iter().for_each(|(header, payload, said_at)| self.speak(*header, payload, *said_at));
            }
        }
    }

    pub fn poll_outgoing(&mut self) -> Option<Outgoing> {
        self.outbox.pop_front()
    }

    fn send(&mut self, is_floor: bool, packet: Vec<u8>) {
        let Some(far) = &self.far else { return };
        let bytes = match &far.srtp {
            Some((srtp, _)) => srtp.protect(&packet).map(Bytes::from),
            None => Some(packet.into()),
        };
        let to = if is_floor { far.floor } else { far.rtp };
        self.outbox.extend(bytes.map(|bytes| Outgoing { is_floor, to, bytes }));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GRANTED: Tbcp = Tbcp::Granted { seconds: None, participants: None };

    /// Presses before the call is up, says three packets, and gets these answers so many milliseconds later.
    /// Returns the packets that are sent.
    fn sent_after(answers: &[Tbcp], millis: u64) -> Vec<u8> {
        let (mut plane, start, address) =
            (ClientPlane::new(1), Instant::now(), ([127, 0, 0, 1], 4000).into());
        plane.press(start);
        for count in 0..3_u8 {
            let header = Header {
                marker: false,
                payload_type: 111,
                sequence: count.into(),
                timestamp: 960 * u32::from(count),
                ssrc: 7,
            };
            plane.speak(header, &[0x78, count], start);
        }
        let (opus, now) = (
            Format { codec: Codec::Opus, payload_type: 111, own_type: 111, is_agreed: true },
            start + Duration::from_millis(millis),
        );
        plane.connect(FarEnd { rtp: address, floor: address, opus, srtp: None }, true, now);
        for answer in answers {
            plane.receive(answer.encode(9).into(), true, now);
            plane.press(now);
        }
        let speech = std::iter::from_fn(|| plane.poll_outgoing()).filter(|packet| !packet.is_floor);
        speech.filter_map(|packet| packet.bytes.last().copied()).collect()
    }

    #[test]
    fn words_said_with_the_press_are_sent_only_if_the_floor_is_soon_granted() {
        assert_eq!(sent_after(&[GRANTED], 400), [0, 1, 2]);
        assert_eq!(sent_after(&[GRANTED], 600), [0_u8; 0]);
        assert_eq!(sent_after(&[], 0), [0_u8; 0]);
        assert_eq!(sent_after(&[Tbcp::Deny { reason: 1, phrase: String::new() }, GRANTED], 0), [0_u8; 0]);
        assert_eq!(sent_after(&[Tbcp::QueueStatus { priority: 1, position: 1 }, GRANTED], 0), [0_u8; 0]);
    }
}
