//! The conference event package (RFC 4575).

use talkburst_poc::{Allowed, GroupKind, User, xml};
use talkburst_sip::Request;

use crate::assert_refused;
use crate::world::*;

/// The version, the state of the document and of its users, then each user.
fn roster(notify: &Request) -> String {
    let text = notify.text();
    let document = xml::parse(&text).unwrap();
    let root = document.root_element();
    assert_eq!(
        (root.tag_name().namespace(), notify.header("Content-Type").as_str()),
        (Some("urn:ietf:params:xml:ns:conference-info"), "application/conference-info+xml")
    );
    let user = |user| {
        format!(
            " {}:{}",
            xml::attribute(user, "entity").unwrap()[4..].split('@').next().unwrap(),
            xml::text(xml::first(user, "status").unwrap())
        )
    };
    let state = |node| xml::attribute(node, "state").unwrap();
    let users: String = xml::all(root, "user").map(user).collect();
    format!(
        "{} {}/{}{users}",
        root.attribute("version").unwrap(),
        state(root),
        state(xml::first(root, "users").unwrap())
    )
}

fn subscribe(peer: &Peer, uri: &str) -> Draft<Request> {
    peer.request("SUBSCRIBE", uri).add("Event", "conference")
}

#[test]
fn a_subscriber_gets_the_whole_roster_then_each_change_then_the_end() {
    let world = World::new();
    let [ann, bob, cat] = world.session();
    assert_eq!(subscribe(&ann.peer, &ann.target()).result().header("Expires"), "3600");
    assert_eq!(roster(&ann.peer.oks("NOTIFY")), "1 full/full ann:connected bob:connected cat:connected");
    cat.bye();
    assert_eq!(roster(&ann.peer.oks("NOTIFY")), "2 partial/partial cat:disconnected");
    let back = cat
        .peer
        .calls(cat.peer.invite(FIRE).set("From", "\"<Cat & \\\"Co\\\">\" <sip:cat@poc.example>;tag=1"));
    let joined = ann.peer.oks("NOTIFY");
    assert!(
        roster(&joined) == "3 partial/partial cat:connected"
            && joined.mentions(">&lt;Cat &amp; &quot;Co&quot;&gt;<")
    );

    subscribe(&bob.peer, FIRE).result();
    assert!(roster(&bob.peer.oks("NOTIFY")).starts_with("1 full"), "each subscription counts for itself");
    back.bye();
    ann.peer.oks("NOTIFY");
    bob.bye();
    ann.peer.oks("NOTIFY");
    assert_eq!(ann.peer.oks("NOTIFY").header("Subscription-State"), "terminated;reason=noresource");
}

#[test]
fn changes_wait_for_the_answer_to_the_last_notify() {
    let world = World::with(|setup| setup.fire.anonymity = Allowed::members(true));
    let [ann, _bob, cat] = world.session();
    ann.request("SUBSCRIBE").add("Event", "conference").result();
    cat.bye();
    cat.peer.calls(cat.peer.invite(FIRE).add("Privacy", "id"));
    assert_eq!(ann.peer.waiting().len(), 1);
    ann.peer.oks("NOTIFY");
    assert_eq!(roster(&ann.peer.oks("NOTIFY")), "2 partial/partial cat:disconnected anonymous-1:connected");
}

