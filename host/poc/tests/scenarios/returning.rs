//! Sessions that are called back, by a server that has only their records and the registrations.

use talkburst_poc::{Allowed, GroupKind, Recall};
use talkburst_sip::Request;

use crate::world::*;

fn world(change: impl Fn(&mut Setup)) -> World {
    World::with(|setup| {
        setup.config.crisis_entity = Some(address("desk").uri());
        setup.fire.anonymity = Allowed::members(true);
        change(setup);
    })
}

fn chat(setup: &mut Setup) {
    setup.members(GroupKind::Chat, &["ann", "bob", "cat"]);
    setup.fire.anonymity = Allowed::members(true);
}

/// Two servers with stores.
fn pair(change: impl Fn(&mut Setup)) -> [World; 2] {
    let worlds = [(); 2].map(|()| {
        world(|setup| {
            change(setup);
            setup.config.persistent = true
        })
    });
    worlds.iter().for_each(|world| world.network().has_store = true);
    worlds
}

fn record(old: &World) -> Recall {
    old.wait(0.1);
    old.network().records.values().next().expect("nothing is stored").clone()
}

/// The same device, as the new server sees it.
fn at(new: &World, peer: &Peer) -> Peer {
    new.network().serial += peer.network.borrow().serial;
    Peer { network: new.focus().network, ..peer.clone() }
}

fn call_back<const N: usize>(old: &World, new: &World, peers: [&Peer; N]) -> [Peer; N] {
    let (recall, edits) = (record(old), old.network().edits.clone());
    edits.into_iter().for_each(|(user, edit)| new.network().core.restore(user, edit.after));
    assert!(new.network().core.recall(recall));
    new.wait(0.0);
    peers.map(|peer| at(new, peer))
}

fn names(invite: &Request, old: &Call) -> bool {
    let is_caller =
        old.invite.headers.address("Contact").unwrap().uri.socket_address() == Some(old.peer.socket);
    let [own, ours] = if is_caller { ["From", "To"] } else { ["To", "From"] }
        .map(|name| old.answer.headers.tag(name).unwrap().into_owned());
    invite.header("Replaces") == format!("{};to-tag={own};from-tag={ours}", old.invite.headers.call_id())
}

#[test]
fn each_device_has_its_own_call_replaced_without_ringing_and_whoever_had_left_is_let_be() {
    let [old, new] = pair(|_| {});
    let [ann, bob, cat] = old.session();
    let bobs_other = old.online("bob", MANUAL);
    cat.bye();
    bob.peer.publish(BARRED);
    let peers = call_back(&old, &new, [&ann.peer, &bob.peer, &cat.peer, &bobs_other]);
    let back = [(&peers[0], &ann), (&peers[1], &bob)].map(|(peer, before)| {
        let call = peer.answers();
        assert!(
            names(&call.invite, before) && call.invite.header("Answer-Mode") == "Auto",
            "{:?}",
            call.invite
        );
        assert_eq!(call.target(), before.target());
        call
    });
    peers[2].register("");
    assert!(!peers[2].got("INVITE") && !peers[3].got("INVITE"));
    back[0].press(1);
    back[0].talk(1);
    assert_eq!(back[1].heard(), [1]);
    assert_eq!(record(&new).participants.len(), 2);
    back[0].bye();
    new.wait(0.1);
    assert!(new.network().records.is_empty());
}

#[test]
fn a_device_that_cannot_replace_is_hung_up_first_and_one_that_has_forgotten_rings() {
    let [old, new] = pair(|_| {});
    let calls = old.session();
    let [ann, bob, cat] = call_back(&old, &new, calls.each_ref().map(|call| &call.peer));
    ann.declines(486);
    let bye = ann.oks("BYE");
    assert_eq!(bye.headers.call_id(), calls[0].invite.headers.call_id());
    assert_eq!(
        (bye.header("From"), bye.header("To")),
        (calls[0].answer.header("To"), calls[0].answer.header("From"))
    );
    bob.declines(481);
    cat.declines(603);
    new.wait(0.4);
    let [ann, bob] = [ann, bob].map(|peer| peer.answers().invite);
    assert!(!ann.headers.has("Replaces") && !bob.headers.has("Replaces") && !cat.got("INVITE"));
    assert_eq!([ann, bob].map(|invite| invite.header("Answer-Mode")), ["Auto", "Manual;Require"]);
    assert_eq!(new.joined(), "bob ann");
}

