//! Which device has sent a request, and which settings are that device's.

use std::time::Duration;

use talkburst_policy::wit::box_routing::Willingness;
use talkburst_sip::{Flow, Headers, NameAddr};

use super::{Binding, Presences, Publication, Settings};
use crate::directory::{Address, Device, User};

/// The device that has sent a message. Few put `+sip.instance` in anything but REGISTER, and many vary their Contact
/// or leave it out, so the one binding that the message resembles most decides.
pub(crate) fn device_behind(
    bindings: &[&Binding],
    headers: &Headers,
    source: Option<Flow>,
) -> Option<Device> {
    let contact = headers.address("Contact");
    if let Some(named) = contact.as_ref().and_then(Device::named_in) {
        return Some(named);
    }
    let place =
        |contact: &NameAddr| (contact.uri.host().to_ascii_lowercase(), contact.uri.port().unwrap_or(5060));
    let likeness = |binding: &Binding| {
        let is_same = contact
            .as_ref()
            .is_some_and(|own| own.uri.as_str().eq_ignore_ascii_case(binding.contact.uri.as_str()));
        let is_there = binding.path.is_empty()
            && headers.is_direct()
            && source.is_some_and(|source| source.remote == binding.flow.remote);
        let says_so = contact.as_ref().is_some_and(|own| place(own) == place(&binding.contact))
            || headers.origin().is_some_and(|origin| binding.contact.uri.socket_address() == Some(origin));
        [is_same, says_so, is_there]
    };
    let mut ranked: Vec<_> =
        bindings.iter().filter(|binding| !binding.is_box()).map(|one| (likeness(one), one)).collect();
    ranked.sort_by_key(|(likeness, _)| *likeness);
    match ranked[..] {
        [.., (second, _), (best, _)] if second == best => None,
        [.., (best, binding)] if best.contains(&true) => Some(binding.device()),
        _ => None,
    }
    .or_else(|| contact.as_ref().map(Device::of))
}

impl Settings {
    /// Whether calls are to go to the device, and not only to a box.
    pub(crate) fn takes_calls(&self) -> bool {
        !self.barred && self.box_willingness != Willingness::Unconditional
    }
}

impl Presences {
    /// The device of `user` that has sent a message.
    pub fn device_behind(
        &self,
        user: &Address,
        headers: &Headers,
        source: Option<Flow>,
        now: Duration,
    ) -> Device {
        device_behind(&self.bindings(user, now).collect::<Vec<_>>(), headers, source).unwrap_or_default()
    }

    pub fn binding_of(&self, user: &Address, device: Device, now: Duration) -> Option<&Binding> {
        self.bindings(user, now).find(|binding| !binding.is_box() && binding.device() == device)
    }

    /// The newest first.
    fn publications(&self, user: &Address, now: Duration) -> impl Iterator<Item = &Publication> + Clone {
        let all = self.present.get(user).into_iter().flat_map(|presence| presence.publications.iter().rev());
        all.filter(move |publication| publication.expires > now)
    }

    /// A device's own settings, or else the newest that are no other registered device's. With only another's to go
    /// by, it rings. A plain phone publishes nothing, and has the defaults.
    pub fn settings_of_device(&self, user: &User, device: Device, now: Duration) -> Option<Settings> {
        let mut all = self.publications(&user.address, now);
        let registration = |device| Some(&self.binding_of(&user.address, device, now)?.call_id);
        // Contacts that are registered under one Call-ID are those of one client (RFC 3261 10.2).
        let is_no_others = |publication: &&Publication| {
            publication
                .device
                .and_then(registration)
                .is_none_or(|theirs| Some(theirs) == registration(device))
        };
        let own = all.clone().find(|own| own.device == Some(device)).or_else(|| {
            all.clone().find(is_no_others).filter(|found| !user.plain_phone || found.device.is_none())
        });
        let borrowed = |others: &Publication| Settings {
            automatic_answer: false,
            barred: false,
            ..others.settings.clone()
        };
        own.map(|own| own.settings.clone())
            .or_else(|| all.next().map(borrowed))
            .or_else(|| user.plain_phone.then(Settings::default))
    }

    /// The most that any of a user's devices takes, for what is decided before a device is chosen.
    pub fn settings_of(&self, user: &User, now: Duration) -> Option<Settings> {
        let mut publications = self.publications(&user.address, now);
        let newest = publications.next().map(|newest| newest.settings.clone());
        if publications.next().is_none() && newest.as_ref().is_none_or(Settings::takes_calls) {
            return newest.or_else(|| user.plain_phone.then(Settings::default));
        }
        let clients = self.bindings(&user.address, now).filter(|binding| !binding.is_box());
        let mut all: Vec<_> =
            clients.filter_map(|binding| self.settings_of_device(user, binding.device(), now)).collect();
        if all.iter().any(Settings::takes_calls) {
            all.retain(Settings::takes_calls);
        }
        let takes_included_media = all.iter().any(|settings| settings.takes_included_media);
        let best = all.into_iter().max_by_key(|settings| !settings.is_poc_1());
        best.map(|best| Settings { takes_included_media, ..best }).or(newest)
    }

    /// Whether an invitation can be expected to reach one of a user's devices.
    pub fn is_online(&self, user: &User, has_next_hop: bool, now: Duration) -> bool {
        self.settings_of(user, now).is_some_and(|settings| !settings.barred)
            && (has_next_hop || self.bindings(&user.address, now).next().is_some())
    }
}
