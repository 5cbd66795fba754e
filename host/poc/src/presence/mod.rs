//! Who is online: registered contacts and published settings.
//!
//! Entries carry their end on the wall clock and are checked when read. Both are limited for each
//! user, so nothing needs a timer.

mod devices;
mod publish;
mod register;

mod settings;
mod stored;

use std::sync::Arc;
use std::time::Duration;

use foldhash::{HashMap, HashMapExt};

pub(crate) use devices::device_behind;
pub(crate) use publish::publish;
pub(crate) use register::register;

pub use settings::Settings;
pub use stored::{Edit, Stored};
use talkburst_sip::{Flow, Headers, NameAddr, preferences};

use crate::directory::{Address, Device, Directory};
use crate::event::Event;
use crate::request::tags;
use crate::whereabouts::{OnlineUntil, Whereabouts};

/// How long what a user has registered is kept while the directory lacks that user, as when the configuration is half
/// written, or another node has the user first.
pub const SHORT_ABSENCE: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, PartialEq)]
pub struct Binding {
    /// With its feature tags.
    pub contact: NameAddr,
    pub flow: Flow,
    /// The Path of the REGISTER (RFC 3327).
    pub path: Vec<String>,
    pub call_id: String,
    pub sequence: u32,
    /// Since the Unix epoch.
    pub expires: Duration,
    /// It is higher in a user's newer contacts.
    pub order: u64,
}

impl Binding {
    pub fn device(&self) -> Device {
        Device::of(&self.contact)
    }

    pub fn is_box(&self) -> bool {
        preferences::claims(self.contact.params(), tags::AUTOMATA)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Publication {
    pub entity_tag: String,
    /// Whose settings these are, if that is known.
    pub device: Option<Device>,
    pub settings: Settings,
    pub expires: Duration,
    /// It is higher in the settings that a user has changed later.
    pub order: u64,
}

/// One user's state. In both lists the newest is last.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Presence {
    pub bindings: Vec<Binding>,
    pub publications: Vec<Publication>,
}

/// The half of a user's state that one request changes.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Half {
    Contacts(Vec<Binding>),
    Settings(Vec<Publication>),
}

/// An end as the store keeps it, so that what comes back from there is what was written.
fn end_after(now: Duration, seconds: u32) -> Duration {
    Duration::from_millis(now.as_millis() as u64) + Duration::from_secs(seconds.into())
}

/// It comes from the clock, so that the entries of two nodes fall into one order.
fn order_after(last: Option<u64>, now: Duration) -> u64 {
    last.map_or(0, |last| last.saturating_add(1)).max(now.as_micros() as u64)
}

impl Presence {
    /// Returns what it has replaced.
    fn replace(&mut self, part: Half) -> Half {
        let old = match part {
            Half::Contacts(new) => Half::Contacts(std::mem::replace(&mut self.bindings, new)),
            Half::Settings(new) => Half::Settings(std::mem::replace(&mut self.publications, new)),
        };
        self.bindings.shrink_to_fit();
        self.publications.shrink_to_fit();
        old
    }

    pub fn forget_expired(&mut self, now: Duration) {
        self.bindings.retain(|binding| binding.expires > now);
        self.publications.retain(|publication| publication.expires > now);
    }

    pub fn is_empty(&self) -> bool {
        self.bindings.is_empty() && self.publications.is_empty()
    }

    fn online_until(&self) -> OnlineUntil {
        let clients = self.bindings.iter().filter(|binding| !binding.is_box());
        OnlineUntil {
            registered: clients.map(|binding| binding.expires.as_secs()).max().unwrap_or(0),
            published: self
                .publications
                .iter()
                .map(|publication| publication.expires.as_secs())
                .max()
                .unwrap_or(0),
        }
    }

    /// The settings that were changed last, on whichever device.
    pub fn settings(&self, now: Duration) -> Option<&Settings> {
        self.publications
            .iter()
            .rfind(|publication| publication.expires > now)
            .map(|publication| &publication.settings)
    }
}

/// What a REGISTER or a PUBLISH changes, and how that is reported.
pub(crate) struct Change {
    pub user: Address,
    pub part: Half,
    /// The contacts that the request has removed by name.
    pub withdrawn: Vec<Binding>,
    pub event: Event,
}

pub(crate) struct Presences {
    present: HashMap<Address, Presence>,
    /// Of users whom the directory lacks, with when that is given up.
    absent: HashMap<Address, (Presence, Duration)>,
    next_sweep: Duration,
    whereabouts: Arc<Whereabouts>,
}

