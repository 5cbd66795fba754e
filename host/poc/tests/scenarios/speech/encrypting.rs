//! SDES-SRTP, hop by hop.

use talkburst_media::Dropped;
use talkburst_media::floor::tbcp::{CONNECT, Tbcp};
use talkburst_media::rtp::Header;
use talkburst_media::srtp::{MasterKey, Srtp, Suite};
use talkburst_poc::offer::Crypto;
use talkburst_sip::sdp::Media;

use super::sound::*;
use crate::assert_refused;
use crate::world::*;

const WORDS: &[u8] = b"nobody else may read this";

/// A peer's end of SRTP.
struct Keys(Srtp);

fn key_in(message: &dyn Shown) -> Option<MasterKey> {
    Crypto::read(&message.session().media[0]).map(|crypto| crypto.key)
}

impl Keys {
    fn new(byte: u8) -> Self {
        Self(Srtp::new(Suite::default(), |key| key.fill(byte)))
    }

    fn attribute(&self, tag: u32) -> String {
        let mut line = Media::default();
        Crypto::write(Some((&Crypto { tag, ..Crypto::offered(true) }, &self.0)), &mut line);
        format!("a=crypto:{}", line.attributes.get("crypto").unwrap())
    }

    fn media(&self, profile: &str) -> String {
        speech(&format!("0\n{}", self.attribute(1))).replace("AVP", profile)
    }

    fn talk(&self, call: &Call, sequence: u16) -> Vec<u8> {
        let packet = self.0.protect(&Call::packet(0, sequence, WORDS)).unwrap().to_vec();
        call.send_from(call.peer.media_socket(0), "audio", packet.clone());
        packet
    }

    fn tbcp(&self, call: &Call, message: Tbcp) {
        call.send_from(
            call.peer.media_socket(2),
            "application",
            self.0.protect(&message.encode(7)).unwrap().into(),
        );
    }

    fn press(&self, call: &Call) {
        self.tbcp(call, Tbcp::Request { priority: None, time: None });
    }

    fn open(&self, call: &Call, socket: u16) -> Vec<Vec<u8>> {
        let (key, packets) =
            (key_in(call.theirs()).unwrap(), call.packets_at(call.peer.media_socket(socket)));
        assert!(!packets.concat().windows(4).any(|text| text == b"PoC1" || text == &WORDS[..4]));
        packets.iter().map(|packet| self.0.unprotect(&key, packet).unwrap().into()).collect()
    }

    fn heard(&self, call: &Call) -> usize {
        self.open(call, 0).iter().filter(|packet| Header::read(packet).unwrap().1 == WORDS).count()
    }

    fn floor(&self, call: &Call) -> Tbcp {
        Tbcp::decode(self.open(call, 2).last().unwrap()).unwrap().1
    }
}

fn joins(world: &World, name: &str, media: &str) -> Call {
    let client = world.client(name);
    client.calls(client.invite(FIRE).media(media))
}

#[test]
fn encrypted_and_clear_members_share_a_session_and_no_key_goes_to_another() {
    let world = World::new();
    let ([ann, bob, cat], [anns, bobs]) = (world.crew(MANUAL), [1, 2].map(Keys::new));
    let invite = ann
        .invite(FIRE)
        .media(&anns.media("SAVP").replace("a=crypto", "a=zrtp-hash:1.10 ab\na=pcfg:1 t=1\na=crypto"))
        .send();
    let (bob, cat) =
        (bob.accept_with(&bob.expect("INVITE"), |answer| answer.media(&bobs.media("AVP"))), cat.answers());
    let ann = ann.established(&invite);
    let mut keys: Vec<_> = [&ann, &bob, &cat].map(|call| key_in(call.theirs()).unwrap().0).into();
    keys.extend([&anns, &bobs].map(|keys| keys.0.own_key().0.clone()));
    assert!(keys.iter().all(|key| keys.iter().filter(|other| key == *other).count() == 1));
    assert!(
        ann.answer.mentions("RTP/SAVP")
            && [&ann, &bob]
                .iter()
                .all(|call| !call.theirs().mentions("zrtp") && !call.theirs().mentions("pcfg"))
    );

    anns.talk(&ann, 1);
    assert!(matches!((anns.floor(&ann), bobs.floor(&bob)), (Tbcp::Granted { .. }, Tbcp::Taken { .. })));
    assert_eq!((bobs.heard(&bob), cat.rtp()[0].1.as_slice()), (1, WORDS));
    anns.tbcp(&ann, Tbcp::Release { last: None });
    // With the same SSRC and number, which must not meet the same key twice.
    cat.press(0);
    cat.send(0, 1, WORDS);
    cat.send(0, 1, WORDS);
    assert_eq!((anns.heard(&ann), bobs.heard(&bob)), (1, 1));
}

