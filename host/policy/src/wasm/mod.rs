//! Plugins as WebAssembly components, in a sandbox.

mod cache;
mod code;
mod compile;
mod engine;
mod imports;
mod last_words;
mod plugin;
mod sandbox;
mod split;
mod wasi;

use sha2::{Digest, Sha256};
use wasmtime::Trap;

pub use self::compile::{Description, LoadError};
pub(crate) use self::last_words::last_words;
pub(crate) use self::plugin::{Run, WasmPlugin};

/// Why a plugin gave no answer.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Failure {
    /// An endless loop, or too much work.
    #[error("it ran out of fuel")]
    Fuel,
    /// The deadline behind fuel passed.
    #[error("it ran out of time")]
    Time,
    /// It wanted more than its limit of memory.
    #[error("it went over its memory limit")]
    Memory,
    /// It wanted more than its limit of table elements.
    #[error("it went over its table limit")]
    Tables,
    /// It recursed too deeply.
    #[error("it overflowed its stack")]
    Stack,
    /// It called this WASI function, which would sleep or reach outside the sandbox.
    #[error("it called {0}, but plugins have no files, network or sleep")]
    Forbidden(String),
    /// Any other trap, in the runtime's words.
    #[error("it trapped: {0}")]
    Trap(String),
}

impl From<wasmtime::Error> for Failure {
    fn from(error: wasmtime::Error) -> Self {
        match (error.downcast_ref::<Self>(), error.downcast_ref::<Trap>()) {
            (Some(failure), _) => failure.clone(),
            (_, Some(Trap::OutOfFuel)) => Self::Fuel,
            (_, Some(Trap::Interrupt)) => Self::Time,
            (_, Some(Trap::StackOverflow)) => Self::Stack,
            _ => Self::Trap(one_line(&error.root_cause().to_string())),
        }
    }
}

/// Error texts can quote names from the plugin, so they are cut and kept to one line.
pub(crate) fn one_line(text: &str) -> String {
    format!("{:.400}", text.split_whitespace().collect::<Vec<_>>().join(" ").replace(char::is_control, ""))
}

pub(crate) fn sha256(bytes: &[u8]) -> String {
    hex::encode(Sha256::digest(bytes))
}
