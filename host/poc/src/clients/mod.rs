//! The PoC clients that we play for others. A phone's and the box are reached by local calls, as a remote client is by SIP.

pub mod browser;
mod network_box;
mod phone;

pub(crate) use network_box::NetworkBox;
pub(crate) use phone::Phones;
