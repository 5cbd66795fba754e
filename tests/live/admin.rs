//! The admin API, the metrics, `status`, `check` and the JSON log.

use std::fs;

use serde_json::{Value, json};
use talkburst_policy::fixtures::{Fixture, MANUAL};
use talkburst_system_tests::*;

use crate::swapping::next_answer_mode;

#[test]
fn users_and_groups_are_added_listed_and_removed_and_outlast_a_reload() {
    let mut server = Server::start(CREW);
    let (status, eve) =
        server.api("PUT", "users/sip:eve@POC.example", r#"{"password": "x", "qoe": "Premium"}"#);
    assert_eq!(
        (status, &eve["qoe"], eve.get("password"), eve.get("ha1")),
        (200, &json!("premium"), None, None)
    );
    assert_eq!(server.api("PUT", "users/sip:eve@poc.example", eve.to_string()), (200, eve));
    for (method, path, body, status, cause) in [
        ("PUT", "users/sip:x@y", r#"{"pasword": ""}"#, 400, "did you mean `password`?"),
        ("PUT", "users/sip:x@y", r#"{"address": "sip:z@y"}"#, 400, "another address"),
        ("PUT", "users/x", "{}", 400, "\"x\""),
        ("PUT", "users/sip:ann@poc.example", "{}", 409, "comes from the configuration"),
        ("DELETE", "groups/sip:fire@poc.example", "", 409, "comes from the configuration"),
        ("PUT", "groups/sip:eve@poc.example", r#"{"kind": "chat", "members": []}"#, 400, "something else"),
        ("DELETE", "groups/sip:eve@poc.example", "", 404, "no group"),
    ] {
        let (got, problem) = server.api(method, path, body);
        assert!(
            got == status && problem["error"].as_str().unwrap().contains(cause),
            "{path}: {got} {problem}"
        );
    }
    server.edit(|text| text + "\n");
    let _eve = server.client("eve", &[]);
    let addresses =
        |list: Value| list.as_array().unwrap().iter().map(|one| one["address"].clone()).collect::<Value>();
    assert_eq!(addresses(server.get("users?limit=2")), json!(["sip:ann@poc.example", "sip:bob@poc.example"]));
    assert_eq!(addresses(server.get("groups?search=cant")), json!(["sip:canteen@poc.example"]));
    assert_eq!(server.get("registrations")[0]["settings"]["automatic_answer"], true);
    assert_eq!(server.api("DELETE", "users/sip:eve@poc.example", "").0, 204);
    assert_eq!(server.get("registrations"), json!([]));
}

#[test]
fn a_session_is_listed_counted_expelled_from_and_ended() {
    let server = Server::start(CREW);
    write_speech(&server.path("0.wav"), 0, 8000, 1);
    let [mut bob, mut cat] =
        ["bob", "cat"].map(|name| server.client(name, &["--script", "answer; wait end"]));
    let mut ann = server.client("ann", &["--script", "call fire; talk 0.wav; talk 0.wav; wait end"]);
    ann.prints_times("finished talking", 2);
    let session = server.get("sessions")[0].clone();
    assert_eq!(
        (&session["kind"], session["participants"].as_array().unwrap().len()),
        (&json!("prearranged"), 3)
    );
    let path = format!("sessions/{}", session["id"].as_str().unwrap());
    assert_eq!(server.api("DELETE", &format!("{path}/participants/sip:bob@poc.example"), "").0, 204);
    bob.succeeds();
    assert!(cat.is_running());
    assert_eq!([(); 2].map(|()| server.api("DELETE", &path, "").0), [204, 404]);
    [&mut ann, &mut cat].into_iter().for_each(|client| drop(client.succeeds()));

    server.client("desk", &["--script", "call fire"]).fails();
    for (metric, value) in [
        ("calls_total{outcome=\"answered\"}", 1.0),
        ("calls_total{outcome=\"refused\"}", 1.0),
        ("call_setup_seconds_count", 1.0),
        ("plugin_decisions_total{plugin=\"stock\",hook=\"answer-mode\"}", 2.0),
    ] {
        assert_eq!(server.metric(metric), value, "{metric}");
    }
    assert!(server.metric("floor_grant_seconds_count") >= 1.0 && server.metric("plugin_seconds_total") > 0.0);
    assert!(
        server.metric("media_packets_received_total") >= 50.0
            && server.metric("media_packets_sent_total") >= 100.0
    );
}

#[test]
fn a_plugin_is_uploaded_shadowed_rolled_back_and_removed() {
    let mut server = Server::start(CREW);
    assert_eq!(server.api("PUT", "plugins/p", Fixture::answer_mode(MANUAL).build()).1["state"], "serving");
    assert_eq!(next_answer_mode(&server), "Manual;Require");
    assert_eq!(server.api("POST", "plugins/p/rollback", "").0, 409);
    assert_eq!(server.api("PUT", "plugins/p", "junk").0, 400);
    assert_eq!(server.api("PUT", "plugins/..%2Fp", Fixture::answer_mode(MANUAL).build()).0, 400);
    assert!(server.get("plugins")[0]["sha256"].is_string());
    let permissions = |file| fs::metadata(server.path(file)).unwrap().permissions();
    assert_eq!(permissions("plugins/p.wasm"), permissions("talkburst.toml"));

    assert_eq!(server.api("PUT", "plugins/p/mode", r#"{"mode": "canary"}"#).0, 400);
    assert_eq!(server.api("PUT", "plugins/p/mode", r#"{"mode": "shadow"}"#).1["mode"], "shadow");
    assert_eq!(next_answer_mode(&server), "Auto");
    let disagreement = eventually("the shadow", || server.get("disagreements").get(0).cloned());
    assert_eq!(disagreement["steps"][0]["verdict"], "manual");
    assert!(server.get("decisions").as_array().unwrap().len() > 2);

    server.process.stop();
    let mut server = server.restart();
    assert_eq!(next_answer_mode(&server), "Auto");
    server.api("PUT", "plugins/p/mode", r#"{"mode": "enforce"}"#);
    assert_eq!(next_answer_mode(&server), "Manual;Require");
    server.api("PUT", "plugins/p", Fixture::answer_mode(MANUAL).running("unreachable").build());
    assert_eq!(next_answer_mode(&server), "Auto");
    assert!(server.get("plugins")[0]["last_error"].as_str().unwrap().contains("unreachable"));
    assert_eq!(server.metric("plugin_failures_total{plugin=\"p\""), 1.0);
    assert_eq!(server.api("POST", "plugins/p/rollback", "").0, 200);
    assert_eq!(next_answer_mode(&server), "Manual;Require");
    server.install("p", &Fixture::answer_mode(MANUAL).running("nop").build());
    assert_eq!(server.api("DELETE", "plugins/p", "").0, 204);
    assert!(next_answer_mode(&server) == "Auto" && server.path("plugins/p.wasm.removed").exists());
}

#[test]
fn another_web_page_cannot_drive_it_and_a_token_is_checked() {
    let server = Server::start(CREW);
    let own = format!("http://{}", server.address("http"));
    for (header, status) in [
        (("Origin", own.as_str()), 404),
        (("Origin", "http://127.0.0.1:9"), 403),
        (("Origin", "null"), 403),
        (("Sec-Fetch-Site", "cross-site"), 403),
        (("Host", "rebound.example"), 403),
    ] {
        assert_eq!(server.http("POST", "/api/v1/plugins/p/rollback", &[header], b"").0, status, "{header:?}");
    }
    fs::write(server.path("secret.wav"), "x").unwrap();
    fs::create_dir(server.path("recordings")).unwrap();
    assert_eq!(server.api("GET", "recordings/..%2Fsecret.wav", "").0, 404);

    let config = format!("admin.token = \"s3cret\"\n{}", Server::config(CREW));
    let server = Server::start_in(tempfile::tempdir().unwrap(), &config);
    let with = |path, token: &str| server.http("GET", path, &[("Authorization", token)], b"").0;
    assert_eq!(
        [with("/metrics", "Bearer s3cre"), with("/metrics", "Bearer s3cret"), with("/readyz", "")],
        [401, 200, 200]
    );
    let status = |token| {
        Process::start(talkburst().args([
            "status",
            "--admin",
            &server.address("http").to_string(),
            "--token",
            token,
        ]))
    };
    assert!(status("wrong").fails().contains("needs its admin token"));
    assert!(status("s3cret").succeeds().contains("users      4, of whom 0 are registered"));
}

#[test]
fn every_described_route_exists_and_needs_the_token() {
    let config = format!("admin.token = \"t\"\n{}", Server::config(CREW));
    let server = Server::start_in(tempfile::tempdir().unwrap(), &config);
    let description: Value =
        serde_json::from_slice(&server.http("GET", "/openapi.json", &[], b"").1).unwrap();
    let paths = description["paths"].as_object().unwrap();
    assert!(paths.len() > 20);
    for (path, methods) in paths {
        for (method, operation) in methods.as_object().unwrap() {
            let (method, path) = (method.to_uppercase(), path.replace(['{', '}'], ""));
            // A stream of events would never end.
            let asked = path.replace("events", "events?types=none");
            let (status, body) = server.http(&method, &asked, &[("Authorization", "Bearer t")], b"");
            assert!(
                status != 405 && !String::from_utf8_lossy(&body).contains("no such route"),
                "{method} {path}"
            );
            let is_open = operation["security"] == json!([]);
            assert_eq!(
                server.http(&method, &path, &[], b"").0,
                if is_open { 200 } else { 401 },
                "{method} {path}"
            );
        }
    }
}

#[test]
fn check_finds_offline_what_a_reload_would() {
    let dir = tempfile::tempdir().unwrap();
    let check = |config: &str| {
        fs::write(dir.path().join("talkburst.toml"), config).unwrap();
        Process::start(talkburst().current_dir(&dir).arg("check"))
    };
    assert!(check(&Server::config(CREW)).succeeds().contains("is valid: 4 users, 2 groups, 0 plugins"));
    assert!(
        check("domain = \"x\"\n[admin]\nlisten = \"0.0.0.0:1\"")
            .fails()
            .contains("line 3: the admin address")
    );
    fs::create_dir(dir.path().join("plugins")).unwrap();
    fs::write(dir.path().join("plugins/p.wasm"), "junk").unwrap();
    assert!(check("domain = \"x\"").fails().contains("plugin p does not load"));
    assert!(!dir.path().join("talkburst.db").exists());
}

#[test]
fn the_log_is_json_on_request() {
    let mut program = talkburst();
    program.env("TALKBURST_LOG_FORMAT", "json");
    let mut server = Server::start_by(program, tempfile::tempdir().unwrap(), &Server::config(CREW));
    server.client("desk", &["--script", "call fire"]).fails();
    let line: Value = serde_json::from_str(&server.process.prints("got 403")).unwrap();
    assert!(line["level"] == "INFO" && line["message"].as_str().unwrap().contains("sip:desk@poc.example"));
}

#[test]
fn status_says_so_when_the_configuration_has_no_admin_port() {
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(dir.path().join("t.toml"), "domain = 'poc.example'\nadmin.listen = 'off'").unwrap();
    let output = Process::start(talkburst().current_dir(&dir).args(["status", "--config", "t.toml"])).fails();
    assert!(output.contains("the admin port is off"), "{output}");
}
