//! Puts one talker's speech in order, in short pieces at the pace of speech, with stand-ins for what was lost.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::Dropped;
use crate::codec::Codec;
use crate::rtp::Header;

/// A missing packet is waited for this long, and behind this many others.
const HOLD: Duration = Duration::from_millis(60);
const MAX_HELD: usize = 4;
/// A source that skips more than this, or sends this many old numbers in a row, has started afresh.
const MAX_GAP: i16 = 100;
const MAX_LATE: u8 = 4;
const MAX_STAND_INS: u32 = 5;
/// How much speech may come at once, and how much faster than spoken it may come in the long run.
const MAX_BURST: Duration = Duration::from_secs(5);
const MAX_PACE: f32 = 1.5;
/// However short a packet is, it counts as this much speech.
const LEAST_LENGTH: Duration = Duration::from_millis(2);

/// A piece of speech. Its sequence number follows that of the one before.
#[derive(Clone)]
pub(super) struct Frame {
    pub header: Header,
    pub codec: Codec,
    pub payload: Vec<u8>,
}

impl Frame {
    pub fn ticks(&self) -> u32 {
        self.codec.ticks_of(&self.payload).unwrap_or(0)
    }

    pub fn end(&self) -> u32 {
        self.header.timestamp.wrapping_add(self.ticks())
    }
}

struct Held {
    came: Instant,
    header: Header,
    /// `None` for a packet that only uses up a number, such as a key press.
    pieces: Option<(Codec, Vec<Vec<u8>>)>,
}

#[derive(Default)]
pub(super) struct Sequencer {
    /// The SSRC, and the sequence number that is next.
    source: Option<(u32, u16)>,
    /// In order.
    held: Vec<Held>,
    late: u8,
    last: Option<Frame>,
    ready: VecDeque<(Instant, Frame)>,
    sequence: u16,
    /// When the speech taken so far would be over, at the fastest pace allowed.
    spoken_until: Option<Instant>,
    is_for_recording: bool,
}

fn length(codec: Codec, ticks: u32) -> Duration {
    Duration::from_secs(ticks.into()) / codec.clock_rate().max(1)
}

impl Sequencer {
    /// It takes speech at any pace, since that costs only memory.
    pub fn for_recording() -> Self {
        Self { is_for_recording: true, ..Self::default() }
    }

    /// `speech` is `None` for a packet of the source that holds something else.
    pub fn push(
        &mut self,
        header: Header,
        speech: Option<(Codec, &[u8])>,
        now: Instant,
    ) -> Result<(), Dropped> {
        let cut = speech
            .filter(|(codec, _)| codec.is_known())
            .map(|(codec, payload)| self.cut(codec, payload, now));
        let (pieces, outcome) =
            cut.transpose().map_or_else(|reason| (None, Err(reason)), |pieces| (pieces, Ok(())));
        let ahead = |(ssrc, next): (u32, u16)| {
            (ssrc == header.ssrc).then(|| header.sequence.wrapping_sub(next) as i16)
        };
        let newest = self.held.last().map(|held| held.header).or(self.last.as_ref().map(|last| last.header));
        let is_newer =
            newest.is_some_and(|newest| header.timestamp.wrapping_sub(newest.timestamp) as i32 > 0);
        match self.source.and_then(ahead) {
            Some(0..=MAX_GAP) => self.late = 0,
            Some(-100..0) if self.late < MAX_LATE && !(pieces.is_some() && is_newer) => {
                self.late += 1;
                return outcome;
            }
            _ => {
                self.flush(now);
                // Where no listener waits, even the first packet waits for any that it has overtaken.
                let next =
                    header.sequence.wrapping_sub(if self.is_for_recording { MAX_HELD as u16 } else { 0 });
                (self.source, self.late, self.last) = (Some((header.ssrc, next)), 0, None);
            }
        }
        let distance = |held: &Held| held.header.sequence.wrapping_sub(header.sequence) as i16;
        if let Err(place) = self.held.binary_search_by_key(&0, distance) {
            self.held.insert(place, Held { came: now, header, pieces });
        }
        self.release(now, MAX_HELD);
        outcome
    }

    fn cut(&mut self, codec: Codec, payload: &[u8], now: Instant) -> Result<(Codec, Vec<Vec<u8>>), Dropped> {
        let ticks = codec.ticks_of(payload).ok_or(Dropped::Undecodable)?;
        let until = self.spoken_until.unwrap_or(now).max(now)
            + length(codec, ticks).max(LEAST_LENGTH).div_f32(MAX_PACE);
        if until > now + MAX_BURST && !self.is_for_recording {
            return Err(Dropped::Excess);
        }
        self.spoken_until = Some(until);
        Ok((codec, codec.split(payload).ok_or(Dropped::Undecodable)?))
    }

    /// Passes on what is in order or has waited long enough, and more until at most `kept` are held.
    fn release(&mut self, now: Instant, kept: usize) {
        while let Some((first, (_, next))) = self.held.first().zip(self.source.as_mut()) {
            let follows = first.header.sequence == *next;
            if !follows && self.held.len() <= kept && self.held.iter().all(|held| now < held.came + HOLD) {
                return;
            }
            *next = first.header.sequence.wrapping_add(1);
            let Held { mut header, pieces: Some((codec, pieces)), .. } = self.held.remove(0) else {
                continue;
            };
            self.ready.iter_mut().for_each(|(due, _)| *due = now);
            if !follows {
                self.conceal_until(header.timestamp, now);
            }
            let mut due = now;
            for payload in pieces {
                let frame = Frame { header, codec, payload };
                (header.marker, header.timestamp) = (false, frame.end());
                let next_due = due + length(codec, frame.ticks());
                self.pass(frame, std::mem::replace(&mut due, next_due));
            }
        }
    }

    fn conceal_until(&mut self, timestamp: u32, now: Instant) {
        for _ in 0..MAX_STAND_INS {
            let is_missing =
                |last: &&Frame| timestamp.wrapping_sub(last.end()) as i32 >= last.ticks().max(1) as i32;
            let Some(last) = self.last.as_ref().filter(is_missing) else { return };
            let header = Header { marker: false, timestamp: last.end(), ..last.header };
            self.pass(Frame { header, codec: last.codec, payload: last.codec.stand_in(&last.payload) }, now);
        }
    }

    fn pass(&mut self, mut frame: Frame, due: Instant) {
        self.sequence = self.sequence.wrapping_add(1);
        frame.header.sequence = self.sequence;
        self.last = Some(frame.clone());
        self.ready.push_back((due, frame));
    }

    /// Makes everything due at once.
    pub fn flush(&mut self, now: Instant) {
        self.release(now, 0);
        self.ready.iter_mut().for_each(|(due, _)| *due = now);
    }

    /// Throws away what has not been taken, and expects a new start.
    pub fn clear(&mut self) {
        let sequence = self.sequence.wrapping_sub(self.ready.len() as u16);
        *self = Self {
            sequence,
            spoken_until: self.spoken_until,
            is_for_recording: self.is_for_recording,
            ..Self::default()
        };
    }

    pub fn next_due(&self) -> Option<Instant> {
        self.held.iter().map(|held| held.came + HOLD).chain(self.ready.front().map(|(due, _)| *due)).min()
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<Frame> {
        self.release(now, MAX_HELD);
        self.ready.pop_front_if(|(due, _)| *due <= now).map(|(_, frame)| frame)
    }

    /// For a listener that keeps a pace of its own.
    pub fn pop(&mut self) -> Option<Frame> {
        self.ready.pop_front().map(|(_, frame)| frame)
    }
}
