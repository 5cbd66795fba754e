//! What was said and written in recorded groups. The folder is all the state there is, so nodes can share one.
//!
//! `HOUR/GROUP/ID.json` is an entry's note, and `ID.EXTENSION` beside it has the sound or the file. The id gives the path.

mod entry;
#[cfg(any(feature = "console", feature = "web"))]
mod reading;
mod writer;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::time::Duration;

use parking_lot::Mutex;
use talkburst_media::{Recording, Scope};
use talkburst_poc::KeptMessage;

use self::writer::{Job, Writer};
use crate::{Error, config};

/// Entries that may wait for the disk, each of up to a megabyte.
const QUEUE: usize = 256;

#[derive(Default)]
struct Losses {
    count: AtomicU64,
    /// Why the last entry was dropped. It is forgotten with the next that is kept.
    cause: Mutex<Option<String>>,
}

impl Losses {
    fn note(&self, cause: String) {
        self.count.fetch_add(1, Relaxed);
        if self.cause.lock().replace(cause.clone()).is_none() {
            tracing::error!("the history drops what is said, because {cause}");
        }
    }
}

pub(crate) struct History {
    dir: Option<PathBuf>,
    max_age: Duration,
    jobs: Option<SyncSender<Job>>,
    losses: Arc<Losses>,
}

impl History {
    pub fn start(config::History { dir, max_bytes, max_days }: config::History) -> Result<Self, Error> {
        let mut history = Self {
            dir,
            max_age: Duration::from_secs_f64(max_days * 86_400.0),
            jobs: None,
            losses: Arc::default(),
        };
        if let Some(dir) = history.dir.clone() {
            let ((jobs, queue), writer) =
                (sync_channel(QUEUE), Writer::new(dir, max_bytes, history.max_age, history.losses.clone()));
            std::thread::Builder::new()
                .name("history".into())
                .spawn(move || writer.run(&queue))
                .map_err(Error::Thread)?;
            history.jobs = Some(jobs);
        }
        Ok(history)
    }

    fn add(&self, job: Job) {
        match &self.jobs {
            None => self.losses.note("[history] has no dir".into()),
            Some(jobs) => {
                jobs.try_send(job).unwrap_or_else(|_| self.losses.note("the disk is too slow".into()))
            }
        }
    }

    /// Neither ever waits.
    pub fn add_burst(&self, burst: Box<Recording<Scope>>) {
        self.add(Job::Burst(burst));
    }

    pub fn add_message(&self, message: Box<KeptMessage>) {
        self.add(Job::Message(message, chrono::Utc::now()));
    }

    /// How many entries were dropped, and why the last was.
    #[cfg(feature = "console")]
    pub fn losses(&self) -> (u64, Option<String>) {
        (self.losses.count.load(Relaxed), self.losses.cause.lock().clone())
    }

    /// Waits, up to `patience`, until what was said so far is written.
    pub fn flush(&self, patience: Duration) {
        let (done, wait) = sync_channel(1);
        if self.jobs.as_ref().is_some_and(|jobs| jobs.try_send(Job::Flush(done)).is_ok()) {
            let _ = wait.recv_timeout(patience);
        }
    }
}
