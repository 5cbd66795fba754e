//! The page's files, and the way in to its WebSocket.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use axum::extract::{State, WebSocketUpgrade};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::get;
use axum::{Extension, Router, middleware};

use super::connections::Peer;
use super::sign_in::Visitor;
use super::{App, control, history};
use crate::config::is_loopback_name;

/// A picture is the longest.
const MAX_MESSAGE_BYTES: usize = 96 << 10;
const MAX_AGENT_CHARS: usize = 200;
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; connect-src 'self'; \
    manifest-src 'self'; media-src blob:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

macro_rules! files {
    ($($kind:literal: $($name:literal)*;)*) => {
        &[$($((concat!("/", $name), $kind, include_bytes!(concat!("page/", $name))),)*)*]
    };
}

const FILES: &[(&str, &str, &[u8])] = files! {
    "text/html; charset=utf-8": "index.html";
    "text/css; charset=utf-8": "radio.css";
    "application/manifest+json": "manifest.json";
    "image/svg+xml": "icon.svg";
    "image/png": "icon.png";
    "text/javascript; charset=utf-8":
        "accounts.js" "alarms.js" "buttons.js" "connection.js" "device.js" "dom.js" "emergency.js" "history.js" "main.js"
        "message-view.js" "messages.js" "offline.js" "pictures.js" "people.js" "position.js" "radio.js" "speech.js" "tones.js" "view.js";
};

pub(super) fn all(app: Arc<App>) -> Router {
    let add = |routes: Router<_>, &(path, kind, bytes): &(&str, &'static str, &'static [u8])| {
        routes.route(
            path.trim_end_matches("index.html"),
            get(move || async move { ([(header::CONTENT_TYPE, kind)], bytes) }),
        )
    };
    let routes = FILES.iter().fold(history::routes(), add).route("/api/v1/radio", get(open));
    routes
        .fallback(async || (StatusCode::NOT_FOUND, "There is no such page. The radio is at /.\n"))
        .layer(middleware::map_response(confine))
        .with_state(app)
}

/// For someone who has left out the s of https.
pub(super) fn redirect(app: &App) -> Router {
    let url = app.server.radio_url.clone().unwrap_or_default();
    Router::new().fallback(move || async move { Redirect::temporary(&url) })
}

async fn confine(mut response: Response) -> Response {
    for (name, value) in [
        ("content-security-policy", POLICY),
        ("permissions-policy", "microphone=(self), geolocation=(self), camera=()"),
        ("referrer-policy", "no-referrer"),
        ("x-content-type-options", "nosniff"),
        ("cache-control", "no-cache"),
    ] {
        response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
    }
    response
}

fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get_all(name).iter().next_back().map(|value| value.to_str().unwrap_or("?"))
}

/// A program sends no Origin. A browser's must be our URL, or the name that it has reached us by, if no other site
/// can have pointed that name here.
fn is_own_page(app: &App, headers: &HeaderMap) -> bool {
    let Some(origin) = text(headers, "origin") else { return true };
    let is_named_by = |scheme| text(headers, "host").filter(|host| origin.strip_prefix(scheme) == Some(host));
    let is_loopback = |host: &str| host.parse::<Authority>().is_ok_and(|host| is_loopback_name(host.host()));
    app.server.radio_url.as_deref() == Some(origin)
        || if app.server.started_with.serves_https() {
            is_named_by("https://").is_some()
        } else {
            is_named_by("http://").is_some_and(is_loopback)
        }
}

/// Only the last entry is the proxy's own word.
fn forwarded_for(headers: &HeaderMap) -> Option<IpAddr> {
    let last = text(headers, "x-forwarded-for")?.rsplit(',').next()?.trim();
    last.parse().or_else(|_| last.parse().map(|with_port: SocketAddr| with_port.ip())).ok()
}

async fn open(
    State(app): State<Arc<App>>,
    Extension(peer): Extension<Peer>,
    headers: HeaderMap,
    upgrade: WebSocketUpgrade,
) -> Response {
    if !is_own_page(&app, &headers) {
        return (StatusCode::FORBIDDEN, "Only the radio's own page may connect. Is url under [web] right?\n")
            .into_response();
    }
    let forwarded = forwarded_for(&headers).filter(|_| app.server.started_with.web.tls_proxy);
    let Some(place) = app.admission.admit(false, forwarded) else {
        return (StatusCode::TOO_MANY_REQUESTS, "There are too many connections from your address.\n")
            .into_response();
    };
    let visitor = Visitor {
        source: forwarded.unwrap_or(peer.address).to_canonical(),
        is_secure: app.server.started_with.serves_https() || app.server.started_with.web.tls_proxy,
        agent: text(&headers, "user-agent").map(|agent| format!("{agent:.MAX_AGENT_CHARS$}")),
    };
    let upgrade = upgrade.max_message_size(MAX_MESSAGE_BYTES).max_frame_size(MAX_MESSAGE_BYTES);
    upgrade.read_buffer_size(1024).write_buffer_size(0).on_upgrade(move |socket| async move {
        control::serve(&app, socket, visitor).await;
        drop((peer, place));
    })
}
