//! What every kind of store must do.

use std::fs;
use std::path::PathBuf;

use serde_json::json;
use talkburst_system_tests::*;
use tempfile::TempDir;

pub const AUTOMATIC: &str = "<am-settings><answer-mode>automatic</answer-mode></am-settings>";

pub fn crash(mut server: Server) -> Server {
    server.process.signal("KILL");
    server.restart()
}

/// `top` starts the configuration. Eve's password is "hunter2".
pub fn survives_kill_9(top: &str) -> Server {
    let config = format!("{top}\n{}", Server::config(CREW));
    let server = Server::start_in(tempfile::tempdir().unwrap(), &config);
    let user = r#"{"password": "hunter2", "accept_from": ["*"]}"#;
    let group = r#"{"kind": "prearranged", "members": ["sip:ann@poc.example", "sip:eve@poc.example"]}"#;
    assert_eq!(server.api("PUT", "users/sip:eve@poc.example", user).0, 200);
    assert_eq!(server.api("PUT", "users/sip:gone@poc.example", user).0, 200);
    assert_eq!(server.api("DELETE", "users/sip:gone@poc.example", "").0, 204);
    assert_eq!(server.api("PUT", "groups/sip:new@poc.example", group).0, 200);
    let mut eve = Raw::udp("127.0.0.1", server.address("udp"));
    eve.online("eve", AUTOMATIC);
    let same_port = format!("udp://{}", server.address("udp"));
    fs::write(server.path("talkburst.toml"), config.replace("udp://127.0.0.1:0", &same_port)).unwrap();

    let mut server = crash(server);
    let mut ann = Raw::udp("127.0.0.1", server.address("udp"));
    ann.send(&ann.invite("ann", "sip:new@poc.example").to_bytes());
    assert!(eve.expect("INVITE").headers.is("Answer-Mode", "Auto"));
    assert_eq!(server.api("GET", "users/sip:gone@poc.example", "").0, 404);
    server.edit(|text| text.replace("[\"127.0.0.1\"]", "[]"));
    server.client("eve", &["--password", "hunter2"]);
    server
}

pub fn released(name: &str) -> PathBuf {
    repository().join("tests/live/released").join(name)
}

/// Starts a server on a store that has been filled from `released/`. `top` starts the configuration.
pub fn has_the_released_rows(dir: TempDir, top: &str) -> Server {
    let server =
        Server::start_in(dir, &format!("{top}\n{}", Server::config("").replace("[\"127.0.0.1\"]", "[]")));
    let (user, group) = (server.get("users/sip:u0@poc.example"), server.get("groups/sip:fire@poc.example"));
    assert_eq!(json!([user["name"], user["wps"], user["attributes"]["station"]]), json!(["Zoë", 1, "north"]));
    assert_eq!(json!([group["members"], group["max_participants"]]), json!([["sip:u0@poc.example"], 9]));
    let presence = &server.get("registrations")[0];
    assert_eq!(presence["contacts"][0]["source"], "udp://127.0.0.1:15020");
    assert_eq!(presence["settings"]["automatic_answer"], true);
    server.client("u0", &["--password", "hunter2"]);
    server
}