impl Presences {
    /// With room for this many users, since all calls would wait while a large table grew.
    pub fn with_capacity(users: usize, whereabouts: Arc<Whereabouts>) -> Self {
        Self {
            present: HashMap::with_capacity(users),
            absent: HashMap::new(),
            next_sweep: Duration::ZERO,
            whereabouts,
        }
    }

    /// What has expired may still be among them.
    pub fn all(&self) -> &HashMap<Address, Presence> {
        &self.present
    }

    pub fn forget(&mut self, user: &Address) {
        self.present.remove(user);
        self.absent.remove(user);
        self.whereabouts.set_online_until(user, OnlineUntil::default());
        self.whereabouts.set_position(user, None);
    }

    /// Sets aside what belongs to those who have left the directory, and brings back what belongs to those who have come.
    pub fn follow(&mut self, directory: &Directory, now: Duration) {
        let gone: Vec<_> = self.present.extract_if(|user, _| !directory.has_user(user)).collect();
        for (user, presence) in gone {
            self.forget(&user);
            self.absent.insert(user, (presence, now + SHORT_ABSENCE));
        }
        let back: Vec<_> = self.absent.keys().filter(|user| directory.has_user(user)).cloned().collect();
        back.iter().for_each(|user| self.bring_back(user, now));
    }

    pub fn bring_back(&mut self, user: &Address, now: Duration) {
        if let Some((presence, _)) = self.absent.remove(user).filter(|(_, until)| now < *until) {
            self.replace(user.clone(), Half::Contacts(presence.bindings));
            self.replace(user.clone(), Half::Settings(presence.publications));
        }
    }

    /// Takes what was stored for a user whom the directory lacks.
    pub fn set_aside(&mut self, user: Address, stored: Stored, now: Duration) {
        if now >= self.next_sweep {
            self.next_sweep = now + SHORT_ABSENCE;
            self.absent.retain(|_, (_, until)| now < *until);
        }
        let (presence, until) = self.absent.entry(user).or_default();
        presence.replace(presence.with(stored));
        *until = now + SHORT_ABSENCE;
    }

    pub fn holds(&self, user: &Address, stored: &Stored) -> bool {
        self.present.get(user).unwrap_or(&Presence::default()).holds(stored)
    }

    /// Returns the half that it has changed, as that was.
    pub fn set(&mut self, user: &Address, stored: Stored) -> Half {
        let part = self.present.get(user).unwrap_or(&Presence::default()).with(stored);
        self.replace(user.clone(), part)
    }

    pub fn bindings(&self, user: &Address, now: Duration) -> impl Iterator<Item = &Binding> {
        self.present
            .get(user)
            .into_iter()
            .flat_map(|presence| &presence.bindings)
            .filter(move |binding| binding.expires > now)
    }

    /// The user's clients, or its boxes, that a request's preferences allow, the best last (RFC 3841 7.2.4).
    pub fn targets(&self, user: &Address, boxes: bool, preferences: &Headers, now: Duration) -> Vec<Binding> {
        let rank = |binding: &Binding| {
            // A UE box registers with no tag of PoC's own (6.1.1.1 step 7).
            let as_box = boxes.then(|| binding.contact.clone().with_param(tags::TALKBURST));
            let params = as_box.as_ref().unwrap_or(&binding.contact).params();
            Some((
                params.get("q").and_then(|q| q.parse().ok()).unwrap_or(1.0_f32),
                preferences::score(params, preferences)?,
            ))
        };
        let suitable = self.bindings(user, now).filter(|binding| binding.is_box() == boxes);
        let mut ranked: Vec<_> = suitable.filter_map(|binding| Some((rank(binding)?, binding))).collect();
        ranked.sort_by(|(a, _), (b, _)| a.0.total_cmp(&b.0).then(a.1.total_cmp(&b.1)));
        ranked.into_iter().map(|(_, binding)| binding.clone()).collect()
    }

    /// A copy to change, without what has expired.
    fn draft(&self, user: &Address, now: Duration) -> Presence {
        let mut presence = self.present.get(user).cloned().unwrap_or_default();
        presence.forget_expired(now);
        presence
    }

    /// Returns what it has replaced. What has expired stays until the user's next request deletes it from the store too.
    pub fn replace(&mut self, user: Address, part: Half) -> Half {
        let mut presence = self.present.remove(&user).unwrap_or_default();
        let old = presence.replace(part);
        self.whereabouts.set_online_until(&user, presence.online_until());
        if !presence.is_empty() {
            self.present.insert(user, presence);
        }
        old
    }
}
