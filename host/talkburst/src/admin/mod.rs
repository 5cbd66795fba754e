//! The admin API, the metrics and the console. `openapi.json` describes the routes.

mod access;
mod activity;
mod calls;
mod capture;
mod change_log;
mod collector;
mod connections;
mod devices;
mod directory;
mod events;
mod history;
mod metrics;
mod plugin_changes;
mod plugins;
mod problem;
#[cfg(feature = "web")]
mod radios;
mod recordings;
mod replay;
mod routes;
mod sessions;
mod spreadsheets;
mod status;
mod tables;

use std::sync::Arc;
use std::time::SystemTime;

use axum::Json;
use axum::extract::{FromRef, State};
use chrono::{DateTime, Utc};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use talkburst_poc::Address;
use tokio::net::TcpListener;

use self::change_log::ChangeLog;
pub(crate) use self::collector::Collector;
use self::plugin_changes::{FolderPlugins, PluginChanges};
use self::problem::Problem;
use crate::Error;
#[cfg(feature = "redis")]
use crate::cluster::Cluster;
use crate::server::Shared;

/// What the routes work on.
#[derive(Clone)]
pub(crate) struct Api {
    server: Arc<Shared>,
    monitor: Arc<Collector>,
    plugin_changes: Arc<dyn PluginChanges>,
    change_log: Arc<ChangeLog>,
    /// One replay runs at a time, since each takes a core.
    replaying: Arc<tokio::sync::Mutex<()>>,
    #[cfg(feature = "redis")]
    cluster: Option<Arc<Cluster>>,
}

impl Api {
    pub fn new(server: Arc<Shared>, monitor: Arc<Collector>) -> Result<Self, Error> {
        Ok(Self {
            change_log: ChangeLog::open(&server.started_with.admin)?.into(),
            replaying: Arc::default(),
            plugin_changes: Arc::new(FolderPlugins(server.plugins.clone())),
            server,
            monitor,
            #[cfg(feature = "redis")]
            cluster: None,
        })
    }

    #[cfg(feature = "redis")]
    pub fn with_cluster(self, cluster: Option<Arc<Cluster>>) -> Self {
        let Some(cluster) = cluster else { return self };
        Self { plugin_changes: cluster.plugins.clone(), cluster: Some(cluster), ..self }
    }
}

impl FromRef<Api> for Arc<Shared> {
    fn from_ref(api: &Api) -> Self {
        api.server.clone()
    }
}

type Server = State<Arc<Shared>>;
type Answer<T = Json<Value>> = Result<T, Problem>;

/// Narrows a list.
#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Filter {
    /// Text that an address must hold.
    search: String,
    limit: usize,
}

impl Default for Filter {
    fn default() -> Self {
        Self { search: String::new(), limit: 200 }
    }
}

fn parse<T: DeserializeOwned>(body: &[u8]) -> Answer<T> {
    let text = talkburst_poc::xml::decode(body).map_err(Problem::bad)?;
    serde_json::from_str(&text)
        .map_err(|error| Problem::bad(crate::config::with_suggestion(&error.to_string())))
}

fn time(time: SystemTime) -> String {
    DateTime::<Utc>::from(time).to_rfc3339_opts(chrono::SecondsFormat::Micros, true)
}

/// The first few, in the order of their addresses.
fn first_by_address<T>(mut found: Vec<(&Address, T)>, limit: usize) -> Vec<(&Address, T)> {
    if limit < found.len() {
        found.select_nth_unstable_by_key(limit, |(address, _)| address.as_str());
        found.truncate(limit);
    }
    found.sort_unstable_by_key(|(address, _)| address.as_str());
    found
}

pub(crate) async fn serve(socket: TcpListener, api: Api) {
    connections::accept(socket, api.server.clone(), routes::all(api)).await;
}
