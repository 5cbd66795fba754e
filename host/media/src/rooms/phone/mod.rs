//! The PoC client that we play for a plain phone: its keys or its speech ask for the floor, and tones answer.
//!
//! Its microphone is open only while it holds the floor, and its user has been played the tone that says so.

mod earpiece;
mod keypad;
mod tones;
mod voice;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use self::earpiece::Earpiece;
use self::keypad::Keypad;
use self::tones::Tone;
pub(super) use self::tones::Tones;
use self::voice::Voice;
use super::sequencer::{Frame, Sequencer};
use crate::codec::Codec;
use crate::floor::tbcp::{TAKEN_WITH_ACK, Tbcp};
use crate::rtp::Header;
use crate::{Dropped, Key, PhoneControl};

/// A focus elsewhere may miss a Request or a Release, so each is sent at this gap, this often.
const REPEAT: Duration = Duration::from_millis(400);
const TRIES: u8 = 4;
const COMFORT_NOISE: u8 = 13;

#[derive(Clone, Copy, PartialEq)]
enum Floor {
    Free,
    Others,
    Asked,
    Queued,
    /// With the time from which speech goes out.
    Ours(Instant),
}

/// What a PoC client would send.
pub(super) enum Said {
    Speech(Vec<u8>),
    Floor(Tbcp),
}

pub(super) struct Phone {
    pub ssrc: u32,
    pub earpiece: Earpiece,
    keypad: Keypad,
    /// Set if its speech asks for the floor.
    voice: Option<Box<Voice>>,
    floor: Floor,
    has_asked_by_voice: bool,
    is_on_hold: bool,
    microphone: Sequencer,
    /// What was spoken since the floor was asked for.
    early: VecDeque<Frame>,
    sequence: u16,
    has_spoken: bool,
    outbox: VecDeque<Said>,
    /// A message that waits for its answer, with the tries that are left and the time of the next.
    unanswered: Option<(Tbcp, u8, Instant)>,
}

impl Phone {
    pub fn new(ssrc: u32, control: PhoneControl) -> Self {
        Self {
            ssrc,
            earpiece: Earpiece::default(),
            keypad: Keypad::default(),
            voice: control.is_voice_activated.then(Box::default),
            floor: Floor::Free,
            has_asked_by_voice: false,
            is_on_hold: false,
            microphone: Sequencer::default(),
            early: VecDeque::new(),
            sequence: 0,
            has_spoken: false,
            outbox: VecDeque::new(),
            unanswered: None,
        }
    }

    /// Whether what it sends can wait a moment, since it is only listening.
    pub fn is_listening(&self) -> bool {
        !matches!(self.floor, Floor::Asked | Floor::Ours(_))
    }

    pub fn set_on_hold(&mut self, is_on_hold: bool, now: Instant) {
        if is_on_hold && !matches!(self.floor, Floor::Free | Floor::Others) {
            self.press(Key::Release, now);
            // It may have stopped only its sending.
            self.note_refusal(now);
        }
        self.is_on_hold = is_on_hold;
    }

    pub fn warn(&mut self, now: Instant) {
        self.earpiece.play(Tone::Warned, now);
    }

    pub fn press(&mut self, key: Key, now: Instant) {
        match (key, self.floor) {
            (Key::Take, Floor::Free | Floor::Others) if !self.is_on_hold => {
                (self.floor, self.has_asked_by_voice) = (Floor::Asked, false);
                self.ask(Tbcp::Request { priority: None, time: None }, now);
            }
            (Key::Take, Floor::Free | Floor::Others) => self.note_refusal(now),
            // Its user is in doubt, and is told again.
            (Key::Take, Floor::Queued) => self.earpiece.play(Tone::Queued, now),
            (Key::Take, Floor::Ours(_)) => self.earpiece.play(Tone::Granted, now),
            (Key::Release, Floor::Asked | Floor::Queued | Floor::Ours(_)) => {
                self.microphone.flush(now);
                self.take_frames(now);
                self.release(now);
                self.await_pause();
            }
            _ => {}
        }
    }

    fn ask(&mut self, message: Tbcp, now: Instant) {
        self.outbox.push_back(Said::Floor(message.clone()));
        self.unanswered = Some((message, TRIES - 1, now + REPEAT));
    }

    fn release(&mut self, now: Instant) {
        let last = self.has_spoken.then_some(self.sequence);
        self.close(if self.floor == Floor::Queued { Floor::Others } else { Floor::Free });
        self.ask(Tbcp::Release { last }, now);
    }

    fn close(&mut self, floor: Floor) {
        (self.floor, self.has_spoken, self.unanswered) = (floor, false, None);
        self.early.clear();
        if self.voice.is_none() {
            self.microphone.clear();
        }
    }

    fn note_refusal(&mut self, now: Instant) {
        self.await_pause();
        self.earpiece.play(Tone::Denied, now);
    }

    fn await_pause(&mut self) {
        self.voice.iter_mut().for_each(|voice| voice.awaits_pause = voice.quiet_at.is_some());
    }

