//! Pre-established sessions (7.3.1.2, 7.3.2.2.2, 7.3.2.2.4, 7.3.2.6.2).

use talkburst_media::floor::tbcp::{CONNECT, Connect, DISCONNECT, Tbcp};

use super::mid_call::MOVED;
use crate::assert_refused;
use crate::world::*;

fn standing(world: &World, name: &str, settings: &str) -> Call {
    let client = world.online(name, settings);
    client.calls(client.invite(FACTORY))
}

/// Takes the Connect, and acknowledges it.
fn connect(call: &Call, reason: u16) -> Connect {
    let Some(Tbcp::Connect(connect)) = call.floor_messages().into_iter().next() else {
        panic!("no Connect came first")
    };
    call.tbcp(Tbcp::Ack { of: CONNECT, reason });
    connect
}

#[test]
fn an_automatic_answer_is_given_at_once_and_the_session_outlives_the_call() {
    let world = World::new();
    let (bob, focus) = (standing(&world, "bob", AUTOMATIC), world.focus());
    assert!(bob.answer.header("Contact").contains("isfocus"));
    for round in 0..2 {
        let call = focus.calls(
            focus
                .invites("bob")
                .media("m=audio $0 RTP/AVP 8 0\nm=video $4 RTP/AVP 31\nm=application $2 udp TBCP\n"),
        );
        assert_eq!(call.answer.header("P-Answer-State"), "Unconfirmed");
        assert_eq!(
            call.answer.lines(),
            "m=audio # RTP/AVP 0\nm=video 0 RTP/AVP 31\nm=application # udp TBCP\n"
        );
        let told = connect(&bob, 0);
        assert_eq!(
            (told.inviter.as_deref(), told.inviter_name.as_deref(), told.session_type),
            (Some("sip:zoe@far.example"), Some("Zoe"), 1)
        );
        call.talk(round);
        bob.press(0);
        assert_eq!((bob.heard(), call.floor()), (vec![round], "request".into()));

        call.bye();
        assert_eq!(bob.floor(), "disconnect");
        bob.tbcp(Tbcp::Ack { of: DISCONNECT, reason: 0 });
        world.wait(10.0);
        assert_eq!(
            (bob.floor(), bob.peer.waiting().len(), world.network().open_ports()),
            (String::new(), 0, 1)
        );
    }
}

#[test]
fn a_refused_connect_ends_the_call_and_one_that_is_never_acknowledged_ends_the_session() {
    let world = World::new();
    let (bob, focus) = (standing(&world, "bob", AUTOMATIC), world.focus());
    focus.calls(focus.invites("bob"));
    connect(&bob, 1);
    focus.oks("BYE");
    world.wait(10.0);
    assert_eq!(bob.floor(), ["disconnect"; 5].join(", "));

    focus.calls(focus.invites("bob"));
    world.wait(2.0);
    assert_eq!(bob.floor(), "connect, connect");
    bob.peer.oks("BYE");
    bob.peer.declines(486);
    focus.oks("BYE");
}

#[test]
fn the_checks_of_the_clause_are_made_against_the_pre_established_session() {
    let world = World::with(|setup| setup.user("bob").override_from = vec!["*".parse().unwrap()]);
    let (bob, focus) = (standing(&world, "bob", AUTOMATIC), world.focus());
    let for_dispatcher =
        || focus.invites("bob").add("Accept-Contact", "*;+g.poc.dispatcher;require;explicit");
    assert_refused!(
        focus.invites("bob").media(&SPEECH.replace("AVP 0", "AVP 18")).result(),
        488,
        "No media stream"
    );
    assert_refused!(for_dispatcher().result(), 480, "Dispatcher capability");

    let better = bob.peer.calls(
        bob.peer.invite(FACTORY).tags(";+g.poc.dispatcher;+g.poc.fdcfo").add("Privacy", "id").qoe("basic"),
    );
    assert_eq!(
        bob.peer.oks("BYE").header("Call-ID"),
        bob.invite.header("Call-ID"),
        "the new session replaces the old"
    );
    let answer = focus.calls(for_dispatcher().add("Priv-Answer-Mode", "Auto")).answer;
    assert!(
        answer.header("Contact").ends_with(";+g.poc.dispatcher;+g.poc.fdcfo")
            && answer.header("Privacy") == "id"
    );
    assert!(answer.lines().starts_with("a=poc-qoe:basic") && connect(&better, 0).overrides_manual_answer);
}

#[test]
fn a_manual_answer_rings_by_re_invite() {
    let world = World::new();
    let (bob, focus) = (standing(&world, "bob", MANUAL), world.focus());
    let invite = focus.invites("bob").add("Referred-By", "<sip:zoe@far.example>").send();
    let ringing = bob.peer.expect("INVITE");
    let expected = [bob.invite.header("Call-ID"), "Manual;Require".into(), "<sip:zoe@far.example>".into()];
    assert_eq!(["Call-ID", "Answer-Mode", "Referred-By"].map(|name| ringing.header(name)), expected);
    assert_eq!(ringing.session().media, bob.answer.session().media);
    bob.peer.respond(&ringing, 180).send();
    focus.response(&invite, 180);
    bob.peer.accept_with(&ringing, |answer| answer.media(MOVED));
    let call = focus.established(&invite);
    call.talk(1);
    assert_eq!((bob.heard_at(6), call.answer.header("P-Answer-State")), (vec![1], String::new()));
    call.bye();
    assert!(bob.floor() == "disconnect" && !bob.peer.got("BYE"));
}

