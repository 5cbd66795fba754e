//! SDP offers and answers (7.3.2.1a to c): which streams are relayed, on which ports, and how each side is told.

mod codec;
mod floor_params;
mod local_sdp;
mod ports;
mod qoe;
mod remote_sdp;
mod stream_plan;
mod user_plane;

pub use codec::Codec;
pub use floor_params::FloorParams;
pub(crate) use local_sdp::{LocalSdp, speech_only};
pub(crate) use ports::{NoFreePort, Ports};
pub use qoe::{Qoe, profile_name, profile_named};
pub use remote_sdp::RemoteSdp;
pub use stream_plan::{Plan, PlannedStream};
pub(crate) use user_plane::UserPlane;
