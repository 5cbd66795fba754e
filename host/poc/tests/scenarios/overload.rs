//! Which queue of the backlog a message gets, and what is shed.

use std::time::Duration;

use talkburst_poc::{Backlog, QoeProfile, Secret, Waiting};
use talkburst_sip::digest::Algorithm;
use talkburst_sip::{Request, Transport};

use crate::trust::Login;
use crate::world::*;

const OUTSIDE: &str = "127.0.0.200";

/// Dan and Bob may use `wps.1`.
fn world_with(change: impl FnOnce(&mut Setup)) -> World {
    World::with(|setup| {
        for name in ["dan", "bob"] {
            (setup.user(name).qoe, setup.user(name).wps) = (QoeProfile::GovernmentUse, Some(1));
        }
        setup.users.iter_mut().for_each(|user| user.secrets = vec![Secret::Password("secret".into())]);
        setup.config.crisis_entity = Some(address("desk").uri());
        change(setup);
    })
}

/// A backlog that is long already.
struct Overload<'a>(&'a World, Backlog);

impl<'a> Overload<'a> {
    fn new(world: &'a World) -> Self {
        let mut overload = Self(world, Backlog::default());
        overload.add_bytes(&world.client("cat"), "\r\n".into());
        overload
    }

    fn add_bytes(&mut self, from: &Peer, bytes: bytes::Bytes) {
        let mut network = self.0.network();
        let now = network.now.instant;
        assert!(network.core.enqueue(&mut self.1, bytes, flow(Transport::Udp, from.socket), now));
    }

    fn add(&mut self, name: &str, from: &Peer, request: Draft<Request>) -> Request {
        let request = request.add("Subject", name).build();
        self.add_bytes(from, request.to_bytes());
        request
    }

    /// All that waits, as it is taken a second later.
    fn take(&mut self) -> Vec<Waiting> {
        let later = self.0.network().now.instant + Duration::from_secs(1);
        std::iter::from_fn(|| self.1.pop(later)).filter(|message| message.bytes.len() > 2).collect()
    }

    fn order(&mut self) -> Vec<String> {
        let describe = |message: Waiting| {
            let text = String::from_utf8_lossy(&message.bytes).into_owned();
            let name = text.lines().find_map(|line| line.strip_prefix("Subject: ")).unwrap();
            format!("{name}{}", if message.is_late { " shed" } else { "" })
        };
        self.take().into_iter().map(describe).collect()
    }

    fn serve(&mut self) {
        self.take().into_iter().for_each(|message| self.0.network().core.take_waiting(message).unwrap());
        self.0.wait(0.0);
    }
}

#[test]
fn under_overload_the_urgent_go_first_then_calls_that_are_up_and_only_new_ordinary_requests_are_shed() {
    let world = world_with(|_| {});
    let ([ann, bob, _], dan, mut overload) = (world.session(), world.client("dan"), Overload::new(&world));
    for (name, request) in [
        ("new", dan.invite(FIRE)),
        ("register", dan.registration()),
        ("bye", ann.request("BYE")),
        ("crisis", dan.invite(FACTORY).list(&["bob"]).add("priority", "CrisisEvent")),
        ("wps register", dan.registration().add("Resource-Priority", "dsn.flash, wps.1")),
        ("wps bye", bob.request("BYE").add("Resource-Priority", "wps.1")),
    ] {
        overload.add(name, &dan, request);
    }
    assert_eq!(overload.order(), ["crisis", "wps register", "wps bye", "bye", "new shed", "register shed"]);

    // A copy of a request that is already being served is not refused.
    let mut overload = Overload::new(&world);
    let new = overload.add("new", &dan, dan.invite(FIRE));
    overload.add_bytes(&ann.peer, ann.invite.to_bytes());
    overload.serve();
    assert_eq!(dan.response(&new, 503).header("Retry-After"), "5");
    assert!(ann.peer.responses_to(&ann.invite, |status| status == 503).is_none());
}

