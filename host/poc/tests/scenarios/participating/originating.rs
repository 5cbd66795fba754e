//! A served user's call (7.1.1 step 1), to a session here or elsewhere.

use talkburst_poc::QoeProfile;

use crate::assert_refused;
use crate::world::*;

const CREW: &str = "sip:crew@far.example;session=prearranged";

fn answer_as_focus(far: &Peer) -> Call {
    far.accept_with(&far.expect("INVITE"), |answer| {
        answer.set("Contact", "<sip:s1@127.0.0.1:5900;session=prearranged>;isfocus")
    })
}

#[test]
fn the_caller_s_profile_and_priority_must_be_its_own() {
    let world = World::with(|setup| {
        (setup.user("ann").qoe, setup.user("ann").wps) = (QoeProfile::GovernmentUse, Some(2))
    });
    let [ann, bob, _] = world.crew(MANUAL);
    assert_refused!(bob.invite(FIRE).qoe("premium").result(), 403, "114 ");
    assert_refused!(bob.invite(FIRE).government(4).result(), 403, "114 ");
    assert_refused!(ann.invite(FIRE).government(1).result(), 403, "114 ");
    ann.invite(FIRE).government(2).send();
    assert_eq!(bob.expect("INVITE").header("Resource-Priority"), "wps.2");
}

#[test]
fn the_orig_route_is_only_for_users_served_here() {
    let world = World::new();
    assert_refused!(
        world.focus().invite(FIRE).add("Route", "<sip:127.0.0.1:5060;lr;orig>").result(),
        403,
        "not being served here"
    );
}

#[test]
fn a_call_to_another_network_goes_through_the_next_hop_with_its_media_relayed() {
    let world = World::with(Setup::with_next_hop);
    let (ann, far) = (world.online("ann", MANUAL), world.core_network());
    let invite = ann.invite(CREW).add("Priority", "crisisevent").send();
    let focus = answer_as_focus(&far);
    let sent = &focus.invite;
    assert_eq!(sent.uri.as_str(), CREW);
    assert_eq!(
        ["P-Asserted-Identity", "Accept-Contact", "Priority"].map(|name| sent.header(name)),
        ["<sip:ann@poc.example>", TALKBURST, "crisisevent"]
    );
    assert!(!sent.header("Contact").contains("isfocus"));
    let call = ann.established(&invite);
    call.talk(1);
    assert_eq!(focus.heard(), [1]);
    call.bye();
    far.oks("BYE");

    // The URI that the client was given still leads to the session, and cannot be bent to lead elsewhere.
    ann.invite(&call.target()).send();
    assert_eq!(far.declines(404).uri.as_str(), "sip:s1@127.0.0.1:5900;session=prearranged");
    assert_refused!(ann.invite(&call.target().replace("s1", "s2")).result(), 404, "");
}

#[test]
fn without_a_next_hop_or_for_a_stranger_we_relay_nothing() {
    let world = World::new();
    assert_refused!(world.online("ann", MANUAL).invite("sip:crew@127.0.0.1:5900").result(), 404, "");
    let world = World::with(Setup::with_next_hop);
    assert_refused!(world.focus().invite(CREW).result(), 404, "");
    assert!(world.core_network().waiting().is_empty());
}

#[test]
fn notify_follows_the_subscribe_that_we_forwarded() {
    let world = World::with(Setup::with_next_hop);
    let (ann, far) = (world.online("ann", MANUAL), world.core_network());
    let invite = ann.invite(CREW).send();
    answer_as_focus(&far);
    let subscribe =
        ann.request("SUBSCRIBE", &ann.established(&invite).target()).add("Event", "conference").send();
    let passed = far.expect("SUBSCRIBE");
    assert_eq!(passed.uri.as_str(), "sip:s1@127.0.0.1:5900;session=prearranged");

    let accepted = far.respond(&passed, 200).add("Expires", "600").build();
    let notifier = Call::new(&far, passed, accepted.clone(), false, None);
    for _before_and_after_the_200 in 0..2 {
        let notify = notifier
            .request("NOTIFY")
            .add("Event", "conference")
            .part("application/conference-info+xml", "<x/>")
            .send();
        assert_eq!(ann.oks("NOTIFY").text(), "<x/>");
        assert_eq!(far.final_to(&notify).status, 200);
        far.send_bytes(&accepted.to_bytes());
    }
    assert_eq!(ann.final_to(&subscribe).status, 200);
}