#[test]
fn a_ringing_re_invite_can_be_declined_or_cancelled_and_other_media_ring_on_demand() {
    let world = World::new();
    let (bob, focus) = (standing(&world, "bob", MANUAL), world.focus());
    let invite = focus.invites("bob").send();
    bob.peer.declines(486);
    assert_eq!(focus.final_to(&invite).status, 486);

    let invite = focus.invites("bob").send();
    let ringing = bob.peer.expect("INVITE");
    bob.peer.respond(&ringing, 180).send();
    focus.cancel(&invite);
    bob.peer.oks("CANCEL");
    bob.peer.respond(&ringing, 487).send();

    focus.invites("bob").media(&SPEECH.replace("AVP 0", "AVP 18")).send();
    assert_ne!(bob.peer.expect("INVITE").header("Call-ID"), bob.invite.header("Call-ID"));
    assert!(!bob.peer.got("BYE"));
}

#[test]
fn in_a_session_controlled_here_its_own_ports_are_used_and_its_nat_is_remembered() {
    let world = World::new();
    let (ann, bob) = (world.online("ann", MANUAL), standing(&world, "bob", AUTOMATIC));
    let behind_nat = bob.peer.media_socket(8);
    bob.send_from(behind_nat, "audio", Vec::new());
    let call = ann.calls(ann.invite(FIRE));
    assert_eq!(
        (call.answer.header("P-Answer-State"), world.network().open_ports()),
        ("Unconfirmed".into(), 2)
    );
    call.talk(1);
    assert!(bob.heard_at(8).is_empty(), "the first words wait for the Ack");
    let told = connect(&bob, 0);
    assert_eq!((told.group.as_deref(), told.session_type, bob.heard_at(8)), (Some(FIRE), 3, vec![1]));

    assert_eq!(bob.request("UPDATE").media(MOVED).result().status, 200);
    call.talk(2);
    assert_eq!(bob.heard_at(6), [2]);
    bob.bye();
    ann.oks("BYE");
}

#[test]
fn a_refer_starts_a_call_and_another_leaves_it() {
    let world = World::new();
    let (ann, bob) = (standing(&world, "ann", MANUAL), world.online("bob", MANUAL));
    assert_eq!(ann.request("REFER").add("Refer-To", &format!("<{FIRE}>")).result().status, 202);
    assert_eq!(ann.peer.oks("NOTIFY").text(), "SIP/2.0 100 Trying\r\n");
    let member = bob.answers();
    assert_eq!(ann.peer.oks("NOTIFY").text(), "SIP/2.0 200 OK\r\n");
    let session = connect(&ann, 0).session.unwrap();
    ann.talk(1);
    assert_eq!((member.heard(), member.floor()), (vec![1], "taken ann".into()));

    let leave = ann
        .request("REFER")
        .add("Refer-To", &format!("<{session};method=BYE>"))
        .add("Refer-Sub", "false")
        .result();
    assert_eq!(
        (leave.status, leave.header("Refer-Sub"), ann.floor()),
        (202, "false".into(), "disconnect".into())
    );
    bob.oks("BYE");
    assert!(!ann.peer.got("NOTIFY") && !ann.peer.got("BYE"));
}

#[test]
fn a_refer_can_name_a_person_or_a_list_and_reports_a_failure() {
    let world = World::new();
    let (ann, bob, cat) =
        (standing(&world, "ann", MANUAL), world.online("bob", MANUAL), world.online("cat", MANUAL));
    ann.request("REFER").add("Refer-To", "<sip:bob@poc.example>").result();
    assert!(bob.declines(486).header("Contact").contains("session=1-1"));
    ann.peer.oks("NOTIFY");
    let failure = ann.peer.oks("NOTIFY");
    assert_eq!(
        (failure.text(), failure.header("Subscription-State")),
        ("SIP/2.0 486 Busy Here\r\n".into(), "terminated;reason=noresource".into())
    );

    ann.request("REFER")
        .add("Refer-To", "<cid:list@x>")
        .add("Require", "multiple-refer")
        .list(&["bob", "cat"])
        .result();
    assert!(
        [bob, cat].iter().all(|callee| callee.answers().invite.header("Contact").contains("session=adhoc"))
    );
    assert_eq!(connect(&ann, 0).session_type, 2);
}

#[test]
fn a_refer_reaches_a_group_on_another_server() {
    let world = World::with(Setup::with_next_hop);
    let (ann, far) = (standing(&world, "ann", MANUAL), world.core_network());
    ann.request("REFER").add("Refer-To", "<sip:crew@far.example;session=prearranged>").result();
    let focus = far.accept_with(&far.expect("INVITE"), |answer| {
        answer.set("Contact", "<sip:s1@127.0.0.1:5900;session=prearranged>;isfocus")
    });
    assert_eq!(connect(&ann, 0).session_type, 3);
    ann.talk(1);
    assert_eq!(focus.heard(), [1]);
    focus.bye();
    assert_eq!(ann.floor(), "disconnect");
}
