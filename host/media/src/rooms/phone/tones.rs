//! The tones by which a phone's user learns of the floor, encoded once for each codec in a room.

use std::sync::Arc;
use std::time::Duration;

use crate::codec::{Codec, Encoder, FRAME_MILLIS};

/// A jitter buffer holds back the last few packets until more come, so silence follows every sound.
const TRAILING_FRAMES: u32 = 12;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Tone {
    Granted,
    Queued,
    /// Also for a floor that is lost.
    Denied,
    /// A crisis has reached nobody. It says nothing of the floor.
    Warned,
    Silence,
}

impl Tone {
    /// Each note is a pitch in hertz, or 0 for a rest, and a length in frames.
    fn notes(self) -> &'static [(u16, u32)] {
        match self {
            Self::Granted => &[(1000, 6)],
            Self::Queued => &[(700, 3), (0, 3), (700, 3), (0, 3), (700, 3)],
            Self::Denied => &[(400, 6), (0, 3), (400, 6)],
            Self::Warned => &[(300, 40)],
            Self::Silence => &[],
        }
    }

    pub fn audible_frames(self) -> u32 {
        self.notes().iter().map(|(_, frames)| frames).sum()
    }

    pub fn length(self) -> Duration {
        Duration::from_millis((self.audible_frames() * FRAME_MILLIS).into())
    }

    pub fn frames(self) -> u32 {
        self.audible_frames() + TRAILING_FRAMES
    }

    fn encode(self, codec: Codec) -> Payloads {
        let rate = codec.sample_rate();
        let wave = |&(hertz, frames): &(u16, u32)| {
            let step = std::f32::consts::TAU * f32::from(hertz) / rate as f32;
            (0..frames * FRAME_MILLIS * rate / 1000).map(move |at| ((step * at as f32).sin() * 6000.0) as i16)
        };
        let samples: Vec<_> = self.notes().iter().chain(&[(0, TRAILING_FRAMES)]).flat_map(wave).collect();
        Encoder::new(codec).map(|mut encoder| encoder.encode(&samples)).unwrap_or_default().into()
    }
}

type Payloads = Arc<[Vec<u8>]>;

#[derive(Default)]
pub(in crate::rooms) struct Tones(Vec<(Tone, Codec, Payloads)>);

impl Tones {
    pub(super) fn payloads(&mut self, tone: Tone, codec: Codec) -> Payloads {
        match self.0.iter().find(|known| (known.0, known.1) == (tone, codec)) {
            Some(known) => known.2.clone(),
            None => self.0.push_mut((tone, codec, tone.encode(codec))).2.clone(),
        }
    }
}
