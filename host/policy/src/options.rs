//! How the operator wants plugins run.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// Where plugins come from, and how each is run.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct PolicyOptions {
    /// Every `*.wasm` in this folder is loaded, and reloaded when it changes.
    pub dir: Option<PathBuf>,
    /// Where compiled code is kept. Whoever can write here can run native code in the server.
    pub cache: Option<PathBuf>,
    /// Load only plugins that have a `sha256` entry.
    pub require_pins: bool,
    /// By plugin name: the file name without `.wasm`, or `stock`.
    pub plugins: BTreeMap<String, PluginOptions>,
}

/// How one plugin is run.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct PluginOptions {
    /// Whether its verdicts count.
    pub mode: Mode,
    /// What happens to a request when it fails.
    pub on_failure: OnFailure,
    /// What `host.setting` returns.
    pub settings: BTreeMap<String, String>,
    /// What it may use.
    pub limits: Limits,
    /// If not empty, only a file with one of these SHA-256 digests, in hex, is loaded.
    pub sha256: Vec<String>,
}

/// Whether a plugin's verdicts count.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Mode {
    /// They decide.
    #[default]
    Enforce,
    /// They are logged and compared, and decide nothing.
    Shadow,
    /// They decide for this percentage of callers, always the same ones.
    Canary(u8),
}

/// What happens to a request when a plugin fails.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum OnFailure {
    /// The next plugin is asked.
    #[default]
    Next,
    /// It is refused, unless it is a crisis call.
    Reject,
}

/// What a plugin may use. The defaults suit Python and JavaScript.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// For one decision; about one unit for each instruction.
    pub fuel: u64,
    /// For one decision; the backstop behind fuel.
    pub time: Duration,
    /// Linear memory, over all of an instance's memories.
    pub memory_bytes: usize,
    /// Over all of an instance's tables.
    pub table_elements: usize,
    /// Reason and printed output kept from one decision. The rest is cut.
    pub log_bytes: usize,
    /// A verdict, or the arguments of one host call.
    pub verdict_bytes: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            fuel: 100_000_000,
            time: Duration::from_millis(200),
            memory_bytes: 128 << 20,
            table_elements: 100_000,
            log_bytes: 1024,
            verdict_bytes: 1 << 20,
        }
    }
}
