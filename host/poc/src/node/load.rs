//! How many sessions there are, in all and for each served user.

use foldhash::HashMap;

use crate::config::Config;
use crate::directory::Address;
use crate::offer::UserPlane;
use crate::request::Refusal;

#[derive(Default)]
pub(crate) struct Load {
    sessions: usize,
    by_user: HashMap<Address, u32>,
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

    pub fn require_room(&self, config: &Config) -> Result<(), Refusal> {
        let full = self.sessions >= config.max_sessions;
        if full { Err(Refusal::Overloaded(10, "The limit on sessions is reached")) } else { Ok(()) }
    }

    pub fn sessions_of(&self, user: &Address) -> u32 {
        self.by_user.get(user).copied().unwrap_or(0)
    }

    pub fn user_joined(&mut self, user: &Address) {
        *self.by_user.entry(user.clone()).or_default() += 1;
    }

    pub fn user_left(&mut self, user: &Address) {
        match self.by_user.get_mut(user) {
            Some(count @ 2..) => *count -= 1,
            _ => drop(self.by_user.remove(user)),
        }
    }
}
