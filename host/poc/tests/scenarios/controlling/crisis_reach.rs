//! A crisis reaches an entity, or whoever raised it is told. Nothing stands in its way, or in that of government use.

use talkburst_media::floor::tbcp::{CONNECT, Tbcp};
use talkburst_poc::{GroupKind, QoeProfile};
use talkburst_sip::Request;

use crate::assert_refused;
use crate::participating::mid_call::MOVED;
use crate::world::*;

/// The desk is the server's entity. Dan may use the highest priority.
fn with_desk(change: impl FnOnce(&mut Setup)) -> (World, Peer) {
    let world = World::with(|setup| {
        setup.config.crisis_entity = Some(address("desk").uri());
        (setup.user("dan").qoe, setup.user("dan").wps) = (QoeProfile::GovernmentUse, Some(0));
        change(setup);
    });
    let desk = world.online("desk", AUTOMATIC);
    (world, desk)
}

fn urgent(request: Draft<Request>) -> Draft<Request> {
    request.add("Priority", "crisisevent")
}

fn is_warned(peer: &Peer) -> bool {
    peer.copies_of("UPDATE").is_some_and(|(update, _)| {
        update.header("Priority") == "normal"
            && update.header("Warning").contains("No crisis handling entity")
    })
}

#[test]
fn every_call_to_a_crisis_chat_reaches_the_entity() {
    let (world, desk) = with_desk(|setup| {
        setup.members(GroupKind::Chat, &["ann", "bob"]);
        setup.fire.crisis_entity = Some(address("desk").uri());
    });
    let ann = world.client("ann");
    let invite = ann.invite(FIRE).send();
    let entity = desk.answers();
    ann.established(&invite);
    entity.bye();
    world.client("bob").joins();
    desk.answers();
    assert_eq!(world.joined(), "ann bob desk");
}

#[test]
fn a_crisis_gets_into_a_full_session_whose_entity_can_still_add_people() {
    let (world, desk) = with_desk(|setup| {
        setup.members(GroupKind::Chat, &["ann", "bob", "cat"]);
        setup.fire.max_participants = Some(2);
    });
    let [ann, bob, cat] = world.crew(MANUAL);
    let (_calls, dan) = ([ann.joins(), bob.joins()], world.online("dan", MANUAL));
    cat.calls(urgent(cat.invite(FIRE)));
    desk.answers().request("REFER").add("Refer-To", "<sip:dan@poc.example>").result();
    dan.answers();
    assert_eq!(world.joined(), "ann bob cat desk dan");
}

#[test]
fn each_who_raises_a_crisis_is_warned_if_nobody_answers() {
    for method in ["UPDATE", "INFO", "REFER", "INVITE"] {
        let (world, desk) = with_desk(|_| {});
        let [ann, bob, cat] = world.session();
        urgent(bob.request("UPDATE")).result();
        match method {
            "INVITE" => drop(cat.peer.calls(urgent(cat.peer.invite(FIRE)))),
            _ => drop(urgent(cat.request(method)).add("Refer-To", "<sip:ann@poc.example>").result()),
        }
        desk.declines(486);
        assert_eq!([ann, bob, cat].map(|call| is_warned(&call.peer)), [false, true, true], "{method}");
    }
    let world = World::chat(|_| {});
    let [ann, bob] = ["ann", "bob"].map(|name| world.client(name));
    let _calls = [ann.joins(), bob.calls(urgent(bob.invite(FIRE)))];
    assert!(is_warned(&bob), "no entity is configured");
}

#[test]
fn an_entity_that_never_accepts_its_connect_gives_way_to_the_next() {
    let (world, desk) = with_desk(|setup| setup.fire.crisis_entity = Some(address("dan").uri()));
    let (ann, dan) = (world.client("ann"), world.online("dan", AUTOMATIC));
    dan.pre_establishes();
    let invite = ann.invite(FIRE).send();
    world.wait(1.9);
    dan.declines(480);
    assert!(!ann.is_answered(&invite));
    desk.answers();
    ann.established(&invite);
}

