//! What a plain phone hears, and when its microphone is open.

use audio_codec_algorithms::{decode_alaw, decode_ulaw, encode_alaw, encode_ulaw};
use talkburst_media::codec::Codec;
use talkburst_media::floor::tbcp::Tbcp;
use talkburst_media::rtp::Header;

use super::sound::*;
use crate::world::*;

fn level(call: &Call, sequence: u16, level: i16) {
    call.send(8, sequence, &[encode_alaw(level); 160]);
}

/// The level of each packet that a PCMU client has heard, in thousands.
fn levels(call: &Call) -> Vec<i16> {
    call.rtp().iter().map(|(_, frame)| (decode_ulaw(frame[0]) + 500) / 1000).collect()
}

#[test]
fn star_takes_the_floor_and_hash_gives_it_back_however_the_keys_come() {
    for way in ["96", "10", "Signal= {}\r\nDuration=160\r\n", "d={}", "{}"] {
        let world = with_phone(|_| {});
        let [ann, _bob, cat] =
            phone_session(&world, &PHONE.replace("96", if way == "10" { way } else { "96" }));
        let press = |signal: &str, event, sequence| match way.parse() {
            Ok(payload_type) => cat.send(payload_type, sequence, &[event, 0x8a, 3, 32]),
            Err(_) => assert_eq!(
                cat.request("INFO").part("application/dtmf-relay", way.replace("{}", signal)).result().status,
                200
            ),
        };
        level(&cat, 1, 1000);
        press("*", 10, 2);
        assert_eq!((ann.floor().as_str(), cat.beeps(&world)), ("taken cat", 1), "{way}");
        level(&cat, 3, 4000);
        press("#", 11, 4);
        level(&cat, 5, 1000);
        assert_eq!((levels(&ann), ann.floor().as_str()), (vec![4], "idle"), "{way}");
    }
}

#[test]
fn keys_with_one_timestamp_are_told_apart_and_a_straggler_opens_nothing() {
    let world = with_phone(|_| {});
    let [ann, _bob, cat] = phone_session(&world, PHONE);
    for (sequence, event, floor) in [(1, 10, "taken cat"), (3, 11, "idle"), (2, 10, ""), (4, 10, "")] {
        let header = Header { marker: false, payload_type: 96, sequence, timestamp: 800, ssrc: 7 };
        cat.send_from(cat.peer.media_socket(0), "audio", header.write(&[event, 0x8a, 3, 32]));
        assert_eq!(ann.floor(), floor);
    }
}

#[test]
fn a_phone_queues_and_is_heard_only_after_the_beep_that_tells_it_so() {
    let world = with_phone(|_| {});
    let [ann, bob, cat] = phone_session(&world, PHONE);
    ann.press(0);
    cat.key(10, 1);
    level(&cat, 2, 1000);
    assert_eq!(cat.beeps(&world), 3);
    ann.release();
    level(&cat, 3, 2000);
    assert_eq!((cat.beeps(&world), bob.floor().as_str()), (1, "taken ann, taken cat"));
    level(&cat, 4, 3000);
    assert_eq!(levels(&bob), [3]);

    cat.key(11, 5);
    ann.press(0);
    world.wait(0.6);
    cat.key(10, 6);
    cat.key(11, 7);
    ann.release();
    assert_eq!(bob.floor(), "idle, taken ann, idle");
}

#[test]
fn every_loss_of_the_floor_is_heard_and_closes_the_microphone() {
    for cause in ["silence", "too long"] {
        let world = with_phone(|setup| setup.config.talk_seconds = if cause == "too long" { 3 } else { 30 });
        let [ann, _bob, cat] = phone_session(&world, PHONE);
        cat.key(10, 1);
        assert_eq!(cat.beeps(&world), 1);
        world.wait(3.5);
        assert_eq!(cat.beeps(&world), 2, "{cause}");
        level(&cat, 2, 3000);
        assert_eq!((levels(&ann), ann.floor().as_str()), (vec![], "taken cat, idle"), "{cause}");
    }
}