#[test]
fn someone_out_of_reach_is_called_when_it_registers_but_only_for_a_minute() {
    let [old, new] = pair(chat);
    let [ann, bob, _] = old.crew(MANUAL);
    let _calls = [ann.calls(ann.invite(FIRE).add("Privacy", "id")), bob.joins()];
    assert!(new.network().core.recall(record(&old)));
    new.wait(50.0);
    assert_eq!(record(&new).participants.len(), 2);
    let [ann, bob] = [&ann, &bob].map(|peer| at(&new, peer));
    ann.register("");
    ann.publish(MANUAL);
    let _ann = ann.answers();
    assert!(new.network().core.sessions()[0].participants[0].anonymous);
    new.wait(11.0);
    bob.register("");
    bob.publish(MANUAL);
    assert!(!bob.got("INVITE") && record(&new).participants.len() == 1);
}

#[test]
fn a_crisis_with_no_group_waits_for_its_entity_and_ends_if_that_never_comes() {
    for comes in [true, false] {
        let [old, new] = pair(|_| {});
        let [ann, desk] = ["ann", "desk"].map(|name| old.online(name, MANUAL));
        let invite = ann.invite(FACTORY).list(&[]).add("Priority", "crisisevent").send();
        let _calls = (desk.answers(), ann.established(&invite));
        let [ann, desk] = call_back(&old, &new, [&ann, &desk]);
        let ann = ann.answers();
        desk.declines(480);
        new.wait(20.0);
        assert!(ann.invite.header("Priority") == "crisisevent" && new.network().core.sessions()[0].crisis);
        ann.peer.oks("UPDATE");
        if comes {
            desk.register("");
            let desk = desk.answers();
            ann.press(1);
            desk.press(3);
            assert!(desk.floor().ends_with("granted"));
            assert!(
                record(&new)
                    .participants
                    .iter()
                    .any(|one| one.has_raised_crisis && one.address == address("ann"))
            );
        } else {
            new.wait(41.0);
            desk.declines(480);
            assert_eq!(new.sessions(), 0);
        }
    }
}

#[test]
fn a_plain_phone_and_a_guest_return_and_a_member_who_was_removed_meanwhile_does_not() {
    let [old, new] = pair(|setup| {
        chat(setup);
        setup.fire.invite_others = Allowed::members(true);
        setup.user("cat").plain_phone = true;
    });
    let [ann, bob, dan] = ["ann", "bob", "dan"].map(|name| old.online(name, MANUAL));
    let cat = old.client("cat");
    assert_eq!(cat.registration().set("Contact", &cat.contact()).without("Require").result().status, 200);
    let (calls, phone) =
        ([ann.joins(), bob.joins()], cat.calls(cat.request("INVITE", FIRE).media("m=audio $0 RTP/AVP 0\n")));
    assert!(
        calls[0]
            .request("REFER")
            .add("Refer-To", "<sip:dan@poc.example>")
            .add("Refer-Sub", "false")
            .result()
            .is_success()
    );
    let _dan = dan.answers();
    new.edit_fire(&["ann", "cat"], |_| {});
    let [bob, cat, dan] = call_back(&old, &new, [&bob, &cat, &dan]);
    assert!(bob.got("BYE") && !bob.got("INVITE") && dan.got("INVITE"));
    assert!(names(&cat.expect("INVITE"), &phone));
}

#[test]
fn a_hand_over_sends_no_bye_to_a_group_and_keeps_its_record() {
    for hands_over in [true, false] {
        let [old, _] = pair(|setup| setup.config.hands_over = hands_over);
        let calls = old.session();
        let (dan, desk) = (old.online("dan", MANUAL), old.online("desk", MANUAL));
        let invite = dan.invite(FACTORY).list(&["desk"]).send();
        let _private = (desk.answers(), dan.established(&invite));
        old.network().core.drain();
        assert_eq!(old.network().core.calls_to_drain(), if hands_over { 1 } else { 2 });
        old.network().core.stop(true);
        old.wait(1.0);
        assert!(dan.got("BYE") && calls.iter().all(|call| call.peer.got("BYE") != hands_over));
        assert_eq!(old.network().records.len(), usize::from(hands_over));
    }
}

#[test]
fn whoever_came_through_a_node_that_is_gone_is_called_directly() {
    let world = world(|setup| {
        chat(setup);
        setup.config.clustered = true
    });
    let (ann, relay) = (world.online("ann", MANUAL), world.peer_at("sip:ann@poc.example", "127.0.0.99"));
    let device = world.network().core.presences()[&address("ann")].publications[0].device.unwrap();
    let invite =
        relay.invite(FIRE).add("Talkburst-Relayed", &format!("{device} own;to-tag=a;from-tag=b")).send();
    let (parked, _) = world.network().parked.pop().unwrap();
    world.network().core.located(parked, talkburst_poc::Host::Here);
    world.wait(0.0);
    relay.established(&invite);
    world.network().core.relay_lost(relay.socket);
    world.wait(0.0);
    assert_eq!(ann.answers().invite.header("Replaces"), "own;to-tag=a;from-tag=b");
    assert_eq!(world.joined(), "ann");
}

