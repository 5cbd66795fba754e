//! Ordinary SIP phones, for which the core stands in.

use audio_codec_algorithms::{decode_alaw, decode_ulaw, encode_alaw, encode_ulaw};
use serde_json::json;
use talkburst_media::rtp::Header;
use talkburst_policy::Hook;

use crate::assert_refused;
use crate::world::*;

const PCMA: &str = "m=audio $0 RTP/AVP 9 8 96\na=rtpmap:96 telephone-event/8000\n";

fn world(voice_activated: bool) -> World {
    World::with(|setup| {
        (setup.user("cat").plain_phone, setup.user("cat").voice_activated) = (true, voice_activated)
    })
}

fn phone(world: &World) -> Peer {
    let cat = world.client("cat");
    assert_eq!(cat.registration().set("Contact", &format!("<sip:cat@{}>", cat.socket)).result().status, 200);
    cat
}

fn dial(cat: &Peer, uri: &str) -> Draft<talkburst_sip::Request> {
    cat.invite(uri).without("Accept-Contact").set("Contact", &format!("<sip:cat@{}>", cat.socket)).media(PCMA)
}

/// Ann and Bob speak PCMU, and Cat's phone PCMA. The floor is idle.
fn session(world: &World) -> [Call; 3] {
    let ([ann, bob], cat) = (["ann", "bob"].map(|name| world.online(name, MANUAL)), phone(world));
    let invite = ann.invite(FIRE).send();
    let (bob, ringing) = (bob.answers(), cat.expect("INVITE"));
    assert!(!ringing.mentions("g.poc") && !ringing.mentions("TBCP") && ringing.header("From").contains(FIRE));
    let calls = [ann.established(&invite), bob, cat.accept_with(&ringing, |answer| answer.media(PCMA))];
    calls[0].release();
    calls.iter().for_each(|call| drop(call.floor()));
    calls
}

fn send(call: &Call, payload_type: u8, sequence: u16, payload: &[u8]) {
    call.send_from(call.peer.media_socket(0), "audio", Call::packet(payload_type, sequence, payload));
}

/// With the repeats that RFC 4733 asks for.
fn key(call: &Call, event: u8, sequence: u16) {
    (0..3).for_each(|_| send(call, 96, sequence, &[event, 0x8a, 3, 32]));
}

fn packets(call: &Call) -> Vec<(Header, Vec<u8>)> {
    let read =
        |packet: &Vec<u8>| Header::read(packet).map(|(header, payload)| (header, payload.to_vec())).unwrap();
    call.packets_at(call.peer.media_socket(0)).iter().map(read).collect()
}

/// How many separate beeps the phone hears in the next half second.
fn beeps(world: &World, cat: &Call) -> usize {
    world.wait(0.5);
    let loud: Vec<_> =
        packets(cat).iter().map(|(_, frame)| frame.iter().any(|byte| decode_alaw(*byte) > 1000)).collect();
    loud.chunk_by(|a, b| a == b).filter(|run| run[0]).count()
}

#[test]
fn star_takes_the_floor_and_hash_gives_it_back_by_rtp_or_by_info() {
    for by_info in [false, true] {
        let world = world(false);
        let [ann, _bob, cat] = session(&world);
        let press = |signal: &str, event, sequence| match by_info {
            false => key(&cat, event, sequence),
            true => {
                let info = cat
                    .request("INFO")
                    .part("application/dtmf-relay", format!("Signal= {signal}\r\nDuration=160\r\n"));
                assert_eq!(info.result().status, 200);
            }
        };
        send(&cat, 8, 1, &[encode_alaw(900); 160]);
        press("*", 10, 2);
        assert_eq!((ann.floor().as_str(), beeps(&world, &cat)), ("taken cat", 1));
        send(&cat, 8, 3, &[encode_alaw(4000); 160]);
        press("#", 11, 4);
        send(&cat, 8, 5, &[encode_alaw(900); 160]);
        let heard: Vec<_> = packets(&ann)
            .iter()
            .map(|(header, frame)| (header.payload_type, decode_ulaw(frame[0]) / 500))
            .collect();
        assert_eq!((heard, ann.floor().as_str()), (vec![(0, 8)], "idle"));

        ann.press(0);
        press("*", 10, 6);
        assert_eq!((ann.floor().as_str(), beeps(&world, &cat)), ("granted", 2));
    }
}

