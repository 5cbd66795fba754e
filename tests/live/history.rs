//! What is kept of recorded groups, and who may hear it.

use std::fs;

use serde_json::{Value, json};
use talkburst_system_tests::*;

use crate::any_store::crash;

const CANTEEN: &str = "history?group=sip:canteen@poc.example";

fn start(history: &str) -> Server {
    let server = Server::start(&format!(
        "[web]\nlisten = \"127.0.0.1:0\"\n[history]\n{history}{CREW}record = true\nallow_anonymity = true\n"
    ));
    write_speech(&server.path("0.wav"), 0, 8000, 1);
    server
}

fn kept(server: &Server, count: usize) -> Vec<Value> {
    eventually("the history", || server.get("history").as_array().filter(|all| all.len() == count).cloned())
}

fn as_radio(server: &Server, token: &Value, method: &str, path: &str) -> (u16, Vec<u8>) {
    let request = ureq::http::Request::builder()
        .method(method)
        .uri(format!("http://{}/api/v1/{path}", server.radio_address()));
    let request = request.header("Authorization", format!("Bearer {}", token.as_str().unwrap_or_default()));
    let agent = ureq::Agent::config_builder().proxy(None).http_status_as_error(false).build().new_agent();
    let mut response = agent.run(request.body(()).unwrap()).unwrap();
    (response.status().as_u16(), response.body_mut().read_to_vec().unwrap())
}

#[test]
fn bursts_and_messages_are_kept_for_members_and_an_anonymous_talker_stays_so() {
    let server = start("");
    let ((mut bob, bobs), (_cat, cats)) = (Bot::with_token(&server, "bob"), Bot::with_token(&server, "cat"));
    bob.send(json!({ "type": "call", "group": "canteen" }));
    bob.gets(json!({ "type": "call", "state": "active", "recorded": true }));
    let _cats_phone = server.client("cat", &[]);
    server.client("ann", &["--script", "to fire text Not kept"]).succeeds();
    server
        .client(
            "ann",
            &["--codec", "pcmu", "--anonymous", "--script", "call canteen; talk 0.wav; text <b>Hello</b>"],
        )
        .succeeds();
    kept(&server, 2);
    let server = crash(server);
    let [message, burst] = &kept(&server, 2)[..] else { unreachable!() };
    assert_eq!(
        json!([message["text"], burst["kind"], burst["talker"]]),
        json!(["<b>Hello</b>", "burst", message["talker"]])
    );
    assert!(
        !Process::run(
            std::process::Command::new("sh")
                .args(["-c", "cat */*/*.json"])
                .current_dir(server.path("history"))
        )
        .contains("ann")
    );

    let sound = format!("history/{}", burst["id"].as_str().unwrap());
    fs::write(server.path("kept.wav"), as_radio(&server, &bobs, "GET", &sound).1).unwrap();
    assert!(likeness(&server.path("kept.wav"), 0) > 0.9);
    for path in [CANTEEN, &sound] {
        assert_eq!(
            [&bobs, &cats, &Value::Null].map(|token| as_radio(&server, token, "GET", path).0),
            [200, 404, 401]
        );
    }
    assert_eq!(
        [&sound, &sound, "history/..%2F..%2Ftalkburst"].map(|path| server.api("DELETE", path, "").0),
        [204, 404, 404]
    );
    assert_eq!(server.api("DELETE", CANTEEN, "").1, json!({ "deleted": 1 }));
}

#[test]
fn the_oldest_go_when_the_history_is_full_or_old() {
    let server = start("max_bytes = 8192");
    let _bob = server.client("bob", &[]);
    server
        .client("ann", &["--script", "to canteen text one; to canteen text two; to canteen text three"])
        .succeeds();
    eventually("the third", || (server.get("history")[0]["text"] == "three").then_some(()));
    assert_eq!(kept(&server, 2)[1]["text"], "two");
    let config = fs::read_to_string(server.path("talkburst.toml")).unwrap();
    fs::write(server.path("talkburst.toml"), config.replace("max_bytes = 8192", "max_days = 0.00001"))
        .unwrap();
    let server = crash(server);
    eventually("an empty folder", || {
        fs::read_dir(server.path("history")).unwrap().next().is_none().then_some(())
    });
}

