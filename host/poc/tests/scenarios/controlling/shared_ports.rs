//! Participants at different hosts share ports, and no packet is taken for another's.

use std::collections::HashSet;
use std::net::SocketAddr;

use talkburst_media::floor::tbcp::Tbcp;
use talkburst_poc::{GroupKind, User};

use crate::world::*;

const REQUEST: Tbcp = Tbcp::Request { priority: None, time: None };

fn chat() -> World {
    World::with(|setup| setup.members(GroupKind::Chat, &["ann", "bob", "cat", "dan"]))
}

fn join(world: &World, name: &str, host: &str) -> Call {
    let peer = world.peer_at(address(name).as_str(), host);
    peer.calls(peer.invite(FIRE))
}

fn port(call: &Call) -> u16 {
    call.remote("audio").port()
}

/// Sends from other ports than the SDP named, as through NAT.
fn open_pinholes(call: &Call) {
    call.send_from(call.peer.media_socket(8), "audio", Vec::new());
    call.send_from(call.peer.media_socket(9), "application", Vec::new());
}

#[test]
fn a_group_call_takes_one_pair_of_ports_and_each_member_keeps_its_own_voice() {
    let world = World::new();
    let [ann, bob, cat] = world.session();
    assert_eq!((world.network().open_ports(), port(&bob), port(&cat)), (1, port(&ann), port(&ann)));
    bob.press(0);
    cat.talk(1);
    bob.talk(2);
    assert_eq!([ann.heard(), bob.heard(), cat.heard()], [vec![2], vec![], vec![2]]);
    assert_eq!([ann.floor(), bob.floor(), cat.floor()], ["taken bob", "granted", "taken bob, revoke 3"]);
    ann.bye();
    bob.talk(3);
    assert_eq!((cat.heard(), ann.heard(), world.network().open_ports()), (vec![3], vec![], 1));
}

#[test]
fn two_behind_one_nat_have_ports_apart_and_each_latches() {
    let world = chat();
    let calls = [("ann", "127.0.0.2"), ("bob", "127.0.0.3"), ("cat", "127.0.0.3"), ("dan", "127.0.0.4")];
    let [ann, bob, cat, dan] = calls.map(|(name, host)| join(&world, name, host));
    assert!(port(&ann) == port(&bob) && port(&bob) != port(&cat) && port(&cat) == port(&dan));
    [&dan, &cat, &bob].into_iter().for_each(open_pinholes);
    ann.press(0);
    ann.talk(1);
    assert!([bob, cat, dan].iter().all(|call| call.heard_at(8) == [1] && call.heard().is_empty()));
}

#[test]
fn a_keep_alive_and_a_request_that_overtake_the_answer_still_count() {
    let world = World::new();
    let [ann, bob, cat] = world.crew(MANUAL);
    let invite = ann.invite(FIRE).send();
    let (bob, ann) = (bob.answers(), ann.established(&invite));
    ann.release();
    let invitation = cat.expect("INVITE");
    assert_eq!(invitation.session().media[0].port, port(&bob));
    for (from, kind, packet) in [(8, "audio", Vec::new()), (2, "application", REQUEST.encode(7))] {
        bob.send_from(cat.media_socket(from), kind, packet);
    }
    let cat = cat.accept_with(&invitation, |answer| answer);
    assert!(cat.floor().ends_with("granted"));
    cat.release();
    ann.press(0);
    ann.talk(1);
    assert_eq!(cat.heard_at(8), [1]);
}

#[test]
fn a_keep_alive_that_overtakes_the_answer_shows_the_ssrc_by_which_a_new_mapping_is_known() {
    let world = World::new();
    let [ann, bob, cat] = world.crew(MANUAL);
    let invite = ann.invite(FIRE).send();
    let (bob, ann) = (bob.answers(), ann.established(&invite));
    let (invitation, keep_alive) = (cat.expect("INVITE"), Call::packet(0, 1, &[]));
    bob.send_from(cat.media_socket(8), "audio", keep_alive.clone());
    let cat = cat.accept_with(&invitation, |answer| answer);
    cat.send_from(cat.peer.media_socket(6), "audio", keep_alive);
    ann.talk(1);
    assert_eq!(cat.heard_at(6), [1]);
}

