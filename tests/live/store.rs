//! What was answered with 200 is there after a crash, and a store that cannot be used is left alone.

use std::fs;
use std::process::Command;

use talkburst_system_tests::*;

use crate::any_store::{AUTOMATIC, crash, survives_kill_9};

#[test]
fn registrations_settings_users_and_groups_survive_kill_9() {
    let server = survives_kill_9("");
    let files =
        ["talkburst.db", "talkburst.db-wal"].map(|name| fs::read(server.path(name)).unwrap_or_default());
    assert!(!String::from_utf8_lossy(&files.concat()).contains("hunter2"));
}

#[test]
fn a_full_disk_refuses_writes_says_so_and_loses_nothing() {
    let users: String = (0..200).map(|n| format!("[[user]]\naddress = \"sip:u{n}@poc.example\"\n")).collect();
    let mut limited = Command::new("sh");
    limited.args(["-c", "trap '' XFSZ; ulimit -f 400; exec \"$0\" \"$@\""]).arg(talkburst().get_program());
    let config = Server::config(&format!("[plugins]\ncache = \"cache\"\n{users}"));
    let mut server = Server::start_by(limited, tempfile::tempdir().unwrap(), &config);
    let mut peer = Raw::udp("127.0.0.1", server.address("udp"));
    let mut register =
        |n| peer.ask(&peer.request("REGISTER", &format!("u{n}"), &format!("sip:u{n}@poc.example")));
    let (stored, refusal) =
        (0..200).map(|n| (n, register(n))).find(|(_, answer)| answer.status != 200).unwrap();
    assert!(stored > 0 && refusal.status == 503 && refusal.headers.has("Retry-After"));
    assert!(server.process.prints("cannot be written").contains("is the disk full?"));
    assert_eq!(server.http("GET", "/readyz", &[], b"").0, 503);
    // A write that is smaller than the one that failed may still fit.
    let eve = format!("{{\"name\": \"{}\"}}", "e".repeat(20_000));
    assert_eq!(server.api("PUT", "users/sip:eve@poc.example", eve).0, 503);
    assert_eq!(server.get("status")["registered"], stored);
    assert_eq!(crash(server).get("status")["registered"], stored);
}

#[test]
fn a_damaged_newer_or_busy_store_stops_the_start_and_is_not_changed() {
    let mut server = Server::start(CREW);
    let serve = |server: &Server| {
        Process::start(talkburst().args(["serve", "-c"]).arg(server.path("talkburst.toml"))).fails()
    };
    Raw::udp("127.0.0.1", server.address("udp")).online("ann", AUTOMATIC);
    assert!(serve(&server).contains("another server has it open"));
    server.process.stop();
    let sound = fs::read(server.path("talkburst.db")).unwrap();
    let patched = |at: usize, bytes: &[u8]| [&sound[..at], bytes, &sound[at + bytes.len()..]].concat();
    // The offsets are those of SQLite's header.
    for (bytes, cause) in [
        (b"not a database".repeat(99), "it is damaged"),
        (patched(4096, &[0xff; 4096]), "it is damaged"),
        (patched(60, &[0, 0, 0, 3]), "it has schema version 3"),
        (patched(68, b"else"), "another program's database"),
    ] {
        fs::write(server.path("talkburst.db"), &bytes).unwrap();
        let output = serve(&server);
        assert!(output.contains("talkburst.db") && output.contains(cause), "{output}");
        assert!(fs::read(server.path("talkburst.db")).unwrap() == bytes);
    }
}

#[test]
fn a_backup_is_taken_while_the_server_runs_and_is_restored_even_over_a_damaged_store() {
    let mut server = crate::any_store::is_restored_from_a_backup("", |_| {});
    server.process.stop();
    fs::write(server.path("talkburst.db"), "not a database".repeat(99)).unwrap();
    Process::run(talkburst().current_dir(&server.dir).args(["restore", "first.backup"]));
    assert_eq!(server.restart().get("status")["registered"], 1);
}
