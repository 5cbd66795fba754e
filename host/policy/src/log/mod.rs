//! The decision log, and what can be learnt from it.

mod entry;
mod mask;
mod replay;
mod writer;

pub use entry::{Entry, FORMAT_VERSION, LoggedStep};
pub use replay::{Change, Replay};
pub use writer::{DecisionLog, LogOptions};