#[test]
fn late_packets_of_an_earlier_call_do_not_latch_a_member_who_rejoins() {
    let world = chat();
    let (ann, before) = (join(&world, "ann", "127.0.0.2"), join(&world, "bob", "127.0.0.3"));
    before.bye();
    let bob = join(&world, "bob", "127.0.0.3");
    open_pinholes(&before);
    open_pinholes(&bob);
    ann.press(0);
    ann.talk(1);
    assert_eq!((bob.heard_at(8), before.heard_at(8)), (vec![1], vec![]));
}

#[test]
fn a_member_who_moves_to_anothers_host_gets_ports_of_its_own() {
    let world = chat();
    let [ann, mut bob, cat] = [("ann", "127.0.0.2"), ("bob", "127.0.0.3"), ("cat", "127.0.0.4")]
        .map(|(name, host)| join(&world, name, host));
    assert_eq!(port(&bob), port(&cat));
    bob.peer.socket.set_ip(cat.peer.socket.ip());
    let moved = bob.request("UPDATE").media(SPEECH).result().session().media[0].port;
    assert_ne!(moved, port(&cat));
    let to = SocketAddr::new(bob.remote("audio").ip(), moved);
    world.network().send_media(bob.peer.media_socket(8), to, Vec::new());
    open_pinholes(&cat);
    ann.press(0);
    ann.talk(1);
    assert_eq!([bob.heard_at(8), cat.heard_at(8)], [[1], [1]]);
}

#[test]
fn a_packet_that_could_be_either_members_is_neithers() {
    let world = World::new();
    let [ann, mut bob, cat] = world.crew(MANUAL);
    let invite = ann.invite(FIRE).send();
    let invitation = bob.expect("INVITE");
    // Bob answers from a host that he did not register from.
    bob.socket.set_ip(cat.socket.ip());
    let (bob, cat, ann) =
        (bob.accept_with(&invitation, |answer| answer), cat.answers(), ann.established(&invite));
    ann.release();
    ann.floor();
    bob.send_from(bob.peer.media_socket(9), "application", REQUEST.encode(7));
    assert_eq!((ann.floor().as_str(), port(&bob)), ("", port(&cat)));
    bob.press(0);
    assert_eq!(ann.floor(), "taken bob");
}

#[test]
fn nobody_shares_whose_media_is_elsewhere_or_who_registered_through_a_proxy() {
    let world = World::new();
    let (ann, bob, cat) = (world.client("ann"), world.online("bob", MANUAL), world.client("cat"));
    assert_eq!(cat.registration().add("Path", &format!("<sip:{};lr>", cat.socket)).result().status, 200);
    cat.publish(MANUAL);
    let invite = ann
        .invite(FIRE)
        .media("m=audio $0 RTP/AVP 0\nc=IN IP4 127.0.0.99\nm=application $2 udp TBCP\n")
        .send();
    let calls = [bob.answers(), cat.answers(), ann.established(&invite)];
    assert_eq!(calls.iter().map(port).collect::<HashSet<_>>().len(), 3);
}

#[test]
fn no_more_than_32_share_a_pair() {
    let names: Vec<_> = (0..70).map(|number| format!("u{number}")).collect();
    let world = World::with(|setup| {
        setup.users.extend(names.iter().map(|name| User::new(address(name))));
        setup.members(GroupKind::Chat, &names.iter().map(String::as_str).collect::<Vec<_>>());
    });
    let calls: Vec<_> =
        (2..).zip(&names).map(|(host, name)| join(&world, name, &format!("127.0.0.{host}"))).collect();
    calls[40].press(0);
    calls[40].talk(1);
    assert_eq!(calls.iter().filter(|call| call.heard() == [1]).count(), 69);
    assert_eq!(world.network().open_ports(), 3);
}

#[test]
fn a_member_whose_packets_come_from_a_silent_sharer_s_host_before_its_signalling_gets_them_back() {
    let world = chat();
    let [ann, _bob, mut cat] = [("ann", "127.0.0.2"), ("bob", "127.0.0.3"), ("cat", "127.0.0.4")]
        .map(|(name, host)| join(&world, name, host));
    cat.release();
    cat.peer = cat.peer.moved_to("127.0.0.3");
    cat.release();
    cat.request("OPTIONS").result();
    cat.press(0);
    assert_eq!(ann.floor(), "idle, taken cat");
}
