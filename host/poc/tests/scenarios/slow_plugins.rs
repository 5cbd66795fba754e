//! Plugins that take their time. With `SLOW_PLUGINS` set, every other scenario has them on all hooks too.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use talkburst_poc::{GroupKind, QoeProfile, User};
use talkburst_policy::fixtures::{self, Fixture};
use talkburst_policy::{Hook, OnFailure, Outcome};

use crate::assert_refused;
use crate::world::*;

/// Its slow plugin finishes only when the test says so.
fn world_with(plugin: Fixture, change: impl FnOnce(&mut Setup)) -> World {
    let world = World::with(|setup| {
        setup.config.crisis_entity = Some(address("desk").uri());
        change(setup);
    });
    world.plugins.load("p", &slow(plugin)).unwrap();
    world.network().jobs = Some(Default::default());
    world
}

fn slow_on(hook: Hook) -> World {
    world_with(Fixture::new(hook), |_| {})
}

fn running(world: &World) -> usize {
    world.network().jobs.as_ref().unwrap().len()
}

fn waiting(world: &World) -> usize {
    world.network().core.waiting_decisions()
}

/// Lets one of the running jobs finish, counted from the oldest.
fn finish(world: &World, position: usize) {
    let job = world.network().jobs.as_mut().unwrap().remove(position).unwrap();
    world.network().finish(job);
}

fn finish_all(world: &World) {
    while running(world) > 0 {
        finish(world, 0);
    }
}

/// The cause of each failure from now on.
fn failures(world: &World) -> Arc<Mutex<Vec<String>>> {
    let causes = Arc::<Mutex<Vec<_>>>::default();
    let seen = causes.clone();
    world.plugins.on_decision(move |decision| {
        if let Outcome::Failed(cause) = &decision.steps[0].outcome {
            seen.lock().unwrap().push(cause.clone());
        }
    });
    causes
}

fn large_group(setup: &mut Setup) {
    let names: Vec<_> = (0..60).map(|number| format!("u{number}")).collect();
    setup.users.extend(names.iter().map(|name| User::new(address(name))));
    setup.members(
        GroupKind::Prearranged,
        &["ann"].into_iter().chain(names.iter().map(String::as_str)).collect::<Vec<_>>(),
    );
}

fn members(world: &World) -> Vec<Peer> {
    (0..60).map(|number| world.online(&format!("u{number}"), MANUAL)).collect()
}

#[test]
fn only_the_call_that_asked_waits_and_members_are_invited_as_their_verdicts_come() {
    let world = world_with(Fixture::answer_mode(fixtures::MANUAL).only_for_groups(), |_| {});
    let ([ann, bob, cat], [dan, desk]) =
        (world.crew(AUTOMATIC), ["dan", "desk"].map(|name| world.online(name, AUTOMATIC)));
    let invite = ann.invite(FIRE).send();
    let other = dan.invite(FACTORY).list(&["desk"]).send();
    let (_desk, _dan) = (desk.answers(), dan.established(&other));
    assert!(!bob.got("INVITE") && !cat.got("INVITE"));

    finish(&world, 0);
    let (bob, _ann) = (bob.answers(), ann.established(&invite));
    assert_eq!((bob.invite.header("Answer-Mode").as_str(), cat.got("INVITE")), ("Manual;Require", false));
    finish(&world, 0);
    assert!(cat.got("INVITE"));
}

#[test]
fn a_member_goes_through_all_its_hooks_before_the_next_one_begins() {
    let world = world_with(Fixture::new(Hook::FloorPolicy), large_group);
    world.plugins.load("q", &slow(Fixture::new(Hook::AnswerMode))).unwrap();
    let members = members(&world);
    world.client("ann").invite(FIRE).send();
    // The caller's rights, and then two questions for each.
    (0..7).for_each(|_| finish(&world, 0));
    assert_eq!(members.iter().filter(|member| member.got("INVITE")).count(), 3);
}

