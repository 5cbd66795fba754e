//! Recent calls and decisions, and one call's messages.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::SystemTime;

use axum::Json;
use axum::extract::{Path, Query, State};
use memchr::memmem::Finder;
use serde_json::{Value, json};
use talkburst_poc::call_family;
use talkburst_policy::{Decision, Outcome, Step};

use super::{Answer, Filter, Problem, Server, time};
use crate::server::blocking;
use crate::watch::{self, Call, Message, Recent, Watch};

/// A call to a large group has more messages than anyone reads.
const LADDER_MESSAGES: usize = 500;

type Decided = (SystemTime, Arc<Decision>);

fn call_view(call: &Call) -> Value {
    json!({
        "id": call.id,
        "time": time(call.time - call.after),
        "caller": call.caller.as_str(),
        "target": call.target.as_str(),
        "status": call.status,
        "outcome": watch::outcome(call.status),
        "setup_seconds": call.after.as_secs_f64(),
    })
}

fn decision_view((at, decision): &Decided) -> Value {
    let step = |step: &Step| {
        json!({
            "plugin": step.plugin,
            "shadow": step.shadow,
            "verdict": step.outcome.verdict(),
            "said": step.outcome.to_string(),
            "failed": matches!(step.outcome, Outcome::Failed(_)),
            "disagrees": decision.disagreements().any(|other| std::ptr::eq(other, step)),
            "reason": step.reason,
            "nanoseconds": step.time.as_nanos() as u64,
        })
    };
    json!({
        "time": time(*at),
        "call": decision.call,
        "hook": decision.question.hook().name(),
        "target": decision.question.invitation().target,
        "question": decision.question,
        "steps": decision.steps.iter().map(step).collect::<Value>(),
    })
}

fn newest(decisions: &VecDeque<Decided>, filter: &Filter) -> Vec<Decided> {
    let wanted = |(_, decision): &&Decided| decision.question.invitation().target.contains(&filter.search);
    decisions.iter().rev().filter(wanted).take(filter.limit).cloned().collect()
}

pub(super) async fn decisions(State(server): Server, Query(filter): Query<Filter>) -> Answer {
    let found = newest(&server.watch.recent.lock().decisions, &filter);
    Ok(Json(blocking(move || found.iter().map(decision_view).collect()).await?))
}

pub(super) async fn disagreements(State(server): Server, Query(filter): Query<Filter>) -> Answer {
    let found = newest(&server.watch.recent.lock().disagreements, &filter);
    Ok(Json(blocking(move || found.iter().map(decision_view).collect()).await?))
}

pub(super) async fn list(State(server): Server, Query(filter): Query<Filter>) -> Json<Value> {
    let wanted =
        |call: &&Call| [&call.caller, &call.target].iter().any(|one| one.as_str().contains(&filter.search));
    let found: Vec<_> =
        server.watch.recent.lock().calls.iter().rev().filter(wanted).take(filter.limit).cloned().collect();
    Json(found.iter().map(call_view).collect())
}

/// A call, and the legs that we opened for it.
struct Family {
    id: String,
    suffix: String,
}

impl Family {
    fn has(&self, call_id: &str) -> bool {
        call_id == self.id || call_id.ends_with(&self.suffix)
    }

    fn view(&self, message: &Message, bytes: &[u8]) -> Option<Value> {
        let (headers, label, status, is_ours) = match talkburst_sip::Message::parse(bytes).ok()? {
            talkburst_sip::Message::Request(request) => {
                (request.headers, request.method.to_string(), None, message.sent)
            }
            talkburst_sip::Message::Response(response) => (
                response.headers,
                format!("{} {}", response.status, response.reason),
                Some(response.status),
                !message.sent,
            ),
        };
        let party = headers.address(if is_ours { "To" } else { "From" }).map(|party| party.uri.to_string());
        self.has(headers.call_id()).then(|| {
            json!({
                "time": time(message.time),
                "sent": message.sent,
                "peer": message.peer,
                "party": party,
                "label": label,
                "status": status,
                "warning": headers.get("Warning"),
                "text": without_credentials(&String::from_utf8_lossy(bytes)),
            })
        })
    }
}

/// A digest response would let a reader guess at the password offline.
fn without_credentials(message: &str) -> String {
    let mut hidden = false;
    let shown = message.split_inclusive('\n').filter_map(|line| {
        if line.starts_with([' ', '\t']) {
            return (!hidden).then(|| line.to_owned());
        }
        let name = line.split(':').next().unwrap_or_default();
        hidden = name.trim().to_ascii_lowercase().ends_with("authorization");
        Some(if hidden { format!("{name}: (hidden)\r\n") } else { line.to_owned() })
    });
    shown.collect()
}

pub(super) async fn ladder(State(server): Server, Path(id): Path<String>) -> Answer {
    blocking(move || ladder_of(&server.watch, &id)).await?
}

fn ladder_of(watch: &Watch, id: &str) -> Answer {
    // Copied, so that calls do not wait for the search.
    let Recent { calls, messages, mut text, decisions, .. } = watch.recent.lock().clone();
    // A decision may name one of our legs, and not the call itself.
    let by_leg = || calls.iter().rfind(|call| id.ends_with(&call_family(&call.id)));
    let call = calls.iter().rfind(|call| call.id == id).or_else(by_leg);
    let call = call.ok_or_else(|| Problem::missing("recent call", id))?;
    let family = Family { id: call.id.clone(), suffix: call_family(&call.id) };
    let clues = [Finder::new(&family.id), Finder::new(&family.suffix)];
    let mut rest = &*text.make_contiguous();
    let each = messages.iter().filter_map(|message| Some((message, rest.split_off(..message.length)?)));
    let likely = each.filter(|(_, bytes)| clues.iter().any(|clue| clue.find(bytes).is_some()));
    let messages: Value =
        likely.filter_map(|(message, bytes)| family.view(message, bytes)).take(LADDER_MESSAGES).collect();
    let decisions: Value =
        decisions.iter().filter(|(_, one)| family.has(&one.call)).map(decision_view).collect();
    Ok(Json(json!({ "call": call_view(call), "messages": messages, "decisions": decisions })))
}