#[test]
fn a_disk_that_takes_nothing_costs_the_recording_and_no_speech_and_says_so() {
    let mut server = start("dir = \"disk/history\"");
    fs::write(server.path("disk"), "").unwrap();
    let mut bob = server.client("bob", &["--record", "bob.wav", "--script", "call canteen; wait burst"]);
    bob.prints("connected");
    server.client("ann", &["--script", "call canteen; talk 0.wav"]).succeeds();
    bob.succeeds();
    assert!(likeness(&server.path("bob.wav"), 0) > 0.9);
    server.process.prints("the history drops what is said");
    assert!(
        server.get("status")["history_error"].is_string() && server.metric("history_dropped_total") == 1.0
    );
    fs::remove_file(server.path("disk")).unwrap();
    let _bob = server.client("bob", &[]);
    server.client("ann", &["--script", "to canteen text again"]).succeeds();
    eventually("recovery", || server.get("status")["history_error"].is_null().then_some(()));
}

#[test]
fn only_its_owner_plays_and_deletes_what_a_box_has_taken_and_learns_no_hidden_caller() {
    let server = start("");
    server.api("PUT", "users/sip:dan@poc.example", r#"{"network_box": true}"#);
    let ((mut dan, dans), (_bob, bobs)) = (Bot::with_token(&server, "dan"), Bot::with_token(&server, "bob"));
    dan.settle(json!({ "barred": true }));
    server.client("ann", &["--anonymous", "--script", "invite dan; talk 0.wav; wait 0.5"]).succeeds();
    let list = |token| serde_json::from_slice::<Value>(&as_radio(&server, token, "GET", "box").1).unwrap();
    let file = eventually("a message", || list(&dans)[0]["file"].as_str().map(|file| format!("box/{file}")));
    assert!(!list(&dans).to_string().contains("ann"), "{}", list(&dans));
    assert_eq!(list(&bobs), json!([]));
    let asked = [(&bobs, "GET"), (&bobs, "DELETE"), (&dans, "GET"), (&dans, "DELETE"), (&dans, "GET")];
    assert_eq!(
        asked.map(|(token, method)| as_radio(&server, token, method, &file).0),
        [404, 404, 200, 204, 404]
    );
}

#[test]
fn a_member_hears_again_neither_another_sub_group_nor_the_rest_of_the_fleet() {
    let server = start("");
    let fleet = json!({ "kind": "prearranged", "members": ["sip:bob@poc.example", "sip:cat@poc.example"], "dispatchers": ["sip:ann@poc.example"], "record": true });
    server.api("PUT", "groups/sip:fleet@poc.example", fleet.to_string());
    let tokens = ["ann", "bob", "cat"].map(|name| Bot::with_token(&server, name).1);
    for name in ["ann", "bob", "cat"] {
        eventually("the radio to go", || {
            (server.get(&format!("users/sip:{name}@poc.example/devices"))[0]["registration"].is_null())
                .then_some(())
        });
    }
    let mut bob = server.client(
        "bob",
        &["--script", "answer; wait burst; wait end; answer; wait burst; talk 0.wav; wait end"],
    );
    server.client("ann", &["--dispatcher", "--script", "call fleet bob; talk 0.wav"]).succeeds();
    kept(&server, 1);
    server.client("ann", &["--dispatcher", "--script", "call fleet; talk 0.wav; wait burst"]).succeeds();
    bob.succeeds();
    kept(&server, 3);
    let heard = |token| {
        serde_json::from_slice::<Vec<Value>>(
            &as_radio(&server, token, "GET", "history?group=sip:fleet@poc.example").1,
        )
        .unwrap()
        .len()
    };
    assert_eq!(tokens.each_ref().map(heard), [3, 3, 1]);
}