#[test]
fn a_large_session_gathers_its_changes() {
    let names: Vec<_> = (0..24).map(|number| format!("u{number}")).collect();
    let world = World::with(|setup| {
        setup.users.extend(names.iter().map(|name| User::new(address(name))));
        setup.members(GroupKind::Chat, &names.iter().map(String::as_str).collect::<Vec<_>>());
    });
    let join = |name: &String| {
        let peer = world.online(name, MANUAL);
        peer.calls(peer.invite(FIRE))
    };
    let subscribers: Vec<_> = names[..20].iter().map(join).collect();
    for call in &subscribers {
        call.request("SUBSCRIBE").add("Event", "conference").result();
        call.peer.oks("NOTIFY");
    }
    let all_are_told =
        |news: &str| subscribers.iter().for_each(|call| assert_eq!(roster(&call.peer.oks("NOTIFY")), news));

    let first = join(&names[20]);
    all_are_told("2 partial/partial u20:connected");
    let _others = [join(&names[21]), join(&names[22])];
    first.bye();
    assert!(subscribers.iter().all(|call| !call.peer.got("NOTIFY")));
    world.wait(0.1);
    all_are_told("3 partial/partial u21:connected u22:connected u20:disconnected");

    let _last = join(&names[23]);
    subscribers[0].request("SUBSCRIBE").add("Event", "conference").result();
    let whole = roster(&subscribers[0].peer.oks("NOTIFY"));
    assert!(whole.contains("u23:connected") && !whole.contains("u20"), "{whole}");
}

#[test]
fn a_user_is_shown_once_and_by_the_name_of_the_device_that_stays() {
    let world = World::chat(|_| {});
    let bob = world.client("bob").joins();
    let join = |name: &str, host: &str| {
        let device = world.peer_at(address("ann").as_str(), host);
        device.calls(
            device.invite(FIRE).set("From", format!("\"{name}\" <sip:ann@poc.example>;tag=1").as_str()),
        )
    };
    bob.request("SUBSCRIBE").add("Event", "conference").result();
    let _van = join("Van", "127.0.0.2");
    join("Handheld", "127.0.0.3").bye();
    bob.peer.oks("NOTIFY");
    let changes = bob.peer.oks("NOTIFY");
    assert_eq!(roster(&changes), "2 partial/partial ann:connected");
    assert!(changes.mentions(">Van<"));
}

#[test]
fn an_invited_participant_subscribes_within_its_call() {
    let world = World::new();
    let [_ann, bob, _cat] = world.session();
    assert_eq!(bob.request("SUBSCRIBE").add("Event", "conference").result().status, 200);
    assert!(roster(&bob.peer.oks("NOTIFY")).starts_with("1 full"));
}

#[test]
fn a_subscription_is_refreshed_ended_or_lapses() {
    let world = World::new();
    let [ann, _bob, cat] = world.session();
    let request = subscribe(&ann.peer, FIRE).add("Expires", "10").send();
    let dialog = Call::new(&ann.peer, request.clone(), ann.peer.final_to(&request), true, None);
    ann.peer.oks("NOTIFY");
    world.wait(9.0);
    dialog.request("SUBSCRIBE").add("Event", "conference").add("Expires", "10").result();
    let refreshed = ann.peer.oks("NOTIFY");
    assert!(
        roster(&refreshed).starts_with("2 full")
            && refreshed.header("Subscription-State") == "active;expires=10"
    );
    world.wait(10.0);
    assert_eq!(ann.peer.oks("NOTIFY").header("Subscription-State"), "terminated;reason=timeout");

    subscribe(&ann.peer, FIRE).add("Expires", "0").result();
    let fetched = ann.peer.oks("NOTIFY");
    assert!(
        roster(&fetched).starts_with("1 full")
            && fetched.header("Subscription-State").starts_with("terminated")
    );

    subscribe(&ann.peer, FIRE).result();
    ann.peer.respond(&ann.peer.expect("NOTIFY"), 481).send();
    cat.bye();
    assert!(!ann.peer.got("NOTIFY"));
}

#[test]
fn only_those_with_the_right_may_subscribe() {
    let world = World::new();
    let dan = world.online("dan", MANUAL);
    assert_refused!(subscribe(&dan, FIRE).result(), 404, "");
    let [ann, ..] = world.session();
    assert_refused!(subscribe(&dan, FIRE).result(), 403, "121 ");
    assert_eq!(subscribe(&ann.peer, FIRE).set("Event", "presence").result().status, 489);
}
