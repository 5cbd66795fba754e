//! What the server keeps about itself for the admin API: metrics, and the recent past within fixed bounds.
#![cfg_attr(not(feature = "console"), allow(dead_code, reason = "only the admin API reads it"))]

mod history;
mod tape;

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use talkburst_policy::Decision;

pub(crate) use self::history::{Call, History, Message};
#[cfg(feature = "console")]
pub(crate) use self::history::{Decided, Said};
#[cfg(feature = "console")]
pub(crate) use self::tape::Tape;

pub(crate) struct Watch {
    /// With no admin API there is nobody to show the past to.
    remembers: bool,
    pub started: Instant,
    pub history: History,
    pub calls: Family<[(&'static str, &'static str); 1], Counter>,
    pub setup_time: Histogram,
    pub grant_time: Histogram,
    pub packets_received: Counter,
    pub packets_sent: Counter,
    pub shed: Counter,
}

pub(crate) fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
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
            history: History::default(),
            calls: Family::default(),
            setup_time: Histogram::new(exponential_buckets(0.000_25, 2.0, 18)),
            grant_time: Histogram::new(exponential_buckets(0.000_005, 2.0, 14)),
            packets_received: Counter::default(),
            packets_sent: Counter::default(),
            shed: Counter::default(),
        })
    }

    pub fn saw(&self, message: Message<'_>) {
        if self.remembers {
            self.history.saw(message);
        }
    }

    pub fn settled(&self, call: &Call<'_>) {
        self.calls.get_or_create(&[("outcome", outcome(call.status))]).inc();
        if call.status < 300 {
            self.setup_time.observe(call.after.as_secs_f64());
        }
        if self.remembers {
            self.history.settled(call);
        }
    }

    pub fn decided(&self, decision: &Decision) {
        if self.remembers {
            self.history.decided(unix_time(), decision);
        }
    }
}
