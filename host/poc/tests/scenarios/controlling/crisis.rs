//! Crisis handling (7.2.1.28).

use serde_json::json;
use talkburst_policy::fixtures::Fixture;
use talkburst_policy::{Hook, OnFailure};

use crate::assert_refused;
use crate::world::*;

fn with_desk(change: impl FnOnce(&mut Setup)) -> (World, Peer) {
    let world = World::with(|setup| {
        setup.config.crisis_entity = Some(address("desk").uri());
        change(setup);
    });
    let desk = world.online("desk", AUTOMATIC);
    (world, desk)
}

fn told(peer: &Peer) -> String {
    peer.oks("UPDATE").header("Priority")
}

#[test]
fn a_crisis_call_invites_the_entity_and_not_the_members() {
    let (world, desk) = with_desk(|_| {});
    let [ann, bob, _] = world.crew(AUTOMATIC);
    let invite = ann.invite(FIRE).add("Priority", "CrisisEvent").send();
    assert!(!ann.is_answered(&invite) && !bob.got("INVITE"));
    let entity = desk.answers();
    assert_eq!(entity.invite.header("Priority"), "crisisevent");
    let call = ann.established(&invite);
    assert_eq!(told(&ann), "crisisevent");
    call.talk(1);
    entity.press(0);
    assert_eq!((entity.heard(), call.floor()), (vec![1], "granted, revoke 4, taken desk".into()));

    bob.calls(bob.invite(FIRE));
    assert_eq!(told(&bob), "crisisevent");
    world.wait(600.0);
    assert_eq!(world.sessions(), 1, "silence does not end a crisis");
}

#[test]
fn without_an_entity_a_crisis_call_gets_121() {
    let world = World::new();
    assert_refused!(
        world.online("ann", MANUAL).invite(FIRE).add("Priority", "crisisevent").result(),
        403,
        "121 Function not allowed due to no crisis"
    );
}

#[test]
fn the_group_s_entity_comes_first_and_the_next_follows_a_failure_or_silence() {
    let (world, desk) = with_desk(|setup| setup.fire.crisis_entity = Some(address("dan").uri()));
    let (ann, dan) = (world.online("ann", MANUAL), world.online("dan", MANUAL));
    let invite = ann.invite(FIRE).send();
    assert!(!desk.got("INVITE"));
    dan.declines(486);
    desk.declines(603);
    assert_eq!(ann.final_to(&invite).status, 603);

    let invite = ann.invite(FIRE).send();
    dan.respond(&dan.expect("INVITE"), 180).send();
    world.wait(20.0);
    desk.answers();
    assert!(dan.got("CANCEL") && ann.is_answered(&invite));
}

#[test]
fn a_plugin_names_the_entity_and_its_failure_never_costs_the_call() {
    let (world, desk) =
        with_desk(|setup| setup.policy.plugins.entry("a".into()).or_default().on_failure = OnFailure::Reject);
    let (ann, dan) = (world.online("ann", MANUAL), world.online("dan", MANUAL));
    let crisis = || ann.invite(FACTORY).list(&["bob"]).add("Priority", "crisisevent").send();
    world.says(Hook::CrisisEntity, json!({"invite": ["sip:dan@poc.example"]}));
    crisis();
    dan.declines(486);
    world.says(Hook::CrisisEntity, json!({"refuse": "a drill"}));
    assert_refused!(ann.final_to(&crisis()), 403, "due to a drill");

    world.says(Hook::CrisisEntity, json!({"invite": ["sip:nobody@nowhere.example"]}));
    world.plugins.load("a", &Fixture::new(Hook::CrisisEntity).running("unreachable").build()).unwrap();
    crisis();
    desk.expect("INVITE");
}

#[test]
fn a_crisis_is_not_left_to_a_box() {
    let (world, desk) = with_desk(|setup| setup.user("desk").network_box = true);
    let ann = world.online("ann", MANUAL);
    let invite = ann.invite(FIRE).add("Priority", "crisisevent").send();
    desk.declines(486);
    assert_eq!(ann.final_to(&invite).status, 486);
}

#[test]
fn in_a_dispatch_group_a_dispatcher_is_invited_once_the_entity_has_answered() {
    let (world, desk) = with_desk(|setup| setup.fire.dispatchers = vec![address("dan")]);
    let (ann, dan) = (world.online("ann", MANUAL), world.online("dan", MANUAL));
    dan.register(";+g.poc.dispatcher");
    ann.invite(FIRE).add("Priority", "crisisevent").send();
    assert!(!dan.got("INVITE"));
    desk.answers();
    assert!(dan.expect("INVITE").header("Contact").contains("dispatch=sub-group"));
}

#[test]
fn a_participant_raises_a_crisis_and_only_the_entity_ends_it() {
    for entity_leaves in [false, true] {
        let (world, desk) = with_desk(|_| {});
        let calls = world.session();
        let raise = calls[1].request("UPDATE").add("Priority", "crisisevent").result();
        let entity = desk.answers();
        assert!(raise.status == 200 && calls.iter().all(|call| told(&call.peer) == "crisisevent"));
        calls[0].request("UPDATE").add("Priority", "normal").result();
        assert!(!calls[2].peer.got("UPDATE"));

        if entity_leaves {
            entity.bye();
        } else {
            entity.request("UPDATE").add("Priority", "normal").result();
            calls[0].press(0);
            entity.press(3);
            assert!(entity.floor().ends_with("deny 1"), "it no longer pre-empts");
        }
        assert!(calls.iter().all(|call| told(&call.peer) == "normal"));
    }
}

#[test]
fn a_joiner_can_bring_a_crisis_and_a_request_with_nobody_to_take_it_is_refused() {
    let (world, desk) = with_desk(|_| {});
    let [ann, _bob, cat] = world.session();
    cat.bye();
    cat.peer.calls(cat.peer.invite(FIRE).add("Priority", "crisisevent"));
    desk.answers();
    assert_eq!(told(&ann.peer), "crisisevent");

    let world = World::new();
    assert_refused!(
        world.session()[0].request("UPDATE").add("Priority", "crisisevent").result(),
        403,
        "121 "
    );
}

#[test]
fn in_a_crisis_the_entity_alone_adds_and_expels() {
    let (world, desk) = with_desk(|_| {});
    let ([ann, bob, _cat], dan) = (world.session(), world.online("dan", MANUAL));
    ann.request("INFO").add("Priority", "crisisevent").result();
    let entity = desk.answers();
    let refer = |by: &Call, to: &str| by.request("REFER").add("Refer-To", to).result();
    assert_refused!(refer(&ann, "<sip:bob@poc.example;method=BYE>"), 403, "crisis handling");
    refer(&entity, "<sip:bob@poc.example;method=BYE>");
    refer(&entity, "<sip:dan@poc.example>");
    assert!(bob.peer.got("BYE") && dan.expect("INVITE").header("Priority") == "crisisevent");
}
