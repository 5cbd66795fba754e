//! A plugin's mode and settings as the operator has set them while running. They are stored, and count over the
//! configuration until its own entry for that plugin changes.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use talkburst_policy::{Plugins, PolicyOptions};

use crate::Error;
use crate::config::PluginMode;
use crate::store::{Row, Store, Table};

const VERSION: u32 = 1;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Overrides {
    pub mode: Option<(PluginMode, Option<u8>)>,
    pub settings: Option<BTreeMap<String, String>>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Stored {
    version: u32,
    /// The digest of the configuration's entry that it was set over.
    over: String,
    #[serde(flatten)]
    overrides: Overrides,
}

struct State {
    configured: PolicyOptions,
    /// By the address of the row: `NAME/mode` or `NAME/settings`. They are apart, so that a change to one on another node
    /// does not overwrite the other.
    stored: BTreeMap<String, Stored>,
}

pub(crate) struct PluginOptions {
    store: Option<Store>,
    state: Mutex<State>,
    /// Held for the whole of a change, which may compile.
    changing: Mutex<()>,
}

fn plugin_of(address: &str) -> &str {
    address.rsplit_once('/').map_or(address, |(name, _)| name)
}

impl State {
    /// It leaves out the limits, whose defaults may differ in another release.
    fn digest(&self, name: &str) -> String {
        let entry = self.configured.plugins.get(name).cloned().unwrap_or_default();
        let is_closed = entry.on_failure == talkburst_policy::OnFailure::Reject;
        hex::encode(Sha256::digest(
            serde_json::json!([PluginMode::of(entry.mode), is_closed, entry.settings, entry.sha256])
                .to_string(),
        ))
    }

    fn overrides(&self, name: &str) -> Overrides {
        let part = |part: &str| {
            self.stored.get(&format!("{name}/{part}")).filter(|stored| stored.over == self.digest(name))
        };
        Overrides {
            mode: part("mode").and_then(|stored| stored.overrides.mode),
            settings: part("settings").and_then(|stored| stored.overrides.settings.clone()),
        }
    }

    fn of(&self, name: &str) -> talkburst_policy::PluginOptions {
        let (mut options, Overrides { mode, settings }) =
            (self.configured.plugins.get(name).cloned().unwrap_or_default(), self.overrides(name));
        options.mode = mode.and_then(|(mode, percent)| mode.with(percent).ok()).unwrap_or(options.mode);
        options.settings = settings.unwrap_or(options.settings);
        options
    }

    fn in_force(&self) -> PolicyOptions {
        let mut options = self.configured.clone();
        let overridden = self
            .stored
            .keys()
            .map(|address| plugin_of(address))
            .filter(|name| self.overrides(name) != Overrides::default());
        options.plugins.extend(overridden.map(|name| (name.to_owned(), self.of(name))));
        options
    }

    fn take_in(&mut self, Row { address: name, json, .. }: &Row) -> Result<(), String> {
        match json.as_deref().map(serde_json::from_str::<Stored>) {
            None => drop(self.stored.remove(name)),
            Some(Ok(stored)) if stored.version == VERSION => drop(self.stored.insert(name.clone(), stored)),
            Some(_) => {
                return Err(format!(
                    "its options for plugin {} are damaged, or of a later release",
                    name.escape_debug()
                ));
            }
        }
        Ok(())
    }
}

/// Everything here but `get` blocks.
impl PluginOptions {
    /// Returns the options to start the plugins with.
    pub fn open(
        configured: PolicyOptions,
        store: Option<Store>,
        rows: &[Row],
    ) -> Result<(Self, PolicyOptions), String> {
        let mut state = State { configured, stored: BTreeMap::new() };
        rows.iter().filter(|row| row.table == Table::Overrides).try_for_each(|row| state.take_in(row))?;
        let (in_force, own) =
            (state.in_force(), Self { store, state: state.into(), changing: Mutex::default() });
        own.forget_outdated();
        Ok((own, in_force))
    }

    fn forget_outdated(&self) {
        let state = &mut *self.state.lock();
        let is_outdated =
            |(address, stored): &(&String, &Stored)| stored.over != state.digest(plugin_of(address));
        for address in
            state.stored.iter().filter(is_outdated).map(|(address, _)| address.clone()).collect::<Vec<_>>()
        {
            tracing::warn!(
                "[plugin.{}] has changed, so {address}, as it was set through the API, no longer counts",
                plugin_of(&address)
            );
            state.stored.remove(&address);
            let deletion = crate::store::unguarded([Row { table: Table::Overrides, address, json: None }]);
            if let Some(store) = &self.store {
                store.write_later(deletion, drop);
            }
        }
    }

    pub fn reconfigure(&self, plugins: &Plugins, configured: PolicyOptions) -> Result<(), Error> {
        let _changing = self.changing.lock();
        self.state.lock().configured = configured;
        self.forget_outdated();
        let in_force = self.state.lock().in_force();
        Ok(plugins.reconfigure(in_force)?)
    }

    /// Takes a change that some node has stored.
    #[cfg(any(feature = "console", feature = "redis"))]
    fn apply(&self, plugins: &Plugins, row: &Row) -> Result<(), Error> {
        let (mut state, name) = (self.state.lock(), plugin_of(&row.address));
        let before = state.overrides(name);
        state.take_in(row).map_err(|cause| Error::Store("of the cluster".into(), cause))?;
        let (after, mode, in_force) = (state.overrides(name), state.of(name).mode, state.in_force());
        drop(state);
        if after.mode != before.mode {
            // A mode that the program itself has set would otherwise stay.
            let _ = plugins.set_mode(name, mode);
        }
        Ok(if after == before { Ok(()) } else { plugins.reconfigure(in_force) }?)
    }

    #[cfg(feature = "redis")]
    pub fn follow(&self, plugins: &Plugins, row: &Row) {
        let _changing = self.changing.lock();
        self.apply(plugins, row).unwrap_or_else(|error| tracing::error!("{error}"));
    }

    /// The options that a plugin runs with, and what of them the operator has set.
    #[cfg(feature = "console")]
    pub fn get(&self, name: &str) -> (talkburst_policy::PluginOptions, Overrides) {
        let state = self.state.lock();
        (state.of(name), state.overrides(name))
    }

    #[cfg(feature = "console")]
    pub fn cache(&self) -> Option<std::path::PathBuf> {
        self.state.lock().configured.cache.clone()
    }

    #[cfg(feature = "console")]
    pub fn set(&self, plugins: &Plugins, name: &str, edit: impl FnOnce(&mut Overrides)) -> Result<(), Error> {
        let _changing = self.changing.lock();
        let state = self.state.lock();
        let (over, before) = (state.digest(name), state.overrides(name));
        drop(state);
        let mut after = before.clone();
        edit(&mut after);
        let parts = [
            ("mode", after.mode != before.mode, Overrides { mode: after.mode, settings: None }),
            (
                "settings",
                after.settings != before.settings,
                Overrides { mode: None, settings: after.settings },
            ),
        ];
        let row = |(part, _, overrides): (&str, bool, Overrides)| {
            let stored = (overrides != Overrides::default()).then(|| Stored {
                version: VERSION,
                over: over.clone(),
                overrides,
            });
            Row {
                table: Table::Overrides,
                address: format!("{name}/{part}"),
                json: stored.map(|stored| serde_json::json!(stored).to_string()),
            }
        };
        let rows: Vec<_> = parts.into_iter().filter(|(_, is_changed, _)| *is_changed).map(row).collect();
        self.store.iter().filter(|_| !rows.is_empty()).try_for_each(|store| store.write_all(&rows))?;
        rows.iter().try_for_each(|row| self.apply(plugins, row))
    }
}
