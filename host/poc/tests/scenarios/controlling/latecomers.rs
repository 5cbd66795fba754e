//! A member who comes online during its group's call is invited, once.

use serde_json::json;
use talkburst_poc::GroupKind;
use talkburst_policy::Hook;

use crate::world::*;

fn without_dan(change: impl FnOnce(&mut Setup)) -> (World, [Call; 3]) {
    let world = World::with(|setup| {
        setup.members(GroupKind::Prearranged, &["ann", "bob", "cat", "dan"]);
        change(setup);
    });
    let calls = world.session();
    (world, calls)
}

#[test]
fn a_member_is_invited_when_it_has_registered_and_published_and_hears_from_then_on() {
    let (world, [ann, ..]) = without_dan(|_| {});
    ann.press(0);
    ann.talk(1);
    let dan = world.client("dan");
    dan.register("");
    assert!(!dan.got("INVITE"));
    dan.publish(AUTOMATIC);
    let call = dan.answers();
    ann.talk(2);
    assert_eq!(
        (call.heard(), call.floor(), call.invite.header("Answer-Mode")),
        (vec![2], "taken ann".into(), "Auto".into())
    );
    assert!(call.invite.header("Referred-By").contains("sip:ann@"));
}

#[test]
fn nobody_is_invited_twice_or_after_leaving() {
    let (world, [_ann, _bob, cat]) = without_dan(|_| {});
    let dan = world.online("dan", MANUAL);
    dan.declines(480);
    cat.bye();
    for member in [dan, cat.peer, world.client("bob")] {
        member.restarted().register("");
        member.publish(AUTOMATIC);
        assert!(!member.got("INVITE"), "{}", member.address);
    }
}

#[test]
fn the_group_key_a_full_session_and_member_selection_can_each_prevent_it() {
    let changes: [fn(&mut Setup); 3] = [
        |setup| setup.fire.invite_latecomers = false,
        |setup| setup.fire.max_participants = Some(3),
        |setup| {
            setup.fire.attributes.insert("match".into(), "duty=on".into());
            for name in ["bob", "cat"] {
                setup.user(name).attributes.insert("duty".into(), "on".into());
            }
        },
    ];
    for change in changes {
        let (world, _calls) = without_dan(change);
        assert!(!world.online("dan", AUTOMATIC).got("INVITE"));
    }
    let (world, _calls) = without_dan(|_| {});
    world.says(Hook::MemberSelection, json!({"invite": []}));
    assert!(!world.online("dan", AUTOMATIC).got("INVITE"), "the plugins of the moment decide");
}

#[test]
fn a_member_that_restarts_is_called_back_even_if_only_one_other_is_there() {
    for starts in [false, true] {
        let world = World::new();
        let [ann, bob, cat] = world.session();
        cat.bye();
        let back = if starts { ann.peer } else { bob.peer }.restarted();
        back.register("");
        back.respond(&back.expect("OPTIONS"), 481).send();
        back.answers();
        assert_eq!(world.joined(), if starts { "bob ann" } else { "ann bob" });
    }
}

#[test]
fn a_member_who_has_joined_is_not_invited_from_the_reserve() {
    let world = World::with(|setup| {
        setup.members(GroupKind::Prearranged, &["ann", "bob", "cat", "dan"]);
        setup.fire.max_participants = Some(3);
        (setup.user("dan").qoe, setup.user("dan").wps) = (talkburst_poc::QoeProfile::GovernmentUse, Some(0));
    });
    let ([ann, bob, _], dan) = (world.crew(MANUAL), world.online("dan", MANUAL));
    ann.invite(FIRE).send();
    dan.calls(dan.invite(FIRE).government(0));
    bob.declines(486);
    assert!(!dan.got("INVITE"));
}

#[test]
fn a_member_takes_the_place_of_its_own_box_in_a_full_session() {
    for is_invited in [true, false] {
        let world = World::with(|setup| {
            (setup.fire.max_participants, setup.fire.invite_latecomers) = (Some(3), is_invited);
            setup.user("cat").network_box = true;
        });
        let (ann, bob, cat) =
            (world.client("ann"), world.online("bob", AUTOMATIC), world.online("cat", BARRED));
        let _calls = [ann.joins(), bob.answers()];
        assert_eq!(world.joined(), "ann bob cat");
        cat.publish(MANUAL);
        let _own = if is_invited { cat.answers() } else { cat.joins() };
        let participants = world.network().core.sessions().remove(0).participants;
        assert!(participants.len() == 3 && participants.iter().all(|one| one.device.is_some()));
    }
}
