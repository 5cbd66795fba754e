//! Messages that cross. The numbers are the sections of RFC 5407.

use crate::participating::mid_call::{MOVED, bridged};
use crate::world::*;

/// A call whose 200 has gone to the focus, which has not acknowledged it yet.
fn unacknowledged(world: &World) -> (Call, Call) {
    let (bob, focus) = (world.online("bob", MANUAL), world.focus());
    let invite = focus.invites("bob").send();
    let callee = bob.answers();
    (Call::new(&focus, invite.clone(), focus.response(&invite, 200), true, None), callee)
}

#[test]
fn a_copy_of_the_invite_or_a_cancel_after_the_200_changes_nothing_3_1_1_and_3_1_2() {
    let world = World::new();
    let (focus, bob) = unacknowledged(&world);
    focus.peer.send_bytes(&focus.invite.to_bytes());
    assert_eq!(focus.peer.companion(&focus.invite, "CANCEL").result().status, 200);
    focus.ack(&focus.invite);
    focus.talk(1);
    assert!(bob.peer.waiting().is_empty() && bob.heard() == [1]);
}

#[test]
fn a_bye_in_place_of_the_ack_ends_the_call_and_the_repeats_3_1_3_and_3_1_6() {
    let world = World::new();
    let (focus, bob) = unacknowledged(&world);
    focus.bye();
    bob.peer.oks("BYE");
    focus.ack(&focus.invite);
    world.wait(40.0);
    assert!(focus.peer.waiting().is_empty());
}

#[test]
fn a_bye_on_the_early_dialog_is_like_a_cancel() {
    let world = World::new();
    let (bob, focus) = (world.online("bob", MANUAL), world.focus());
    let invite = focus.invites("bob").send();
    bob.respond(&bob.expect("INVITE"), 180).send();
    Call::new(&focus, invite.clone(), focus.response(&invite, 180), true, None).bye();
    assert!(focus.final_to(&invite).status == 487 && bob.got("CANCEL"));
}

#[test]
fn a_re_invite_that_overtakes_the_ack_is_accepted_and_acks_are_matched_by_cseq_3_1_4() {
    let world = World::new();
    let (focus, bob) = unacknowledged(&world);
    let re_invite = focus.request("INVITE").media(MOVED).send();
    bob.peer.answers();
    focus.peer.response(&re_invite, 200);
    focus.ack(&focus.invite);
    focus.ack(&focus.invite);
    world.wait(0.5);
    assert!(
        focus.peer.is_answered(&re_invite) && !focus.peer.is_answered(&focus.invite),
        "only the second 200 is repeated"
    );
    focus.ack(&re_invite);
    world.wait(40.0);
    assert!(focus.peer.waiting().is_empty());
}

#[test]
fn a_re_invite_before_the_ack_that_brings_the_answer_gets_491_3_1_5() {
    let world = World::new();
    let (focus, bob) = bridged(&world);
    let offerless = focus.request("INVITE").send();
    assert_eq!(focus.peer.response(&offerless, 200).body, focus.answer.body);
    assert_eq!(focus.request("INVITE").media(VIDEO).result().status, 491);
    focus
        .request("ACK")
        .set("CSeq", &format!("{} ACK", offerless.headers.cseq().unwrap().0))
        .media(MOVED)
        .send();
    bob.talk(1);
    assert_eq!(focus.heard_at(6), [1]);
}

#[test]
fn our_re_invite_waits_for_the_last_ack() {
    let world = World::new();
    let (focus, bob) = unacknowledged(&world);
    bob.request("INVITE").media(MOVED).send();
    assert!(!focus.peer.got("INVITE"));
    focus.ack(&focus.invite);
    focus.peer.expect("INVITE");
}

#[test]
fn byes_that_cross_end_the_call_once_3_2_1() {
    let world = World::new();
    let (focus, bob) = bridged(&world);
    focus.bye();
    let ours = bob.peer.expect("BYE");
    assert_eq!(bob.request("BYE").result().status, 481);
    assert_eq!(bob.request("INVITE").media(MOVED).result().status, 481, "3.2.2");
    assert_eq!(bob.request("REFER").add("Refer-To", "<sip:cat@poc.example>").result().status, 481, "3.3.3");
    bob.peer.respond(&ours, 200).send();
    assert!(focus.peer.waiting().is_empty());
}

#[test]
fn a_re_invite_is_finished_although_a_bye_has_ended_its_dialog_3_2_3() {
    for status in [200, 481] {
        let world = World::new();
        let (focus, bob) = bridged(&world);
        let re_invite = focus.request("INVITE").media(MOVED).send();
        let passed = bob.peer.expect("INVITE");
        bob.bye();
        assert_eq!(focus.peer.final_to(&re_invite).status, 487);
        bob.peer.respond(&passed, status).media(SPEECH).send();
        assert_eq!(bob.peer.expect("ACK").headers.cseq().unwrap().0, passed.headers.cseq().unwrap().0);
        assert!(!bob.peer.got("BYE"));
    }
}

#[test]
fn offers_that_cross_get_491_and_ours_is_tried_again_after_the_random_delay_3_3_1_and_3_3_2() {
    for method in ["INVITE", "UPDATE"] {
        let world = World::new();
        let (focus, bob) = bridged(&world);
        let re_invite = focus.request("INVITE").media(MOVED).send();
        let passed = bob.peer.expect("INVITE");
        assert_eq!(bob.request(method).media(MOVED).result().status, 491);
        assert_eq!(bob.request("UPDATE").result().status, 200, "one with no offer does not collide");
        bob.peer.respond(&passed, 491).send();
        bob.peer.expect("ACK");
        world.wait(2.09);
        assert!(!bob.peer.got("INVITE"));
        world.wait(1.92);
        bob.peer.answers();
        focus.peer.established(&re_invite);
    }
}

#[test]
fn a_re_invite_that_gets_422_is_tried_again_and_its_answer_moves_the_media() {
    let world = World::new();
    let (bob, focus) = (world.online("bob", MANUAL), world.focus());
    let invite = focus.invites("bob").send();
    let callee = bob.accept_with(&bob.expect("INVITE"), |answer| {
        answer.without("Allow").add("Session-Expires", "100;refresher=uac")
    });
    let call = focus.established(&invite);
    world.wait(50.0);
    bob.respond(&bob.expect("INVITE"), 422).add("Min-SE", "400").send();
    world.wait(0.0);
    let retry = bob.expect("INVITE");
    assert_eq!(
        (retry.header("Session-Expires"), retry.header("Min-SE")),
        ("400;refresher=uac".into(), "400".into())
    );
    bob.accept_with(&retry, |answer| answer.media(MOVED).add("Session-Expires", "400;refresher=uac"));
    world.wait(200.0);
    call.talk(1);
    assert_eq!((callee.heard_at(6), bob.expect("INVITE").header("Min-SE")), (vec![1], "400".into()));
}
