//! Who is registered, and with which devices.

use std::time::SystemTime;

use axum::Json;
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use foldhash::HashMap;
use serde_json::{Value, json};
use talkburst_poc::{self as poc, Address, Presence};

use super::{Answer, Filter, Problem, Server, first_by_address, time};
use crate::server::Shared;

fn contact(binding: &poc::Binding) -> Value {
    json!({
        "device": binding.device().to_string(),
        "contact": binding.contact.to_string(),
        "source": format!("{}://{}", binding.flow.local.transport, binding.flow.remote),
        "expires": time(SystemTime::UNIX_EPOCH + binding.expires),
    })
}

pub(super) async fn registrations(State(server): Server, Query(filter): Query<Filter>) -> Answer {
    let copy = move |all: &HashMap<Address, Presence>| -> Vec<_> {
        let found = all.iter().filter(|(user, _)| user.as_str().contains(&filter.search));
        first_by_address(found.collect(), filter.limit)
            .into_iter()
            .map(|(user, presence)| (user.clone(), presence.clone()))
            .collect()
    };
    let found = server.signalling.with(move |signalling| copy(signalling.core.presences())).await?;
    let now = crate::server::unix_time();
    let settings = |settings: &poc::Settings| {
        json!({
            "barred": settings.barred,
            "automatic_answer": settings.automatic_answer,
            "simultaneous_sessions": settings.simultaneous_sessions,
            "box_willingness": settings.box_willingness,
        })
    };
    let view = |(user, mut presence): (Address, Presence)| {
        presence.forget_expired(now);
        let contacts: Value = presence.bindings.iter().map(contact).collect();
        (!presence.is_empty())
            .then(|| json!({ "user": user.as_str(), "contacts": contacts, "settings": presence.settings(now).map(settings) }))
    };
    Ok(Json(found.into_iter().filter_map(view).collect()))
}

async fn bindings(server: &Shared, user: &Address) -> Answer<Vec<poc::Binding>> {
    let user = user.clone();
    let mut presence = server
        .signalling
        .with(move |signalling| signalling.core.presences().get(&user).cloned().unwrap_or_default())
        .await?;
    presence.forget_expired(crate::server::unix_time());
    Ok(presence.bindings)
}

/// A radio stays signed in while it is switched off, and a SIP device is known only while it is registered.
pub(super) async fn list(State(server): Server, Path(address): Path<String>) -> Answer {
    let user: Address = address.parse().map_err(Problem::bad)?;
    if !server.directory().await?.has_user(&user) {
        return Err(Problem::missing("user", &address));
    }
    let view = |binding: &poc::Binding| json!({ "id": binding.device().to_string(), "kind": "sip", "registration": contact(binding), "agent": null });
    let devices: Vec<_> = bindings(&server, &user).await?.iter().map(view).collect();
    #[cfg(feature = "web")]
    let devices = server.sign_ins.of_user(crate::store::Table::Radios, &user).into_iter().fold(
        devices,
        |mut devices, (key, grant)| {
            let id = key.radio().device().to_string();
            let registered = devices
                .iter()
                .position(|one| one["id"] == id)
                .map(|position| devices.remove(position)["registration"].take());
            devices
                .push(json!({ "id": id, "kind": "radio", "registration": registered, "agent": grant.agent }));
            devices
        },
    );
    Ok(Json(devices.into()))
}

pub(super) async fn sign_out(
    State(server): Server,
    Path((address, id)): Path<(String, String)>,
) -> Answer<StatusCode> {
    let user: Address = address.parse().map_err(Problem::bad)?;
    #[cfg(feature = "web")]
    if let Some((key, _)) = server
        .sign_ins
        .of_user(crate::store::Table::Radios, &user)
        .into_iter()
        .find(|(key, _)| key.radio().device().to_string() == id)
    {
        server.revoke(crate::store::Table::Radios, key).await?;
        return Ok(StatusCode::NO_CONTENT);
    }
    let device = bindings(&server, &user)
        .await?
        .iter()
        .map(poc::Binding::device)
        .find(|device| device.to_string() == id);
    server.unregister(&user, device.ok_or_else(|| Problem::missing("device", &id))?).await?;
    Ok(StatusCode::NO_CONTENT)
}
