//! A push-to-talk (OMA PoC) server whose operator policy is WebAssembly.
//!
//! ```
//! use talkburst::config::{Group, GroupKind, User};
//! use talkburst::{Config, Server};
//!
//! # #[tokio::main] async fn main() -> Result<(), talkburst::Error> {
//! let mut config = Config::new("poc.example");
//! config.sip.listen = vec!["udp://127.0.0.1:0".into()];
//! config.users.push(User::new("sip:ann@poc.example").with_password("secret"));
//! config.groups.push(Group::new("sip:crew@poc.example", GroupKind::Chat, ["sip:ann@poc.example"]));
//! let server = Server::start(config).await?;
//! assert_ne!(server.sip_address().port(), 0);
//! server.shutdown().await;
//! # Ok(()) }
//! ```
//!
//! The library installs no logger, signal handler or allocator. It logs through `tracing`.
//!
//! | Feature | Adds |
//! |---|---|
//! | `amr` | converting AMR and AMR-WB; it is the only one that is off by default |
//! | `cli` | the `talkburst` program |
//! | `console` | the admin API, the metrics and the web console |
//! | `redis` | the store of a cluster |
//! | `sqlite` | the store of one node |
//! | `web` | the radio in the browser |
#![warn(missing_docs)]

#[cfg(feature = "console")]
mod admin;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
#[cfg(feature = "cli")]
mod client;
#[cfg(feature = "redis")]
mod cluster;
pub mod config;
mod error;
mod event;
mod handle;
mod history;
mod json_log;
mod media;
mod monitor;
mod server;
mod store;
mod tables;
mod transport;
#[cfg(feature = "web")]
mod web;

pub use config::Config;
pub use error::Error;
pub use event::{Event, Events};
pub use handle::{Builder, Server};
pub use server::Directory;
/// The policy engine. It is also a crate of its own, for use with another SIP stack.
pub use talkburst_policy as policy;
