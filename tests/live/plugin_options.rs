//! What the operator sets for plugins through the API, and trying a candidate there.

use serde_json::{Value, json};
use talkburst_policy::fixtures::{Fixture, MANUAL};
use talkburst_system_tests::*;

use crate::any_store::crash;

fn plugin(server: &Server) -> Value {
    server.get("plugins")[0].take()
}

#[test]
fn a_mode_and_settings_outlast_a_crash_and_other_edits_until_the_plugins_own_entry_changes() {
    let server = Server::start(&format!("{CREW}[plugin.p]\nsettings.from = \"file\"\n"));
    assert_eq!(
        server.api("PUT", "plugins/p?mode=canary&percent=20", Fixture::answer_mode(MANUAL).build()).0,
        200
    );
    assert_eq!(server.api("PUT", "plugins/p?mode=shadow", "no wasm").0, 400);
    assert_eq!(server.api("PUT", "plugins/p/settings", r#"{"settings": {"from": "api"}}"#).0, 200);
    let state = |server: &Server| {
        json!([
            plugin(server)["mode"],
            plugin(server)["percent"],
            server.get("plugins/p/settings")["settings"]["from"]
        ])
    };
    let mut server = crash(server);
    server.edit(|text| text + "[[user]]\naddress = \"sip:eve@poc.example\"\n");
    assert_eq!(state(&server), json!(["canary", 20, "api"]));
    server.edit(|text| text.replace("\"file\"", "\"edited\""));
    assert_eq!(state(&server), json!(["enforce", null, "edited"]));
    server.edit(|text| text.replace("\"edited\"", "\"file\""));
    assert_eq!(state(&crash(server)), json!(["enforce", null, "file"]));
}

#[test]
fn the_version_before_an_upload_can_be_rolled_back_to_after_a_restart_and_that_lasts() {
    let server = Server::start(CREW);
    let [good, new] = ["good", "new"]
        .map(|text| server.api("PUT", "plugins/p", Fixture::rejecting(text).build()).1["sha256"].take());
    assert_eq!(server.api("PUT", "plugins/p", "no wasm").0, 400);
    let (server, versions) =
        (crash(server), |server: &Server| json!([plugin(server)["sha256"], plugin(server)["previous"]]));
    assert_eq!(versions(&server), json!([new, good]));
    assert_eq!(server.api("POST", "plugins/p/rollback", "").0, 200);
    let server = crash(server);
    assert_eq!(versions(&server), json!([good, new]));
    server.api("DELETE", "plugins/p", "");
    assert!(server.api("PUT", "plugins/p", Fixture::rejecting("other").build()).1["previous"].is_null());
}

#[test]
fn a_replay_shows_what_a_candidate_would_change_and_installs_nothing() {
    for (log, source) in [("", "memory"), ("[decision_log]\npath = \"decisions.jsonl\"\n", "log")] {
        let server = Server::start(&format!("{CREW}{log}"));
        let _bob = server.client("bob", &[]);
        server.client("ann", &["--script", "invite bob"]).succeeds();
        let (_, found) = server.api("POST", "plugins/p/replay", Fixture::answer_mode(MANUAL).build());
        let change = &found["changes"][0];
        assert_eq!(
            json!([found["source"], change["after"], change["count"], change["examples"][0]["target"]]),
            json!([source, "manual", 1, "sip:bob@poc.example"]),
            "{found}"
        );
        assert_eq!(json!([plugin(&server)["name"], server.get("changes")]), json!(["stock", []]));
        let decisions = server.get("decisions");
        let floors = decisions.as_array().unwrap().iter().filter(|one| one["hook"] == "floor-policy");
        let mut concerned: Vec<_> = floors.map(|one| one["concerns"].as_str().unwrap()).collect();
        concerned.sort_unstable();
        assert_eq!(concerned, ["sip:ann@poc.example", "sip:bob@poc.example"]);
    }
}
