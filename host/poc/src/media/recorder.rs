//! The user plane of the built-in PoC Box: it cuts what it hears into talk bursts.

use std::time::{Duration, Instant};

use super::rtp;
use crate::floor::tbcp::Tbcp;
use crate::offer::Codec;

/// With no Idle, a burst is over after this much silence.
const SILENCE: Duration = Duration::from_secs(4);
/// Two minutes of G.711. A longer burst goes on in another recording.
const MAX_BYTES: usize = 960_000;
/// The size of an AMR frame of each type, without its header (RFC 4867 3.6).
const AMR_FRAME_BYTES: [usize; 9] = [12, 13, 15, 17, 19, 20, 26, 31, 5];
const AMR_NO_DATA: u8 = 15;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Audio {
    MuLaw,
    ALaw,
    /// Narrow-band, octet-aligned.
    Amr,
}

impl Audio {
    /// `None` for a codec that we cannot make a playable file of.
    pub fn of(codec: &Codec) -> Option<Self> {
        match codec.name.as_str() {
            "PCMU/8000" => Some(Self::MuLaw),
            "PCMA/8000" => Some(Self::ALaw),
            "AMR/8000" if codec.octet_aligned => Some(Self::Amr),
            _ => None,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Mailbox {
    pub user: String,
    /// An alias, if the caller is anonymous.
    pub caller: String,
    pub group: Option<String>,
    pub subject: Option<String>,
    pub audio: Audio,
    pub payload_type: u8,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Recording {
    pub mailbox: Mailbox,
    pub talker: String,
    pub started: Instant,
    /// G.711 samples, or AMR frames in the storage format (RFC 4867 5.3).
    pub data: Vec<u8>,
}

pub(super) struct Recorder {
    mailbox: Mailbox,
    talker: Option<String>,
    /// Payloads by their distance from the first sequence number, so that they can be put in order.
    packets: Vec<(i32, Vec<u8>)>,
    newest: (u16, i32),
    bytes: usize,
    /// When the first and the last packet came.
    span: Option<(Instant, Instant)>,
}

impl Recorder {
    pub fn new(mailbox: Mailbox) -> Self {
        Self { mailbox, talker: None, packets: Vec::new(), newest: (0, 0), bytes: 0, span: None }
    }

    pub fn on_tbcp(&mut self, message: &Tbcp) -> Option<Recording> {
        let talker = match message {
            Tbcp::Taken { uri, .. } => Some(uri.clone()),
            Tbcp::Idle => None,
            _ => return None,
        };
        // The first packets can overtake Taken, since they come to another port.
        let recording = if self.talker == talker || (self.talker.is_none() && talker.is_some()) {
            None
        } else {
            self.finish()
        };
        let idle = talker.is_none();
        self.talker = talker;
        recording.or_else(|| idle.then(|| self.finish()).flatten())
    }

    pub fn on_rtp(&mut self, packet: &[u8], now: Instant) -> Option<Recording> {
        let (header, payload) = rtp::Header::read(packet)
            .filter(|(header, _)| header.payload_type == self.mailbox.payload_type)?;
        let step = if self.span.is_some() { header.sequence.wrapping_sub(self.newest.0) as i16 } else { 0 };
        self.newest = (header.sequence, self.newest.1.wrapping_add(step.into()));
        self.span = Some((self.span.map_or(now, |(first, _)| first), now));
        self.bytes += payload.len() + size_of::<(i32, Vec<u8>)>();
        self.packets.push((self.newest.1, payload.to_vec()));
        if self.bytes < MAX_BYTES { None } else { self.finish() }
    }

    pub fn next_timeout(&self) -> Option<Instant> {
        self.span.map(|(_, last)| last + SILENCE)
    }

    pub fn finish(&mut self) -> Option<Recording> {
        let (started, _) = self.span.take()?;
        let mut packets = std::mem::take(&mut self.packets);
        (self.bytes, self.newest) = (0, (0, 0));
        packets.sort_by_key(|(place, _)| *place);
        packets.dedup_by_key(|(place, _)| *place);
        let stored = |(_, payload): (i32, Vec<u8>)| {
            if self.mailbox.audio == Audio::Amr { amr_frames(&payload).unwrap_or_default() } else { payload }
        };
        let talker = self.talker.clone().unwrap_or_else(|| self.mailbox.caller.clone());
        Some(Recording {
            mailbox: self.mailbox.clone(),
            talker,
            started,
            data: packets.into_iter().flat_map(stored).collect(),
        })
    }
}

/// From an octet-aligned payload (RFC 4867 4.4): a mode request, a table of contents, then the frames.
fn amr_frames(payload: &[u8]) -> Option<Vec<u8>> {
    let after_request = payload.get(1..)?;
    let (contents, mut speech) =
        after_request.split_at(after_request.iter().position(|entry| entry & 0x80 == 0)? + 1);
    let mut stored = Vec::with_capacity(payload.len());
    for entry in contents {
        let frame_type = entry >> 3 & 0x0f;
        let size =
            if frame_type == AMR_NO_DATA { 0 } else { *AMR_FRAME_BYTES.get(usize::from(frame_type))? };
        stored.push(entry & 0x7c);
        stored.extend(speech.split_off(..size)?);
    }
    Some(stored)
}