#[test]
fn a_phone_on_hold_neither_talks_nor_hears_and_an_offerless_invite_brings_it_back() {
    let world = with_phone(|_| {});
    let [ann, _bob, cat] = phone_session(&world, PHONE);
    cat.key(10, 1);
    let hold = cat.request("INVITE").media(&format!("{PHONE}a=sendonly\n")).send();
    assert!(cat.peer.established(&hold).answer.mentions("a=recvonly"));
    cat.rtp();
    cat.key(10, 20);
    level(&cat, 21, 3000);
    assert_eq!((ann.floor().as_str(), levels(&ann)), ("taken cat, idle", vec![]));
    ann.press(0);
    ann.talk(1);
    assert!(cat.heard().is_empty());

    let resume = cat.request("INVITE").send();
    assert!(!cat.peer.final_to(&resume).mentions("only"));
    cat.request("ACK").set("CSeq", &format!("{} ACK", resume.headers.cseq().unwrap().0)).media(PHONE).send();
    cat.rtp();
    ann.talk(2);
    assert_eq!(cat.heard().len(), 1);
}

#[test]
fn the_phone_hears_one_continuous_stream_across_talkers_in_its_own_codec() {
    let world = with_phone(|_| {});
    let [ann, bob, cat] = phone_session(&world, PHONE);
    for (talker, level, first) in [(&ann, 2100, 500), (&bob, 8400, 7)] {
        talker.press(0);
        talker.say(&world, (Codec::Pcmu, 0), first, &vec![vec![encode_ulaw(level); 160]; 10]);
        talker.release();
        world.wait(6.0);
    }
    let heard = cat.rtp();
    assert!(is_continuous(&heard, Codec::Pcma) && heard.iter().all(|(header, _)| header.payload_type == 8));
    let levels: Vec<_> = heard.iter().map(|(_, frame)| decode_alaw(frame[0]) / 1000).collect();
    let runs: Vec<_> = levels.chunk_by(|a, b| a == b).map(|run| (run[0], run.len())).collect();
    // After each burst comes silence to push it out of the jitter buffer, and then a sign of life.
    assert!(matches!(runs[..], [(2, 10), (0, 13..=14), (8, 10), (0, 13..=14)]), "{runs:?}");
}

#[test]
fn swapped_packets_are_put_in_order_and_a_lost_one_is_concealed_in_both_directions() {
    let world = with_phone(|_| {});
    let [ann, _bob, cat] = phone_session(&world, PHONE);
    let order = [2, 4, 3, 5, 7, 8, 8, 9];
    ann.press(0);
    for sequence in order {
        ann.send(0, sequence, &[encode_ulaw(sequence as i16 * 1000); 160]);
        world.wait(0.02);
    }
    let heard = cat.rtp();
    let in_earpiece: Vec<_> = heard.iter().map(|(_, frame)| (decode_alaw(frame[0]) + 500) / 1000).collect();
    assert_eq!((in_earpiece, is_continuous(&heard, Codec::Pcma)), (vec![2, 3, 4, 5, 4, 7, 8, 9], true));
    ann.release();

    cat.key(10, 1);
    for sequence in order {
        level(&cat, sequence, sequence as i16 * 1000);
        world.wait(0.02);
    }
    assert_eq!(levels(&ann), [2, 3, 4, 5, 4, 7, 8, 9]);
    // Whatever its numbers do next, ours go on.
    [40_000, 40_001, 3, 4].into_iter().for_each(|sequence| level(&cat, sequence, 1000));
    let heard = ann.rtp();
    assert!(heard.len() == 4 && is_continuous(&heard, Codec::Pcmu));
}

#[test]
fn a_phone_may_have_any_codec_that_we_convert() {
    for (codec, formats, payload_type) in convertible() {
        let world = with_phone(|_| {});
        let (ann, cat) = (world.online("ann", MANUAL), phone(&world));
        let invite = dial(&cat, FIRE).media(&format!("m=audio $0 RTP/AVP {formats}\n")).send();
        let (ann, cat) = (ann.answers(), cat.established(&invite));
        world.wait(0.5);
        cat.rtp();
        cat.key(10, 1);
        cat.say(&world, (codec, payload_type), 2, &tone(codec, 600.0, 15));
        assert_eq!((pitch(codec, &cat.rtp()[..6]), pitch(Codec::Pcmu, &ann.rtp())), (1000, 600), "{codec:?}");
    }
}

