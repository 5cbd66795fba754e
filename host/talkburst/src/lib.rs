//! A push-to-talk (OMA PoC) server whose operator policy is WebAssembly.
//!
//! Make a [`Config`], and give it to [`Server::start`] on a tokio runtime.
#![warn(missing_docs)]

#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
#[cfg(feature = "cli")]
mod client;
pub mod config;
mod error;
mod event;
mod media;
mod server;
mod transport;

pub use config::Config;
pub use error::Error;
pub use event::{Event, Events};
pub use server::Server;
