//! Automatic and manual answer on demand (7.3.2.2 step 14, 7.3.2.2.1, 7.3.2.2.3).

use serde_json::json;
use talkburst_policy::fixtures::Fixture;
use talkburst_policy::{Hook, OnFailure};

use crate::assert_refused;
use crate::world::*;

#[test]
fn an_automatic_answer_is_unconfirmed_at_once_and_confirmed_by_the_client() {
    let world = World::new();
    let (bob, focus) = (world.online("bob", AUTOMATIC), world.focus());
    let invite = focus.invites("bob").send();
    let progress = focus.response(&invite, 183);
    assert_eq!(
        (progress.header("P-Answer-State"), progress.header("Require")),
        ("Unconfirmed".into(), String::new())
    );
    let callee = bob.answers();
    assert_eq!(callee.invite.header("Answer-Mode"), "Auto");
    assert_eq!(focus.established(&invite).answer.header("P-Answer-State"), "Confirmed");
}

#[test]
fn a_reliable_183_is_repeated_and_holds_the_200_until_its_prack() {
    let world = World::new();
    let (bob, focus) = (world.online("bob", AUTOMATIC), world.focus());
    let invite = focus.invites("bob").add("Supported", "100rel").send();
    bob.answers();
    world.wait(16.0);
    let (progress, copies) = focus.responses_to(&invite, |status| status == 183).unwrap();
    assert_eq!((copies, progress.header("Require")), (6, "100rel".into()));
    assert!(!focus.is_answered(&invite));

    let early = Call::new(&focus, invite.clone(), progress.clone(), true, None);
    assert_eq!(early.request("PRACK").add("RAck", "1 1 INVITE").result().status, 481);
    assert_eq!(
        early.request("PRACK").add("RAck", &format!("{} 1 INVITE", progress.header("RSeq"))).result().status,
        200
    );
    focus.established(&invite);
}

#[test]
fn a_prack_that_never_comes_ends_the_call() {
    let world = World::new();
    let (bob, focus) = (world.online("bob", AUTOMATIC), world.focus());
    let invite = focus.invites("bob").add("Require", "100rel").send();
    bob.answers();
    world.wait(32.0);
    assert_eq!(focus.final_to(&invite).status, 504);
    bob.oks("BYE");
}

#[test]
fn a_manual_answer_rings_and_passes_on_a_refusal() {
    let world = World::new();
    let (bob, focus) = (world.online("bob", MANUAL), world.focus());
    let invite = focus.invites("bob").send();
    let ringing = bob.expect("INVITE");
    assert_eq!(ringing.header("Answer-Mode"), "Manual;Require");
    bob.respond(&ringing, 180).send();
    focus.response(&invite, 180);
    bob.respond(&ringing, 603).add("Warning", "399 phone \"not now\"").send();
    assert_refused!(focus.final_to(&invite), 603, "not now");
}

#[test]
fn automatic_answer_needs_all_four_conditions_and_no_other_session() {
    let world = World::with(|setup| {
        setup.user("cat").accept_from.clear();
        setup.user("dan").accept_media = Some(vec!["audio".into()]);
    });
    let [bob, cat, dan] = ["bob", "cat", "dan"].map(|name| world.online(name, AUTOMATIC));
    let focus = world.focus();
    for (invite, callee, mode) in [
        (focus.invites("bob").add("Answer-Mode", "MANUAL; Require"), &bob, "Manual;Require"),
        (focus.invites("bob").add("Answer-Mode", "Manual"), &bob, "Auto"),
        (focus.invites("cat"), &cat, "Manual;Require"),
        (focus.invites("dan").media(VIDEO), &dan, "Manual;Require"),
        (focus.invites("dan"), &dan, "Auto"),
    ] {
        invite.send();
        assert_eq!(callee.declines(486).header("Answer-Mode"), mode);
    }
    focus.invites("bob").send();
    let first = bob.answers();
    focus.invites("bob").send();
    assert_eq!(bob.declines(486).header("Answer-Mode"), "Manual;Require");
    first.bye();
    focus.invites("bob").send();
    assert_eq!(bob.declines(486).header("Answer-Mode"), "Auto");
}