#[test]
fn forged_and_replayed_packets_are_counted_and_change_nothing() {
    let (world, keys) = (World::chat(|_| {}), Keys::new(1));
    let (ann, bob) = (joins(&world, "ann", &keys.media("SAVP")), joins(&world, "bob", SPEECH));
    ann.press(0);
    Keys::new(9).press(&ann);
    assert_eq!((bob.floor().as_str(), world.network().dropped()), ("idle", vec![Dropped::Forged]));
    keys.press(&ann);
    let said = keys.talk(&ann, 1);
    for from in [0, 8].map(|number| ann.peer.media_socket(number)) {
        ann.send_from(from, "audio", said.clone());
        ann.send_from(from, "audio", Call::packet(0, 2, WORDS));
    }
    assert_eq!(world.network().dropped(), [Dropped::Replayed, Dropped::Forged].repeat(2));
    keys.talk(&ann, 2);
    assert_eq!(bob.heard(), [1, 2]);
    keys.tbcp(&ann, Tbcp::Release { last: None });
    bob.press(0);
    bob.send(0, 9, WORDS);
    assert_eq!(keys.heard(&ann), 1, "her speech still goes to her own port");
}

#[test]
fn the_first_key_that_we_can_use_is_answered_under_its_tag_and_ours_stays_through_a_new_offer() {
    let (world, keys) = (World::chat(|_| {}), Keys::new(1));
    let unusable = [
        keys.attribute(1).replace("AES_CM_128", "F8_128"),
        keys.attribute(2) + "|2^20|1:4",
        keys.attribute(3) + " UNENCRYPTED_SRTCP",
        keys.attribute(4).replace("inline:", "inline:AAAA"),
    ];
    let offer = speech(&format!("0\n{}", unusable.join("\n"))).replace("AVP", "SAVP");
    assert_refused!(world.client("ann").invite(FIRE).media(&offer).result(), 488, "no MKI");
    let ann =
        joins(&world, "ann", &offer.replace("m=app", &format!("{}|2^31 WSH=64\nm=app", keys.attribute(5))));
    assert!(ann.answer.mentions("a=crypto:5 AES_CM_128_HMAC_SHA1_80 inline:"));

    let (bob, new_keys) = (joins(&world, "bob", SPEECH), Keys::new(2));
    assert_eq!(key_in(&ann.request("UPDATE").media(&new_keys.media("SAVP")).result()), key_in(&ann.answer));
    new_keys.press(&ann);
    new_keys.talk(&ann, 1);
    assert_eq!(bob.heard(), [1]);
}

#[test]
fn a_member_that_repeats_our_key_is_taken_to_have_none() {
    let world = World::new();
    let [ann, bob, _cat] = world.crew(MANUAL);
    let (invite, offer) = (ann.invite(FIRE).send(), bob.expect("INVITE"));
    let echo = speech(&format!("0\na=crypto:{}", offer.session().media[0].attributes.get("crypto").unwrap()));
    let bob = bob.accept_with(&offer, |answer| answer.media(&echo));
    ann.established(&invite).talk(1);
    assert_eq!(bob.packets_at(bob.peer.media_socket(0)), [Call::packet(0, 1, &[1; 160])]);
}

