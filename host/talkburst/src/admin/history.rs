//! What was said and written in recorded groups.

use axum::Json;
use axum::extract::{Path, Query, State};
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use serde::Deserialize;
use serde_json::{Value, json};
use talkburst_poc::Address;

use super::change_log::{Noted, noted};
use super::{Answer, Problem, Server};
use crate::server::blocking;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Page {
    group: Option<String>,
    before: Option<String>,
    #[serde(default)]
    find: String,
    limit: Option<usize>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct OfGroup {
    group: String,
}

pub(super) async fn list(State(server): Server, Query(page): Query<Page>) -> Answer {
    let group: Option<Address> = page.group.map(|group| group.parse()).transpose().map_err(Problem::bad)?;
    let (directory, wanted) = (server.directory().await?, page.find.trim().to_lowercase());
    let is_found = move |view: &Value| {
        ["group", "group_name", "talker", "talker_name", "text", "file_name"]
            .iter()
            .any(|key| view[key].as_str().is_some_and(|text| text.to_lowercase().contains(&wanted)))
    };
    let find = move || {
        let entries = server.history.entries(group.as_ref().map(Address::as_str), page.before.as_deref());
        entries.map(|entry| entry.view(&directory)).filter(is_found).take(page.limit.unwrap_or(200)).collect()
    };
    Ok(Json(blocking(find).await?))
}

pub(super) async fn content(State(server): Server, Path(id): Path<String>) -> Answer<impl IntoResponse> {
    let read = move || {
        let found = server.history.entry(&id).and_then(|entry| {
            Some(([(header::CONTENT_TYPE, entry.content_type())], server.history.content(&entry)?))
        });
        found.ok_or_else(|| Problem::missing("kept content", &id))
    };
    blocking(read).await?
}

pub(super) async fn remove(State(server): Server, Path(id): Path<String>) -> Answer<Noted<StatusCode>> {
    let remove = move || {
        let entry = server.history.entry(&id).ok_or_else(|| Problem::missing("entry", &id))?;
        server.history.delete(&entry)?;
        Ok(noted(format!("of {} in {}", entry.talker, entry.group), StatusCode::NO_CONTENT))
    };
    blocking(remove).await?
}

pub(super) async fn remove_all(
    State(server): Server,
    Query(OfGroup { group }): Query<OfGroup>,
) -> Answer<Noted> {
    let group: Address = group.parse().map_err(Problem::bad)?;
    let remove = move || {
        let mut deleted = 0;
        // One search finds only so many.
        while let count @ 1.. = server
            .history
            .entries(Some(group.as_str()), None)
            .try_fold(0_u64, |count, entry| server.history.delete(&entry).map(|()| count + 1))?
        {
            deleted += count;
        }
        Ok(noted(format!("{deleted} entries of {group}"), Json(json!({ "deleted": deleted }))))
    };
    blocking(remove).await?
}
