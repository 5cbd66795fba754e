//! What the built-in box has recorded.

use std::fs;
use std::path::PathBuf;

use axum::Json;
use axum::extract::{Path, Query, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde_json::json;

use super::{Answer, Filter, Problem, Server};
use crate::media::recordings::{self, Note};
use crate::server::{Shared, blocking};

pub(super) async fn list(State(server): Server, Query(filter): Query<Filter>) -> Answer {
    let notes = blocking(move || {
        let notes = recordings::notes(server.started_with.network_box.dir.as_deref(), None);
        let wanted = |note: &Note| note.user.contains(&filter.search) || note.talker.contains(&filter.search);
        notes.filter(wanted).take(filter.limit).map(|note| json!(note)).collect()
    });
    Ok(Json(notes.await?))
}

pub(super) async fn audio(State(server): Server, Path(name): Path<String>) -> Answer<Response> {
    let (path, kind) = find(&server, &name)?;
    let audio =
        blocking(|| fs::read(path).ok()).await?.ok_or_else(|| Problem::missing("recording", &name))?;
    Ok(([(header::CONTENT_TYPE, kind)], audio).into_response())
}

fn find(server: &Shared, name: &str) -> Answer<(PathBuf, &'static str)> {
    recordings::sound_named(server.started_with.network_box.dir.as_deref(), name)
        .ok_or_else(|| Problem::missing("recording", name))
}

pub(super) async fn remove(State(server): Server, Path(name): Path<String>) -> Answer<StatusCode> {
    let (path, _) = find(&server, &name)?;
    let remove = move || match fs::remove_file(&path)
        .and_then(|()| fs::remove_file(path.with_extension("json")))
    {
        Err(error)
            if matches!(error.kind(), std::io::ErrorKind::NotFound | std::io::ErrorKind::InvalidFilename) =>
        {
            Err(Problem::missing("recording", &name))
        }
        removed => {
            Ok(removed.map(|()| StatusCode::NO_CONTENT).map_err(|error| crate::Error::File(path, error))?)
        }
    };
    blocking(remove).await?
}
