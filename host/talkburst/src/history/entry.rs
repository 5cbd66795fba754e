//! One talk burst or message in the history: its note, and where its files lie.

use std::path::{Path, PathBuf};

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

pub(super) const VERSION: u32 = 1;
const HOUR: usize = "20261224T22".len();

#[derive(Serialize, Deserialize)]
pub(crate) struct Entry {
    pub version: u32,
    pub id: String,
    pub group: String,
    pub session: Option<String>,
    /// An alias, if the talker was anonymous.
    pub talker: String,
    pub time: DateTime<Utc>,
    /// How long a burst lasts. A message has none.
    pub seconds: Option<f64>,
    pub media_type: String,
    /// Of the file beside the note. A short text has none, and nor has a message that was too large to keep.
    pub extension: Option<String>,
    pub text: Option<String>,
    /// What its sender has called a file.
    pub file_name: Option<String>,
    /// Those whom it was for, if that was not the whole group.
    pub audience: Option<Vec<String>>,
    /// Only the dispatchers have heard it.
    pub from_fleet: bool,
}

/// An address may hold anything, so its folder is named by its digest.
pub(super) fn folder_of(group: &str) -> String {
    hex::encode(&Sha256::digest(group)[..8])
}

/// Ids are in the order of their times, and begin so.
pub(super) fn time_in_id(time: DateTime<Utc>) -> String {
    time.format("%Y%m%dT%H%M%S%3f").to_string()
}

pub(super) fn new_id(time: DateTime<Utc>, group: &str) -> String {
    format!("{}-{}-{:08x}", time_in_id(time), folder_of(group), rand::random::<u32>())
}

/// That of its note. `None` for text that is no id, so that none can lead out of `dir`.
pub(super) fn path_of(dir: &Path, id: &str) -> Option<PathBuf> {
    let is_plain = id.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
    let group = id.split('-').nth(1).filter(|group| is_plain && group.len() == 16)?;
    Some(dir.join(id.get(..HOUR)?).join(group).join(id).with_extension("json"))
}

pub(super) fn names_in(dir: &Path) -> impl Iterator<Item = String> + use<> {
    std::fs::read_dir(dir)
        .into_iter()
        .flatten()
        .flatten()
        .filter_map(|file| file.file_name().into_string().ok())
}

/// The oldest first. Whatever else is in the folder is not ours.
pub(super) fn hours_in(dir: &Path) -> Vec<String> {
    let is_hour = |name: &String| {
        name.len() == HOUR
            && name
                .bytes()
                .enumerate()
                .all(|(at, byte)| if at == 8 { byte == b'T' } else { byte.is_ascii_digit() })
    };
    let mut hours: Vec<_> = names_in(dir).filter(is_hour).collect();
    hours.sort();
    hours
}

/// The files of one hour, of one group or of all, the oldest first.
pub(super) fn files_in(hour: &Path, group: Option<&str>) -> Vec<PathBuf> {
    let folders: Vec<_> = group.map_or_else(|| names_in(hour).collect(), |group| vec![folder_of(group)]);
    let files_of = |folder: String| {
        let folder = hour.join(folder);
        names_in(&folder).map(move |name| folder.join(name))
    };
    let mut files: Vec<_> = folders.into_iter().flat_map(files_of).collect();
    files.sort_by_cached_key(|path| path.file_name().map(ToOwned::to_owned));
    files
}
