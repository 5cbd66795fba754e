//! What a program hears of sessions, and does to them.

use std::fs;
use std::io::{BufRead, BufReader};

use serde_json::{Value, json};
use talkburst_system_tests::*;

fn events(server: &Server, query: &str) -> impl Iterator<Item = Value> + use<> {
    let agent = ureq::Agent::config_builder().proxy(None).build().new_agent();
    let response =
        agent.get(format!("http://{}/api/v1/events{query}", server.address("http"))).call().unwrap();
    let lines = BufReader::new(response.into_body().into_reader()).lines().map_while(Result::ok);
    lines.filter_map(|line| serde_json::from_str(line.strip_prefix("data: ")?).ok())
}

#[test]
fn a_program_calls_a_group_and_announces_and_the_session_is_streamed_and_logged() {
    let server = Server::start(&format!("{CREW}[session_log]\npath = \"sessions.jsonl\"\n"));
    write_speech(&server.path("0.wav"), 0, 44_100, 2);
    let call = || server.api("POST", "groups/sip:fire@poc.example/call", "");
    assert_eq!(call().0, 409);
    let mut listeners = ["bob", "cat"].map(|name| {
        server.client(name, &["--record", &format!("{name}.wav"), "--script", "answer; wait burst"])
    });
    let stream = events(&server, "?types=session-started,floor,session-ended");
    let session = call().1["session"].take();
    assert_eq!(call().1["session"], session);
    let route = format!("sessions/{}/announcements", session.as_str().unwrap());
    assert_eq!(
        [
            server.api("POST", &route, "RIFF").0,
            server.api("POST", &route, fs::read(server.path("0.wav")).unwrap()).0
        ],
        [400, 202]
    );
    listeners.iter_mut().for_each(|listener| drop(listener.succeeds()));
    assert!(["bob.wav", "cat.wav"].iter().all(|file| likeness(&server.path(file), 0) > 0.9));
    let told: Vec<_> = stream.take_while(|event| event["type"] != "session-ended").collect();
    assert_eq!(json!([told[0]["type"], told[0]["session"]]), json!(["session-started", session]));
    assert!(told.iter().any(|event| event["talker"] == "sip:fire@poc.example"), "{told:?}");
    let lines = eventually("the log", || {
        fs::read_to_string(server.path("sessions.jsonl"))
            .ok()
            .filter(|text| text.contains(session.as_str().unwrap()))
    });
    let line: Value = serde_json::from_str(lines.lines().last().unwrap()).unwrap();
    assert_eq!(
        json!([line["version"], line["target"], line["participants"][1]["address"]]),
        json!([1, "sip:fire@poc.example", "sip:cat@poc.example"])
    );
    assert!(
        server
            .get("activity")
            .as_array()
            .unwrap()
            .iter()
            .any(|minute| minute["talk_seconds"].as_f64() > Some(0.0))
    );
}

fn announce(server: &Server, seconds: usize, query: &str) -> u16 {
    write_wav(&server.path("tone.wav"), &vec![1000.0; 8000 * seconds], 8000, 1);
    let route =
        format!("sessions/{}/announcements{query}", server.get("sessions")[0]["id"].as_str().unwrap());
    server.api("POST", &route, fs::read(server.path("tone.wav")).unwrap()).0
}

#[test]
fn an_urgent_announcement_goes_first_and_costs_only_the_one_that_it_interrupts() {
    let server = Server::start(&format!("{CREW}record = true"));

    let mut bob = server.client("bob", &["--script", "call canteen; wait end"]);
    bob.prints("connected");
    assert_eq!([announce(&server, 60, ""), announce(&server, 2, "")], [202; 2]);
    eventually("its start", || server.get("sessions")[0]["talker"].as_str().map(drop));
    assert_eq!(announce(&server, 1, "?cut_in=true"), 202);
    let heard = eventually("both", || {
        Some(server.get("history")).filter(|kept| kept[0]["seconds"] == 2.0 && kept[1]["seconds"] == 1.0)
    });
    assert!(heard[2]["seconds"].as_f64() < Some(60.0) && heard[3].is_null(), "{heard}");
}

