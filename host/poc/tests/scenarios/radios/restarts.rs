//! A radio is one participant, however often it calls, and what it leaves behind ends.

use talkburst_sip::Transport;

use crate::assert_refused;
use crate::world::*;

fn answer_mode(world: &World, bob: &Peer) -> String {
    world.focus().invites("bob").send();
    bob.declines(486).header("Answer-Mode")
}

#[test]
fn a_new_call_takes_the_old_one_s_place_in_a_full_chat_and_the_talker_goes_on() {
    for instance in ["", INSTANCE] {
        let world = World::chat(|setup| {
            (setup.fire.max_participants, setup.fire.ends_with_initiator) = (Some(2), true)
        });
        let (ann, bob) = (world.client("ann"), world.client("bob"));
        let old = ann.calls(ann.invite(FIRE).tags(instance));
        let talker = bob.joins();
        talker.press(0);
        let back = if instance.is_empty() { ann.restarted() } else { ann.moved_to("127.0.0.99") };
        let new = back.calls(back.invite(FIRE).tags(instance));
        talker.talk(1);
        assert_eq!(
            (world.joined(), new.heard(), talker.floor()),
            ("bob ann".into(), vec![1], "idle, granted".into())
        );
        assert_eq!(ann.expect("BYE").header("Call-ID"), old.invite.header("Call-ID"));
        assert_refused!(world.client("ann").invite(FIRE).result(), 486, "102 ");
    }
}

#[test]
fn a_call_without_the_instance_is_known_by_its_registration() {
    let world = World::chat(|_| {});
    let ann = world.client("ann");
    ann.register(INSTANCE);
    ann.calls(ann.invite(FIRE).set("Contact", &format!("<sip:other@{};ob>", ann.socket)));
    let back = ann.restarted().moved_to("127.0.0.99");
    back.register(INSTANCE);
    back.joins();
    assert_eq!(world.joined(), "ann");
}

#[test]
fn two_instances_with_one_private_contact_are_two_devices() {
    let world = World::new();
    let contact =
        |number| format!("<sip:bob@127.0.0.77>;+g.poc.talkburst;+sip.instance=\"<urn:uuid:{number}>\"");
    let listed =
        [1, 2].map(|number| world.client("bob").registration().set("Contact", &contact(number)).result());
    assert_eq!(listed[1].headers.list("Contact").count(), 2);
}

#[test]
fn unregistering_and_registering_anew_ends_its_calls_but_not_its_twin_s() {
    for contact in [None, Some("*")] {
        let world = World::chat(|_| {});
        let [bob, twin] = [(); 2].map(|()| world.online("bob", AUTOMATIC));
        let _calls = [bob.joins(), twin.joins()];
        let back = bob.restarted();
        let unregister = back.registration().add("Expires", "0");
        contact.into_iter().fold(unregister, |request, contact| request.set("Contact", contact)).result();
        back.register("");
        assert!(bob.got("BYE"));
        assert_eq!(answer_mode(&world, &back), "Auto");
        // A wildcard has unregistered the twin too, which must then show that it still has its call.
        if contact.is_some() {
            twin.oks("UPDATE");
            twin.register("");
            twin.oks("UPDATE");
        }

        world.wait(60.0);

        assert_eq!(world.joined(), "bob");
    }
}

#[test]
fn a_new_call_id_alone_ends_only_the_calls_that_the_device_has_forgotten() {
    for (answer, stays) in [(Some(200), true), (Some(405), true), (Some(481), false), (None, false)] {
        let world = World::chat(|_| {});
        let bob = world.online("bob", AUTOMATIC);
        bob.calls(bob.invite(FIRE).without("Allow"));
        bob.restarted().register("");
        assert_eq!(answer_mode(&world, &bob), "Auto");
        let probe = bob.expect("OPTIONS");
        answer.into_iter().for_each(|status| drop(bob.respond(&probe, status).send()));
        world.wait(4.0);
        assert_eq!(world.sessions(), usize::from(stays), "{answer:?}");
    }
}

#[test]
fn a_device_that_answers_any_options_is_found_out_by_update() {
    let world = World::chat(|_| {});
    let bob = world.online("bob", AUTOMATIC);
    bob.joins();
    bob.restarted().register("");
    bob.oks("OPTIONS");
    bob.respond(&bob.expect("UPDATE"), 481).send();
    assert_eq!(world.sessions(), 0);
}

#[test]
fn a_pre_established_session_that_was_left_behind_costs_no_call() {
    for instance in ["", INSTANCE] {
        let world = World::new();
        let bob = world.client("bob");
        bob.register(instance);
        bob.publish(AUTOMATIC);
        let old = bob.pre_establishes();
        let back = bob.restarted().moved_to("127.0.0.99");
        back.register(instance);
        back.publish(AUTOMATIC);
        assert_eq!(
            (answer_mode(&world, &back), old.floor().is_empty()),
            ("Auto".into(), !instance.is_empty())
        );
    }
}

