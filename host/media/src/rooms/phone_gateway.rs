//! The user plane between a plain phone and PoC: its keys or its speech ask for the floor, and tones answer.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::peer_table::Peers;
use super::playout::Playout;
use crate::codec::g711;
use crate::floor::tbcp::{TAKEN_WITH_ACK, Tbcp};
use crate::rtp::{FIRST_DYNAMIC_TYPE, Header};
use crate::{Key, PHONE_PEER, POC_PEER, PeerId, Sink};

const GRANTED_TONE: &[(f32, u16)] = &[(1000.0, 120)];
const DENIED_TONE: &[(f32, u16)] = &[(400.0, 120), (0.0, 60), (400.0, 120)];
/// A request that has had no answer by then counts as denied.
const ANSWER_TIME: Duration = Duration::from_secs(1);
/// Mean amplitude, about -38 dBFS, and how many packets in a row must reach it to count as speech.
const SPEECH_LEVEL: usize = 400;
const SPEECH_PACKETS: usize = 2;
/// Silence for this long gives a voice-activated floor back.
const PAUSE: Duration = Duration::from_millis(800);
/// What is said just before the floor is ours is sent once it is.
const LEAD_IN_PACKETS: usize = 5;
const MAX_EARLY_PACKETS: usize = 50;

#[derive(Clone, Copy, PartialEq)]
enum Floor {
    Free,
    Others,
    Asked(Instant),
    Ours,
}

pub(super) struct PhoneGateway {
    voice_activated: bool,
    floor: Floor,
    playout: Option<Playout>,
    /// The phone's timestamps, and its samples.
    early: VecDeque<(u32, Vec<i16>)>,
    sequence: u16,
    starts_burst: bool,
    /// The timestamp of the last key, which all its packets share (RFC 4733 2.5.1).
    last_key: Option<u32>,
    loud_packets: usize,
    quiet_at: Option<Instant>,
    /// After a refusal, speech asks again only once it has paused.
    was_refused: bool,
}

fn law_of(peers: &Peers, peer: PeerId) -> u8 {
    peers.get(peer).and_then(|peer| peer.stream(0)?.payload_type).unwrap_or(g711::PCMU)
}

fn send_rtp(peers: &Peers, peer: PeerId, mut packet: Vec<u8>, out: &mut impl Sink) {
    if let Some(stream) = peers.get(peer).and_then(|peer| peer.stream(0)) {
        stream.send_rtp(&mut packet, out);
    }
}

impl PhoneGateway {
    pub fn new(voice_activated: bool) -> Self {
        Self {
            voice_activated,
            floor: Floor::Free,
            playout: None,
            early: VecDeque::new(),
            sequence: 0,
            starts_burst: true,
            last_key: None,
            loud_packets: 0,
            quiet_at: None,
            was_refused: false,
        }
    }

    pub fn press(&mut self, peers: &Peers, key: Key, now: Instant, out: &mut impl Sink) {
        match (key, self.floor) {
            (Key::Take, Floor::Free | Floor::Others) => {
                peers.send_tbcp(POC_PEER, &Tbcp::Request { priority: None, time: None }, out);
                self.floor = Floor::Asked(now + ANSWER_TIME);
            }
            (Key::Release, Floor::Asked(_) | Floor::Ours) => self.release(peers, out),
            _ => {}
        }
    }

    fn release(&mut self, peers: &Peers, out: &mut impl Sink) {
        peers.send_tbcp(
            POC_PEER,
            &Tbcp::Release { last: (!self.starts_burst).then_some(self.sequence) },
            out,
        );
        (self.floor, self.starts_burst) = (Floor::Free, true);
    }

    fn play(&mut self, tone: &[(f32, u16)]) {
        if let Some(playout) = &mut self.playout {
            playout.play(tone);
        }
    }

    pub fn warn(&mut self) {
        self.play(DENIED_TONE);
    }

    fn refused(&mut self, floor: Floor) {
        (self.floor, self.was_refused, self.starts_burst) = (floor, self.quiet_at.is_some(), true);
        self.play(DENIED_TONE);
    }

