//! Adding and expelling participants.

use talkburst_poc::Allowed;

use crate::assert_refused;
use crate::world::*;

fn refer(by: &Call, to: &str) -> Draft<talkburst_sip::Request> {
    by.request("REFER").add("Refer-To", &format!("<{to}>"))
}

#[test]
fn a_participant_adds_a_member_and_hears_how_it_went() {
    let world = World::new();
    let [_ann, bob, cat] = world.session();
    cat.bye();
    let request = refer(&bob, "sip:cat@poc.example").send();
    assert_eq!(bob.peer.final_to(&request).status, 202);
    let trying = bob.peer.oks("NOTIFY");
    assert_eq!(
        (trying.header("Event"), trying.text()),
        (format!("refer;id={}", request.headers.cseq().unwrap().0), "SIP/2.0 100 Trying\r\n".into())
    );
    assert_eq!(cat.peer.answers().invite.header("Referred-By"), "<sip:bob@poc.example>");
    let done = bob.peer.oks("NOTIFY");
    assert!(
        done.text() == "SIP/2.0 200 OK\r\n" && done.header("Subscription-State").starts_with("terminated")
    );
}

#[test]
fn adding_an_outsider_needs_the_right_and_a_place() {
    let add_dan = |change: fn(&mut Setup)| {
        let world = World::with(change);
        let ([ann, ..], dan) = (world.session(), world.online("dan", MANUAL));
        let response = refer(&ann, "sip:dan@poc.example")
            .add("Require", "norefersub")
            .add("Refer-Sub", "false")
            .result();
        assert!(dan.got("INVITE") == response.is_success() && !ann.peer.got("NOTIFY"));
        response
    };
    assert_refused!(add_dan(|_| {}), 403, "121 ");
    assert_refused!(
        add_dan(|setup| (setup.fire.invite_others, setup.fire.max_participants) =
            (Allowed::members(true), Some(3))),
        486,
        "102 "
    );
    assert_eq!(
        add_dan(|setup| setup.fire.invite_others = Allowed::members(true)).header("Refer-Sub"),
        "false"
    );
}

#[test]
fn a_refer_outside_the_call_has_a_dialog_of_its_own() {
    let world = World::new();
    let [ann, _bob, cat] = world.session();
    cat.bye();
    let outside =
        |peer: &Peer| peer.request("REFER", &ann.target()).add("r", "<sip:cat@poc.example>").result();
    assert_refused!(outside(&cat.peer), 403, "not being a participant");
    let accepted = outside(&ann.peer);
    cat.peer.declines(486);
    let reports = [ann.peer.oks("NOTIFY"), ann.peer.oks("NOTIFY")];
    assert_eq!(
        (reports[1].header("Call-ID"), reports[1].text()),
        (accepted.header("Call-ID"), "SIP/2.0 486 Busy Here\r\n".into())
    );
}

#[test]
fn the_initiator_expels_others_and_anyone_itself() {
    let world = World::new();
    let [ann, bob, cat] = world.session();
    assert_refused!(
        refer(&bob, "sip:cat@poc.example;method=BYE").result(),
        403,
        "not being allowed to expel"
    );
    assert_refused!(refer(&ann, "sip:dan@poc.example;method=BYE").result(), 404, "");
    assert_refused!(ann.request("REFER").result(), 400, "exactly one Refer-To");
    refer(&ann, "sip:cat@poc.example?method=bye").result();
    assert!(cat.peer.got("BYE") && !bob.peer.got("BYE"));
    refer(&bob, "sip:bob@poc.example;method=BYE").result();
    assert!(bob.peer.got("BYE") && world.sessions() == 0);
}

#[test]
fn an_anonymous_participant_is_expelled_by_its_alias_alone() {
    let world = World::new();
    let [ann, bob, cat] = world.crew(MANUAL);
    let invite = ann.invite(FIRE).send();
    bob.answers();
    cat.accept_with(&cat.expect("INVITE"), |answer| answer.add("Privacy", "id"));
    let ann = ann.established(&invite);
    assert_refused!(refer(&ann, "sip:cat@poc.example;method=BYE").result(), 404, "");
    refer(&ann, "sip:anonymous-1@anonymous.invalid;method=BYE").result();
    cat.oks("BYE");
}

#[test]
fn a_list_adds_several_and_turns_one_to_one_into_ad_hoc() {
    let world = World::new();
    let ([ann, bob, cat], dan) = (world.crew(MANUAL), world.online("dan", MANUAL));
    ann.invite(FACTORY).list(&["bob"]).send();
    refer(&bob.answers(), "cid:x@y").list(&["cat", "dan", "ann"]).result();
    assert!(
        [cat, dan].iter().all(|added| added.expect("INVITE").header("Contact").contains("session=adhoc"))
            && !ann.got("INVITE")
    );
}
