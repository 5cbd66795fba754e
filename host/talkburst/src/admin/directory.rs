//! Users and groups.

use axum::body::Bytes;
use axum::extract::{Path, Query, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::{Extension, Json};
use serde::Deserialize;
use serde_json::{Map, Value, json};
use talkburst_poc::{Address, Directory};

use super::change_log::{Noted, noted};
use super::{Answer, Filter, Problem, Server, first_by_address, parse};
use crate::config::{Group, User};
use crate::server::{Checked, RuntimeEntries, Shared, Written, blocking};
use crate::store::Table;

/// An entry's keys, as in the configuration.
pub(super) type Fields = Map<String, Value>;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    User,
    Group,
}

fn fields_of(entry: impl serde::Serialize) -> Fields {
    if let Value::Object(fields) = json!(entry) { fields } else { Fields::new() }
}

impl Kind {
    pub fn name(self) -> &'static str {
        if self == Self::User { "user" } else { "group" }
    }

    /// Each one's address and name.
    pub fn all(self, directory: &Directory) -> Vec<(&Address, Option<&str>)> {
        match self {
            Self::User => {
                directory.users.iter().map(|(address, user)| (address, user.nick_name.as_deref())).collect()
            }
            Self::Group => {
                directory.groups.iter().map(|(address, group)| (address, group.name.as_deref())).collect()
            }
        }
    }

    /// With nothing that proves a user.
    pub fn shown(self, directory: &Directory, address: &Address) -> Option<Fields> {
        Some(match self {
            Self::User => fields_of(User::showing(&*directory.user(address)?)),
            Self::Group => fields_of(Group::showing(&*directory.group(address)?)),
        })
    }

    pub fn whole(self, directory: &Directory, address: &Address) -> Option<Fields> {
        match self {
            Self::User => Some(fields_of(User::whole(&*directory.user(address)?))),
            Self::Group => self.shown(directory, address),
        }
    }

    pub fn check(self, server: &Shared, directory: &Directory, fields: Fields) -> Result<Checked, String> {
        let written = match self {
            Self::User => serde_json::from_value(fields.into()).map(Written::User),
            Self::Group => serde_json::from_value(fields.into()).map(Written::Group),
        };
        server.check(written.map_err(|error| crate::config::with_suggestion(&error.to_string()))?, directory)
    }
}

/// A change to what the configuration defines would be undone by the next reload.
pub(super) fn require_changeable(
    added: &RuntimeEntries,
    directory: &Directory,
    address: &Address,
) -> Answer<()> {
    let is_configured =
        !added.entries.contains_key(address) && (directory.has_user(address) || directory.has_group(address));
    if is_configured {
        Err(Problem::conflict(format!("{address} comes from the configuration; change it there")))
    } else {
        Ok(())
    }
}

/// `null` puts a key back to its default. A new password, or `null` for one, replaces all that proved the user.
pub(super) fn merge(fields: &mut Fields, patch: Fields) {
    if patch.contains_key("password") || patch.contains_key("ha1") {
        fields.retain(|key, _| key != "password" && key != "ha1");
    }
    fields.extend(patch);
    fields.retain(|_, value| !value.is_null());
}

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Page {
    search: String,
    limit: usize,
    /// Text that the address or the name must hold, in any case.
    find: String,
    after: String,
    details: bool,
}

impl Default for Page {
    fn default() -> Self {
        let Filter { search, limit } = Filter::default();
        Self { search, limit, find: String::new(), after: String::new(), details: false }
    }
}

pub(super) async fn list(
    State(server): Server,
    Extension(kind): Extension<Kind>,
    Query(page): Query<Page>,
) -> Answer {
    let (directory, has_details) = (server.directory().await?, page.details);
    let find = move || {
        let wanted = page.find.trim().to_lowercase();
        let is_found = |text: &str| wanted.is_empty() || text.to_lowercase().contains(&wanted);
        let mut found = kind.all(&directory);
        found.retain(|(address, name)| {
            address.as_str() > page.after.as_str()
                && address.as_str().contains(&page.search)
                && (is_found(address.as_str()) || name.is_some_and(is_found))
        });
        let view = |(address, _): (&Address, _)| {
            let mut fields = kind.shown(&directory, address)?;
            let user = directory.user(address).filter(|_| has_details);
            fields.extend(user.map(|user| ("has_password".into(), (!user.secrets.is_empty()).into())));
            Some((address.clone(), fields))
        };
        first_by_address(found, page.limit).into_iter().filter_map(view).collect()
    };
    let mut found: Vec<(Address, Fields)> = blocking(find).await?;
    if has_details {
        let (addresses, now): (Vec<_>, _) =
            (found.iter().map(|(address, _)| address.clone()).collect(), crate::server::unix_time());
        let count = move |core: &talkburst_poc::Core| -> Vec<_> {
            addresses
                .iter()
                .map(|address| {
                    core.presences()
                        .get(address)
                        .map_or(0, |user| user.bindings.iter().filter(|one| one.expires > now).count())
                })
                .collect()
        };
        let (contacts, added) = (
            server.signalling.with(move |signalling| count(&signalling.core)).await?,
            server.added.lock().await,
        );
        for ((address, fields), contacts) in found.iter_mut().zip(contacts) {
            fields.insert("configured".into(), (!added.entries.contains_key(address)).into());
            fields.extend((kind == Kind::User).then(|| ("contacts".into(), contacts.into())));
        }
    }
    Ok(Json(found.into_iter().map(|(_, fields)| Value::from(fields)).collect()))
}

