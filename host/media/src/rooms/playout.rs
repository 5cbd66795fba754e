//! Playout to a plain phone: one unbroken RTP stream of whoever talks, our tones, and silence between.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::codec::g711;
use crate::rtp::Header;

const FRAME: Duration = Duration::from_millis(20);
const FRAME_SAMPLES: usize = 160;
/// Speech waits for this many frames before it starts, so that jitter does not tear it.
const LEAD_FRAMES: u8 = 3;
const MAX_QUEUED_SAMPLES: usize = 5 * 8000;
/// After a longer stall the clock starts afresh, and no flood of frames follows.
const MAX_LAG: Duration = Duration::from_millis(200);

pub(super) struct Playout {
    speech: VecDeque<i16>,
    tone: VecDeque<i16>,
    lead: u8,
    /// Of the last packet taken.
    source: Option<(u32, u16)>,
    next: Header,
    pub due: Instant,
}

impl Playout {
    pub fn new(ssrc: u32, now: Instant) -> Self {
        let next = Header {
            marker: true,
            payload_type: 0,
            sequence: ssrc as u16 >> 1,
            timestamp: ssrc.rotate_left(9),
            ssrc,
        };
        Self {
            speech: VecDeque::new(),
            tone: VecDeque::new(),
            lead: LEAD_FRAMES,
            source: None,
            next,
            due: now,
        }
    }

    /// Repeats and stragglers are dropped.
    pub fn push(&mut self, header: &Header, samples: &[i16]) {
        let is_late =
            |(ssrc, last): (u32, u16)| ssrc == header.ssrc && last.wrapping_sub(header.sequence) < 100;
        if !self.source.is_some_and(is_late) && self.speech.len() + samples.len() <= MAX_QUEUED_SAMPLES {
            self.source = Some((header.ssrc, header.sequence));
            self.speech.extend(samples);
        }
    }

    /// Each note is a pitch in hertz, or 0 for a rest, and a length in milliseconds.
    pub fn play(&mut self, notes: &[(f32, u16)]) {
        let wave = |&(hertz, milliseconds): &(f32, u16)| {
            (0..milliseconds * 8).map(move |at| {
                ((std::f32::consts::TAU * hertz * f32::from(at) / 8000.0).sin() * 6000.0) as i16
            })
        };
        self.tone = notes.iter().flat_map(wave).collect();
    }

    /// The next packet, if it is due.
    pub fn frame(&mut self, payload_type: u8, now: Instant) -> Option<Vec<u8>> {
        if now < self.due {
            return None;
        }
        self.due = (if now - self.due > MAX_LAG { now } else { self.due }) + FRAME;
        self.lead = if self.speech.is_empty() { LEAD_FRAMES } else { self.lead.saturating_sub(1) };
        let samples: [i16; FRAME_SAMPLES] = std::array::from_fn(|_| {
            let speech = if self.lead == 0 { self.speech.pop_front() } else { None };
            speech.unwrap_or(0).saturating_add(self.tone.pop_front().unwrap_or(0))
        });
        let packet = Header { payload_type, ..self.next }.write(&g711::encode(payload_type, &samples));
        self.next.marker = false;
        self.next.sequence = self.next.sequence.wrapping_add(1);
        self.next.timestamp = self.next.timestamp.wrapping_add(FRAME_SAMPLES as u32);
        Some(packet)
    }
}
