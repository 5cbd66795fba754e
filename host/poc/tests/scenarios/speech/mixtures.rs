//! Seeded mixtures of codecs, and of SDP that makes no sense.

use rand::prelude::*;
use talkburst_poc::GroupKind;

use super::sound::*;
use crate::world::*;

const NAMES: [&str; 5] = ["ann", "bob", "cat", "dan", "desk"];

/// A radio, and the static payload types that it has.
struct Radio {
    has: Vec<u8>,
    call: Call,
    talks_in: u8,
}

fn offer(types: &[u8]) -> String {
    speech(&types.iter().map(u8::to_string).collect::<Vec<_>>().join(" "))
}

fn first_type(message: &dyn Shown) -> u8 {
    message.session().media[0].formats[0].parse().unwrap()
}

/// Each radio takes a new offer if it has the codec. Returns whether there was any.
fn take_offers(radios: &mut [Radio]) -> bool {
    let mut has_offered = false;
    for radio in radios.iter_mut() {
        let Some((update, _)) = radio.call.peer.copies_of("UPDATE") else { continue };
        let wanted = first_type(&update);
        assert!(radio.has.contains(&wanted), "a caller is offered only what it has named");
        radio.call.peer.respond(&update, 200).media(&offer(&[wanted])).send();
        (radio.talks_in, has_offered) = (wanted, true);
    }
    has_offered
}

#[test]
fn whoever_is_let_into_a_chat_hears_and_is_heard_by_all_the_others() {
    let mut admitted = 0;
    for seed in 0..40 {
        let mut random = StdRng::seed_from_u64(seed);
        let world = World::with(|setup| {
            setup.members(GroupKind::Chat, &NAMES);
            setup.config.conversion_percent = random.random_range(0..2);
        });
        let mut radios = Vec::<Radio>::new();
        for turn in 1..15 {
            let name = *NAMES.choose(&mut random).unwrap();
            if let Some(position) =
                radios.iter().position(|radio| radio.call.peer.address == address(name).as_str())
            {
                radios.remove(position).call.bye();
            } else {
                let count = random.random_range(1..4);
                let (client, has) = (
                    world.client(name),
                    [0, 3, 8, 9, 18].choose_multiple(&mut random, count).copied().collect::<Vec<_>>(),
                );
                let invite = client.invite(FIRE).media(&offer(&has)).send();
                let answer = client.final_to(&invite);
                if answer.status == 200 {
                    let (talks_in, call) =
                        (first_type(&answer), Call::new(&client, invite.clone(), answer, true, None));
                    call.ack(&invite);
                    radios.push(Radio { has, call, talks_in });
                    admitted += 1;
                }
            }
            assert!((0..3).any(|_| !take_offers(&mut radios)), "seed {seed}: the offers never end");
            for talker in &radios {
                talker.call.press(0);
                talker.call.send(talker.talks_in, turn, &[0x55; 160]);
                talker.call.release();
                for listener in
                    radios.iter().filter(|listener| listener.call.peer.socket != talker.call.peer.socket)
                {
                    let heard: Vec<_> =
                        listener.call.rtp().iter().map(|(header, _)| header.payload_type).collect();
                    assert_eq!(heard, [listener.talks_in], "seed {seed}, turn {turn}");
                }
            }
        }
    }
    assert!(admitted > 200);
}

fn nonsense(random: &mut StdRng) -> String {
    const KEY: &str = "inline:AQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEB";
    let lines = [
        "m=audio $0 RTP/AVP 0",
        "m=audio $0 RTP/AVP 97 8 101 72 300",
        "m=audio $0 RTP/SAVP 96 9 9",
        "m=audio 0 RTP/AVP 0",
        "m=video $4 RTP/AVPF 97 31",
        "m=application $2 udp TBCP",
        "m=application $2 udp TBCP",
        "m=application 0 udp TBCP",
        "a=rtpmap:97 AMR/8000",
        "a=rtpmap:96 opus/48000/2",
        "a=rtpmap:0 telephone-event/0",
        "a=fmtp:97 mode-set=1,99;octet-align",
        "a=fmtp:97 mode-set=2",
        "a=label:1",
        "a=floorid:0 mstrm:1",
        "a=inactive",
        "a=maxptime:0",
        &format!("a=crypto:1 AES_CM_128_HMAC_SHA1_80 {KEY}"),
        &format!("a=crypto:2 AES_CM_128_HMAC_SHA1_32 {KEY}"),
    ];
    let (start, count) = (random.random_range(0..3), random.random_range(0..6));
    let middle: Vec<_> = (0..count).map(|_| *lines.choose(random).unwrap()).collect();
    format!("{}\n{}\n{}\n", lines[start], middle.join("\n"), lines[random.random_range(5..9)])
}

#[test]
fn no_sdp_upsets_a_session_a_relay_a_phone_or_a_pre_established_session() {
    let mut connected = 0;
    for seed in 0..150 {
        let (random, world) = (&mut StdRng::seed_from_u64(seed), with_phone(|_| {}));
        let peers = [world.online("ann", MANUAL), world.online("bob", MANUAL), phone(&world), world.focus()];
        let mut calls = Vec::<Call>::new();
        for _ in 0..8 {
            let (sender, draft) = match (random.random_range(0..7), calls.choose(random)) {
                (0, _) => (&peers[1], peers[1].invite(FACTORY)),
                (1, _) => (&peers[2], dial(&peers[2], FIRE)),
                (2, _) => (&peers[3], peers[3].invites(NAMES[random.random_range(1..3)])),
                (3..6, Some(call)) => (&call.peer.clone(), call.request("UPDATE")),
                _ => (&peers[0], peers[0].invite(FIRE)),
            };
            let request = draft.media(&nonsense(random)).send();
            for peer in peers.iter().cycle().take(12) {
                if let Some((invite, _)) = peer.copies_of("INVITE") {
                    calls.push(peer.accept_with(&invite, |answer| answer.media(&nonsense(random))));
                }
                if let Some((update, _)) = peer.copies_of("UPDATE") {
                    peer.respond(&update, 200).media(&nonsense(random)).send();
                }
            }
            if let Some((answer, _)) = sender.responses_to(&request, |status| status == 200) {
                calls.push_mut(Call::new(sender, request.clone(), answer, true, None)).ack(&request);
                connected += 1;
            }
        }
    }
    assert!(connected > 100, "{connected}");
}
