//! Sessions outlive one node's crash and its upgrade.

use std::fs;

use serde_json::json;
use talkburst_system_tests::*;

use crate::any_store::crash;

/// A server that comes back on the port that it had.
fn server(top: &str) -> Server {
    let config = Server::config(&format!("[crisis]\nentity = \"sip:desk@poc.example\"\n{CREW}"));
    let server = Server::start_in(
        tempfile::tempdir().unwrap(),
        &format!(
            "{top}\n{}",
            config.replace("udp://127.0.0.1:0", &format!("udp://127.0.0.1:{}", free_port()))
        ),
    );
    write_speech(&server.path("0.wav"), 0, 8000, 1);
    server
}

#[test]
fn after_kill_9_a_crisis_is_called_back_and_its_people_are_heard() {
    let server = server("");
    let mut desk = server.client("desk", &["--record", "desk.wav", "--script", "answer; wait burst"]);
    let mut bob =
        server.client("bob", &["--script", "call canteen; crisis; wait crisis; wait message; talk 0.wav"]);
    desk.prints("connected");
    server.has_stored_session("\"active\":true");
    let (id, server) = (server.get("sessions")[0]["id"].take(), crash(server));
    [&mut desk, &mut bob].into_iter().for_each(|client| drop(client.prints("called back")));
    let session = server.get("sessions")[0].take();
    assert_eq!(json!([session["id"], session["crisis"]]), json!([id, true]));
    server.client("ann", &["--script", "to bob text Go ahead"]).succeeds();
    [desk, bob].iter_mut().for_each(|client| drop(client.succeeds()));
    assert!(likeness(&server.path("desk.wav"), 0) > 0.9);
}

#[test]
fn sigterm_hands_a_group_over_to_the_next_start_and_sigint_hangs_up() {
    let mut server = server("hand_over = true");
    server.edit(|text| text.replace("drain_seconds = 0", "drain_seconds = 3600"));
    let mut ann = server.client("ann", &["--script", "call canteen; wait end"]);
    ann.prints("connected");
    server.process.stop();
    let mut server = server.restart();
    ann.prints("called back");
    server.process.signal("INT");
    ann.succeeds();
    assert_eq!(server.restart().get("sessions"), json!([]));
}

#[test]
fn a_record_that_is_too_old_is_not_acted_on() {
    let mut server = server("");
    let mut ann = server.client("ann", &["--script", "call canteen; wait end"]);
    ann.prints("connected");
    server.has_stored_session("sip:ann@");
    server.process.signal("KILL");
    server.process.wait();
    let database = rusqlite::Connection::open(server.path("talkburst.db")).unwrap();
    assert_eq!(
        database.execute("UPDATE sessions SET json = json - 61000 WHERE address = 'last-up'", []),
        Ok(1)
    );
    drop(database);
    let mut server = server.restart();
    server.process.prints("not called back: 1");
    assert_eq!(server.get("sessions"), json!([]));
}

#[test]
fn a_configuration_that_is_half_written_costs_no_registration() {
    let mut server = server("");
    let whole = fs::read_to_string(server.path("talkburst.toml")).unwrap();
    Raw::udp("127.0.0.1", server.address("udp")).online("bob", "");
    server.edit(|text| text[..text.find("[[user]]\naddress = \"sip:bob").unwrap()].into());
    assert_eq!(server.get("status")["registered"], 0);
    server.edit(|_| whole);
    assert_eq!(server.get("status")["registered"], 1);
}
