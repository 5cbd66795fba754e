//! What outlives the process. One thread writes it in batches, so that signalling never waits on the disk.

#[cfg(all(feature = "cli", any(feature = "redis", feature = "sqlite")))]
pub(crate) mod backup;
#[cfg(any(feature = "redis", feature = "sqlite"))]
mod migration;
pub(crate) mod position;
pub(crate) mod presence;
#[cfg(feature = "redis")]
pub(crate) mod redis;
pub(crate) mod session;
#[cfg(feature = "sqlite")]
mod sqlite;

use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, TrySendError, sync_channel};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;

use crate::config::without_password;
use crate::{Config, Error};

/// Covers the tables and the JSON in them. Raise it only with a migration from every version before.
#[cfg(any(feature = "redis", feature = "sqlite"))]
const SCHEMA_VERSION: i64 = 2;

#[cfg(any(feature = "redis", feature = "sqlite"))]
fn other_version(found: i64) -> String {
    format!("it has schema version {found}, and this release knows 1 to {SCHEMA_VERSION}")
}

/// Writes that may wait. Any more are refused.
const QUEUE: usize = 65_536;
const BATCH: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Table {
    Contacts,
    Settings,
    Users,
    Groups,
    /// Only in a cluster, and by name.
    Plugins,
    /// These two are by the hash of a secret. A store of the first release gets them, and those below, when it is opened.
    Invitations,
    Radios,
    Positions,
    /// The tables that plugins look things up in.
    Lookups,
    /// What the operator has set for a plugin.
    Overrides,
    /// Only in SQLite. A cluster keeps each node's sessions apart.
    Sessions,
}

#[cfg(any(feature = "redis", feature = "sqlite"))]
impl Table {
    pub fn name(self) -> &'static str {
        match self {
            Self::Contacts => "contacts",
            Self::Settings => "settings",
            Self::Users => "users",
            Self::Groups => "groups",
            Self::Plugins => "plugins",
            Self::Invitations => "invitations",
            Self::Radios => "radios",
            Self::Positions => "positions",
            Self::Lookups => "lookups",
            Self::Overrides => "overrides",
            Self::Sessions => "sessions",
        }
    }
}

/// JSON under an address. With no JSON, the address is deleted.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Row {
    pub table: Table,
    pub address: String,
    pub json: Option<String>,
}

/// What must be stored under an address for a row to be written there, so that no change overwrites one that it has not seen.
#[derive(Clone)]
#[cfg_attr(not(any(feature = "redis", feature = "sqlite")), expect(dead_code))]
pub(crate) enum Guard {
    None,
    /// JSON with this text in it.
    Holds(String),
    /// This very JSON, or nothing.
    #[cfg_attr(not(all(feature = "redis", feature = "console")), allow(dead_code))]
    Is(Option<String>),
}

pub(crate) type Write = (Row, Guard);

pub(crate) trait Backend: Send {
    fn read(&mut self) -> Result<Vec<Row>, String>;
    /// One transaction, which is on the disk when it returns. Says of each row whether its guard has let it be written.
    fn write(&mut self, writes: &[Write]) -> Result<Vec<bool>, String>;
}

/// It is told whether all of its rows were written.
type Done = Box<dyn FnOnce(Result<bool, String>) + Send>;

enum Job {
    Write(Vec<Write>, Done),
    Close(oneshot::Sender<()>),
}

const QUEUE_IS_FULL: &str = "too many writes are waiting";

#[derive(Clone)]
pub(crate) struct Store {
    location: Arc<str>,
    jobs: SyncSender<Job>,
    /// Why the last write failed.
    trouble: Arc<Mutex<Option<String>>>,
}

fn open_file(location: &str, config: &Config) -> Result<Box<dyn Backend>, String> {
    match config.is_clustered() {
        #[cfg(feature = "sqlite")]
        false => Ok(Box::new(sqlite::Sqlite::open(location.as_ref())?)),
        _ => Err(format!("this build has no store of the kind that {:?} names", without_password(location))),
    }
}

