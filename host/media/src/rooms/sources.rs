//! Keeps the numbering that a session's listeners see from running backwards under one SSRC.
//!
//! A talker that starts its numbers again, or has another's SSRC, is passed on under a new one.

use std::collections::VecDeque;

use crate::rtp::Header;

const REMEMBERED: usize = 32;

struct Source {
    ssrc: u32,
    shown: u32,
    newest: u16,
}

#[derive(Default)]
pub(super) struct Sources {
    /// The latest talker first.
    recent: VecDeque<Source>,
    is_in_burst: bool,
}

impl Sources {
    pub fn end_burst(&mut self) {
        self.is_in_burst = false;
    }

    /// The SSRC under which a packet goes out.
    pub fn shown(&mut self, header: &Header) -> u32 {
        let Some(source) = self.recent.iter_mut().find(|source| source.ssrc == header.ssrc) else {
            self.recent.truncate(REMEMBERED - 1);
            self.recent.push_front(Source { ssrc: header.ssrc, shown: header.ssrc, newest: header.sequence });
            self.is_in_burst = true;
            return header.ssrc;
        };
        match header.sequence.wrapping_sub(source.newest) as i16 {
            1.. => source.newest = header.sequence,
            // It is late or repeated, which a listener expects (RFC 3550 A.1).
            -100.. if self.is_in_burst => {}
            _ => (source.shown, source.newest) = (source.shown.wrapping_add(0x9e37_79b9), header.sequence),
        }
        self.is_in_burst = true;
        source.shown
    }
}
