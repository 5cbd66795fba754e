//! The operator's tables, which plugins read with `lookup`.

mod json;
mod packed;
mod spreadsheet;

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::RwLock;

use self::packed::{Packed, Packer};
use crate::wit::host::Row;

/// Why a table cannot be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}{cause}", line.map(|line| format!("line {line}: ")).unwrap_or_default())]
#[non_exhaustive]
pub struct TableError {
    /// Counted from 1.
    pub line: Option<usize>,
    /// In plain words.
    pub cause: String,
}

impl TableError {
    fn new(cause: impl Into<String>) -> Self {
        Self { line: None, cause: cause.into() }
    }

    fn at(line: usize, cause: impl Into<String>) -> Self {
        Self { line: Some(line), cause: cause.into() }
    }
}

/// The rows that were loaded together, and those that have been changed one by one since.
#[derive(Default)]
#[doc(hidden)]
pub struct Table {
    loaded: Packed,
    /// `None` for a row that is deleted.
    edits: RwLock<BTreeMap<String, Option<Vec<String>>>>,
}

fn row_of(key: &str, values: impl IntoIterator<Item = String>) -> Row {
    let mut values = values.into_iter();
    Row { key: key.to_owned(), value: values.next().unwrap_or_default(), rest: values.collect() }
}

impl Table {
    /// The most that a file or an upload may hold.
    pub const MAX_BYTES: usize = 256 << 20;

    /// Reads JSON, or what a spreadsheet exports.
    pub fn read(bytes: &[u8]) -> Result<Self, TableError> {
        if bytes.len() > Self::MAX_BYTES {
            return Err(TableError::new("it is larger than 256 MiB"));
        }
        let (text, mut packer) = (spreadsheet::decode(bytes)?, Packer::default());
        if json::is_json(&text) {
            json::read(&text, &mut packer)?;
        } else {
            spreadsheet::read(&text, |line, cells| {
                packer.push(line, cells[0], cells[1..].iter().copied()).map(|()| true)
            })?;
        }
        Ok(Self { loaded: packer.finish()?, edits: RwLock::default() })
    }

    /// Reads what a spreadsheet exports, and gives `take` each row with the number of its line. That returns `false` for a title.
    pub fn read_rows(
        bytes: &[u8],
        take: impl FnMut(usize, &[&str]) -> Result<bool, String>,
    ) -> Result<(), TableError> {
        spreadsheet::read(&spreadsheet::decode(bytes)?, take)
    }

    /// Reads what one row has after its key: JSON as in a whole table, or else plain text.
    pub fn read_row(key: &str, bytes: &[u8]) -> Result<Row, TableError> {
        let text = spreadsheet::decode(bytes)?;
        let is_json = json::is_json(&text) || text.trim_start().starts_with('"');
        let values = if is_json { json::read_values(&text)? } else { vec![text.into_owned()] };
        let mut packer = Packer::default();
        packer.push(1, key, values.iter().map(String::as_str)).map_err(TableError::new)?;
        let row = packer.finish()?.rows().next().map(|(key, values)| row_of(key, values.map(str::to_owned)));
        row.ok_or_else(|| TableError::new("the row has no key"))
    }

    /// The loaded rows as pieces of text of about this size, for `from_parts`. They are stored, so their form is fixed.
    pub fn parts(&self, bytes: usize) -> impl Iterator<Item = String> {
        self.loaded.parts(bytes)
    }

    pub fn from_parts<'a>(parts: impl Iterator<Item = &'a str>) -> Result<Self, TableError> {
        Ok(Self { loaded: Packed::from_parts(parts)?, edits: RwLock::default() })
    }

    /// Sets what a row has after its key, or deletes the row.
    pub fn edit(&self, key: &str, values: Option<Vec<String>>) {
        self.edits.write().insert(key.to_owned(), values);
    }

    /// The first rows, by key, that have this text in any cell.
    pub fn search(&self, text: &str, limit: usize) -> Vec<Row> {
        let edits = self.edits.read().clone();
        let loaded = self.loaded.rows().filter(|(key, _)| !edits.contains_key(*key));
        let mut keys: Vec<_> = loaded
            .filter_map(|(key, mut values)| {
                (key.contains(text) || values.any(|value| value.contains(text))).then_some(key)
            })
            .collect();
        let has_text = |(key, values): &(&String, &Option<Vec<String>>)| {
            values.as_ref().is_some_and(|values| values.iter().chain([*key]).any(|cell| cell.contains(text)))
        };
        keys.extend(edits.iter().filter(has_text).map(|(key, _)| key.as_str()));
        if limit < keys.len() {
            keys.select_nth_unstable(limit);
            keys.truncate(limit);
        }
        keys.sort_unstable();
        keys.into_iter().filter_map(|key| self.row(key)).collect()
    }

    pub fn row(&self, key: &str) -> Option<Row> {
        match self.edits.read().get(key) {
            Some(edited) => Some(row_of(key, edited.clone()?)),
            None => Some(row_of(key, self.loaded.get(key)?.map(str::to_owned))),
        }
    }

    /// The row with the longest key that `text` begins with.
    pub fn row_by_prefix(&self, text: &str) -> Option<Row> {
        let lengths = 1..=text.len().min(packed::MAX_KEY_BYTES);
        lengths.rev().find_map(|length| self.row(text.get(..length)?))
    }

    /// How many rows it has.
    pub fn count(&self) -> usize {
        // A copy, since look-ups would wait behind an edit that waits for this.
        let edits: Vec<_> =
            self.edits.read().iter().map(|(key, values)| (key.clone(), values.is_some())).collect();
        let replaced = edits.iter().filter(|(key, _)| self.loaded.get(key).is_some()).count();
        self.loaded.len() - replaced + edits.iter().filter(|(_, is_there)| *is_there).count()
    }
}

/// Every table, by name. Clones share them.
#[derive(Clone, Default)]
#[doc(hidden)]
pub struct Tables(Arc<RwLock<BTreeMap<String, Arc<Table>>>>);

impl Tables {
    pub fn check_name(name: &str) -> Result<(), TableError> {
        let is_plain = name.chars().all(|c| c.is_alphanumeric() || "-_.".contains(c));
        if is_plain && (1..=64).contains(&name.len()) {
            Ok(())
        } else {
            Err(TableError::new(
                "a table's name must be up to 64 letters, digits, dots, dashes and underscores",
            ))
        }
    }

    pub fn get(&self, name: &str) -> Option<Arc<Table>> {
        self.0.read().get(name).cloned()
    }

    /// Puts a table in service, or with `None` takes it out.
    pub fn set(&self, name: &str, table: Option<Arc<Table>>) {
        // Freed only once the lock is open again.
        let _old = match table {
            Some(table) => self.0.write().insert(name.to_owned(), table),
            None => self.0.write().remove(name),
        };
    }

    pub fn names(&self) -> Vec<String> {
        self.0.read().keys().cloned().collect()
    }
}
