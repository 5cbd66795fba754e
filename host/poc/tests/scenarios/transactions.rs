//! Transactions and dialogs (RFC 3261), and session timers (RFC 4028).

use talkburst_sip::Transport;

use crate::world::*;

#[test]
fn an_unanswered_invite_is_sent_seven_times_and_then_fails() {
    let world = World::new();
    let (bob, focus) = (world.online("bob", MANUAL), world.focus());
    let invite = focus.invites("bob").send();
    world.wait(31.9);
    focus.response(&invite, 100);
    assert!(!focus.is_answered(&invite));
    world.wait(0.1);
    assert_eq!(bob.copies_of("INVITE").unwrap().1, 7);
    assert_eq!(focus.final_to(&invite).status, 504);
}

#[test]
fn nothing_is_repeated_over_tcp() {
    let world = World::new();
    let bob = Peer { transport: Transport::Tcp, ..world.client("bob") };
    bob.register("");
    bob.publish(MANUAL);
    world.focus().invites("bob").send();
    world.wait(20.0);
    let (invite, copies) = bob.copies_of("INVITE").unwrap();
    assert!(
        copies == 1
            && invite.header("Via").starts_with("SIP/2.0/TCP")
            && invite.header("Contact").contains("transport=tcp")
    );
}

#[test]
fn a_repeated_request_gets_the_same_response_and_has_no_second_effect() {
    let world = World::new();
    let (bob, focus) = (world.online("bob", MANUAL), world.focus());
    let invite = focus.invites("bob").send();
    bob.respond(&bob.expect("INVITE"), 180).send();
    focus.send_bytes(&invite.to_bytes());
    assert_eq!(focus.responses_to(&invite, |status| status == 180).unwrap().1, 2);
    assert!(!bob.got("INVITE"));
}

#[test]
fn a_failure_is_repeated_until_its_ack() {
    let world = World::new();
    let focus = world.focus();
    let invite = focus.invites("bob").send();
    world.wait(4.0);
    let (refusal, copies) = focus.responses_to(&invite, |status| status == 480).unwrap();
    assert_eq!(copies, 4);
    focus.companion(&invite, "ACK").set("To", &refusal.header("To")).send();
    world.wait(30.0);
    assert!(focus.waiting().is_empty());
}

#[test]
fn each_copy_of_a_final_response_is_acknowledged() {
    let world = World::new();
    let bob = world.online("bob", MANUAL);
    for status in [486, 200] {
        world.focus().invites("bob").send();
        let response = bob.respond(&bob.expect("INVITE"), status).media(SPEECH).send();
        bob.send_bytes(&response.to_bytes());
        assert_eq!(bob.copies_of("ACK").unwrap().1, 2);
    }
}

#[test]
fn a_200_whose_ack_is_lost_is_repeated_and_then_followed_by_bye() {
    let world = World::new();
    let (bob, focus) = (world.online("bob", MANUAL), world.focus());
    let invite = focus.invites("bob").send();
    bob.answers();
    world.wait(31.9);
    assert_eq!(focus.responses_to(&invite, |status| status == 200).unwrap().1, 11);
    assert!(!focus.got("BYE"));
    world.wait(0.1);
    focus.oks("BYE");
    bob.oks("BYE");
}

#[test]
fn our_bye_waits_for_the_ack_and_is_repeated_until_answered() {
    let world = World::new();
    let (bob, focus) = (world.online("bob", MANUAL), world.focus());
    let invite = focus.invites("bob").send();
    bob.answers().bye();
    assert!(!focus.got("BYE"));
    focus.established(&invite);
    world.wait(12.0);
    assert_eq!(focus.copies_of("BYE").unwrap().1, 6);
}

#[test]
fn cancel_reaches_a_ringing_client() {
    let world = World::new();
    let (bob, focus) = (world.online("bob", MANUAL), world.focus());
    let invite = focus.invites("bob").send();
    let ringing = bob.expect("INVITE");
    bob.respond(&ringing, 180).send();
    focus.cancel(&invite);
    assert_eq!(bob.oks("CANCEL").header("Via"), ringing.header("Via"));
    bob.respond(&ringing, 487).send();
    bob.expect("ACK");
    assert_eq!(world.network().open_ports(), 0);
}

#[test]
fn cancel_is_held_until_a_provisional_response_has_come() {
    let world = World::new();
    let (bob, focus) = (world.online("bob", MANUAL), world.focus());
    focus.cancel(&focus.invites("bob").send());
    assert!(!bob.got("CANCEL"));
    bob.respond(&bob.expect("INVITE"), 100).send();
    bob.expect("CANCEL");
}

#[test]
fn a_200_that_crosses_cancel_gets_ack_and_bye_along_its_route() {
    let world = World::new();
    let (bob, focus) = (world.online("bob", MANUAL), world.focus());
    let invite = focus.invites("bob").send();
    let ringing = bob.expect("INVITE");
    bob.respond(&ringing, 180).send();
    focus.cancel(&invite);
    bob.respond(&ringing, 200)
        .add("Record-Route", "<sip:far.example;lr=on>, <sip:near.example;lr=on>")
        .media(SPEECH)
        .send();
    for method in ["ACK", "BYE"] {
        assert_eq!(bob.expect(method).header("Route"), "<sip:near.example;lr=on>, <sip:far.example;lr=on>");
    }
    assert_eq!(world.network().open_ports(), 0);
}

