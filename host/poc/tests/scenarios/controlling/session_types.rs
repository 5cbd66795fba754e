//! Role determination (7.1.1), and the session types other than pre-arranged.

use talkburst_poc::GroupKind;

use crate::assert_refused;
use crate::world::*;

const DISPATCHER: &str = ";+g.poc.dispatcher";

#[test]
fn a_wrong_session_type_gets_404_with_the_right_one() {
    let world = World::new();
    let ann = world.online("ann", MANUAL);
    for wrong in ["session=chat", "session=dispatch", "dispatch=sub-group"] {
        assert_refused!(
            ann.invite(&format!("{FIRE};{wrong}")).result(),
            404,
            r#""101 Correct Session Type of sip:fire@poc.example is \"session=prearranged\"""#
        );
    }
    assert_refused!(ann.invite(&format!("{FIRE};session=unheard-of")).result(), 480, "");
    assert_refused!(ann.invite("sip:nothing@poc.example").result(), 404, "");

    let world = World::with(|setup| setup.fire.kind = GroupKind::Chat);
    assert_refused!(
        world.online("ann", MANUAL).invite(&format!("{FIRE};session=PreArranged")).result(),
        404,
        r#"100 Correct Session Type of sip:fire@poc.example is \"session=chat\""#
    );
}

#[test]
fn one_entry_makes_a_one_to_one_session() {
    let world = World::new();
    let (ann, dan) = (world.online("ann", MANUAL), world.online("dan", MANUAL));
    let invite = ann.invite(FACTORY).list(&["dan", "dan", "ann"]).send();
    let callee = dan.answers();
    let call = ann.established(&invite);
    assert!(
        call.target().ends_with(";session=1-1")
            && call.answer.header("P-Asserted-Identity") == format!("<{FACTORY}>")
    );
    assert_eq!(
        (callee.invite.header("P-Asserted-Identity"), callee.invite.header("Content-Type")),
        ("<sip:ann@poc.example>".into(), "application/sdp".into())
    );
    call.talk(1);
    assert_eq!(callee.heard(), [1]);
    callee.bye();
    ann.oks("BYE");
}

#[test]
fn an_ad_hoc_session_is_for_those_listed_and_tells_them_of_each_other() {
    let world = World::new();
    let [ann, bob, cat] = world.crew(MANUAL);
    let invite = ann
        .invite(FACTORY)
        .add("Require", "recipient-list-invite")
        .list(&["bob c:copyControl=\"to\"", "cat c:copyControl=\"bcc\"", "nobody"])
        .send();
    let (first, second) = (bob.answers(), cat.answers());
    assert!(ann.established(&invite).target().ends_with(";session=adhoc"));
    assert!(
        second.invite.text().contains("sip:bob@")
            && !first.invite.mentions("cat@")
            && !first.invite.mentions("nobody")
    );

    second.bye();
    assert_refused!(world.online("dan", MANUAL).invite(&second.target()).result(), 403, "121 ");
    cat.calls(cat.invite(&second.target()));
    assert_refused!(ann.invite(FACTORY).list(&["ann"]).result(), 400, "names nobody");
    assert_refused!(ann.invite(FACTORY).list(&["nobody"]).result(), 404, "");
}

#[test]
fn a_group_in_a_list_gives_up_its_members() {
    let world = World::new();
    let [ann, bob, cat] = world.crew(MANUAL);
    ann.invite(FACTORY).list(&["bob", "fire"]).send();
    assert!([&bob, &cat].iter().all(|member| member.expect("INVITE").header("Contact").contains("adhoc")));
    assert!(!bob.got("INVITE") && !ann.got("INVITE") && world.sessions() == 1);
}

#[test]
fn a_chat_invites_nobody_grants_nothing_and_lasts_until_it_is_empty() {
    let world = World::with(|setup| setup.fire.kind = GroupKind::Chat);
    let [ann, bob, _] = world.crew(AUTOMATIC);
    let first = ann.calls(ann.invite(FIRE));
    first.press(0);
    assert!(
        first.target().ends_with(";session=chat") && first.floor() == "idle, deny 3" && !bob.got("INVITE")
    );
    assert_refused!(world.online("dan", MANUAL).invite(FIRE).result(), 403, "121 ");
    world.wait(100.0);
    let second = bob.calls(bob.invite(FIRE));
    assert_eq!((second.answer.header("Warning"), second.target()), (String::new(), first.target()));
    first.press(0);
    second.bye();
    assert_eq!(first.floor(), "granted, revoke 1, idle");
    first.bye();
    assert_eq!(world.sessions(), 0);
}

/// Dan and the desk dispatch the fire group.
fn dispatch() -> (World, [Peer; 3], [Peer; 2]) {
    let world = World::with(|setup| setup.fire.dispatchers = vec![address("dan"), address("desk")]);
    let dispatchers = ["dan", "desk"].map(|name| {
        let client = world.online(name, MANUAL);
        client.register(DISPATCHER);
        client
    });
    let crew = world.crew(MANUAL);
    (world, crew, dispatchers)
}

#[test]
fn a_dispatcher_calls_the_whole_fleet_hears_everyone_and_can_cut_in() {
    let (world, [ann, bob, cat], [dan, _]) = dispatch();
    assert_refused!(ann.invite(FIRE).tags(DISPATCHER).result(), 403, "not being a dispatcher");
    let invite = dan.invite(&format!("{FIRE};session=chat")).tags(DISPATCHER).send();
    let (ann, bob) = (ann.answers(), bob.answers());
    let dan = dan.established(&invite);
    assert!(
        dan.target().ends_with(";session=dispatch;dispatch=entire-group")
            && dan.answer.header("P-Asserted-Identity").contains("dispatch=entire-group")
    );
    dan.talk(1);
    dan.release();
    ann.press(0);
    ann.talk(2);
    assert_eq!((ann.heard(), bob.heard(), dan.heard()), (vec![1], vec![1], vec![2]));
    dan.press(0);
    assert!(ann.floor().ends_with("granted, revoke 4, taken dan"));

    cat.declines(486);
    assert_eq!(cat.calls(cat.invite(FIRE)).target(), dan.target());
    dan.bye();
    assert_eq!(world.sessions(), 0);
}

#[test]
fn a_dispatcher_s_list_makes_a_sub_group() {
    let (_world, [ann, bob, _], [dan, desk]) = dispatch();
    dan.invite(FIRE).tags(DISPATCHER).list(&["bob", "sip:zoe@far.example"]).send();
    let member = bob.answers();
    assert!(
        member.target().ends_with(";session=dispatch-subgroup;dispatch=sub-group")
            && !ann.got("INVITE")
            && !desk.got("INVITE")
    );
    assert_refused!(ann.invite(&member.target()).result(), 403, "121 ");
}

#[test]
fn a_fleet_member_s_call_invites_one_dispatcher_after_another() {
    let (world, [ann, bob, _], [dan, desk]) = dispatch();
    let invite = ann.invite(&format!("{FIRE};session=prearranged")).send();
    assert!(!desk.got("INVITE") && !bob.got("INVITE"));
    assert!(dan.declines(486).header("Accept-Contact").contains("+g.poc.dispatcher;require;explicit"));
    desk.answers();
    assert!(ann.established(&invite).target().ends_with("dispatch=sub-group"));
    bob.invite(FIRE).send();
    assert_eq!(world.sessions(), 2);
}
