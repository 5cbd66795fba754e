//! Keeps out whoever is not an operator, and other web pages in an operator's browser.

use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use subtle::ConstantTimeEq;

use super::{Answer, Problem, Server};
use crate::config::{Admin, is_loopback_name};

/// Who is asking.
#[derive(Clone)]
pub(super) struct Operator {
    pub name: String,
    pub may_change: bool,
}

fn is_loopback(host: &str) -> bool {
    host.parse::<Authority>().is_ok_and(|authority| is_loopback_name(authority.host()))
}

fn identify(admin: &Admin, headers: &HeaderMap) -> Answer<Operator> {
    let value = move |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or("?"));
    if admin.has_tokens() {
        // No browser adds this header by itself, so it also shows that no other page is asking.
        let given = value("authorization")
            .and_then(|value| value.split_once(' '))
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
        let is_given = |token: &String| {
            given.is_some_and(|(_, given)| given.trim().as_bytes().ct_eq(token.as_bytes()).into())
        };
        let named = admin.operators.iter().map(|(name, token)| (name.as_str(), token, true));
        let mut all = named
            .chain(admin.token.iter().map(|token| ("admin", token, true)))
            .chain(admin.read_token.iter().map(|token| ("reader", token, false)));
        let found = all
            .find(|(_, token, _)| is_given(token))
            .map(|(name, _, may_change)| Operator { name: name.into(), may_change });
        return found.ok_or_else(|| {
            Problem(StatusCode::UNAUTHORIZED, "send the admin token as Authorization: Bearer".into())
        });
    }
    // Another name for us would be a page that has pointed its own DNS name here.
    let (host, scheme) =
        (value("host").filter(|host| is_loopback(host)), if admin.tls { "https://" } else { "http://" });
    let is_own = host
        .is_some_and(|host| value("origin").is_none_or(|origin| origin.strip_prefix(scheme) == Some(host)))
        && value("sec-fetch-site").is_none_or(|site| matches!(site, "same-origin" | "none"));
    let cause = "with no token, only the console and local programs are served, at a loopback address";
    is_own
        .then(|| Operator { name: "local".into(), may_change: true })
        .ok_or_else(|| Problem(StatusCode::FORBIDDEN, cause.into()))
}

pub(super) async fn require_operator(State(server): Server, mut request: Request, next: Next) -> Response {
    match identify(&server.started_with.admin, request.headers()) {
        Err(problem @ Problem(StatusCode::UNAUTHORIZED, _)) => {
            ([(header::WWW_AUTHENTICATE, "Bearer")], problem).into_response()
        }
        Err(problem) => problem.into_response(),
        Ok(Operator { may_change: false, .. }) if !request.method().is_safe() => {
            Problem(StatusCode::FORBIDDEN, "this token may only read".into()).into_response()
        }
        Ok(operator) => {
            request.extensions_mut().insert(operator);
            next.run(request).await
        }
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
