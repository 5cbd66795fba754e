//! What a phone is played besides speech: tones, the silence after them, and a packet now and then to show life.

use std::time::{Duration, Instant};

use super::tones::{Tone, Tones};
use crate::Sink;
use crate::codec::FRAME_MILLIS;
use crate::numbering::Timing;
use crate::rooms::peer::Peer;
use crate::rtp::Header;

const FRAME: Duration = Duration::from_millis(FRAME_MILLIS as u64);
/// Phones hang up after some tens of seconds with no RTP.
const KEEP_ALIVE: Duration = Duration::from_secs(5);

/// Keeps the SSRCs of tones away from the small ones that some talkers choose.
const TONE_SOURCES: u32 = u32::from_be_bytes(*b"tone");

struct Playing {
    tone: Tone,
    started: Instant,
    sent: u32,
    frames: u32,
}

#[derive(Default)]
pub(in crate::rooms) struct Earpiece {
    playing: Option<Playing>,
    /// Each tone is a source of its own.
    played: u32,
}

impl Earpiece {
    pub(super) fn play(&mut self, tone: Tone, now: Instant) {
        if tone != Tone::Silence || self.playing.is_none() {
            self.start(tone, tone.frames(), now);
        }
    }

    fn start(&mut self, tone: Tone, frames: u32, now: Instant) {
        (self.playing, self.played) =
            (Some(Playing { tone, started: now, sent: 0, frames }), self.played.wrapping_add(1));
    }

    /// Returns whether speech may be sent. That ends silence, but no tone.
    pub fn make_way(&mut self) -> bool {
        self.playing.take_if(|playing| playing.sent >= playing.tone.audible_frames());
        self.playing.is_none()
    }

    /// The next frame that is due: of which tone, and its place in that.
    fn pop_due(&mut self, now: Instant) -> Option<(Tone, u32)> {
        let playing =
            self.playing.as_mut().filter(|playing| playing.started + FRAME * playing.sent <= now)?;
        let due = (playing.tone, playing.sent);
        playing.sent += 1;
        self.playing.take_if(|playing| playing.sent == playing.frames);
        Some(due)
    }
}

impl Peer {
    /// Sends a phone what is due, and returns when more will be.
    pub(in crate::rooms) fn play_tones(
        &mut self,
        tones: &mut Tones,
        now: Instant,
        out: &mut impl Sink,
    ) -> Option<Instant> {
        let speech = self.streams.first()?;
        let format = speech.formats.iter().find(|format| format.is_agreed);
        let way = format.and_then(|format| Some((speech.slot, format.codec, speech.destination(*format)?)));
        let (last_sent, earpiece) = (self.last_sent(), &mut self.phone.as_mut()?.earpiece);
        let Some((slot, codec, to)) = way else {
            earpiece.playing = None;
            return None;
        };
        // A little early, so that the phones of a room come to share one timer.
        if earpiece.playing.is_none() && last_sent.is_none_or(|sent| sent + KEEP_ALIVE / 2 <= now) {
            earpiece.start(Tone::Silence, 1, now);
        }
        let ssrc = earpiece.played ^ TONE_SOURCES;
        while let Some((tone, frame)) = self.phone.as_mut()?.earpiece.pop_due(now) {
            let (payloads, ticks) = (tones.payloads(tone, codec), codec.ticks_per_frame());
            let header = Header {
                marker: false,
                payload_type: 0,
                sequence: frame as u16,
                timestamp: frame * ticks,
                ssrc,
            };
            let timing = Timing { clock_rate: codec.clock_rate(), ticks, at: now };
            self.send_numbered(slot, to, (header, payloads.get(frame as usize)?), timing, out);
        }
        let next_frame = self
            .phone
            .as_ref()?
            .earpiece
            .playing
            .as_ref()
            .map(|playing| playing.started + FRAME * playing.sent);
        next_frame.or_else(|| Some(self.last_sent()? + KEEP_ALIVE))
    }
}
