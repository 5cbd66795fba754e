//! The sessions that are controlled here.

use std::time::{Duration, SystemTime};

use axum::Json;
use axum::body::Bytes;
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};
use talkburst_poc::{Address, CallError, ParticipantView, SessionId, SessionView};

use super::{Answer, Api, Filter, Problem, Server, time};
use crate::media::wav;
use crate::server::blocking;

const LONGEST_ANNOUNCEMENT: Duration = Duration::from_secs(60);

fn view(session: &SessionView) -> Value {
    let participant = |one: &ParticipantView| {
        json!({
            "address": one.address.as_str(),
            "name": one.name,
            "role": one.role,
            "raised_crisis": one.has_raised_crisis,
            "joined": one.joined,
            "anonymous": one.anonymous,
            "qoe": one.qoe,
        })
    };
    json!({
        "id": session.id.to_string(),
        "kind": session.kind.name(),
        "target": session.target.as_str(),
        "name": session.name,
        "recorded": session.is_recorded,
        "started": time(SystemTime::UNIX_EPOCH + session.started),
        "crisis": session.crisis,
        "talker": session.talker.as_ref().map(Address::as_str),
        "participants": session.participants.iter().map(participant).collect::<Value>(),
    })
}

fn session_named(id: &str) -> Answer<SessionId> {
    id.parse().map_err(|_| Problem::missing("session", id))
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
    let session = session_named(&id)?;
    let found = server.signalling.with(move |signalling| signalling.core.end_session(session)).await?;
    found.then_some(StatusCode::NO_CONTENT).ok_or_else(|| Problem::missing("session", &id))
}

pub(super) async fn expel(
    State(server): Server,
    Path((id, name)): Path<(String, String)>,
) -> Answer<StatusCode> {
    let (session, address) = (session_named(&id)?, name.parse().map_err(Problem::bad)?);
    let found = server.signalling.with(move |signalling| signalling.core.expel(session, &address)).await?;
    found.then_some(StatusCode::NO_CONTENT).ok_or_else(|| Problem::missing("participant", &name))
}

pub(super) async fn revoke_floor(State(server): Server, Path(id): Path<String>) -> Answer<StatusCode> {
    let session = session_named(&id)?;
    let found = server.signalling.with(move |signalling| signalling.core.revoke_floor(session)).await?;
    found.then_some(StatusCode::NO_CONTENT).ok_or_else(|| Problem::missing("session", &id))
}

fn refusal(error: CallError, what: &str, name: &str) -> Problem {
    match error {
        CallError::Unknown => Problem::missing(what, name),
        CallError::CrisisGroup => {
            Problem::conflict("every call to this group raises a crisis, so only a person can start one")
        }
        CallError::InCrisis => Problem::conflict(
            "the session is in a crisis, in which nothing may keep its people from the floor",
        ),
        CallError::NobodyOnline => Problem::conflict("no member of the group can be called now"),
        CallError::NoRoom => {
            Problem(StatusCode::TOO_MANY_REQUESTS, "there is no room for it now; try again later".into())
        }
    }
}

pub(super) async fn call_group(State(api): State<Api>, Path(name): Path<String>) -> Answer {
    let group: Address = name.parse().map_err(Problem::bad)?;
    #[cfg(feature = "redis")]
    if let Some(cluster) = &api.cluster
        && api.server.directory().await?.has_group(&group)
        && let talkburst_poc::Host::At(node) = cluster.host(group.clone()).await
    {
        return Err(Problem::conflict(format!("the group is hosted by the node {node}; ask that one")));
    }
    let started = api.server.signalling.with(move |signalling| signalling.core.start_call(&group)).await?;
    Ok(Json(json!({ "session": started.map_err(|error| refusal(error, "group", &name))?.to_string() })))
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Urgency {
    cut_in: bool,
}

pub(super) async fn announce(
    State(server): Server,
    Path(id): Path<String>,
    Query(Urgency { cut_in }): Query<Urgency>,
    file: Bytes,
) -> Answer<(StatusCode, Json<Value>)> {
    let session = session_named(&id)?;
    let read = blocking(move || wav::speech(&file, LONGEST_ANNOUNCEMENT + Duration::from_secs(1))).await?;
    let samples =
        read.map_err(|error| Problem::bad(format!("the body cannot be played as a WAV file: {error}")))?;
    let seconds = samples.len() as f64 / f64::from(wav::RATE);
    if samples.is_empty() || seconds > LONGEST_ANNOUNCEMENT.as_secs_f64() {
        return Err(Problem::bad(format!(
            "an announcement must have sound, and last at most {} s",
            LONGEST_ANNOUNCEMENT.as_secs()
        )));
    }
    let speech = samples.into_iter().map(audio_codec_algorithms::encode_ulaw).collect();
    let queued =
        server.signalling.with(move |signalling| signalling.core.announce(session, speech, cut_in)).await?;
    queued.map_err(|error| refusal(error, "session", &id))?;
    Ok((StatusCode::ACCEPTED, Json(json!({ "seconds": seconds }))))
}
