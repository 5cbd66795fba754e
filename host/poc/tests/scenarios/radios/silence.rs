//! A participant that has gone silent is found out, and one that is only quiet is not.

use crate::world::*;

#[test]
fn a_vanished_participant_is_out_within_a_minute_and_its_place_is_free() {
    let world = World::chat(|setup| setup.fire.max_participants = Some(2));
    let [_ann, bob] = ["ann", "bob"].map(|name| world.client(name).joins());
    bob.peer.vanish();
    world.wait(50.0);
    assert_eq!(world.joined(), "ann bob");
    world.wait(9.0);
    world.client("cat").joins();
    assert_eq!(world.joined(), "ann cat");
}

#[test]
fn any_answer_to_a_probe_will_do_but_one_that_denies_the_call() {
    for (status, stays) in [(200, true), (403, true), (405, true), (501, true), (408, false), (481, false)] {
        let world = World::chat(|_| {});
        let bob = world.client("bob").joins();
        bob.peer.vanish();
        world.wait(30.0);
        bob.peer.respond(&bob.peer.expect("OPTIONS"), status).send();
        world.wait(29.0);
        assert_eq!(world.sessions(), usize::from(stays), "{status}");
    }
}

#[test]
fn keep_alives_on_the_media_ports_make_probes_needless_on_every_path() {
    for path in ["joined", "invited", "pre-established", "relayed", "phone"] {
        let world = World::with(|setup| {
            (setup.config.idle_session, setup.user("bob").plain_phone) = (None, path == "phone")
        });
        let (ann, bob, focus) = (world.client("ann"), world.online("bob", AUTOMATIC), world.focus());
        let standing = (path == "pre-established").then(|| bob.pre_establishes());
        let invite = if path == "relayed" { focus.invites("bob").send() } else { ann.invite(FIRE).send() };
        let call = match standing {
            Some(standing) => {
                standing.takes_connect();
                standing
            }
            None if path == "joined" => bob.joins(),
            None => bob.answers(),
        };
        let caller = if path == "relayed" { focus } else { ann };
        caller.established(&invite);
        bob.vanish();
        for _ in 0..10 {
            world.wait(20.0);
            call.send_from(bob.media_socket(0), "audio", Vec::new());
        }
        assert!(!bob.got("OPTIONS") && !caller.got("BYE"), "{path}");
        world.wait(59.0);
        assert!(caller.got("BYE"), "{path}");
    }
}

#[test]
fn a_proxied_device_is_probed_and_the_focus_is_told_when_it_is_gone() {
    let world = World::with(|setup| setup.config.anchor = false);
    let (bob, focus) = (world.online("bob", MANUAL), world.focus());
    let invite = focus.invites("bob").send();
    let (answer, _call) = (bob.answers(), focus.established(&invite));
    let update = answer.request("UPDATE").send();
    focus.oks("UPDATE");
    world.wait(300.0);
    bob.vanish();
    assert!(!focus.got("BYE"));
    world.wait(59.0);
    let bye = focus.expect("BYE");
    assert_eq!((bye.header("From"), bye.header("To")), (update.header("From"), update.header("To")));
    assert!(bye.headers.cseq().unwrap().0 > update.headers.cseq().unwrap().0);
}

#[test]
fn a_vanished_focus_frees_its_user_and_an_idle_pre_established_session_is_left_in_peace() {
    let world = World::new();
    let (bob, focus) = (world.online("bob", AUTOMATIC), world.focus());
    let standing = bob.pre_establishes();
    focus.calls(focus.invites("bob"));
    standing.takes_connect();
    focus.vanish();
    world.wait(59.0);
    assert!(standing.floor().starts_with("disconnect"));
    bob.vanish();
    world.wait(600.0);
    assert!(!bob.got("OPTIONS") && !bob.got("BYE"));
}

#[test]
fn the_operator_can_turn_probing_off() {
    let world = World::chat(|setup| setup.config.silence_limit = None);
    world.client("bob").joins().peer.vanish();
    world.wait(600.0);
    assert_eq!(world.sessions(), 1);
}

#[test]
fn a_radio_that_has_missed_every_disconnect_gets_one_when_it_is_heard_from() {
    let world = World::new();
    let (standing, focus) = (world.online("bob", AUTOMATIC).pre_establishes(), world.focus());
    let call = focus.calls(focus.invites("bob"));
    standing.takes_connect();
    call.bye();
    world.wait(7.0);
    standing.floor();
    standing.press(0);
    assert_eq!(standing.floor(), "disconnect");
}
