//! The talk button of a plain phone: its keys or its speech ask for the floor, and tones answer.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::earpiece::{Earpiece, decode, encode};
use super::rtp::{FIRST_DYNAMIC_TYPE, Header};
use super::seats::Seats;
use super::{Key, Outlet, PHONE_SEAT, POC_SEAT, SeatId};
use crate::floor::tbcp::{TAKEN_WITH_ACK, Tbcp};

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

pub(super) struct StandIn {
    voice_activated: bool,
    floor: Floor,
    earpiece: Option<Earpiece>,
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

fn law_of(seats: &Seats, seat: SeatId) -> u8 {
    seats.get(seat).and_then(|seat| seat.stream(0)?.payload_type).unwrap_or(0)
}

fn send_rtp(seats: &Seats, seat: SeatId, mut packet: Vec<u8>, out: &mut impl Outlet) {
    seats
        .get(seat)
        .and_then(|seat| seat.stream(0))
        .into_iter()
        .for_each(|stream| stream.send_rtp(&mut packet, out));
}

fn send_tbcp(seats: &Seats, message: &Tbcp, out: &mut impl Outlet) {
    seats.get(POC_SEAT).into_iter().for_each(|seat| seat.send_tbcp(&seats.encode(message), out));
}

impl StandIn {
    pub fn new(voice_activated: bool) -> Self {
        Self {
            voice_activated,
            floor: Floor::Free,
            earpiece: None,
            early: VecDeque::new(),
            sequence: 0,
            starts_burst: true,
            last_key: None,
            loud_packets: 0,
            quiet_at: None,
            was_refused: false,
        }
    }

    pub fn press(&mut self, seats: &Seats, key: Key, now: Instant, out: &mut impl Outlet) {
        match (key, self.floor) {
            (Key::Take, Floor::Free | Floor::Others) => {
                send_tbcp(seats, &Tbcp::Request { priority: None, time: None }, out);
                self.floor = Floor::Asked(now + ANSWER_TIME);
            }
            (Key::Release, Floor::Asked(_) | Floor::Ours) => self.release(seats, out),
            _ => {}
        }
    }

    fn release(&mut self, seats: &Seats, out: &mut impl Outlet) {
        send_tbcp(seats, &Tbcp::Release { last: (!self.starts_burst).then_some(self.sequence) }, out);
        (self.floor, self.starts_burst) = (Floor::Free, true);
    }

    fn play(&mut self, tone: &[(f32, u16)]) {
        self.earpiece.iter_mut().for_each(|earpiece| earpiece.play(tone));
    }

    fn refused(&mut self, floor: Floor) {
        (self.floor, self.was_refused, self.starts_burst) = (floor, self.quiet_at.is_some(), true);
        self.play(DENIED_TONE);
    }

    pub fn on_tbcp(&mut self, seats: &Seats, message: &Tbcp, out: &mut impl Outlet) {
        match (message, self.floor) {
            (Tbcp::Granted { .. }, Floor::Asked(_)) => {
                self.floor = Floor::Ours;
                self.play(GRANTED_TONE);
                std::mem::take(&mut self.early)
                    .iter()
                    .for_each(|(at, samples)| self.say(seats, *at, samples, out));
            }
            // A caller is given the floor unasked, but a phone's microphone is always open.
            (Tbcp::Granted { .. }, Floor::Free | Floor::Others) => self.release(seats, out),
            (Tbcp::Deny { reason, .. }, Floor::Asked(_)) => {
                self.refused(if *reason == 1 { Floor::Others } else { Floor::Free })
            }
            (Tbcp::Revoke { .. }, Floor::Ours) => {
                self.release(seats, out);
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
            send_tbcp(seats, &Tbcp::Ack { of: TAKEN_WITH_ACK, reason: 0 }, out);
        }
    }

    pub fn on_rtp(
        &mut self,
        seats: &Seats,
        from: SeatId,
        packet: &[u8],
        now: Instant,
        out: &mut impl Outlet,
    ) {
        let Some((header, payload)) = Header::read(packet) else { return };
        match (from, decode(header.payload_type, payload)) {
            (PHONE_SEAT, Some(samples)) => self.on_speech(seats, header.timestamp, samples, now, out),
            (_, Some(samples)) => {
                self.earpiece.iter_mut().for_each(|earpiece| earpiece.hear(&header, &samples))
            }
            // Key presses are the only dynamic type that we agree on with a phone.
            (PHONE_SEAT, None) if header.payload_type >= FIRST_DYNAMIC_TYPE => {
                let is_new = |last: u32| last.wrapping_sub(header.timestamp) > 8000;
                if let [event @ (10 | 11), ..] = payload
                    && self.last_key.is_none_or(is_new)
                {
                    self.last_key = Some(header.timestamp);
                    self.press(seats, if *event == 10 { Key::Take } else { Key::Release }, now, out);
                }
            }
            _ => {}
        }
    }

    fn on_speech(
        &mut self,
        seats: &Seats,
        timestamp: u32,
        samples: Vec<i16>,
        now: Instant,
        out: &mut impl Outlet,
    ) {
        let level =
            samples.iter().map(|sample| usize::from(sample.unsigned_abs())).sum::<usize>() / samples.len();
        self.loud_packets =
            if self.voice_activated && level >= SPEECH_LEVEL { self.loud_packets + 1 } else { 0 };
        // While another talks, what the microphone picks up is mostly that talker.
        if self.loud_packets >= SPEECH_PACKETS {
            self.quiet_at = Some(now + PAUSE);
            if self.floor == Floor::Free && !self.was_refused {
                self.press(seats, Key::Take, now, out);
            }
        }
        let kept = match self.floor {
            Floor::Ours => return self.say(seats, timestamp, &samples, out),
            Floor::Asked(_) => MAX_EARLY_PACKETS,
            // Nothing from before a key press may go out.
            _ if self.voice_activated => LEAD_IN_PACKETS,
            _ => 0,
        };
        self.early.push_back((timestamp, samples));
        self.early.drain(..self.early.len().saturating_sub(kept));
    }

    fn say(&mut self, seats: &Seats, timestamp: u32, samples: &[i16], out: &mut impl Outlet) {
        let (payload_type, marker) = (law_of(seats, POC_SEAT), std::mem::take(&mut self.starts_burst));
        self.sequence = self.sequence.wrapping_add(1);
        let header = Header { marker, payload_type, sequence: self.sequence, timestamp, ssrc: seats.ssrc() };
        send_rtp(seats, POC_SEAT, header.write(&encode(payload_type, samples)), out);
    }

    /// The earpiece's frames come often enough to serve every other deadline too.
    pub fn next_timeout(&self) -> Option<Instant> {
        self.earpiece.as_ref().map(|earpiece| earpiece.due)
    }

    pub fn settle(&mut self, seats: &Seats, now: Instant, out: &mut impl Outlet) {
        if seats.all.len() == 2 {
            let earpiece = self.earpiece.get_or_insert_with(|| Earpiece::new(seats.ssrc(), now));
            while let Some(packet) = earpiece.frame(law_of(seats, PHONE_SEAT), now) {
                send_rtp(seats, PHONE_SEAT, packet, out);
            }
        }
        if matches!(self.floor, Floor::Asked(until) if until <= now) {
            self.refused(Floor::Free);
        }
        if self.quiet_at.take_if(|at| *at <= now).is_some() {
            self.was_refused = false;
            self.press(seats, Key::Release, now, out);
        }
    }
}
