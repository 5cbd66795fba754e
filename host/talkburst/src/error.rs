use std::io;
use std::path::PathBuf;

use talkburst_policy::PolicyError;

use crate::config::ConfigError;

/// Why a server could not start, or could not do what it was asked.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The configuration is not valid.
    #[error(transparent)]
    Config(#[from] ConfigError),
    /// A plugin could not be loaded or changed.
    #[error(transparent)]
    Policy(#[from] PolicyError),
    /// A socket could not be bound to this address.
    #[error("cannot listen on {0}: {1}")]
    Listen(String, io::Error),
    /// This file or folder could not be used.
    #[error("cannot use {0}: {1}")]
    File(PathBuf, io::Error),
    /// The store at this location could not be opened or written, for this cause.
    #[error("cannot use the store {0}: {1}")]
    Store(String, String),
    /// A thread could not be started.
    #[error("cannot start a thread: {0}")]
    Thread(io::Error),
    /// The server has shut down.
    #[error("the server has stopped")]
    Stopped,
}