#[test]
fn a_false_claim_of_priority_or_of_a_call_gains_nothing() {
    let world = world_with(|_| {});
    let ([ann, dan], mut overload) = (["ann", "dan"].map(|name| world.client(name)), Overload::new(&world));
    let stranger = world.peer_at(address("dan").as_str(), OUTSIDE);
    let login = Login::new(&stranger, "dan", "guess", Algorithm::Md5);
    let claims = [
        (&ann, ann.invite(FIRE).add("Resource-Priority", "wps.9")),
        (&ann, ann.invite(FIRE).government(1)),
        (&dan, dan.invite(FIRE).government(0)),
        (&ann, ann.invite(FIRE).add("Priority", "not-crisisevent")),
        (&ann, ann.registration().add("Priority", "crisisevent")),
        (&ann, ann.invite(FACTORY).add("Priority", "crisisevent")),
        (&ann, ann.invite(FACTORY).part("text/plain", "no list").add("Priority", "crisisevent")),
        (&ann, ann.invite("sip:nobody@poc.example").add("Priority", "crisisevent")),
        (&dan, dan.invite(FIRE).add("Priority", "crisisevent")),
        (&ann, ann.invite(FIRE).set("To", &format!("<{FIRE}>;tag=1"))),
        (&ann, ann.invite(FIRE).set("To", &format!("<{FIRE}>;tag=1")).add("Priority", "crisisevent")),
        (&ann, ann.invite(FIRE).set("To", &format!("\"tag=1\" <{FIRE}>"))),
        (&ann, ann.request("BYE", FIRE)),
        (&ann, ann.request("REFER", FIRE)),
        (&stranger, stranger.invite(FIRE).government(1).add("P-Asserted-Identity", "<sip:dan@poc.example>")),
        (&stranger, login.sign(stranger.invite(FIRE).add("Priority", "crisisevent"), 1)),
    ];
    let expected: Vec<_> = (0..claims.len()).map(|number| format!("{number} shed")).collect();
    for (number, (from, request)) in claims.into_iter().enumerate() {
        overload.add(&number.to_string(), from, request);
    }
    assert_eq!(overload.order(), expected);
}

#[test]
fn a_call_to_a_crisis_group_is_urgent_without_saying_so() {
    let world = world_with(|setup| setup.fire.crisis_entity = Some(address("desk").uri()));
    let (ann, mut overload) = (world.client("ann"), Overload::new(&world));
    overload.add("ordinary", &ann, ann.invite(FACTORY).list(&["bob"]));
    overload.add("crisis", &ann, ann.invite(FIRE));
    assert_eq!(overload.order(), ["crisis", "ordinary shed"]);
}

#[test]
fn someone_who_must_prove_itself_is_challenged_even_then_and_its_proof_counts_once() {
    let world = world_with(|_| {});
    let (desk, ann) = (world.online("desk", MANUAL), world.peer_at(address("ann").as_str(), OUTSIDE));
    let (crisis, login) = (
        || ann.invite(FIRE).add("Priority", "crisisevent"),
        Login::new(&ann, "ann", "secret", Algorithm::Md5),
    );
    let mut overload = Overload::new(&world);
    let first = overload.add("first", &ann, crisis());
    let pretence = overload.add("pretence", &ann, login.sign(ann.invite(FIRE).government(1), 1));
    overload.add("proven", &ann, login.sign(crisis(), 2));
    overload.serve();
    assert_eq!([ann.final_to(&first).status, ann.final_to(&pretence).status], [401, 503]);
    assert_eq!(desk.expect("INVITE").header("Priority"), "crisisevent");

    let mut overload = Overload::new(&world);
    overload.add("replayed", &ann, login.sign(crisis(), 2));
    assert_eq!(overload.order(), ["replayed shed"]);

    // From where it has registered, even its first attempt goes ahead.
    assert_eq!(login.sign(ann.registration(), 3).result().status, 200);
    let mut overload = Overload::new(&world);
    overload.add("first", &ann, crisis());
    assert_eq!(overload.order(), ["first"]);
}

#[test]
fn no_user_or_source_fills_the_urgent_queue_or_keeps_another_waiting() {
    let world = world_with(|_| {});
    let ([ann, bob], focus, mut overload) =
        (["ann", "bob"].map(|name| world.client(name)), world.focus(), Overload::new(&world));
    for _ in 0..1000 {
        // Ann is behind the same proxy as Bob.
        overload.add("ann", &bob, ann.invite(FIRE).add("Priority", "crisisevent"));
        overload.add(
            "focus",
            &focus,
            focus.invites("cat").add("Priority", "crisisevent").add("Padding", &"x".repeat(1000)),
        );
    }
    overload.add("bob", &bob, bob.invite(FIRE).add("Priority", "crisisevent"));
    overload.add("dan", &world.client("dan"), world.client("dan").invite(FIRE).government(1));
    let order = overload.order();
    let count = |name| order.iter().filter(|other| *other == name).count();
    assert_eq!((count("ann"), count("bob"), order[2].as_str()), (50, 1, "dan"));
    assert!((100..500).contains(&count("focus")), "{}", count("focus"));
}