#[test]
fn the_last_entity_rings_for_the_whole_time_even_if_it_has_a_box() {
    let (world, desk) = with_desk(|setup| setup.user("desk").network_box = true);
    let ann = world.client("ann");
    let invite = urgent(ann.invite(FIRE)).send();
    let ringing = desk.expect("INVITE");
    desk.respond(&ringing, 180).send();
    world.wait(59.0);
    desk.accept_with(&ringing, |answer| answer);
    ann.established(&invite);
}

#[test]
fn an_entity_that_vanishes_is_replaced_and_the_crisis_goes_on() {
    let (world, desk) = with_desk(|setup| setup.fire.crisis_entity = Some(address("dan").uri()));
    let (ann, dan) = (world.client("ann"), world.online("dan", MANUAL));
    let invite = ann.invite(FIRE).send();
    let _calls = [dan.answers(), ann.established(&invite)];
    ann.oks("UPDATE");
    dan.vanish();
    world.wait(56.0);
    desk.answers();
    assert!(world.joined() == "ann desk" && !ann.got("UPDATE"));
}

#[test]
fn an_entity_that_calls_in_or_restarts_is_in_the_session_once_and_keeps_its_role() {
    let (world, desk) = with_desk(|_| {});
    let ann = world.client("ann");
    let invite = urgent(ann.invite(FIRE)).send();
    desk.respond(&desk.expect("INVITE"), 180).send();
    desk.joins();
    let call = ann.established(&invite);
    let entity = desk.restarted().joins();
    entity.press(0);
    assert!(
        desk.got("CANCEL") && world.joined() == "ann desk" && call.floor().ends_with("revoke 4, taken desk")
    );
}

#[test]
fn an_entity_that_is_ringing_as_a_member_is_invited_as_the_entity_instead() {
    let (world, desk) =
        with_desk(|setup| setup.members(GroupKind::Prearranged, &["ann", "bob", "cat", "desk"]));
    let [ann, ..] = world.session();
    desk.respond(&desk.expect("INVITE"), 180).send();
    urgent(ann.request("UPDATE").media(MOVED)).result();
    assert!(desk.got("CANCEL") && desk.answers().invite.header("Priority") == "crisisevent");
    assert_eq!(world.joined(), "ann bob cat desk");
}

#[test]
fn a_second_entity_is_not_invited_to_its_own_crisis() {
    let (world, desk) = with_desk(|setup| {
        setup.members(GroupKind::Prearranged, &["desk"]);
        setup.fire.crisis_entity = Some(address("dan").uri());
    });
    assert!(desk.invite(FIRE).result().status == 480 && !desk.got("INVITE") && world.sessions() == 0);
}

#[test]
fn the_entity_pre_empts_a_dispatcher_and_not_the_other_way_round() {
    let (world, desk) = with_desk(|setup| setup.fire.dispatchers = vec![address("ann")]);
    let [ann, bob, _] = world.crew(AUTOMATIC);
    let (dispatcher, fleet) = (ann.calls(ann.invite(FIRE).tags(";+g.poc.dispatcher")), bob.answers());
    urgent(fleet.request("UPDATE")).result();
    let entity = desk.answers();
    entity.press(1);
    dispatcher.press(3);
    assert_eq!(dispatcher.floor(), "granted, revoke 4, taken desk, deny 1");
}

#[test]
fn someone_whom_the_entity_expels_stays_out_while_the_crisis_lasts() {
    let (world, desk) = with_desk(|setup| setup.fire.ends_with_initiator = true);
    let [ann, bob, _cat] = world.session();
    urgent(bob.request("UPDATE")).result();
    let entity = desk.answers();
    entity.request("REFER").add("Refer-To", "<sip:ann@poc.example;method=BYE>").result();
    for back in [ann.peer.invite(FIRE), urgent(world.client("ann").invite(&ann.target()))] {
        assert_refused!(back.result(), 403, "expelled");
    }
    entity.request("UPDATE").add("Priority", "normal").result();
    ann.peer.joins();
}

