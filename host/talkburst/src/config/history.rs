//! What is kept of groups' talk, and of finished sessions.

use std::path::PathBuf;

use serde::Deserialize;

/// The talk and the messages of groups with `record = true`.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct History {
    /// Where they are kept. In a file, the default is `history` beside the box's folder.
    pub dir: Option<PathBuf>,
    /// The oldest are deleted once all take this much.
    pub max_bytes: u64,
    /// They are deleted at this age.
    pub max_days: f64,
}

impl Default for History {
    fn default() -> Self {
        Self { dir: None, max_bytes: 1 << 30, max_days: 30.0 }
    }
}

/// The log of finished sessions, in JSON Lines.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct SessionLog {
    /// With none, no log is written.
    pub path: Option<PathBuf>,
    /// The file is rotated to `<path>.1` at this size.
    pub max_bytes: u64,
    /// How many rotated files are kept.
    pub keep: u32,
}

impl Default for SessionLog {
    fn default() -> Self {
        Self { path: None, max_bytes: 100 << 20, keep: 5 }
    }
}
