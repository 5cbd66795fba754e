//! A user with two devices is reached if either can be.

use talkburst_media::floor::tbcp::{CONNECT, Tbcp};

use crate::world::*;

/// The older first.
fn twins(world: &World, settings: [&str; 2]) -> [Peer; 2] {
    settings.map(|settings| world.online("bob", settings))
}

#[test]
fn devices_ring_together_and_the_first_answer_wins() {
    for anchor in [true, false] {
        let world =
            World::with(|setup| (setup.config.anchor, setup.user("bob").network_box) = (anchor, true));
        let ([older, newer, third], focus) = ([(); 3].map(|()| world.online("bob", MANUAL)), world.focus());
        let invite = focus.invites("bob").send();
        newer.respond(&newer.expect("INVITE"), 180).send();
        let (late, winner) = (third.expect("INVITE"), older.answers());
        let call = focus.established(&invite);
        third.respond(&late, 200).media(SPEECH).send();
        assert!(newer.got("CANCEL") && third.got("BYE") && !focus.is_answered(&invite));
        if anchor {
            call.talk(1);
            assert_eq!(winner.heard(), [1]);
        }
        call.request("BYE").send();
        assert!(older.got("BYE") && !newer.got("BYE"));
    }
}

#[test]
fn an_automatic_answer_goes_to_one_device_and_moves_on_within_two_seconds() {
    let world = World::new();
    let ([older, newer], ann) = (twins(&world, [AUTOMATIC; 2]), world.client("ann"));
    let call = ann.calls(ann.invite(FACTORY).list(&["bob"]));
    call.talk(1);
    world.wait(1.7);
    assert!(newer.got("INVITE") && !older.got("INVITE"));
    world.wait(0.2);
    let answer = older.answers();
    assert_eq!((answer.invite.header("Answer-Mode"), answer.heard()), ("Auto".into(), vec![1]));
}

#[test]
fn settings_belong_to_a_device() {
    for (settings, expected) in [
        ([MANUAL, AUTOMATIC], [Some("Manual;Require"), Some("Auto")]),
        ([AUTOMATIC, MANUAL], [Some("Auto"), Some("Manual;Require")]),
        ([AUTOMATIC, BARRED], [Some("Auto"), None]),
        ([BARRED, BARRED], [None, None]),
    ] {
        let world = World::new();
        let devices = [(); 2].map(|()| world.client("bob"));
        devices.iter().for_each(|device| device.register(""));
        for (device, settings) in devices.iter().zip(settings) {
            device.publication(settings).without("Contact").result();
        }
        world.focus().invites("bob").send();
        let modes =
            devices.map(|device| device.copies_of("INVITE").map(|(invite, _)| invite.header("Answer-Mode")));
        assert_eq!(modes, expected.map(|mode| mode.map(String::from)));
    }
}

#[test]
fn a_device_does_not_answer_automatically_on_another_s_word_and_a_busy_twin_does_not_stop_it() {
    let world = World::chat(|_| {});
    let ([busy, free], silent) = (twins(&world, [AUTOMATIC; 2]), world.client("bob"));
    silent.register("");
    busy.joins();
    world.focus().invites("bob").send();
    let modes = [busy, free, silent].map(|device| device.expect("INVITE").header("Answer-Mode"));
    assert_eq!(modes, ["Manual;Require", "Auto", "Manual;Require"]);
}

#[test]
fn only_the_poc_1_device_loses_the_video() {
    let world = World::new();
    let (new, old, focus) = (world.online("bob", MANUAL), world.client("bob"), world.focus());
    old.register("");
    old.publication(MANUAL).add("User-Agent", "PoC-client/OMA1.0").result();
    let invite = focus.invites("bob").media(VIDEO).send();
    assert!(old.expect("INVITE").lines().contains("m=video 0"));
    let answer = new.accept_with(&new.expect("INVITE"), |answer| answer.media(VIDEO));
    focus.established(&invite).film(1);
    assert_eq!(answer.heard_at(4), [1]);
}

#[test]
fn a_busy_device_leaves_the_other_ringing_and_a_decline_speaks_for_both() {
    let world = World::new();
    let ([older, newer], focus) = (twins(&world, [MANUAL; 2]), world.focus());
    let invite = focus.invites("bob").send();
    newer.declines(486);
    older.answers();
    focus.established(&invite).bye();

    let invite = focus.invites("bob").send();
    older.respond(&older.expect("INVITE"), 180).send();
    newer.declines(603);
    assert!(focus.final_to(&invite).status == 603 && older.got("CANCEL"));

    let invite = focus.invites("bob").send();
    newer.declines(486);
    world.wait(4.0);
    assert_eq!(focus.final_to(&invite).status, 486, "a dead twin does not keep the caller waiting");
}

