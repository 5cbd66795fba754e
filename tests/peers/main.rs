//! talkburst against software that we did not write. A peer that is missing fails its test.

mod admin_tools;
#[path = "../live/any_store.rs"]
mod any_store;
mod baresip;
mod browser;
mod capture;
mod cluster;
mod content_server;
mod dns;
mod dynamic_groups;
mod faults;
mod languages;
mod msrp;
mod narrow_path;
mod nat;
mod openssl;
mod parts;
mod players;
mod radio;
mod redis;
mod sipp;
mod terminal;
mod tshark;