#[test]
fn a_callee_that_refuses_a_key_under_the_plain_profile_is_offered_it_each_way() {
    let world = World::new();
    let [ann, bob, cat] = world.crew(MANUAL);
    let (invite, keys) = (ann.invite(FIRE).send(), Keys::new(1));
    for (member, status) in [(&bob, 415), (&cat, 488)] {
        assert!(member.declines(status).mentions("RTP/AVP"));
    }
    assert!(cat.declines(488).mentions("RTP/SAVP"));
    let (bob, cat) =
        (bob.accept_with(&bob.expect("INVITE"), |answer| answer.media(&keys.media("SAVP"))), cat.answers());
    ann.established(&invite).send(0, 1, WORDS);
    assert_eq!((keys.heard(&bob), cat.heard(), key_in(&cat.invite)), (1, vec![1], None));
}

#[test]
fn where_it_is_required_nobody_gets_in_without() {
    for by_group in [true, false] {
        let world = World::with(|setup| match by_group {
            true => setup.fire.requires_encryption = Some(true),
            false => setup.config.requires_encryption = true,
        });
        let ([ann, bob, cat], keys) = (world.crew(MANUAL), Keys::new(1));
        assert_refused!(ann.invite(FIRE).result(), 488, "Encryption is required");
        assert_eq!(ann.invite(FACTORY).result().status, if by_group { 200 } else { 488 });
        let invite = ann.invite(FIRE).media(&keys.media("AVP")).send();
        assert!(bob.answers().invite.mentions("RTP/SAVP") && bob.got("BYE"));
        cat.accept_with(&cat.expect("INVITE"), |answer| answer.media(&keys.media("SAVP")));
        assert_refused!(
            ann.established(&invite).request("UPDATE").media(SPEECH).result(),
            488,
            "Encryption is required"
        );
        bob.invite(FIRE).media(&keys.media("SAVP")).send();
        assert_eq!(world.joined(), "ann cat bob");
    }
}

#[test]
fn a_group_may_do_without_where_the_server_requires_it_until_it_is_edited() {
    let world = World::chat(|setup| {
        (setup.config.requires_encryption, setup.fire.requires_encryption) = (true, Some(false))
    });
    let (_ann, bob) = (joins(&world, "ann", &Keys::new(1).media("SAVP")), joins(&world, "bob", SPEECH));
    world.edit_fire(&["ann", "bob"], |_| {});
    assert_eq!((world.joined().as_str(), bob.peer.got("BYE")), ("ann", true));
}

#[test]
fn a_clear_pre_established_session_is_passed_over_for_a_group_that_requires_it() {
    let world = World::with(|setup| setup.fire.requires_encryption = Some(true));
    let (ann, bob) = (world.client("ann"), world.online("bob", AUTOMATIC));
    let standing = bob.pre_establishes();
    ann.invite(FIRE).media(&Keys::new(1).media("SAVP")).send();
    assert_eq!((bob.expect("INVITE").mentions("RTP/SAVP"), standing.floor().as_str()), (true, ""));
}

#[test]
fn each_hop_to_a_focus_elsewhere_has_keys_of_its_own() {
    let world = World::with(|setup| (setup.config.requires_encryption, setup.config.anchor) = (true, false));
    let (bob, focus, [bobs, theirs]) = (world.online("bob", MANUAL), world.focus(), [1, 2].map(Keys::new));
    assert_refused!(focus.invites("bob").result(), 488, "Encryption is required");
    let invite = focus.invites("bob").media(&theirs.media("SAVP")).send();
    let bob = bob.accept_with(&bob.expect("INVITE"), |answer| answer.media(&bobs.media("SAVP")));
    let focus = focus.established(&invite);
    assert!(
        key_in(&bob.invite).unwrap() != *theirs.0.own_key()
            && key_in(&focus.answer).unwrap() != *bobs.0.own_key()
    );
    theirs.talk(&focus, 1);
    bobs.press(&bob);
    assert!(bobs.heard(&bob) == 1 && matches!(theirs.floor(&focus), Tbcp::Request { .. }));
}

