//! An edit to a user or a group counts at once in running sessions.

use talkburst_poc::{Allowed, Directory, User};

use crate::assert_refused;
use crate::world::*;

#[test]
fn a_chat_lets_in_who_is_added_and_puts_out_who_is_removed() {
    let world = World::chat(|_| {});
    let [ann, bob] = ["ann", "bob"].map(|name| world.client(name).joins());
    let watcher = world.client("bob");
    watcher.request("SUBSCRIBE", FIRE).add("Event", "conference").result();
    watcher.oks("NOTIFY");
    world.edit_fire(&["bob", "dan"], |_| {});
    watcher.oks("NOTIFY");
    world.client("dan").joins();
    watcher.oks("NOTIFY");
    assert!(ann.peer.got("BYE") && !bob.peer.got("BYE"));
    assert_refused!(ann.peer.invite(&ann.target()).result(), 403, "not being allowed to join");

    world.edit_fire(&["dan"], |_| {});
    watcher.oks("NOTIFY");
    assert_eq!(watcher.oks("NOTIFY").header("Subscription-State"), "terminated;reason=rejected");
    assert_eq!(world.joined(), "dan");
}

#[test]
fn a_pre_arranged_call_invites_who_is_added_and_keeps_a_guest() {
    let world = World::with(|setup| setup.fire.invite_others = Allowed::members(true));
    let ([ann, ..], dan, desk) = (world.session(), world.online("dan", MANUAL), world.online("desk", MANUAL));
    ann.request("REFER").add("Refer-To", "<sip:desk@poc.example>").result();
    desk.answers();
    world.edit_fire(&["ann", "bob", "dan"], |_| {});
    dan.answers();
    assert_eq!(world.joined(), "ann bob desk dan");
}

#[test]
fn a_member_who_is_removed_stops_ringing() {
    let world = World::new();
    let [ann, bob, _] = world.crew(MANUAL);
    ann.invite(FIRE).send();
    bob.respond(&bob.expect("INVITE"), 180).send();
    world.edit_fire(&["ann", "cat"], |_| {});
    bob.expect("CANCEL");
}

#[test]
fn a_removed_group_ends_and_a_removed_user_loses_every_call() {
    let world = World::new();
    let (calls, focus) = (world.session(), world.focus());
    let bob = &calls[1].peer;
    let invite = focus.invites("bob").send();
    let _others = [bob.answers(), focus.established(&invite), bob.pre_establishes()];
    world.edit("bob", |directory| directory.remove(&address("bob")));
    assert!((0..3).all(|_| bob.got("BYE")) && focus.got("BYE"));
    assert_eq!(world.joined(), "ann cat");
    world.edit("fire", |directory| directory.remove(&address("fire")));
    assert_eq!(world.sessions(), 0);
}

#[test]
fn a_reload_gives_a_talker_its_new_rights_and_name() {
    let world = World::new();
    let [ann, bob, cat] = world.session();
    bob.press(0);
    let mut directory = Directory::clone(world.network().core.directory());
    directory.add_user(User {
        attributes: [("floor".into(), "listen-only".into())].into(),
        ..User::new(address("bob"))
    });
    directory.add_user(User { nick_name: Some("Captain".into()), ..User::new(address("cat")) });
    let mut config = talkburst_poc::Config::new("poc.example");
    config.trusted_peers = vec!["127.0.0.0/25".parse().unwrap()];
    world.network().core.reconfigure(config, directory);
    world.wait(0.0);
    cat.press(0);
    assert_eq!(bob.floor(), "granted, revoke 3, idle, taken cat");
    assert!(format!("{:?}", ann.floor_messages()).contains("Captain"));
}

#[test]
fn a_dispatch_session_ends_when_its_dispatcher_is_one_no_more() {
    let world = World::with(|setup| setup.fire.dispatchers = vec![address("ann")]);
    let [ann, bob, cat] = world.crew(AUTOMATIC);
    ann.calls(ann.invite(FIRE).tags(";+g.poc.dispatcher"));
    let _fleet = [bob.answers(), cat.answers()];
    world.edit_fire(&["ann", "bob", "cat"], |fire| fire.dispatchers = vec![address("desk")]);
    assert!(bob.got("BYE") && world.sessions() == 0);
}

#[test]
fn a_member_who_is_made_a_dispatcher_leads_at_once() {
    let world = World::with(|setup| setup.fire.dispatchers = vec![address("ann")]);
    let [ann, bob, cat] = world.crew(AUTOMATIC);
    ann.calls(ann.invite(FIRE).tags(";+g.poc.dispatcher")).release();
    let [bob, cat] = [bob.answers(), cat.answers()];
    world.edit_fire(&["ann", "bob", "cat"], |fire| fire.dispatchers = vec![address("bob")]);
    bob.press(0);
    bob.talk(1);
    assert_eq!(cat.heard(), [1]);
}

#[test]
fn a_removed_user_loses_a_proxied_call_too() {
    let world = World::with(|setup| setup.config.anchor = false);
    let (bob, focus) = (world.online("bob", MANUAL), world.focus());
    let invite = focus.invites("bob").send();
    let _calls = [bob.answers(), focus.established(&invite)];
    world.edit("bob", |directory| directory.remove(&address("bob")));
    assert!(bob.got("BYE") && focus.got("BYE"));
}