#[test]
fn the_oldest_contact_gives_way_to_the_seventeenth() {
    let world = World::new();
    let devices = [(); 17].map(|()| world.online("bob", MANUAL));
    world.focus().invites("bob").send();
    assert!(!devices[0].got("INVITE") && devices[1..].iter().all(|device| device.got("INVITE")));
}

#[test]
fn a_device_that_restarts_or_moves_while_it_is_being_invited_is_invited_again() {
    for has_rung in [false, true] {
        let world = World::new();
        let (bob, focus) = (world.client("bob"), world.focus());
        bob.register(INSTANCE);
        bob.publish(MANUAL);
        let invite = focus.invites("bob").send();
        let first = bob.expect("INVITE");
        let back = if has_rung {
            bob.respond(&first, 180).send();
            bob.restarted()
        } else {
            bob.moved_to("127.0.0.99")
        };
        back.register(INSTANCE);
        back.register(INSTANCE);
        back.answers();
        focus.established(&invite);
        assert!(!back.got("INVITE"));
    }
}

#[test]
fn a_request_that_is_lost_with_its_connection_is_sent_once_more() {
    let world = World::new();
    let (bob, focus) = (Peer { transport: Transport::Tcp, ..world.client("bob") }, world.focus());
    bob.register("");
    bob.publish(MANUAL);
    let invite = focus.invites("bob").send();
    for _ in 0..2 {
        bob.expect("INVITE");
        world.network().core.connection_closed(Transport::Tcp, bob.socket);
        world.wait(0.3);
    }
    assert_eq!((focus.final_to(&invite).status, bob.got("INVITE")), (504, false));
}

fn invites_to_crew(focus: &Peer, session: &str) -> talkburst_sip::Request {
    focus
        .invites("bob")
        .set("P-Asserted-Identity", "<sip:crew@far.example;session=prearranged>")
        .set("Contact", &format!("<sip:{session}@{};session=prearranged>;isfocus", focus.socket))
        .send()
}

#[test]
fn a_device_is_in_a_remote_session_at_most_once() {
    let world = World::with(Setup::with_next_hop);
    let (bob, far) = (world.online("bob", MANUAL), world.core_network());
    let crossed = invites_to_crew(&far, "s1");
    bob.respond(&bob.expect("INVITE"), 180).send();
    let own = bob.invite("sip:crew@far.example").send();
    assert!(far.final_to(&crossed).status == 486 && bob.got("CANCEL"));
    assert_refused!(far.final_to(&invites_to_crew(&far, "s1")), 486, "in this session already");
    let first = far.accept_with(&far.expect("INVITE"), |answer| {
        answer.set("Contact", "<sip:s1@127.0.0.1:5900>;isfocus")
    });
    bob.established(&own);
    assert_eq!(far.final_to(&invites_to_crew(&far, "s1")).status, 486);

    bob.restarted().invite("sip:crew@far.example").send();
    assert_eq!(far.oks("BYE").header("Call-ID"), first.invite.header("Call-ID"));
    far.accept_with(&far.expect("INVITE"), |answer| answer.set("Contact", "<sip:s1@127.0.0.1:5900>;isfocus"));
    invites_to_crew(&far, "s2");
    assert!(far.got("BYE") && bob.got("INVITE"), "the focus has a new session, so it has lost the old one");
}

#[test]
fn a_device_that_called_before_it_had_registered_takes_its_own_place() {
    let world = World::chat(|_| {});
    let ann = world.client("ann");
    ann.joins();
    ann.register(INSTANCE);
    ann.joins();
    assert!(world.joined() == "ann" && ann.got("BYE"));
}

#[test]
fn a_device_that_restarts_while_it_is_invited_still_answers_automatically() {
    let world = World::new();
    let bob = world.client("bob");
    bob.register(INSTANCE);
    bob.publish(AUTOMATIC);
    world.focus().invites("bob").send();
    let back = bob.restarted().moved_to("127.0.0.99");
    back.register(INSTANCE);
    assert_eq!(back.expect("INVITE").header("Answer-Mode"), "Auto");
}

#[test]
fn whoever_answers_a_caller_that_has_restarted_is_soon_released() {
    let world = World::new();
    let (ann, bob) = (world.online("ann", MANUAL), world.online("bob", MANUAL));
    ann.invite(FACTORY).list(&["bob"]).send();
    ann.restarted().register("");
    bob.answers();
    world.wait(4.1);
    assert!(bob.got("BYE"));
}

#[test]
fn a_device_that_answers_for_the_contact_it_had_before_a_restart_is_known_by_its_new_one() {
    let world = World::new();
    let (ann, bob) = (world.client("ann"), world.client("bob"));
    let old = format!("<sip:old@{}>;+g.poc.talkburst", bob.socket);
    assert_eq!(bob.registration().set("Contact", &old).result().status, 200);
    bob.publish(MANUAL);
    let invite = ann.invite(FIRE).send();
    let (ringing, bob) = (bob.expect("INVITE"), bob.restarted());
    bob.register("");
    bob.accept_with(&ringing, |answer| answer);
    ann.established(&invite);
    bob.joins();
    assert_eq!(world.joined(), "ann bob");
}
