//! What signalling and the media threads report as they work, for metrics and the console.

use std::net::SocketAddr;
use std::time::Duration;

use talkburst_media::Dropped;
use talkburst_policy::Decision;

/// No method may block. Times are since the Unix epoch.
pub(crate) trait Monitor: Send + Sync {
    fn sip_received(&self, _time: Duration, _from: SocketAddr, _message: &[u8]) {}
    fn sip_sent(&self, _time: Duration, _to: SocketAddr, _message: &[u8]) {}
    fn request_shed(&self) {}
    fn event(&self, _event: &talkburst_poc::Event) {}
    fn decided(&self, _decision: &Decision) {}
    fn media_packets(&self, _received: u64, _sent: u64) {}
    fn media_dropped(&self, _reason: Dropped) {}
    /// With the time since the thread woke for the request.
    fn floor_granted(&self, _after: Duration) {}
}

/// With no admin port there is nobody to show anything to.
impl Monitor for () {}