#[test]
fn a_call_is_cancelled_while_it_waits_for_any_hook_and_nothing_comes_of_the_verdict() {
    use Hook::{Admission, AnswerMode, BoxRouting, FloorPolicy, MemberSelection, QoeAuthorization};
    for hook in [Admission, AnswerMode, BoxRouting, FloorPolicy, MemberSelection, QoeAuthorization] {
        let world = slow_on(hook);
        let [ann, bob, _] = world.crew(MANUAL);
        let invite = ann.invite(FIRE).send();
        assert!(waiting(&world) > 0, "{hook}");
        ann.cancel(&invite);
        assert_eq!(waiting(&world), 0, "{hook}");
        finish_all(&world);
        assert!(!bob.got("INVITE") && world.sessions() == 0, "{hook}");
    }
}

#[test]
fn a_crisis_or_priority_call_gets_a_thread_at_once_and_a_false_claim_does_not() {
    let world = world_with(Fixture::new(Hook::QoeAuthorization), |setup| {
        large_group(setup);
        (setup.user("dan").qoe, setup.user("dan").wps) = (QoeProfile::GovernmentUse, Some(1));
    });
    for member in members(&world) {
        member.invite(FIRE).send();
    }
    world.client("bob").invite(FIRE).government(1).send();
    assert_eq!((running(&world), waiting(&world)), (32, 61));

    let [ann, dan, cat, desk] = ["ann", "dan", "cat", "desk"].map(|name| world.online(name, MANUAL));
    for (invite, callee) in [
        (ann.invite(FIRE).add("Priority", "crisisevent"), &desk),
        (dan.invite(FACTORY).list(&["cat"]).government(1), &cat),
    ] {
        invite.send();
        while running(&world) > 32 {
            finish(&world, 32);
        }
        assert!(callee.got("INVITE"));
    }
    assert_eq!(waiting(&world), 61);
}

#[test]
fn neither_a_large_group_nor_a_busy_caller_takes_the_threads_of_others() {
    let world = world_with(Fixture::new(Hook::AnswerMode), |setup| {
        large_group(setup);
        setup.config.cores = 2;
    });
    let (_members, [ann, bob, cat]) = (members(&world), world.crew(MANUAL));
    ann.invite(FIRE).send();
    assert_eq!(running(&world), 2);
    (0..40).for_each(|_| drop(bob.invite(FACTORY).list(&["ann"]).send()));
    assert_eq!(running(&world), 6);
    cat.invite(FACTORY).list(&["bob"]).send();
    finish(&world, 6);
    assert!(bob.got("INVITE"));
}

#[test]
fn past_the_limit_on_its_whole_wait_a_call_goes_on_as_after_a_failure() {
    let world = world_with(Fixture::new(Hook::AnswerMode), large_group);
    world.plugins.load("q", &slow(Fixture::new(Hook::Admission))).unwrap();
    let (members, failures) = (members(&world), failures(&world));
    let invited = || members.iter().filter(|member| member.got("INVITE")).count();
    world.client("ann").invite(FIRE).send();
    world.wait(1.5);
    (0..2).for_each(|_| finish(&world, 0));
    world.wait(0.499);
    assert_eq!(invited(), 1);
    world.wait(0.001);
    assert_eq!(waiting(&world), 0);
    assert!(members[1..].iter().all(|member| member.got("INVITE")));
    assert_eq!(
        *failures.lock().unwrap(),
        vec!["the call had waited 2000 ms for plugins, which is its limit"; 59]
    );
}