#[test]
fn a_second_fork_that_answers_is_hung_up() {
    let world = World::new();
    let bob = world.online("bob", MANUAL);
    world.focus().invites("bob").send();
    let first = bob.answers();
    bob.respond(&first.invite, 200).set("To", "<sip:bob@poc.example>;tag=fork").media(SPEECH).send();
    assert!(
        bob.expect("ACK").header("To").ends_with("fork") && bob.expect("BYE").header("To").ends_with("fork")
    );
    assert!(!bob.got("BYE"));
}

#[test]
fn requests_that_match_nothing_get_481_and_old_ones_500() {
    let world = World::new();
    let [ann, ..] = world.session();
    assert_eq!(ann.request("BYE").set("Call-ID", "other").result().status, 481);
    assert_eq!(ann.peer.request("CANCEL", FIRE).result().status, 481);
    assert_eq!(ann.request("UPDATE").result().status, 200);
    assert_eq!(ann.request("BYE").set("CSeq", "3 BYE").result().status, 500);
}

#[test]
fn a_contact_that_cannot_be_connected_to_gives_way_to_the_next() {
    let world = World::new();
    let older = world.online("bob", AUTOMATIC);
    let newer = Peer { transport: Transport::Tcp, ..world.client("bob") };
    newer.register("");
    newer.publish(AUTOMATIC);
    world.focus().invites("bob").send();
    assert!(newer.got("INVITE") && !older.got("INVITE"));
    world.network().core.transport_failed(Transport::Tcp, newer.socket);
    world.wait(0.0);
    older.expect("INVITE");
}

#[test]
fn the_refresher_is_as_the_clause_says_unless_rfc_4028_forbids() {
    let world = World::new();
    let bob = world.online("bob", MANUAL);
    for (supported, asked, granted, required) in [
        ("timer", "600", "600;refresher=uas", "timer"),
        ("timer", "7200;refresher=uac", "1800;refresher=uac", "timer"),
        ("norefersub", "600", "600;refresher=uas", ""),
    ] {
        let focus = world.focus();
        let invite = focus.invites("bob").add("Supported", supported).add("x", asked).send();
        bob.answers();
        let answer = focus.established(&invite).answer;
        assert_eq!(
            (answer.header("Session-Expires"), answer.header("Require")),
            (granted.into(), required.into())
        );
    }
    let too_short =
        world.focus().invites("bob").add("Supported", "timer").add("Session-Expires", "89").result();
    assert_eq!((too_short.status, too_short.header("Min-SE")), (422, "90".into()));
}

#[test]
fn we_refresh_at_half_time_by_update_or_else_by_re_invite() {
    let world = World::new();
    let (bob, focus) = (world.online("bob", MANUAL), world.focus());
    let invite = focus.invites("bob").add("Session-Expires", "100").send();
    let callee = bob.accept_with(&bob.expect("INVITE"), |answer| {
        answer.without("Allow").add("Session-Expires", "100;refresher=uac")
    });
    focus.established(&invite);
    world.wait(50.0);
    assert!(focus.oks("UPDATE").body.is_empty());
    let refresh = bob.expect("INVITE");
    assert_eq!(refresh.body, callee.invite.body, "an unchanged offer");
    bob.respond(&refresh, 481).send();
    focus.oks("BYE");
}

#[test]
fn a_peer_that_stops_refreshing_is_hung_up_and_a_bare_update_restarts_the_timer() {
    let world = World::new();
    let (bob, focus) = (world.online("bob", MANUAL), world.focus());
    let timer = |request: Draft<talkburst_sip::Request>| {
        request.add("Supported", "timer").add("Session-Expires", "120;refresher=uac")
    };
    let invite = timer(focus.invites("bob")).send();
    bob.answers();
    let call = focus.established(&invite);
    world.wait(80.0);
    assert_eq!(timer(call.request("UPDATE")).result().header("Session-Expires"), "120;refresher=uac");
    assert!(!bob.got("UPDATE"));
    world.wait(87.0);
    assert!(!focus.got("BYE"));
    world.wait(1.0);
    focus.oks("BYE");
    bob.oks("BYE");
}

#[test]
fn a_422_is_tried_again_with_the_longer_interval() {
    let world = World::new();
    let bob = world.online("bob", MANUAL);
    world.focus().invites("bob").send();
    let first = bob.expect("INVITE");
    bob.respond(&first, 422).add("Min-SE", "3600").send();
    let second = bob.expect("INVITE");
    assert_eq!(
        ["Session-Expires", "Min-SE", "CSeq"].map(|name| second.header(name)),
        ["3600", "3600", "2 INVITE"]
    );
    assert_eq!(first.header("Call-ID"), second.header("Call-ID"));
}
