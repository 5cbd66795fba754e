use std::net::UdpSocket;

use talkburst_media::floor::tbcp::Tbcp;
use talkburst_system_tests::*;

fn sipp(server: &Server, tcp: bool) -> Sipp {
    Sipp::new(server.address(if tcp { "tcp" } else { "udp" }), tcp)
}

#[track_caller]
fn assert_holds(trace: &str, parts: &[&str]) {
    parts.iter().for_each(|part| assert!(trace.contains(part), "{part:?} is not in\n{trace}"));
}

#[test]
fn sipp_is_the_caller_and_the_callee_of_a_group_over_udp_and_tcp() {
    for (tcp, via) in [(false, "Via: SIP/2.0/UDP"), (true, "Via: SIP/2.0/TCP")] {
        let server = Server::start(CREW);
        let bob = sipp(&server, tcp).online("bob", "manual");
        let answering = bob.start("callee", "bob", &[]);
        assert_holds(
            &sipp(&server, tcp).run("caller", "ann", &[("group", "fire")]),
            &["180 Ringing", "isfocus", "udp TBCP", via],
        );
        assert_holds(&bob.finish(answering), &["Answer-Mode: Manual;Require", "session=prearranged", via]);
    }
}

#[test]
fn automatic_answer_on_demand_with_prack() {
    let server = Server::start(CREW);
    let bob = sipp(&server, false).online("bob", "automatic");
    let answering = bob.start("callee", "bob", &[]);
    assert_holds(
        &sipp(&server, false).run("focus-reliable", "bob", &[]),
        &["P-Answer-State: Unconfirmed", "Require: 100rel", "P-Answer-State: Confirmed"],
    );
    assert_holds(&bob.finish(answering), &["Answer-Mode: Auto"]);
}

#[test]
fn manual_answer_on_demand_as_b2bua_and_as_proxy() {
    for (anchor, sign) in [(true, "User-Agent: PoC-serv/OMA2.1"), (false, "Record-Route: <sip:127.0.0.1:")] {
        let server = Server::start(&format!("[media]\nanchor = {anchor}{CREW}"));
        let (bob, focus) = (sipp(&server, false).online("bob", "manual"), sipp(&server, true));
        let answering = bob.start("callee", "bob", &[]);
        assert_holds(&focus.run("focus", "bob", &[]), &["180 Ringing"]);
        let trace = bob.finish(answering);
        assert_holds(&trace, &["Answer-Mode: Manual;Require", sign, "ACK sip:"]);
        assert_eq!(trace.contains(&format!("m=application {} ", focus.floor_port())), !anchor);
    }
}

/// SIPp speaks no TBCP, so this stands at its floor port. It acknowledges the next message, and returns it.
fn acknowledge(floor: &UdpSocket) -> Tbcp {
    let mut buffer = [0; 1500];
    floor.set_read_timeout(Some(PATIENCE)).unwrap();
    let (length, from) = floor.recv_from(&mut buffer).unwrap();
    let (_, message) = Tbcp::decode(&buffer[..length]).unwrap();
    floor.send_to(&Tbcp::Ack { of: message.subtype(), reason: 0 }.encode(1), from).unwrap();
    message
}

#[test]
fn automatic_answer_over_a_pre_established_session() {
    let server = Server::start(CREW);
    let (bob, focus) = (sipp(&server, false).online("bob", "automatic"), sipp(&server, false));
    let floor = UdpSocket::bind(("127.0.0.1", bob.floor_port())).unwrap();
    bob.run("pre-established", "bob", &[]);
    for _call in 0..2 {
        let calling = focus.start("focus", "bob", &[]);
        assert!(
            matches!(acknowledge(&floor), Tbcp::Connect(connect) if connect.inviter.as_deref() == Some("sip:zoe@far.example"))
        );
        while acknowledge(&floor) != Tbcp::Disconnect {}
        assert_holds(&focus.finish(calling), &["P-Answer-State: Unconfirmed"]);
    }
}

#[test]
fn manual_answer_over_a_pre_established_session() {
    let server = Server::start(CREW);
    let bob = sipp(&server, false).online("bob", "manual");
    let floor = UdpSocket::bind(("127.0.0.1", bob.floor_port())).unwrap();
    let answering = bob.start("pre-established-manual", "bob", &[]);
    eventually("the pre-established session", || bob.messages().contains("ACK sip:").then_some(()));
    assert_holds(&sipp(&server, false).run("focus", "bob", &[]), &["180 Ringing"]);
    assert_holds(&bob.finish(answering), &["Answer-Mode: Manual;Require"]);
    assert_eq!(acknowledge(&floor), Tbcp::Disconnect);
}

#[test]
fn a_busy_user_s_call_falls_back_to_the_network_box() {
    let mut network_box = Sipp::new("127.0.0.1:9".parse().unwrap(), false);
    let crew = CREW.replace("\"sip:bob@poc.example\"\n", "\"sip:bob@poc.example\"\nnetwork_box = true\n");
    let server = Server::start(&format!("[box]\naddress = \"sip:box@127.0.0.1:{}\"{crew}", network_box.port));
    network_box.server = server.address("udp");
    let bob = sipp(&server, false).online("bob", "manual");
    let (refusing, recording) = (bob.start("busy", "bob", &[]), network_box.start("callee", "box", &[]));
    assert_holds(
        &sipp(&server, false).run("focus", "bob", &[]),
        &["181 Call Is Being Forwarded", "automata"],
    );
    bob.finish(refusing);
    assert_holds(
        &network_box.finish(recording),
        &[";target=sip:bob%40poc.example;cause=486 SIP/2.0", "History-Info: <sip:bob@poc.example?Reason="],
    );
}
