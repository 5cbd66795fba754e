//! What can be seen of the plugins from outside: events, counts and state.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use crate::chain::ShadowQueue;
use crate::version::{DIFFERENT_CALLERS, FAILURES_IN_A_ROW};
use crate::{Decision, Hook, LoadError, Mode, Outcome, Question, Step};

/// A change in the set of plugins. Digests are SHA-256 in hex.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the fields are named for what they hold")]
pub enum PluginEvent {
    /// A version went into service.
    #[non_exhaustive]
    Loaded { name: String, sha256: String, hooks: Vec<Hook> },
    /// A file could not be loaded. `kept` is the digest of the version that goes on serving.
    #[non_exhaustive]
    Rejected { name: String, cause: LoadError, kept: Option<String> },
    /// The plugin is gone.
    #[non_exhaustive]
    Removed { name: String },
    /// A version kept failing. `stand_in` is the digest of the previous version, if that took over.
    #[non_exhaustive]
    SetAside { name: String, sha256: String, stand_in: Option<String> },
}

impl fmt::Display for PluginEvent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Loaded { name, sha256, hooks } => {
                let hooks: Vec<_> = hooks.iter().map(|hook| hook.name()).collect();
                write!(f, "plugin {name} loaded (version {sha256:.12}): {}", hooks.join(", "))
            }
            Self::Rejected { name, cause, kept } => {
                write!(f, "plugin file {}.wasm is not loaded: {cause}", name.escape_debug())?;
                kept.iter().try_for_each(|kept| write!(f, "; version {kept:.12} stays in service"))
            }
            Self::Removed { name } => write!(f, "plugin {name} removed"),
            Self::SetAside { name, sha256, stand_in } => {
                write!(
                    f,
                    "plugin {name} (version {sha256:.12}) is set aside after {FAILURES_IN_A_ROW} or more failures in a row, \
                     for {DIFFERENT_CALLERS} or more callers; "
                )?;
                match stand_in {
                    Some(previous) => write!(f, "the previous version, {previous:.12}, takes over"),
                    None => f.write_str("it has no previous version, and will be tried again later"),
                }
            }
        }
    }
}

/// Whether a plugin is being asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum PluginState {
    /// Its newest version serves.
    Serving,
    /// An older version serves, because the newest did not load, kept failing, or was rolled back.
    Fallback,
    /// It kept failing, and has no other version.
    SetAside,
    /// No version has loaded, or the plugin has gone and must fail closed.
    NotLoaded,
}

/// One plugin, as it stands.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PluginStatus {
    /// Its file name without `.wasm`.
    pub name: String,
    /// Whether it is being asked.
    pub state: PluginState,
    /// Whether its verdicts count.
    pub mode: Mode,
    /// The digest of the version that serves.
    pub sha256: Option<String>,
    /// The digest of the version that a roll-back would bring in.
    pub previous: Option<String>,
    /// Why its newest file did not load, or else its latest failure.
    pub last_error: Option<String>,
    /// The question of its latest failure.
    pub failed_on: Option<Question>,
    /// It has `on_failure = "reject"` and no version can be asked, so requests are being refused.
    pub is_refusing: bool,
    /// Each hook that it answers, with totals over all its versions.
    pub hooks: Vec<(Hook, HookCounts)>,
}

/// How one hook of one plugin has done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct HookCounts {
    /// Questions put to it.
    pub asked: u64,
    /// Verdicts that it gave.
    pub verdicts: u64,
    /// Times that it failed.
    pub failures: u64,
    /// Verdicts in shadow mode that differed from the one enforced.
    pub disagreements: u64,
    /// Questions in shadow mode that it was not asked, because it had fallen behind.
    pub skipped: u64,
    /// Time spent in it.
    pub time: Duration,
}

#[derive(Default)]
pub(crate) struct HookCounters {
    asked: AtomicU64,
    verdicts: AtomicU64,
    failures: AtomicU64,
    pub disagreements: AtomicU64,
    pub skipped: AtomicU64,
    nanoseconds: AtomicU64,
}

/// A plugin's history, which outlives its versions.
#[derive(Default)]
pub(crate) struct Record {
    pub hooks: [HookCounters; Hook::ALL.len()],
    /// The cause, and the question.
    pub last_failure: Mutex<Option<(String, Question)>>,
    pub shadow_queue: ShadowQueue,
}

impl Record {
    pub fn note(&self, question: &Question, step: &Step) {
        let hook = question.hook();
        let counters = &self.hooks[hook as usize];
        counters.asked.fetch_add(1, Relaxed);
        counters.nanoseconds.fetch_add(step.time.as_nanos() as u64, Relaxed);
        match &step.outcome {
            Outcome::Verdict(_) => drop(counters.verdicts.fetch_add(1, Relaxed)),
            Outcome::Failed(cause) => {
                counters.failures.fetch_add(1, Relaxed);
                *self.last_failure.lock() = Some((format!("{hook}: {cause}"), question.clone()));
            }
            Outcome::Passed => {}
        }
    }

    pub fn counts(&self, hook: Hook) -> HookCounts {
        let counters = &self.hooks[hook as usize];
        HookCounts {
            asked: counters.asked.load(Relaxed),
            verdicts: counters.verdicts.load(Relaxed),
            failures: counters.failures.load(Relaxed),
            disagreements: counters.disagreements.load(Relaxed),
            skipped: counters.skipped.load(Relaxed),
            time: Duration::from_nanos(counters.nanoseconds.load(Relaxed)),
        }
    }
}

type Listeners<T> = ArcSwap<Vec<Arc<dyn Fn(&T) + Send + Sync>>>;

/// Those who listen to the plugins.
#[derive(Default)]
pub(crate) struct Subscribers {
    pub of_events: Listeners<PluginEvent>,
    pub of_decisions: Listeners<Arc<Decision>>,
    pub lookups: AtomicBool,
}

impl Subscribers {
    pub fn wants_lookups(&self) -> bool {
        self.lookups.load(Relaxed)
    }

    pub fn tell(&self, event: PluginEvent) {
        match event {
            PluginEvent::Loaded { .. } | PluginEvent::Removed { .. } => tracing::info!("{event}"),
            PluginEvent::Rejected { .. } | PluginEvent::SetAside { .. } => tracing::warn!("{event}"),
        }
        self.of_events.load().iter().for_each(|listener| listener(&event));
    }

    pub fn tell_decision(&self, decision: Decision) {
        let listeners = self.of_decisions.load();
        if !listeners.is_empty() {
            let decision = Arc::new(decision);
            listeners.iter().for_each(|listener| listener(&decision));
        }
    }
}

pub(super) fn join<T>(listeners: &Listeners<T>, listener: Arc<dyn Fn(&T) + Send + Sync>) {
    listeners.rcu(|others| others.iter().cloned().chain([listener.clone()]).collect::<Vec<_>>());
}