impl Store {
    /// Returns all that it holds, too. It blocks.
    pub fn open(
        location: &str,
        config: &Config,
        of_cluster: Option<Box<dyn Backend>>,
    ) -> Result<(Self, Vec<Row>), Error> {
        let unusable = |cause| Error::Store(without_password(location), cause);
        let mut backend = of_cluster.map_or_else(|| open_file(location, config), Ok).map_err(unusable)?;
        let rows = backend.read().map_err(unusable)?;
        let (jobs, queue) = sync_channel(QUEUE);
        let store = Self { location: without_password(location).into(), jobs, trouble: Arc::default() };
        let (location, trouble) = (store.location.clone(), store.trouble.clone());
        let thread = std::thread::Builder::new().name("store".into());
        thread.spawn(move || run(backend, &queue, &location, &trouble)).map_err(Error::Thread)?;
        Ok((store, rows))
    }

    /// Never waits. `done` runs on the store's thread, unless this returns `false`.
    pub fn write_later(
        &self,
        writes: Vec<Write>,
        done: impl FnOnce(Result<bool, String>) + Send + 'static,
    ) -> bool {
        self.jobs.try_send(Job::Write(writes, Box::new(done))).is_ok()
    }

    /// Returns whether their guards have let all of them be written.
    pub async fn write(&self, writes: Vec<Write>) -> Result<bool, Error> {
        let (done, outcome) = oneshot::channel();
        self.write_later(writes, |outcome| drop(done.send(outcome)));
        outcome.await.unwrap_or_else(|_| Err(QUEUE_IS_FULL.into())).map_err(|cause| self.unusable(cause))
    }

    /// Blocks until all are written.
    pub fn write_all(&self, rows: &[Row]) -> Result<(), Error> {
        let (done, outcome) = std::sync::mpsc::channel();
        self.write_later(unguarded(rows.to_vec()), move |outcome| drop(done.send(outcome)));
        outcome
            .recv()
            .unwrap_or_else(|_| Err(QUEUE_IS_FULL.into()))
            .map(drop)
            .map_err(|cause| self.unusable(cause))
    }

    pub fn unusable(&self, cause: String) -> Error {
        Error::Store(self.location.to_string(), cause)
    }

    /// Deletes a row. Of all who do so at once, on any node, one is told that it was there.
    #[cfg(feature = "web")]
    pub async fn take(&self, table: Table, address: String) -> Result<bool, Error> {
        self.write(vec![(Row { table, address, json: None }, Guard::Holds("{".into()))]).await
    }

    pub fn trouble(&self) -> Option<String> {
        self.trouble.lock().clone()
    }

    /// For when the store is known to be sound again, though nothing has been written since.
    #[cfg(feature = "redis")]
    pub fn forget_trouble(&self) {
        self.trouble.lock().take();
    }

    /// Returns when all is written, and another server may open it.
    pub async fn close(&self) {
        let (done, closed) = oneshot::channel();
        let mut job = Job::Close(done);
        while let Err(TrySendError::Full(refused)) = self.jobs.try_send(job) {
            job = refused;
            tokio::time::sleep(std::time::Duration::from_millis(10)).await;
        }
        let _ = closed.await;
    }
}

pub(crate) fn unguarded(rows: impl IntoIterator<Item = Row>) -> Vec<Write> {
    rows.into_iter().map(|row| (row, Guard::None)).collect()
}

fn run(
    mut backend: Box<dyn Backend>,
    queue: &Receiver<Job>,
    location: &str,
    trouble: &Mutex<Option<String>>,
) {
    let mut closer = None;
    while let Some(first) = closer.is_none().then(|| queue.recv().ok()).flatten() {
        let (mut rows, mut waiting) = (Vec::new(), Vec::new());
        for job in std::iter::once(first).chain(queue.try_iter().take(BATCH)) {
            match job {
                Job::Write(writes, done) => {
                    waiting.push((rows.len()..rows.len() + writes.len(), done));
                    rows.extend(writes);
                }
                Job::Close(done) => closer = Some(done),
            }
        }
        if waiting.is_empty() {
            continue;
        }
        let outcome = backend.write(&rows);
        match (std::mem::replace(&mut *trouble.lock(), outcome.as_ref().err().cloned()), &outcome) {
            (None, Err(cause)) => {
                tracing::error!("the store {location} cannot be written, so changes are refused: {cause}")
            }
            (Some(_), Ok(_)) => {
                tracing::info!("the store {location} can be written again")
            }
            _ => {}
        }
        for (own, done) in waiting {
            done(outcome.as_ref().map(|written| !written[own].contains(&false)).map_err(String::clone));
        }
    }
    drop(backend);
    drop(closer);
}
