//! A browser has a few audio tracks, which it mixes. Each call borrows one for as long as someone talks in it.

use std::time::{Duration, Instant};

use crate::codec::Codec;
use crate::numbering::{Numbering, Timing};
use crate::rtp::Header;

/// A track that has played nothing for this long is free.
const PAUSE: Duration = Duration::from_millis(400);

/// Whose speech a packet is.
#[derive(Clone, Copy, PartialEq)]
pub struct Voice {
    /// Any number that tells one of a browser's calls from the others.
    pub call: u32,
    /// It takes a track from another call if it must.
    pub is_crisis: bool,
}

struct Speaker<Track> {
    track: Track,
    voice: Option<Voice>,
    numbering: Numbering,
    /// The newest sequence number, with the count of its wraps above it (RFC 3711 3.3.1).
    index: Option<u64>,
}

pub(super) struct Speakers<Track>(Vec<Speaker<Track>>);

impl<Track: Copy> Speakers<Track> {
    pub fn new(tracks: impl Iterator<Item = Track>) -> Self {
        Self(
            tracks
                .map(|track| Speaker { track, voice: None, numbering: Numbering::new(1 << 12), index: None })
                .collect(),
        )
    }

    /// The track for a packet, with its index and header there. `None` if every track is busy.
    pub fn place(
        &mut self,
        voice: Voice,
        header: Header,
        payload: &[u8],
        now: Instant,
    ) -> Option<(Track, u64, Header)> {
        let timing = Timing::of(Codec::Opus, payload, now)?;
        let find = |suits: &dyn Fn(&Speaker<Track>) -> bool| self.0.iter().position(suits);
        let own = find(&|speaker| speaker.voice.is_some_and(|other| other.call == voice.call));
        let position = own
            .or_else(|| find(&|speaker| speaker.numbering.last_sent().is_none_or(|last| last + PAUSE <= now)))
            .or_else(|| {
                find(&|speaker| voice.is_crisis && speaker.voice.is_none_or(|other| !other.is_crisis))
            })?;
        let speaker = &mut self.0[position];
        if own.is_none() {
            speaker.numbering.forget_source();
        }
        speaker.voice = Some(voice);
        let header = speaker.numbering.number(header, timing)?;
        let newest = speaker.index.unwrap_or(header.sequence.into());
        let index = newest.checked_add_signed((header.sequence.wrapping_sub(newest as u16) as i16).into())?;
        speaker.index = Some(newest.max(index));
        Some((speaker.track, index, header))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// 20 ms of Opus.
    const FRAME: &[u8] = &[0x78, 0];

    fn packet(count: u32) -> Header {
        Header { marker: false, payload_type: 111, sequence: count as u16, timestamp: count * 960, ssrc: 7 }
    }

    #[test]
    fn a_crisis_takes_a_track_and_an_ordinary_call_waits_for_a_pause() {
        let (mut speakers, start) = (Speakers::new(['a', 'b'].into_iter()), Instant::now());
        let mut track = |call, is_crisis, count: u32| {
            let now = start + Duration::from_millis(20) * count;
            speakers.place(Voice { call, is_crisis }, packet(count), FRAME, now).map(|(track, ..)| track)
        };
        assert_eq!(
            [track(1, false, 0), track(2, false, 0), track(3, false, 0)],
            [Some('a'), Some('b'), None]
        );
        assert_eq!([track(4, true, 1), track(1, false, 1), track(2, false, 1)], [Some('a'), None, Some('b')]);
        assert_eq!([track(4, true, 30), track(3, false, 30)], [Some('a'), Some('b')]);
    }

    #[test]
    fn the_index_counts_on_when_sequence_numbers_wrap() {
        let (mut speakers, start) = (Speakers::new(['a'].into_iter()), Instant::now());
        let mut index = |count: u32| {
            let now = start + Duration::from_millis(20) * count;
            speakers
                .place(Voice { call: 1, is_crisis: false }, packet(count), FRAME, now)
                .map(|(_, index, _)| index)
        };
        let first = index(0);
        assert!((1..70_000).all(|count| index(count) == first.map(|first| first + u64::from(count))));
    }
}
