//! The plugins' tables, kept in the store. Every change is written there first, and takes effect as it is read back,
//! so all nodes of a cluster end with the same tables. Everything here blocks.

#[cfg(feature = "console")]
mod edits;
mod files;
mod mirror;
mod rows;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::{Sender, channel};
use std::time::Duration;

use parking_lot::Mutex;
use talkburst_policy::stepwise::lower_thread_priority;
use talkburst_policy::{Table, TableError, Tables};

#[cfg(feature = "console")]
pub(crate) use self::edits::TableStatus;
use self::files::Files;
#[cfg(feature = "cli")]
pub(crate) use self::files::read_file;
use self::mirror::Mirror;
use self::rows::{FileVersion, Generation, Head, Place};
use crate::config::ConfigError;
use crate::store::{self, Row, Store};
use crate::{Config, Error};

const PART_BYTES: usize = 128 * 1024;
const SMALL_ROWS_AT_ONCE: usize = 500;
/// A load that has not been swapped in after this long was cut short, and its parts are deleted.
const ABANDONED_AFTER: Duration = Duration::from_secs(3600);
const ECHO_TIME: Duration = Duration::from_secs(30);

pub(crate) struct StoredTables {
    live: Tables,
    store: Option<Store>,
    mirrors: Mutex<BTreeMap<String, Mirror>>,
    files: Files,
    /// In a cluster, our own changes come back from the feed, in their place among those of other nodes.
    is_fed: AtomicBool,
    awaited: Mutex<Vec<(Row, Sender<()>)>>,
    /// Held for the whole of a load or a removal.
    loading: Mutex<()>,
}

fn refused(name: &str, TableError { line, cause, .. }: TableError) -> ConfigError {
    let place = line.map(|line| format!(", line {line}")).unwrap_or_default();
    ConfigError::new(format!("table {}{place}: {cause}", name.escape_debug()))
}

