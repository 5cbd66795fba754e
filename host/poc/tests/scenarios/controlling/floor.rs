//! Floor control, as the participants see it.

use serde_json::json;
use talkburst_media::floor::tbcp::Tbcp;
use talkburst_poc::{GroupKind, QoeProfile};
use talkburst_policy::Hook;

use crate::world::*;

const QUEUEING: &str =
    "m=audio $0 RTP/AVP 0\nm=application $2 udp TBCP\na=fmtp:TBCP queuing=1;tb_priority=3\n";

fn floor_attribute(setup: &mut Setup, name: &str, value: &str) {
    setup.user(name).attributes.insert("floor".into(), value.into());
}

#[test]
fn the_invite_that_starts_a_session_is_a_request_for_the_floor() {
    let world = World::with(|setup| setup.user("ann").nick_name = Some("Ann".into()));
    let [ann, bob, _] = world.crew(MANUAL);
    let invite = ann
        .invite(FIRE)
        .media(&format!("{SPEECH}a=fmtp:TBCP tb_granted=1; tb_priority=3; timestamp=1\n"))
        .send();
    let (bob, ann) = (bob.answers(), ann.established(&invite));
    assert!(ann.answer.lines().ends_with("a=fmtp:TBCP tb_priority=1;tb_granted=1\n"));
    assert_eq!(ann.floor_messages(), [Tbcp::Granted { seconds: Some(30), participants: Some(1) }]);
    let taken = Tbcp::Taken {
        ssrc: u32::MAX,
        uri: "sip:ann@poc.example".into(),
        nick_name: "Ann".into(),
        participants: Some(2),
        wants_ack: false,
    };
    assert_eq!(bob.floor_messages(), [taken]);
}

#[test]
fn only_the_holder_is_heard() {
    let world = World::new();
    let [ann, bob, cat] = world.session();
    bob.press(0);
    bob.press(0);
    cat.press(0);
    cat.talk(7);
    cat.talk(8);
    bob.talk(1);
    assert_eq!([&ann, &bob, &cat].map(Call::heard), [vec![1], vec![], vec![1]]);
    bob.release();
    bob.talk(2);
    assert_eq!(
        [&ann, &bob, &cat].map(Call::floor),
        ["taken bob, idle", "granted, granted, idle", "taken bob, deny 1, revoke 3, idle"]
    );
    assert!(ann.heard().is_empty());
}

#[test]
fn packets_from_anywhere_else_are_not_the_holder_s() {
    let world = World::new();
    let [ann, bob, _] = world.session();
    bob.press(0);
    bob.send_from("127.0.0.9:4000".parse().unwrap(), "audio", Call::packet(0, 1, b"x"));
    bob.talk(2);
    bob.send_from(bob.peer.media_socket(8), "audio", Call::packet_from(8, 3));
    assert_eq!(ann.heard(), [2]);
}

#[test]
fn a_release_waits_for_the_packet_that_it_names_but_not_for_long() {
    let world = World::new();
    let [ann, bob, _] = world.session();
    bob.press(0);
    bob.talk(65_535);
    bob.tbcp(Tbcp::Release { last: Some(0) });
    assert_eq!(ann.floor(), "taken bob");
    bob.talk(0);
    assert_eq!((ann.heard(), ann.floor()), (vec![65_535, 0], "idle".into()));

    bob.press(0);
    bob.tbcp(Tbcp::Release { last: Some(9) });
    world.wait(0.5);
    assert_eq!(ann.floor(), "taken bob, idle");
}

#[test]
fn a_silent_talker_loses_the_floor_after_four_seconds() {
    let world = World::new();
    let [ann, bob, _] = world.session();
    bob.press(0);
    world.wait(3.0);
    bob.talk(1);
    world.wait(3.9);
    assert_eq!(ann.floor(), "taken bob");
    world.wait(0.1);
    assert_eq!(ann.floor(), "idle");
}

#[test]
fn a_long_talker_is_revoked_given_grace_and_made_to_wait() {
    let world = World::new();
    let [ann, bob, _] = world.session();
    bob.press(0);
    bob.floor();
    for second in 0..33 {
        bob.talk(second);
        world.wait(1.0);
    }
    assert_eq!(
        bob.floor_messages(),
        [vec![Tbcp::Revoke { reason: 2, retry_seconds: 5 }; 3], vec![Tbcp::Idle]].concat()
    );
    assert_eq!(ann.heard().len(), 33);
    world.wait(4.9);
    bob.press(0);
    world.wait(0.1);
    bob.press(0);
    assert_eq!(bob.floor(), "idle, deny 4, granted");
}

