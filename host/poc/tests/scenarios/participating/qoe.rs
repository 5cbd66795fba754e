//! QoE profiles and Resource-Priority (5.8, 7.3.2.2 step 10).

use serde_json::json;
use talkburst_poc::QoeProfile;
use talkburst_policy::Hook;

use crate::assert_refused;
use crate::world::*;

#[test]
fn only_a_mandatory_profile_above_the_subscription_is_refused() {
    let world = World::with(|setup| setup.user("bob").qoe = QoeProfile::Premium);
    let (bob, focus) = (world.online("bob", MANUAL), world.focus());
    assert_refused!(
        focus.invites("bob").qoe("professional mandatory").result(),
        403,
        "114 QoE Assignment Error"
    );
    assert_refused!(
        focus.invites("bob").media(&format!("{SPEECH}a=poc_qoe:Professional mandatory\n")).result(),
        403,
        "114 "
    );
    for profile in ["professional", "premium mandatory", "government-use mandatory"] {
        focus.invites("bob").qoe(profile).send();
        assert_eq!(bob.declines(486).session().attributes.get("poc-qoe"), Some(profile));
    }
}

#[test]
fn the_answer_s_profile_is_authorised_and_passed_on() {
    let world = World::with(|setup| setup.user("bob").qoe = QoeProfile::Premium);
    let (bob, focus) = (world.online("bob", AUTOMATIC), world.focus());
    for (offered, answered, allowed) in [
        ("basic", "premium", true),
        ("basic", "professional", false),
        ("basic", "government-use", false),
        ("government-use", "government-use", true),
    ] {
        let invite = focus.invites("bob").qoe(offered).send();
        bob.accept_with(&bob.expect("INVITE"), |answer| answer.qoe(answered));
        if allowed {
            let call = focus.established(&invite);
            assert_eq!(call.answer.session().attributes.get("poc-qoe"), Some(answered));
            call.bye();
        } else {
            assert_refused!(focus.final_to(&invite), 403, "114 ");
        }
        bob.oks("BYE");
    }
}

#[test]
fn a_plugin_may_lower_the_profile_and_the_priority_goes_with_it() {
    let world = World::new();
    let bob = world.online("bob", MANUAL);
    world.says(Hook::QoeAuthorization, json!({"grant": "premium"}));
    world.focus().invites("bob").government(1).send();
    let sent = bob.expect("INVITE");
    assert_eq!(
        (sent.session().attributes.get("poc-qoe"), sent.header("Resource-Priority").as_str()),
        (Some("premium"), "")
    );
}

#[test]
fn resource_priority_is_carried_on_every_request_of_the_call() {
    let world = World::new();
    let (bob, focus) = (world.online("bob", MANUAL), world.focus());
    let invite = focus.invites("bob").government(1).send();
    let callee = bob.accept_with(&bob.expect("INVITE"), |answer| answer.qoe("government-use"));
    let call = focus.established(&invite);
    let mut carried = vec![callee.invite.clone(), callee.ack.clone().unwrap()];

    let re_invite = call.request("INVITE").media(VIDEO).add("Resource-Priority", "wps.1").send();
    let changed = bob.accept_with(&bob.expect("INVITE"), |answer| answer.media(VIDEO));
    focus.established(&re_invite);
    carried.extend([changed.invite, changed.ack.unwrap()]);
    call.request("UPDATE").add("Resource-Priority", "wps.1").send();
    carried.push(bob.oks("UPDATE"));
    // The Local QoE Profile lets the user use the session's priority, though it has none of its own.
    callee.request("BYE").add("Resource-Priority", "wps.1").send();
    carried.push(focus.oks("BYE"));
    assert!(carried.iter().all(|request| request.header("Resource-Priority") == "wps.1"));
}

#[test]
fn a_client_cannot_raise_its_priority_or_profile_within_a_call() {
    let world = World::new();
    let (bob, focus) = (world.online("bob", MANUAL), world.focus());
    let invite = focus.invites("bob").send();
    let callee = bob.answers();
    focus.established(&invite);
    assert_refused!(callee.request("UPDATE").media(SPEECH).qoe("premium").result(), 403, "114 ");
    assert_eq!(callee.request("BYE").add("Resource-Priority", "wps.0").result().status, 200);
    assert_eq!(focus.oks("BYE").header("Resource-Priority"), "");
}
