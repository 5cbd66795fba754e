//! The talkburst program on real sockets, with no other software.

mod admin;
mod admin_port;
mod any_store;
mod calls;
mod devices;
mod history;
mod logins;
mod messages;
mod people;
mod plugin_options;
mod program;
mod radio;
mod recalling;
mod released;
mod remote_control;
mod rollout;
mod slow_plugins;
mod stopping;
mod store;
mod swapping;
mod tables;
mod transport;
