//! OMA PoC without I/O: the directory, the participating and controlling functions, and the clients that we play.
//!
//! [`Core`] is all of the signalling. It owns no socket, clock or thread. Clause numbers are those of the OMA PoC Control Plane.

mod address;
mod backlog;
mod config;
mod content;
mod controlling;
mod core;
mod decider;
mod directory;
mod event;

mod focus_uri;
mod gate;
mod invite;

mod network_box;
mod node;
pub mod offer;
mod participating;
mod phone;
mod presence;
mod refer;
mod refusal;
mod roles;
pub mod tags;
mod uri_list;
pub mod xml;

pub use address::{Address, Pattern};
pub use backlog::{Backlog, Waiting};
pub use config::Config;
pub use controlling::{ParticipantView, SessionId, SessionKind, SessionView};
pub use decider::call_family;
pub use directory::{Allowed, Directory, Group, GroupKind, Secret, Source, User};
pub use event::{Event, Output, ProbeId, Ticket};
pub use node::Now;
pub use presence::{Binding, Presence, Publication, Settings, Stored};
pub use talkburst_policy::wit::box_routing::BoxRule;
pub use talkburst_policy::wit::types::QoeProfile;

pub use crate::core::{Core, Host, Parked};
