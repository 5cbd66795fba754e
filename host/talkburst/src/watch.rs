//! What the server keeps about itself for the admin API: metrics, and the recent past within fixed bounds.
#![cfg_attr(not(feature = "console"), allow(dead_code, reason = "only the admin API reads it"))]

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use talkburst_poc::Address;
use talkburst_policy::Decision;

const MESSAGE_BYTES: usize = 8 << 20;
const MESSAGES: usize = 32_768;
const CALLS: usize = 1000;
const DECISIONS: usize = 2000;
/// Kept apart, so that ordinary traffic does not push them out.
const DISAGREEMENTS: usize = 200;

#[derive(Clone)]
pub(crate) struct Message {
    pub time: SystemTime,
    pub sent: bool,
    pub peer: SocketAddr,
    pub length: usize,
}

#[derive(Clone)]
pub(crate) struct Call {
    pub time: SystemTime,
    pub id: String,
    pub caller: Address,
    pub target: Address,
    pub status: u16,
    pub after: Duration,
}

/// Oldest first.
#[derive(Clone, Default)]
pub(crate) struct Recent {
    pub messages: VecDeque<Message>,
    /// Those messages, end to end. Copying into one ring is cheaper than freeing each long after its use.
    pub text: VecDeque<u8>,
    pub calls: VecDeque<Call>,
    pub decisions: VecDeque<(SystemTime, Arc<Decision>)>,
    pub disagreements: VecDeque<(SystemTime, Arc<Decision>)>,
}

pub(crate) struct Watch {
    /// With no admin API there is nobody to show the past to.
    remembers: bool,
    pub started: Instant,
    pub recent: Mutex<Recent>,
    pub calls: Family<[(&'static str, &'static str); 1], Counter>,
    pub setup_time: Histogram,
    pub grant_time: Histogram,
    pub packets_received: Counter,
    pub packets_sent: Counter,
    pub shed: Counter,
}

fn keep<T>(ring: &mut VecDeque<T>, limit: usize, item: T) {
    if ring.len() == limit {
        ring.pop_front();
    }
    ring.push_back(item);
}

pub(crate) fn outcome(status: u16) -> &'static str {
    match status {
        ..300 => "answered",
        300..400 => "redirected",
        408 | 480 => "unanswered",
        486 | 600 | 603 => "declined",
        487 => "cancelled",
        500..600 => "failed",
        _ => "refused",
    }
}

impl Watch {
    pub fn new(remembers: bool) -> Arc<Self> {
        Arc::new(Self {
            remembers,
            started: Instant::now(),
            recent: Mutex::default(),
            calls: Family::default(),
            setup_time: Histogram::new(exponential_buckets(0.000_25, 2.0, 18)),
            grant_time: Histogram::new(exponential_buckets(0.000_005, 2.0, 14)),
            packets_received: Counter::default(),
            packets_sent: Counter::default(),
            shed: Counter::default(),
        })
    }

    pub fn saw(&self, sent: bool, peer: SocketAddr, bytes: &[u8], time: SystemTime) {
        if !self.remembers {
            return;
        }
        let Recent { messages, text, .. } = &mut *self.recent.lock();
        while text.len() + bytes.len() > MESSAGE_BYTES || messages.len() == MESSAGES {
            let Some(old) = messages.pop_front() else { return };
            text.drain(..old.length);
        }
        if text.capacity() == 0 {
            text.reserve_exact(MESSAGE_BYTES);
        }
        text.extend(bytes);
        messages.push_back(Message { time, sent, peer, length: bytes.len() });
    }

    pub fn settled(&self, call: Call) {
        self.calls.get_or_create(&[("outcome", outcome(call.status))]).inc();
        if call.status < 300 {
            self.setup_time.observe(call.after.as_secs_f64());
        }
        if self.remembers {
            keep(&mut self.recent.lock().calls, CALLS, call);
        }
    }

    pub fn decided(&self, decision: &Arc<Decision>) {
        if !self.remembers {
            return;
        }
        let (recent, entry) = (&mut *self.recent.lock(), (SystemTime::now(), decision.clone()));
        if decision.disagreements().next().is_some() {
            keep(&mut recent.disagreements, DISAGREEMENTS, entry.clone());
        }
        keep(&mut recent.decisions, DECISIONS, entry);
    }
}
