//! Speech between members whose codecs differ.

use rand::{Rng, SeedableRng};
use talkburst_media::Dropped;
use talkburst_media::codec::Codec;
use talkburst_poc::{GroupKind, User};

use super::sound::*;
use crate::assert_refused;
use crate::world::*;

/// A chat with a member for each of these.
fn chat(formats: &[&str], change: impl FnOnce(&mut Setup)) -> (World, Vec<Call>) {
    let names: Vec<_> = (0..=formats.len()).map(|number| format!("m{number}")).collect();
    let world = World::with(|setup| {
        setup.users.extend(names.iter().map(|name| User::new(address(name))));
        setup.members(GroupKind::Chat, &names.iter().map(String::as_str).collect::<Vec<_>>());
        change(setup);
    });
    let join = |(name, formats): (&String, &&str)| {
        let client = world.client(name);
        client.calls(client.invite(FIRE).media(&speech(formats)))
    };
    let calls = names.iter().zip(formats).map(join).collect();
    (world, calls)
}

#[test]
fn each_codec_is_heard_in_each_other_as_one_continuous_stream() {
    let codecs = convertible();
    let (world, calls) = chat(&codecs.iter().map(|(_, formats, _)| *formats).collect::<Vec<_>>(), |_| {});
    let mut all_heard = vec![Vec::new(); calls.len()];
    for (turn, (talker, (spoken, _, payload_type))) in calls.iter().zip(&codecs).enumerate() {
        let hertz = 400 + 100 * turn as u32;
        talker.press(0);
        talker.say(&world, (*spoken, *payload_type), 1, &tone(*spoken, hertz.into(), 15));
        talker.release();
        for (position, (codec, _, own_type)) in
            codecs.iter().enumerate().filter(|(position, _)| *position != turn)
        {
            let heard = calls[position].rtp();
            assert_eq!(
                (heard.len(), pitch(*codec, &heard), heard[0].0.payload_type),
                (15, hertz, *own_type),
                "{spoken:?} as {codec:?}"
            );
            all_heard[position].extend(heard);
        }
    }
    assert!(all_heard.iter().zip(&codecs).all(|(heard, (codec, ..))| is_continuous(heard, *codec)));
    assert_eq!(world.network().dropped(), []);
}

#[test]
fn any_packet_time_is_converted_and_cut_to_a_listeners_maxptime() {
    for millis in [10, 30, 200] {
        let (world, calls) = chat(&["0", "9", "0\na=maxptime:20", "0"], |_| {});
        let payloads: Vec<_> =
            tone(Codec::Pcmu, 500.0, 30).concat().chunks(millis * 8).map(<[u8]>::to_vec).collect();
        calls[0].press(0);
        calls[0].say(&world, (Codec::Pcmu, 0), 1, &payloads);
        let [converted, short, whole] = [1, 2, 3].map(|listener| calls[listener].rtp());
        assert_eq!((converted.len(), pitch(Codec::G722, &converted)), (30, 500));
        let bytes =
            |heard: &[(_, Vec<u8>)]| heard.iter().map(|(_, payload)| payload.clone()).collect::<Vec<_>>();
        assert!(
            short.iter().all(|(_, payload)| payload.len() <= 160)
                && bytes(&short).concat() == payloads.concat()
        );
        assert_eq!(bytes(&whole), payloads);
    }
}

#[test]
fn the_first_words_are_converted_for_someone_who_answers_after_they_began() {
    let world = World::new();
    let [ann, bob, cat] = world.crew(AUTOMATIC);
    let (ann, words) = (ann.joins(), tone(Codec::Pcmu, 700.0, 50));
    bob.answers();
    ann.say(&world, (Codec::Pcmu, 0), 1, &words[..40]);
    let cat = cat.accept_with(&cat.expect("INVITE"), |answer| answer.media(&speech("9")));
    ann.say(&world, (Codec::Pcmu, 0), 41, &words[40..]);
    world.wait(1.5);
    let heard = cat.rtp();
    assert_eq!(
        (heard.len(), pitch(Codec::G722, &heard), is_continuous(&heard, Codec::G722)),
        (50, 700, true)
    );
}

