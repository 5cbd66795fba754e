//! What is stored of presence: each contact and each publication by itself, so that two nodes can change two of one
//! user's at the same time.

use super::{Binding, Change, Half, Presence, Publication};

/// One of a user's contacts or publications, under its key. With `None` there is none under that key.
#[derive(Clone, Debug, PartialEq)]
pub enum Stored {
    Contact(String, Option<Binding>),
    Settings(String, Option<Publication>),
}

/// Both have the same key.
#[derive(Clone, Debug, PartialEq)]
pub struct Edit {
    pub before: Stored,
    pub after: Stored,
    /// The device itself has asked for this deletion, so it goes for whatever is stored, seen or not.
    pub is_withdrawal: bool,
}

trait Entry: Clone + PartialEq {
    fn key(&self) -> String;
    fn order(&self) -> u64;
    fn stored(key: String, entry: Option<Self>) -> Stored;
}

impl Entry for Binding {
    fn key(&self) -> String {
        format!("{}{}", self.device(), if self.is_box() { "-box" } else { "" })
    }

    fn order(&self) -> u64 {
        self.order
    }

    fn stored(key: String, entry: Option<Self>) -> Stored {
        Stored::Contact(key, entry)
    }
}

impl Entry for Publication {
    fn key(&self) -> String {
        self.device.map_or_else(|| format!("tag-{}", self.entity_tag), |device| device.to_string())
    }

    fn order(&self) -> u64 {
        self.order
    }

    fn stored(key: String, entry: Option<Self>) -> Stored {
        Stored::Settings(key, entry)
    }
}

impl From<Binding> for Stored {
    fn from(binding: Binding) -> Self {
        Self::Contact(binding.key(), Some(binding))
    }
}

impl From<Publication> for Stored {
    fn from(publication: Publication) -> Self {
        Self::Settings(publication.key(), Some(publication))
    }
}

fn edits<T: Entry>(before: &[T], after: &[T]) -> Vec<Edit> {
    let only_in = |own: &[T], other: &[T]| -> Vec<_> {
        own.iter().filter(|one| !other.contains(one)).map(|one| (one.key(), one.clone())).collect()
    };
    let edit = |key: String, old, new| Edit {
        before: T::stored(key.clone(), old),
        after: T::stored(key, new),
        is_withdrawal: false,
    };
    let (mut gone, mut edits) = (only_in(before, after), Vec::new());
    for (key, new) in only_in(after, before) {
        let old = gone.extract_if(.., |(own, _)| *own == key).next();
        edits.push(edit(key, old.map(|(_, old)| old), Some(new)));
    }
    edits.extend(gone.into_iter().map(|(key, old)| edit(key, Some(old), None)));
    edits
}

fn with<T: Entry>(all: &[T], key: &str, entry: Option<T>) -> Vec<T> {
    let mut all: Vec<_> = all.iter().filter(|one| one.key() != key).cloned().chain(entry).collect();
    all.sort_by_key(T::order);
    all
}

impl Change {
    pub fn edits_since(&self, before: &Half) -> Vec<Edit> {
        let mut all = match (before, &self.part) {
            (Half::Contacts(before), Half::Contacts(after)) => edits(before, after),
            (Half::Settings(before), Half::Settings(after)) => edits(before, after),
            _ => Vec::new(),
        };
        for key in self.withdrawn.iter().map(Entry::key) {
            let (is_its, after) = (
                |edit: &&mut Edit| matches!(&edit.after, Stored::Contact(own, _) if *own == key),
                Stored::Contact(key.clone(), None),
            );
            match all.iter_mut().find(is_its) {
                Some(edit) => edit.is_withdrawal = edit.after == after,
                // Another node may just have registered it.
                None => all.push(Edit { before: after.clone(), after, is_withdrawal: true }),
            }
        }
        all
    }
}

impl Presence {
    /// The half that `stored` belongs to, as it would be with that.
    pub(super) fn with(&self, stored: Stored) -> Half {
        match stored {
            Stored::Contact(key, binding) => Half::Contacts(with(&self.bindings, &key, binding)),
            Stored::Settings(key, publication) => Half::Settings(with(&self.publications, &key, publication)),
        }
    }

    pub(super) fn holds(&self, stored: &Stored) -> bool {
        match stored {
            Stored::Contact(key, binding) => {
                self.bindings.iter().find(|one| one.key() == *key) == binding.as_ref()
            }
            Stored::Settings(key, publication) => {
                self.publications.iter().find(|one| one.key() == *key) == publication.as_ref()
            }
        }
    }

    /// What deletes all of it from the store.
    pub fn deletions(&self) -> Vec<Edit> {
        [edits(&self.bindings, &[]), edits(&self.publications, &[])].concat()
    }
}
