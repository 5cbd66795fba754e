//! Digest, and what a peer that is not trusted can and cannot do.

use talkburst_poc::{Allowed, Secret};
use talkburst_sip::digest::{Algorithm, Fields};
use talkburst_sip::{Request, Response};

use crate::assert_refused;
use crate::world::*;

const OUTSIDE: &str = "127.0.0.200";

fn world() -> World {
    World::with(|setup| {
        setup.fire.anonymity = Allowed::members(true);
        setup.user("ann").secrets = vec![Secret::Password("ann's".into())];
        setup.user("bob").secrets =
            vec![Secret::Ha1(Algorithm::Sha256.hash(&["bob", "poc.example", "bob's"]))];
    })
}

fn outsider(world: &World, name: &str) -> Peer {
    world.peer_at(address(name).as_str(), OUTSIDE)
}

pub struct Login {
    name: &'static str,
    password: &'static str,
    algorithm: Algorithm,
    nonce: String,
}

impl Login {
    pub fn new(peer: &Peer, name: &'static str, password: &'static str, algorithm: Algorithm) -> Self {
        let challenge = peer.registration().result().header("WWW-Authenticate");
        Self {
            name,
            password,
            algorithm,
            nonce: Fields::of(&challenge).unwrap().get("nonce").unwrap().into(),
        }
    }

    pub fn sign(&self, request: Draft<Request>, count: u32) -> Draft<Request> {
        let Self { name, password, algorithm, nonce } = self;
        let (uri, count) = (request.message.uri.to_string(), format!("{count:08x}"));
        let (ha1, ha2) = (
            algorithm.hash(&[name, "poc.example", password]),
            algorithm.hash(&[request.message.method.as_str(), &uri]),
        );
        let response = algorithm.hash(&[&ha1, nonce, &count, "c", "auth", &ha2]);
        let fields = format!(
            "username=\"{name}\",realm=\"poc.example\",nonce=\"{nonce}\",uri=\"{uri}\",response=\"{response}\",algorithm={algorithm}"
        );
        request.add("Authorization", &format!("Digest {fields},qop=auth,nc={count},cnonce=\"c\""))
    }
}

fn ann(world: &World) -> (Peer, Login) {
    let peer = outsider(world, "ann");
    let login = Login::new(&peer, "ann", "ann's", Algorithm::Md5);
    (peer, login)
}

fn is_stale(response: &Response) -> bool {
    response.status == 401 && response.header("WWW-Authenticate").contains("stale=true")
}

#[test]
fn everyone_who_is_not_trusted_is_challenged_and_leaves_no_state() {
    let world = world();
    for stranger in [outsider(&world, "ann"), outsider(&world, "nobody")] {
        let asserted = stranger.invite(FIRE).add("P-Asserted-Identity", "<sip:ann@poc.example>");
        for request in [
            stranger.registration(),
            stranger.publication(MANUAL),
            asserted,
            stranger.request("SUBSCRIBE", FIRE),
        ] {
            let challenge = request.result();
            let algorithms: Vec<_> = challenge
                .headers
                .all("WWW-Authenticate")
                .map(|value| Fields::of(value).unwrap().algorithm().unwrap())
                .collect();
            assert_eq!((challenge.status, algorithms), (401, vec![Algorithm::Md5, Algorithm::Sha256]));
        }
    }
    assert_eq!(world.network().core.held(), 0);
}

#[test]
fn a_password_or_its_ha1_proves_a_user_with_either_algorithm() {
    let world = world();
    for (name, password, algorithm, status) in [
        ("ann", "ann's", Algorithm::Md5, 200),
        ("ann", "ann's", Algorithm::Sha256, 200),
        ("ann@poc.example", "ann's", Algorithm::Md5, 200),
        ("bob", "bob's", Algorithm::Sha256, 200),
        ("bob", "bob's", Algorithm::Md5, 401),
        ("ann", "wrong", Algorithm::Md5, 401),
        ("cat", "", Algorithm::Md5, 401),
    ] {
        let peer = outsider(&world, &name[..3]);
        assert_eq!(
            Login::new(&peer, name, password, algorithm).sign(peer.registration(), 1).result().status,
            status,
            "{name} {algorithm}"
        );
    }
}

#[test]
fn credentials_work_once_from_one_address_and_for_five_minutes() {
    let world = world();
    let (ann, login) = ann(&world);
    let register = |count| login.sign(ann.registration(), count).result();
    assert_eq!([2, 1, 3].map(|count| register(count).status), [200; 3]);
    assert!(is_stale(&register(1)) && is_stale(&register(3)));
    assert!(is_stale(&login.sign(world.peer_at(&ann.address, "127.0.0.201").registration(), 4).result()));
    world.wait(299.0);
    assert_eq!(register(5).status, 200);
    world.wait(1.0);
    assert!(is_stale(&register(6)));
}

