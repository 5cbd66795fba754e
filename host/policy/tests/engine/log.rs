//! The decision log, and replay.

use std::fs;
use std::path::Path;
use std::time::Duration;

use talkburst_policy::fixtures::{AUTOMATIC, Fixture};
use talkburst_policy::log::{DecisionLog, Entry, LogOptions, Replay};
use talkburst_policy::wit::answer_mode::Question;
use talkburst_policy::{Candidate, Hook, PluginOptions, STOCK_WASM};

use crate::{Bench, NOW, options_for};

fn logged(bench: &Bench, path: &Path, edit: impl FnOnce(&mut LogOptions), calls: u32) -> Vec<Entry> {
    let mut options = LogOptions { path: path.into(), max_bytes: 1 << 20, keep: 2, mask: false };
    edit(&mut options);
    let log = DecisionLog::open(options, &bench.plugins).unwrap();
    for call in 0..calls {
        let mut question =
            Question { prefers_automatic: call % 2 == 0, caller_accepted: true, ..Question::default() };
        question.invitation.caller.address = "sip:ann@x".into();
        bench.put(question, NOW).unwrap();
    }
    log.flush(Duration::from_secs(30));
    fs::read_to_string(path).unwrap().lines().filter_map(|line| Entry::parse(line).ok()).collect()
}

fn explaining() -> Vec<u8> {
    Fixture::answer_mode(AUTOMATIC)
        .asking("setting", "from")
        .asking("explain", "sip:ann@x is on duty")
        .build()
}

fn bench() -> Bench {
    let bench =
        Bench::new(options_for("p", |plugin| plugin.settings = [("from".into(), "22:00".into())].into()));
    bench.plugins.load("p", &explaining()).unwrap();
    bench
}

#[test]
fn a_line_holds_the_whole_decision() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("log");
    fs::write(&path, "{\"cut short").unwrap();
    let entry = serde_json::to_value(&logged(&bench(), &path, |_| {}, 1)[0]).unwrap();
    let expected = serde_json::json!({
        "version": 1, "now": NOW, "hook": "answer-mode", "verdict": "automatic", "plugin": "p",
        "reason": "sip:ann@x is on duty", "host": [{"function": "setting", "key": "from", "value": "22:00"}],
    });
    expected.as_object().unwrap().iter().for_each(|(field, value)| assert_eq!(&entry[field], value));
    assert_eq!(entry["question"]["prefers-automatic"], true);
    assert!(entry["fuel"].as_u64() > Some(0) && entry["sha256"].as_str().unwrap().len() == 64);
}

#[test]
fn a_line_of_format_1_stays_readable_and_a_later_format_is_named() {
    let line = r#"{"version":1,"now":5,"call":"c","group":null,"hook":"media-path","question":{"anchor":true},
        "verdict":"stay","reason":"","plugin":"stock","sha256":"","host":[],"fuel":1,"nanoseconds":1,"later":0}"#;
    assert_eq!(Entry::parse(line).unwrap().hook, Hook::MediaPath);
    assert!(Entry::parse(&line.replace(":1,\"now", ":2,\"now")).unwrap_err().contains("format version 2"));
}

#[test]
fn the_log_is_rotated_and_old_files_go() {
    let dir = tempfile::tempdir().unwrap();
    logged(&bench(), &dir.path().join("log"), |options| options.max_bytes = 2000, 40);
    let mut files: Vec<_> = fs::read_dir(&dir).unwrap().map(|file| file.unwrap()).collect();
    files.sort_by_key(|file| file.file_name());
    assert_eq!(files.iter().map(|file| file.file_name()).collect::<Vec<_>>(), ["log", "log.1", "log.2"]);
    assert!(files.iter().all(|file| file.metadata().unwrap().len() <= 2000));
}

#[test]
fn addresses_can_be_masked() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("log");
    assert!(logged(&bench(), &path, |options| options.mask = true, 1)[0].masked);
    assert!(!fs::read_to_string(path).unwrap().contains("ann@"));
}

fn replay(entries: &[Entry], name: &str, wasm: &[u8]) -> Replay {
    let load = |name, wasm| Candidate::load(name, wasm, &PluginOptions::default(), None).unwrap();
    let mut replay = Replay::new(load(name, wasm), load("stock", STOCK_WASM), None, None);
    let known = entries.iter().any(|entry| replay.recognises(entry));
    entries.iter().for_each(|entry| replay.add(entry.clone(), known).unwrap());
    replay
}

#[test]
fn replay_shows_what_a_candidate_would_change() {
    let dir = tempfile::tempdir().unwrap();
    let entries = logged(&bench(), &dir.path().join("log"), |_| {}, 10);
    let summary = |replay: Replay| {
        let changes =
            replay.changes.iter().map(|((_, from, to), change)| format!("{} {from} > {to}", change.count));
        changes.chain(replay.unknown.into_keys()).collect::<Vec<_>>()
    };
    let same = replay(&entries, "renamed", &explaining());
    assert_eq!((same.asked, summary(same)), (10, vec![]));
    // Where the new version passes, the stock policy decides.
    assert_eq!(
        summary(replay(&entries, "p", &Fixture::new(Hook::AnswerMode).build())),
        ["5 automatic > manual"]
    );
    let other = Fixture::rejecting("no").asking("header", "Subject").build();
    assert_eq!(summary(replay(&entries, "q", &other)), ["10 automatic > reject(no)", "the header Subject"]);
}