#[test]
fn a_crisis_over_a_pre_established_session_is_raised_by_an_offer_or_leaves_an_ordinary_call() {
    for by_refer in [false, true] {
        let (world, desk) = with_desk(|setup| setup.members(GroupKind::Chat, &["ann"]));
        let ann = world.online("ann", MANUAL).pre_establishes();
        ann.request("REFER").add("Refer-To", &format!("<{FIRE}>")).result();
        ann.tbcp(Tbcp::Ack { of: CONNECT, reason: 0 });
        let raising = if by_refer {
            ann.request("REFER").add("Refer-To", "<sip:bob@poc.example>")
        } else {
            ann.request("UPDATE").media(MOVED)
        };
        urgent(raising).result();
        desk.answers();
        assert_eq!(world.joined(), "ann desk");
    }
}

#[test]
fn room_is_kept_for_priority_on_every_path() {
    let changes: [fn(&mut Setup); 2] = [|setup| setup.config.max_sessions = 2, |setup| setup.ports = 200];
    for change in changes {
        let (world, desk) = with_desk(|setup| {
            setup.with_next_hop();
            change(setup);
        });
        let ([ann, bob, _], dan, focus) = (world.crew(MANUAL), world.client("dan"), world.core_network());
        let refusal = std::iter::repeat_with(|| focus.invites("cat").send())
            .find_map(|invite| focus.responses_to(&invite, |status| status >= 200));
        assert_eq!(refusal.unwrap().0.status, 503);
        dan.invite(FACTORY).list(&["bob"]).government(0).send();
        assert!(bob.got("INVITE"));
        focus.invites("bob").government(0).send();
        dan.invite("sip:crew@far.example").government(0).send();
        urgent(ann.invite(FIRE)).send();
        assert!(bob.got("INVITE") && focus.got("INVITE") && desk.got("INVITE"));
    }
}

#[test]
fn a_session_outlives_an_initiator_whom_government_use_displaces() {
    let (world, _desk) = with_desk(|setup| {
        setup.members(GroupKind::Prearranged, &["ann", "bob", "dan"]);
        (setup.fire.max_participants, setup.fire.ends_with_initiator) = (Some(2), true);
        setup.user("bob").qoe = QoeProfile::Premium;
    });
    let (ann, bob, dan) = (world.client("ann"), world.online("bob", AUTOMATIC), world.client("dan"));
    let _calls = [ann.joins(), bob.accept_with(&bob.expect("INVITE"), |answer| answer.qoe("premium"))];
    dan.calls(dan.invite(FIRE).government(0));
    assert!(ann.got("BYE") && world.joined() == "bob dan");
}

#[test]
fn nobody_expels_the_entity_or_the_raiser_while_the_entity_rings() {
    let (world, _desk) = with_desk(|_| {});
    let [ann, bob, _cat] = world.session();
    urgent(bob.request("UPDATE")).result();
    for name in ["desk", "bob"] {
        let expulsion = ann.request("REFER").add("Refer-To", &format!("<sip:{name}@poc.example;method=BYE>"));
        assert_refused!(expulsion.result(), 403, "crisis");
    }
}

#[test]
fn a_crisis_by_refer_that_wants_no_reports_is_still_told_of_its_failure() {
    let (world, desk) = with_desk(|_| {});
    let ann = world.online("ann", MANUAL);
    let refer = ann.pre_establishes().request("REFER").add("Refer-To", &format!("<{FIRE}>"));
    urgent(refer).add("Refer-Sub", "false").result();
    desk.declines(486);
    assert!(is_warned(&ann));
}

#[test]
fn a_raiser_whose_radio_dies_keeps_its_crisis_and_is_called_back() {
    for entity_answers_first in [true, false] {
        let (world, desk) = with_desk(|setup| setup.members(GroupKind::Chat, &["ann"]));
        let ann = world.online("ann", MANUAL);
        urgent(ann.joins().request("UPDATE")).result();
        let ringing = desk.expect("INVITE");
        let answer = || desk.accept_with(&ringing, |answer| answer);
        let entity = entity_answers_first.then(answer);
        let back = ann.restarted();
        back.registration().add("Expires", "0").result();
        back.register("");
        entity.unwrap_or_else(answer);
        assert_eq!(back.answers().invite.header("Priority"), "crisisevent");
        assert_eq!(world.joined(), "desk ann");
    }
}

