//! The user plane of the built-in PoC Box: it cuts what it hears into talk bursts.

use std::time::{Duration, Instant};

use crate::codec::Codec;
use crate::floor::tbcp::Tbcp;
use crate::{Mailbox, Recording, rtp};

/// With no Idle, a burst is over after this much silence.
const SILENCE: Duration = Duration::from_secs(4);
/// Two minutes of G.711. A longer burst goes on in another recording.
const MAX_BYTES: usize = 960_000;

pub(super) struct Recorder {
    mailbox: Mailbox,
    talker: Option<String>,
    /// Of the packets so far.
    codec: Codec,
    /// Payloads by their distance from the first sequence number, so that they can be put in order.
    packets: Vec<(i32, Vec<u8>)>,
    newest: (u16, i32),
    bytes: usize,
    /// When the first and the last packet came.
    span: Option<(Instant, Instant)>,
}

impl Recorder {
    pub fn new(mailbox: Mailbox) -> Self {
        Self {
            mailbox,
            talker: None,
            codec: Codec::Pcmu,
            packets: Vec::new(),
            newest: (0, 0),
            bytes: 0,
            span: None,
        }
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

    /// A change of codec starts another recording.
    pub fn on_rtp(
        &mut self,
        header: rtp::Header,
        codec: Codec,
        payload: &[u8],
        now: Instant,
    ) -> Option<Recording> {
        let before = if codec == self.codec { None } else { self.finish() };
        self.codec = codec;
        let step = if self.span.is_some() { header.sequence.wrapping_sub(self.newest.0) as i16 } else { 0 };
        self.newest = (header.sequence, self.newest.1.wrapping_add(step.into()));
        self.span = Some((self.span.map_or(now, |(first, _)| first), now));
        self.bytes += payload.len() + size_of::<(i32, Vec<u8>)>();
        self.packets.push((self.newest.1, payload.to_vec()));
        if self.bytes < MAX_BYTES { before } else { self.finish() }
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

        let talker = self.talker.clone().unwrap_or_else(|| self.mailbox.caller.clone());
        Some(Recording {
            mailbox: self.mailbox.clone(),
            talker,
            started,
            codec: self.codec,
            payloads: packets.into_iter().map(|(_, payload)| payload).collect(),
        })
    }
}
