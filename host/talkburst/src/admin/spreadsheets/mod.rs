//! Users and groups as CSV.

mod cells;
mod plan;

use std::collections::BTreeSet;

use axum::body::Bytes;
use axum::extract::{Query, State};
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::{Extension, Json};
use serde::Deserialize;
use talkburst_poc::Directory;

use self::cells::{ATTRIBUTE, columns, escaped, text_of};
use self::plan::Plan;
use super::change_log::{Note, Noted, noted};
use super::directory::Kind;
use super::{Answer, Problem, Server, first_by_address};
use crate::server::blocking;

/// With more, all attributes share one column.
const MAX_ATTRIBUTE_COLUMNS: usize = 50;
/// Redis does nothing else while it stores an import.
const MAX_CLUSTER_CHANGES: usize = 20_000;

fn write(kind: Kind, directory: &Directory) -> csv::Result<Vec<u8>> {
    let attributes: BTreeSet<_> = match kind {
        Kind::User => directory.users.values().flat_map(|user| user.attributes.keys()).collect(),
        Kind::Group => directory.groups.values().flat_map(|group| group.attributes.keys()).collect(),
    };
    let is_spread = attributes.len() <= MAX_ATTRIBUTE_COLUMNS
        && attributes.iter().all(|key| key.trim() == *key && !key.contains(['\r', '\n']));
    let keys: Vec<_> = columns(kind)
        .iter()
        .map(|(key, _)| *key)
        .filter(|key| *key != "ha1" && !(is_spread && *key == "attributes"))
        .collect();
    let attributes = || attributes.iter().filter(|_| is_spread);
    // Excel needs the mark to read UTF-8, and the quotation marks where its own separator is another.
    let mut out = csv::WriterBuilder::new()
        .quote_style(csv::QuoteStyle::Always)
        .terminator(csv::Terminator::CRLF)
        .from_writer(Vec::from("\u{feff}"));
    out.write_record(
        keys.iter().map(ToString::to_string).chain(attributes().map(|key| format!("{ATTRIBUTE}{key}"))),
    )?;
    for fields in first_by_address(kind.all(directory), usize::MAX)
        .into_iter()
        .filter_map(|(address, _)| kind.shown(directory, address))
    {
        let values = keys
            .iter()
            .map(|key| fields.get(*key))
            .chain(attributes().map(|key| fields.get("attributes")?.get(key)));
        out.write_record(values.map(text_of).map(escaped))?;
    }
    Ok(out.into_inner().map_err(csv::IntoInnerError::into_error)?)
}

pub(super) async fn export(
    State(server): Server,
    Extension(kind): Extension<Kind>,
) -> Answer<impl IntoResponse> {
    let directory = server.directory().await?;
    let file = blocking(move || write(kind, &directory))
        .await?
        .map_err(|error| Problem(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))?;
    Ok(([(header::CONTENT_TYPE, "text/csv; charset=utf-8")], file))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Confirmed {
    /// As the preview has given it.
    plan: Option<String>,
}

pub(super) async fn import(
    State(server): Server,
    Extension(kind): Extension<Kind>,
    Query(confirmed): Query<Confirmed>,
    file: Bytes,
) -> Answer<Noted> {
    let (added, directory, shared) = (server.added.lock().await, server.directory().await?, server.clone());
    let changeable = added.entries.keys().cloned().collect();
    // A preview holds up no other change.
    let added = Some(added).filter(|_| confirmed.plan.is_some());
    let plan = blocking(move || Plan::of(&file, kind, &shared, &directory, &changeable))
        .await?
        .map_err(Problem::bad)?;
    if server.started_with.is_clustered() && plan.changes.len() > MAX_CLUSTER_CHANGES {
        return Err(Problem::bad(format!(
            "a cluster takes up to {MAX_CLUSTER_CHANGES} changes in one import; split the file"
        )));
    }
    let view = Json(plan.view());
    match (confirmed.plan.zip(added), plan.first_error()) {
        (None, _) => Ok((Extension(Note::Unchanged), view)),
        (_, Some(error)) => Err(Problem::bad(format!("nothing is imported, since {error}"))),
        (Some((seen, _)), _) if seen != plan.digest() => {
            Err(Problem::conflict("nothing is imported, since it would no longer do what its preview showed"))
        }
        (Some((_, mut added)), _) => {
            let summary = plan.summary();
            server.put_all(&mut added, plan.changes).await?;
            Ok(noted(summary, view))
        }
    }
}
