//! Signalling and media follow a device that moves, and nobody else.

use std::net::SocketAddr;

use talkburst_media::floor::tbcp::Tbcp;
use talkburst_poc::Secret;
use talkburst_sip::digest::Algorithm;

use crate::trust::Login;
use crate::world::*;

const REQUEST: Tbcp = Tbcp::Request { priority: None, time: None };

fn pair() -> (World, Call, Call) {
    let world = World::chat(|_| {});
    let [ann, bob] = ["ann", "bob"].map(|name| world.online(name, MANUAL).joins());
    (world, ann, bob)
}

fn floor_at(call: &Call, socket: SocketAddr) -> Vec<Tbcp> {
    call.packets_at(socket).iter().map(|packet| Tbcp::decode(packet).unwrap().1).collect()
}

#[test]
fn a_talker_whose_nat_changes_its_ports_is_known_by_its_ssrc() {
    let (world, ann, bob) = pair();
    let [speech, floor, new_speech, new_floor, stranger] =
        [6, 7, 8, 9, 5].map(|number| bob.peer.media_socket(number));
    bob.send_from(floor, "application", REQUEST.encode(7));
    for (from, ssrc, sequence) in [(speech, 7, 1), (stranger, 8, 9), (new_speech, 7, 3), (speech, 7, 2)] {
        bob.send_from(from, "audio", Call::packet_from(ssrc, sequence));
    }
    bob.send_from("127.0.0.99:4000".parse().unwrap(), "audio", Call::packet_from(7, 9));
    bob.send_from(new_floor, "application", Tbcp::Release { last: None }.encode(7));
    assert_eq!((ann.heard(), floor_at(&bob, new_floor)), (vec![1, 3, 2], vec![Tbcp::Idle]));
    world.wait(3.0);
    bob.send_from(stranger, "audio", Vec::new());
    ann.press(0);
    ann.talk(4);
    assert_eq!((bob.heard_at(8), bob.heard_at(6), bob.heard_at(5)), (vec![4], vec![], vec![]));
}

#[test]
fn any_offer_lets_the_ports_change_even_one_that_changes_nothing() {
    for method in ["INVITE", "UPDATE"] {
        let world = World::new();
        let [ann, bob, _] = world.session();
        bob.send_from(bob.peer.media_socket(6), "audio", Vec::new());
        bob.send_from(bob.peer.media_socket(8), "audio", Vec::new());
        ann.press(0);
        ann.talk(1);
        let offer = bob.request(method).media(SPEECH).send();
        bob.peer.response(&offer, 200);
        bob.ack(&offer);
        bob.send_from(bob.peer.media_socket(8), "audio", Vec::new());
        ann.talk(2);
        assert_eq!((bob.heard_at(6), bob.heard_at(8)), (vec![1], vec![2]));
    }
}

#[test]
fn keep_alives_with_no_ssrc_are_followed_after_a_silence_until_the_old_port_objects() {
    let (world, ann, bob) = pair();
    let hears_at = |from: u16, wait: f64| {
        world.wait(wait);
        bob.send_from(bob.peer.media_socket(from), "audio", Vec::new());
        ann.press(0);
        ann.talk(1);
        [6, 8].into_iter().find(|port| !bob.heard_at(*port).is_empty()).unwrap()
    };
    assert_eq!(
        [hears_at(6, 0.0), hears_at(8, 9.0), hears_at(8, 2.0), hears_at(6, 3.0), hears_at(8, 20.0)],
        [6, 6, 8, 6, 6]
    );
}

#[test]
fn a_contact_on_another_port_of_the_same_host_is_used_unless_rport_is_asked_for() {
    for rport in ["", ";rport"] {
        let world = World::new();
        let (listens, sends) = (world.client("bob"), world.client("bob"));
        let via = format!("SIP/2.0/UDP {};branch=z9hG4bKx{rport}", listens.socket);
        sends.send_bytes(&listens.registration().set("Via", &via).build().to_bytes());
        listens.publish(MANUAL);
        world.focus().invites("bob").send();
        assert_eq!([listens.got("INVITE"), sends.got("INVITE")], [rport.is_empty(), !rport.is_empty()]);
    }
}

#[test]
fn a_call_follows_its_device_s_registration_or_request_as_b2bua_and_as_proxy() {
    for (anchor, by_registration) in [(true, true), (true, false), (false, true), (false, false)] {
        let world = World::with(|setup| setup.config.anchor = anchor);
        let (bob, focus) = (world.client("bob"), world.focus());
        bob.register(INSTANCE);
        bob.publish(MANUAL);
        let invite = focus.invites("bob").send();
        let (mut answer, call) = (bob.answers(), focus.established(&invite));
        answer.peer = bob.moved_to("127.0.0.99");
        if by_registration {
            answer.peer.register(INSTANCE);
        } else {
            answer.request("UPDATE").send();
        }
        if anchor {
            answer.send_from(answer.peer.media_socket(0), "audio", Vec::new());
            call.talk(1);
            assert_eq!(answer.heard(), [1]);
        }
        call.request("BYE").send();
        assert!(answer.peer.got("BYE") && !bob.got("BYE"));
    }
}

