//! The keys in a phone's RTP (RFC 4733), each once.

use std::time::{Duration, Instant};

use crate::Key;
use crate::rtp::Header;

/// The packets of one key come no further apart than this.
const SAME_PRESS: Duration = Duration::from_millis(500);
/// A packet that is further behind has been numbered afresh.
const MAX_MISORDER: u16 = 25;
/// Few enough that a codec which was not agreed is not taken for keys.
const MAX_EVENTS: usize = 4;

#[derive(Clone, Copy)]
struct Press {
    ssrc: u32,
    timestamp: u32,
    event: u8,
    /// Of its newest packet.
    sequence: u16,
    at: Instant,
    has_ended: bool,
}

#[derive(Default)]
pub(super) struct Keypad {
    /// The last two, the newer first.
    presses: [Option<Press>; 2],
}

impl Keypad {
    /// Takes a packet that holds no speech. `Err` if it holds no key either.
    ///
    /// Its payload type is not looked at, since phones send keys under our number, their own, or one never agreed.
    pub fn read(&mut self, header: &Header, payload: &[u8], now: Instant) -> Result<Option<Key>, ()> {
        // Of several events in one packet the last `*` or `#` counts (RFC 4733 2.5.1.5).
        let (events @ [first, ..], []) = payload.as_chunks() else { return Err(()) };
        if events.len() > MAX_EVENTS {
            return Err(());
        }
        let &[event, flags, _, _] = events.iter().rfind(|event| matches!(event[0], 10 | 11)).unwrap_or(first);
        let Header { ssrc, timestamp, sequence, marker, .. } = *header;
        let press = Press { ssrc, timestamp, event, sequence, at: now, has_ended: flags & 0x80 != 0 };
        let is_recent = |earlier: &Press| earlier.ssrc == ssrc && now < earlier.at + SAME_PRESS;
        let is_same =
            |earlier: &Press| is_recent(earlier) && (earlier.timestamp, earlier.event) == (timestamp, event);
        match &mut self.presses {
            // A straggler must not undo the key that came after it.
            [Some(last), _]
                if is_recent(last) && (1..=MAX_MISORDER).contains(&last.sequence.wrapping_sub(sequence)) =>
            {
                return Ok(None);
            }
            [Some(last), _] if is_same(last) && !(last.has_ended && marker && !press.has_ended) => {
                *last = Press { has_ended: last.has_ended || press.has_ended, ..press };
                return Ok(None);
            }
            [_, Some(before)] if is_same(before) && press.has_ended && !marker && event != 11 => {
                return Ok(None);
            }
            [last, before] => *before = last.replace(press),
        }
        Ok(match event {
            10 => Some(Key::Take),
            11 => Some(Key::Release),
            _ => None,
        })
    }
}
