//! How the server is doing.

use std::sync::atomic::Ordering::Relaxed;

use axum::extract::State;
use axum::http::StatusCode;
use axum::{Extension, Json};
use serde_json::{Value, json};
use talkburst_poc::{Address, SessionId};
use talkburst_policy::PluginState;

use super::access::Operator;
use super::{Answer, Api, Problem, Server, plugins};
use crate::server::Shared;
use crate::store::Store;

/// Answers only if signalling does.
pub(super) async fn health(State(server): Server) -> Answer<&'static str> {
    Ok(server.signalling.with(|_| "ok\n").await?)
}

fn trouble(api: &Api) -> Option<String> {
    let server = &api.server;
    let store = server
        .store
        .as_ref()
        .and_then(Store::trouble)
        .map(|cause| format!("the store cannot be written: {cause}"));
    #[cfg(feature = "redis")]
    let store = api.cluster.as_ref().and_then(|cluster| cluster.status.lock().trouble.clone()).or(store);
    server.draining.load(Relaxed).then(|| "the server is draining".into()).or(store).or_else(|| {
        let plugin = server.plugins.status().into_iter().find(|plugin| plugin.is_refusing)?;
        let state = if plugin.state == PluginState::SetAside { "is set aside" } else { "is not loaded" };
        Some(format!(
            "plugin {} has on_failure = \"reject\" and {state}, so the calls put to it are refused",
            plugin.name
        ))
    })
}

pub(super) async fn readiness(State(api): State<Api>) -> Answer<&'static str> {
    trouble(&api).map_or(Ok(()), |cause| Err(Problem(StatusCode::SERVICE_UNAVAILABLE, cause)))?;
    health(State(api.server)).await
}

pub(super) struct Counts {
    users: usize,
    groups: usize,
    pub registered: usize,
    pub sessions: usize,
    pub waiting_decisions: usize,
    crises: Value,
}

fn crisis_view((session, target): (SessionId, Address), directory: &talkburst_poc::Directory) -> Value {
    json!({ "session": session.to_string(), "target": target.as_str(), "name": directory.group(&target).and_then(|group| group.name.clone()) })
}

pub(super) async fn counts(server: &Shared) -> Answer<Counts> {
    let now = crate::server::unix_time();
    let count = move |core: &talkburst_poc::Core| Counts {
        users: core.directory().users.size(),
        groups: core.directory().groups.size(),
        registered: core
            .presences()
            .values()
            .filter(|user| user.bindings.iter().any(|one| one.expires > now))
            .count(),
        sessions: core.calls(),
        waiting_decisions: core.waiting_decisions(),
        crises: core.crises().into_iter().map(|crisis| crisis_view(crisis, core.directory())).collect(),
    };
    Ok(server.signalling.with(move |signalling| count(&signalling.core)).await?)
}

pub(super) async fn summary(State(api): State<Api>, Extension(operator): Extension<Operator>) -> Answer {
    let server = &api.server;
    let (Counts { users, groups, registered, sessions, crises, .. }, trouble) =
        (counts(server).await?, trouble(&api));
    #[cfg(feature = "redis")]
    let nodes = api.cluster.as_ref().map(|cluster| cluster.status.lock().nodes.clone()).unwrap_or_default();
    #[cfg(not(feature = "redis"))]
    let nodes = Vec::<Value>::new();
    Ok(Json(json!({
           "version": env!("CARGO_PKG_VERSION"),
           "domain": server.started_with.domain,
           "uptime_seconds": api.monitor.started.elapsed().as_secs(),
           "ready": trouble.is_none(),
           "trouble": trouble,
           "listeners": server.listeners.iter().map(ToString::to_string).collect::<Vec<_>>(),
           "users": users,
           "groups": groups,
           "registered": registered,
           "sessions": sessions,
           "plugins": plugins::views(server),
           "table_errors": server.tables.errors(),
    "nodes": nodes,
        "crises": crises,
        "history_error": server.history.losses().1,
        "operator": operator.name,
        "may_change": operator.may_change,
       })))
}

pub(super) async fn activity(State(api): State<Api>) -> Json<Value> {
    Json(api.monitor.activity.lock().view(crate::server::unix_time()))
}
