//! One node of several, whose groups may have their session elsewhere.

use talkburst_poc::{Allowed, GroupKind, Host};
use talkburst_policy::Hook;
use talkburst_policy::fixtures::Fixture;

use crate::world::*;

fn world() -> World {
    World::with(|setup| setup.config.clustered = true)
}

/// Answers the one question that is open, and returns whether the node offered to host.
fn locate(world: &World, host: Host) -> bool {
    let (parked, may_host) = world.network().parked.pop().unwrap();
    world.network().core.located(parked, host);
    world.wait(0.0);
    may_host
}

/// The other node listens where `World::core_network` does.
fn elsewhere() -> Host {
    Host::At("udp://127.0.0.1:5900".parse().unwrap())
}

#[test]
fn only_the_first_call_to_a_group_waits_and_a_draining_node_hosts_nothing_new() {
    let world = world();
    let ([ann, bob], cat) = (["ann", "bob"].map(|name| world.online(name, MANUAL)), world.client("cat"));
    let invite = ann.invite(FIRE).send();
    assert!(!bob.got("INVITE") && locate(&world, Host::Here));
    let (_bob, _ann) = (bob.answers(), ann.established(&invite));
    world.network().core.drain();
    cat.calls(cat.invite(FIRE));
    assert_eq!(world.network().core.hosted_groups(), [address("fire")]);

    world.network().core.end_everything();
    let invite = cat.invite(FIRE).send();
    assert!(!locate(&world, Host::Nobody));
    assert_eq!(cat.final_to(&invite).status, 503);
}

#[test]
fn a_proxy_is_redirected_to_the_host_and_a_cancelled_call_is_forgotten() {
    let world = world();
    let ann = world.client("ann");
    for request in [ann.invite(FIRE), ann.request("SUBSCRIBE", FIRE).add("Event", "conference")] {
        let request = request.send();
        locate(&world, elsewhere());
        assert!(ann.response(&request, 302).header("Contact").starts_with("<sip:fire@127.0.0.1:5900"));
    }
    let bob = world.online("bob", MANUAL);
    ann.cancel(&ann.invite(FIRE).send());
    locate(&world, Host::Here);
    assert!(!bob.got("INVITE"));
}

#[test]
fn a_pre_established_session_is_relayed_to_the_host() {
    let world = world();
    let (ann, host) = (world.online("ann", MANUAL), world.core_network());
    let standing = ann.calls(ann.invite(FACTORY));
    let refer = standing.request("REFER").add("Refer-To", &format!("<{FIRE}>")).send();
    locate(&world, elsewhere());
    assert!(ann.final_to(&refer).is_success());
    assert_eq!((host.expect("INVITE").uri.as_str(), world.sessions()), (FIRE, 0));
}

#[test]
fn a_call_s_set_up_time_includes_its_waits_in_the_backlog_and_for_its_host() {
    let world = world();
    let [ann, bob, cat] = world.crew(MANUAL);
    let (invite, read_at) = (ann.invite(FIRE).build(), world.network().now.instant);
    world.wait(0.125);
    let source = flow(talkburst_sip::Transport::Udp, ann.socket);
    world.network().core.receive(&invite.to_bytes(), source, read_at).unwrap();
    world.wait(0.25);
    locate(&world, Host::Here);
    let (_bob, _ann) = (bob.answers(), ann.established(&invite));
    cat.declines(486);
    cat.calls(cat.invite(FIRE));
    let times: Vec<_> = world
        .network()
        .events
        .iter()
        .filter_map(|event| match event {
            talkburst_poc::Event::CallSettled { after, .. } => Some(after.as_millis()),
            _ => None,
        })
        .collect();
    assert_eq!(times, [375, 0]);
}

#[test]
fn a_group_whose_call_waits_for_a_plugin_keeps_its_lease() {
    let world = world();
    world.plugins.load("p", &slow(Fixture::new(Hook::Admission))).unwrap();
    world.network().jobs = Some(Default::default());
    world.client("ann").invite(FIRE).send();
    locate(&world, Host::Here);
    assert_eq!(world.network().core.groups_being_called(), [address("fire")]);
}

#[test]
fn the_people_of_a_session_that_is_given_up_are_called_into_the_other_with_their_crisis_and_their_anonymity()
{
    let [losing, keeping, emptied] = [(); 3].map(|()| {
        World::with(|setup| {
            setup.members(GroupKind::Chat, &["ann", "bob", "cat"]);
            setup.fire.anonymity = Allowed::members(true);
            setup.config.crisis_entity = Some(address("desk").uri());
        })
    });
    let ([ann, bob, _], desk) = (losing.crew(MANUAL), losing.online("desk", MANUAL));
    let calls = [ann.calls(ann.invite(FIRE)), bob.calls(bob.invite(FIRE).add("Privacy", "id"))];
    assert_eq!(calls[0].request("UPDATE").add("Priority", "crisisevent").result().status, 200);
    let _desk = desk.answers();
    let recall = losing.network().core.give_up_group(&address("fire")).unwrap();
    losing.wait(1.9);
    assert!(!ann.got("BYE"));
    losing.wait(0.2);
    assert!(losing.sessions() == 0 && [&ann, &bob, &desk].iter().all(|peer| peer.got("BYE")));

    let ([ann, bob, cat], desk) = (keeping.crew(MANUAL), keeping.online("desk", MANUAL));
    let _present = [cat.calls(cat.invite(FIRE)), ann.calls(ann.invite(FIRE))];
    assert!(keeping.network().core.recall(recall.clone()));
    keeping.wait(0.0);
    let (desk, _bob) = (desk.answers(), bob.answers());
    assert!(desk.invite.header("Priority") == "crisisevent" && !ann.got("INVITE"));
    let session = keeping.network().core.sessions().remove(0);
    let hidden: Vec<_> =
        session.participants.iter().filter(|one| one.anonymous).map(|one| one.address.user()).collect();
    assert_eq!((session.crisis, session.participants.len(), hidden), (true, 4, vec!["bob"]));

    // The session that was to stay has ended meanwhile.
    let ([ann, bob, _], desk) = (emptied.crew(MANUAL), emptied.online("desk", MANUAL));
    assert!(emptied.network().core.recall(recall));
    emptied.wait(0.0);
    let (desk, ann, _) = (desk.answers(), ann.answers(), bob.declines(486));
    ann.press(1);
    ann.talk(1);
    assert!(desk.heard() == [1] && emptied.network().core.sessions()[0].crisis);
    ann.bye();
    desk.bye();
    assert_eq!(emptied.sessions(), 0);
}
