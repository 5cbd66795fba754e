//! Plugins that were uploaded to any node. Redis holds each one's current and previous version, and its mode.
#![cfg_attr(not(feature = "console"), allow(dead_code, reason = "only the admin API changes them"))]

use std::collections::HashSet;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use talkburst_policy::{PluginStatus, Plugins, PolicyError};

use crate::Error;
use crate::config::{ConfigError, PluginMode};
use crate::store::redis::Redis;
use crate::store::{Row, Table};

/// A plugin may be tens of megabytes.
const TRANSFER_TIME: Duration = Duration::from_secs(30);

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct Record {
    /// With none, the file in each node's folder serves, if there is one.
    sha256: Option<String>,
    previous: Option<String>,
    mode: Option<(PluginMode, Option<u8>)>,
}

pub(crate) struct SharedPlugins {
    redis: Redis,
    plugins: Plugins,
    /// Those that came from Redis. It is held for the whole of a change.
    loaded: Mutex<HashSet<String>>,
}

fn unreachable(error: impl ToString) -> Error {
    Error::Store("of the cluster".into(), error.to_string())
}

impl SharedPlugins {
    pub(super) fn new(redis: Redis, plugins: Plugins) -> Self {
        Self { redis, plugins, loaded: Mutex::default() }
    }

    fn ask<T: redis::FromRedisValue>(&self, command: &redis::Cmd) -> Result<T, Error> {
        self.redis.connect(TRANSFER_TIME).and_then(|mut redis| command.query(&mut redis)).map_err(unreachable)
    }

    fn record(&self, name: &str) -> Result<Record, Error> {
        let json: Option<String> =
            self.ask(redis::cmd("HGET").arg(self.redis.key(Table::Plugins.name())).arg(name))?;
        json.map_or_else(|| Ok(Record::default()), |json| serde_json::from_str(&json).map_err(unreachable))
    }

    fn wasm_key(&self, name: &str, sha256: &str) -> String {
        self.redis.key(&format!("wasm:{name}:{sha256}"))
    }

    fn status(&self, name: &str) -> Option<PluginStatus> {
        self.plugins.status().into_iter().find(|plugin| plugin.name == name)
    }

    /// Brings this node in line with what Redis now says of a plugin.
    pub(super) fn follow(&self, name: &str) {
        let loaded = &mut self.loaded.lock();
        if let Err(error) = self.record(name).and_then(|record| self.adopt(loaded, name, &record)) {
            tracing::error!("the cluster's plugin {} is not followed: {error}", name.escape_debug());
        }
    }

    fn adopt(&self, loaded: &mut HashSet<String>, name: &str, record: &Record) -> Result<(), Error> {
        let (serving, previous) = self.status(name).map(|own| (own.sha256, own.previous)).unwrap_or_default();
        let load = |sha256: &String| -> Result<(), Error> {
            Ok(self
                .plugins
                .load(name, &self.ask::<Vec<u8>>(redis::cmd("GET").arg(self.wasm_key(name, sha256)))?)?)
        };
        match &record.sha256 {
            None if loaded.remove(name) => {
                self.plugins.remove(name)?;
                self.plugins.leave_to_folder(name);
                self.plugins.rescan()?;
            }
            None => {}
            Some(wanted) => {
                if previous == record.sha256 {
                    self.plugins.roll_back(name)?;
                } else if serving != record.sha256 {
                    // A node that starts later can then fall back like the others.
                    record
                        .previous
                        .iter()
                        .filter(|_| serving.is_none())
                        .for_each(|previous| drop(load(previous)));
                    load(wanted)?;
                }
                loaded.insert(name.to_owned());
            }
        }
        let mode = record.mode.and_then(|(mode, percent)| mode.with(percent).ok());
        Ok(mode
            .filter(|_| self.status(name).is_some())
            .map_or(Ok(()), |mode| self.plugins.set_mode(name, mode))?)
    }

    /// Stores what `edit` makes of a record, with `wasm` as its current version, and then follows it.
    fn change(
        &self,
        name: &str,
        wasm: Option<&[u8]>,
        edit: impl FnOnce(Record) -> Result<Record, Error>,
    ) -> Result<(), Error> {
        let (loaded, old) = (&mut self.loaded.lock(), self.record(name)?);
        let (new, mut transaction) = (edit(old.clone())?, redis::pipe());
        if let Some((wasm, sha256)) = wasm.zip(new.sha256.as_ref()) {
            transaction.cmd("SET").arg(self.wasm_key(name, sha256)).arg(wasm);
        }
        for unused in [&old.sha256, &old.previous]
            .into_iter()
            .filter(|old| ![&new.sha256, &new.previous].contains(old))
            .flatten()
        {
            transaction.cmd("DEL").arg(self.wasm_key(name, unused));
        }
        let json = (new != Record::default()).then(|| serde_json::json!(new).to_string());
        self.redis.add(transaction.atomic(), &Row { table: Table::Plugins, address: name.to_owned(), json });
        let stored = self.redis.connect(TRANSFER_TIME).and_then(|mut redis| transaction.exec(&mut redis));
        loaded.extend(wasm.map(|_| name.to_owned()));
        self.adopt(loaded, name, if stored.is_ok() { &new } else { &old })?;
        stored.map_err(unreachable)
    }

    /// It is loaded here first, so that the other nodes never get one that does not load.
    pub fn upload(&self, name: &str, wasm: &[u8]) -> Result<(), Error> {
        self.change(name, Some(wasm), |old| {
            self.plugins.load(name, wasm)?;
            let sha256 = self.status(name).and_then(|own| own.sha256);
            Ok(Record {
                previous: if sha256 == old.sha256 { old.previous } else { old.sha256 },
                sha256,
                mode: old.mode,
            })
        })
    }

    pub fn set_mode(&self, name: &str, mode: PluginMode, percent: Option<u8>) -> Result<(), Error> {
        self.status(name).ok_or_else(|| PolicyError::Unknown(name.to_owned()))?;
        self.change(name, None, |old| Ok(Record { mode: Some((mode, percent)), ..old }))
    }

    pub fn roll_back(&self, name: &str) -> Result<(), Error> {
        self.change(name, None, |old| {
            self.require_uploaded(name, &old)?;
            let has_file = self.status(name).is_some_and(|own| own.previous.is_some());
            if old.previous.is_none() && !has_file {
                return Err(PolicyError::NoPrevious(name.to_owned()).into());
            }
            Ok(Record { sha256: old.previous, previous: old.sha256, mode: old.mode })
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
