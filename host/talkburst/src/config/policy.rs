//! Plugins, and the log of their decisions.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use talkburst_policy::log::LogOptions;
use talkburst_policy::{Limits, Mode, OnFailure, PluginOptions};

use super::check;

/// Where plugins come from.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct PluginFolder {
    /// Every `*.wasm` in it is loaded. In a file, the default is `plugins`.
    pub dir: Option<PathBuf>,
    /// Where compiled code is kept. Whoever can write there can run native code in the server.
    /// In a file, the default is the user's cache folder.
    pub cache: Option<PathBuf>,
    /// Load only plugins that have a `sha256` entry.
    pub require_pins: bool,
}

/// Whether a plugin's verdicts count.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum PluginMode {
    /// They decide.
    #[default]
    Enforce,
    /// They are logged and compared, and decide nothing.
    Shadow,
    /// They decide for `percent` of the callers.
    Canary,
}

impl PluginMode {
    pub(crate) fn with(self, percent: Option<u8>) -> Result<Mode, String> {
        match (self, percent) {
            (Self::Enforce, _) => Ok(Mode::Enforce),
            (Self::Shadow, _) => Ok(Mode::Shadow),
            (Self::Canary, Some(percent @ 0..=100)) => Ok(Mode::Canary(percent)),
            (Self::Canary, _) => Err("canary mode needs a percent from 0 to 100".into()),
        }
    }

    /// The reverse of `with`.
    pub(crate) fn of(mode: Mode) -> (Self, Option<u8>) {
        match mode {
            Mode::Shadow => (Self::Shadow, None),
            Mode::Canary(percent) => (Self::Canary, Some(percent)),
            _ => (Self::Enforce, None),
        }
    }
}

/// How one plugin is run.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Plugin {
    /// Whether its verdicts count.
    #[serde(deserialize_with = "check::word")]
    pub mode: PluginMode,
    /// For canary mode.
    pub percent: Option<u8>,
    /// What happens to a request when it fails.
    #[serde(deserialize_with = "check::word")]
    pub on_failure: OnFailure,
    /// What `host.setting` returns.
    #[serde(deserialize_with = "check::text_table")]
    pub settings: BTreeMap<String, String>,
    /// If not empty, only a file with one of these digests is loaded.
    pub sha256: Vec<String>,
    /// What it may use.
    pub limits: PluginLimits,
}

/// What a plugin may use.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct PluginLimits {
    /// For one decision; about one unit for each instruction.
    pub fuel: u64,
    /// For one decision; the backstop behind fuel.
    pub milliseconds: u32,
    /// Linear memory.
    pub memory_bytes: usize,
    /// Over all its tables.
    pub table_elements: usize,
    /// Reason and printed output kept from one decision.
    pub log_bytes: usize,
    /// A verdict, or the arguments of one host call.
    pub verdict_bytes: usize,
}

impl Default for PluginLimits {
    fn default() -> Self {
        let Limits { fuel, time, memory_bytes, table_elements, log_bytes, verdict_bytes, .. } =
            Limits::default();
        Self {
            fuel,
            milliseconds: time.as_millis() as u32,
            memory_bytes,
            table_elements,
            log_bytes,
            verdict_bytes,
        }
    }
}

impl Plugin {
    pub(crate) fn resolve(&self) -> Result<PluginOptions, String> {
        let is_digest =
            |pin: &&String| pin.trim().len() == 64 && pin.trim().bytes().all(|b| b.is_ascii_hexdigit());
        if let Some(pin) = self.sha256.iter().find(|pin| !is_digest(pin)) {
            return Err(format!("{pin:?} is not a SHA-256 digest of 64 hex digits"));
        }
        let (mut options, given) = (PluginOptions::default(), &self.limits);
        options.mode = self.mode.with(self.percent)?;
        options.on_failure = self.on_failure;
        options.settings = self.settings.clone();
        options.sha256 = self.sha256.clone();
        let limits = &mut options.limits;
        (limits.fuel, limits.time) = (given.fuel, Duration::from_millis(given.milliseconds.into()));
        (limits.memory_bytes, limits.table_elements) = (given.memory_bytes, given.table_elements);
        (limits.log_bytes, limits.verdict_bytes) = (given.log_bytes, given.verdict_bytes);
        Ok(options)
    }
}

/// A table for plugins that comes from a file.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Table {
    /// CSV or JSON. It is read again whenever it changes.
    pub file: PathBuf,
}

impl Table {
    /// The table in this file.
    pub fn new(file: impl Into<PathBuf>) -> Self {
        Self { file: file.into() }
    }
}

/// The decision log, in JSON Lines.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct DecisionLog {
    /// With none, no log is written.
    pub path: Option<PathBuf>,
    /// The file is rotated to `<path>.1` at this size.
    pub max_bytes: u64,
    /// How many rotated files are kept.
    pub keep: u32,
    /// Replace addresses and names by pseudonyms.
    pub mask: bool,
}

impl Default for DecisionLog {
    fn default() -> Self {
        Self { path: None, max_bytes: 100 << 20, keep: 5, mask: false }
    }
}

impl DecisionLog {
    pub(crate) fn resolve(&self) -> Option<LogOptions> {
        Some(LogOptions {
            path: self.path.clone()?,
            max_bytes: self.max_bytes,
            keep: self.keep,
            mask: self.mask,
        })
    }
}
