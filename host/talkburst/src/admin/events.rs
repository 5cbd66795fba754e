//! What happens in the server, as server-sent events.

use std::convert::Infallible;

use axum::extract::{Query, State};
use axum::response::IntoResponse;
use axum::response::sse::{self, KeepAlive, Sse};
use serde::Deserialize;
use serde_json::{Value, json};
use talkburst_policy::PluginEvent;
use talkburst_policy::log::Entry;

use super::{Answer, Problem, Server};
use crate::{Event, Events};

const TYPES: [&str; 12] = [
    "registered",
    "published",
    "call-settled",
    "session-started",
    "joined",
    "left",
    "floor",
    "crisis",
    "session-ended",
    "decision",
    "plugin",
    "missed",
];

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Wanted {
    types: Option<String>,
}

fn plugin_view(event: &PluginEvent) -> Value {
    let mut view = match event {
        PluginEvent::Loaded { name, sha256, hooks, .. } => {
            json!({ "change": "loaded", "name": name, "sha256": sha256, "hooks": hooks })
        }
        PluginEvent::Rejected { name, cause, kept, .. } => {
            json!({ "change": "rejected", "name": name, "cause": cause.to_string(), "kept": kept })
        }
        PluginEvent::Removed { name, .. } => json!({ "change": "removed", "name": name }),
        PluginEvent::SetAside { name, sha256, stand_in, .. } => {
            json!({ "change": "set-aside", "name": name, "sha256": sha256, "stand_in": stand_in })
        }
        _ => json!({}),
    };
    view["text"] = event.to_string().into();
    view
}

/// `None` if its type is not wanted.
fn view(event: &Event, types: &[String]) -> Option<sse::Event> {
    let is_wanted = |kind: &str| kind == "missed" || types.iter().any(|one| one == kind);
    let (kind, mut fields) = match event {
        Event::Registered { user, contacts } => ("registered", json!({ "user": user, "contacts": contacts })),
        Event::Published { user } => ("published", json!({ "user": user })),
        Event::CallSettled { call_id, caller, target, status, after } => (
            "call-settled",
            json!({ "call_id": call_id, "caller": caller, "target": target, "status": status, "setup_seconds": after.as_secs_f64() }),
        ),
        Event::SessionStarted { session, kind, target, caller } => (
            "session-started",
            json!({ "session": session, "kind": kind, "target": target, "caller": caller }),
        ),
        Event::Joined { session, participant } => {
            ("joined", json!({ "session": session, "participant": participant }))
        }
        Event::Left { session, participant } => {
            ("left", json!({ "session": session, "participant": participant }))
        }
        Event::Floor { session, talker } => ("floor", json!({ "session": session, "talker": talker })),
        Event::Crisis { session, active } => ("crisis", json!({ "session": session, "active": active })),
        Event::SessionEnded { session } => ("session-ended", json!({ "session": session })),
        Event::Decision(_) if !is_wanted("decision") => return None,
        Event::Decision(decision) => ("decision", json!(Entry::of(decision)?)),
        Event::Plugin(change) => ("plugin", plugin_view(change)),
        Event::Missed(count) => ("missed", json!({ "count": count })),
    };
    fields["type"] = kind.into();
    is_wanted(kind).then(|| sse::Event::default().event(kind).data(fields.to_string()))
}

pub(super) async fn stream(
    State(server): Server,
    Query(Wanted { types }): Query<Wanted>,
) -> Answer<impl IntoResponse> {
    let types: Vec<_> =
        types.unwrap_or_else(|| TYPES.join(",")).split(',').map(|kind| kind.trim().to_owned()).collect();
    if let Some(unknown) = types.iter().find(|kind| !TYPES.contains(&kind.as_str())) {
        return Err(Problem::bad(format!(
            "there is no type {unknown:?}; the types are {}",
            TYPES.join(", ")
        )));
    }
    let next = |(mut events, types): (Events, Vec<String>)| async move {
        loop {
            if let Some(view) = view(&events.next().await?, &types) {
                return Some((Ok::<_, Infallible>(view), (events, types)));
            }
        }
    };
    Ok(Sse::new(futures_util::stream::unfold((Events(server.events.subscribe()), types), next))
        .keep_alive(KeepAlive::default()))
}
