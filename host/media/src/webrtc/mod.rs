//! The WebRTC connections of all browsers, which share one UDP port and one TCP port.
//!
//! We are ICE lite (RFC 8445 2.5), so nothing is sent to an address until it has asked with the connection's password.

mod link;
mod speakers;

use std::collections::{BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Instant;

use foldhash::HashMap;
use str0m::config::{CryptoProvider, DtlsCert};
use str0m::ice::StunMessage;

use self::link::Link;
pub use self::speakers::Voice;
use crate::rtp::Header;

/// The addresses that one connection is known at. A browser tries one for each of its networks and transports.
/// The ICE agent never forgets one, so any more are not let in, and a browser that needs them connects anew.
const MAX_WAYS: usize = 32;

/// The far end of a UDP flow or of a TCP connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Way {
    pub is_tcp: bool,
    pub remote: SocketAddr,
}

pub enum Output {
    Send(Way, Vec<u8>),
    /// An Opus packet from the microphone of the browser with this id.
    Speech(u64, Header, Arc<[u8]>),
}

struct Entry {
    /// It is large, and the table has many empty places.
    link: Box<Link>,
    ways: Vec<Way>,
    due: Option<Instant>,
}

pub struct Links {
    provider: Arc<CryptoProvider>,
    certificate: DtlsCert,
    /// Ours, as browsers reach it.
    address: SocketAddr,
    entries: HashMap<u64, Entry>,
    by_username: HashMap<String, u64>,
    by_way: HashMap<Way, u64>,
    timers: BTreeSet<(Instant, u64)>,
    outputs: VecDeque<Output>,
}

impl Links {
    /// `None` if no DTLS certificate can be made.
    pub fn new(address: SocketAddr) -> Option<Self> {
        let provider = Arc::new(str0m::crypto::from_feature_flags());
        let certificate = provider.dtls_provider.generate_certificate()?;
        let (entries, by_username, by_way, timers, outputs) = Default::default();
        Some(Self { provider, certificate, address, entries, by_username, by_way, timers, outputs })
    }

    /// Answers a browser's offer. The new connection takes the place of any that `id` had.
    pub fn connect(&mut self, id: u64, offer: &str, now: Instant) -> Result<String, String> {
        let accept = || Link::accept(&self.provider, &self.certificate, self.address, offer, now);
        let (link, answer) =
            catch_unwind(AssertUnwindSafe(accept)).unwrap_or_else(|_| Err("it is malformed".into()))?;
        self.remove(id);
        self.by_username.insert(link.username.clone(), id);
        self.entries.insert(id, Entry { link: link.into(), ways: Vec::new(), due: None });
        self.with_link(id, now, |_| {});
        Ok(answer)
    }

    pub fn remove(&mut self, id: u64) {
        let Some(Entry { link, ways, due }) = self.entries.remove(&id) else { return };
        self.by_username.remove(&link.username);
        ways.iter().for_each(|way| _ = self.by_way.remove(way));
        due.iter().for_each(|due| _ = self.timers.remove(&(*due, id)));
    }

    /// Returns whether the packet is from an address that has proved itself.
    pub fn receive(&mut self, way: Way, packet: &[u8], now: Instant) -> bool {
        if packet.first().is_some_and(|first| *first < 2) {
            catch_unwind(AssertUnwindSafe(|| self.learn(way, packet, now))).unwrap_or_default();
        }
        let (Some(id), address) = (self.by_way.get(&way).copied(), self.address) else { return false };
        self.with_link(id, now, |link| link.receive(way, address, packet, now));
        true
    }

    /// A connectivity check with the right password ties its source to a connection.
    fn learn(&mut self, way: Way, packet: &[u8], now: Instant) -> Option<()> {
        let id = *self.by_username.get(StunMessage::parse(packet).ok()?.split_username()?.0)?;
        let Entry { link, ways, .. } = self.entries.get_mut(&id)?;
        (ways.len() < MAX_WAYS && !ways.contains(&way) && link.accepts(way, self.address, packet, now))
            .then_some(())?;
        ways.push(way);
        let other = self.by_way.insert(way, id)?;
        self.entries.get_mut(&other)?.ways.retain(|known| *known != way);
        Some(())
    }

    /// Plays a browser an Opus packet from one of its calls.
    pub fn play(&mut self, id: u64, voice: Voice, header: Header, payload: &[u8], now: Instant) {
        self.with_link(id, now, |link| link.play(voice, header, payload, now));
    }

    pub fn next_timeout(&self) -> Option<Instant> {
        self.timers.first().map(|(due, _)| *due)
    }

    pub fn on_timeout(&mut self, now: Instant) {
        while let Some((due, id)) = self.timers.first().copied().filter(|(due, _)| *due <= now) {
            self.timers.remove(&(due, id));
            self.entries.entry(id).and_modify(|entry| entry.due = None);
            self.with_link(id, now, |_| {});
        }
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    /// A connection that fails, or on which the library panics, is dropped. Its browser notices, and makes another.
    fn with_link(&mut self, id: u64, now: Instant, step: impl FnOnce(&mut Link)) {
        let Some(Entry { link, due, .. }) = self.entries.get_mut(&id) else { return };
        let run = || {
            step(link);
            link.run(id, now, &mut self.outputs)
        };
        let Ok(Some(next)) = catch_unwind(AssertUnwindSafe(run)) else { return self.remove(id) };
        // A timer that fires early costs less than moving it for each packet.
        if due.is_none_or(|due| next < due) {
            due.replace(next).iter().for_each(|later| _ = self.timers.remove(&(*later, id)));
            self.timers.insert((next, id));
        }
    }
}
