//! The built-in box's files: one playable file for each talk burst, with a JSON note beside it.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::time::Duration;
use std::{fs, thread};

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use talkburst_media::{Recording, Scope};

use super::audio_file;
use crate::Error;

const NOTE_VERSION: u32 = 1;
/// How often a full folder is measured again, since the operator may have emptied it.
const RECHECK: Duration = Duration::from_secs(5);

#[derive(Serialize, Deserialize)]
pub(crate) struct Note {
    pub version: u32,
    pub file: String,
    pub user: String,
    pub caller: String,
    pub talker: String,
    pub group: Option<String>,
    pub subject: Option<String>,
    pub time: DateTime<Utc>,
}

enum Job {
    Save(Box<Recording>),
    Flush(SyncSender<()>),
}

pub(crate) struct Recordings {
    jobs: Option<SyncSender<Job>>,
    has_room: Arc<AtomicBool>,
    history: ToHistory,
}

/// It never waits.
type ToHistory = Box<dyn Fn(Box<Recording<Scope>>) + Send + Sync>;

impl Recordings {
    /// With no folder, the box takes no calls.
    pub fn start(dir: Option<PathBuf>, max_bytes: u64, history: ToHistory) -> Result<Self, Error> {
        let Some(dir) = dir else { return Ok(Self { jobs: None, has_room: Arc::default(), history }) };
        let used = size_of_folder(&dir);
        let (has_room, (jobs, queue)) = (Arc::new(AtomicBool::new(used < max_bytes)), sync_channel(256));
        let writer = Writer { dir, max_bytes, used, has_room: has_room.clone() };
        thread::Builder::new()
            .name("recordings".into())
            .spawn(move || writer.run(&queue))
            .map_err(Error::Thread)?;
        Ok(Self { jobs: Some(jobs), has_room, history })
    }

    pub fn add_to_history(&self, burst: Box<Recording<Scope>>) {
        (self.history)(burst);
    }

    pub fn has_room(&self) -> bool {
        self.has_room.load(Relaxed)
    }

    pub fn save(&self, recording: Recording) {
        if self.jobs.as_ref().is_none_or(|jobs| jobs.try_send(Job::Save(Box::new(recording))).is_err()) {
            tracing::error!("a recording is lost, because the disk is too slow");
        }
    }

    /// Waits, up to `patience`, until what was recorded so far is written.
    pub fn flush(&self, patience: Duration) {
        let (done, wait) = sync_channel(1);
        if self.jobs.as_ref().is_some_and(|jobs| jobs.try_send(Job::Flush(done)).is_ok()) {
            let _ = wait.recv_timeout(patience);
        }
    }
}

fn size_of_folder(dir: &Path) -> u64 {
    fs::read_dir(dir)
        .into_iter()
        .flatten()
        .flatten()
        .filter_map(|file| file.metadata().ok())
        .map(|file| file.len())
        .sum()
}

/// An address, as far as it is safe in a file name.
fn plain(address: &str) -> String {
    let user =
        address.split_once(':').map_or(address, |(_, rest)| rest).split('@').next().unwrap_or_default();
    user.chars()
        .take(40)
        .map(|c| if c.is_ascii_alphanumeric() || "+-".contains(c) { c } else { '_' })
        .collect()
}

struct Writer {
    dir: PathBuf,
    max_bytes: u64,
    used: u64,
    has_room: Arc<AtomicBool>,
}

impl Writer {
    fn run(mut self, queue: &Receiver<Job>) {
        loop {
            let job = if self.has_room.load(Relaxed) {
                queue.recv().map_err(Into::into)
            } else {
                queue.recv_timeout(RECHECK)
            };
            match job {
                Ok(Job::Save(recording)) => {
                    let saved = self.save(&recording);
                    self.has_room.store(saved.is_ok() && self.used < self.max_bytes, Relaxed);
                    if let Err(error) = saved {
                        tracing::error!(
                            "a recording for {} is not saved in {}: {error}",
                            recording.mailbox.user,
                            self.dir.display()
                        );
                    }
                }
                Ok(Job::Flush(done)) => drop(done.send(())),
                Err(RecvTimeoutError::Timeout) => {
                    let before = std::mem::replace(&mut self.used, size_of_folder(&self.dir));
                    // After a write has failed for another reason than the limit, it is worth another try.
                    self.has_room.store(
                        self.used < before.min(self.max_bytes) || self.used < self.max_bytes / 2,
                        Relaxed,
                    );
                }
                Err(RecvTimeoutError::Disconnected) => return,
            }
        }
    }

    fn save(&mut self, recording: &Recording) -> io::Result<()> {
        let (mailbox, time) = (&recording.mailbox, Utc::now() - recording.started.elapsed());
        let (extension, audio) = audio_file::write(recording.codec, &recording.payloads)?;
        let stem = format!(
            "{}-to-{}-from-{}-{:04x}",
            time.format("%Y%m%dT%H%M%S%.3fZ"),
            plain(&mailbox.user),
            plain(&recording.talker),
            rand::random::<u16>()
        );
        let note = Note {
            version: NOTE_VERSION,
            file: format!("{stem}.{extension}"),
            user: mailbox.user.clone(),
            caller: mailbox.caller.clone(),
            talker: recording.talker.clone(),
            group: mailbox.group.clone(),
            subject: mailbox.subject.clone(),
            time,
        };
        let text = serde_json::to_vec_pretty(&note)?;
        let size = (audio.len() + text.len()) as u64;
        if self.used + size > self.max_bytes {
            self.used = size_of_folder(&self.dir);
        }
        if self.used + size > self.max_bytes {
            return Err(io::Error::other("the folder has reached max_bytes"));
        }
        fs::create_dir_all(&self.dir)?;
        self.used += size;
        fs::write(self.dir.join(&note.file), audio)?;
        fs::write(self.dir.join(format!("{stem}.json")), text)
    }
}

/// The newest first. With an `owner`, only those that were left for it. It blocks.
#[cfg(any(feature = "console", feature = "web"))]
pub(crate) fn notes(dir: Option<&Path>, owner: Option<&str>) -> impl Iterator<Item = Note> {
    let clue = owner.map(|owner| format!("-to-{}-from-", plain(owner))).unwrap_or_default();
    let files = dir
        .into_iter()
        .flat_map(fs::read_dir)
        .flatten()
        .flatten()
        .filter(|file| file.file_name().to_string_lossy().contains(&clue));
    let mut paths: Vec<_> =
        files.map(|file| file.path()).filter(|path| path.extension() == Some("json".as_ref())).collect();
    // Their names start with the time.
    paths.sort_unstable();
    let notes =
        paths.into_iter().rev().filter_map(|path| serde_json::from_slice::<Note>(&fs::read(path).ok()?).ok());
    notes.filter(move |note| owner.is_none_or(|owner| note.user == owner))
}

/// The path and the media type of a recording's sound, if this can be the name of one.
#[cfg(any(feature = "console", feature = "web"))]
pub(crate) fn sound_named(dir: Option<&Path>, name: &str) -> Option<(PathBuf, &'static str)> {
    let is_plain = name.chars().all(|c| c.is_ascii_alphanumeric() || "+-_.".contains(c));
    Some((dir?.join(name), audio_file::media_type(name.rsplit_once('.').filter(|_| is_plain)?.1)?))
}
