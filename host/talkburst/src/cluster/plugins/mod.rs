//! Plugins that were uploaded to any node. Redis holds each one's current and previous version, and its mode.

#[cfg(feature = "console")]
mod changes;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use talkburst_policy::{PluginState, PluginStatus, Plugins};

use crate::Error;
use crate::config::PluginMode;
use crate::server::PluginOptions;
use crate::store::redis::Redis;
use crate::store::{Row, Table};

/// A plugin may be tens of megabytes.
const TRANSFER_TIME: Duration = Duration::from_secs(30);

const RETRY: Duration = Duration::from_secs(2);

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct Record {
    /// With none, the file in each node's folder serves, if there is one.
    sha256: Option<String>,
    previous: Option<String>,
    /// Only the first release has set it here.
    mode: Option<(PluginMode, Option<u8>)>,
    /// The previous version is the newer one.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    is_rolled_back: bool,
}

pub(crate) struct SharedPlugins {
    redis: Redis,
    plugins: Plugins,
    /// Those that came from Redis. It is held for the whole of a change.
    loaded: Mutex<HashSet<String>>,
    /// By key, the files that the records name, to be stored again if Redis loses them.
    files: Mutex<HashMap<String, Arc<[u8]>>>,
    /// Those that could not be followed, and are tried again.
    behind: Mutex<HashSet<String>>,
}

fn unreachable(error: impl ToString) -> Error {
    Error::Store("of the cluster".into(), error.to_string())
}

impl SharedPlugins {
    pub(super) fn new(redis: Redis, plugins: Plugins) -> Self {
        Self { redis, plugins, loaded: Mutex::default(), files: Mutex::default(), behind: Mutex::default() }
    }

    fn ask<T: redis::FromRedisValue>(&self, command: &redis::Cmd) -> Result<T, Error> {
        self.redis.connect(TRANSFER_TIME).and_then(|mut redis| command.query(&mut redis)).map_err(unreachable)
    }

    /// With its JSON. It is not read from Redis, which may just have lost it.
    fn record(&self, name: &str) -> Result<(Record, Option<String>), Error> {
        let json = self
            .redis
            .ledger()
            .get(&(Table::Plugins, name.into()))
            .and_then(|known| known.json.as_deref().map(str::to_owned));
        Ok((
            json.as_deref().map(serde_json::from_str).transpose().map_err(unreachable)?.unwrap_or_default(),
            json,
        ))
    }

    /// Leaves the file both here and in Redis.
    fn file(&self, name: &str, sha256: &str) -> Result<Arc<[u8]>, Error> {
        let key = self.wasm_key(name, sha256);
        let held = self.files.lock().get(&key).cloned();
        if let Some(wasm) = held {
            if !self.ask::<bool>(redis::cmd("EXISTS").arg(&key))? {
                self.ask::<()>(redis::cmd("SET").arg(&key).arg(&*wasm))?;
            }
            return Ok(wasm);
        }
        let found: Option<Vec<u8>> = self.ask(redis::cmd("GET").arg(&key))?;
        let wasm: Arc<[u8]> = found.ok_or_else(|| unreachable("it lacks the plugin's file"))?.into();
        self.files.lock().insert(key, wasm.clone());
        Ok(wasm)
    }

    pub(super) fn follow_feed(&self, changed: &Receiver<Row>, options: &PluginOptions) {
        loop {
            match changed.recv_timeout(RETRY) {
                Ok(row) if row.table == Table::Overrides => options.follow(&self.plugins, &row),
                Ok(row) => self.follow(&row.address),
                Err(RecvTimeoutError::Timeout) => {
                    let behind = self.behind.lock().clone();
                    behind.iter().for_each(|name| self.follow(name))
                }
                Err(RecvTimeoutError::Disconnected) => return,
            }
        }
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
        let outcome = self.record(name).and_then(|(record, _)| {
            let versions = || record.sha256.iter().chain(&record.previous);
            let (own, wanted): (_, Vec<_>) =
                (self.wasm_key(name, ""), versions().map(|sha256| self.wasm_key(name, sha256)).collect());
            self.files.lock().retain(|key, _| !key.starts_with(&own) || wanted.contains(key));
            self.adopt(loaded, name, &record)?;
            versions().try_for_each(|sha256| self.file(name, sha256).map(drop))
        });
        let is_behind = matches!(outcome, Err(Error::Store(..)));
        let was_behind = if is_behind {
            !self.behind.lock().insert(name.to_owned())
        } else {
            self.behind.lock().remove(name)
        };
        if let Some(error) = outcome.err().filter(|_| !(is_behind && was_behind)) {
            tracing::error!("the cluster's plugin {} is not followed: {error}", name.escape_debug());
        }
    }

    fn adopt(&self, loaded: &mut HashSet<String>, name: &str, record: &Record) -> Result<(), Error> {
        let (serving, previous) = self.status(name).map(|own| (own.sha256, own.previous)).unwrap_or_default();
        let load = |sha256: &String| -> Result<(), Error> {
            Ok(self.plugins.load(name, &self.file(name, sha256)?)?)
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
                // A version that is uploaded again is the newest, although we have gone back to it.
                if !record.is_rolled_back
                    && self.status(name).is_some_and(|own| own.state == PluginState::Fallback)
                {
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
}
