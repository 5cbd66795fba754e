//! Plugins: their state, and changes to them.

use std::fs::Permissions;
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::sync::Arc;

use axum::Json;
use axum::body::Bytes;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};
use talkburst_policy::{HookCounts, Mode, PluginStatus};

use super::{Answer, Problem, Server, parse};
use crate::Error;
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
        "hooks": plugin.hooks.iter().map(|(hook, _)| hook.name()).collect::<Value>(),
        "decisions": total(|counts| counts.asked),
        "failures": total(|counts| counts.failures),
        "disagreements": total(|counts| counts.disagreements),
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

/// Only for a name that the engine has accepted, which cannot leave the folder.
fn file_of(server: &Shared, name: &str) -> Option<PathBuf> {
    Some(server.plugins.folder()?.join(format!("{name}.wasm")))
}

fn write_whole(path: &std::path::Path, bytes: &[u8]) -> io::Result<()> {
    let folder = path.parent().unwrap_or(path);
    std::fs::create_dir_all(folder)?;
    // As for any new file, the umask decides who may read it.
    let mut draft =
        tempfile::Builder::new().permissions(Permissions::from_mode(0o666)).tempfile_in(folder)?;
    draft.write_all(bytes)?;
    draft.as_file().sync_all()?;
    Ok(draft.persist(path).map(drop)?)
}

enum Change {
    Upload(Bytes),
    Remove,
    SetMode(Mode),
    RollBack,
}

/// It blocks.
fn apply(server: &Shared, name: &str, change: Change) -> Answer<()> {
    #[cfg(feature = "redis")]
    if let Some(cluster) = &server.cluster {
        return Ok(match change {
            Change::Upload(wasm) => cluster.plugins.upload(name, &wasm),
            Change::Remove => cluster.plugins.remove(name),
            Change::SetMode(mode) => cluster.plugins.set_mode(name, mode),
            Change::RollBack => cluster.plugins.roll_back(name),
        }?);
    }
    match change {
        Change::Upload(wasm) => load_and_save(server, name, &wasm),
        Change::Remove => unload_and_set_aside(server, name),
        Change::SetMode(mode) => Ok(server.plugins.set_mode(name, mode)?),
        Change::RollBack => Ok(server.plugins.roll_back(name)?),
    }
}

fn load_and_save(server: &Shared, name: &str, wasm: &[u8]) -> Answer<()> {
    server.plugins.load(name, wasm)?;
    if let Some(path) = file_of(server, name) {
        write_whole(&path, wasm).map_err(|error| {
            let cause = format!("{name} is loaded, but only until a restart: {}", Error::File(path, error));
            Problem(StatusCode::INSUFFICIENT_STORAGE, cause)
        })?;
        server.plugins.leave_to_folder(name);
    }
    Ok(())
}

fn unload_and_set_aside(server: &Shared, name: &str) -> Answer<()> {
    server.plugins.remove(name)?;
    // Renamed, since this may be the only copy.
    if let Some(path) = file_of(server, name).filter(|path| path.exists()) {
        std::fs::rename(&path, path.with_extension("wasm.removed"))
            .map_err(|error| Error::File(path, error))?;
    }
    Ok(())
}

async fn apply_and_show(server: Arc<Shared>, name: String, change: Change) -> Answer {
    blocking(move || apply(&server, &name, change).and_then(|()| one(&server, &name))).await?
}

pub(super) async fn upload(State(server): Server, Path(name): Path<String>, wasm: Bytes) -> Answer {
    apply_and_show(server, name, Change::Upload(wasm)).await
}

pub(super) async fn remove(State(server): Server, Path(name): Path<String>) -> Answer<StatusCode> {
    blocking(move || apply(&server, &name, Change::Remove)).await?.map(|()| StatusCode::NO_CONTENT)
}

pub(super) async fn set_mode(State(server): Server, Path(name): Path<String>, body: Bytes) -> Answer {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Wanted {
        mode: PluginMode,
        percent: Option<u8>,
    }
    let Wanted { mode, percent } = parse(&body)?;
    apply_and_show(server, name, Change::SetMode(mode.with(percent).map_err(Problem::bad)?)).await
}

pub(super) async fn roll_back(State(server): Server, Path(name): Path<String>) -> Answer {
    apply_and_show(server, name, Change::RollBack).await
}
