//! What was stored and built with a release still works. The files in `released/` are never changed.

use std::fs;

use serde_json::json;
use talkburst_system_tests::*;

use crate::any_store::{has_the_released_rows, released};
use crate::swapping::next_answer_mode;

#[test]
fn a_store_of_each_schema_opens_whole() {
    for sample in ["store-1.sql", "store-2.sql"] {
        let (dir, script) = (tempfile::tempdir().unwrap(), fs::read_to_string(released(sample)).unwrap());
        rusqlite::Connection::open(dir.path().join("talkburst.db")).unwrap().execute_batch(&script).unwrap();
        let mut server = has_the_released_rows(dir, "");
        server.process.stop();
        has_the_released_rows(server.dir, "");
    }
}

#[test]
fn a_migration_that_fails_leaves_the_store_as_it_was() {
    let (dir, script) = (tempfile::tempdir().unwrap(), fs::read_to_string(released("store-1.sql")).unwrap());
    let database = rusqlite::Connection::open(dir.path().join("talkburst.db")).unwrap();
    database
        .execute_batch(&format!("{script} INSERT INTO settings VALUES ('sip:zed@poc.example', '[1]');"))
        .unwrap();
    fs::write(dir.path().join("talkburst.toml"), Server::config("")).unwrap();
    let output =
        Process::start(talkburst().current_dir(&dir).args(["serve", "-c", "talkburst.toml"])).fails();
    assert!(output.contains("sip:zed@poc.example is damaged"), "{output}");
    let left =
        database.query_row("SELECT user_version, address FROM pragma_user_version, contacts", [], |row| {
            Ok((row.get(0)?, row.get(1)?))
        });
    assert_eq!(left, Ok((1, "sip:u0@poc.example".to_owned())));
}

#[test]
fn a_store_of_schema_1_takes_sign_ins_and_those_of_version_1_work() {
    let start = |scripts: &[&str]| {
        let dir = tempfile::tempdir().unwrap();
        let script: String = scripts.iter().map(|name| fs::read_to_string(released(name)).unwrap()).collect();
        rusqlite::Connection::open(dir.path().join("talkburst.db")).unwrap().execute_batch(&script).unwrap();
        Server::start_in(dir, &Server::config(&format!("[web]\nlisten = \"127.0.0.1:0\"\n{CREW}")))
    };
    Bot::online(&start(&["store-1.sql"]), "ann");
    let server = start(&["store-1.sql", "sign-ins-1.sql"]);
    for (proof, user) in [(json!({ "invitation": "link" }), "ann"), (json!({ "token": "token" }), "bob")] {
        Bot::connect(&server, proof)
            .gets(json!({ "type": "signed-in", "address": format!("sip:{user}@poc.example") }));
    }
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

#[test]
fn a_backup_of_format_1_is_restored_whole() {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("talkburst.toml"), Server::config("")).unwrap();
    Process::run(talkburst().current_dir(&dir).arg("restore").arg(released("backup-1.jsonl")));
    has_the_released_rows(dir, "");
}
