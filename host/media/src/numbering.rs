//! The SSRC, sequence numbers and timestamps of a stream that we send as our own, whoever its sources are.
//!
//! No sequence number is given twice, which SRTP depends on (RFC 3711 9.1).

use std::time::Instant;

use crate::codec::Codec;
use crate::rtp::Header;

/// A source that skips more than this has started afresh (RFC 3550 A.1).
const MAX_GAP: i16 = 100;
/// How far a source's timestamps may run behind the clock, and ahead of it.
const MAX_LAG_SECONDS: f64 = 1.0;
const MAX_LEAD_SECONDS: f64 = 5.0;

/// A packet's place in time.
#[derive(Clone, Copy)]
pub(crate) struct Timing {
    pub clock_rate: u32,
    /// Its length; 0 if that is not known, as for video.
    pub ticks: u32,
    pub at: Instant,
}

impl Timing {
    /// `None` if the payload is malformed.
    pub fn of(codec: Codec, payload: &[u8], at: Instant) -> Option<Self> {
        Some(Self { clock_rate: codec.clock_rate(), ticks: codec.ticks_of(payload)?, at })
    }
}

#[derive(Clone, Debug)]
struct Newest {
    source: (u32, u32),
    /// What is added to the source's sequence numbers and timestamps.
    offsets: (u16, u32),
    ticks: u32,
    at: Instant,
}

#[derive(Clone, Debug)]
pub(crate) struct Numbering {
    ssrc: u32,
    sequence: u16,
    timestamp: u32,
    /// A bit for the newest sequence number and for each before it, set if that may not be given.
    spent: u64,
    newest: Option<Newest>,
}

impl Numbering {
    pub fn new(ssrc: u32) -> Self {
        // A listener that misses the first packets cannot tell that the numbers have wrapped (RFC 4568 6.4).
        Self { ssrc, sequence: ssrc as u16 >> 2, timestamp: ssrc.rotate_left(9), spent: !0, newest: None }
    }

    pub fn ssrc(&self) -> u32 {
        self.ssrc
    }

    pub fn last_sent(&self) -> Option<Instant> {
        self.newest.as_ref().map(|newest| newest.at)
    }

    /// The next packet starts afresh, even if it has the SSRC of the last.
    pub fn forget_source(&mut self) {
        self.newest.iter_mut().for_each(|newest| newest.source.0 = self.ssrc);
    }

    /// A source's gaps and order are kept, so that the listener can mend them. `None` for a repeat.
    pub fn number(&mut self, header: Header, timing: Timing) -> Option<Header> {
        let (source, Timing { clock_rate, ticks, at }) = ((header.ssrc, timing.clock_rate), timing);
        let waited = self.newest.as_ref().map_or(0.0, |newest| (at - newest.at).as_secs_f64());
        if let Some(newest) = self.newest.as_mut().filter(|newest| newest.source == source) {
            let sequence = header.sequence.wrapping_add(newest.offsets.0);
            let timestamp = header.timestamp.wrapping_add(newest.offsets.1);
            let numbered = Header { sequence, timestamp, ssrc: self.ssrc, ..header };
            let seconds = f64::from(timestamp.wrapping_sub(self.timestamp) as i32) / f64::from(clock_rate);
            let is_timely =
                seconds > 0.0 && (waited - MAX_LAG_SECONDS..waited + MAX_LEAD_SECONDS).contains(&seconds);
            match sequence.wrapping_sub(self.sequence) as i16 {
                step @ 1..=MAX_GAP if is_timely || ticks == 0 => {
                    self.spent = self.spent.checked_shl(step as u32).unwrap_or(0) | 1;
                    (self.sequence, self.timestamp, newest.ticks, newest.at) =
                        (sequence, timestamp, ticks, at);
                    return Some(numbered);
                }
                step @ -63..=0 if seconds <= 0.0 || ticks == 0 => {
                    let is_free = self.spent >> -step & 1 == 0;
                    self.spent |= 1 << -step;
                    return is_free.then_some(numbered);
                }
                _ => {}
            }
        }
        let length = self
            .newest
            .as_ref()
            .filter(|newest| newest.source.1 == clock_rate)
            .map_or(ticks, |newest| newest.ticks);
        let lengths = (waited * f64::from(clock_rate) / f64::from(length.max(1))).round().max(1.0);
        self.timestamp = self.timestamp.wrapping_add((lengths as u32).wrapping_mul(length.max(1)));
        (self.sequence, self.spent) = (self.sequence.wrapping_add(1), !0);
        let offsets =
            (self.sequence.wrapping_sub(header.sequence), self.timestamp.wrapping_sub(header.timestamp));
        self.newest = Some(Newest { source, offsets, ticks, at });
        let marker = header.marker || ticks > 0;
        Some(Header { marker, sequence: self.sequence, timestamp: self.timestamp, ssrc: self.ssrc, ..header })
    }
}
