//! Plugins: their state, and changes to them.

use axum::Json;
use axum::body::Bytes;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};
use talkburst_policy::{HookCounts, PluginStatus};

use super::plugin_changes::Change;
use super::{Answer, Api, Problem, Server, parse};
use crate::config::PluginMode;
use crate::server::{Shared, blocking};

fn view(plugin: &PluginStatus) -> Value {
    let (mode, percent) = PluginMode::of(plugin.mode);
    let total =
        |count: fn(&HookCounts) -> u64| plugin.hooks.iter().map(|(_, counts)| count(counts)).sum::<u64>();
    json!({
        "name": plugin.name,
        "state": plugin.state,
        "mode": mode,
        "percent": percent,
        "sha256": plugin.sha256,
        "previous": plugin.previous,
        "last_error": plugin.last_error,
        "failed_on": plugin.failed_on.as_ref().map(|question| json!({ "hook": question.hook().name(), "question": question })),
        "refusing": plugin.is_refusing,
        "hooks": plugin.hooks.iter().map(|(hook, _)| hook.name()).collect::<Value>(),
        "decisions": total(|counts| counts.asked),
        "failures": total(|counts| counts.failures),
        "disagreements": total(|counts| counts.disagreements),
        "skipped": total(|counts| counts.skipped),
        "nanoseconds": total(|counts| counts.time.as_nanos() as u64),
    })
}

pub(super) fn views(server: &Shared) -> Value {
    server.plugins.status().iter().map(view).collect()
}

fn one(server: &Shared, name: &str) -> Answer {
    let found = server.plugins.status().into_iter().find(|plugin| plugin.name == name);
    found.map(|plugin| Json(view(&plugin))).ok_or_else(|| Problem::missing("plugin", name))
}

pub(super) async fn list(State(server): Server) -> Json<Value> {
    Json(views(&server))
}

async fn apply_and_show(api: Api, name: String, change: Change) -> Answer {
    blocking(move || api.plugin_changes.apply(&name, change).and_then(|()| one(&api.server, &name))).await?
}

pub(super) async fn upload(State(api): State<Api>, Path(name): Path<String>, wasm: Bytes) -> Answer {
    apply_and_show(api, name, Change::Upload(wasm)).await
}

pub(super) async fn remove(State(api): State<Api>, Path(name): Path<String>) -> Answer<StatusCode> {
    blocking(move || api.plugin_changes.apply(&name, Change::Remove)).await?.map(|()| StatusCode::NO_CONTENT)
}

pub(super) async fn set_mode(State(api): State<Api>, Path(name): Path<String>, body: Bytes) -> Answer {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Wanted {
        mode: PluginMode,
        percent: Option<u8>,
    }
    let Wanted { mode, percent } = parse(&body)?;
    apply_and_show(api, name, Change::SetMode(mode.with(percent).map_err(Problem::bad)?)).await
}

pub(super) async fn roll_back(State(api): State<Api>, Path(name): Path<String>) -> Answer {
    apply_and_show(api, name, Change::RollBack).await
}
