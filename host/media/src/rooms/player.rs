//! Stored speech, which takes the floor and is sent at the pace of speech as a participant's would be.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::audience::Spoken;
use crate::PeerId;
use crate::codec::{Codec, FRAME_MILLIS};
use crate::rtp::Header;

pub(super) struct Player {
    pub id: PeerId,
    ssrc: u32,
    in_fleet: bool,
    /// G.711 μ-law.
    pub clips: VecDeque<Bytes>,
    /// When it was granted the floor.
    pub started: Option<Instant>,
    frames: u32,
}

impl Player {
    pub fn new(id: PeerId, ssrc: u32, in_fleet: bool, clip: Bytes) -> Self {
        Self { id, ssrc, in_fleet, clips: [clip].into(), started: None, frames: 0 }
    }

    pub fn next_due(&self) -> Option<Instant> {
        Some(self.started? + Duration::from_millis(FRAME_MILLIS.into()) * self.frames)
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<(Spoken, Vec<u8>)> {
        self.next_due().filter(|due| *due <= now)?;
        let (clip, codec) = (self.clips.front_mut()?, Codec::Pcmu);
        let mut payload = clip.split_to(clip.len().min(codec.ticks_per_frame() as usize)).to_vec();
        self.clips.pop_front_if(|clip| clip.is_empty());
        payload.extend(codec.silence().into_iter().skip(payload.len()));
        let (ticks, number) = (codec.ticks_per_frame(), self.frames);
        let header = Header {
            marker: number == 0,
            payload_type: 0,
            sequence: number as u16,
            timestamp: number.wrapping_mul(ticks),
            ssrc: self.ssrc,
        };
        self.frames += 1;
        let spoken =
            Spoken { talker: self.id, in_fleet: self.in_fleet, slot: 0, header, codec: Some(codec), ticks };
        Some((spoken, header.write(&payload)))
    }
}