#[test]
fn a_client_of_a_focus_elsewhere_may_answer_with_a_codec_that_we_added() {
    let world = World::new();
    let (bob, focus) = (world.online("bob", MANUAL), world.focus());
    let invite = focus.invites("bob").media(&speech(&format!("18 {OPUS}"))).send();
    let bob = bob.accept_with(&bob.expect("INVITE"), |answer| answer.media(&speech("8")));
    let focus = focus.established(&invite);
    assert!(focus.answer.lines().starts_with("m=audio # RTP/AVP 111\na=rtpmap:111 opus/48000/2\n"));
    focus.say(&world, (Codec::Opus, 111), 1, &tone(Codec::Opus, 500.0, 10));
    bob.say(&world, (Codec::Pcma, 8), 1, &tone(Codec::Pcma, 800.0, 10));
    assert_eq!((pitch(Codec::Pcma, &bob.rtp()), pitch(Codec::Opus, &focus.rtp())), (500, 800));
}

#[test]
fn past_the_limit_a_join_is_refused_the_others_go_on_and_a_crisis_gets_in() {
    let (world, calls) = chat(&["0 111\na=rtpmap:111 opus/48000/2", "9"], |setup| {
        setup.config.conversion_percent = 1;
        setup.config.crisis_entity = Some(address("desk").uri());
    });
    let (late, _desk) = (world.client("m2"), world.online("desk", MANUAL));
    let refusal = late.invite(FIRE).media(&speech(OPUS)).result();
    assert!(refusal.headers.has("Retry-After"));
    assert_refused!(refusal, 503, "limit for converting");
    calls[0].press(0);
    calls[0].say(&world, (Codec::Pcmu, 0), 1, &tone(Codec::Pcmu, 500.0, 10));
    assert_eq!(pitch(Codec::G722, &calls[1].rtp()), 500);

    let urgent =
        late.calls(late.invite(FIRE).media(&speech(OPUS)).add("Priority", talkburst_poc::tags::CRISIS));
    urgent.bye();
}

#[test]
fn with_no_time_for_converting_only_the_callers_codecs_are_offered_and_a_shared_one_is_moved_to() {
    let (_world, calls) = chat(&["0 9", "9"], |setup| setup.config.conversion_percent = 0);
    assert_eq!(calls[0].peer.expect("UPDATE").session().media[0].formats, ["9"]);

    let world = World::with(|setup| setup.config.conversion_percent = 0);
    let [ann, bob, cat] = world.crew(MANUAL);
    ann.invite(FIRE).send();
    world.focus().invites("cat").send();
    for invite in [bob.expect("INVITE"), cat.expect("INVITE"), cat.expect("INVITE")] {
        assert_eq!(invite.session().media[0].formats, ["0"]);
    }
}

#[test]
fn rubbish_and_floods_are_dropped_and_counted_and_the_next_talker_is_heard() {
    let mut random = rand::rngs::StdRng::seed_from_u64(1);
    for (codec, formats, payload_type) in convertible().into_iter().skip(3) {
        let (world, calls) = chat(&[formats, "0", "8"], |_| {});
        calls[0].press(0);
        for sequence in 0..100 {
            let rubbish: Vec<u8> = (0..random.random_range(1..100)).map(|_| random.random()).collect();
            calls[0].send(payload_type, sequence, &rubbish);
        }
        assert!(world.network().dropped().contains(&Dropped::Undecodable), "{codec:?}");
        let payload = &tone(codec, 500.0, 1)[0];
        (100..600).for_each(|sequence| calls[0].send(payload_type, sequence, payload));
        assert!(world.network().dropped().contains(&Dropped::Excess), "{codec:?}");
        calls[0].release();
        calls[2].rtp();
        calls[1].press(0);
        calls[1].say(&world, (Codec::Pcmu, 0), 1, &tone(Codec::Pcmu, 900.0, 10));
        assert_eq!(pitch(Codec::Pcma, &calls[2].rtp()), 900);
    }
}

#[test]
fn a_refused_move_does_not_get_round_the_limit_and_whoever_loses_by_the_limit_is_told() {
    let (world, calls) = chat(&["0 9", "9"], |setup| setup.config.conversion_percent = 0);
    calls[0].peer.respond(&calls[0].peer.expect("UPDATE"), 488).send();
    assert!(
        calls[1].peer.expect("BYE").header("Warning").contains("limit for converting")
            && world.joined() == "m0"
    );

    let world = World::with(|setup| setup.config.conversion_percent = 0);
    let (ann, bob) = (world.client("ann"), world.online("bob", AUTOMATIC));
    ann.calls(ann.invite(FACTORY).list(&["bob"]));
    (0..3).for_each(|_| drop(bob.declines(488)));
    assert!(ann.expect("BYE").header("Warning").contains("limit for converting"));
}