#[test]
fn contacts_are_stored_one_by_one_and_late_news_undoes_no_change() {
    let [first, second] = pair(|_| {});
    let [phone, tablet] = [first.client("ann"), second.peer_at("sip:ann@poc.example", "127.0.0.77")];
    let contacts = |world: &World| world.network().core.presences()[&address("ann")].bindings.len();
    let take = |world: &World| std::mem::take(&mut world.network().edits);
    [&phone, &tablet].iter().for_each(|device| device.register(""));
    let (of_first, of_second) = (take(&first), take(&second));
    of_second.iter().for_each(|(user, edit)| first.network().core.restore(user.clone(), edit.after.clone()));
    assert_eq!((of_first.len(), contacts(&first)), (1, 2));

    first.network().has_store = false;
    phone.registration().add("Expires", "0").send();
    first.network().core.restore(address("ann"), of_first[0].1.after.clone());
    assert_eq!(contacts(&first), 1);

    // The second node has not heard of the phone yet.
    assert_eq!(at(&second, &phone).registration().add("Expires", "0").result().status, 200);
    assert_eq!(take(&second)[0].1.after, take(&first)[0].1.after);
}

#[test]
fn a_registration_outlives_a_short_absence_of_its_user_and_no_long_one() {
    for (seconds, is_kept) in [(59.0, true), (61.0, false)] {
        let world = World::new();
        world.online("bob", MANUAL);
        let config = world.network().core.config().clone();
        let whole = talkburst_poc::Directory::clone(world.network().core.directory());
        world.network().core.reconfigure(config.clone(), Default::default());
        world.wait(seconds);
        world.network().core.reconfigure(config, whole);
        assert_eq!(world.network().core.presences().contains_key(&address("bob")), is_kept);
    }
}

#[test]
fn a_full_session_in_crisis_comes_back_whole_and_turns_to_its_entity_s_other_device() {
    for is_silent in [false, true] {
        let [old, new] = pair(|setup| {
            chat(setup);
            setup.fire.max_participants = Some(2);
        });
        let ([ann, bob, cat], desk) = (old.crew(MANUAL), old.online("desk", MANUAL));
        let _calls = [
            ann.joins(),
            bob.joins(),
            cat.calls(cat.invite(FIRE).add("Priority", "crisisevent")),
            desk.answers(),
        ];
        let spare = old.online("desk", MANUAL);
        let [ann, bob, cat, desk, spare] = call_back(&old, &new, [&ann, &bob, &cat, &desk, &spare]);
        let _back = [ann, bob, cat].map(|peer| peer.answers());
        if !is_silent {
            assert!(desk.declines(480).header("From").contains("sip:cat@"));
        }
        new.wait(if is_silent { 5.1 } else { 0.0 });
        assert!(spare.answers().invite.header("From").contains("sip:cat@"));
        assert_eq!(new.joined().split(' ').count(), 4);
    }
}

#[test]
fn a_member_of_another_domain_is_tried_again_and_an_initiator_who_declines_ends_its_session() {
    let [old, new] = pair(|setup| {
        setup.with_next_hop();
        let members = vec![address("ann"), address("bob"), "sip:zoe@far.example".parse().unwrap()];
        setup.fire = talkburst_poc::Group::new(address("fire"), GroupKind::Prearranged, members);
        setup.fire.ends_with_initiator = true;
    });
    let ([ann, bob], far) = (["ann", "bob"].map(|name| old.online(name, MANUAL)), old.core_network());
    let invite = ann.invite(FIRE).send();
    let _calls = [bob.answers(), far.answers(), ann.established(&invite)];
    let [ann, bob, far] = call_back(&old, &new, [&ann, &bob, &far]);
    let _bob = bob.answers();
    far.declines(503);
    new.wait(5.0);
    let _far = far.answers();
    ann.declines(603);
    assert_eq!(new.sessions(), 0);
}

#[test]
fn someone_who_is_waited_for_can_be_expelled() {
    let [old, new] = pair(|_| {});
    let (calls, recall) = (old.session(), record(&old));
    new.network().core.recall(recall.clone());
    assert!(new.network().core.expel(recall.session, &address("bob")));
    let bob = at(&new, &calls[1].peer);
    assert!(record(&new).participants.iter().all(|one| one.address != address("bob")) && bob.got("BYE"));
}