#[test]
fn the_phone_hears_one_unbroken_stream_across_talkers_in_its_own_law() {
    let world = world(false);
    let [ann, bob, cat] = session(&world);
    for (talker, level, first) in [(&ann, 2100, 500), (&bob, 8400, 7)] {
        talker.press(0);
        for sequence in first..first + 10 {
            send(talker, 0, sequence, &[encode_ulaw(level); 160]);
            world.wait(0.02);
        }
        talker.release();
        world.wait(0.3);
    }
    let heard = packets(&cat);
    let follows = |a: &Header, b: &Header| {
        (b.ssrc, b.payload_type, b.sequence, b.timestamp)
            == (a.ssrc, 8, a.sequence + 1, a.timestamp.wrapping_add(160))
    };
    assert!(heard.windows(2).all(|pair| follows(&pair[0].0, &pair[1].0)));
    let levels: Vec<_> = heard.iter().map(|(_, frame)| decode_alaw(frame[0]) / 1000).collect();
    let runs: Vec<_> =
        levels.chunk_by(|a, b| a == b).filter(|run| run[0] > 0).map(|run| (run[0], run.len())).collect();
    assert_eq!(runs, [(2, 10), (8, 10)]);
}

#[test]
fn by_a_setting_speech_takes_the_floor_with_its_first_sound_and_a_pause_gives_it_back() {
    let world = world(true);
    let [ann, _bob, cat] = session(&world);
    (1..=20).for_each(|sequence| send(&cat, 8, sequence, &[encode_alaw(50); 160]));
    assert_eq!(ann.floor(), "");
    (21..=25).for_each(|sequence| send(&cat, 8, sequence, &[encode_alaw(3000); 160]));
    let loud = packets(&ann).iter().filter(|(_, frame)| decode_ulaw(frame[0]) > 1000).count();
    assert_eq!((ann.floor().as_str(), loud), ("taken cat", 5));
    world.wait(1.0);
    assert_eq!(ann.floor(), "idle");
}

#[test]
fn a_phone_dials_a_group_or_a_person_and_does_not_keep_the_floor() {
    for target in [FIRE, "sip:ann@poc.example"] {
        let world = world(false);
        let (ann, cat) = (world.online("ann", MANUAL), phone(&world));
        let invite = dial(&cat, target).send();
        let (ann, cat) = (ann.answers(), cat.established(&invite));
        assert!(cat.answer.lines().starts_with("m=audio # RTP/AVP 8 96\n") && !cat.answer.mentions("TBCP"));
        world.wait(0.1);
        assert!(ann.floor().ends_with("idle"));
        let hold = cat.request("INVITE").media(&format!("{PCMA}a=sendonly\n")).send();
        assert!(cat.peer.final_to(&hold).mentions("a=recvonly"));
        cat.ack(&hold);
        cat.bye();
        ann.peer.oks("BYE");
    }
}

#[test]
fn plugins_decide_for_a_phone_and_a_cancel_reaches_the_others() {
    let world = world(false);
    let (ann, cat) = (world.online("ann", MANUAL), phone(&world));
    let invite = dial(&cat, FIRE).send();
    ann.respond(&ann.expect("INVITE"), 180).send();
    cat.response(&invite, 180);
    cat.cancel(&invite);
    ann.expect("CANCEL");
    assert_refused!(dial(&cat, FIRE).media("m=audio $0 RTP/AVP 9\n").result(), 488, "PCMU or PCMA");
    world.says(Hook::AnswerMode, json!({ "reject": "quiet hours" }));
    assert_refused!(dial(&cat, "sip:ann@poc.example").result(), 403, "quiet hours");
    assert_refused!(world.focus().invites("cat").result(), 403, "quiet hours");
}

#[test]
fn for_any_other_user_the_checks_stay_strict() {
    let world = World::new();
    let (_ann, cat) = (world.online("ann", MANUAL), phone(&world));
    assert_eq!(dial(&cat, FIRE).result().status, 403);
    assert_eq!(world.focus().invites("cat").result().status, 480);
}
