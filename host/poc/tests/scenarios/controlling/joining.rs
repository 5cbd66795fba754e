//! Joining, rejoining and leaving (7.2.1.3.1 step 11, 7.2.1.4), and the release policy.

use serde_json::json;
use talkburst_poc::{GroupKind, QoeProfile};
use talkburst_policy::Hook;

use crate::assert_refused;
use crate::world::*;

#[test]
fn a_member_who_calls_an_ongoing_session_joins_it_with_116() {
    let world = World::new();
    let [ann, _bob, cat] = world.session();
    cat.bye();
    ann.press(0);
    assert_refused!(
        cat.peer.invite(FIRE).media(&SPEECH.replace("AVP 0", "AVP 18")).result(),
        488,
        "No codec is shared"
    );
    let back = cat.peer.calls(cat.peer.invite(FIRE).media(&SPEECH.replace("AVP 0", "AVP 8 0")));
    assert!(
        back.answer.header("Warning").contains("116 PoC Session already exists")
            && back.answer.lines().starts_with("m=audio # RTP/AVP 0\n")
    );
    ann.talk(1);
    assert_eq!((back.floor(), back.heard(), world.sessions()), ("taken ann".into(), vec![1], 1));
}

#[test]
fn the_session_identity_lets_a_member_rejoin_while_the_session_lasts() {
    let world = World::new();
    let [ann, bob, cat] = world.session();
    cat.bye();
    assert_refused!(
        world.online("dan", MANUAL).invite(&cat.target()).result(),
        403,
        "not being allowed to join"
    );
    let back = cat.peer.calls(cat.peer.invite(&cat.target()));
    assert_eq!((back.answer.header("Warning"), back.floor()), (String::new(), "idle".into()));
    ann.bye();
    bob.bye();
    cat.peer.oks("BYE");
    assert_refused!(cat.peer.invite(&cat.target()).result(), 404, "");
}

#[test]
fn two_members_who_call_at_once_meet_in_one_session() {
    let world = World::with(|setup| setup.fire.max_participants = Some(2));
    let [ann, bob, _] = world.crew(MANUAL);
    let invite = ann.invite(FIRE).send();
    bob.respond(&bob.expect("INVITE"), 180).send();
    let second = bob.calls(bob.invite(FIRE));
    ann.established(&invite).talk(1);
    assert!(bob.got("CANCEL") && second.heard() == [1]);
}

#[test]
fn a_joiner_must_meet_a_mandatory_profile() {
    let world = World::with(|setup| {
        setup.fire.qoe = Some(QoeProfile::Premium);
        setup.users.iter_mut().for_each(|user| user.qoe = QoeProfile::Premium);
    });
    let [_ann, _bob, cat] = world.session_with(&format!("a=poc-qoe:premium\n{SPEECH}"));
    cat.bye();
    assert_refused!(cat.peer.invite(FIRE).result(), 403, "114 ");
    cat.peer.calls(cat.peer.invite(FIRE).qoe("premium"));
}

fn full_session() -> (World, [Call; 3], Peer) {
    let world = World::with(|setup| {
        setup.members(GroupKind::Prearranged, &["ann", "bob", "cat", "dan"]);
        setup.fire.max_participants = Some(3);
        (setup.user("dan").qoe, setup.user("dan").wps) = (QoeProfile::GovernmentUse, Some(0));
    });
    let (calls, dan) = (world.session(), world.online("dan", MANUAL));
    (world, calls, dan)
}

#[test]
fn a_full_session_is_busy_but_for_a_government_user() {
    let (_world, [ann, bob, cat], dan) = full_session();
    assert_refused!(dan.invite(FIRE).qoe("professional").result(), 486, "102 Too many participants");
    dan.calls(dan.invite(FIRE).government(1));
    assert!(cat.peer.got("BYE") && !ann.peer.got("BYE") && !bob.peer.got("BYE"));
}

#[test]
fn a_plugin_chooses_who_is_displaced_or_that_nobody_is() {
    let (world, [ann, ..], dan) = full_session();
    world.says(Hook::Admission, json!("busy"));
    assert_refused!(dan.invite(FIRE).government(1).result(), 486, "102 ");
    world.says(Hook::Admission, json!({"displace": 0}));
    dan.calls(dan.invite(FIRE).government(1));
    ann.peer.oks("BYE");
}

#[test]
fn a_session_ends_when_one_participant_is_left() {
    let world = World::new();
    let [ann, bob, cat] = world.session();
    ann.bye();
    assert!(!cat.peer.got("BYE"));
    bob.bye();
    cat.peer.oks("BYE");
    world.wait(32.0);
    world.network().assert_nothing_is_held();
}

#[test]
fn a_group_can_end_with_its_initiator() {
    let world = World::with(|setup| setup.fire.ends_with_initiator = true);
    let [ann, bob, cat] = world.session();
    ann.bye();
    assert!(bob.peer.got("BYE") && cat.peer.got("BYE"));
}

#[test]
fn a_session_ends_after_thirty_silent_seconds() {
    let world = World::new();
    let [ann, bob, _] = world.session();
    world.wait(29.0);
    bob.press(0);
    bob.release();
    world.wait(29.9);
    assert_eq!(world.sessions(), 1);
    world.wait(0.1);
    assert!(ann.peer.got("BYE") && world.sessions() == 0);
}

#[test]
fn a_participant_can_move_its_media_whether_it_called_or_was_invited() {
    let world = World::new();
    let [ann, bob, cat] = world.session();
    for call in [&ann, &bob] {
        let re_invite = call
            .request("INVITE")
            .media("m=audio $6 RTP/AVP 0\nm=application $2 udp TBCP\nm=video $4 RTP/AVP 31\n")
            .send();
        assert!(call.peer.established(&re_invite).answer.lines().ends_with("m=video 0 RTP/AVP 31\n"));
    }
    cat.press(0);
    cat.talk(1);
    assert_eq!((ann.heard_at(6), bob.heard_at(6)), (vec![1], vec![1]));
}
