//! The tables that plugins look things up in.

use axum::Json;
use axum::body::Bytes;
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use serde_json::{Value, json};
use talkburst_policy::wit::host::Row;

use super::{Answer, Filter, Problem, Server, time};
use crate::server::blocking;
use crate::tables::{StoredTables, TableStatus};

fn view(TableStatus { name, rows, loaded, file, error }: TableStatus) -> Value {
    let (loaded, file) = (
        loaded.map(|since| time(std::time::UNIX_EPOCH + since)),
        file.map(|path| path.display().to_string()),
    );
    json!({ "name": name, "rows": rows, "loaded": loaded, "file": file, "error": error })
}

fn one(tables: &StoredTables, name: &str) -> Answer {
    tables.status(name).map(|table| Json(view(table))).ok_or_else(|| Problem::missing("table", name))
}

fn existing_row(tables: &StoredTables, name: &str, key: &str) -> Answer<Row> {
    tables
        .row(name, key)
        .ok_or_else(|| Problem::missing("table", name))?
        .ok_or_else(|| Problem::missing("row", key))
}

pub(super) async fn list(State(server): Server) -> Answer {
    Ok(blocking(move || Json(server.tables.statuses().into_iter().map(view).collect())).await?)
}

pub(super) async fn show(State(server): Server, Path(name): Path<String>) -> Answer {
    blocking(move || one(&server.tables, &name)).await?
}

pub(super) async fn put(State(server): Server, Path(name): Path<String>, contents: Bytes) -> Answer {
    blocking(move || {
        server.tables.replace(&name, &contents)?;
        one(&server.tables, &name)
    })
    .await?
}

pub(super) async fn remove(State(server): Server, Path(name): Path<String>) -> Answer<StatusCode> {
    blocking(move || one(&server.tables, &name).and_then(|_| Ok(server.tables.remove(&name)?))).await??;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn rows(
    State(server): Server,
    Path(name): Path<String>,
    Query(filter): Query<Filter>,
) -> Answer<Json<Vec<Row>>> {
    let table = server.plugins.tables().get(&name).ok_or_else(|| Problem::missing("table", &name))?;
    Ok(Json(blocking(move || table.search(&filter.search, filter.limit)).await?))
}

pub(super) async fn row(
    State(server): Server,
    Path((name, key)): Path<(String, String)>,
) -> Answer<Json<Row>> {
    existing_row(&server.tables, &name, &key).map(Json)
}

pub(super) async fn put_row(
    State(server): Server,
    Path((name, key)): Path<(String, String)>,
    contents: Bytes,
) -> Answer<Json<Row>> {
    Ok(Json(blocking(move || server.tables.put_row(&name, &key, &contents)).await??))
}

pub(super) async fn remove_row(
    State(server): Server,
    Path((name, key)): Path<(String, String)>,
) -> Answer<StatusCode> {
    existing_row(&server.tables, &name, &key)?;
    blocking(move || server.tables.remove_row(&name, &key)).await??;
    Ok(StatusCode::NO_CONTENT)
}
