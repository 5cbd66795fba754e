//! Why a request is refused, as JSON.

use axum::Json;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde_json::json;
use talkburst_policy::PolicyError;

use crate::Error;

pub(super) struct Problem(pub StatusCode, pub String);

impl Problem {
    pub fn bad(cause: impl Into<String>) -> Self {
        Self(StatusCode::BAD_REQUEST, cause.into())
    }

    pub fn conflict(cause: impl Into<String>) -> Self {
        Self(StatusCode::CONFLICT, cause.into())
    }

    pub fn missing(what: &str, name: &str) -> Self {
        Self(StatusCode::NOT_FOUND, format!("there is no {what} {name:?}"))
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        (self.0, Json(json!({ "error": self.1 }))).into_response()
    }
}

impl<E: Into<Error>> From<E> for Problem {
    fn from(error: E) -> Self {
        let error = error.into();
        let status = match error {
            Error::Config(_) | Error::Policy(PolicyError::Load(..)) => StatusCode::BAD_REQUEST,
            Error::Policy(PolicyError::Unknown(_)) => StatusCode::NOT_FOUND,
            Error::Policy(PolicyError::NoPrevious(_)) => StatusCode::CONFLICT,
            _ => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self(status, error.to_string())
    }
}

/// The framework's own refusals are plain text.
pub(super) async fn always_as_json(response: Response) -> Response {
    let is_json = response.headers().get(header::CONTENT_TYPE).is_some_and(|kind| kind == "application/json");
    if is_json || !response.status().is_client_error() {
        return response;
    }
    let (mut head, body) = response.into_parts();
    let cause = match head.status {
        StatusCode::PAYLOAD_TOO_LARGE => {
            "the body is larger than this route, or max_body_bytes under [admin], allows".into()
        }
        StatusCode::METHOD_NOT_ALLOWED => "this route has no such method; see /openapi.json".into(),
        _ => String::from_utf8_lossy(&axum::body::to_bytes(body, 1 << 16).await.unwrap_or_default())
            .into_owned(),
    };
    [header::CONTENT_TYPE, header::CONTENT_LENGTH].iter().for_each(|name| drop(head.headers.remove(name)));
    (head.headers, Problem(head.status, cause)).into_response()
}
