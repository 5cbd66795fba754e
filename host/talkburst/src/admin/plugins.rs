//! Plugins: their state, and changes to them.

use std::collections::BTreeMap;

use axum::Json;
use axum::body::Bytes;
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};
use talkburst_policy::{Candidate, HookCounts, PluginStatus, PolicyError, STOCK};

use super::change_log::{Noted, noted};
use super::plugin_changes::Change;
use super::{Answer, Api, Problem, parse};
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

fn status_of(api: &Api, name: &str) -> Answer<PluginStatus> {
    api.server
        .plugins
        .status()
        .into_iter()
        .find(|plugin| plugin.name == name)
        .ok_or_else(|| Problem::missing("plugin", name))
}

/// It blocks.
fn whole_view(api: &Api, mut plugin: PluginStatus) -> Value {
    plugin.previous = plugin.previous.or_else(|| {
        api.plugin_changes.kept_version(&plugin.name).filter(|kept| plugin.sha256.as_ref() != Some(kept))
    });
    view(&plugin)
}

pub(super) async fn list(State(api): State<Api>) -> Answer {
    Ok(Json(
        blocking(move || {
            api.server.plugins.status().into_iter().map(|plugin| whole_view(&api, plugin)).collect()
        })
        .await?,
    ))
}

async fn change_and_show(
    api: Api,
    name: String,
    change: impl FnOnce(&Api, &str) -> Answer<()> + Send + 'static,
) -> Answer<Noted> {
    let work = move || {
        change(&api, &name)?;
        let plugin = status_of(&api, &name)?;
        let (mode, percent) = PluginMode::of(plugin.mode);
        let detail = format!(
            "now version {:.12} in mode {}{}",
            plugin.sha256.as_deref().unwrap_or("none"),
            json!(mode).as_str().unwrap_or_default(),
            percent.map(|percent| format!(" {percent}%")).unwrap_or_default()
        );
        Ok(noted(detail, Json(whole_view(&api, plugin))))
    };
    blocking(work).await?
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct WantedMode {
    mode: Option<PluginMode>,
    percent: Option<u8>,
}

impl WantedMode {
    fn checked(self) -> Answer<Option<(PluginMode, Option<u8>)>> {
        self.mode.map(|mode| mode.with(self.percent).map(PluginMode::of)).transpose().map_err(Problem::bad)
    }
}

fn store_mode(api: &Api, name: &str, mode: Option<(PluginMode, Option<u8>)>) -> Answer<()> {
    api.plugin_changes.forget_mode(name)?;
    Ok(api.server.plugin_options.set(&api.server.plugins, name, |overrides| overrides.mode = mode)?)
}

/// It is compiled with the limits that the plugin has, and serves nothing. It blocks.
pub(super) fn candidate(server: &Shared, name: &str, wasm: &[u8]) -> Answer<Candidate> {
    let options = &server.plugin_options;
    Ok(Candidate::load(name, wasm, &options.get(name).0, options.cache().as_deref())
        .map_err(|cause| PolicyError::Load(name.into(), cause))?)
}

pub(super) async fn upload(
    State(api): State<Api>,
    Path(name): Path<String>,
    Query(wanted): Query<WantedMode>,
    wasm: Bytes,
) -> Answer<Noted> {
    let mode = wanted.checked()?;
    let upload = move |api: &Api, name: &str| {
        if mode.is_none() || name == STOCK {
            return api.plugin_changes.apply(name, Change::Upload(wasm));
        }
        // The mode comes first, so that a shadow never decides. The old version has it only once the new one is known to compile.
        candidate(&api.server, name, &wasm)?;
        let before = api.server.plugin_options.get(name).1.mode;
        store_mode(api, name, mode)?;
        api.plugin_changes.apply(name, Change::Upload(wasm)).inspect_err(|problem| {
            if problem.0 == StatusCode::BAD_REQUEST {
                let _ = store_mode(api, name, before);
            }
        })
    };
    change_and_show(api, name, upload).await
}

pub(super) async fn remove(State(api): State<Api>, Path(name): Path<String>) -> Answer<StatusCode> {
    let remove = move || {
        let (removed, server) = (api.plugin_changes.apply(&name, Change::Remove), &api.server);
        if status_of(&api, &name).is_err() && server.plugin_options.get(&name).1 != Default::default() {
            server.plugin_options.set(&server.plugins, &name, |overrides| *overrides = Default::default())?;
        }
        removed.map(|()| StatusCode::NO_CONTENT)
    };
    blocking(remove).await?
}

pub(super) async fn set_mode(State(api): State<Api>, Path(name): Path<String>, body: Bytes) -> Answer<Noted> {
    let mode = parse::<WantedMode>(&body)?.checked()?.ok_or_else(|| Problem::bad("missing key `mode`"))?;
    let set = move |api: &Api, name: &str| {
        status_of(api, name)
            .ok()
            .filter(|_| name != STOCK)
            .ok_or_else(|| PolicyError::Unknown(name.into()))?;
        store_mode(api, name, Some(mode))
    };
    change_and_show(api, name, set).await
}

pub(super) async fn roll_back(State(api): State<Api>, Path(name): Path<String>) -> Answer<Noted> {
    change_and_show(api, name, |api, name| api.plugin_changes.apply(name, Change::RollBack)).await
}

pub(super) async fn settings(State(api): State<Api>, Path(name): Path<String>) -> Answer {
    status_of(&api, &name)?;
    let (options, overrides) = api.server.plugin_options.get(&name);
    Ok(Json(json!({ "settings": options.settings, "configured": overrides.settings.is_none() })))
}

/// With `None` the configuration's count again.
async fn store_settings(api: Api, name: String, new: Option<BTreeMap<String, String>>) -> Answer<Noted> {
    status_of(&api, &name)?;
    let (server, own) = (api.server.clone(), name.clone());
    let before = server.plugin_options.get(&name).0.settings;
    blocking(move || server.plugin_options.set(&server.plugins, &own, |overrides| overrides.settings = new))
        .await??;
    let after = api.server.plugin_options.get(&name).0.settings;
    let gone = before.keys().filter(|key| !after.contains_key(*key));
    let changed: Vec<_> = after
        .keys()
        .filter(|key| before.get(*key) != after.get(*key))
        .chain(gone)
        .map(String::as_str)
        .collect();
    Ok(noted(format!("changed: {}", changed.join(", ")), settings(State(api), Path(name)).await?))
}

pub(super) async fn put_settings(
    State(api): State<Api>,
    Path(name): Path<String>,
    body: Bytes,
) -> Answer<Noted> {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Wanted {
        settings: BTreeMap<String, String>,
        /// So that what was read can be sent back.
        #[serde(default, rename = "configured")]
        _configured: bool,
    }
    store_settings(api, name, Some(parse::<Wanted>(&body)?.settings)).await
}

pub(super) async fn reset_settings(State(api): State<Api>, Path(name): Path<String>) -> Answer<Noted> {
    store_settings(api, name, None).await
}
