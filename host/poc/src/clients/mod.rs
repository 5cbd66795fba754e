//! The PoC clients that we play for others. Each is reached by a local call, as a remote client is by SIP.

mod network_box;
mod phone;

pub(crate) use network_box::NetworkBox;
pub(crate) use phone::Phones;