/// Runs long work on a thread that gives way to signalling and media.
fn in_background<T: Send>(work: impl FnOnce() -> Result<T, Error> + Send) -> Result<T, Error> {
    std::thread::scope(|scope| {
        let humbly = || {
            lower_thread_priority(10);
            work()
        };
        let thread = std::thread::Builder::new().name("tables".into()).spawn_scoped(scope, humbly);
        thread.map_err(Error::Thread)?.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

impl StoredTables {
    /// Puts the tables among `rows` in service, and then those files that have changed since they were stored.
    pub fn open(
        live: Tables,
        store: Option<Store>,
        rows: &[Row],
        config: &Config,
    ) -> Result<Arc<Self>, Error> {
        let (mirrors, files, is_fed, awaited, loading) = Default::default();
        let tables = Arc::new(Self { live, store, mirrors, files, is_fed, awaited, loading });
        if let (Some(cause), Some(store)) = (tables.take_in(rows).pop(), &tables.store) {
            return Err(store.unusable(cause));
        }
        tables.start_files(config)?;
        Ok(tables)
    }

    /// Takes the changes of all nodes, until there are no more.
    #[cfg(feature = "redis")]
    pub fn follow_feed(&self, feed: &std::sync::mpsc::Receiver<Row>) {
        lower_thread_priority(10);
        self.is_fed.store(true, SeqCst);
        for first in feed {
            let rows: Vec<_> = [first].into_iter().chain(feed.try_iter().take(1024)).collect();
            self.take_in(&rows).iter().for_each(|cause| tracing::error!("the cluster's store: {cause}"));
            self.awaited
                .lock()
                .extract_if(.., |(row, _)| rows.contains(row))
                .for_each(|(_, heard)| _ = heard.send(()));
        }
    }

    /// Returns what is damaged.
    fn take_in(&self, rows: &[Row]) -> Vec<String> {
        let (mut mirrors, mut changed, mut faults) = (self.mirrors.lock(), BTreeSet::new(), Vec::new());
        let mut note =
            |name: &str, cause| faults.push(format!("its table {} is damaged: {cause}", name.escape_debug()));
        for row in rows.iter().filter(|row| row.table == store::Table::Lookups) {
            let Some((name, place)) = Place::of(&row.address) else { continue };
            mirrors
                .entry(name.to_owned())
                .or_default()
                .take_in(place, row.json.as_deref())
                .unwrap_or_else(|cause| note(name, cause));
            changed.insert(name);
        }
        for name in changed {
            let Some(mirror) = mirrors.get_mut(name) else { continue };
            match mirror.settle() {
                Ok(true) => self.swap_in(name, mirror),
                Ok(false) => {}
                Err(cause) => note(name, cause),
            }
        }
        mirrors.retain(|_, mirror| !mirror.is_empty());
        faults
    }

    fn swap_in(&self, name: &str, mirror: &Mirror) {
        let table = mirror.serving.as_ref().map(|(_, table)| table);
        self.live.set(name, table.cloned());
        match table {
            Some(table) => tracing::info!("table {name} loaded: {} rows", table.count()),
            None => tracing::info!("table {name} removed"),
        }
    }

    /// Returns once the rows are stored, and in force on this node.
    fn write(&self, rows: &[Row]) -> Result<(), Error> {
        let (Some(store), Some(last), true) = (&self.store, rows.last(), self.is_fed.load(SeqCst)) else {
            // Nothing else orders two changes to one row.
            let _in_turn = self.awaited.lock();
            self.store.iter().try_for_each(|store| store.write_all(rows))?;
            self.take_in(rows);
            return Ok(());
        };
        let (heard, echo) = channel();
        self.awaited.lock().push((last.clone(), heard));
        let unheard = |_| store.unusable("a change was written, and has not come back to this node".into());
        let outcome = store.write_all(rows).and_then(|()| echo.recv_timeout(ECHO_TIME).map_err(unheard));
        if outcome.is_err() {
            self.awaited.lock().extract_if(.., |(row, _)| row == last).next();
        }
        outcome
    }

    fn with_mirror<T>(&self, name: &str, read: impl FnOnce(&Mirror) -> T) -> T {
        read(self.mirrors.lock().get(name).unwrap_or(&Mirror::default()))
    }

    /// Reads CSV or JSON, and swaps it in.
    pub fn replace(&self, name: &str, contents: &[u8]) -> Result<(), Error> {
        in_background(|| {
            let table = Tables::check_name(name)
                .and_then(|()| Table::read(contents))
                .map_err(|error| refused(name, error))?;
            self.store_whole(name, table, None)
        })
    }

    fn store_whole(&self, name: &str, table: Table, file: Option<FileVersion>) -> Result<(), Error> {
        let (_loading, table, generation) = (self.loading.lock(), Arc::new(table), Generation::new());
        let prepare = |table| self.mirrors.lock().entry(name.to_owned()).or_default().prepared = table;
        prepare(Some((generation, table.clone())));
        let write = || {
            let parts = self.write_parts(name, generation, &table)?;
            let (old, old_file) = self.with_mirror(name, |mirror| {
                (mirror.generation(), mirror.head.clone().and_then(|head| head.file))
            });
            self.write(&[Place::Head.holding(name, Head { generation, parts, file: file.or(old_file) })])
                .map(|()| old)
        };
        let replaced = write();
        prepare(None);
        self.sweep(name, replaced?);
        Ok(())
    }

    /// Returns how many there are.
    fn write_parts(&self, name: &str, generation: Generation, table: &Table) -> Result<usize, Error> {
        let mut parts = table.parts(PART_BYTES).take_while(|_| self.store.is_some());
        parts.try_fold(0, |index, part| {
            self.write(&[Place::Part(generation, index).holding(name, part)]).map(|()| index + 1)
        })
    }

    /// Deletes a generation that has been replaced, and any that was abandoned. What is left now goes the next time.
    fn sweep(&self, name: &str, replaced: Generation) {
        let unwanted = |mirror: &Mirror, generation: Generation| {
            (generation == replaced || generation.age() > ABANDONED_AFTER)
                && generation != mirror.generation()
        };
        let _ =
            self.write_many(self.with_mirror(name, |mirror| {
                mirror.deletions(name, |generation| unwanted(mirror, generation))
            }));
    }

    fn write_many(&self, rows: Vec<Row>) -> Result<(), Error> {
        rows.chunks(SMALL_ROWS_AT_ONCE).try_for_each(|rows| self.write(rows))
    }

    fn remove_whole(&self, name: &str) -> Result<(), Error> {
        let _loading = self.loading.lock();
        // First, or it would take the head's place.
        self.write_many(self.with_mirror(name, |mirror| {
            mirror.deletions(name, |generation| generation == Generation::default())
        }))?;
        let old = self.with_mirror(name, Mirror::generation);
        self.write(&[Place::Head.emptied(name)])?;
        self.sweep(name, old);
        Ok(())
    }
}
