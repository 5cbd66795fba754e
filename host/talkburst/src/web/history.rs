//! What a signed-in radio may hear again: its groups' recent talk, and the messages in its user's box.

use std::sync::Arc;

use axum::extract::{FromRequestParts, Path, Query};
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use serde::Deserialize;
use serde_json::{Value, json};
use talkburst_poc::{Address, Directory};
use tokio::sync::Semaphore;

use super::App;
use crate::media::recordings::{self, Note};
use crate::server::{Key, Shared, blocking};
use crate::store::Table;

const LISTED: usize = 50;
/// How many of a group's newest entries are looked at, to find those that a member may hear.
const SEARCHED: usize = 1000;
/// Requests that use the disk at once. The threads that do so serve the rest of the server too.
static READERS: Semaphore = Semaphore::const_new(4);

struct Listener {
    user: Address,
    server: Arc<Shared>,
    directory: Arc<Directory>,
}

impl FromRequestParts<Arc<App>> for Listener {
    type Rejection = StatusCode;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Result<Self, StatusCode> {
        let token = parts
            .headers
            .get(header::AUTHORIZATION)
            .and_then(|value| value.to_str().ok()?.strip_prefix("Bearer "));
        let user = token
            .and_then(|token| app.server.sign_ins.user_of(Table::Radios, &Key::of(token)))
            .ok_or(StatusCode::UNAUTHORIZED)?;
        let directory = app.server.directory().await.map_err(|_| StatusCode::SERVICE_UNAVAILABLE)?;
        directory
            .has_user(&user)
            .then(|| Self { user, server: app.server.clone(), directory })
            .ok_or(StatusCode::UNAUTHORIZED)
    }
}

impl Listener {
    /// What it may not have is answered as if it did not exist.
    async fn find<T: IntoResponse + Send + 'static>(
        self,
        look: impl FnOnce(&Self) -> Option<T> + Send + 'static,
    ) -> Response {
        let turn = READERS.acquire().await;
        match blocking(move || (look(&self), turn).0).await {
            Ok(Some(found)) => ([(header::CACHE_CONTROL, "no-store")], found).into_response(),
            Ok(None) => StatusCode::NOT_FOUND.into_response(),
            Err(_) => StatusCode::SERVICE_UNAVAILABLE.into_response(),
        }
    }

    fn box_messages(&self) -> impl Iterator<Item = Note> {
        recordings::notes(self.server.started_with.network_box.dir.as_deref(), Some(self.user.as_str()))
    }

    fn own_sound(&self, file: &str) -> Option<(std::path::PathBuf, &'static str)> {
        self.box_messages().find(|note| note.file == file)?;
        recordings::sound_named(self.server.started_with.network_box.dir.as_deref(), file)
    }
}

pub(super) fn routes() -> Router<Arc<App>> {
    Router::new()
        .route("/api/v1/history", get(list))
        .route("/api/v1/history/{id}", get(content))
        .route("/api/v1/box", get(list_box))
        .route("/api/v1/box/{file}", get(box_sound).delete(remove_from_box))
}

#[derive(Deserialize)]
struct OfGroup {
    group: String,
}

async fn list(listener: Listener, Query(OfGroup { group }): Query<OfGroup>) -> Response {
    let look = move |Listener { user, server, directory }: &Listener| {
        let group = directory.group(&group.parse().ok()?).filter(|group| group.has_member(user))?;
        let entries = server
            .history
            .entries(Some(group.address.as_str()), None)
            .take(SEARCHED)
            .filter(|entry| entry.is_for(user, directory));
        Some(Json(entries.take(LISTED).map(|entry| entry.view(directory)).collect::<Value>()))
    };
    listener.find(look).await
}

async fn content(listener: Listener, Path(id): Path<String>) -> Response {
    let look = move |Listener { user, server, directory }: &Listener| {
        let entry = server.history.entry(&id).filter(|entry| entry.is_for(user, directory))?;
        Some(([(header::CONTENT_TYPE, entry.content_type())], server.history.content(&entry)?))
    };
    listener.find(look).await
}

async fn list_box(listener: Listener) -> Response {
    let look = |listener: &Listener| {
        let view = |note: Note| {
            let name = note
                .talker
                .parse()
                .ok()
                .and_then(|talker| listener.directory.user(&talker)?.nick_name.clone());
            json!({ "file": note.file, "talker": note.talker, "talker_name": name, "group": note.group, "subject": note.subject, "time": note.time })
        };
        Some(Json(listener.box_messages().take(LISTED).map(view).collect::<Value>()))
    };
    listener.find(look).await
}

async fn box_sound(listener: Listener, Path(file): Path<String>) -> Response {
    listener
        .find(move |listener| {
            listener
                .own_sound(&file)
                .and_then(|(path, kind)| Some(([(header::CONTENT_TYPE, kind)], std::fs::read(path).ok()?)))
        })
        .await
}

async fn remove_from_box(listener: Listener, Path(file): Path<String>) -> Response {
    let remove = |path: std::path::PathBuf| match std::fs::remove_file(&path)
        .and_then(|()| std::fs::remove_file(path.with_extension("json")))
    {
        Ok(()) => StatusCode::NO_CONTENT,
        Err(_) => StatusCode::SERVICE_UNAVAILABLE,
    };
    listener.find(move |listener| listener.own_sound(&file).map(|(path, _)| remove(path))).await
}
