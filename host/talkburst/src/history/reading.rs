//! Finding, reading and deleting entries. Everything here blocks.

use std::fs;
use std::path::{Path, PathBuf};

use chrono::Utc;
use serde_json::{Value, json};
use talkburst_poc::Directory;

use super::History;
use super::entry::{Entry, VERSION, files_in, hours_in, path_of, time_in_id};

/// A search reads no more notes than this, so that it ends soon however little it finds.
const MAX_READ: usize = 20_000;

fn read(path: &Path) -> Option<Entry> {
    let is_sound = |entry: &Entry| {
        entry.version == VERSION
            && entry.extension.iter().all(|text| text.bytes().all(|byte| byte.is_ascii_alphanumeric()))
    };
    serde_json::from_slice(&fs::read(path).ok()?).ok().filter(is_sound)
}

impl History {
    fn expired(&self) -> String {
        time_in_id(Utc::now() - self.max_age)
    }

    /// The newest first. `before` is an id, or the start of one.
    pub fn entries(&self, group: Option<&str>, before: Option<&str>) -> impl Iterator<Item = Entry> {
        let (expired, is_before) =
            (self.expired(), move |name: &str| before.is_none_or(|before| name < before));
        let hours = self.dir.iter().flat_map(move |dir| {
            hours_in(dir).into_iter().rev().filter(move |hour| is_before(hour)).map(|hour| dir.join(hour))
        });
        let id = |path: &PathBuf| path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
        hours
            .flat_map(move |hour| files_in(&hour, group).into_iter().rev())
            .filter(move |path| path.extension() == Some("json".as_ref()) && is_before(&id(path)))
            .take_while(move |path| id(path) >= expired)
            .take(MAX_READ)
            .filter_map(move |path| read(&path).filter(|entry| self.note_of(&entry.id) == Some(path)))
    }

    fn note_of(&self, id: &str) -> Option<PathBuf> {
        path_of(self.dir.as_ref()?, id).filter(|_| *id >= *self.expired())
    }

    pub fn entry(&self, id: &str) -> Option<Entry> {
        read(&self.note_of(id)?)
    }

    pub fn content(&self, entry: &Entry) -> Option<Vec<u8>> {
        let file = || fs::read(self.note_of(&entry.id)?.with_extension(entry.extension.as_ref()?)).ok();
        entry.text.clone().map(String::into_bytes).or_else(file)
    }

    #[cfg(feature = "console")]
    pub fn delete(&self, entry: &Entry) -> Result<(), crate::Error> {
        let Some(note) = self.note_of(&entry.id) else { return Ok(()) };
        let is_real = |error: &std::io::Error| error.kind() != std::io::ErrorKind::NotFound;
        for path in
            entry.extension.iter().map(|extension| note.with_extension(extension)).chain([note.clone()])
        {
            if let Some(error) = fs::remove_file(&path).err().filter(is_real) {
                return Err(crate::Error::File(path, error));
            }
        }
        Ok(())
    }
}

impl Entry {
    pub fn view(&self, directory: &Directory) -> Value {
        let name_of = |address: &str| {
            let address = address.parse().ok()?;
            directory
                .user(&address)
                .and_then(|user| user.nick_name.clone())
                .or_else(|| directory.group(&address)?.name.clone())
        };
        json!({
            "id": self.id,
            "kind": if self.seconds.is_some() { "burst" } else { "message" },
            "group": self.group,
            "group_name": name_of(&self.group),
            "session": self.session,
            "talker": self.talker,
            "talker_name": if self.talker == self.group { Some("Announcement".into()) } else { name_of(&self.talker) },
            "time": self.time,
            "seconds": self.seconds,
            "media_type": self.media_type,
            "text": self.text,
            "file_name": self.file_name,
            "has_content": self.extension.is_some() || self.text.is_some(),
        })
    }

    /// What its sender has called a message is never sent as its type, or a browser might run it.
    pub fn content_type(&self) -> &'static str {
        let audio = self.extension.as_deref().and_then(crate::media::audio_file::media_type);
        audio
            .or(self.text.as_ref().map(|_| "text/plain; charset=utf-8"))
            .unwrap_or("application/octet-stream")
    }

    /// A member hears again only what it could have heard then.
    #[cfg(feature = "web")]
    pub fn is_for(&self, user: &talkburst_poc::Address, directory: &Directory) -> bool {
        let Some(group) = self.group.parse().ok().and_then(|group| directory.group(&group)) else {
            return false;
        };
        group.is_recorded
            && group.has_member(user)
            && self.audience.as_ref().is_none_or(|audience| audience.iter().any(|one| one == user.as_str()))
            && (!self.from_fleet || group.dispatchers.contains(user) || self.talker == user.as_str())
    }
}
