//! talkburst against software that we did not write. A peer that is missing fails its test.

#[path = "../live/any_store.rs"]
mod any_store;
mod baresip;
mod browser;
mod cluster;
mod dns;
mod languages;
mod narrow_path;
mod nat;
mod openssl;
mod players;
mod radio;
mod redis;
mod sipp;
mod terminal;
mod tshark;
