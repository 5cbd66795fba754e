//! Devices that crash, come late and come in pairs, on real sockets.

use std::fs;

use serde_json::json;
use talkburst_sip::Message;
use talkburst_system_tests::*;

use crate::any_store::{AUTOMATIC, crash};

const MANUAL: &str = "<am-settings><answer-mode>manual</answer-mode></am-settings>";

fn device(server: &Server) -> Raw {
    Raw::udp("127.0.0.1", server.address("udp"))
}

fn participants(server: &Server) -> Vec<String> {
    let session = &server.get("sessions")[0];
    let joined = session["participants"].as_array().into_iter().flatten().filter(|one| one["joined"] == true);
    joined.map(|one| one["address"].as_str().unwrap()[4..7].to_owned()).collect()
}

/// Without the transport's word, the call would ring for 32 s and fail with 408.
#[test]
fn a_closed_port_or_a_reset_connection_fails_the_invitation_that_met_it() {
    let server = Server::start(CREW);
    let mut ann = device(&server);
    device(&server).online("bob", MANUAL);
    let mut cat = Raw::tcp(server.address("tcp"));
    cat.online("cat", MANUAL);
    let invite = ann.invite("ann", "sip:fire@poc.example");
    ann.send(&invite.to_bytes());
    cat.expect("INVITE");
    drop(cat);
    assert_eq!(ann.final_to(&invite).status, 480);
}

#[test]
fn a_client_that_crashes_in_a_full_chat_gets_its_own_place_back_and_its_twin_does_not() {
    let server = Server::start(&format!("{CREW}max_participants = 2"));
    let join = |name| {
        let mut client = server.client(name, &["--call", "canteen"]);
        client.prints("connected");
        client
    };
    let (_ann, mut bob) = (join("ann"), join("bob"));
    assert!(server.client("bob", &["--call", "canteen"]).fails().contains("486"));
    bob.signal("KILL");
    bob.wait();
    let _bob = join("bob");
    assert_eq!(participants(&server), ["ann", "bob"]);
}

#[test]
fn each_device_keeps_its_own_settings_through_a_crash_of_the_server() {
    let server = Server::start(CREW);
    let [mut automatic, mut manual] = [(); 2].map(|()| device(&server));
    automatic.online("bob", AUTOMATIC);
    manual.online("bob", MANUAL);
    let same_port = format!("udp://{}", server.address("udp"));
    fs::write(server.path("talkburst.toml"), Server::config(CREW).replace("udp://127.0.0.1:0", &same_port))
        .unwrap();
    let server = crash(server);
    let mut ann = device(&server);
    ann.send(&ann.invite("ann", "sip:fire@poc.example").to_bytes());
    assert!(automatic.expect("INVITE").headers.is("Answer-Mode", "Auto"));
    assert!(!manual.expect("INVITE").headers.is("Answer-Mode", "Auto"));
}

#[test]
fn latecomers_and_edits_count_in_a_running_call() {
    let server = Server::start(CREW);
    let edit = |members: &[&str], invite_latecomers: bool| {
        let members: Vec<_> = members.iter().map(|name| format!("sip:{name}@poc.example")).collect();
        let group =
            json!({"kind": "prearranged", "members": members, "invite_latecomers": invite_latecomers});
        assert_eq!(server.api("PUT", "groups/sip:late@poc.example", group.to_string()).0, 200);
    };
    edit(&["ann", "bob", "cat", "desk"], false);
    assert_eq!(server.get("groups/sip:late@poc.example")["invite_latecomers"], false);
    let mut bob = server.client("bob", &[]);

    let mut ann = server.client("ann", &["--call", "late"]);
    ann.prints("connected");
    bob.prints("connected");
    let mut cat = device(&server);
    cat.online("cat", AUTOMATIC);
    // An invitation would have come before this answer.
    cat.send(&cat.request("OPTIONS", "cat", "sip:poc.example").to_bytes());
    assert!(matches!(cat.receive(), Message::Response(_)));

    edit(&["ann", "bob", "desk"], true);
    server.client("desk", &["--script", "answer"]).succeeds();
    // A latecomer that calls the group itself gets in too.
    edit(&["ann", "bob", "cat"], true);
    let mut cat = server.client("cat", &["--call", "late"]);
    cat.prints("connected");
    edit(&["ann", "cat"], true);
    bob.prints("call ended");
    assert_eq!(participants(&server), ["ann", "cat"]);
}

#[test]
fn a_client_that_stops_answering_loses_its_place() {
    let server = Server::start(&format!("silence_seconds = 4\n{CREW}"));
    let [mut ann, mut bob] = ["ann", "bob"].map(|name| server.client(name, &["--call", "canteen"]));
    ann.prints("connected");
    bob.prints("connected");
    bob.signal("STOP");
    eventually("Bob to be found out", || (participants(&server) == ["ann"]).then_some(()));
    bob.signal("CONT");
    bob.prints("call ended");
}
