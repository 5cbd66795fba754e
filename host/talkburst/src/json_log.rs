//! A file of JSON lines that is written on a thread of its own, so that nothing waits for the disk.

use std::path::Path;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::time::Duration;

use serde_json::Value;
use talkburst_policy::log::LineFile;

use crate::Error;

const QUEUE: usize = 32_768;

enum Job {
    Write(Value),
    Flush(SyncSender<()>),
}

#[derive(Clone)]
pub(crate) struct JsonLog(SyncSender<Job>, &'static str);

impl JsonLog {
    pub fn open(name: &'static str, path: &Path, max_bytes: u64, keep: u32) -> Result<Self, Error> {
        let mut file =
            LineFile::open(path, max_bytes, keep).map_err(|error| Error::File(path.to_owned(), error))?;
        let ((jobs, queue), mut is_failing) = (sync_channel(QUEUE), false);
        let run = move || {
            for job in queue {
                let written = match job {
                    Job::Write(line) => file.write(&line).and_then(|()| file.flush()),
                    Job::Flush(done) => {
                        let _ = done.send(());
                        continue;
                    }
                };
                if let (false, Err(error)) = (std::mem::replace(&mut is_failing, written.is_err()), written) {
                    tracing::error!(
                        "the {name} {} cannot be written, and lines are lost: {error}",
                        file.path.display()
                    );
                }
            }
        };
        std::thread::Builder::new().name(name.into()).spawn(run).map_err(Error::Thread)?;
        Ok(Self(jobs, name))
    }

    pub fn write(&self, line: Value) {
        if self.0.try_send(Job::Write(line)).is_err() {
            tracing::error!("the disk is too slow for the {}, and a line is lost", self.1);
        }
    }

    /// Waits, up to `patience`, until all is written.
    pub fn flush(&self, patience: Duration) {
        let (done, wait) = sync_channel(1);
        if self.0.try_send(Job::Flush(done)).is_ok() {
            let _ = wait.recv_timeout(patience);
        }
    }
}