#[test]
fn ringing_is_no_waiting_and_a_late_plugin_that_fails_closed_refuses_all_but_a_crisis() {
    let world = world_with(Fixture::new(Hook::BoxRouting), |setup| {
        setup.policy.plugins.entry("p".into()).or_default().on_failure = OnFailure::Reject;
        setup.config.plugin_wait = Duration::from_millis(500);
    });
    let (focus, bob) = (world.focus(), world.online("bob", MANUAL));
    let invite = focus.invites("bob").send();
    finish_all(&world);
    let ringing = bob.expect("INVITE");
    bob.respond(&ringing, 180).send();
    world.wait(10.0);
    bob.respond(&ringing, 486).send();
    assert_eq!(waiting(&world), 1);
    finish_all(&world);
    assert_eq!(focus.final_to(&invite).status, 486);

    let invites = [focus.invites("bob").send(), focus.invites("bob").add("Priority", "crisisevent").send()];
    world.wait(0.5);
    assert_refused!(focus.final_to(&invites[0]), 403, "a policy failure");
    assert_eq!(bob.expect("INVITE").header("Priority"), "crisisevent");
}

#[test]
fn in_a_full_queue_the_caller_with_the_most_questions_gives_way() {
    let world = world_with(Fixture::answer_mode(fixtures::MANUAL), |setup| {
        large_group(setup);
        setup.config.max_waiting_decisions = 10;
    });
    let (members, [ann, bob, cat], failures) = (members(&world), world.crew(AUTOMATIC), failures(&world));
    ann.invite(FIRE).send();
    world.wait(0.0);
    assert_eq!(members.iter().filter(|member| member.got("INVITE")).count(), 50);

    bob.invite(FACTORY).list(&["cat"]).send();
    assert_eq!(waiting(&world), 10);
    finish(&world, 1);
    assert_eq!(cat.expect("INVITE").header("Answer-Mode"), "Manual;Require");
    assert_eq!(*failures.lock().unwrap(), vec!["the queue of waiting decisions was full"; 51]);
}

#[test]
fn two_who_call_a_group_while_both_wait_share_one_session_and_no_question_is_asked_twice() {
    let world = slow_on(Hook::MemberSelection);
    let [ann, bob, cat] = world.crew(MANUAL);
    let invites = [ann.invite(FIRE).send(), bob.invite(FIRE).send()];
    finish_all(&world);
    let _calls = (ann.established(&invites[0]), bob.established(&invites[1]), cat.answers());
    let stock = world.plugins.status().pop().unwrap();
    assert_eq!((world.sessions(), stock.hooks[Hook::Admission as usize].1.asked), (1, 2));
}

#[test]
fn a_request_within_a_call_is_not_overtaken_and_the_call_s_end_does_not_wait() {
    let world = slow_on(Hook::CrisisEntity);
    let ([ann, bob, _cat], desk) = (world.session(), world.online("desk", MANUAL));
    let requests = [ann.request("UPDATE").add("Priority", "crisisevent").send(), ann.request("INFO").send()];
    assert!(!requests.iter().any(|request| ann.peer.is_answered(request)));
    let abandoned = bob.request("UPDATE").add("Priority", "crisisevent").send();
    bob.bye();
    assert_eq!(bob.peer.final_to(&abandoned).status, 487);

    finish_all(&world);
    assert_eq!(requests.map(|request| ann.peer.final_to(&request).status), [200, 200]);
    assert_eq!(desk.copies_of("INVITE").unwrap().1, 1);
}

#[test]
fn an_entity_that_is_present_cuts_in_before_its_new_rights_have_come() {
    let world = World::with(|setup| setup.config.crisis_entity = Some(address("cat").uri()));
    let [ann, _bob, cat] = world.session();
    world.plugins.load("p", &slow(Fixture::new(Hook::FloorPolicy))).unwrap();
    world.network().jobs = Some(Default::default());
    ann.press(1);
    assert_eq!(ann.request("UPDATE").add("Priority", "crisisevent").result().status, 200);
    cat.floor();
    cat.press(3);
    assert!(cat.floor().to_lowercase().starts_with("granted") && waiting(&world) == 1);
}

#[test]
fn a_stop_refuses_what_still_waits() {
    let world = slow_on(Hook::Admission);
    let ann = world.client("ann");
    let invite = ann.invite(FIRE).send();
    world.network().core.end_everything();
    world.wait(0.0);
    assert_eq!(ann.final_to(&invite).status, 503);
}

