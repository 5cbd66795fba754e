//! Users, groups and registrations.

use std::sync::Arc;
use std::time::SystemTime;

use axum::Json;
use axum::body::Bytes;
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use foldhash::HashMap;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use talkburst_poc::{self as poc, Address, Presence};

use super::{Answer, Filter, Problem, Server, parse, time};
use crate::config::{Group, User};
use crate::server::{Shared, blocking};
use crate::store::Table;

fn user_view(user: &Arc<poc::User>) -> Value {
    json!(User::showing(user))
}

fn group_view(group: &Arc<poc::Group>) -> Value {
    json!(Group::showing(group))
}

/// The first entries that the filter lets through, by address.
fn page<'a, T>(all: &'a HashMap<Address, T>, filter: &Filter) -> Vec<(&'a Address, &'a T)> {
    let mut found: Vec<_> =
        all.iter().filter(|(address, _)| address.as_str().contains(&filter.search)).collect();
    if filter.limit < found.len() {
        found.select_nth_unstable_by_key(filter.limit, |(address, _)| address.as_str());
        found.truncate(filter.limit);
    }
    found.sort_unstable_by_key(|(address, _)| address.as_str());
    found
}

pub(super) async fn users(State(server): Server, Query(filter): Query<Filter>) -> Answer {
    let directory = server.directory().await?;
    Ok(Json(
        blocking(move || {
            page(&directory.users, &filter).into_iter().map(|(_, user)| user_view(user)).collect()
        })
        .await?,
    ))
}

pub(super) async fn groups(State(server): Server, Query(filter): Query<Filter>) -> Answer {
    let directory = server.directory().await?;
    Ok(Json(
        blocking(move || {
            page(&directory.groups, &filter).into_iter().map(|(_, group)| group_view(group)).collect()
        })
        .await?,
    ))
}

pub(super) async fn user(State(server): Server, Path(address): Path<String>) -> Answer {
    let found = server.directory().await?.user(&address.parse().map_err(Problem::bad)?);
    found.map(|user| Json(user_view(&user))).ok_or_else(|| Problem::missing("user", &address))
}

pub(super) async fn group(State(server): Server, Path(address): Path<String>) -> Answer {
    let found = server.directory().await?.group(&address.parse().map_err(Problem::bad)?);
    found.map(|group| Json(group_view(&group))).ok_or_else(|| Problem::missing("group", &address))
}

/// A change to what the configuration defines would be undone by the next reload.
async fn changeable(server: &Shared, address: &str) -> Answer<Address> {
    let address: Address = address.parse().map_err(Problem::bad)?;
    let (added, directory) = (server.added.lock().await, server.directory().await?);
    if !added.entries.contains_key(&address)
        && (directory.has_user(&address) || directory.has_group(&address))
    {
        return Err(Problem(
            StatusCode::CONFLICT,
            format!("{address} comes from the configuration; change it there"),
        ));
    }
    Ok(address)
}

/// The body may leave the address out.
fn entry<T: DeserializeOwned>(address: &Address, body: &[u8]) -> Answer<T> {
    let mut fields: serde_json::Map<String, Value> = parse(body)?;
    let given = fields.insert("address".into(), address.as_str().into());
    if given.is_some_and(|given| given.as_str().and_then(|text| text.parse().ok()).as_ref() != Some(address))
    {
        return Err(Problem::bad("the body has another address than the path"));
    }
    parse(Value::Object(fields).to_string().as_bytes())
}

pub(super) async fn put_user(server: Server, address: Path<String>, body: Bytes) -> Answer {
    server.put_user(entry(&changeable(&server, &address).await?, &body)?).await?;
    user(server, address).await
}

pub(super) async fn put_group(server: Server, address: Path<String>, body: Bytes) -> Answer {
    server.put_group(entry(&changeable(&server, &address).await?, &body)?).await?;
    group(server, address).await
}

async fn remove(server: &Shared, table: Table, what: &str, address: &str) -> Answer<StatusCode> {
    changeable(server, address).await?;
    let found = server.remove(table, address).await?;
    found.then_some(StatusCode::NO_CONTENT).ok_or_else(|| Problem::missing(what, address))
}

pub(super) async fn remove_user(server: Server, address: Path<String>) -> Answer<StatusCode> {
    remove(&server, Table::Users, "user", &address).await
}

pub(super) async fn remove_group(server: Server, address: Path<String>) -> Answer<StatusCode> {
    remove(&server, Table::Groups, "group", &address).await
}

pub(super) async fn registrations(State(server): Server, Query(filter): Query<Filter>) -> Answer {
    let copy = move |all: &HashMap<Address, Presence>| -> Vec<_> {
        page(all, &filter).into_iter().map(|(user, presence)| (user.clone(), presence.clone())).collect()
    };
    let found = server.signalling.with(move |signalling| copy(signalling.core.presences())).await?;
    let now = crate::server::unix_time();
    let contact = |binding: &poc::Binding| {
        json!({
            "contact": binding.contact.to_string(),
            "source": format!("{}://{}", binding.flow.local.transport, binding.flow.remote),
            "expires": time(SystemTime::UNIX_EPOCH + binding.expires),
        })
    };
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
