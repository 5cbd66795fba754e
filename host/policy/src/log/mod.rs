//! The decision log, and what can be learnt from it.

mod entry;
mod file;
mod mask;
mod recorded;
mod replay;
mod writer;

pub use entry::{Entry, FORMAT_VERSION, LoggedStep};
pub use file::LineFile;
pub use replay::{Change, ConfiguredFacts, Replay};
pub use writer::{DecisionLog, LogOptions};