#[test]
fn nobody_registers_publishes_calls_or_subscribes_as_another() {
    let world = world();
    let ((ann, login), as_bob) = (ann(&world), outsider(&world, "bob"));
    let mut into_bobs_settings = ann.publication(MANUAL);
    into_bobs_settings.message.uri = address("bob").uri();
    let for_bob = ann.registration().set("To", "<sip:bob@poc.example>");
    let attempts = [
        for_bob,
        as_bob.publication(MANUAL),
        into_bobs_settings,
        as_bob.invite(FIRE),
        as_bob.request("SUBSCRIBE", FIRE),
    ];
    (1..).zip(attempts).for_each(|(count, attempt)| {
        assert_refused!(login.sign(attempt, count).result(), 403, "another user's")
    });
    assert_refused!(login.sign(ann.invites("bob"), 9).result(), 403, "Only a trusted peer may be a focus");
}

#[test]
fn an_asserted_identity_counts_only_from_a_trusted_peer() {
    let world = world();
    let ((ann, login), cat) = (ann(&world), world.online("cat", MANUAL));
    login
        .sign(
            ann.invite(FIRE)
                .add("P-Asserted-Identity", "<sip:bob@poc.example>")
                .add("Referred-By", "<sip:bob@poc.example>"),
            1,
        )
        .send();
    let sent = cat.declines(486);
    assert!(
        sent.header("Referred-By") == "<sip:ann@poc.example>"
            && !sent.mentions("bob@")
            && !sent.mentions("Digest")
    );

    let hidden = ann.invite(FIRE).set("From", "<sip:anonymous@anonymous.invalid>;tag=1").add("Privacy", "id");
    login.sign(hidden, 2).send();
    assert!(!cat.declines(486).mentions("ann@"));

    world.client("dan").invite(FIRE).add("P-Asserted-Identity", "<tel:+1555>, <sip:bob@poc.example>").send();
    assert_eq!(cat.declines(486).header("Referred-By"), "<sip:bob@poc.example>");
}

#[test]
fn repeated_failures_are_slowed_for_that_source_alone() {
    let world = world();
    let (ann, right) = ann(&world);
    let wrong = Login::new(&ann, "ann", "guess", Algorithm::Md5);
    let guess = || wrong.sign(ann.registration(), 1).result();
    assert_eq!([(); 4].map(|()| guess().status), [401; 4]);
    for seconds in [1, 2, 4] {
        let refusal = right.sign(ann.registration(), 1).result();
        assert_eq!((refusal.status, refusal.header("Retry-After")), (403, seconds.to_string()));
        world.wait(seconds.into());
        assert_eq!(guess().status, 401);
    }
    let elsewhere = world.peer_at(&ann.address, "127.0.0.201");
    assert_eq!(
        Login::new(&elsewhere, "ann", "ann's", Algorithm::Md5)
            .sign(elsewhere.registration(), 1)
            .result()
            .status,
        200
    );
}

#[test]
fn we_send_only_to_where_a_user_was_heard_whatever_it_names() {
    let world = world();
    let ((ann, login), victim) = (ann(&world), world.peer_at("sip:v@far.example", "127.0.0.201"));
    let named = format!("sip:v@{}", victim.socket);
    let register =
        ann.registration().set("Contact", &format!("<{named}>")).add("Path", &format!("<{named};lr>"));
    login.sign(register, 1).result();
    login.sign(ann.publication(MANUAL), 2).result();
    world.focus().invites("ann").send();
    assert_eq!(ann.declines(486).header("Route"), "");

    assert_refused!(
        login.sign(ann.invite(&named).add("Route", &format!("<{named};lr>")), 3).result(),
        404,
        ""
    );
    assert_refused!(login.sign(ann.invite(FACTORY).list(&[&named]), 4).result(), 404, "");
    assert!(victim.waiting().is_empty());
}

#[test]
fn its_media_goes_only_to_its_own_address_and_only_packets_from_there_latch() {
    let world = world();
    let ((ann, login), cat) = (ann(&world), world.online("cat", MANUAL));
    let victim = world.peer_at("sip:v@far.example", "127.0.0.201");
    let offer =
        "m=audio $0 RTP/AVP 0\nc=IN IP4 127.0.0.201\nm=application $2 udp TBCP\nc=IN IP4 127.0.0.201\n";
    let invite = login.sign(ann.invite(FIRE).media(offer), 1).send();
    let (member, call) = (cat.answers(), ann.established(&invite));
    call.send_from(
        (victim.socket.ip(), ann.media_socket(0).port()).into(),
        "audio",
        Call::packet(0, 1, b"x"),
    );
    assert_eq!((member.heard(), call.floor()), (vec![], "granted".into()));

    call.send_from(ann.media_socket(8), "audio", Call::packet(0, 2, b"x"));
    call.release();
    member.press(0);
    member.talk(3);
    assert_eq!((member.heard(), call.heard_at(8)), (vec![2], vec![3]));
    assert!(world.network().inboxes.keys().all(|to| to.ip() != victim.socket.ip()));
    call.bye();
}

#[test]
fn one_source_may_send_only_so_many_requests_a_second() {
    let world = World::with(|setup| setup.config.requests_per_source = 3);
    let status = |host| world.peer_at("sip:ann@poc.example", host).registration().result().status;
    assert_eq!([OUTSIDE, OUTSIDE, OUTSIDE, OUTSIDE, "127.0.0.201"].map(status), [401, 401, 401, 503, 401]);
    assert_eq!(["127.0.0.1"; 4].map(status), [200; 4]);
    world.wait(1.0);
    assert_eq!(status(OUTSIDE), 401);
}
