//! Which codecs are offered and answered, and when a session moves to another.

use talkburst_media::Dropped;
use talkburst_media::codec::Codec;

use super::sound::*;
use crate::assert_refused;
use crate::world::*;

const BOTH: &str = "98 18\na=rtpmap:98 EVRC/8000";

fn formats(message: &impl Shown) -> String {
    message.session().media[0].formats.join(" ")
}

fn joins(world: &World, name: &str, formats: &str) -> Call {
    let client = world.client(name);
    client.calls(client.invite(FIRE).media(&speech(formats)))
}

/// Takes the next offer in a call, which must name `wanted` alone, and gives it this status.
#[track_caller]
fn takes_offer(call: &Call, wanted: &str, status: u16) {
    let update = call.peer.expect("UPDATE");
    assert_eq!(formats(&update), wanted.lines().next().unwrap());
    call.peer
        .respond(&update, status)
        .media(&if status == 200 { speech(wanted) } else { String::new() })
        .send();
}

#[test]
fn every_codec_of_the_caller_is_offered_then_those_we_convert_to_and_a_shared_one_is_chosen() {
    let world = World::new();
    let [ann, bob, _cat] = world.crew(MANUAL);
    let invite = ann
        .invite(FIRE)
        .media(&speech("101 111 18 8\na=rtpmap:111 opus/48000/2\na=rtpmap:101 telephone-event/8000"))
        .send();
    let bob = bob.accept_with(&bob.expect("INVITE"), |answer| answer.media(&speech("8")));
    assert!(formats(&bob.invite).starts_with("111 18 8 9 0"), "{}", formats(&bob.invite));
    let ann = ann.established(&invite);
    ann.send(8, 1, b"as it is");
    assert_eq!(
        (formats(&ann.answer), bob.packets_at(bob.peer.media_socket(0))),
        ("8".into(), vec![Call::packet(8, 1, b"as it is")])
    );
}

#[test]
fn a_packet_goes_out_under_each_listeners_number_for_what_it_is_or_not_at_all() {
    let world = World::chat(|_| {});
    let [ann, bob] = [("ann", "0"), ("bob", "96\na=rtpmap:96 pcmu/8000/1")]
        .map(|(name, formats)| joins(&world, name, formats));
    ann.press(0);
    [(0, 1), (13, 2), (96, 3)]
        .into_iter()
        .for_each(|(payload_type, sequence)| ann.send(payload_type, sequence, b"x"));
    assert_eq!(bob.packets_at(bob.peer.media_socket(0)), [Call::packet(96, 1, b"x")]);
    assert_eq!(world.network().dropped(), [Dropped::Undecodable; 2]);
}

#[test]
fn a_talker_that_starts_its_numbers_again_goes_out_under_another_ssrc() {
    let world = World::new();
    let [ann, bob, _cat] = world.session();
    for sequence in [500, 501, 20] {
        ann.press(0);
        ann.talk(sequence);
        ann.release();
    }
    let ssrcs: Vec<_> = bob.rtp().iter().map(|(header, _)| header.ssrc == 7).collect();
    assert_eq!(ssrcs, [true, true, false]);
}

#[test]
fn a_chat_moves_to_the_one_codec_that_a_newcomer_shares_and_refuses_one_that_shares_none() {
    let world = World::chat(|_| {});
    let (ann, cat) = (joins(&world, "ann", BOTH), world.client("cat"));
    assert_eq!(formats(&ann.answer), "98");
    let bob = joins(&world, "bob", "18");
    takes_offer(&ann, "18", 200);
    ann.press(0);
    ann.send(18, 1, b"x");
    assert_eq!(bob.heard(), [1]);
    assert_refused!(cat.invite(FIRE).media(&speech(EVRC)).result(), 488, "No codec is shared");
    assert!(!ann.peer.got("UPDATE") && !bob.peer.got("UPDATE"));
}

#[test]
fn a_member_that_answered_with_one_codec_is_asked_for_another_and_if_it_refuses_the_newcomer_goes() {
    for status in [200, 488] {
        let world = World::new();
        let [ann, bob, cat] = world.crew(MANUAL);
        let invite = ann.invite(FIRE).media(&speech(BOTH)).send();
        let bob = bob.accept_with(&bob.expect("INVITE"), |answer| answer.media(&speech(EVRC)));
        let ann = ann.established(&invite);
        let cat = cat.accept_with(&cat.expect("INVITE"), |answer| answer.media(&speech("18")));
        takes_offer(&ann, "18", 200);
        takes_offer(&bob, "18", status);
        if status == 488 {
            takes_offer(&ann, EVRC, 200);
            takes_offer(&cat, EVRC, 488);
        }
        ann.send(if status == 200 { 18 } else { 98 }, 1, b"x");
        assert_eq!((bob.heard(), cat.peer.got("BYE")), (vec![1], status == 488));
    }
}

