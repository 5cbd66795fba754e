//! What the built-in box has recorded.

use std::fs;

use axum::Json;
use axum::extract::{Path, Query, State};
use axum::http::header;
use axum::response::{IntoResponse, Response};
use serde_json::json;

use super::{Answer, Filter, Problem, Server};
use crate::media::recordings::Note;
use crate::server::blocking;

pub(super) async fn list(State(server): Server, Query(filter): Query<Filter>) -> Answer {
    let notes = blocking(move || {
        let files = server.started_with.network_box.dir.iter().flat_map(fs::read_dir).flatten().flatten();
        let mut paths: Vec<_> =
            files.map(|file| file.path()).filter(|path| path.extension() == Some("json".as_ref())).collect();
        // Their names start with the time.
        paths.sort_unstable();
        let notes =
            paths.iter().rev().filter_map(|path| serde_json::from_slice::<Note>(&fs::read(path).ok()?).ok());
        let wanted = |note: &Note| note.user.contains(&filter.search) || note.talker.contains(&filter.search);
        notes.filter(wanted).take(filter.limit).map(|note| json!(note)).collect()
    });
    Ok(Json(notes.await?))
}

pub(super) async fn audio(State(server): Server, Path(name): Path<String>) -> Answer<Response> {
    let is_plain = name.chars().all(|c| c.is_ascii_alphanumeric() || "+-_.".contains(c));
    let kind = match name.rsplit_once('.') {
        Some((_, "wav")) if is_plain => "audio/wav",
        Some((_, "amr")) if is_plain => "audio/amr",
        Some((_, "awb")) if is_plain => "audio/amr-wb",
        Some((_, "opus")) if is_plain => "audio/ogg",
        _ => return Err(Problem::missing("recording", &name)),
    };
    let path = server.started_with.network_box.dir.as_ref().map(|dir| dir.join(&name));
    let audio =
        blocking(|| fs::read(path?).ok()).await?.ok_or_else(|| Problem::missing("recording", &name))?;
    Ok(([(header::CONTENT_TYPE, kind)], audio).into_response())
}