#[test]
fn manual_answer_override_must_be_authorised() {
    let world = World::with(|setup| setup.user("ann").may_override_answer_mode = true);
    let (bob, focus) = (world.online("bob", MANUAL), world.focus());
    let overriding = || focus.invites("bob").add("Priv-Answer-Mode", "auto");
    assert_refused!(overriding().result(), 403, "121 Function not allowed due to manual answer override");

    let invite = overriding().set("P-Asserted-Identity", "<sip:ann@poc.example>").send();
    focus.response(&invite, 183);
    let sent = bob.expect("INVITE");
    assert_eq!((sent.header("Priv-Answer-Mode"), sent.header("Answer-Mode")), ("Auto".into(), String::new()));
}

#[test]
fn one_session_too_many_gets_104_and_the_client_a_bye() {
    let world = World::with(|setup| setup.user("bob").max_sessions = 1);
    let bob =
        world.online("bob", "<sss-settings><simultaneous-sessions-support active=\"true\"/></sss-settings>");
    let focus = world.focus();
    let [_, second] = [(); 2].map(|()| (focus.invites("bob").send(), bob.answers()));
    assert_refused!(focus.final_to(&second.0), 486, "104 Too many Simultaneous PoC Sessions");
    assert_eq!(bob.oks("BYE").header("Call-ID"), second.1.invite.header("Call-ID"));
}

#[test]
fn a_call_for_a_dispatcher_needs_a_contact_that_is_one() {
    let world = World::new();
    let (bob, focus) = (world.online("bob", MANUAL), world.focus());
    let invite = || focus.invites("bob").add("Accept-Contact", "*;+g.poc.dispatcher;require;explicit");
    assert_refused!(
        invite().result(),
        480,
        "399 poc.example \"Client not supporting the PoC Dispatcher capability\""
    );
    let console = world.client("bob");
    console.register(";+g.poc.dispatcher");
    bob.register("");
    invite().send();
    assert!(console.got("INVITE") && !bob.got("INVITE"));
}

#[test]
fn a_plugin_s_verdict_goes_on_the_wire() {
    let world = World::new();
    let (bob, focus) = (world.online("bob", MANUAL), world.focus());
    world.says(Hook::AnswerMode, json!("automatic"));
    focus.invites("bob").send();
    assert_eq!(bob.declines(486).header("Answer-Mode"), "Auto");
    focus.invites("bob").add("Answer-Mode", "Manual;require").send();
    assert_eq!(
        bob.declines(486).header("Answer-Mode"),
        "Manual;Require",
        "out of bounds, so the stock policy decides"
    );

    world.plugins.load("a", &Fixture::rejecting("the \"night\" shift").build()).unwrap();
    assert_refused!(
        focus.invites("bob").result(),
        403,
        r#""121 Function not allowed due to the \"night\" shift""#
    );
}

#[test]
fn a_failing_plugin_costs_a_call_only_where_the_operator_said_so_and_never_a_crisis() {
    let world = World::with(|setup| {
        setup.policy.plugins.entry("strict".into()).or_default().on_failure = OnFailure::Reject
    });
    let (bob, focus) = (world.online("bob", MANUAL), world.focus());
    let broken = Fixture::new(Hook::AnswerMode).running("unreachable").build();
    world.plugins.load("lenient", &broken).unwrap();
    world.plugins.load("strict", &Fixture::new(Hook::AnswerMode).build()).unwrap();
    focus.invites("bob").send();
    bob.declines(486);

    world.plugins.load("strict", &broken).unwrap();
    assert_refused!(focus.invites("bob").result(), 403, "a policy failure");
    focus.invites("bob").add("Priority", "crisisevent").send();
    bob.expect("INVITE");
}

#[test]
fn one_generation_of_plugins_decides_a_whole_set_up() {
    let world = World::new();
    let (bob, focus) = (world.online("bob", MANUAL), world.focus());
    let invite = focus.invites("bob").send();
    world.says(Hook::QoeAuthorization, json!("refuse"));
    bob.accept_with(&bob.expect("INVITE"), |answer| answer.qoe("basic"));
    focus.established(&invite);
    assert_refused!(focus.invites("bob").result(), 403, "114 ");
}
