//! What outlives the process. One thread writes it in batches, so that signalling never waits on the disk.

pub(crate) mod presence;
#[cfg(feature = "sqlite")]
mod sqlite;

use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, TrySendError, sync_channel};

use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::Error;

/// Writes that may wait. Any more are refused.
const QUEUE: usize = 65_536;
const BATCH: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Table {
    Presence,
    Users,
    Groups,
}

/// JSON under an address. With no JSON, the address is deleted.
pub(crate) struct Row {
    pub table: Table,
    pub address: String,
    pub json: Option<String>,
}

trait Backend: Send {
    fn read(&mut self) -> Result<Vec<Row>, String>;
    /// All or none, and on the disk when it returns.
    fn write(&mut self, rows: &[Row]) -> Result<(), String>;
}

type Done = Box<dyn FnOnce(Result<(), String>) + Send>;

enum Job {
    Write(Row, Done),
    Close(oneshot::Sender<()>),
}

#[derive(Clone)]
pub(crate) struct Store {
    location: Arc<str>,
    jobs: SyncSender<Job>,
    /// Why the last write failed.
    trouble: Arc<Mutex<Option<String>>>,
}

fn connect(location: &str) -> Result<Box<dyn Backend>, String> {
    #[cfg(feature = "sqlite")]
    if !location.contains("://") {
        return Ok(Box::new(sqlite::Sqlite::open(location.as_ref())?));
    }
    Err(format!("this build has no store of the kind that {location:?} names"))
}

impl Store {
    /// Returns all that it holds, too. It blocks.
    pub fn open(location: &str) -> Result<(Self, Vec<Row>), Error> {
        let unusable = |cause| Error::Store(location.to_owned(), cause);
        let mut backend = connect(location).map_err(unusable)?;
        let rows = backend.read().map_err(unusable)?;
        let (jobs, queue) = sync_channel(QUEUE);
        let store = Self { location: location.into(), jobs, trouble: Arc::default() };
        let (location, trouble) = (store.location.clone(), store.trouble.clone());
        let thread = std::thread::Builder::new().name("store".into());
        thread.spawn(move || run(backend, &queue, &location, &trouble)).map_err(Error::Thread)?;
        Ok((store, rows))
    }

    /// Never waits. `done` runs on the store's thread, unless this returns `false`.
    pub fn write_later(&self, row: Row, done: impl FnOnce(Result<(), String>) + Send + 'static) -> bool {
        self.jobs.try_send(Job::Write(row, Box::new(done))).is_ok()
    }

    pub async fn write(&self, row: Row) -> Result<(), Error> {
        let (done, outcome) = oneshot::channel();
        self.write_later(row, |outcome| drop(done.send(outcome)));
        let outcome = outcome.await.unwrap_or_else(|_| Err("too many writes are waiting".into()));
        outcome.map_err(|cause| Error::Store(self.location.to_string(), cause))
    }

    #[cfg(feature = "console")]
    pub fn trouble(&self) -> Option<String> {
        self.trouble.lock().clone()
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
                Job::Write(row, done) => {
                    rows.push(row);
                    waiting.push(done);
                }
                Job::Close(done) => closer = Some(done),
            }
        }
        let outcome = backend.write(&rows);
        match (std::mem::replace(&mut *trouble.lock(), outcome.clone().err()), &outcome) {
            (None, Err(cause)) => {
                tracing::error!("the store {location} cannot be written, so changes are refused: {cause}")
            }
            (Some(_), Ok(())) if !rows.is_empty() => {
                tracing::info!("the store {location} can be written again")
            }
            _ => {}
        }
        waiting.into_iter().for_each(|done| done(outcome.clone()));
    }
    drop(backend);
    drop(closer);
}
