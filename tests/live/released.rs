//! What was stored and built with a release still works. The files in `released/` are never changed.

use std::fs;
use std::path::PathBuf;

use serde_json::json;
use talkburst_system_tests::*;

use crate::swapping::next_answer_mode;

fn released(name: &str) -> PathBuf {
    repository().join("tests/live/released").join(name)
}

#[test]
fn a_store_of_schema_1_opens_whole() {
    let dir = tempfile::tempdir().unwrap();
    let script = fs::read_to_string(released("store-1.sql")).unwrap();
    rusqlite::Connection::open(dir.path().join("talkburst.db")).unwrap().execute_batch(&script).unwrap();
    let server = Server::start_in(dir, &Server::config("").replace("[\"127.0.0.1\"]", "[]"));
    let (user, group) = (server.get("users/sip:u0@poc.example"), server.get("groups/sip:fire@poc.example"));
    assert_eq!(json!([user["name"], user["wps"], user["attributes"]["station"]]), json!(["Zoë", 1, "north"]));
    assert_eq!(json!([group["members"], group["max_participants"]]), json!([["sip:u0@poc.example"], 9]));
    let presence = &server.get("registrations")[0];
    assert_eq!(presence["contacts"][0]["source"], "udp://127.0.0.1:15020");
    assert_eq!(presence["settings"]["automatic_answer"], true);
    server.client("u0", &["--password", "hunter2"]);
}

#[test]
fn a_decision_log_of_format_1_replays() {
    let mut replay = talkburst();
    replay.args(["plugin", "replay", "--fail-on-change"]);
    let report = Process::run(replay.args(["decisions-1.jsonl", "all-ring-0.1.0.wasm"].map(released)));
    assert!(
        report.contains("1 of 4 logged decisions") && report.contains("No verdict would change"),
        "{report}"
    );
}

#[test]
fn a_plugin_built_with_0_1_0_decides() {
    let mut server = Server::start(CREW);
    assert_eq!(next_answer_mode(&server), "Auto");
    server.install("old", &fs::read(released("all-ring-0.1.0.wasm")).unwrap());
    assert_eq!(next_answer_mode(&server), "Manual;Require");
}
