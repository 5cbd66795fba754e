//! Feeds the metrics and the capture from what the server reports.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use talkburst_media::Dropped;
use talkburst_poc::Event;
use talkburst_policy::Decision;

use super::activity::Activity;
use super::capture::{Call, Capture, Message};
use super::metrics::Metrics;
use crate::monitor::Monitor;
use crate::server::unix_time;

pub(crate) struct Collector {
    pub(super) started: Instant,
    pub(super) capture: Capture,
    pub(super) metrics: Metrics,
    pub(super) activity: Mutex<Activity>,
}

impl Default for Collector {
    fn default() -> Self {
        Self {
            started: Instant::now(),
            capture: Capture::default(),
            metrics: Metrics::default(),
            activity: Mutex::default(),
        }
    }
}

impl Monitor for Collector {
    fn sip_received(&self, time: Duration, peer: SocketAddr, bytes: &[u8]) {
        self.capture.saw(Message { time, sent: false, peer, bytes });
    }

    fn sip_sent(&self, time: Duration, peer: SocketAddr, bytes: &[u8]) {
        self.capture.saw(Message { time, sent: true, peer, bytes });
    }

    fn request_shed(&self) {
        self.metrics.shed.inc();
    }

    fn event(&self, event: &Event) {
        match event {
            Event::Floor { session, talker } => {
                self.activity.lock().set_talking(unix_time(), *session, talker.is_some())
            }
            Event::SessionEnded { session } => self.activity.lock().set_talking(unix_time(), *session, false),
            Event::CallSettled { .. } => self.activity.lock().add_call(unix_time()),
            _ => {}
        }
        let Event::CallSettled { call_id, caller, target, status, after } = event else { return };
        let (caller, target) = (caller.as_str(), target.as_str());
        let call = Call { time: unix_time(), id: call_id, caller, target, status: *status, after: *after };
        self.metrics.calls.get_or_create(&[("outcome", call.outcome())]).inc();
        if call.status < 300 {
            self.metrics.setup_time.observe(after.as_secs_f64());
        }
        self.capture.settled(&call);
    }

    fn decided(&self, decision: &Decision) {
        let now = unix_time();
        self.activity.lock().add_plugin_time(now, decision.steps.iter().map(|step| step.time).sum());
        self.capture.decided(now.saturating_sub(decision.age), decision);
    }

    fn media_packets(&self, received: u64, sent: u64) {
        self.metrics.packets_received.inc_by(received);
        self.metrics.packets_sent.inc_by(sent);
    }

    fn media_dropped(&self, reason: Dropped) {
        let reason = match reason {
            Dropped::Undecodable => "undecodable",
            Dropped::Replayed => "replayed",
            Dropped::Forged => "forged",
            Dropped::Excess => "excess",
        };
        self.metrics.packets_dropped.get_or_create(&[("reason", reason)]).inc();
    }

    fn floor_granted(&self, after: Duration) {
        self.metrics.grant_time.observe(after.as_secs_f64());
    }
}
