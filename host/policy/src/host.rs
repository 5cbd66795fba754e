//! What a plugin may ask while it decides: the `host` interface of the WIT.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::counters::Counters;
use crate::decision::Lookup;

const CREDENTIALS: [&str; 4] =
    ["Authorization", "Proxy-Authorization", "Authentication-Info", "Proxy-Authentication-Info"];
/// Look-ups beyond this size go unrecorded in one decision.
const MAX_RECORDED_BYTES: usize = 256 * 1024;

/// What the SIP stack knows about the request being decided. Every method has a default.
pub trait Facts: Send + Sync + 'static {
    /// What the decision log calls this call.
    fn call_id(&self) -> &str {
        ""
    }

    /// Every value of a header, by its long or compact name.
    fn header(&self, name: &str) -> Vec<String> {
        let _ = name;
        Vec::new()
    }

    /// An attribute that the operator gave a user or group.
    fn attribute(&self, address: &str, key: &str) -> Option<String> {
        let _ = (address, key);
        None
    }

    /// The address of the group that the call belongs to.
    fn group(&self) -> Option<&str> {
        None
    }

    /// Whether a verdict may send a call to this address.
    fn can_reach(&self, address: &str) -> bool {
        ["sip:", "sips:", "tel:"].iter().any(|scheme| address.starts_with(scheme))
    }

    /// Stands in for the live count, when a decision is tested or replayed.
    #[doc(hidden)]
    fn recorded_count(&self, key: &str, seconds: u32) -> Option<u32> {
        let _ = (key, seconds);
        None
    }
}

/// No facts at all.
impl Facts for () {}

/// What stays the same from one decision of a plugin to the next.
#[derive(Default)]
pub(crate) struct Environment {
    pub settings: BTreeMap<String, String>,
    pub counters: Arc<Mutex<Counters>>,
    pub log_bytes: usize,
}

/// What `count` has answered in an attempt at a decision: the key, the seconds, and the count.
pub(crate) type Counted = (String, u32, u32);

/// A policy's view of the world during one decision.
#[derive(Default)]
pub struct Host {
    /// `None` between decisions, as while a plugin starts up.
    world: Option<(Arc<dyn Facts>, Arc<Environment>)>,
    now: u64,
    /// How much more of the look-ups is recorded.
    room: usize,
    pub(crate) lookups: Vec<Lookup>,
    pub(crate) reason: String,
    pub(crate) output: String,
    /// What an earlier attempt at this decision has counted, and must not be counted again.
    pub(crate) counted_before: Vec<Counted>,
    /// `Some` in an attempt that may have to be repeated.
    pub(crate) counted: Option<Vec<Counted>>,
}

impl Host {
    pub(crate) fn new(facts: Arc<dyn Facts>, environment: Arc<Environment>, now: u64, record: bool) -> Self {
        let room = if record { MAX_RECORDED_BYTES } else { 0 };
        Self { world: Some((facts, environment)), now, room, ..Self::default() }
    }

    /// Every value of a header of the request, by its long or compact name. Credentials are withheld.
    pub fn header(&mut self, name: &str) -> Vec<String> {
        let secret = CREDENTIALS.iter().any(|secret| secret.eq_ignore_ascii_case(name));
        let values = self.facts().filter(|_| !secret).map(|facts| facts.header(name)).unwrap_or_default();
        let size = name.len() + values.iter().map(String::len).sum::<usize>();
        self.record(size, || Lookup::Header { name: name.to_owned(), values: values.clone() });
        values
    }

    /// A value from this policy's settings.
    pub fn setting(&mut self, key: &str) -> Option<String> {
        let value = self.world.as_ref()?.1.settings.get(key).cloned();
        let size = key.len() + value.as_ref().map_or(0, String::len);
        self.record(size, || Lookup::Setting { key: key.to_owned(), value: value.clone() });
        value
    }

    /// An attribute that the operator gave a user or group.
    pub fn attribute(&mut self, address: &str, key: &str) -> Option<String> {
        let value = self.facts()?.attribute(address, key);
        let size = address.len() + key.len() + value.as_ref().map_or(0, String::len);
        self.record(size, || Lookup::Attribute {
            address: address.to_owned(),
            key: key.to_owned(),
            value: value.clone(),
        });
        value
    }

    /// The address of the group that the call belongs to.
    pub fn group(&self) -> Option<&str> {
        self.facts()?.group()
    }

    /// Seconds since the Unix epoch; the same throughout one decision.
    pub fn now(&self) -> u64 {
        self.now
    }

    /// Counts an event under `key`, and returns how many there were in the last `seconds`.
    pub fn count(&mut self, key: &str, seconds: u32) -> u32 {
        let Some((facts, environment)) = &self.world else { return 0 };
        let is_repeat = |(earlier, window, _): &Counted| earlier == key && *window == seconds;
        let repeat = self
            .counted_before
            .iter()
            .position(is_repeat)
            .map(|position| self.counted_before.remove(position).2);
        let count = repeat.or_else(|| facts.recorded_count(key, seconds));
        let count = count.unwrap_or_else(|| environment.counters.lock().count(key, seconds, self.now));
        if let Some(counted) = &mut self.counted {
            counted.push((key.to_owned(), seconds, count));
        }
        self.record(key.len(), || Lookup::Count { key: key.to_owned(), seconds, count });
        count
    }

    /// Says why, for the decision log. Several reasons are joined.
    pub fn explain(&mut self, reason: &str) {
        let limit = self.log_bytes();
        if !self.reason.is_empty() {
            append(&mut self.reason, "; ", limit);
        }
        append(&mut self.reason, reason, limit);
    }

    pub(crate) fn print(&mut self, bytes: &[u8]) {
        let limit = self.log_bytes();
        append(&mut self.output, &String::from_utf8_lossy(&bytes[..bytes.len().min(limit)]), limit);
    }

    fn facts(&self) -> Option<&dyn Facts> {
        self.world.as_ref().map(|(facts, _)| facts.as_ref())
    }

    fn log_bytes(&self) -> usize {
        self.world.as_ref().map_or(0, |(_, environment)| environment.log_bytes)
    }

    fn record(&mut self, text_bytes: usize, lookup: impl FnOnce() -> Lookup) {
        self.room = self.room.saturating_sub(text_bytes + size_of::<Lookup>());
        if self.room > 0 {
            self.lookups.push(lookup());
        }
    }
}

fn append(text: &mut String, more: &str, limit: usize) {
    text.push_str(&more[..more.floor_char_boundary(limit.saturating_sub(text.len()))]);
}