#[test]
fn each_device_has_a_pre_established_session_of_its_own() {
    let world = World::new();
    let ([first, second], focus) = (twins(&world, [AUTOMATIC; 2]), world.focus());
    let standing = first.pre_establishes();
    first.register("");
    let call = focus.calls(focus.invites("bob"));
    standing.takes_connect();
    let other = second.pre_establishes();
    call.talk(1);
    assert!(standing.heard() == [1] && !first.got("BYE"));
    focus.calls(focus.invites("bob"));
    other.takes_connect();
}

#[test]
fn a_dead_or_busy_pre_established_session_gives_way_and_the_first_words_are_kept() {
    for (is_local, is_busy) in [(true, false), (true, true), (false, false), (false, true)] {
        let world = World::new();
        let [older, newer] = twins(&world, [AUTOMATIC; 2]);
        let standing = newer.pre_establishes();
        let caller = if is_local { world.client("ann") } else { world.focus() };
        let call = caller.calls(if is_local {
            caller.invite(FACTORY).list(&["bob"])
        } else {
            caller.invites("bob").media(&SPEECH.replace("AVP 0", "AVP 8 0"))
        });
        call.talk(1);
        if is_busy {
            standing.tbcp(Tbcp::Ack { of: CONNECT, reason: 1 });
        } else {
            world.wait(1.9);
        }
        let answer = older.answers();
        call.talk(2);
        world.wait(2.0);
        assert_eq!((answer.heard(), newer.got("BYE"), caller.got("BYE")), (vec![1, 2], !is_busy, false));
        assert!(answer.invite.lines().starts_with("m=audio # RTP/AVP 0 "), "the codec in use comes first");
    }
}

#[test]
fn ringing_over_a_dead_pre_established_session_turns_to_an_invitation_on_demand() {
    for has_restarted in [false, true] {
        let world = World::new();
        let (bob, focus) = (world.online("bob", MANUAL), world.focus());
        let standing = bob.pre_establishes();
        let invite = focus.invites("bob").send();
        if has_restarted {
            bob.declines(481);
        } else {
            world.wait(1.9);
            bob.expect("INVITE");
        }
        assert_ne!(bob.answers().invite.header("Call-ID"), standing.invite.header("Call-ID"));
        focus.established(&invite);
    }
}

#[test]
fn an_answer_over_a_pre_established_session_that_is_refused_releases_both_sides() {
    let world = World::new();
    let (bob, focus) = (world.online("bob", MANUAL), world.focus());
    let standing = bob.pre_establishes();
    let invite = focus.invites("bob").send();
    bob.accept_with(&bob.expect("INVITE"), |answer| answer.qoe("professional"));
    assert_eq!((focus.final_to(&invite).status, standing.floor()), (403, "disconnect".into()));
}

#[test]
fn two_plain_phones_of_one_user_ring_together_and_are_two_participants() {
    let world = World::chat(|setup| setup.user("bob").plain_phone = true);
    let phones = [(); 2].map(|()| world.client("bob"));
    phones.iter().for_each(|phone| drop(phone.registration().set("Contact", &phone.contact()).result()));
    world.focus().invites("bob").send();
    phones.iter().for_each(|phone| drop(phone.declines(486)));
    for phone in [&phones[0], &phones[1], &phones[0]] {
        phone.calls(phone.invite(FIRE).set("Contact", &phone.contact()).media("m=audio $0 RTP/AVP 0\n"));
    }
    assert!(world.joined() == "bob bob" && phones[0].got("BYE"));
}

#[test]
fn a_device_that_has_published_nothing_is_not_barred_by_its_twin() {
    let world = World::new();
    let (barred, other) = (world.online("bob", BARRED), world.client("bob"));
    other.register("");
    world.focus().invites("bob").send();
    assert!(other.got("INVITE") && !barred.got("INVITE"));
}

#[test]
fn the_first_words_are_kept_for_the_twin_s_pre_established_session_too() {
    let world = World::new();
    let ([older, _newer], focus) =
        (twins(&world, [AUTOMATIC; 2]).map(|twin| twin.pre_establishes()), world.focus());
    let call = focus.calls(focus.invites("bob"));
    for sequence in 0..95 {
        call.talk(sequence);
        world.wait(0.02);
    }
    assert!(older.heard().is_empty());
    older.takes_connect();
    world.wait(2.0);
    assert_eq!(older.heard(), (0..95).collect::<Vec<_>>());
}

#[test]
fn a_late_answer_over_a_pre_established_session_gets_disconnect_though_another_call_waits() {
    let world = World::new();
    let (bob, focus) = (world.online("bob", MANUAL), world.focus());
    let standing = bob.pre_establishes();
    let (first, ringing) = (focus.invites("bob").send(), bob.expect("INVITE"));
    bob.respond(&ringing, 180).send();
    focus.cancel(&first);
    focus.invites("bob").send();
    bob.respond(&ringing, 200).media(SPEECH).send();
    assert_eq!(standing.floor(), "disconnect");
}
