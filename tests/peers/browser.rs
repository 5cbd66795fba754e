//! The console in headless Chromium. Its screenshots go to `target/console`.

use std::fs;
use std::process::Command;

use talkburst_policy::fixtures::{Fixture, MANUAL};
use talkburst_system_tests::*;

/// tests/browser/console.mjs looks for it as text.
const HOSTILE: &str = "<img src=x onerror=alert(1)> \"&amp;\" ../%2F";

fn start() -> Server {
    let rest = format!(
        "[web]\nlisten = \"127.0.0.1:0\"\n[crisis]\nentity = \"sip:desk@poc.example\"\n[floor]\nidle_session_seconds = 0\ntalk_seconds = 600\nend_of_media_seconds = 600{CREW}"
    );
    let rest = rest.replace("wps = 1", &format!("wps = 1\nname = 'Ann {HOSTILE}'")).replace(
        "kind = \"prearranged\"",
        &format!("kind = \"prearranged\"\nrecord = true\nname = 'Fire {HOSTILE}'"),
    );
    let rest = format!("{rest}[[user]]\naddress = \"sip:dan@poc.example\"\nnetwork_box = true\n");
    let server = Server::start_in(
        tempfile::tempdir().unwrap(),
        &format!("admin.token = \"s3cret\"\nadmin.read_token = \"look\"\n{}", Server::config(&rest)),
    );
    write_speech(&server.path("0.wav"), 0, 8000, 1);
    server
}

fn drive(server: &Server, tasks: &str) {
    let _turn = crate::radio::take_turn();
    let mut browser = Command::new("node");
    browser
        .current_dir(&server.dir)
        .arg(repository().join("tests/browser/console.mjs"))
        .arg(format!("http://{}", server.address("http")));
    assert!(
        Process::run(browser.arg(build_folder().with_file_name("")).args([tasks, HOSTILE]))
            .contains("the console works")
    );
}

#[test]
fn an_operator_follows_calls_and_plays_what_was_said() {
    let mut server = start();
    let barred = "<isb-settings><incoming-session-barring active=\"true\"/></isb-settings>";
    Raw::udp("127.0.0.1", server.address("udp")).online("dan", barred);
    server.client("desk", &["--script", "invite dan; talk 0.wav; wait 0.5"]).succeeds();

    server.install("quiet-hours", &Fixture::rejecting("<b>quiet</b> hours").build());
    let _listeners = ["bob", "cat"].map(|name| server.client(name, &[]));
    server.client("desk", &["--script", "invite bob"]).fails();
    server.edit(|text| text + "[plugin.quiet-hours]\nmode = \"shadow\"\n");
    server.install("quiet-hours", &Fixture::answer_mode(MANUAL).build());
    server.client("ann", &["--script", "to fire text <script>alert(1)</script>"]).succeeds();
    server.client("ann", &["--script", "call fire; talk 0.wav"]).succeeds();
    let as_admin = |method, path: &str| {
        server.http(method, &format!("/api/v1/{path}"), &[("Authorization", "Bearer s3cret")], b"").1
    };
    let sessions: serde_json::Value = serde_json::from_slice(&as_admin("GET", "sessions")).unwrap();
    as_admin("DELETE", &format!("sessions/{}", sessions[0]["id"].as_str().unwrap()));
    let mut ann = server.client("ann", &["--script", "call fire; wait end"]);
    ann.prints("floor granted");
    drive(&server, "live");
    ann.prints("floor revoked");
}

#[test]
fn an_operator_manages_people_plugins_and_tables_while_a_crisis_shows_on_every_tab() {
    let server = start();
    let _desk = server.client("desk", &[]);
    let _bob = server.client("bob", &[]);
    let mut ann = server.client("ann", &["--script", "call fire; crisis; wait crisis; wait end"]);
    ann.prints("connected");
    let _cat = server.client("cat", &[]);
    fs::write(server.path("careful.wasm"), Fixture::answer_mode(MANUAL).build()).unwrap();
    fs::write(server.path("closed.wasm"), Fixture::rejecting("closed").build()).unwrap();
    drive(&server, "managing");
}
