//! Messages that have been read and not yet handled, in the order in which they deserve to be.
//!
//! Reading is cheap and handling is not, so under overload the wait builds up here, where we can choose,
//! and not in the socket, where the kernel would drop at random.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::Bytes;
use talkburst_sip::Flow;

/// A new call that has waited this long is refused. It is well under T1, so callers do not repeat themselves.
const LONGEST_WAIT: Duration = Duration::from_millis(200);
/// For each queue.
const MAX_BYTES: usize = 32 << 20;

pub struct Waiting {
    pub bytes: Bytes,
    pub source: Flow,
    /// It has waited too long, and should go to `Core::shed`.
    pub is_late: bool,
    pub arrived: Instant,
}

#[derive(Default)]
struct Queue {
    messages: VecDeque<Waiting>,
    bytes: usize,
}

impl Queue {
    fn pop(&mut self) -> Option<Waiting> {
        let message = self.messages.pop_front()?;
        self.bytes -= message.bytes.len();
        Some(message)
    }
}

#[derive(Default)]
pub struct Backlog {
    /// Whatever claims `wps` or a crisis. A false claim gains only an earlier refusal.
    urgent: Queue,
    /// Responses, and requests that are part of something under way.
    ongoing: Queue,
    /// Ordinary new calls and registrations, and CANCELs, which must not overtake their INVITE.
    new: Queue,
}

/// Looks at the raw bytes, since parsing is most of what shedding saves.
fn classify(message: &[u8]) -> (bool, bool) {
    let starts_with = |text: &[u8], start: &[u8]| {
        text.get(..start.len()).is_some_and(|head| head.eq_ignore_ascii_case(start))
    };
    let holds =
        |text: &[u8], part: &[u8]| text.windows(part.len()).any(|window| window.eq_ignore_ascii_case(part));
    let starts_something =
        [&b"INVITE "[..], b"CANCEL ", b"REGISTER ", b"PUBLISH ", b"SUBSCRIBE ", b"OPTIONS "]
            .iter()
            .any(|method| message.starts_with(method));
    let (mut urgent, mut in_dialog, mut start) = (false, false, 0);
    for end in memchr::memchr_iter(b'\n', message) {
        let line = &message[std::mem::replace(&mut start, end + 1)..end];
        let is = |name: &[u8]| {
            starts_with(line, name) && matches!(line.get(name.len()), Some(b':' | b' ' | b'\t'))
        };
        match line {
            [] | [b'\r'] => break,
            [first, ..] if !matches!(first | 0x20, b'r' | b'p' | b't') => {}
            _ if is(b"Resource-Priority") => urgent |= holds(line, b"wps."),
            _ if is(b"Priority") => urgent |= holds(line, b"crisisevent"),
            _ if starts_something && (is(b"To") || is(b"t")) => in_dialog = holds(line, b"tag="),
            _ => {}
        }
    }
    (urgent, starts_something && !in_dialog)
}

impl Backlog {
    /// Returns `false` if there is no room, and the message is dropped.
    pub fn push(&mut self, bytes: Bytes, source: Flow, arrived: Instant) -> bool {
        let queue = match classify(&bytes) {
            (true, _) => &mut self.urgent,
            (false, false) => &mut self.ongoing,
            (false, true) => &mut self.new,
        };
        let fits =
            queue.bytes + bytes.len() <= MAX_BYTES && queue.messages.len() < MAX_BYTES / size_of::<Waiting>();
        if fits {
            queue.bytes += bytes.len();
            queue.messages.push_back(Waiting { bytes, source, is_late: false, arrived });
        }
        fits
    }

    pub fn pop(&mut self, now: Instant) -> Option<Waiting> {
        self.urgent.pop().or_else(|| self.ongoing.pop()).or_else(|| {
            let message = self.new.pop()?;
            Some(Waiting {
                is_late: now.saturating_duration_since(message.arrived) > LONGEST_WAIT,
                ..message
            })
        })
    }

    pub fn is_empty(&self) -> bool {
        [&self.urgent, &self.ongoing, &self.new].iter().all(|queue| queue.messages.is_empty())
    }
}
