//! Floor control: who may talk.

mod arbiter;
mod client;
mod reminders;
pub mod tbcp;

use std::time::Duration;

pub(crate) use arbiter::{Arbiter, Signal};
pub(crate) use client::FloorClient;
pub use client::{FloorView, Turn};

pub const LISTEN_ONLY: u8 = 0;
pub const NORMAL: u8 = 1;
pub const PRE_EMPTIVE: u8 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FloorTimers {
    /// A talker that sends nothing for this long loses the floor.
    pub end_of_media: Duration,
    /// How long a talker may go on after a Revoke for talking too long.
    pub grace: Duration,
    pub revoke_repeat: Duration,
    /// How long that talker must then wait.
    pub retry_after: Duration,
    /// The gap between repeats of Connect and Disconnect, and how many there are.
    pub connect_repeat: Duration,
    pub connect_repeats: u8,
}

impl Default for FloorTimers {
    fn default() -> Self {
        let seconds = Duration::from_secs;
        Self {
            end_of_media: seconds(4),
            grace: seconds(3),
            revoke_repeat: seconds(1),
            retry_after: seconds(5),
            connect_repeat: seconds(1),
            connect_repeats: 4,
        }
    }
}

/// A participant, as floor control sees it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Talker {
    /// What the others are told in Taken: an alias, if it is anonymous.
    pub uri: String,
    pub nick_name: String,
    /// From `LISTEN_ONLY` to `PRE_EMPTIVE`.
    pub highest_priority: u8,
    /// The priority of a Request that names none.
    pub usual_priority: u8,
    pub talk_seconds: Option<u16>,
    /// It has negotiated queueing.
    pub queues: bool,
    /// A fleet member of a dispatch session, which neither hears nor is heard by another.
    pub in_fleet: bool,
    /// It takes the floor from anyone, whatever priority it asks for.
    pub is_crisis_entity: bool,
}