pub(super) async fn show(
    State(server): Server,
    Extension(kind): Extension<Kind>,
    Path(address): Path<String>,
) -> Answer {
    let found = kind.shown(&*server.directory().await?, &address.parse().map_err(Problem::bad)?);
    found.map(|fields| Json(fields.into())).ok_or_else(|| Problem::missing(kind.name(), &address))
}

/// `start` is given the present entry, and says what the body is laid over. The body may leave the address out.
async fn write(
    server: &Shared,
    kind: Kind,
    address: &str,
    body: &[u8],
    start: impl FnOnce(Option<Fields>) -> Answer<Option<Fields>>,
) -> Answer<Noted> {
    let address: Address = address.parse().map_err(Problem::bad)?;
    let (mut added, before) = (server.added.lock().await, server.directory().await?);
    let start = start(kind.whole(&before, &address))?;
    require_changeable(&added, &before, &address)?;
    let mut given: Fields = parse(body)?;
    let named = given.insert("address".into(), address.as_str().into());
    if named.is_some_and(|named| named.as_str().and_then(|text| text.parse().ok()).as_ref() != Some(&address))
    {
        return Err(Problem::bad("the body has another address than the path"));
    }
    let secret = ["password", "ha1"].into_iter().find(|key| given.contains_key(*key));
    let fields = match start {
        Some(mut fields) => {
            merge(&mut fields, given);
            fields
        }
        None => given,
    };
    server.put_all(&mut added, vec![kind.check(server, &before, fields).map_err(Problem::bad)?]).await?;
    let after = kind.shown(&*server.directory().await?, &address).unwrap_or_default();
    let describe = |before: Fields| {
        let gone = before.keys().filter(|key| !after.contains_key(*key));
        let changed = after
            .keys()
            .filter(|key| before.get(*key) != after.get(*key))
            .chain(gone)
            .map(String::as_str)
            .chain(secret);
        format!("changed: {}", changed.collect::<Vec<_>>().join(", "))
    };
    Ok(noted(kind.shown(&before, &address).map_or("added".into(), describe), Json(after.into())))
}

pub(super) async fn put(
    State(server): Server,
    Extension(kind): Extension<Kind>,
    Path(address): Path<String>,
    headers: HeaderMap,
    body: Bytes,
) -> Answer<Noted> {
    let must_be_new = headers.get(header::IF_NONE_MATCH).is_some_and(|value| value == "*");
    let start = |present: Option<_>| {
        present.filter(|_| must_be_new).map_or(Ok(None), |_| {
            Err(Problem(StatusCode::PRECONDITION_FAILED, format!("{address} exists already")))
        })
    };
    write(&server, kind, &address, &body, start).await
}

pub(super) async fn patch(
    State(server): Server,
    Extension(kind): Extension<Kind>,
    Path(address): Path<String>,
    body: Bytes,
) -> Answer<Noted> {
    write(&server, kind, &address, &body, |present| {
        present.map(Some).ok_or_else(|| Problem::missing(kind.name(), &address))
    })
    .await
}

pub(super) async fn remove(
    State(server): Server,
    Extension(kind): Extension<Kind>,
    Path(address): Path<String>,
) -> Answer<StatusCode> {
    require_changeable(
        &*server.added.lock().await,
        &*server.directory().await?,
        &address.parse().map_err(Problem::bad)?,
    )?;
    let found =
        server.remove(if kind == Kind::User { Table::Users } else { Table::Groups }, &address).await?;
    found.then_some(StatusCode::NO_CONTENT).ok_or_else(|| Problem::missing(kind.name(), &address))
}
