//! OMA PoC signalling without I/O: the participating and controlling functions, and the clients that we play.
//!
//! [`Core`] takes messages and the time, and owns no socket, clock or thread. Clause numbers are those of the
//! OMA PoC Control Plane. docs/architecture.md gives the order in which the modules may import each other.

mod clients;
mod config;
mod context;
mod controlling;
mod core;
mod decider;
mod directory;
mod event;
mod gate;
mod messaging;
mod node;
pub mod offer;
mod participating;
mod presence;
mod recall;
mod request;
mod roles;
mod whereabouts;

pub use clients::browser;
pub use config::Config;
pub use context::Now;
pub use controlling::{CallError, ParticipantView, SessionView};
pub use decider::{call_family, configured_facts};
pub use directory::{
    Address, Allowed, BoxRule, Device, Directory, Entries, Group, GroupKind, Pattern, QoeProfile, Secret,
    Source, User,
};
pub use event::Event;
pub use gate::{Backlog, Failures, Waiting, origin};
pub use node::{Fetched, JobId, KeptMessage, Output, Parked, ProbeId, Ticket};
pub use presence::{Binding, Edit, Presence, Publication, SHORT_ABSENCE, Settings, Stored};
pub use recall::{Recall, Recalled, RecalledCrisis};
pub use request::{
    Advertisement, Purpose, Received, SessionId, SessionKind, decoded, file_name, tags, text_of, xml,
};

pub use whereabouts::Position;

pub use crate::core::{Core, Host};
