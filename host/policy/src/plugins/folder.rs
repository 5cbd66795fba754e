//! Keeps the plugins in step with a folder. A file event is only a hint to look again.

use std::collections::{BTreeMap, HashMap};
use std::fs::{self, Metadata};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Weak;
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender};
use std::time::{Duration, Instant, SystemTime};

use notify::{EventKindMask, RecommendedWatcher, RecursiveMode, Watcher};

use super::Shared;
use crate::LoadError;

/// How often to look without a hint: some file systems give none, and a link's target is not watched.
const POLL: Duration = Duration::from_secs(2);
/// A burst of events is over when none has come for this long.
const QUIET: Duration = Duration::from_millis(50);
const MAX_FILE_BYTES: u64 = 256 << 20;

type Stamp = (u64, u64, i64, i64);

#[derive(Default)]
pub(super) struct Folder {
    /// Files that need not be read again while their stamp stays the same.
    settled: HashMap<String, Stamp>,
    complaint: Option<String>,
}

impl Folder {
    /// Makes the next scan read every file.
    pub fn forget(&mut self) {
        self.settled.clear();
    }

    pub fn scan(&mut self, dir: Option<&Path>, shared: &Shared) -> io::Result<()> {
        let files = dir.map_or_else(|| Ok(BTreeMap::new()), list)?;
        self.settled.retain(|name, _| files.contains_key(name));
        for (name, path) in &files {
            let metadata = fs::metadata(path);
            let stamp = metadata.as_ref().ok().and_then(stamp_of);
            if stamp.is_some() && stamp.as_ref() == self.settled.get(name) {
                continue;
            }
            let bytes = metadata.and_then(|metadata| read(path, &metadata));
            // The outcome is logged, and kept for the status.
            let _ = shared.offer(
                name,
                bytes.as_deref().map_err(|error| LoadError::Unreadable(error.to_string())),
                true,
            );
            self.settled.remove(name);
            self.settled.extend(stamp.filter(|_| bytes.is_ok()).map(|stamp| (name.clone(), stamp)));
        }
        // After loading, so that a renamed plugin is never absent.
        shared.retain_files(|name| files.contains_key(name));
        Ok(())
    }

    /// An unreadable folder changes nothing, and is reported once.
    fn scan_or_complain(&mut self, dir: Option<&Path>, shared: &Shared) {
        let complaint = self.scan(dir, shared).err().map(|error| error.to_string());
        if let (Some(cause), Some(dir)) = (&complaint, dir)
            && complaint != self.complaint
        {
            tracing::warn!(
                "the plugin folder {} cannot be read, so the plugins stay as they are: {cause}",
                dir.display()
            );
        }
        self.complaint = complaint;
    }
}

fn list(dir: &Path) -> io::Result<BTreeMap<String, PathBuf>> {
    let entries = match fs::read_dir(dir) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(BTreeMap::new()),
        entries => entries?,
    };
    let mut files = BTreeMap::new();
    for entry in entries {
        let path = entry?.path();
        let name = path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
        // Editors and copying tools keep their drafts under dot names.
        if !name.starts_with('.')
            && path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("wasm"))
        {
            files.insert(name, path);
        }
    }
    Ok(files)
}

/// `None` for a file so fresh that a second write could leave its times unchanged.
fn stamp_of(file: &Metadata) -> Option<Stamp> {
    let now = SystemTime::UNIX_EPOCH.elapsed().ok()?.as_secs();
    (now.abs_diff(file.ctime().unsigned_abs()) > 1)
        .then(|| (file.ino(), file.len(), file.ctime(), file.ctime_nsec()))
}

fn read(path: &Path, file: &Metadata) -> io::Result<Vec<u8>> {
    if !file.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    if file.len() > MAX_FILE_BYTES {
        return Err(io::Error::other("it is larger than 256 MB"));
    }
    fs::read(path)
}

/// Runs until the plugins are dropped.
pub(super) fn watch(shared: &Weak<Shared>, hint: SyncSender<()>, hints: &Receiver<()>) {
    // Not accesses, since our own reading is one.
    let changes = notify::Config::default().with_event_kinds(EventKindMask::CORE);
    let mut watcher = RecommendedWatcher::new(move |_| _ = hint.try_send(()), changes)
        .inspect_err(|error| {
            tracing::warn!("file events are not available, so the plugin folder is polled: {error}")
        })
        .ok();
    let mut watched: Option<(PathBuf, u64)> = None;
    while let Some(shared) = shared.upgrade() {
        let dir = shared.registry.lock().options.dir.clone();
        let wanted = dir
            .clone()
            .and_then(|dir| Some((fs::metadata(&dir).ok()?.ino(), dir)))
            .map(|(inode, dir)| (dir, inode));
        if let Some(watcher) = watcher.as_mut().filter(|_| watched != wanted) {
            watched.iter().for_each(|(old, _)| drop(watcher.unwatch(old)));
            watched = wanted.filter(|(dir, _)| watcher.watch(dir, RecursiveMode::NonRecursive).is_ok());
        }
        shared.folder.lock().scan_or_complain(dir.as_deref(), &shared);
        drop(shared);
        match hints.recv_timeout(POLL) {
            Err(RecvTimeoutError::Disconnected) => return,
            Err(RecvTimeoutError::Timeout) => {}
            Ok(()) => {
                let began = Instant::now();
                while began.elapsed() < POLL && hints.recv_timeout(QUIET).is_ok() {}
            }
        }
    }
}