#[test]
fn the_queue_is_by_priority_and_then_by_time() {
    let world = World::with(|setup| {
        setup.members(GroupKind::Prearranged, &["ann", "bob", "cat", "dan"]);
        setup.user("dan").qoe = QoeProfile::Professional;
    });
    let [ann, bob, cat] = world.session_with(QUEUEING);
    let dan = world.online("dan", MANUAL);
    let dan = dan.calls(dan.invite(FIRE).media(QUEUEING));
    ann.press(0);
    bob.press(3);
    cat.press(0);
    dan.press(3);
    bob.press(3);
    cat.tbcp(Tbcp::QueueQuery);
    assert_eq!(
        [&bob, &cat, &dan].map(Call::floor),
        ["taken ann, queued 1, queued 2", "taken ann, queued 2, queued 3", "idle, taken ann, queued 1"]
    );

    bob.release();
    ann.release();
    dan.bye();
    assert_eq!(ann.floor(), "granted, taken dan, taken cat");
}

#[test]
fn pre_emptive_priority_takes_the_floor_at_once_but_not_from_its_equal() {
    let world = World::with(|setup| {
        ["bob", "cat"].iter().for_each(|name| floor_attribute(setup, name, "pre-emptive"))
    });
    let [ann, bob, cat] = world.session_with(QUEUEING);
    ann.press(0);
    bob.press(3);
    ann.talk(1);
    bob.talk(2);
    cat.press(3);
    assert_eq!(
        (ann.floor(), cat.floor(), cat.heard()),
        ("granted, revoke 4, taken bob".into(), "taken ann, taken bob, queued 1".into(), vec![2])
    );
}

#[test]
fn a_member_listens_only_by_policy_or_by_its_own_sdp() {
    let world = World::with(|setup| floor_attribute(setup, "bob", "listen-only"));
    let [ann, bob, cat] = world.session();
    assert!(bob.invite.lines().contains("tb_priority=0"));
    ann.request("UPDATE").media(&format!("{SPEECH}a=fmtp:TBCP tb_priority=0\n")).result();
    [&ann, &bob, &cat].iter().for_each(|call| call.press(1));
    assert_eq!([&ann, &bob].map(Call::floor), ["deny 5, taken cat"; 2]);
}

#[test]
fn a_plugin_sets_the_talk_time() {
    let world = World::new();
    world.says(Hook::FloorPolicy, json!({"highest-priority": "high", "talk-seconds": null}));
    let [_, bob, _] = world.session();
    bob.press(0);
    assert_eq!(bob.floor_messages(), [Tbcp::Granted { seconds: None, participants: Some(3) }]);
    assert!(bob.invite.lines().contains("tb_priority=2"));
}

#[test]
fn video_shares_the_floor_and_goes_to_those_who_take_it() {
    let world = World::new();
    let [ann, bob, cat] = world.session_with(VIDEO);
    assert!(bob.invite.lines().ends_with("multimedia=1\na=floorid:0 mstrm:1 2\n"));
    cat.request("UPDATE").media(&VIDEO.replace("$4", "0")).result();
    bob.film(1);
    ann.press(0);
    ann.film(2);
    assert_eq!([&ann, &bob, &cat].map(|call| call.heard_at(4)), [vec![], vec![2], vec![]]);
}

#[test]
fn the_first_member_to_answer_hears_all_the_first_words_at_their_own_pace() {
    let world = World::new();
    let (ann, bob) = (world.online("ann", MANUAL), world.online("bob", AUTOMATIC));
    let call = ann.calls(ann.invite(FIRE));
    assert_eq!(call.floor(), "granted");
    let ringing = bob.expect("INVITE");
    for sequence in 0..50 {
        call.talk(sequence);
        world.wait(0.02);
    }
    call.tbcp(Tbcp::Release { last: Some(49) });
    world.wait(6.0);

    let member = bob.accept_with(&ringing, |answer| answer);
    world.wait(0.49);
    assert_eq!((member.heard(), member.floor()), ((0..25).collect(), "taken ann".into()));
    world.wait(0.52);
    assert_eq!(
        (member.heard(), member.floor(), call.floor()),
        ((25..50).collect(), "idle".into(), "idle".into())
    );
}

#[test]
fn the_buffer_is_bounded_and_keeps_the_beginning() {
    let world = World::new();
    let (ann, bob) = (world.online("ann", MANUAL), world.online("bob", AUTOMATIC));
    let call = ann.calls(ann.invite(FIRE));
    (0..10_000).for_each(|sequence| call.talk(sequence));
    let heard = bob.answers().heard();
    assert!((1500..3000).contains(&heard.len()) && heard.iter().copied().eq(0..heard.len() as u16));
}
