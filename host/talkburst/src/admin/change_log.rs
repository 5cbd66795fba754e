//! Who has changed what.

use std::collections::VecDeque;
use std::time::{Duration, SystemTime};

use axum::extract::{OriginalUri, Query, Request, State};
use axum::http::StatusCode;
use axum::middleware::Next;
use axum::response::Response;
use axum::{Extension, Json};
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::access::Operator;
use super::connections::Source;
use super::{Answer, Api, Filter, Problem, time};
use crate::Error;
use crate::config::Admin;
use crate::json_log::JsonLog;

const VERSION: u32 = 1;
const RECENT: usize = 500;
const FILE_BYTES: u64 = 100 << 20;
const ROTATED_FILES: u32 = 5;

/// What a route says of its change, beyond the method and the path. It must hold no secret.
#[derive(Clone)]
pub(super) enum Note {
    Changed(String),
    /// It has only looked.
    Unchanged,
}

pub(super) type Noted<T = Json<Value>> = (Extension<Note>, T);

pub(super) fn noted<T>(detail: String, answer: T) -> Noted<T> {
    (Extension(Note::Changed(detail)), answer)
}

pub(super) struct ChangeLog {
    file: Option<JsonLog>,
    recent: Mutex<VecDeque<Value>>,
}

impl ChangeLog {
    pub fn open(admin: &Admin) -> Result<Self, Error> {
        let file = admin
            .change_log
            .as_ref()
            .map(|path| JsonLog::open("change log", path, FILE_BYTES, ROTATED_FILES))
            .transpose()?;
        Ok(Self { file, recent: Mutex::default() })
    }

    fn add(&self, line: Value) {
        self.file.iter().for_each(|file| file.write(line.clone()));
        let recent = &mut *self.recent.lock();
        recent.truncate(RECENT - 1);
        recent.push_front(line);
    }
}

pub(super) async fn record(
    State(api): State<Api>,
    Extension(operator): Extension<Operator>,
    Extension(Source(source)): Extension<Source>,
    OriginalUri(original): OriginalUri,
    request: Request,
    next: Next,
) -> Answer<Response> {
    if request.method().is_safe() {
        return Ok(next.run(request).await);
    }
    let (method, path) =
        (request.method().to_string(), format!("{:.500}", talkburst_sip::unescape(original.path())));
    let change = async move {
        let response = next.run(request).await;
        let detail = match response.extensions().get() {
            _ if !response.status().is_success() => return response,
            Some(Note::Unchanged) => return response,
            Some(Note::Changed(detail)) => Some(format!("{detail:.2000}")),
            None => None,
        };
        tracing::info!(
            "{} at {source}: {method} {} {}",
            operator.name,
            path.escape_debug(),
            detail.as_deref().unwrap_or_default().escape_debug()
        );
        api.change_log.add(json!({ "version": VERSION, "time": time(SystemTime::now()), "operator": operator.name, "source": source, "method": method, "path": path, "detail": detail }));
        let _ = crate::server::blocking(move || {
            api.change_log.file.iter().for_each(|file| file.flush(Duration::from_secs(1)))
        })
        .await;
        response
    };
    // On a task of its own, so that a change is neither half made nor unlogged if its sender hangs up.
    tokio::spawn(change).await.map_err(|error| Problem(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))
}

pub(super) async fn list(State(api): State<Api>, Query(filter): Query<Filter>) -> Json<Value> {
    let is_wanted = |line: &&Value| {
        ["path", "operator", "detail"]
            .iter()
            .any(|key| line[key].as_str().unwrap_or_default().contains(&filter.search))
    };
    Json(api.change_log.recent.lock().iter().filter(is_wanted).take(filter.limit).cloned().collect())
}