#[test]
fn amr_is_compared_by_its_parameters() {
    let amr = |params| format!("{AMR}\na=fmtp:97 {params}");
    let world = World::chat(|_| {});
    let (_ann, cat) = (joins(&world, "ann", &amr("mode-set=7")), world.client("cat"));
    assert!(joins(&world, "bob", AMR).answer.mentions("a=fmtp:97 mode-set=7"));
    assert_refused!(cat.invite(FIRE).media(&speech(&amr("mode-set=0;crc=1"))).result(), 488, "No codec");
    for params in ["mode-set=0", "mode-set=7;octet-align=1"] {
        assert_eq!(
            cat.invite(FIRE).media(&speech(&amr(params))).result().status,
            if cfg!(feature = "amr") { 200 } else { 488 }
        );
    }
}

#[test]
fn a_pre_established_session_keeps_its_codecs_and_is_moved_to_the_one_that_a_call_needs() {
    for is_local in [true, false] {
        let world = World::new();
        let bob = world.online("bob", AUTOMATIC);
        let standing = bob.calls(bob.invite(FACTORY).media(&speech(BOTH)));
        assert_eq!(formats(&standing.answer), "98 18");
        let caller = if is_local { world.client("ann") } else { world.focus() };
        for (codec, payload_type) in [("18", 18), (EVRC, 98)] {
            let invite = if is_local { caller.invite(FACTORY).list(&["bob"]) } else { caller.invites("bob") };
            let call = caller.calls(invite.media(&speech(codec)));
            standing.takes_connect();
            takes_offer(&standing, codec, 200);
            call.send(payload_type, 1, b"x");
            world.wait(0.1);
            assert_eq!(
                standing.rtp().iter().map(|(header, _)| header.payload_type).collect::<Vec<_>>(),
                [payload_type]
            );
            call.bye();
        }
    }
}

#[test]
fn the_answer_for_a_pre_established_session_has_its_modes_and_its_direction() {
    let world = World::new();
    let (bob, focus) = (world.online("bob", AUTOMATIC), world.focus());
    bob.calls(bob.invite(FACTORY).media(&speech(&format!("{AMR}\na=fmtp:97 mode-set=0,1\na=inactive"))));
    let answer = focus.calls(focus.invites("bob").media(&speech("100\na=rtpmap:100 AMR/8000"))).answer;
    assert!(
        answer.mentions("a=fmtp:100 mode-set=0,1") && answer.mentions("a=inactive"),
        "{}",
        answer.lines()
    );
}

#[test]
fn a_pre_established_session_talks_in_its_first_codec_whatever_a_focus_elsewhere_has() {
    let world = World::new();
    let (bob, focus) = (world.online("bob", AUTOMATIC), world.focus());
    let standing = bob.calls(bob.invite(FACTORY).media(&speech("9 0")));
    let call = focus.calls(focus.invites("bob").media(&speech("8")));
    standing.takes_connect();
    standing.say(&world, (Codec::G722, 9), 1, &tone(Codec::G722, 600.0, 10));
    assert_eq!(
        (formats(&call.answer), pitch(Codec::Pcma, &call.rtp()), bob.got("UPDATE")),
        ("8".into(), 600, false)
    );
}

#[test]
fn a_member_that_is_slow_to_accept_a_move_that_has_failed_meanwhile_is_moved_back() {
    let world = World::with(|setup| {
        setup.members(talkburst_poc::GroupKind::Prearranged, &["ann", "bob", "cat", "dan"])
    });
    let ([ann, bob, cat], dan) = (world.crew(MANUAL), world.online("dan", MANUAL));
    let invite = ann.invite(FIRE).media(&speech(BOTH)).send();
    let answers = |peer: &Peer, formats| {
        peer.accept_with(&peer.expect("INVITE"), |answer| answer.media(&speech(formats)))
    };
    let (bob, dan, ann, cat) =
        (answers(&bob, EVRC), answers(&dan, EVRC), ann.established(&invite), answers(&cat, "18"));
    takes_offer(&dan, "18", 488);
    takes_offer(&cat, EVRC, 488);
    for member in [&ann, &bob] {
        takes_offer(member, "18", 200);
        takes_offer(member, EVRC, 200);
    }
    ann.send(98, 1, b"x");
    assert_eq!((bob.heard(), dan.heard()), (vec![1], vec![1]));
    assert!(cat.peer.expect("BYE").header("Warning").contains("No codec"));
}

