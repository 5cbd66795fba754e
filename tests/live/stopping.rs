//! SIGTERM drains.

use talkburst_system_tests::*;

fn draining(seconds: u32) -> (Server, Process) {
    let config = Server::config(CREW).replace("drain_seconds = 0", &format!("drain_seconds = {seconds}"));
    let mut server = Server::start_in(tempfile::tempdir().unwrap(), &config);
    let mut ann = server.client("ann", &["--script", "call canteen; wait end"]);
    ann.prints("connected");
    server.process.signal("TERM");
    server.process.prints("draining");
    (server, ann)
}

#[test]
fn new_calls_get_503_and_the_server_stops_when_the_last_call_ends() {
    let (mut server, mut ann) = draining(3600);
    eventually("readiness to fail", || (server.http("GET", "/readyz", &[], b"").0 == 503).then_some(()));
    assert_eq!(server.http("GET", "/healthz", &[], b"").0, 200);
    let mut bob = Raw::udp("127.0.0.1", server.address("udp"));
    let refusal = bob.ask(&bob.invite("bob", "sip:canteen@poc.example"));
    assert!(refusal.status == 503 && refusal.headers.has("Retry-After") && ann.is_running());
    ann.stop();
    server.process.succeeds();
}

#[test]
fn calls_that_outlast_the_time_are_hung_up() {
    let (mut server, mut ann) = draining(1);
    assert!(ann.succeeds().contains("call ended"));
    server.process.succeeds();
}
