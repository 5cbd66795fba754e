//! Backing up and restoring the store of one node.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, chown};
use std::path::{Path, PathBuf};

use rusqlite::{Connection, OpenFlags};

use super::Backup;
use crate::store::sqlite::{Sqlite, TABLES, beside, check, explain, lock, rows_in};
use crate::store::{Backend, Table, unguarded};

pub(super) fn take(path: &Path) -> Result<Backup, String> {
    fs::metadata(path).map_err(|error| error.to_string())?;
    let mut database =
        Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY).map_err(explain)?;
    let (schema, mut rows) = (check(&database)?, rows_in(&mut database).map_err(explain)?);
    rows.retain(|row| row.table != Table::Sessions);
    Backup { rows, plugins: Vec::new() }.migrated_from(schema)
}

fn unless_missing(outcome: io::Result<()>) -> io::Result<()> {
    outcome.or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

/// The old file is not opened, so it may be damaged.
pub(super) fn restore(path: &Path, backup: &Backup, suffix: &str) -> Result<Option<PathBuf>, String> {
    let path =
        &path.canonicalize().or_else(|_| std::path::absolute(path)).map_err(|error| error.to_string())?;
    let (_lock, folder) = (
        lock(path).map_err(|cause| format!("{cause}; stop the server first"))?,
        path.parent().unwrap_or(path),
    );
    let drafts = tempfile::tempdir_in(folder).map_err(|error| error.to_string())?;
    let (draft, kept) = (drafts.path().join("store"), path.exists().then(|| beside(path, suffix)));
    let rows = unguarded(backup.rows.iter().filter(|row| TABLES.contains(&row.table)).cloned());
    Sqlite::open(&draft)?.write(&rows)?;
    let swap = || {
        // Root may restore for a server that runs as another user. Nobody else may give a file away, or needs to.
        let owner = fs::metadata(path).or_else(|_| fs::metadata(folder))?;
        for file in [draft.clone(), beside(path, "-lock")] {
            let _ = chown(file, Some(owner.uid()), Some(owner.gid()));
        }
        kept.iter().try_for_each(|kept| fs::hard_link(path, kept))?;
        // The log that a crash has left would be played over the new file.
        unless_missing(fs::rename(beside(path, "-wal"), beside(path, &format!("{suffix}-wal"))))?;
        unless_missing(fs::remove_file(beside(path, "-shm")))?;
        fs::rename(&draft, path)?;
        File::open(folder)?.sync_all()
    };
    swap().map(|()| kept.clone()).map_err(|error| error.to_string())
}
