//! Keeps out whoever is not the operator, and other web pages in the operator's browser.

use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use subtle::ConstantTimeEq;

use super::{Problem, Server};
use crate::config::is_loopback_name;

fn is_loopback(host: &str) -> bool {
    host.parse::<Authority>().is_ok_and(|authority| is_loopback_name(authority.host()))
}

pub(super) async fn require_operator(State(server): Server, request: Request, next: Next) -> Response {
    let headers = request.headers();
    let value = move |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or("?"));
    let refusal = if let Some(token) = &server.started_with.admin.token {
        // No browser adds this header by itself, so it also shows that no other page is asking.
        let given = value("authorization").and_then(|value| value.split_once(' '));
        let is_right = |(scheme, given): (&str, &str)| {
            scheme.eq_ignore_ascii_case("bearer") && given.trim().as_bytes().ct_eq(token.as_bytes()).into()
        };
        let problem =
            Problem(StatusCode::UNAUTHORIZED, "send the admin token as Authorization: Bearer".into());
        (!given.is_some_and(is_right))
            .then(|| ([(header::WWW_AUTHENTICATE, "Bearer")], problem).into_response())
    } else {
        // Another name for us would be a page that has pointed its own DNS name here.
        let host = value("host").filter(|host| is_loopback(host));
        let is_own = host.is_some_and(|host| {
            value("origin").is_none_or(|origin| origin.strip_prefix("http://") == Some(host))
        }) && value("sec-fetch-site").is_none_or(|site| matches!(site, "same-origin" | "none"));
        let cause = "with no token, only the console and local programs are served, at a loopback address";
        (!is_own).then(|| Problem(StatusCode::FORBIDDEN, cause.into()).into_response())
    };
    match refusal {
        Some(refusal) => refusal,
        None => next.run(request).await,
    }
}

pub(super) async fn confine(mut response: Response) -> Response {
    let policy =
        "default-src 'self'; img-src data:; media-src blob:; frame-ancestors 'none'; base-uri 'none'";
    for (name, value) in [
        (header::CONTENT_SECURITY_POLICY, policy),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}