#[test]
fn when_a_move_fails_only_whoever_stands_in_the_way_goes() {
    for (status, left) in [(488, "ann bob dan"), (481, "ann cat dan"), (503, "ann cat dan")] {
        let world =
            World::with(|setup| setup.members(talkburst_poc::GroupKind::Chat, &["ann", "bob", "cat", "dan"]));
        let [ann, bob, _cat, _dan] = [("ann", BOTH), ("bob", BOTH), ("cat", "18"), ("dan", BOTH)]
            .map(|(name, formats)| joins(&world, name, formats));
        takes_offer(&ann, "18", 200);
        (0..if status == 503 { 2 } else { 1 }).for_each(|_| takes_offer(&bob, "18", status));
        assert_eq!(world.joined(), left, "{status}");
    }
}

#[test]
fn a_box_gives_way_to_a_person_whose_codec_it_cannot_record() {
    let world = World::with(|setup| setup.user("cat").network_box = true);
    let (ann, bob) = (world.client("ann"), world.online("bob", MANUAL));
    world.online("cat", "<indication-setting>unconditional</indication-setting>");
    let ann = ann.calls(ann.invite(FIRE).media(&speech("18 0")));
    bob.accept_with(&bob.expect("INVITE"), |answer| answer.media(&speech("18")));
    let bob_is_asked = bob.copies_of("UPDATE").map(|(update, _)| bob.respond(&update, 488).send());
    takes_offer(&ann, "18", 200);
    assert_eq!((world.joined().as_str(), bob_is_asked.is_some()), ("ann bob", true));
}

#[test]
fn a_pre_established_client_that_refuses_a_move_loses_that_call_and_one_that_repeats_its_offer_does_not() {
    for status in [488, 200] {
        let world = World::new();
        let (bob, focus) = (world.online("bob", AUTOMATIC), world.focus());
        let standing = bob.calls(bob.invite(FACTORY).media(&speech(BOTH)));
        focus.calls(focus.invites("bob").media(&speech("18")));
        standing.takes_connect();
        takes_offer(&standing, "18", status);
        assert_eq!(focus.got("BYE"), status == 488);
        if status == 488 {
            assert_eq!(focus.invites("bob").media(&speech("18")).result().status, 488);
        } else {
            assert_eq!(formats(&standing.request("UPDATE").media(&speech(BOTH)).result()), "18");
        }
    }
}

#[test]
fn first_words_are_never_sent_in_modes_that_the_listener_has_left_out() {
    let world = World::new();
    let [ann, bob, _cat] = world.crew(AUTOMATIC);
    let ann = ann.calls(ann.invite(FIRE).media(&speech(AMR)));
    let fastest = [&[0xf3, 0xc0][..], &[0; 30]].concat();
    ann.send(97, 1, &fastest);
    let narrow = speech(&format!("{AMR}\na=fmtp:97 mode-set=0,2"));
    let bob = bob.accept_with(&bob.expect("INVITE"), |answer| answer.media(&narrow));
    world.wait(0.1);
    let heard = bob.rtp();
    assert!(
        heard.len() == usize::from(cfg!(feature = "amr"))
            && heard.iter().all(|(_, payload)| *payload != fastest)
    );
}

#[test]
fn a_member_is_not_asked_twice_for_what_it_has_refused() {
    let world = World::new();
    let [ann, bob, cat] = world.crew(MANUAL);
    ann.invite(FIRE).media(&speech(BOTH)).send();
    let answers = |peer: &Peer, formats| {
        peer.accept_with(&peer.expect("INVITE"), |answer| answer.media(&speech(formats)))
    };
    let (bob, cat) = (answers(&bob, BOTH), answers(&cat, "18"));
    takes_offer(&bob, "18", 488);
    takes_offer(&cat, EVRC, 488);
    assert_eq!((bob.peer.got("UPDATE"), world.joined().as_str()), (false, "ann bob"));
}