#[test]
fn by_a_setting_speech_takes_the_floor_with_its_first_sound_and_a_pause_gives_it_back() {
    let world = with_phone(|setup| setup.user("cat").voice_activated = true);
    let [ann, _bob, cat] = phone_session(&world, PHONE);
    (1..=20).for_each(|sequence| level(&cat, sequence, 50));
    assert_eq!(ann.floor(), "");
    (21..=25).for_each(|sequence| level(&cat, sequence, 3000));
    assert_eq!((ann.floor().as_str(), levels(&ann)), ("taken cat", vec![0, 0, 0, 0, 3, 3, 3, 3, 3]));
    world.wait(1.0);
    assert_eq!(ann.floor(), "idle");
}

#[test]
fn toward_a_focus_elsewhere_a_request_is_repeated_and_then_given_up() {
    let world = with_phone(|_| {});
    let (cat, focus) = (phone(&world), world.focus());
    let invite = focus.invites("cat").send();
    let cat = cat.accept_with(&cat.expect("INVITE"), |answer| answer.media(PHONE));
    let focus = focus.established(&invite);
    assert!(!focus.answer.mentions("x-phone"));
    cat.key(10, 1);
    level(&cat, 2, 3000);
    world.wait(1.7);
    assert_eq!(
        (focus.floor().as_str(), cat.beeps(&world)),
        ("request, request, request, request, release", 2)
    );

    focus.tbcp(Tbcp::Idle);
    assert_eq!(cat.request("INFO").part("application/dtmf", "*").result().status, 200);
    level(&cat, 3, 4000);
    focus.tbcp(Tbcp::Granted { seconds: None, participants: None });
    assert_eq!(levels(&focus), [4]);
}

#[test]
fn hash_closes_the_microphone_when_packed_padded_or_numbered_afresh() {
    for (sequence, payload) in
        [(1001, [5, 0x8a, 0, 80, 11, 0x8a, 0, 80]), (1001, [11, 0x8a, 0, 80, 0, 0, 0, 0]), (500, [11; 8])]
    {
        let world = with_phone(|_| {});
        let [ann, _bob, cat] = phone_session(&world, PHONE);
        cat.key(10, 1000);
        cat.send(96, sequence, &payload);
        assert_eq!(ann.floor(), "taken cat, idle");
    }
}

#[test]
fn a_phone_that_only_receives_is_told_that_it_cannot_talk() {
    let world = with_phone(|_| {});
    let [_ann, _bob, cat] = phone_session(&world, PHONE);
    cat.key(10, 1);
    cat.beeps(&world);
    assert_eq!(cat.request("UPDATE").media(&format!("{PHONE}a=recvonly\n")).result().status, 200);
    assert_eq!(cat.beeps(&world), 2);
    cat.request("INFO").part("application/dtmf", "*").result();
    assert_eq!(cat.beeps(&world), 2);
}

#[test]
fn a_crisis_that_reaches_nobody_has_a_tone_that_is_not_that_of_a_lost_floor() {
    let world = with_phone(|setup| {
        setup.members(talkburst_poc::GroupKind::Chat, &["ann", "cat"]);
        setup.config.crisis_entity = Some(address("desk").uri());
    });
    let (ann, cat, desk) = (world.client("ann").joins(), phone(&world), world.online("desk", MANUAL));
    let cat = cat.calls(dial(&cat, FIRE).add("Priority", talkburst_poc::tags::CRISIS));
    cat.key(10, 1);
    cat.beeps(&world);
    desk.declines(486);
    assert_eq!(cat.beeps(&world), 1);
    level(&cat, 2, 3000);
    assert_eq!(levels(&ann), [3]);
}

#[test]
fn a_voice_activated_phone_waits_in_the_queue_in_silence_and_hash_holds_until_a_pause() {
    let world = with_phone(|setup| setup.user("cat").voice_activated = true);
    let [ann, bob, cat] = phone_session(&world, PHONE);
    ann.press(0);
    (1..5).for_each(|sequence| level(&cat, sequence, 3000));
    cat.key(10, 5);
    world.wait(2.0);
    ann.release();
    world.wait(0.2);
    (6..10).for_each(|sequence| level(&cat, sequence, 3000));
    cat.key(11, 10);
    (11..20).for_each(|sequence| level(&cat, sequence, 3000));
    assert_eq!(bob.floor(), "taken ann, taken cat, idle");
}
