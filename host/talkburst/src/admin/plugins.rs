//! Plugins: their state, and changes to them.

use std::io::{self, Write};
use std::path::PathBuf;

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
    let (mode, percent) = match plugin.mode {
        Mode::Shadow => (PluginMode::Shadow, None),
        Mode::Canary(percent) => (PluginMode::Canary, Some(percent)),
        _ => (PluginMode::Enforce, None),
    };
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
    let mut draft = tempfile::NamedTempFile::new_in(folder)?;
    draft.write_all(bytes)?;
    draft.as_file().sync_all()?;
    Ok(draft.persist(path).map(drop)?)
}

/// In a cluster, makes the change there and returns from the function around it.
macro_rules! in_a_cluster {
    ($server:ident, $method:ident($($argument:expr),*), $answer:expr) => {
        #[cfg(feature = "redis")]
        if let Some(cluster) = &$server.cluster {
            cluster.plugins.$method($($argument),*)?;
            return $answer;
        }
    };
}

pub(super) async fn upload(State(server): Server, Path(name): Path<String>, wasm: Bytes) -> Answer {
    blocking(move || {
        in_a_cluster!(server, upload(&name, &wasm), one(&server, &name));
        server.plugins.load(&name, &wasm)?;
        if let Some(path) = file_of(&server, &name) {
            write_whole(&path, &wasm).map_err(|error| {
                let cause =
                    format!("{name} is loaded, but only until a restart: {}", Error::File(path, error));
                Problem(StatusCode::INSUFFICIENT_STORAGE, cause)
            })?;
            server.plugins.leave_to_folder(&name);
        }
        one(&server, &name)
    })
    .await?
}

pub(super) async fn remove(State(server): Server, Path(name): Path<String>) -> Answer<StatusCode> {
    blocking(move || {
        in_a_cluster!(server, remove(&name), Ok(StatusCode::NO_CONTENT));
        server.plugins.remove(&name)?;
        // Renamed, since this may be the only copy.
        if let Some(path) = file_of(&server, &name).filter(|path| path.exists()) {
            std::fs::rename(&path, path.with_extension("wasm.removed"))
                .map_err(|error| Error::File(path, error))?;
        }
        Ok(StatusCode::NO_CONTENT)
    })
    .await?
}

pub(super) async fn set_mode(State(server): Server, Path(name): Path<String>, body: Bytes) -> Answer {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Wanted {
        mode: PluginMode,
        percent: Option<u8>,
    }
    let Wanted { mode, percent } = parse(&body)?;
    let resolved = mode.with(percent).map_err(Problem::bad)?;
    blocking(move || {
        in_a_cluster!(server, set_mode(&name, mode, percent), one(&server, &name));
        server.plugins.set_mode(&name, resolved)?;
        one(&server, &name)
    })
    .await?
}

pub(super) async fn roll_back(State(server): Server, Path(name): Path<String>) -> Answer {
    blocking(move || {
        in_a_cluster!(server, roll_back(&name), one(&server, &name));
        server.plugins.roll_back(&name)?;
        one(&server, &name)
    })
    .await?
}
