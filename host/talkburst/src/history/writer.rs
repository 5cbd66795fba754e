//! The thread that writes the history, and keeps it within its limits.

use std::collections::VecDeque;
use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender};
use std::time::{Duration, Instant};

use chrono::{DateTime, Utc};
use talkburst_media::{Recording, Scope};
use talkburst_poc::{KeptMessage, decoded, file_name, text_of};
use talkburst_policy::stepwise::lower_thread_priority;

use super::Losses;
use super::entry::{Entry, VERSION, files_in, hours_in, names_in, new_id, path_of, time_in_id};
use crate::media::audio_file;

const BETWEEN_SWEEPS: Duration = Duration::from_secs(60);
/// The operator, or another node, may have changed the folder meanwhile.
const BETWEEN_MEASUREMENTS: Duration = Duration::from_secs(600);
/// A longer text is kept as a file.
const MAX_TEXT_BYTES: usize = 16 << 10;
const BLOCK: u64 = 4096;

pub(super) enum Job {
    Burst(Box<Recording<Scope>>),
    Message(Box<KeptMessage>, DateTime<Utc>),
    Flush(SyncSender<()>),
}

pub(super) struct Writer {
    dir: PathBuf,
    max_bytes: u64,
    max_age: Duration,
    losses: Arc<Losses>,
    used: u64,
    measured: Option<Instant>,
    /// What is left of the oldest hour, as it was last listed.
    oldest: VecDeque<PathBuf>,
}

fn size_of(file: &Path) -> u64 {
    file.metadata().map_or(0, |file| file.len().next_multiple_of(BLOCK))
}

fn entry(scope: &Scope, talker: &str, time: DateTime<Utc>, media_type: &str) -> Entry {
    Entry {
        version: VERSION,
        id: new_id(time, &scope.group),
        group: scope.group.clone(),
        session: scope.session.clone(),
        talker: talker.into(),
        time,
        seconds: None,
        media_type: media_type.into(),
        extension: None,
        text: None,
        file_name: None,
        audience: scope.audience.as_deref().map(<[String]>::to_vec),
        from_fleet: scope.is_from_fleet,
    }
}

impl Writer {
    pub fn new(dir: PathBuf, max_bytes: u64, max_age: Duration, losses: Arc<Losses>) -> Self {
        Self { dir, max_bytes, max_age, losses, used: 0, measured: None, oldest: VecDeque::new() }
    }

    pub fn run(mut self, queue: &Receiver<Job>) {
        lower_thread_priority(10);
        let mut next_sweep = Instant::now();
        loop {
            if next_sweep <= Instant::now() {
                self.make_room(0);
                next_sweep = Instant::now() + BETWEEN_SWEEPS.min(self.max_age).max(Duration::from_secs(1));
            }
            let outcome = match queue.recv_timeout(next_sweep.saturating_duration_since(Instant::now())) {
                Ok(Job::Burst(burst)) => self.save_burst(&burst),
                Ok(Job::Message(message, time)) => self.save_message(*message, time),
                Ok(Job::Flush(done)) => {
                    let _ = done.send(());
                    continue;
                }
                Err(RecvTimeoutError::Timeout) => continue,
                Err(RecvTimeoutError::Disconnected) => return,
            };
            match outcome {
                Ok(()) => self
                    .losses
                    .cause
                    .lock()
                    .take()
                    .iter()
                    .for_each(|_| tracing::info!("the history is written again")),
                Err(error) => {
                    self.losses.note(format!("it cannot be kept in {}: {error}", self.dir.display()))
                }
            }
        }
    }

    fn save_burst(
        &mut self,
        Recording { mailbox: scope, talker, started, codec, payloads }: &Recording<Scope>,
    ) -> io::Result<()> {
        let (extension, audio) = audio_file::write_for_browsers(*codec, payloads)?;
        let ticks: u64 = payloads.iter().filter_map(|payload| codec.ticks_of(payload)).map(u64::from).sum();
        let entry = Entry {
            seconds: Some(ticks as f64 / f64::from(codec.clock_rate())),
            extension: Some(extension.into()),
            ..entry(
                scope,
                talker,
                Utc::now() - started.elapsed(),
                audio_file::media_type(extension).unwrap_or_default(),
            )
        };
        self.save(&entry, &audio)
    }

