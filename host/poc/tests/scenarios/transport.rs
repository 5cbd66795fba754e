//! Where messages go: NAT, route sets, large requests and several next hops.

use talkburst_sip::Transport;

use crate::world::*;

/// Where a client behind NAT believes it is.
const INSIDE: &str = "127.0.0.99";

#[test]
fn requests_and_media_go_to_where_a_client_behind_nat_was_heard() {
    let world = World::new();
    let (bob, focus) = (world.client("bob"), world.focus());
    let contact = format!("<sip:bob@{INSIDE}:5060>");
    let registered = bob
        .registration()
        .set("Via", &format!("SIP/2.0/UDP {INSIDE};rport;branch=z9hG4bKn"))
        .set("Contact", &contact)
        .result();
    assert!(registered.header("Via").ends_with(&format!(
        ";received={};rport={}",
        bob.socket.ip(),
        bob.socket.port()
    )));
    bob.publish(MANUAL);

    let invite = focus.invites("bob").send();
    let media =
        format!("m=audio $0 RTP/AVP 0\nc=IN IP4 {INSIDE}\nm=application $2 udp TBCP\nc=IN IP4 {INSIDE}\n");
    let callee =
        bob.accept_with(&bob.expect("INVITE"), |answer| answer.set("Contact", &contact).media(&media));
    let call = focus.established(&invite);
    call.talk(1);
    callee.send_from(bob.media_socket(8), "audio", Vec::new());
    call.talk(2);
    assert_eq!(
        (callee.heard(), callee.heard_at(8)),
        (vec![1], vec![2]),
        "first by its SDP's port, then by the one it sent from"
    );
    call.bye();
    assert!(callee.ack.is_some() && bob.oks("BYE").uri.as_str() == &contact[1..contact.len() - 1]);
}

#[test]
fn a_cancel_matches_although_the_via_host_has_changed() {
    let world = World::new();
    let (_bob, focus) = (world.online("bob", MANUAL), world.focus());
    let invite = focus.invites("bob").send();
    let moved = invite.header("Via").replace("127.0.0.1", INSIDE);
    assert_eq!(focus.companion(&invite, "CANCEL").set("Via", &moved).result().status, 200);
    assert_eq!(focus.final_to(&invite).status, 487);
}

#[test]
fn without_rport_a_response_goes_to_the_port_in_via() {
    let world = World::new();
    let (sending, listening) = (world.client("ann"), world.client("ann"));
    let options = listening.request("OPTIONS", "sip:poc.example").build();
    sending.send_bytes(&options.to_bytes());
    assert_eq!(listening.final_to(&options).status, 200);
}

#[test]
fn the_route_set_holds_for_every_later_request() {
    for (recorded, uri, routes) in [
        (
            "<sip:127.0.0.1:$P;lr=on>, <sip:far.example;lr=on>",
            "sip:s7@",
            "<sip:127.0.0.1:$P;lr=on>, <sip:far.example;lr=on>",
        ),
        ("<sip:127.0.0.1:$P>, <sip:far.example;lr>", "sip:127.0.0.1:", "<sip:far.example;lr>, <sip:s7@"),
    ] {
        let world = World::new();
        let (bob, focus, proxy) = (world.online("bob", MANUAL), world.focus(), world.focus());
        let [recorded, routes] =
            [recorded, routes].map(|text| text.replace("$P", &proxy.socket.port().to_string()));
        let invite = focus.invites("bob").add("Record-Route", &recorded).send();
        let callee = bob.answers();
        assert_eq!(focus.established(&invite).answer.header("Record-Route"), recorded);
        callee.request("INFO").send();
        callee.bye();
        for request in [proxy.oks("INFO"), proxy.oks("BYE")] {
            assert!(
                request.uri.as_str().starts_with(uri) && request.header("Route").starts_with(&routes),
                "{request:?}"
            );
        }
    }
}

#[test]
fn a_registration_s_path_leads_back_to_it() {
    let world = World::new();
    let proxy = world.client("bob");
    let path = format!("<sip:{};lr;received=x>", proxy.socket);
    assert_eq!(
        proxy
            .registration()
            .set("Contact", &format!("<sip:bob@{INSIDE}>"))
            .add("Path", &path)
            .result()
            .header("Path"),
        path
    );
    proxy.publish(MANUAL);
    world.focus().invites("bob").send();
    assert_eq!(proxy.expect("INVITE").header("Route"), path);
}

#[test]
fn a_large_request_goes_over_tcp_and_over_udp_if_that_is_refused() {
    let world = World::new();
    let (bob, focus) = (world.online("bob", MANUAL), world.focus());
    focus.invites("bob").send();
    assert!(bob.declines(486).header("Via").starts_with("SIP/2.0/UDP"));

    let invite = focus.invites("bob").add("Subject", &"long ".repeat(150)).send();
    assert!(bob.expect("INVITE").header("Via").starts_with("SIP/2.0/TCP"));
    world.network().core.transport_failed(Transport::Tcp, bob.socket);
    world.wait(0.0);
    assert!(bob.answers().invite.header("Via").starts_with("SIP/2.0/UDP"));
    focus.established(&invite);
}

#[test]
fn a_next_hop_that_is_silent_or_says_503_gives_way_to_the_next_which_is_then_preferred() {
    let world = World::with(|setup| setup.config.next_hop = Some("sip:core.example".parse().unwrap()));
    let (ann, hops) = (world.online("ann", MANUAL), [(); 3].map(|()| world.focus()));
    world.network().core.set_next_hops(&hops.each_ref().map(|hop| (Transport::Udp, hop.socket)));
    let invite = ann.invite("sip:crew@far.example").send();
    let first = hops[0].expect("INVITE");
    world.wait(2.0);
    assert_ne!(hops[1].declines(503).header("Via"), first.header("Via"));
    hops[2].answers();
    ann.established(&invite);

    ann.invite("sip:crew@far.example").send();
    hops[2].expect("INVITE");
}