#[test]
fn a_pre_established_session_keeps_its_keys_and_its_numbers_from_call_to_call() {
    let (world, keys) = (World::new(), Keys::new(1));
    let (ann, bob, focus) = (world.client("ann"), world.online("bob", AUTOMATIC), world.focus());
    let standing = bob.calls(bob.invite(FACTORY).media(&keys.media("SAVP")));
    for is_local in [true, false, true] {
        let call = if is_local {
            ann.calls(ann.invite(FACTORY).list(&["bob"]))
        } else {
            focus.calls(focus.invites("bob"))
        };
        assert!(matches!(keys.floor(&standing), Tbcp::Connect(_)));
        keys.tbcp(&standing, Tbcp::Ack { of: CONNECT, reason: 0 });
        call.send(0, 1, WORDS);
        world.wait(0.1);
        assert_eq!(keys.heard(&standing), 1);
        call.bye();
    }
}

#[test]
fn of_a_phones_secure_and_plain_lines_one_is_taken() {
    let (world, keys) = (with_phone(|_| {}), Keys::new(1));
    let (ann, cat) = (world.online("ann", MANUAL), phone(&world));
    let lines = format!("m=audio $0 RTP/SAVP 0\n{}\nm=audio $4 RTP/AVP 0\n", keys.attribute(1));
    let invite = dial(&cat, FIRE).media(&lines).send();
    let (ann, cat) = (ann.answers(), cat.established(&invite));
    assert!(
        cat.answer.lines().starts_with("m=audio # RTP/SAVP 0\n")
            && cat.answer.lines().ends_with("m=audio 0 RTP/AVP 0\n")
    );
    world.wait(0.5);
    ann.press(0);
    ann.send(0, 1, WORDS);
    assert_eq!(keys.heard(&cat), 1);
}

#[test]
fn a_member_whose_numbers_have_wrapped_is_heard_after_a_move_and_under_a_new_key() {
    let (world, keys) = (World::chat(|_| {}), Keys::new(1));
    let (ann, bob) = (joins(&world, "ann", &keys.media("SAVP")), joins(&world, "bob", SPEECH));
    keys.press(&ann);
    let wrapping = [0, 20_000, 40_000, 60_000, 100];
    let said = wrapping.map(|sequence| keys.talk(&ann, sequence));
    let elsewhere = world.peer_at(&ann.peer.address, "127.0.0.99");
    let update = Call::new(&elsewhere, ann.invite.clone(), ann.answer.clone(), true, None).request("UPDATE");
    let answer = update.media(&keys.media("SAVP")).result();
    assert_ne!(key_in(&answer), key_in(&ann.answer), "our port has changed");
    let ann = Call::new(&elsewhere, ann.invite.clone(), answer, true, None);
    ann.send_from(elsewhere.media_socket(0), "audio", said[4].clone());
    keys.talk(&ann, 101);
    assert_eq!((bob.heard().len(), world.network().dropped()), (6, vec![Dropped::Replayed]));

    let update = || ann.request("UPDATE");
    update();
    for (byte, keeps_counter) in [(2, true), (3, false)] {
        let new_keys = Keys::new(byte);
        wrapping
            .iter()
            .filter(|_| keeps_counter)
            .for_each(|sequence| drop(new_keys.0.protect(&Call::packet(0, *sequence, WORDS))));
        assert_eq!(update().media(&new_keys.media("SAVP")).result().status, 200);
        new_keys.talk(&ann, 100 + u16::from(byte));
        assert_eq!(bob.heard().len(), 1, "{keeps_counter}");
    }
}

