//! The calls that each device of a served user has with us, and what becomes of them when it registers anew.

use std::time::Duration;

use foldhash::HashMap;
use talkburst_sip::{CallId, Endpoint};

use crate::directory::{Address, Device};
use crate::presence::Binding;

/// A device that has just registered is within reach, so it is given only the time for a few repeats.
const PATIENCE_AFTER_RESTART: Duration = Duration::from_secs(4);
/// One that has unregistered may be on its way to a new address.
const PATIENCE_AFTER_LEAVING: Duration = Duration::from_secs(25);

struct DeviceCall {
    call: CallId,
    device: Device,
    /// The Call-ID of the registration that its device has since removed.
    unregistered: Option<String>,
}

#[derive(Default)]
pub(crate) struct DeviceCalls {
    by_user: HashMap<Address, Vec<DeviceCall>>,
    users: HashMap<CallId, Address>,
}

impl DeviceCalls {
    pub fn held(&self) -> usize {
        self.by_user.len() + self.users.len()
    }

    pub fn add(&mut self, call: CallId, user: &Address, device: Device) {
        if self.users.insert(call, user.clone()).is_none() {
            let new = || Vec::with_capacity(1);
            self.by_user.entry(user.clone()).or_insert_with(new).push(DeviceCall {
                call,
                device,
                unregistered: None,
            });
        }
    }

    pub(super) fn remove(&mut self, call: CallId) {
        let Some(user) = self.users.remove(&call) else { return };
        let Some(calls) = self.by_user.get_mut(&user) else { return };
        calls.retain(|other| other.call != call);
        if calls.is_empty() {
            self.by_user.remove(&user);
        }
    }

    pub fn user_of(&self, call: CallId) -> Option<&Address> {
        self.users.get(&call)
    }

    pub fn calls_of(&self, user: &Address) -> impl Iterator<Item = CallId> {
        self.by_user.get(user).into_iter().flatten().map(|one| one.call)
    }

    pub fn calls_at(&self, user: &Address, device: Device) -> Vec<CallId> {
        self.by_user
            .get(user)
            .into_iter()
            .flatten()
            .filter(|one| one.device == device)
            .map(|one| one.call)
            .collect()
    }

    /// Whether a device may have forgotten its calls, and has yet to show that it has not.
    pub fn is_doubted(&self, sip: &Endpoint, user: &Address, device: Device) -> bool {
        self.by_user
            .get(user)
            .into_iter()
            .flatten()
            .any(|one| one.device == device && sip.is_doubted(one.call))
    }

    pub fn has_unregistered(&self, user: &Address, device: Device) -> bool {
        self.by_user
            .get(user)
            .into_iter()
            .flatten()
            .any(|one| one.device == device && one.unregistered.is_some())
    }

    /// Acts on a change of a user's contacts. `is_heard_here` is false of one that another node has taken.
    ///
    /// A new Call-ID should mean a restart (RFC 3261 10.2), but some clients take one for every refresh. So a call is
    /// ended unasked only if its device has unregistered as well.
    pub fn on_registered(
        &mut self,
        sip: &mut Endpoint,
        user: &Address,
        [before, after]: [&[Binding]; 2],
        is_heard_here: bool,
    ) {
        for DeviceCall { call, device, unregistered } in self.by_user.get_mut(user).into_iter().flatten() {
            let [old, new] =
                [before, after].map(|bindings| bindings.iter().find(|binding| binding.device() == *device));
            match (old, new) {
                (None, None) => {}
                (Some(old), None) => {
                    *unregistered = Some(old.call_id.clone());
                    sip.doubt(*call, PATIENCE_AFTER_LEAVING);
                }
                (_, Some(new)) if unregistered.take().is_some_and(|earlier| earlier != new.call_id) => {
                    sip.abandon(*call)
                }
                (old, Some(new)) => {
                    if is_heard_here && old.is_none_or(|old| old.flow != new.flow) {
                        sip.follow(*call, new.flow);
                    }
                    if old.is_none_or(|old| old.call_id != new.call_id || old.sequence > new.sequence) {
                        sip.doubt(*call, PATIENCE_AFTER_RESTART);
                    }
                }
            }
        }
    }
}
