//! REGISTER and PUBLISH.

use talkburst_poc::QoeProfile;

use crate::assert_refused;
use crate::world::*;

#[test]
fn a_registration_keeps_its_feature_tags_and_expires() {
    let world = World::new();
    let bob = world.client("bob");
    bob.publish(MANUAL);
    let tags = ";+g.poc.dispatcher;+sip.instance=\"<urn:uuid:1;2,3>\"";
    let registered = bob.registration().tags(tags).add("Expires", "60").result();
    assert_eq!(registered.header("Contact"), format!("{};+g.poc.talkburst{tags};expires=60", bob.contact()));

    world.wait(59.0);
    world.focus().invites("bob").send();
    bob.declines(486);
    world.wait(1.0);
    assert_refused!(world.focus().invites("bob").result(), 480, "");
}

#[test]
fn contacts_are_listed_replaced_and_removed() {
    let world = World::new();
    let [first, second] = [(); 2].map(|()| world.client("bob"));
    let contacts = || first.registration().without("Contact").result().headers.list("Contact").count();
    first.register(";+sip.instance=\"<urn:uuid:1>\"");
    second.register(";+sip.instance=\"<urn:uuid:1>\"");
    assert_eq!(contacts(), 1, "the same instance at a new address");
    first.register("");
    assert_eq!(contacts(), 2);
    first.register(";expires=0");
    assert_eq!(contacts(), 1);
    assert_refused!(first.registration().set("Contact", "*").result(), 400, "Expires: 0");
    first.registration().set("Contact", "*").add("Expires", "0").result();
    assert_eq!(contacts(), 0);
}

#[test]
fn a_registration_is_refused_with_its_cause() {
    let world = World::with(|setup| setup.config.min_expires = 30);
    let bob = world.client("bob");
    assert_refused!(world.client("nobody").registration().result(), 404, "");
    assert_eq!(bob.registration().add("Expires", "5").result().header("Min-Expires"), "30");

    let numbered = |sequence: &str| bob.registration().set("Call-ID", "same").set("CSeq", sequence).result();
    assert_eq!(numbered("5 REGISTER").status, 200);
    assert_refused!(numbered("4 REGISTER"), 500, "CSeq");
}

#[test]
fn resource_priority_on_register_is_authorised() {
    let world = World::with(|setup| {
        (setup.user("ann").qoe, setup.user("ann").wps) = (QoeProfile::GovernmentUse, Some(2))
    });
    let register = |name, priority| world.client(name).registration().add("Resource-Priority", priority);
    assert_eq!(register("ann", "wps.2").result().header("Resource-Priority"), "wps.2");
    assert_refused!(register("ann", "wps.1").result(), 403, "114 ");
    assert_refused!(register("bob", "WPS.4").result(), 403, "114 ");
    assert_eq!(register("bob", "dsn.flash").result().status, 200);
    let unknown = register("bob", "dsn.flash").add("Require", "resource-priority").result();
    assert_eq!((unknown.status, unknown.header("Accept-Resource-Priority").contains("wps.0")), (417, true));
}

#[test]
fn settings_are_refreshed_changed_removed_and_expire() {
    let world = World::new();
    let bob = world.client("bob");
    bob.register("");
    let answer_mode = || {
        let focus = world.focus();
        let invite = focus.invites("bob").send();
        if focus.is_answered(&invite) { "none".into() } else { bob.declines(486).header("Answer-Mode") }
    };
    let bare = |tag: &str| {
        bob.request("PUBLISH", &bob.address).add("Event", "poc-settings").add("SIP-If-Match", tag)
    };

    let first = bob.publication(AUTOMATIC).add("Expires", "100").result().header("SIP-ETag");
    world.wait(90.0);
    let second = bare(&first).add("Expires", "100").result().header("SIP-ETag");
    assert_eq!(bare(&first).result().status, 412);
    world.wait(90.0);
    assert_eq!(answer_mode(), "Auto");

    let third = bob.publication(MANUAL).add("SIP-If-Match", &second).result().header("SIP-ETag");
    assert_eq!(answer_mode(), "Manual;Require");
    bare(&third).add("Expires", "0").result();
    assert_eq!(answer_mode(), "none");

    bob.publication(AUTOMATIC).add("Expires", "10").result();
    world.wait(10.0);
    assert_eq!(answer_mode(), "none");
}

#[test]
fn a_publication_is_refused_with_its_cause() {
    let world = World::with(|setup| setup.config.min_expires = 30);
    let bob = world.client("bob");
    let bare = || bob.request("PUBLISH", &bob.address).add("Event", "poc-settings");
    assert_eq!(
        bob.publication(MANUAL).set("Event", "presence").result().header("Allow-Events"),
        "poc-settings"
    );
    assert_eq!(bare().part("text/plain", "auto").result().header("Accept"), "application/poc-settings+xml");
    assert_eq!(bob.publication(MANUAL).add("Expires", "1").result().status, 423);
    assert_refused!(bare().result(), 400, "needs a body");
    assert_refused!(bob.publication("<open>").result(), 400, "XML cannot be read");
    assert_refused!(
        bob.publication(MANUAL).set("From", "<sip:ann@poc.example>;tag=1").result(),
        403,
        "another user's"
    );
}

#[test]
fn with_a_store_the_200_waits_for_it_and_a_failed_write_changes_nothing() {
    let world = World::with(|setup| setup.config.persistent = true);
    let bob = world.client("bob");
    for (succeeds, status, contacts) in [(false, 503, 0), (true, 200, 1)] {
        let register = bob.registration().send();
        assert!(!bob.is_answered(&register));
        let ticket = world.network().tickets.pop().unwrap();
        world.network().core.saved(ticket, succeeds);
        world.wait(0.0);
        assert_eq!(bob.final_to(&register).status, status);
        assert_eq!(bob.registration().without("Contact").result().headers.list("Contact").count(), contacts);
    }
}
