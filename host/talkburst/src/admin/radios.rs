//! Invitations to the radio in the browser, and the devices that are signed in to it.

use std::time::{Duration, SystemTime};

use axum::Json;
use axum::body::Bytes;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use qrcode::QrCode;
use qrcode::render::svg;
use serde::Deserialize;
use serde_json::json;
use talkburst_poc::Address;

use super::{Answer, Problem, Server, parse, time};
use crate::server::{Shared, USUAL_INVITATION_LIFE};
use crate::store::Table;

const LONGEST_INVITATION_SECONDS: u64 = 90 * 24 * 3600;

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct Wanted {
    valid_seconds: Option<u64>,
}

pub(super) async fn invite(State(server): Server, Path(address): Path<String>, body: Bytes) -> Answer {
    let wanted: Wanted = if body.trim_ascii().is_empty() { Wanted::default() } else { parse(&body)? };
    if wanted.valid_seconds.is_some_and(|seconds| !(1..=LONGEST_INVITATION_SECONDS).contains(&seconds)) {
        return Err(Problem::bad(format!("valid_seconds must be from 1 to {LONGEST_INVITATION_SECONDS}")));
    }
    let life = wanted.valid_seconds.map_or(USUAL_INVITATION_LIFE, Duration::from_secs);
    let made = server.invite(&address.parse().map_err(Problem::bad)?, life).await?;
    let (url, expires) = made.ok_or_else(|| Problem::missing("user", &address))?;
    let code =
        QrCode::new(&url).ok().map(|code| code.render::<svg::Color<'_>>().min_dimensions(256, 256).build());
    Ok(Json(
        json!({ "url": url, "qr_svg": code, "expires": time(SystemTime::UNIX_EPOCH + Duration::from_secs(expires)) }),
    ))
}

/// One who has left the configuration may still have devices, which would work again if it came back.
async fn known_user(server: &Shared, address: &str) -> Answer<Address> {
    let user: Address = address.parse().map_err(Problem::bad)?;
    let is_known = server.directory().await?.has_user(&user)
        || !server.sign_ins.of_user(Table::Radios, &user).is_empty();
    is_known.then_some(user).ok_or_else(|| Problem::missing("user", address))
}

pub(super) async fn list(State(server): Server, Path(address): Path<String>) -> Answer {
    let radios = server.sign_ins.of_user(Table::Radios, &known_user(&server, &address).await?);
    let since =
        |seconds| time(SystemTime::UNIX_EPOCH + Duration::try_from_secs_f64(seconds).unwrap_or_default());
    let views = radios.into_iter().map(|(key, grant)| {
        json!({ "id": key.radio().to_string(), "signed_in": since(grant.created), "agent": grant.agent })
    });
    Ok(Json(views.collect()))
}

pub(super) async fn revoke(
    State(server): Server,
    Path((address, id)): Path<(String, String)>,
) -> Answer<StatusCode> {
    let radios = server.sign_ins.of_user(Table::Radios, &known_user(&server, &address).await?);
    let (key, _) = radios
        .into_iter()
        .find(|(key, _)| key.radio().to_string() == id)
        .ok_or_else(|| Problem::missing("radio", &id))?;
    server.revoke(Table::Radios, key).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn revoke_all(State(server): Server, Path(address): Path<String>) -> Answer<StatusCode> {
    server.revoke_all(&known_user(&server, &address).await?).await?;
    Ok(StatusCode::NO_CONTENT)
}
