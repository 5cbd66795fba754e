//! How many sessions there are, in all and for each device of a served user.

use foldhash::HashMap;

use crate::config::Config;
use crate::directory::{Address, Device};
use crate::offer::UserPlane;
use crate::request::Refusal;

/// However low the limit on sessions is, this many urgent ones fit on top of it.
const MIN_URGENT_ROOM: usize = 100;

#[derive(Default)]
pub(crate) struct Load {
    sessions: usize,
    /// A device is listed once for each of its sessions.
    by_user: HashMap<Address, Vec<Device>>,
}

impl Load {
    pub fn held(&self) -> usize {
        self.sessions + self.by_user.len()
    }

    /// Sessions controlled here, plus calls relayed for other servers.
    pub fn sessions(&self) -> usize {
        self.sessions
    }

    pub fn add_session(&mut self) {
        self.sessions += 1;
    }

    pub fn remove_session(&mut self) {
        self.sessions -= 1;
    }

    /// Of the limit on sessions or of the media ports, whichever is fuller.
    pub fn percent(&self, config: &Config, media: &UserPlane) -> u8 {
        let sessions = (self.sessions * 100 / config.max_sessions.max(1)).min(100) as u8;
        sessions.max(media.used_percent())
    }

    /// A crisis and government use have as much room again, which no ordinary call can take.
    pub fn require_room(&self, config: &Config, media: &UserPlane, is_urgent: bool) -> Result<(), Refusal> {
        let kept = if is_urgent { config.max_sessions.max(MIN_URGENT_ROOM) } else { 0 };
        if self.sessions >= config.max_sessions.saturating_add(kept) {
            return Err(Refusal::Overloaded(10, "The limit on sessions is reached"));
        }
        Ok(media.require_spare_ports(is_urgent)?)
    }

    /// The device in each of a user's sessions.
    pub fn sessions_of(&self, user: &Address) -> &[Device] {
        self.by_user.get(user).map_or(&[], Vec::as_slice)
    }

    pub fn device_joined(&mut self, user: &Address, device: Device) {
        self.by_user.entry(user.clone()).or_default().push(device);
    }

    pub fn device_left(&mut self, user: &Address, device: Device) {
        let Some(devices) = self.by_user.get_mut(user) else { return };
        devices.extract_if(.., |other| *other == device).next();
        if devices.is_empty() {
            self.by_user.remove(user);
        }
    }
}
