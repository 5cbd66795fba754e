//! Messages that have been read and not yet handled, in the order in which they deserve to be.
//!
//! Reading is cheap and handling is not, so under overload the wait builds up here, where we can choose,
//! and not in the socket, where the kernel would drop at random.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use bytes::Bytes;
use foldhash::HashMap;
use talkburst_sip::{Flow, Message};

use super::throttle::origin;

/// A new call that has waited this long is refused. It is well under T1, so callers do not repeat themselves.
const LONGEST_WAIT: Duration = Duration::from_millis(200);
/// For each queue.
const MAX_BYTES: usize = 32 << 20;
/// One source's share of the urgent queue.
const MAX_URGENT_BYTES_PER_SOURCE: usize = MAX_BYTES / 16;

pub struct Waiting {
    pub bytes: Bytes,
    pub source: Flow,
    /// It has waited too long, or the server is stopping.
    pub is_late: bool,
    pub arrived: Instant,
    /// Kept if it had to be parsed to find its queue.
    pub(crate) parsed: Option<Box<Message>>,
}

impl Waiting {
    fn size(&self) -> usize {
        size_of::<Self>() + self.bytes.len() * if self.parsed.is_some() { 3 } else { 1 }
    }
}

/// Which queue a message has earned.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Precedence {
    /// A crisis, or a request with a priority that is its sender's to claim.
    Urgent,
    /// Part of a dialog or a transaction that we have.
    Ongoing,
    /// Anything else.
    New,
}

#[derive(Default)]
struct Queue {
    messages: VecDeque<Waiting>,
    bytes: usize,
}

impl Queue {
    fn has_room(&self, message: &Waiting, limit: usize) -> bool {
        self.bytes + message.size() <= limit
    }

    fn push(&mut self, message: Waiting) {
        self.bytes += message.size();
        self.messages.push_back(message);
    }

    fn pop(&mut self) -> Option<Waiting> {
        self.messages.pop_front().inspect(|message| self.bytes -= message.size())
    }
}

/// A queue for each source. They are served in turn, so that none waits for another's backlog.
#[derive(Default)]
struct FairQueue {
    by_source: HashMap<IpAddr, Queue>,
    turns: VecDeque<IpAddr>,
    bytes: usize,
}

impl FairQueue {
    fn has_room(&self, message: &Waiting) -> bool {
        let own = self.by_source.get(&origin(message.source.remote.ip()));
        self.bytes + message.size() <= MAX_BYTES
            && own.is_none_or(|own| own.has_room(message, MAX_URGENT_BYTES_PER_SOURCE))
    }

    fn push(&mut self, message: Waiting) {
        let source = origin(message.source.remote.ip());
        let own = self.by_source.entry(source).or_default();
        if own.messages.is_empty() {
            self.turns.push_back(source);
        }
        self.bytes += message.size();
        own.push(message);
    }

    fn pop(&mut self) -> Option<Waiting> {
        let source = self.turns.pop_front()?;
        let own = self.by_source.get_mut(&source)?;
        let message = own.pop()?;
        self.bytes -= message.size();
        if own.messages.is_empty() {
            self.by_source.remove(&source);
        } else {
            self.turns.push_back(source);
        }
        Some(message)
    }
}

/// `Core::enqueue` fills it.
#[derive(Default)]
pub struct Backlog {
    urgent: FairQueue,
    ongoing: Queue,
    new: Queue,
}

impl Backlog {
    /// What has no room in its own queue goes to the last. Returns `false` if there is none there either.
    pub(crate) fn push(&mut self, message: Waiting, precedence: Precedence) -> bool {
        match precedence {
            Precedence::Urgent if self.urgent.has_room(&message) => self.urgent.push(message),
            Precedence::Ongoing if self.ongoing.has_room(&message, MAX_BYTES) => self.ongoing.push(message),
            _ if self.new.has_room(&message, MAX_BYTES) => self.new.push(message),
            _ => return false,
        }
        true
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
        self.urgent.turns.is_empty() && self.ongoing.messages.is_empty() && self.new.messages.is_empty()
    }
}
