//! The user plane of the built-in PoC Box, and of a group's history: it cuts what it hears into talk bursts, with their pauses.

use std::time::{Duration, Instant};

use super::sequencer::{Frame, Sequencer};
use crate::codec::Codec;
use crate::floor::tbcp::Tbcp;
use crate::rtp::Header;
use crate::{Dropped, Recording};

/// With no Idle, a burst is over after this much silence.
const SILENCE: Duration = Duration::from_secs(4);
/// Two minutes of G.711. A longer burst goes on in another recording.
const MAX_BYTES: usize = 960_000;

struct Burst<For> {
    recording: Recording<For>,
    bytes: usize,
    /// The SSRC of the last frame, the timestamp at its end, and when it came.
    last: (u32, u32, Instant),
}

pub(super) struct Recorder<For> {
    pub mailbox: For,
    /// Who is taken to be talking if no Taken has said.
    usual_talker: String,
    talker: Option<String>,
    sequencer: Sequencer,
    burst: Option<Burst<For>>,
    finished: Vec<Recording<For>>,
}

impl<For: Clone> Recorder<For> {
    pub fn new(mailbox: For, usual_talker: String) -> Self {
        Self {
            mailbox,
            usual_talker,
            talker: None,
            sequencer: Sequencer::for_recording(),
            burst: None,
            finished: Vec::new(),
        }
    }

    pub fn on_tbcp(&mut self, message: &Tbcp, now: Instant) {
        let talker = match message {
            Tbcp::Taken { uri, .. } => Some(uri.clone()),
            Tbcp::Idle => None,
            _ => return,
        };
        // The first packets can overtake Taken, since they come to another port.
        if talker.is_none() || (self.talker.is_some() && self.talker != talker) {
            self.finish(now);
        }
        self.talker = talker;
    }

    pub fn on_rtp(
        &mut self,
        header: Header,
        codec: Option<Codec>,
        payload: &[u8],
        now: Instant,
    ) -> Result<(), Dropped> {
        self.sequencer.push(header, codec.map(|codec| (codec, payload)), now)?;
        codec.map(drop).ok_or(Dropped::Undecodable)
    }

    fn keep(&mut self, frame: Frame, now: Instant) {
        if self
            .burst
            .as_ref()
            .is_some_and(|burst| burst.recording.codec != frame.codec || burst.bytes >= MAX_BYTES)
        {
            self.close();
        }
        let (header, codec, end) = (frame.header, frame.codec, frame.end());
        let burst = self.burst.get_or_insert_with(|| {
            let recording = Recording {
                mailbox: self.mailbox.clone(),
                talker: String::new(),
                started: now,
                codec,
                payloads: Vec::new(),
            };
            Burst { recording, bytes: 0, last: (header.ssrc, header.timestamp, now) }
        });
        let (ssrc, ended, came) = std::mem::replace(&mut burst.last, (header.ssrc, end, now));
        // A timestamp that leaps further than the clock has gone is no pause.
        let longest = (now - came + Duration::from_secs(1)).as_secs_f64() * f64::from(codec.clock_rate());
        let pause = Some(header.timestamp.wrapping_sub(ended))
            .filter(|ticks| ssrc == header.ssrc && f64::from(*ticks) < longest);
        let silence = (0..pause.unwrap_or(0) / codec.ticks_per_frame()).map(|_| codec.silence());
        for payload in silence.chain([frame.payload]) {
            burst.bytes += payload.len() + size_of::<Vec<u8>>();
            burst.recording.payloads.push(payload);
        }
    }

    fn close(&mut self) {
        let talker = self.talker.as_ref().unwrap_or(&self.usual_talker);
        self.finished
            .extend(self.burst.take().map(|burst| Recording { talker: talker.clone(), ..burst.recording }));
    }

    fn take_frames(&mut self, now: Instant) {
        while let Some(frame) = self.sequencer.pop_due(now).or_else(|| self.sequencer.pop()) {
            self.keep(frame, now);
        }
    }

    pub fn finish(&mut self, now: Instant) {
        self.sequencer.flush(now);
        self.take_frames(now);
        self.sequencer.clear();
        self.close();
    }

    fn ends(&self) -> Option<Instant> {
        self.burst.as_ref().map(|burst| burst.last.2 + SILENCE)
    }

    pub fn next_timeout(&self) -> Option<Instant> {
        self.ends().into_iter().chain(self.sequencer.next_due()).min()
    }

    /// Does what is due, and gives the bursts that are over.
    pub fn process(&mut self, now: Instant) -> Vec<Recording<For>> {
        self.take_frames(now);
        if self.ends().is_some_and(|ends| ends <= now) {
            self.finish(now);
        }
        std::mem::take(&mut self.finished)
    }
}
