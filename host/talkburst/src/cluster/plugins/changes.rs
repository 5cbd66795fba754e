//! What the admin API does to a cluster's plugins.

use std::time::Duration;

use talkburst_policy::PolicyError;

use super::{Record, SharedPlugins, unreachable};
use crate::Error;
use crate::config::ConfigError;
use crate::store::{Backend, Guard, Row, Table};

/// How often a change is made anew because another node's has come first, and how long that is given to reach us.
const ATTEMPTS: usize = 20;
const PAUSE: Duration = Duration::from_millis(50);

impl SharedPlugins {
    /// Stores what `edit` makes of a record, with `wasm` as its current version, and then follows it.
    fn change(
        &self,
        name: &str,
        wasm: Option<&[u8]>,
        edit: impl Fn(Record) -> Result<Record, Error>,
    ) -> Result<(), Error> {
        let loaded = &mut self.loaded.lock();
        for _ in 0..ATTEMPTS {
            let (old, seen) = self.record(name)?;
            let new = edit(old.clone())?;
            loaded.extend(wasm.map(|_| name.to_owned()));
            let stored = self.store(name, wasm, &new, seen);
            if !matches!(stored, Ok(true)) {
                self.adopt(loaded, name, &old)?;
                stored?;
                std::thread::sleep(PAUSE);
                continue;
            }
            let is_unused = |old: &&Option<String>| ![&new.sha256, &new.previous].contains(old);
            for unused in [&old.sha256, &old.previous].into_iter().filter(is_unused).flatten() {
                let _ = self.ask::<()>(redis::cmd("DEL").arg(self.wasm_key(name, unused)));
            }
            return self.adopt(loaded, name, &new);
        }
        Err(unreachable("other nodes keep changing this plugin"))
    }

    /// Returns `false` if the stored record is no longer the one that was `seen`.
    fn store(
        &self,
        name: &str,
        wasm: Option<&[u8]>,
        record: &Record,
        seen: Option<String>,
    ) -> Result<bool, Error> {
        if let Some((wasm, sha256)) = wasm.zip(record.sha256.as_ref()) {
            self.files.lock().insert(self.wasm_key(name, sha256), wasm.into());
            self.file(name, sha256)?;
        }
        let json = (*record != Record::default()).then(|| serde_json::json!(record).to_string());
        let write = (Row { table: Table::Plugins, address: name.to_owned(), json }, Guard::Is(seen));
        Ok(self.redis.clone().write(&[write]).map_err(unreachable)? == [true])
    }

    /// It is loaded here first, so that the other nodes never get one that does not load.
    pub fn upload(&self, name: &str, wasm: &[u8]) -> Result<(), Error> {
        self.change(name, Some(wasm), |old| {
            self.plugins.load(name, wasm)?;
            let (sha256, last_good) =
                self.status(name).map(|own| (own.sha256, own.previous)).unwrap_or_default();
            // A version that was set aside does not push out the good one before it.
            let keeps_previous = sha256 == old.sha256 || (last_good.is_some() && last_good == old.previous);
            Ok(Record {
                previous: if keeps_previous { old.previous } else { old.sha256 },
                sha256,
                mode: old.mode,
                is_rolled_back: false,
            })
        })
    }

    pub fn forget_mode(&self, name: &str) -> Result<(), Error> {
        if self.record(name)?.0.mode.is_none() {
            return Ok(());
        }
        self.change(name, None, |old| Ok(Record { mode: None, ..old }))
    }

    pub fn roll_back(&self, name: &str) -> Result<(), Error> {
        self.change(name, None, |old| {
            self.require_uploaded(name, &old)?;
            let has_file = self.status(name).is_some_and(|own| own.previous.is_some());
            if old.previous.is_none() && !has_file {
                return Err(PolicyError::NoPrevious(name.to_owned()).into());
            }
            Ok(Record { sha256: old.previous, previous: old.sha256, mode: old.mode, is_rolled_back: true })
        })
    }

    pub fn remove(&self, name: &str) -> Result<(), Error> {
        self.change(name, None, |old| self.require_uploaded(name, &old).map(|()| Record::default()))
    }

    fn require_uploaded(&self, name: &str, record: &Record) -> Result<(), Error> {
        self.status(name).ok_or_else(|| PolicyError::Unknown(name.to_owned()))?;
        let cause =
            || ConfigError::new(format!("plugin {name} comes from each node's folder; change it there"));
        Ok(record.sha256.as_ref().or(record.previous.as_ref()).map(drop).ok_or_else(cause)?)
    }
}