    fn save_message(
        &mut self,
        KeptMessage { scope, sender, description, content }: KeptMessage,
        time: DateTime<Utc>,
    ) -> io::Result<()> {
        let is_whole = content.is_some();
        let (description, content) = decoded(description, content.unwrap_or_default());
        let mut entry = Entry {
            file_name: file_name(&description),
            ..entry(&scope, &sender, time, &description.media_type())
        };
        if !talkburst_poc::Received::is_for_people(&entry.media_type) {
            return Ok(());
        }
        if is_whole
            && entry.media_type == "text/plain"
            && entry.file_name.is_none()
            && content.len() <= MAX_TEXT_BYTES
        {
            entry.text = Some(text_of(&description.content_type, &content));
        } else {
            entry.extension = is_whole.then(|| "bin".into());
        }
        self.save(&entry, &content)
    }

    fn save(&mut self, entry: &Entry, content: &[u8]) -> io::Result<()> {
        let (note, path) = (
            serde_json::to_vec(entry)?,
            path_of(&self.dir, &entry.id).ok_or(io::ErrorKind::InvalidFilename)?,
        );
        let file = entry.extension.as_ref().map(|extension| (path.with_extension(extension), content));
        // The note is last, so that no entry is listed before it is whole.
        let files: Vec<_> = file.into_iter().chain([(path.clone(), &note[..])]).collect();
        let size = files.iter().map(|(_, bytes)| (bytes.len() as u64).next_multiple_of(BLOCK)).sum();
        if size > self.max_bytes {
            return Err(io::Error::other("an entry alone is larger than max_bytes under [history]"));
        }
        self.make_room(size);
        DirBuilder::new().recursive(true).mode(0o750).create(path.parent().unwrap_or(&self.dir))?;
        let written = files.iter().try_for_each(|(path, bytes)| fs::write(path, bytes));
        match written {
            Ok(()) => self.used += size,
            Err(_) => files.iter().for_each(|(path, _)| _ = fs::remove_file(path)),
        }
        written
    }

    /// Deletes what is too old, and then the oldest until `wanted` more bytes fit.
    fn make_room(&mut self, wanted: u64) {
        let is_full = |writer: &Self| writer.used + wanted > writer.max_bytes;
        let patience = if is_full(self) { BETWEEN_SWEEPS } else { BETWEEN_MEASUREMENTS };
        if self.measured.is_none_or(|at| at.elapsed() > patience) {
            let files = hours_in(&self.dir).into_iter().flat_map(|hour| files_in(&self.dir.join(hour), None));
            (self.used, self.measured) = (files.map(|file| size_of(&file)).sum(), Some(Instant::now()));
        }
        let (expired, mut last) = (time_in_id(Utc::now() - self.max_age), None);
        while let Some(file) = self.oldest.pop_front().or_else(|| self.list_oldest()) {
            let id = file.file_stem().map(|id| id.to_string_lossy().into_owned());
            if !is_full(self) && id != last && id.as_ref().is_some_and(|id| *id >= expired) {
                return self.oldest.push_front(file);
            }
            let size = size_of(&file);
            if fs::remove_file(&file).is_err_and(|error| error.kind() != io::ErrorKind::NotFound) {
                return;
            }
            (self.used, last) = (self.used.saturating_sub(size), id);
        }
    }

    /// Returns the first of its files. Hours that are empty go on the way.
    fn list_oldest(&mut self) -> Option<PathBuf> {
        hours_in(&self.dir).into_iter().find_map(|hour| {
            let hour = self.dir.join(hour);
            self.oldest = files_in(&hour, None).into();
            if self.oldest.is_empty() {
                names_in(&hour)
                    .map(|group| hour.join(group))
                    .chain([hour.clone()])
                    .for_each(|folder| _ = fs::remove_dir(folder));
            }
            self.oldest.pop_front()
        })
    }
}
