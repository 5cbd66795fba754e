//! The sessions that are controlled here.

use std::time::SystemTime;

use axum::Json;
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use serde_json::{Value, json};
use talkburst_poc::{Address, ParticipantView, SessionView};

use super::{Answer, Filter, Problem, Server, time};

fn view(session: &SessionView) -> Value {
    let participant = |ParticipantView { address, joined, anonymous, qoe, .. }: &ParticipantView| json!({ "address": address.as_str(), "joined": joined, "anonymous": anonymous, "qoe": qoe });
    json!({
        "id": session.id.to_string(),
        "kind": session.kind.name(),
        "target": session.target.as_str(),
        "started": time(SystemTime::UNIX_EPOCH + session.started),
        "crisis": session.crisis,
        "talker": session.talker.as_ref().map(Address::as_str),
        "participants": session.participants.iter().map(participant).collect::<Value>(),
    })
}

pub(super) async fn list(State(server): Server, Query(filter): Query<Filter>) -> Answer {
    let mut sessions = server.signalling.with(|signalling| signalling.core.sessions()).await?;
    sessions.retain(|session| {
        let people = session.participants.iter().map(|participant| &participant.address);
        people.chain([&session.target]).any(|address| address.as_str().contains(&filter.search))
    });
    sessions.sort_by_key(|session| !session.crisis);
    Ok(Json(sessions.iter().take(filter.limit).map(view).collect()))
}

pub(super) async fn end(State(server): Server, Path(id): Path<String>) -> Answer<StatusCode> {
    let session = id.parse().map_err(|_| Problem::missing("session", &id))?;
    let found = server.signalling.with(move |signalling| signalling.core.end_session(session)).await?;
    found.then_some(StatusCode::NO_CONTENT).ok_or_else(|| Problem::missing("session", &id))
}

pub(super) async fn expel(
    State(server): Server,
    Path((id, name)): Path<(String, String)>,
) -> Answer<StatusCode> {
    let (session, address) =
        (id.parse().map_err(|_| Problem::missing("session", &id))?, name.parse().map_err(Problem::bad)?);
    let found = server.signalling.with(move |signalling| signalling.core.expel(session, &address)).await?;
    found.then_some(StatusCode::NO_CONTENT).ok_or_else(|| Problem::missing("participant", &name))
}