#[test]
fn its_key_vouches_for_a_member_that_changes_port_and_ssrc_at_once() {
    let (world, keys) = (World::chat(|_| {}), Keys::new(1));
    let (ann, bob) = (joins(&world, "ann", &keys.media("SAVP")), joins(&world, "bob", SPEECH));
    keys.press(&ann);
    keys.talk(&ann, 1);
    ann.send_from(
        ann.peer.media_socket(8),
        "audio",
        keys.0.protect(&Call::packet_from(8, 2)).unwrap().into(),
    );
    assert_eq!(bob.heard(), [1, 2]);
}

#[test]
fn a_focus_elsewhere_is_shown_no_encryption_that_our_member_lacks() {
    let world = World::with(Setup::with_next_hop);
    let (bob, focus, keys) = (world.online("bob", MANUAL), world.core_network(), Keys::new(1));
    bob.invite("sip:far@far.example").send();
    assert_eq!(key_in(&focus.declines(486)), None);

    let invite = focus.invites("bob").media(&keys.media("AVP")).send();
    bob.answers();
    assert_eq!(key_in(&focus.established(&invite).answer), None);

    let invite = focus.invites("bob").media(&keys.media("SAVP")).send();
    let call = bob.accept_with(&bob.expect("INVITE"), |answer| answer.media(&Keys::new(2).media("SAVP")));
    focus.established(&invite);
    assert_refused!(call.request("UPDATE").media(SPEECH).result(), 488, "Encryption is required");
}

/// The packets were protected by libsrtp 2.5, with the key 0, 1, 2 and so on.
#[test]
fn each_suite_reads_and_writes_what_libsrtp_does() {
    let clear = [Call::packet(0, 1, b"word"), Tbcp::Idle.encode(7)];
    for (name, rtp, rtcp) in [
        (
            "AES_CM_128_HMAC_SHA1_80",
            "80000001000000a00000000789ad228ac8b69d6f2a4e8e9240bb",
            "85cc0002000000076ec8b26980000001cafa0469df59e31cdd1c",
        ),
        (
            "AES_CM_128_HMAC_SHA1_32",
            "80000001000000a00000000789ad228ac8b69d6f",
            "85cc0002000000076ec8b26980000001cafa0469df59e31cdd1c",
        ),
        (
            "AES_256_CM_HMAC_SHA1_80",
            "80000001000000a0000000076cafaed0286e8b0787e012b2bb95",
            "85cc000200000007a55e5347800000013259e5567253be5a7f2d",
        ),
        (
            "AES_256_CM_HMAC_SHA1_32",
            "80000001000000a0000000076cafaed0286e8b07",
            "85cc000200000007a55e5347800000013259e5567253be5a7f2d",
        ),
        (
            "AEAD_AES_128_GCM",
            "80000001000000a000000007396b8f903d4bd5b86ab10d1172c6eb1c3851c255",
            "85cc00020000000785d271101b260df0894e8d16e077e1788017556080000001",
        ),
        (
            "AEAD_AES_256_GCM",
            "80000001000000a000000007de5d6f3f975e0f358d49476865bfb5c5d6d09cdb",
            "85cc00020000000740114a7fa90d56f5763757b92b49ba83f6a74ca680000001",
        ),
    ] {
        let keys = Srtp::new(Suite::named(name).unwrap(), |key| {
            key.iter_mut().zip(0..).for_each(|(byte, value)| *byte = value)
        });
        for (clear, protected) in clear.iter().zip([rtp, rtcp].map(|packet| hex::decode(packet).unwrap())) {
            assert_eq!(keys.protect(clear).unwrap(), protected, "{name}");
            assert_eq!(keys.unprotect(keys.own_key(), &protected).unwrap(), clear, "{name}");
        }
    }
}