    pub fn on_tbcp(&mut self, peers: &Peers, message: &Tbcp, out: &mut impl Sink) {
        match (message, self.floor) {
            (Tbcp::Granted { .. }, Floor::Asked(_)) => {
                self.floor = Floor::Ours;
                self.play(GRANTED_TONE);
                std::mem::take(&mut self.early)
                    .iter()
                    .for_each(|(at, samples)| self.say(peers, *at, samples, out));
            }
            // A caller is given the floor unasked, but a phone's microphone is always open.
            (Tbcp::Granted { .. }, Floor::Free | Floor::Others) => self.release(peers, out),
            (Tbcp::Deny { reason, .. }, Floor::Asked(_)) => {
                self.refused(if *reason == 1 { Floor::Others } else { Floor::Free })
            }
            (Tbcp::Revoke { .. }, Floor::Ours) => {
                self.release(peers, out);
                self.refused(Floor::Free);
            }
            (Tbcp::Taken { .. }, Floor::Ours) => self.refused(Floor::Others),
            (Tbcp::Taken { .. }, Floor::Free) => self.floor = Floor::Others,
            (Tbcp::Idle, Floor::Others | Floor::Ours) => {
                (self.floor, self.starts_burst) = (Floor::Free, true)
            }
            _ => {}
        }
        if message.subtype() == TAKEN_WITH_ACK {
            peers.send_tbcp(POC_PEER, &Tbcp::Ack { of: TAKEN_WITH_ACK, reason: 0 }, out);
        }
    }

    pub fn on_rtp(&mut self, peers: &Peers, from: PeerId, packet: &[u8], now: Instant, out: &mut impl Sink) {
        let Some((header, payload)) = Header::read(packet) else { return };
        match (from, g711::decode(header.payload_type, payload)) {
            (PHONE_PEER, Some(samples)) => self.on_speech(peers, header.timestamp, samples, now, out),
            (_, Some(samples)) => {
                if let Some(playout) = &mut self.playout {
                    playout.push(&header, &samples);
                }
            }
            // Key presses are the only dynamic type that we agree on with a phone.
            (PHONE_PEER, None) if header.payload_type >= FIRST_DYNAMIC_TYPE => {
                let is_new = |last: u32| last.wrapping_sub(header.timestamp) > 8000;
                if let [event @ (10 | 11), ..] = payload
                    && self.last_key.is_none_or(is_new)
                {
                    self.last_key = Some(header.timestamp);
                    self.press(peers, if *event == 10 { Key::Take } else { Key::Release }, now, out);
                }
            }
            _ => {}
        }
    }

    fn on_speech(
        &mut self,
        peers: &Peers,
        timestamp: u32,
        samples: Vec<i16>,
        now: Instant,
        out: &mut impl Sink,
    ) {
        let level =
            samples.iter().map(|sample| usize::from(sample.unsigned_abs())).sum::<usize>() / samples.len();
        self.loud_packets =
            if self.voice_activated && level >= SPEECH_LEVEL { self.loud_packets + 1 } else { 0 };
        // While another talks, what the microphone picks up is mostly that talker.
        if self.loud_packets >= SPEECH_PACKETS {
            self.quiet_at = Some(now + PAUSE);
            if self.floor == Floor::Free && !self.was_refused {
                self.press(peers, Key::Take, now, out);
            }
        }
        let kept = match self.floor {
            Floor::Ours => return self.say(peers, timestamp, &samples, out),
            Floor::Asked(_) => MAX_EARLY_PACKETS,
            // Nothing from before a key press may go out.
            _ if self.voice_activated => LEAD_IN_PACKETS,
            _ => 0,
        };
        self.early.push_back((timestamp, samples));
        self.early.drain(..self.early.len().saturating_sub(kept));
    }

    fn say(&mut self, peers: &Peers, timestamp: u32, samples: &[i16], out: &mut impl Sink) {
        let (payload_type, marker) = (law_of(peers, POC_PEER), std::mem::take(&mut self.starts_burst));
        self.sequence = self.sequence.wrapping_add(1);
        let header = Header { marker, payload_type, sequence: self.sequence, timestamp, ssrc: peers.ssrc() };
        send_rtp(peers, POC_PEER, header.write(&g711::encode(payload_type, samples)), out);
    }

    /// The playout's frames come often enough to serve every other deadline too.
    pub fn next_timeout(&self) -> Option<Instant> {
        self.playout.as_ref().map(|playout| playout.due)
    }

    pub fn process(&mut self, peers: &Peers, now: Instant, out: &mut impl Sink) {
        if peers.all.len() == 2 {
            let playout = self.playout.get_or_insert_with(|| Playout::new(peers.ssrc(), now));
            while let Some(packet) = playout.frame(law_of(peers, PHONE_PEER), now) {
                send_rtp(peers, PHONE_PEER, packet, out);
            }
        }
        if matches!(self.floor, Floor::Asked(until) if until <= now) {
            self.refused(Floor::Free);
        }
        if self.quiet_at.take_if(|at| *at <= now).is_some() {
            self.was_refused = false;
            self.press(peers, Key::Release, now, out);
        }
    }
}
