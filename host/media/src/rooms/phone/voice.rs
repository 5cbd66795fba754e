//! Tells speech from silence in a phone's packets, for a phone whose speech asks for the floor.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::codec::{Codec, Decoder};
use crate::rooms::sequencer::Frame;

/// Mean amplitude, about -38 dBFS, and how many frames in a row must reach it to count as speech.
const SPEECH_LEVEL: usize = 400;
const SPEECH_FRAMES: usize = 2;
/// Silence for this long gives the floor back.
const PAUSE: Duration = Duration::from_millis(800);
/// What is said just before the floor is asked for is sent once it is granted.
const LEAD_IN_FRAMES: usize = 5;

#[derive(Default)]
pub(super) struct Voice {
    decoder: Option<(Codec, Decoder)>,
    loud_frames: usize,
    pub lead_in: VecDeque<Frame>,
    /// Set while there is speech: when it counts as over.
    pub quiet_at: Option<Instant>,
    /// After a refusal or `#`, speech asks again only once it has paused.
    pub awaits_pause: bool,
}

impl Voice {
    /// Returns whether the frame is part of speech.
    pub fn listen(&mut self, frame: &Frame, now: Instant) -> bool {
        if self.decoder.as_ref().is_none_or(|(codec, _)| *codec != frame.codec) {
            self.decoder = Decoder::new(frame.codec).map(|decoder| (frame.codec, decoder));
        }
        let samples =
            self.decoder.as_mut().and_then(|(_, decoder)| decoder.decode(&frame.payload)).unwrap_or_default();
        let sum: usize = samples.iter().map(|sample| usize::from(sample.unsigned_abs())).sum();
        self.loud_frames = if sum >= SPEECH_LEVEL * samples.len().max(1) { self.loud_frames + 1 } else { 0 };
        if self.loud_frames >= SPEECH_FRAMES {
            self.quiet_at = Some(now + PAUSE);
        }
        self.loud_frames >= SPEECH_FRAMES
    }

    pub fn keep(&mut self, frame: Frame) {
        self.lead_in.push_back(frame);
        self.lead_in.drain(..self.lead_in.len().saturating_sub(LEAD_IN_FRAMES));
    }
}
