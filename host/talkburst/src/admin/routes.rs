//! Which request goes where.

use axum::extract::DefaultBodyLimit;
use axum::http::{StatusCode, header};
use axum::routing::{delete, get, post, put};
use axum::{Extension, Router, middleware};

use super::directory::Kind;
use super::{
    Api, Problem, access, calls, change_log, devices, directory, events, history, metrics, plugins, problem,
    recordings, replay, sessions, spreadsheets, status, tables,
};

const JSON_BYTES: usize = 2 << 20;
/// A plugin that carries an interpreter takes about a third of this.
const FILE_BYTES: usize = 64 << 20;

macro_rules! scripts {
    ($($name:literal)*) => { [$((concat!("/", $name), "text/javascript; charset=utf-8", include_str!(concat!("console/", $name)))),*] };
}

fn version_1(limit: impl Fn(usize) -> DefaultBodyLimit) -> Router<Api> {
    let entries = |kind: Kind| {
        Router::new()
            .route(&format!("/{}s", kind.name()), get(directory::list))
            .route(
                &format!("/{}s.csv", kind.name()),
                get(spreadsheets::export).post(spreadsheets::import).layer(limit(FILE_BYTES)),
            )
            .route(
                &format!("/{}s/{{address}}", kind.name()),
                get(directory::show).put(directory::put).patch(directory::patch).delete(directory::remove),
            )
            .layer(Extension(kind))
    };
    let routes = entries(Kind::User)
        .merge(entries(Kind::Group))
        .route("/status", get(status::summary))
        .route("/activity", get(status::activity))
        .route("/events", get(events::stream))
        .route("/changes", get(change_log::list))
        .route("/registrations", get(devices::registrations))
        .route("/users/{address}/devices", get(devices::list))
        .route("/users/{address}/devices/{id}", delete(devices::sign_out))
        .route("/groups/{address}/call", post(sessions::call_group))
        .route("/sessions", get(sessions::list))
        .route("/sessions/{id}", delete(sessions::end))
        .route("/sessions/{id}/floor", delete(sessions::revoke_floor))
        .route("/sessions/{id}/announcements", post(sessions::announce).layer(limit(FILE_BYTES)))
        .route("/sessions/{id}/participants/{address}", delete(sessions::expel))
        .route("/plugins", get(plugins::list))
        .route("/plugins/{name}", put(plugins::upload).delete(plugins::remove).layer(limit(FILE_BYTES)))
        .route("/plugins/{name}/mode", put(plugins::set_mode))
        .route(
            "/plugins/{name}/settings",
            get(plugins::settings).put(plugins::put_settings).delete(plugins::reset_settings),
        )
        .route("/plugins/{name}/rollback", post(plugins::roll_back))
        .route("/plugins/{name}/replay", post(replay::run).layer(limit(FILE_BYTES)))
        .route("/tables", get(tables::list))
        .route(
            "/tables/{name}",
            get(tables::show)
                .put(tables::put)
                .delete(tables::remove)
                .layer(limit(talkburst_policy::Table::MAX_BYTES)),
        )
        .route("/tables/{name}/rows", get(tables::rows))
        .route("/tables/{name}/rows/{key}", get(tables::row).put(tables::put_row).delete(tables::remove_row))
        .route("/decisions", get(calls::decisions))
        .route("/disagreements", get(calls::disagreements))
        .route("/calls", get(calls::list))
        .route("/calls/{id}", get(calls::ladder))
        .route("/history", get(history::list).delete(history::remove_all))
        .route("/history/{id}", get(history::content).delete(history::remove))
        .route("/recordings", get(recordings::list))
        .route("/recordings/{file}", get(recordings::audio).delete(recordings::remove));
    #[cfg(feature = "web")]
    let routes = routes
        .route("/users/{address}/invitations", post(super::radios::invite))
        .route("/users/{address}/radios", get(super::radios::list).delete(super::radios::revoke_all))
        .route("/users/{address}/radios/{id}", delete(super::radios::revoke));
    routes.layer(limit(JSON_BYTES))
}

pub(super) fn all(api: Api) -> Router {
    let max_body_bytes = api.server.started_with.admin.max_body_bytes;
    let guarded = Router::new()
        .nest("/api/v1", version_1(|bytes| DefaultBodyLimit::max(bytes.min(max_body_bytes))))
        .route("/metrics", get(metrics::scrape))
        .route_layer(middleware::from_fn_with_state(api.clone(), change_log::record))
        .route_layer(middleware::from_fn_with_state(api.server.clone(), access::require_operator));
    let files = [
        ("/openapi.json", "application/json", include_str!("openapi.json")),
        ("/", "text/html; charset=utf-8", include_str!("console/index.html")),
        ("/console.css", "text/css; charset=utf-8", include_str!("console/console.css")),
    ];
    let scripts = scripts!("api.js" "calls.js" "changes.js" "console.js" "dialog.js" "dom.js" "entry-form.js" "history.js" "import.js" "ladder.js" "people.js" "plugins.js" "sessions.js" "tables.js");
    let add = |routes: Router<Api>, (path, kind, text): (&str, &'static str, &'static str)| {
        routes.route(path, get(move || async move { ([(header::CONTENT_TYPE, kind)], text) }))
    };
    files
        .into_iter()
        .chain(scripts)
        .fold(guarded, add)
        .route("/healthz", get(status::health))
        .route("/readyz", get(status::readiness))
        .fallback(async || Problem(StatusCode::NOT_FOUND, "there is no such route; see /openapi.json".into()))
        .layer(middleware::map_response(problem::always_as_json))
        .layer(middleware::map_response(access::confine))
        .with_state(api)
}
