//! What the store holds of one table. Its rows may come in any order, and more than once.

use std::collections::BTreeMap;
use std::sync::Arc;

use talkburst_policy::Table;

use super::rows::{Generation, Head, Place, content};
use crate::store::Row;

#[derive(Default)]
struct Contents {
    /// Their text is let go once the generation is in service.
    parts: BTreeMap<usize, Option<String>>,
    edits: BTreeMap<String, Option<Vec<String>>>,
}

#[derive(Default)]
pub(super) struct Mirror {
    pub head: Option<Head>,
    generations: BTreeMap<Generation, Contents>,
    pub serving: Option<(Generation, Arc<Table>)>,
    /// A table that this node is storing, and so need not put together again.
    pub prepared: Option<(Generation, Arc<Table>)>,
}

impl Mirror {
    /// The one that edits belong to.
    pub fn generation(&self) -> Generation {
        self.head.as_ref().map(|head| head.generation).unwrap_or_default()
    }

    pub fn is_empty(&self) -> bool {
        self.head.is_none() && self.generations.is_empty() && self.prepared.is_none()
    }

    pub fn take_in(&mut self, place: Place<'_>, json: Option<&str>) -> Result<(), String> {
        let in_service = |generation| {
            self.serving.as_ref().filter(|(serving, _)| *serving == generation).map(|(_, table)| table)
        };
        match (place, json) {
            (Place::Head, _) => self.head = json.map(content).transpose()?,
            (Place::Part(generation, index), Some(json)) => {
                let is_at_hand =
                    self.serving.iter().chain(&self.prepared).any(|(known, _)| *known == generation);
                let text = if is_at_hand { None } else { Some(content(json)?) };
                self.generations.entry(generation).or_default().parts.insert(index, text);
            }
            (Place::Edit(generation, key), Some(json)) => {
                let values: Option<Vec<String>> = content(json)?;
                in_service(generation).into_iter().for_each(|table| table.edit(key, values.clone()));
                self.generations.entry(generation).or_default().edits.insert(key.to_owned(), values);
            }
            (Place::Part(generation, index), None) => {
                self.forget(generation, |contents| drop(contents.parts.remove(&index)))
            }
            (Place::Edit(generation, key), None) => {
                self.forget(generation, |contents| drop(contents.edits.remove(key)))
            }
        }
        Ok(())
    }

    fn forget(&mut self, generation: Generation, remove: impl FnOnce(&mut Contents)) {
        self.generations.get_mut(&generation).map(remove);
        self.generations.retain(|_, contents| !contents.parts.is_empty() || !contents.edits.is_empty());
    }

    /// Puts the generation that the head names in service, once all of it has come. Returns whether `serving` has changed.
    pub fn settle(&mut self) -> Result<bool, String> {
        let (wanted, parts) = (self.generation(), self.head.as_ref().map(|head| head.parts));
        if parts.is_none() && !self.generations.contains_key(&wanted) {
            return Ok(self.serving.take().is_some());
        }
        if self.serving.as_ref().is_some_and(|(serving, _)| *serving == wanted) {
            return Ok(false);
        }
        let nothing = &mut Contents::default();
        let contents = self.generations.get_mut(&wanted).unwrap_or(nothing);
        let texts = || contents.parts.values().flatten().map(String::as_str);
        let table = match self.prepared.take_if(|(prepared, _)| *prepared == wanted) {
            Some((_, table)) => table,
            None if texts().count() < parts.unwrap_or(0) => return Ok(false),
            None => Arc::new(Table::from_parts(texts()).map_err(|error| error.to_string())?),
        };
        contents.parts.values_mut().for_each(|text| *text = None);
        contents.edits.iter().for_each(|(key, values)| table.edit(key, values.clone()));
        self.serving = Some((wanted, table));
        Ok(true)
    }

    /// The changes that delete each generation which is `unwanted`.
    pub fn deletions(&self, name: &str, unwanted: impl Fn(Generation) -> bool) -> Vec<Row> {
        let mut rows = Vec::new();
        for (generation, contents) in self.generations.iter().filter(|(generation, _)| unwanted(**generation))
        {
            rows.extend(contents.parts.keys().map(|index| Place::Part(*generation, *index).emptied(name)));
            rows.extend(contents.edits.keys().map(|key| Place::Edit(*generation, key).emptied(name)));
        }
        rows
    }
}
