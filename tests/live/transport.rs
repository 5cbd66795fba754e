//! Real sockets: IPv6, NAT, connections and their limits.

use std::net::TcpListener;

use talkburst_system_tests::*;

const MANUAL: &str = "<am-settings><answer-mode>manual</answer-mode></am-settings>";

fn options(peer: &mut Raw) -> u16 {
    peer.ask(&peer.request("OPTIONS", "ann", "sip:poc.example")).status
}

#[test]
fn speech_flows_over_ipv6() {
    let config =
        Server::config(CREW).replace("://127.0.0.1", "://[::1]").replace("[\"127.0.0.1\"]", "[\"::1\"]");
    let server = Server::start_in(tempfile::tempdir().unwrap(), &config);
    write_speech(&server.path("0.wav"), 0, 8000, 1);
    let script = ["--server", &server.listeners[1], "--record", "bob.wav", "--script", "answer; wait burst"];
    let mut bob = server.client("bob", &script);
    server.client("ann", &["--script", "call fire; talk 0.wav"]).succeeds();
    bob.succeeds();
    assert!(likeness(&server.path("bob.wav"), 0) > 0.9);
}

#[test]
fn keep_alives_are_answered_and_rport_names_the_real_source() {
    let server = Server::start(CREW);
    for mut peer in [Raw::udp("127.0.0.1", server.address("udp")), Raw::tcp(server.address("tcp"))] {
        peer.send(b"\r\n\r\n");
        assert_eq!(peer.read(), b"\r\n");
        let mut request = peer.request("OPTIONS", "ann", "sip:poc.example");
        request
            .headers
            .set("Via", format_args!("SIP/2.0/UDP 127.0.0.9:9;rport;branch=z9hG4bK{}", peer.local.port()));
        let via = peer.ask(&request).headers.get("Via").unwrap().to_owned();
        assert!(
            via.contains(&format!("rport={}", peer.local.port())) && via.contains("received=127.0.0.1"),
            "{via}"
        );
    }
}

#[test]
fn an_invitation_comes_down_the_connection_that_registered() {
    let server = Server::start(CREW);
    let (mut ann, mut bob) = (Raw::udp("127.0.0.1", server.address("udp")), Raw::tcp(server.address("tcp")));
    bob.online("bob", MANUAL);
    ann.send(&ann.invite("ann", "sip:fire@poc.example").to_bytes());
    assert!(bob.expect("INVITE").headers.get("Via").unwrap().starts_with("SIP/2.0/TCP"));
}

#[test]
fn a_large_request_goes_by_tcp_and_by_udp_if_that_is_refused() {
    for listens in [true, false] {
        let server = Server::start(CREW);
        let [mut ann, mut bob] = [(); 2].map(|()| Raw::udp("127.0.0.1", server.address("udp")));
        let listener = listens.then(|| TcpListener::bind(bob.local).unwrap());
        bob.online("bob", MANUAL);
        let mut invite = ann.invite("ann", "sip:fire@poc.example");
        let padding = format!("RTP/AVP 0\r\na=padding:{}\r\n", "x".repeat(1500));
        invite.body = String::from_utf8_lossy(&invite.body).replace("RTP/AVP 0\r\n", &padding).into();
        ann.send(&invite.to_bytes());
        let got = listener.map_or(bob, |listener| Raw::over(listener.accept().unwrap().0)).expect("INVITE");
        assert_eq!(got.headers.get("Via").unwrap().starts_with("SIP/2.0/TCP"), listens);
        assert!(got.body.len() > 1500);
    }
}

#[test]
fn idle_slow_and_surplus_connections_are_closed() {
    let start = |limits: &str| {
        let config =
            Server::config(&format!("[limits]\n{limits}")).replace("trusted_peers = [\"127.0.0.1\"]", "");
        Server::start_in(tempfile::tempdir().unwrap(), &config)
    };
    for limit in ["connections = 2", "connections_per_source = 2"] {
        let server = start(limit);
        let [mut first, mut second, mut third] = [(); 3].map(|()| Raw::tcp(server.address("tcp")));
        assert!(third.read().is_empty());
        assert_eq!([options(&mut first), options(&mut second)], [401, 401]);
    }
    let server = start("idle_connection_seconds = 1");
    let mut idle = Raw::tcp(server.address("tcp"));
    assert_eq!(options(&mut idle), 401);
    assert!(idle.read().is_empty());

    let server = start("slow_connection_seconds = 1");
    let [mut silent, mut slow] = [(); 2].map(|()| Raw::tcp(server.address("tcp")));
    assert_eq!(options(&mut slow), 401);
    slow.send(b"OPTIONS sip:poc.example SIP/2.0\r\nVia:");
    assert!(silent.read().is_empty() && slow.read().is_empty());
}

#[test]
fn a_message_past_the_size_limit_gets_513() {
    let server = Server::start(CREW);
    let mut peer = Raw::tcp(server.address("tcp"));
    let request =
        peer.request("OPTIONS", "ann", "sip:poc.example").with_body("text/plain", vec![b'x'; 300_000]);
    assert_eq!(peer.ask(&request).status, 513);
}