#[test]
fn a_request_that_was_on_its_way_to_the_old_address_follows_too() {
    let world = World::new();
    let (bob, focus) = (world.online("bob", MANUAL), world.focus());
    let invite = focus.invites("bob").send();
    let (mut answer, call) = (bob.answers(), focus.established(&invite));
    answer.peer = bob.moved_to("127.0.0.99");
    call.request("UPDATE").add("Priority", "crisisevent").send();
    answer.request("OPTIONS").result();
    assert_eq!(answer.peer.expect("UPDATE").header("Priority"), "crisisevent");
}

#[test]
fn a_new_host_must_prove_that_it_is_the_user_s() {
    for anchor in [true, false] {
        let world = World::with(|setup| {
            setup.config.anchor = anchor;
            ["ann", "bob"]
                .iter()
                .for_each(|name| setup.user(name).secrets = vec![Secret::Password((*name).into())]);
        });
        let (bob, focus) = (world.online("bob", MANUAL), world.focus());
        let invite = focus.invites("bob").send();
        let (mut answer, mut call) = (bob.answers(), focus.established(&invite));
        answer.peer = world.peer_at(&bob.address, "127.0.0.200");
        let login = |name| Login::new(&answer.peer, name, name, Algorithm::Md5);
        let moving = || answer.request("UPDATE").media(SPEECH);
        assert_eq!(moving().set("CSeq", "999 UPDATE").result().status, 401);
        assert_eq!(login("ann").sign(moving(), 1).result().status, 403);
        call.peer = answer.peer.clone();
        assert_eq!(login("bob").sign(call.request("UPDATE"), 1).result().status, 481, "nor is it the focus");
        call.peer = focus.clone();
        call.request("INFO").send();
        assert!(bob.got("INFO") && !focus.got("UPDATE"));

        login("bob").sign(moving(), 1).send();
        focus.respond(&focus.expect("UPDATE"), 200).media(SPEECH).send();
        call.request("BYE").send();
        answer.peer.expect("BYE");
    }
}

#[test]
fn a_device_that_moves_while_it_rings_gets_its_ack_its_cancel_and_its_bye() {
    for (anchor, registers_first, answers) in [
        (true, true, true),
        (false, true, true),
        (true, false, true),
        (true, true, false),
        (false, true, false),
    ] {
        let world = World::with(|setup| setup.config.anchor = anchor);
        let (bob, focus) = (world.client("bob"), world.focus());
        bob.register(INSTANCE);
        bob.publish(MANUAL);
        let (invite, moved) = (focus.invites("bob").send(), bob.moved_to("127.0.0.99"));
        let ringing = bob.expect("INVITE");
        bob.respond(&ringing, 180).send();
        if registers_first {
            moved.register(INSTANCE);
        }
        if !answers {
            focus.cancel(&invite);
            assert!(moved.got("CANCEL"));
            continue;
        }
        let answer = moved.respond(&ringing, 200).media(SPEECH).send();
        if !registers_first {
            moved.send_bytes(&answer.to_bytes());
            moved.register(INSTANCE);
        }
        focus.established(&invite).request("BYE").send();
        assert!(moved.got("ACK") && moved.got("BYE"));
    }
}

#[test]
fn a_caller_that_moves_while_the_other_side_rings_gets_its_answer_and_its_speech() {
    let world = World::new();
    let (ann, bob) = (world.client("ann"), world.online("bob", MANUAL));
    ann.register(INSTANCE);
    let (invite, moved) = (ann.invite(FACTORY).list(&["bob"]).send(), ann.moved_to("127.0.0.99"));
    moved.register(INSTANCE);
    let (bob, ann) = (bob.answers(), moved.established(&invite));
    ann.talk(1);
    bob.bye();
    assert!(bob.heard() == [1] && moved.got("BYE"));
}

#[test]
fn news_of_a_crisis_that_a_probe_has_overtaken_is_sent_again() {
    let world = World::with(|setup| setup.config.silence_limit = Some(std::time::Duration::from_secs(8)));
    let (bob, focus) = (world.online("bob", MANUAL), world.focus());
    let invite = focus.invites("bob").send();
    let (_answer, call) = (bob.answers(), focus.established(&invite));
    call.request("UPDATE").add("Priority", "crisisevent").send();
    world.wait(4.5);
    bob.respond(&bob.expect("UPDATE"), 500).send();
    world.wait(0.1);
    assert_eq!(bob.expect("UPDATE").header("Priority"), "crisisevent");
}