#[test]
fn a_raiser_that_calls_in_again_is_warned_if_nobody_answers() {
    let (world, desk) = with_desk(|setup| setup.members(GroupKind::Chat, &["ann", "bob"]));
    let (ann, _bob) = (world.online("ann", MANUAL), world.client("bob").joins());
    urgent(ann.joins().request("UPDATE")).result();
    let back = ann.restarted();
    back.registration().add("Expires", "0").result();
    back.register("");
    back.joins();
    while back.got("UPDATE") {}
    desk.declines(486);
    assert!(is_warned(&back));
}

#[test]
fn a_group_s_profile_keeps_out_neither_the_raiser_nor_the_entity() {
    let (world, desk) = with_desk(|setup| setup.fire.qoe = Some(QoeProfile::Premium));
    let ann = world.client("ann");
    let invite = urgent(ann.invite(FIRE)).send();
    desk.answers();
    ann.established(&invite);
}

#[test]
fn an_entity_that_is_in_the_session_but_dead_or_is_removed_gives_way_to_the_next() {
    for is_dead in [true, false] {
        let (world, desk) = with_desk(|_| {});
        let [ann, bob, _cat] = world.session();
        world.edit_fire(&["ann", "bob", "cat"], |fire| fire.crisis_entity = Some(address("bob").uri()));
        if is_dead {
            bob.peer.vanish();
        }
        urgent(ann.request("UPDATE")).result();
        world.wait(8.1);
        if !is_dead {
            assert!(!desk.got("INVITE"));
            world.edit("bob", |directory| directory.remove(&address("bob")));
        }
        desk.answers();
        assert_eq!(world.joined(), "ann cat desk");
    }
}

#[test]
fn government_use_does_not_displace_a_raiser() {
    let (world, _desk) = with_desk(|setup| {
        setup.members(GroupKind::Chat, &["ann", "bob", "dan"]);
        setup.fire.max_participants = Some(2);
    });
    let [ann, bob] = ["ann", "bob"].map(|name| world.client(name).joins());
    [&ann, &bob].iter().for_each(|raiser| drop(urgent(raiser.request("UPDATE")).result()));
    let dan = world.client("dan");
    dan.invite(FIRE).government(0).result();
    assert!(world.joined().starts_with("ann bob"));
}

#[test]
fn no_release_rule_ends_a_session_while_government_use_is_in_it() {
    for has_dispatcher in [true, false] {
        let (world, _desk) = with_desk(|setup| {
            setup.members(GroupKind::Prearranged, &["ann", "bob", "cat", "dan"]);
            setup.fire.ends_with_initiator = true;
            setup.fire.dispatchers = has_dispatcher.then(|| address("ann")).into_iter().collect();
        });
        let ([ann, bob, cat], dan) = (world.crew(AUTOMATIC), world.client("dan"));
        let ann = ann.calls(ann.invite(FIRE).tags(";+g.poc.dispatcher"));
        let (_others, dan) = ([bob.answers(), cat.answers()], dan.calls(dan.invite(FIRE).government(0)));
        ann.bye();
        world.wait(100.0);
        assert_eq!(world.joined(), "bob cat dan");
        dan.bye();
        world.wait(31.0);
        assert_eq!(world.sessions(), 0);
    }
}

#[test]
fn what_has_changed_during_a_crisis_counts_when_it_ends() {
    for is_removed in [false, true] {
        let (world, desk) =
            with_desk(|setup| setup.members(GroupKind::Prearranged, &["ann", "bob", "cat", "dan"]));
        let [ann, ..] = world.session();
        urgent(ann.request("UPDATE")).result();
        let (entity, dan) = (desk.answers(), world.online("dan", MANUAL));
        if is_removed {
            world.edit("fire", |directory| directory.remove(&address("fire")));
        }
        assert!(!dan.got("INVITE") && world.sessions() == 1);
        entity.bye();
        assert_eq!((dan.got("INVITE"), world.sessions()), (!is_removed, usize::from(!is_removed)));
    }
}