    pub fn on_floor_message(&mut self, message: &Tbcp, now: Instant) {
        let state = if matches!(message, Tbcp::Idle) { Floor::Free } else { Floor::Others };
        match (message, self.floor) {
            (Tbcp::Granted { .. }, waiting @ (Floor::Asked | Floor::Queued)) => {
                let opens = if waiting == Floor::Queued { now + Tone::Granted.length() } else { now };
                (self.floor, self.unanswered) = (Floor::Ours(opens), None);
                self.earpiece.play(Tone::Granted, now);
                std::mem::take(&mut self.early).into_iter().for_each(|frame| self.say(frame));
            }
            // A caller is given the floor unasked.
            (Tbcp::Granted { .. }, Floor::Free | Floor::Others) if self.unanswered.is_none() => {
                self.release(now)
            }
            // Speech that has lost a race for the floor does not queue for it.
            (Tbcp::QueueStatus { position: 1.., .. }, Floor::Asked) if self.has_asked_by_voice => {
                self.release(now);
                self.note_refusal(now);
            }
            (Tbcp::QueueStatus { position: 1.., .. }, Floor::Asked) => {
                self.close(Floor::Queued);
                self.earpiece.play(Tone::Queued, now);
            }
            (Tbcp::Deny { reason, .. }, Floor::Asked | Floor::Queued) => {
                self.close(if *reason == 1 { Floor::Others } else { Floor::Free });
                self.note_refusal(now);
            }
            (Tbcp::Revoke { .. }, Floor::Ours(_)) => {
                self.release(now);
                self.note_refusal(now);
            }
            (Tbcp::Taken { .. } | Tbcp::Idle, Floor::Ours(_))
            | (Tbcp::Idle | Tbcp::QueueStatus { position: 0, .. }, Floor::Queued) => {
                self.close(state);
                self.note_refusal(now);
            }
            (Tbcp::Taken { .. } | Tbcp::Idle, before @ (Floor::Free | Floor::Others)) => {
                (self.floor, self.unanswered) = (state, None);
                if (before, state) == (Floor::Others, Floor::Free) {
                    self.earpiece.play(Tone::Silence, now);
                }
            }
            _ => {}
        }
        if message.subtype() == TAKEN_WITH_ACK {
            self.outbox.push_back(Said::Floor(Tbcp::Ack { of: TAKEN_WITH_ACK, reason: 0 }));
        }
    }

    /// `codec` is `None` for a payload type that is none of its speech. Returns whether there may be more to do.
    pub fn on_rtp(
        &mut self,
        header: Header,
        codec: Option<Codec>,
        payload: &[u8],
        now: Instant,
    ) -> Result<bool, Dropped> {
        let key = match codec {
            None if header.payload_type != COMFORT_NOISE => self.keypad.read(&header, payload, now),
            _ => Ok(None),
        };
        if key == Ok(Some(Key::Take)) {
            self.press(Key::Take, now);
        }
        let is_heard = !self.is_on_hold && (self.voice.is_some() || !self.is_listening());
        let taken = if is_heard {
            self.microphone.push(header, codec.map(|codec| (codec, payload)), now)
        } else {
            Ok(())
        };
        if key == Ok(Some(Key::Release)) {
            self.press(Key::Release, now);
        }
        let is_key = key.map_err(|()| Dropped::Undecodable)?.is_some();
        taken.map(|()| is_heard || is_key)
    }

    fn take_frames(&mut self, now: Instant) {
        while let Some(frame) = self.microphone.pop_due(now) {
            // While another talks, what the microphone picks up is mostly that talker.
            if let Some(voice) = &mut self.voice
                && voice.listen(&frame, now)
                && self.floor == Floor::Free
                && !voice.awaits_pause
            {
                self.early = std::mem::take(&mut voice.lead_in);
                self.press(Key::Take, now);
                self.has_asked_by_voice = true;
            }
            match (self.floor, &mut self.voice) {
                (Floor::Ours(opens), _) if opens <= now => self.say(frame),
                (Floor::Asked, _) => self.early.push_back(frame),
                (Floor::Free, Some(voice)) => voice.keep(frame),
                (_, voice) => voice.iter_mut().for_each(|voice| voice.lead_in.clear()),
            }
        }
    }

    fn say(&mut self, frame: Frame) {
        self.sequence = self.sequence.wrapping_add(1);
        let marker = frame.header.marker || !self.has_spoken;
        self.has_spoken = true;
        let header = Header { marker, sequence: self.sequence, ssrc: self.ssrc, ..frame.header };
        self.outbox.push_back(Said::Speech(header.write(&frame.payload)));
    }

    pub fn next_timeout(&self) -> Option<Instant> {
        let quiet = self.voice.as_ref().and_then(|voice| voice.quiet_at);
        [self.microphone.next_due(), quiet, self.unanswered.as_ref().map(|(.., due)| *due)]
            .into_iter()
            .flatten()
            .min()
    }

    /// Does what is due, and gives the next thing to send.
    pub fn poll(&mut self, now: Instant) -> Option<Said> {
        self.take_frames(now);
        if let Some(voice) = &mut self.voice
            && voice.quiet_at.take_if(|at| *at <= now).is_some()
        {
            voice.awaits_pause = false;
            // Whoever waits in the queue does so in silence.
            if self.floor != Floor::Queued {
                self.press(Key::Release, now);
            }
        }
        match self.unanswered.take_if(|(.., due)| *due <= now) {
            Some((message, tries @ 1.., _)) => {
                self.outbox.push_back(Said::Floor(message.clone()));
                self.unanswered = Some((message, tries - 1, now + REPEAT));
            }
            Some(_) if self.floor == Floor::Asked => {
                self.release(now);
                self.note_refusal(now);
            }
            _ => {}
        }
        self.outbox.pop_front()
    }
}