#[test]
fn a_crisis_stops_the_announcements_so_that_its_raiser_is_heard() {
    let server = Server::start(&format!(
        "[web]\nlisten = \"127.0.0.1:0\"\n[crisis]\nentity = \"sip:desk@poc.example\"{CREW}"
    ));
    let (mut ann, _desk) = (Bot::online(&server, "ann"), server.client("desk", &[]));
    let call = ann.join("canteen");
    assert_eq!([0; 2].map(|_| announce(&server, 60, "?cut_in=true")), [202; 2]);
    eventually("its start", || server.get("sessions")[0]["talker"].as_str().map(drop));
    ann.order("raise-crisis", &call);
    eventually("the crisis", || (server.get("sessions")[0]["crisis"] == true).then_some(()));
    assert_eq!(announce(&server, 1, "?cut_in=true"), 409);
    ann.gets(json!({ "type": "call", "crisis": "active" }));
    eventually("the entity", || {
        (server.get("sessions")[0]["participants"][1]["joined"] == true).then_some(())
    });
    assert_ne!(server.get("sessions")[0]["talker"], "sip:canteen@poc.example");
    ann.order("press", &call);
    ann.gets(json!({ "type": "floor", "state": "granted" }));
}

#[test]
fn an_operators_call_to_a_dynamic_group_is_only_for_those_who_match_and_has_a_ladder() {
    let server = Server::start(CREW);
    server.api(
        "PUT",
        "users/sip:eve@poc.example",
        r#"{"accept_from": ["*"], "attributes": {"station": "north"}}"#,
    );
    let group = json!({ "kind": "prearranged", "members": ["sip:bob@poc.example", "sip:eve@poc.example"], "attributes": { "match": "station=north" } });
    server.api("PUT", "groups/sip:north@poc.example", group.to_string());
    let mut eve = server.client("eve", &[]);
    assert_eq!(server.api("POST", "groups/sip:north@poc.example/call", "").0, 200);
    eve.prints("connected");
    assert!(server.client("bob", &["--script", "call north"]).fails().contains("403"));
    let call = server.get("calls")[1].take();
    let ladder = server.get(&format!("calls/{}", call["id"].as_str().unwrap()));
    assert_eq!(
        json!([call["caller"], call["status"], ladder["messages"][0]["label"]]),
        json!(["sip:north@poc.example", 200, "INVITE"])
    );
}

#[test]
fn a_reader_that_falls_behind_is_told_how_much_it_missed() {
    let server = Server::start(CREW);
    let stream = events(&server, "?types=plugin");
    // Each is told with its name, so the long ones fill the buffers between us.
    let (routes, uploads) = ([format!("plugins/{}", "x".repeat(50_000)), "plugins/a%20b".into()], 4600);
    (0..uploads)
        .for_each(|number| assert_eq!(server.api("PUT", &routes[usize::from(number > 200)], "").0, 400));
    let (mut seen, mut missed) = (0, 0);
    for event in stream {
        match event["count"].as_u64() {
            Some(count) => missed += count,
            None => seen += 1,
        }
        if seen + missed == uploads {
            break;
        }
    }
    assert!(missed > 0);
}

#[test]
fn the_floor_is_revoked_and_the_call_goes_on() {
    let server = Server::start(&format!(
        "[web]\nlisten = \"127.0.0.1:0\"\n[floor]\nend_of_media_seconds = 600\ntalk_seconds = 600{CREW}"
    ));
    let [mut ann, mut bob] = ["ann", "bob"].map(|name| Bot::online(&server, name));
    let (anns, bobs) = (ann.join("canteen"), bob.join("canteen"));
    ann.order("press", &anns);
    ann.gets(json!({ "type": "floor", "state": "granted" }));
    assert_eq!(
        server
            .api(
                "DELETE",
                &format!("sessions/{}/floor", server.get("sessions")[0]["id"].as_str().unwrap()),
                ""
            )
            .0,
        204
    );
    ann.gets(json!({ "type": "floor", "state": "revoked" }));
    bob.order("press", &bobs);
    bob.gets(json!({ "type": "floor", "state": "granted" }));
}
