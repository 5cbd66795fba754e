//! One line of the decision log. Later versions may add fields, so readers ignore those they do not know.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{Decision, Hook, Lookup, Outcome, Step};

/// The `version` field of every line.
pub const FORMAT_VERSION: u32 = 1;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    pub version: u32,
    /// Seconds since the Unix epoch: the answer of `host.now`.
    pub now: u64,
    pub call: String,
    /// The answer of `host.group`.
    pub group: Option<String>,
    pub hook: Hook,
    pub question: Value,
    /// The plugin that settled the question.
    #[serde(flatten)]
    pub decider: LoggedStep,
    /// The plugins asked before it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub earlier: Vec<LoggedStep>,
    /// Addresses are replaced by pseudonyms.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub masked: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LoggedStep {
    /// `null` if the plugin passed or failed.
    pub verdict: Value,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub failure: Option<String>,
    pub reason: String,
    pub plugin: String,
    pub sha256: String,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub shadow: bool,
    /// The host functions that it called, with their answers.
    pub host: Vec<Lookup>,
    pub fuel: u64,
    pub nanoseconds: u64,
}

impl From<&Step> for LoggedStep {
    fn from(step: &Step) -> Self {
        Self {
            verdict: serde_json::to_value(step.outcome.verdict()).unwrap_or_default(),
            failure: if let Outcome::Failed(cause) = &step.outcome { Some(cause.clone()) } else { None },
            reason: step.reason.clone(),
            plugin: step.plugin.to_string(),
            sha256: step.sha256.to_string(),
            shadow: step.shadow,
            host: step.lookups.clone(),
            fuel: step.fuel,
            nanoseconds: step.time.as_nanos() as u64,
        }
    }
}

impl Entry {
    pub fn of(decision: &Decision) -> Option<Self> {
        let (decider, earlier) = decision.steps.split_last()?;
        Some(Self {
            version: FORMAT_VERSION,
            now: decision.now,
            call: decision.call.clone(),
            group: decision.group.clone(),
            hook: decision.question.hook(),
            question: serde_json::to_value(&decision.question).ok()?,
            decider: decider.into(),
            earlier: earlier.iter().map(Into::into).collect(),
            masked: false,
        })
    }

    pub fn parse(line: &str) -> Result<Self, String> {
        let json: Value = serde_json::from_str(line).map_err(|error| format!("it is not JSON ({error})"))?;
        match json["version"].as_u64() {
            Some(version) if version > FORMAT_VERSION.into() => {
                Err(format!("it has format version {version}, and this program reads up to {FORMAT_VERSION}"))
            }
            _ => serde_json::from_value(json).map_err(|error| format!("it is not a decision ({error})")),
        }
    }

    /// Every plugin asked, in order.
    pub fn steps(&self) -> impl Iterator<Item = &LoggedStep> {
        self.earlier.iter().chain([&self.decider])
    }
}
