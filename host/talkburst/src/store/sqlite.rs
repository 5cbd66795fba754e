//! The store as one SQLite file.

use std::fs::{File, OpenOptions, TryLockError};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rusqlite::{Connection, ErrorCode, OptionalExtension};

use super::{Backend, Guard, Row, SCHEMA_VERSION, Table, Write, migration, unguarded};

/// "tbst", which marks the file as ours.
const APPLICATION_ID: i64 = 0x7462_7374;
pub(super) const TABLES: [Table; 10] = [
    Table::Users,
    Table::Groups,
    Table::Contacts,
    Table::Settings,
    Table::Invitations,
    Table::Radios,
    Table::Positions,
    Table::Lookups,
    Table::Overrides,
    Table::Sessions,
];

const IN_USE: &str = "another server has it open";

pub(super) fn explain(error: rusqlite::Error) -> String {
    match error.sqlite_error_code() {
        Some(ErrorCode::DatabaseBusy) => IN_USE.into(),
        Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => damaged(&error.to_string()),
        Some(ErrorCode::SystemIoFailure) => format!("{error}; is the disk full?"),
        _ => error.to_string(),
    }
}

fn damaged(detail: &str) -> String {
    format!("it is damaged ({detail}), and is left as it is; restore it, or move it away to start empty")
}

/// A file that belongs to the store, as SQLite names them: `-wal` and the like.
pub(super) fn beside(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// Keeps other servers out for as long as the file is open. SQLite's own exclusive lock would keep a backup out too.
pub(super) fn lock(path: &Path) -> Result<File, String> {
    let path = beside(&path.canonicalize().unwrap_or_else(|_| path.to_owned()), "-lock");
    let file = OpenOptions::new().write(true).create(true).truncate(false).mode(0o600).open(&path);
    let file = file.map_err(|error| format!("{} cannot be opened: {error}", path.display()))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(IN_USE.into()),
        Err(TryLockError::Error(error)) => Err(format!("{} cannot be locked: {error}", path.display())),
    }
}

/// Whether the file is sound, and is ours or new. Returns its schema. It writes nothing.
pub(super) fn check(database: &Connection) -> Result<i64, String> {
    let ask = |query: &str| database.query_row(query, [], |row| row.get::<_, i64>(0)).map_err(explain);
    database.busy_timeout(Duration::from_secs(1)).map_err(explain)?;
    let health: String =
        database.query_row("PRAGMA quick_check(1)", [], |row| row.get(0)).map_err(explain)?;
    match ask("PRAGMA user_version")? {
        _ if health != "ok" => Err(damaged(&health.replace('\n', " "))),
        _ if ask("SELECT count(*) FROM sqlite_schema")? == 0 => Ok(SCHEMA_VERSION),
        _ if ask("PRAGMA application_id")? != APPLICATION_ID => {
            Err("it is another program's database".into())
        }
        known @ 1..=SCHEMA_VERSION => Ok(known),
        other => Err(super::other_version(other)),
    }
}

/// The rows of those tables that it has, as they were at one moment.
pub(super) fn rows_in(database: &mut Connection) -> rusqlite::Result<Vec<Row>> {
    let (snapshot, mut rows) = (database.transaction()?, Vec::new());
    for table in TABLES {
        if snapshot.table_exists(None, table.name())? {
            let mut query = snapshot.prepare(&format!("SELECT address, json FROM {}", table.name()))?;
            for row in
                query.query_map([], |row| Ok(Row { table, address: row.get(0)?, json: row.get(1)? }))?
            {
                rows.push(row?);
            }
        }
    }
    Ok(rows)
}

pub(super) struct Sqlite(Connection, #[expect(dead_code, reason = "it is the lock")] File);

impl Sqlite {
    pub fn open(path: &Path) -> Result<Self, String> {
        // It holds what proves users, so only we may read it.
        let _ = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path);
        let (lock, mut database) = (lock(path)?, Connection::open(path).map_err(explain)?);
        let is_old = check(&database)? < SCHEMA_VERSION;
        let old = if is_old { rows_in(&mut database).map_err(explain)? } else { Vec::new() };
        let converted = migration::from_schema_1(
            old.into_iter().filter(|row| migration::CHANGED.contains(&row.table)).collect(),
        )?;
        database.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL").map_err(explain)?;
        let tables: i64 = database
            .query_row("SELECT count(*) FROM sqlite_schema WHERE type = 'table'", [], |row| row.get(0))
            .map_err(explain)?;
        if is_old || tables < TABLES.len() as i64 {
            let create = |table: Table| {
                format!(
                    "CREATE TABLE IF NOT EXISTS {} (address TEXT PRIMARY KEY, json TEXT NOT NULL);",
                    table.name()
                )
            };
            let marks =
                format!("PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {SCHEMA_VERSION};");
            let emptied = migration::CHANGED
                .iter()
                .filter(|_| is_old)
                .map(|table| format!("DELETE FROM {};", table.name()));
            let migrate = || {
                let transaction = database.transaction()?;
                transaction
                    .execute_batch(&[TABLES.map(create).concat(), emptied.collect(), marks].concat())?;
                write_in(&transaction, &unguarded(converted))?;
                transaction.commit()
            };
            migrate().map_err(explain)?;
        }
        Ok(Self(database, lock))
    }
}

impl Backend for Sqlite {
    fn read(&mut self) -> Result<Vec<Row>, String> {
        rows_in(&mut self.0).map_err(explain)
    }

    fn write(&mut self, writes: &[Write]) -> Result<Vec<bool>, String> {
        let batch = self.0.transaction().map_err(explain)?;
        write_in(&batch, writes).and_then(|written| batch.commit().map(|()| written)).map_err(explain)
    }
}

fn write_in(database: &Connection, writes: &[Write]) -> rusqlite::Result<Vec<bool>> {
    let write = |(Row { table, address, json }, guard): &Write| {
        let table = table.name();
        let stored = || -> rusqlite::Result<Option<String>> {
            database
                .prepare_cached(&format!("SELECT json FROM {table} WHERE address = ?"))?
                .query_row([address], |row| row.get(0))
                .optional()
        };
        let is_allowed = match guard {
            Guard::None => true,
            Guard::Holds(text) => stored()?.is_some_and(|stored| stored.contains(text)),
            Guard::Is(seen) => stored()? == *seen,
        };
        match json {
            _ if !is_allowed => return Ok(false),
            Some(json) => database
                .prepare_cached(&format!("INSERT OR REPLACE INTO {table} VALUES (?, ?)"))?
                .execute([address, json])?,
            None => database
                .prepare_cached(&format!("DELETE FROM {table} WHERE address = ?"))?
                .execute([address])?,
        };
        Ok(true)
    };
    writes.iter().map(write).collect()
}
