//! Recent calls and decisions, and one call's messages.

use std::time::{Duration, SystemTime};

use axum::Json;
use axum::extract::{Path, Query, State};
use memchr::memmem::Finder;
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::{Value, json};
use talkburst_poc::call_family;
use talkburst_policy::{Outcome, Question, Verdict};

use super::capture::{Call, Capture, CapturedDecision, CapturedStep, Message, Ring};
use super::{Answer, Api, Filter, Problem};
use crate::server::blocking;

/// A call to a large group has more messages than anyone reads.
const LADDER_MESSAGES: usize = 500;

fn time(unix: Duration) -> String {
    super::time(SystemTime::UNIX_EPOCH + unix)
}

/// So that calls do not wait for a search.
fn copy(ring: &Mutex<Ring>) -> Ring {
    ring.lock().clone()
}

fn call_view(call: &Call<'_>) -> Value {
    json!({
        "id": call.id,
        "time": time(call.time.saturating_sub(call.after)),
        "caller": call.caller,
        "target": call.target,
        "status": call.status,
        "outcome": call.outcome(),
        "setup_seconds": call.after.as_secs_f64(),
    })
}

fn step_view((said, verdict): &(CapturedStep<'_>, Option<Verdict>)) -> Value {
    let outcome = match (verdict, said.failure) {
        (Some(verdict), _) => Outcome::Verdict(verdict.clone()),
        (None, Some(cause)) => Outcome::Failed(cause.to_owned()),
        (None, None) => Outcome::Passed,
    };
    json!({
        "plugin": said.plugin,
        "shadow": said.shadow,
        "verdict": verdict,
        "said": outcome.to_string(),
        "failed": said.failure.is_some(),
        "disagrees": said.disagrees,
        "reason": said.reason,
        "nanoseconds": said.nanoseconds,
    })
}

/// The one whom a question is about.
fn concerned(question: &Question) -> &str {
    match question {
        Question::FloorPolicy(question) => &question.participant.address,
        Question::QoeAuthorization(question) => &question.user,
        Question::Admission(_) | Question::CrisisEntity(_) | Question::Screening(_) => {
            &question.invitation().caller.address
        }
        _ => &question.invitation().target,
    }
}

fn decision_view(decision: &CapturedDecision<'_>) -> Value {
    json!({
        "time": time(decision.time),
        "call": decision.call,
        "hook": decision.question.hook().name(),
        "target": decision.question.invitation().target,
        "concerns": concerned(&decision.question),
        "question": decision.question,
        "steps": decision.steps.iter().map(step_view).collect::<Value>(),
    })
}

fn newest(decisions: &Mutex<Ring>, filter: &Filter) -> Json<Value> {
    let wanted =
        |decision: &&CapturedDecision<'_>| decision.question.invitation().target.contains(&filter.search);
    Json(
        copy(decisions)
            .records(CapturedDecision::read)
            .iter()
            .rev()
            .filter(wanted)
            .take(filter.limit)
            .map(decision_view)
            .collect(),
    )
}

pub(super) async fn decisions(State(api): State<Api>, Query(filter): Query<Filter>) -> Answer {
    Ok(blocking(move || newest(&api.monitor.capture.decisions, &filter)).await?)
}

pub(super) async fn disagreements(State(api): State<Api>, Query(filter): Query<Filter>) -> Answer {
    Ok(blocking(move || newest(&api.monitor.capture.disagreements, &filter)).await?)
}

fn calls_in(ring: &Ring) -> Vec<Call<'_>> {
    ring.records(|reader| Call::deserialize(reader))
}

pub(super) async fn list(State(api): State<Api>, Query(filter): Query<Filter>) -> Answer {
    let found = move || {
        let wanted =
            |call: &&Call<'_>| [call.caller, call.target].iter().any(|one| one.contains(&filter.search));
        let ring = copy(&api.monitor.capture.calls);
        calls_in(&ring).iter().rev().filter(wanted).take(filter.limit).map(call_view).collect()
    };
    Ok(Json(blocking(found).await?))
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

    fn view(&self, message: &Message<'_>) -> Option<Value> {
        let (headers, label, status, is_ours) = match talkburst_sip::Message::parse(message.bytes).ok()? {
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
                "text": without_keys(&without_credentials(&String::from_utf8_lossy(message.bytes))),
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

/// SDES, MIKEY and `k=` lines (RFC 4568, 4567 and 4566), even in an SDP that we only pass on.
fn without_keys(message: &str) -> String {
    let shown = message.split_inclusive(['\r', '\n']).map(|line| {
        let lower = line.to_ascii_lowercase();
        let after = |start: &str| lower.find(start).map(|at| at + start.len());
        let key = after("inline:")
            .or_else(|| after("a=key-mgmt:"))
            .or_else(|| lower.starts_with("k=").then_some(2));
        key.map_or(line.into(), |key| {
            format!("{}(hidden){}", &line[..key], &line[line.trim_end_matches(['\r', '\n']).len()..])
        })
    });
    shown.collect()
}

pub(super) async fn ladder(State(api): State<Api>, Path(id): Path<String>) -> Answer {
    blocking(move || ladder_of(&api.monitor.capture, &id)).await?
}

fn ladder_of(capture: &Capture, id: &str) -> Answer {
    let [calls, messages, decisions] = [&capture.calls, &capture.messages, &capture.decisions].map(copy);
    let calls = calls_in(&calls);
    // A decision may name one of our legs, and not the call itself.
    let by_leg = || calls.iter().rfind(|call| id.ends_with(&call_family(call.id)));
    let call = calls.iter().rfind(|call| call.id == id).or_else(by_leg);
    let call = call.ok_or_else(|| Problem::missing("recent call", id))?;
    let family = Family { id: call.id.to_owned(), suffix: call_family(call.id) };
    let clues = [Finder::new(&family.id), Finder::new(&family.suffix)];
    let (messages, decisions) =
        (messages.records(|reader| Message::deserialize(reader)), decisions.records(CapturedDecision::read));
    let likely =
        messages.iter().filter(|message| clues.iter().any(|clue| clue.find(message.bytes).is_some()));
    let messages: Value = likely.filter_map(|message| family.view(message)).take(LADDER_MESSAGES).collect();
    let decisions: Value = decisions.iter().filter(|one| family.has(one.call)).map(decision_view).collect();
    Ok(Json(json!({ "call": call_view(call), "messages": messages, "decisions": decisions })))
}
