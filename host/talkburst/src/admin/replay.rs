//! Puts recent decisions to a candidate, which serves nothing.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Seek, SeekFrom};
use std::sync::Arc;
use std::time::{Duration, Instant, UNIX_EPOCH};

use axum::body::Bytes;
use axum::extract::{Path, State};
use axum::{Extension, Json};
use serde_json::{Value, json};
use talkburst_poc::configured_facts;
use talkburst_policy::log::{Entry, FORMAT_VERSION, LoggedStep, Replay};
use talkburst_policy::{STOCK, STOCK_WASM, Verdict};

use super::capture::{CapturedDecision, CapturedStep};
use super::change_log::{Note, Noted};
use super::plugins::candidate;
use super::{Answer, Api, time};
use crate::server::blocking;

/// How much of the end of the decision log is read.
const LOG_BYTES: u64 = 4 << 20;
const LONGEST: Duration = Duration::from_secs(20);

fn logged(path: &std::path::Path) -> io::Result<Vec<Entry>> {
    let mut file = File::open(path)?;
    file.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(LOG_BYTES)))?;
    let lines = BufReader::new(io::Read::take(file, LOG_BYTES)).split(b'\n').map_while(Result::ok);
    Ok(lines.filter_map(|line| Entry::parse(str::from_utf8(&line).ok()?).ok()).collect())
}

/// Memory does not hold what the plugins have looked up.
fn remembered(decision: &CapturedDecision<'_>) -> Option<Entry> {
    let step = |(said, verdict): &(CapturedStep<'_>, Option<Verdict>)| LoggedStep {
        verdict: json!(verdict),
        failure: said.failure.map(Into::into),
        reason: said.reason.into(),
        plugin: said.plugin.into(),
        sha256: String::new(),
        shadow: said.shadow,
        host: Vec::new(),
        fuel: 0,
        nanoseconds: said.nanoseconds,
    };
    let (decider, earlier) = decision.steps.split_last()?;
    Some(Entry {
        version: FORMAT_VERSION,
        now: decision.time.as_secs(),
        call: decision.call.into(),
        group: decision.group.map(Into::into),
        hook: decision.question.hook(),
        question: json!(decision.question),
        decider: step(decider),
        earlier: earlier.iter().map(step).collect(),
        masked: false,
    })
}

/// With the name of their source.
fn recent(api: &Api) -> (&'static str, Vec<Entry>) {
    api.server.decision_log.iter().for_each(|log| log.flush(Duration::from_secs(1)));
    let entries = api.server.started_with.decision_log.path.as_deref().and_then(|path| logged(path).ok());
    let from_memory = || {
        let ring = api.monitor.capture.decisions.lock().clone();
        ("memory", ring.records(CapturedDecision::read).iter().filter_map(remembered).collect())
    };
    entries
        .filter(|entries| entries.last().is_some_and(|entry| !entry.masked))
        .map_or_else(from_memory, |entries| ("log", entries))
}

fn view(replay: &Replay, source: &str) -> Value {
    let example = |(entry, reason): &(Entry, String)| {
        let invitation = &entry.question["invitation"];
        let time = UNIX_EPOCH.checked_add(Duration::from_secs(entry.now.min(u32::MAX.into()))).map(time);
        json!({ "time": time, "call": entry.call, "caller": invitation["caller"]["address"], "target": invitation["target"], "reason": reason })
    };
    let changes = replay.changes.iter().map(|((hook, before, after), change)| {
        json!({ "hook": hook, "before": before, "after": after, "count": change.count, "examples": change.examples.iter().map(example).collect::<Value>() })
    });
    json!({ "source": source, "decisions": replay.entries, "asked": replay.asked, "changes": changes.collect::<Value>(), "failures": replay.failures, "unknown": replay.unknown })
}

pub(super) async fn run(State(api): State<Api>, Path(name): Path<String>, wasm: Bytes) -> Answer<Noted> {
    let _alone = api.replaying.clone().lock_owned().await;
    let (config, directory) = api
        .server
        .signalling
        .with(|signalling| (Arc::new(signalling.core.config().clone()), signalling.core.directory().clone()))
        .await?;
    let replay = move || {
        let server = &api.server;
        let (own, stock) = (candidate(server, &name, &wasm)?, candidate(server, STOCK, STOCK_WASM)?);
        server
            .tables
            .statuses()
            .iter()
            .for_each(|table| own.tables().set(&table.name, server.plugins.tables().get(&table.name)));
        let facts =
            Arc::new(move |group: Option<&str>| configured_facts(config.clone(), directory.clone(), group));
        let (mut replay, (source, entries), started) =
            (Replay::new(own, stock, None, Some(facts)), recent(&api), Instant::now());
        let is_known = entries.iter().any(|entry| replay.recognises(entry));
        entries
            .into_iter()
            .take_while(|_| started.elapsed() < LONGEST)
            .for_each(|entry| _ = replay.add(entry, is_known));
        Ok((Extension(Note::Unchanged), Json(view(&replay, source))))
    };
    blocking(replay).await?
}
