//! Which versions of which plugins are held.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::status::{PluginState, PluginStatus, Record};
use crate::chain::Link;
use crate::counters::Counters;
use crate::host::Environment;
use crate::version::Version;
use crate::{Limits, LoadError, Mode, PluginOptions, PolicyOptions, STOCK};

#[derive(Default)]
pub(super) struct Slot {
    pub current: Option<Arc<Version>>,
    pub previous: Option<Arc<Version>>,
    /// Why the newest bytes did not load.
    pub error: Option<LoadError>,
    /// The digest of the newest bytes offered, whether or not they loaded.
    pub offered: Option<String>,
    pub from_folder: bool,
    /// Set while running, over what the options say.
    pub mode: Option<Mode>,
    pub record: Arc<Record>,
    counters: Arc<Mutex<Counters>>,
}

pub(super) struct Registry {
    pub options: PolicyOptions,
    /// By file name, which is the order of asking.
    slots: BTreeMap<String, Slot>,
    stock: Slot,
}

fn file_name(name: &str) -> String {
    format!("{name}.wasm")
}

impl Slot {
    /// The version that served until now is kept, to fall back on.
    pub fn install(&mut self, version: Arc<Version>) {
        let good = [self.current.take(), self.previous.take()].into_iter().flatten();
        self.previous = good.into_iter().find(|old| !old.is_set_aside() && old.sha256 != version.sha256);
        self.current = Some(version);
        self.error = None;
        *self.record.last_failure.lock() = None;
    }

    fn link(&self, name: &str, options: PluginOptions) -> Option<Link> {
        let PluginOptions { mode, on_failure, settings, limits, .. } = options;
        Some(Link {
            name: name.into(),
            current: self.current.clone()?,
            previous: self.previous.clone(),
            mode: self.mode.unwrap_or(mode),
            on_failure,
            limits,
            environment: Arc::new(Environment {
                settings,
                counters: self.counters.clone(),
                log_bytes: limits.log_bytes,
            }),
            record: self.record.clone(),
        })
    }

    fn status(&self, name: &str, options: PluginOptions) -> PluginStatus {
        let mode = self.mode.unwrap_or(options.mode);
        let link = self.link(name, options);
        let serving = link.as_ref().map(Link::serving);
        let state = match serving {
            None => PluginState::NotLoaded,
            Some(version) if version.is_set_aside() => PluginState::SetAside,
            Some(version)
                if self.error.is_some()
                    || self.offered.as_ref().is_some_and(|newest| **newest != *version.sha256) =>
            {
                PluginState::Fallback
            }
            Some(_) => PluginState::Serving,
        };
        let other = |version: &&Arc<Version>| serving.is_some_and(|serving| !Arc::ptr_eq(serving, version));
        let digest =
            |version: &Arc<Version>| Some(version.sha256.to_string()).filter(|digest| !digest.is_empty());
        PluginStatus {
            name: name.to_owned(),
            state,
            mode,
            sha256: serving.and_then(digest),
            previous: self.previous.as_ref().filter(other).and_then(digest),
            last_error: self
                .error
                .as_ref()
                .map(ToString::to_string)
                .or_else(|| self.record.last_failure.lock().clone()),
            hooks: serving
                .iter()
                .flat_map(|version| version.hooks())
                .map(|hook| (*hook, self.record.counts(*hook)))
                .collect(),
        }
    }
}

impl Registry {
    pub fn new(options: PolicyOptions, stock: Arc<Version>) -> Self {
        Self { options, slots: BTreeMap::new(), stock: Slot { current: Some(stock), ..Slot::default() } }
    }

    pub fn get(&mut self, name: &str) -> Option<&mut Slot> {
        self.slots.get_mut(&file_name(name))
    }

    pub fn slot(&mut self, name: &str) -> &mut Slot {
        self.slots.entry(file_name(name)).or_default()
    }

    pub fn remove(&mut self, name: &str) -> Option<Slot> {
        self.slots.remove(&file_name(name))
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &Slot)> {
        self.slots.iter().map(|(file, slot)| (file.strip_suffix(".wasm").unwrap_or(file), slot))
    }

    pub fn options_of(&self, name: &str) -> PluginOptions {
        let given = self.options.plugins.get(name).cloned().unwrap_or_default();
        if name == STOCK {
            PluginOptions { settings: given.settings, limits: stock_limits(), ..PluginOptions::default() }
        } else {
            given
        }
    }

    pub fn check_pin(&self, name: &str, sha256: &str) -> Result<(), LoadError> {
        let pins = self.options_of(name).sha256;
        let free = pins.is_empty() && !self.options.require_pins;
        let pinned = pins.iter().any(|pin| pin.trim().eq_ignore_ascii_case(sha256));
        if free || pinned { Ok(()) } else { Err(LoadError::NotPinned(sha256.to_owned())) }
    }

    fn in_order(&self) -> impl Iterator<Item = (&str, &Slot)> {
        self.iter().chain([(STOCK, &self.stock)])
    }

    pub fn links(&self) -> Vec<Link> {
        self.in_order().filter_map(|(name, slot)| slot.link(name, self.options_of(name))).collect()
    }

    pub fn status(&self) -> Vec<PluginStatus> {
        self.in_order().map(|(name, slot)| slot.status(name, self.options_of(name))).collect()
    }
}

/// Nothing stands behind the stock policy, so neither a huge group nor a stalled machine may stop it.
pub(super) fn stock_limits() -> Limits {
    Limits {
        fuel: 10_000_000_000,
        time: std::time::Duration::from_secs(30),
        verdict_bytes: 64 << 20,
        ..Limits::default()
    }
}
