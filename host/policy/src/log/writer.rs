//! Writes decisions to a rotated file, on a thread of its own.

use std::io;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread;
use std::time::Duration;

use super::mask::Mask;
use super::{Entry, LineFile};
use crate::{Decision, Plugins};

/// Decisions that may wait for the disk. More are dropped.
const QUEUE: usize = 8192;

#[derive(Clone, Debug, PartialEq)]
pub struct LogOptions {
    pub path: PathBuf,
    /// The file is rotated to `<path>.1` once it is this large.
    pub max_bytes: u64,
    /// How many rotated files are kept.
    pub keep: u32,
    pub mask: bool,
}

enum Job {
    Write(Arc<Decision>),
    Flush(SyncSender<()>),
}

pub struct DecisionLog {
    jobs: SyncSender<Job>,
    dropped: Arc<AtomicU64>,
}

impl DecisionLog {
    /// Logs every later decision of `plugins`.
    pub fn open(options: LogOptions, plugins: &Plugins) -> io::Result<Self> {
        Self::writing_to(
            LineFile::open(&options.path, options.max_bytes, options.keep)?,
            options.mask,
            plugins,
        )
    }

    fn writing_to(out: LineFile, is_masked: bool, plugins: &Plugins) -> io::Result<Self> {
        let (jobs, queue) = sync_channel(QUEUE);
        let dropped = Arc::new(AtomicU64::new(0));
        let mask = is_masked.then(Mask::random);
        let writer = Writer { out, mask, dropped: dropped.clone(), failing: false };
        thread::Builder::new().name("decision-log".into()).spawn(move || writer.run(&queue))?;
        let (sender, count) = (jobs.clone(), dropped.clone());
        plugins.record_lookups();
        plugins.on_decision(move |decision| {
            if sender.try_send(Job::Write(decision.clone())).is_err()
                && count.fetch_add(1, Relaxed) % 10_000 == 0
            {
                tracing::warn!(
                    "the disk is too slow for the decision log: {} entries dropped",
                    count.load(Relaxed)
                );
            }
        });
        Ok(Self { jobs, dropped })
    }

    /// Entries lost to a slow or failing disk.
    pub fn dropped(&self) -> u64 {
        self.dropped.load(Relaxed)
    }

    /// Waits, up to `patience`, until what was decided so far is written.
    pub fn flush(&self, patience: Duration) {
        let (done, wait) = sync_channel(1);
        if self.jobs.try_send(Job::Flush(done)).is_ok() {
            let _ = wait.recv_timeout(patience);
        }
    }
}

struct Writer {
    out: LineFile,
    mask: Option<Mask>,
    dropped: Arc<AtomicU64>,
    failing: bool,
}

impl Writer {
    fn run(mut self, queue: &Receiver<Job>) {
        while let Ok(first) = queue.recv() {
            for job in [first].into_iter().chain(queue.try_iter()) {
                match job {
                    Job::Write(decision) => {
                        if let Err(error) = self.write(&decision) {
                            self.dropped.fetch_add(1, Relaxed);
                            self.complain(&error);
                        }
                    }
                    Job::Flush(done) => {
                        self.flush();
                        let _ = done.send(());
                    }
                }
            }
            self.flush();
        }
    }

    fn flush(&mut self) {
        match self.out.flush() {
            Ok(()) => self.failing = false,
            Err(error) => self.complain(&error),
        }
    }

    fn complain(&mut self, error: &io::Error) {
        if !std::mem::replace(&mut self.failing, true) {
            tracing::error!("the decision log {} cannot be written: {error}", self.out.path.display());
        }
    }

    fn write(&mut self, decision: &Decision) -> io::Result<()> {
        let Some(mut entry) = Entry::of(decision) else { return Ok(()) };
        if let Some(mask) = &self.mask {
            let mut json = serde_json::to_value(entry)?;
            mask.apply(&mut json);
            entry = Entry { masked: true, ..serde_json::from_value(json)? };
        }
        self.out.write(&entry)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wit::media_path;
    use crate::{Facts, PolicyOptions};

    /// A disk that takes nothing until it is told to.
    struct Stuck(Receiver<()>);

    impl io::Write for Stuck {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            let _ = self.0.recv();
            Ok(bytes.len())
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    #[test]
    fn a_stuck_disk_drops_entries_and_delays_no_decision() {
        let plugins = Plugins::start(PolicyOptions::default()).unwrap();
        let (_held_shut, gate) = sync_channel(0);

        let log = DecisionLog::writing_to(LineFile::over(Stuck(gate)), false, &plugins).unwrap();
        let facts: Arc<dyn Facts> = Arc::new(());
        for _ in 0..QUEUE + 1000 {
            plugins.chain().decide(media_path::Question::default(), &facts, 1).unwrap();
        }
        assert!((900..=1000).contains(&log.dropped()), "{}", log.dropped());
    }
}