#[test]
fn a_register_that_waits_is_not_overtaken_by_its_user_s_next() {
    let world = world_with(Fixture::new(Hook::QoeAuthorization), |setup| {
        (setup.user("bob").qoe, setup.user("bob").wps) = (QoeProfile::GovernmentUse, Some(1));
    });
    let [ann, bob, cat] = world.crew(MANUAL);
    let off = bob.registration().set("Expires", "0").add("Resource-Priority", "wps.1").send();
    let on = bob.registration().send();
    assert!(!bob.is_answered(&on) && cat.registration().result().status == 200);
    finish_all(&world);
    assert_eq!([off, on].map(|request| bob.final_to(&request).status), [200, 200]);
    ann.invite(FACTORY).list(&["bob"]).send();
    finish_all(&world);
    assert!(bob.got("INVITE"));
}

#[test]
fn a_caller_who_leaves_a_session_that_goes_on_frees_its_place_at_once() {
    let world = World::new();
    let [ann, _bob, _cat] = world.session();
    world.plugins.load("p", &slow(Fixture::new(Hook::QoeAuthorization))).unwrap();
    world.network().jobs = Some(Default::default());
    ann.request("BYE").add("Resource-Priority", "wps.1").result();
    assert_eq!(world.network().core.sessions()[0].participants.len(), 2);
}

#[test]
fn a_crisis_displaces_what_its_own_caller_is_waiting_for() {
    let world = World::with(|setup| setup.config.crisis_entity = Some(address("desk").uri()));
    let ([ann, _bob, _cat], desk) = (world.crew(MANUAL), world.online("desk", MANUAL));
    let standing = ann.calls(ann.invite(FACTORY));
    world.plugins.load("p", &slow(Fixture::new(Hook::Admission))).unwrap();
    world.network().jobs = Some(Default::default());
    let refer = || standing.request("REFER").add("Refer-To", &format!("<{FIRE}>")).add("Refer-Sub", "false");
    assert_eq!(refer().result().status, 202);
    assert_eq!(refer().add("Priority", "crisisevent").result().status, 202);
    assert_eq!(refer().add("Priority", "crisisevent").result().status, 491);
    finish_all(&world);
    assert_eq!((desk.expect("INVITE").header("Priority").as_str(), world.sessions()), ("crisisevent", 1));
}

#[test]
fn a_plugin_that_fails_closed_keeps_nobody_out_of_a_session_that_has_become_a_crisis() {
    let world = World::with(|setup| {
        setup.members(GroupKind::Chat, &["ann", "bob"]);
        setup.config.crisis_entity = Some(address("desk").uri());
    });
    let ([ann, bob, _], desk) = (world.crew(MANUAL), world.online("desk", MANUAL));
    let ann = ann.calls(ann.invite(FIRE));
    let mut options = talkburst_policy::PolicyOptions::default();
    options.plugins.entry("absent".into()).or_default().on_failure = OnFailure::Reject;
    world.plugins.reconfigure(options).unwrap();
    assert_refused!(bob.invite(FIRE).result(), 403, "a policy failure");

    assert_eq!(ann.request("UPDATE").add("Priority", "crisisevent").result().status, 200);
    let _desk = desk.answers();
    assert_eq!(bob.invite(FIRE).result().status, 200);
}

#[test]
fn a_crisis_overtakes_an_ordinary_request_of_its_own_call() {
    let world = World::with(|setup| setup.config.crisis_entity = Some(address("desk").uri()));
    let ([_ann, bob, _cat], desk) = (world.session(), world.online("desk", MANUAL));
    world.plugins.load("p", &slow(Fixture::new(Hook::QoeAuthorization))).unwrap();
    world.network().jobs = Some(Default::default());
    let ordinary = bob.request("INFO").add("Resource-Priority", "wps.1").send();
    assert_eq!(bob.request("UPDATE").add("Priority", "crisisevent").result().status, 200);
    assert_eq!(bob.peer.final_to(&ordinary).status, 487);
    finish_all(&world);
    assert!(desk.got("INVITE"));
}
