//! Calls from and to ordinary SIP phones, for which the core stands in.

use serde_json::json;
use talkburst_media::codec::Codec;
use talkburst_policy::Hook;

use super::sound::*;
use crate::assert_refused;
use crate::world::*;

#[test]
fn a_phone_dials_a_group_or_a_person_sits_in_its_room_and_does_not_keep_the_floor() {
    for target in [FIRE, "sip:ann@poc.example"] {
        let world = with_phone(|_| {});
        let (ann, cat) = (world.online("ann", MANUAL), phone(&world));
        let invite = dial(&cat, target).media(&format!("{PHONE}a=rtpmap:96 telephone-event/48000\n")).send();
        let (ann, cat) = (ann.answers(), cat.established(&invite));
        assert!(cat.answer.lines().starts_with("m=audio # RTP/AVP 8 96\n") && !cat.answer.mentions("TBCP"));
        assert!(cat.answer.mentions("telephone-event/8000") && !ann.invite.mentions("x-phone"));
        world.wait(0.1);
        assert!(ann.floor().ends_with("idle"));
        assert_eq!(world.network().open_ports(), 2);
        cat.bye();
        ann.peer.oks("BYE");
    }
}

#[test]
fn an_invite_with_no_offer_gets_ours_and_the_ack_may_choose_any_codec() {
    let world = with_phone(|_| {});
    let (ann, cat) = (world.online("ann", MANUAL), phone(&world));
    let invite = dial(&cat, FIRE).media("").send();
    let (ann, cat) = (ann.answers(), Call::new(&cat, invite.clone(), cat.response(&invite, 200), true, None));
    assert!(
        cat.answer.lines().starts_with("m=audio # RTP/AVP 0 8 9 96 ") && !cat.answer.mentions("inactive")
    );
    cat.request("ACK")
        .set("CSeq", "1 ACK")
        .media("m=audio $0 RTP/AVP 100 0 8\na=rtpmap:100 opus/48000/2\n")
        .send();
    world.wait(0.5);
    cat.rtp();
    ann.press(0);
    ann.say(&world, (Codec::Pcmu, 0), 1, &tone(Codec::Pcmu, 500.0, 10));
    let heard = cat.rtp();
    assert_eq!((pitch(Codec::Opus, &heard), heard[0].0.payload_type), (500, 100));
    ann.release();
    cat.send(101, 1, &[10, 0x8a, 3, 32]);
    cat.say(&world, (Codec::Opus, 96), 2, &tone(Codec::Opus, 700.0, 10));
    assert_eq!((pitch(Codec::Pcmu, &ann.rtp()), cat.peer.got("INVITE")), (700, false));
    cat.say(&world, (Codec::Pcma, 8), 12, &tone(Codec::Pcma, 900.0, 10));
    assert_eq!(pitch(Codec::Pcmu, &ann.rtp()), 900, "any codec of its answer will do");
}

#[test]
fn an_ack_that_brings_no_usable_answer_ends_the_call() {
    for answer in ["", "m=audio $0 RTP/AVP 18\n"] {
        let world = with_phone(|setup| setup.members(talkburst_poc::GroupKind::Chat, &["ann", "cat"]));
        let cat = phone(&world);
        let invite = dial(&cat, FIRE).media("").send();
        let call = Call::new(&cat, invite.clone(), cat.response(&invite, 200), true, None);
        call.request("ACK").set("CSeq", "1 ACK").media(answer).send();
        assert_eq!((cat.got("BYE"), world.sessions()), (true, 0));
    }
}

#[test]
fn an_automatic_call_says_so_in_both_ways_and_an_answer_in_a_183_counts() {
    let world = with_phone(|_| {});
    world.says(Hook::AnswerMode, json!("automatic"));
    let (ann, cat) = (world.client("ann"), phone(&world));
    let (invite, ringing) = (ann.invite(FIRE).send(), cat.expect("INVITE"));
    assert!(
        ringing.header("Answer-Mode") == "Auto" && ringing.header("Call-Info").ends_with(";answer-after=0")
    );
    cat.respond(&ringing, 183).media(PHONE).send();
    cat.accept_with(&ringing, |answer| answer.media(""));
    ann.established(&invite);
    assert_eq!(world.joined(), "ann cat");
}

#[test]
fn a_phone_is_moved_to_another_codec_by_a_re_invite() {
    let world = with_phone(|setup| {
        setup.members(talkburst_poc::GroupKind::Chat, &["ann", "cat"]);
        setup.config.conversion_percent = 0;
    });
    let (ann, cat) = (world.client("ann"), phone(&world));
    let cat = cat.calls(dial(&cat, FIRE).media(&PHONE.replace("AVP 8", "AVP 8 0")));
    let ann = ann.joins();
    let moved =
        cat.peer.accept_with(&cat.peer.expect("INVITE"), |answer| answer.media("m=audio $0 RTP/AVP 0\n"));
    assert!(moved.invite.lines().starts_with("m=audio # RTP/AVP 0 101\n"));
    cat.rtp();
    ann.press(0);
    ann.send(0, 1, b"as it is");
    assert_eq!(cat.rtp()[0].1, b"as it is");
}

#[test]
fn plugins_decide_for_a_phone_and_a_cancel_reaches_the_others() {
    let world = with_phone(|_| {});
    let (ann, cat) = (world.online("ann", MANUAL), phone(&world));
    let invite = dial(&cat, FIRE).send();
    ann.respond(&ann.expect("INVITE"), 180).send();
    cat.response(&invite, 180);
    cat.cancel(&invite);
    ann.expect("CANCEL");
    assert_refused!(dial(&cat, FIRE).media("m=audio $0 RTP/AVP 18\n").result(), 488, "PCMU or PCMA");
    world.says(Hook::AnswerMode, json!({ "reject": "quiet hours" }));
    assert_refused!(dial(&cat, "sip:ann@poc.example").result(), 403, "quiet hours");
    assert_refused!(world.focus().invites("cat").result(), 403, "quiet hours");
}

#[test]
fn for_any_other_user_the_checks_stay_strict() {
    let world = World::chat(|_| {});
    let (ann, cat) = (world.client("ann"), phone(&world));
    assert_eq!(dial(&cat, FIRE).result().status, 403);
    assert_eq!(world.focus().invites("cat").result().status, 480);
    let posing = ann.calls(ann.invite(FIRE).media(&format!("{SPEECH}a=x-phone:127.0.0.9 false false\n")));
    assert_eq!(posing.floor(), "idle");
}

#[test]
fn a_phone_and_a_client_are_both_told_whether_the_group_is_recorded() {
    for is_recorded in [false, true] {
        let world = with_phone(|setup| setup.fire.is_recorded = is_recorded);
        let (ann, cat) = (world.online("ann", MANUAL), phone(&world));
        let invite = dial(&cat, FIRE).send();
        let (ann, cat) = (ann.answers(), cat.established(&invite));
        assert_eq!(
            [cat.answer.mentions("a=record:on"), ann.invite.mentions("a=record:on")],
            [is_recorded; 2]
        );
    }
}
