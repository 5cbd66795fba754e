//! The cluster of examples/cluster: Redis, Kamailio and three nodes.

use std::thread::sleep;
use std::time::Duration;

use serde_json::Value;
use talkburst_policy::fixtures::{Fixture, MANUAL};
use talkburst_sip::digest::Login;
use talkburst_system_tests::load::{Callees, connect};
use talkburst_system_tests::*;

use crate::parts::{KAMAILIO_READY, Parts};

const LOAD_USERS: usize = 30;

struct Cluster {
    _kamailio: Process,
    nodes: [Server; 3],
    redis: Process,
    parts: Parts,
}

impl Cluster {
    fn start() -> Self {
        let parts = Parts::new();
        let (redis, nodes) = (parts.redis(), [0, 1, 2].map(|index| parts.node(index)));
        Self { _kamailio: parts.start(&["kamailio"], KAMAILIO_READY), nodes, redis, parts }
    }

    fn sessions(&self) -> [usize; 3] {
        self.nodes.each_ref().map(|node| node.get("sessions").as_array().unwrap().len())
    }

    /// Users that one node adds, who come online through Kamailio at a SIPp that it takes for a peer.
    fn callees(&self) -> Callees {
        for n in 0..LOAD_USERS {
            assert_eq!(self.nodes[0].api("PUT", &format!("users/sip:u{n}@poc.example"), "{}").0, 200);
        }
        Callees::online_at(Sipp::new(self.parts.edge(), false).at([127, 0, 0, 4].into()), LOAD_USERS)
    }
}

fn online(node: &Server) -> usize {
    node.get("registrations?search=sip:u")
        .as_array()
        .unwrap()
        .iter()
        .filter(|user| user["contacts"][0].is_object() && user["settings"].is_object())
        .count()
}

#[test]
fn one_command_starts_it_and_a_group_call_is_heard_through_kamailio() {
    let parts = Parts::new();
    let mut all = parts.start(&[], KAMAILIO_READY);
    all.prints_times("talkburst ready", 3);
    // Until its next probe, Kamailio may still take the nodes for dead.
    let is_served = || {
        let mut peer = Raw::udp("127.0.0.4", parts.edge());
        (peer.ask(&peer.request("OPTIONS", "ann", "sip:poc.example")).status == 200).then_some(())
    };
    eventually("a node", is_served);
    let listeners = ["bob", "cat"].map(|name| (name, parts.client(name, parts.edge(), "answer; wait burst")));
    parts.client("ann", parts.edge(), "call fire; talk 0.wav").succeeds();
    for (name, mut listener) in listeners {
        listener.succeeds();
        assert!(parts.heard(name));
    }
    assert!(!all.stop().contains("ERROR"));
}

#[test]
fn a_group_has_one_session_wherever_its_members_land() {
    let cluster = Cluster::start();
    let (parts, at) = (&cluster.parts, |index: usize| cluster.nodes[index % 3].address("udp"));
    // Kamailio prefers one node for the group, so in two of these rounds it is redirected.
    for host in 0..3 {
        let mut bob = parts.client("bob", at(host), "call canteen; wait burst; wait end");
        bob.prints("connected");
        let mut cat = parts.client("cat", at(host + 1), "call canteen; wait burst");
        let mut dan = parts.client("dan", parts.edge(), "call canteen; wait burst");
        [&mut cat, &mut dan].into_iter().for_each(|member| drop(member.prints("connected")));
        assert_eq!(cluster.sessions(), [0, 1, 2].map(|index| usize::from(index == host)));
        parts.client("ann", at(host + 2), "call canteen; talk 0.wav").succeeds();
        [cat, dan].iter_mut().for_each(|member| drop(member.succeeds()));
        bob.prints("heard");
        bob.stop();
        assert!(["bob", "cat", "dan"].iter().all(|name| parts.heard(name)));

        eventually("the lease to be given up", || {
            (!parts.ask_redis(&["KEYS", "*"]).contains("canteen")).then_some(())
        });
    }
}

#[test]
fn kamailio_passes_on_only_a_proven_identity_and_reaches_a_client_behind_nat() {
    let cluster = Cluster::start();
    let mut dan = Raw::udp("127.0.0.1", cluster.parts.edge());
    let ask = |peer: &mut Raw, make: &dyn Fn(&Raw) -> talkburst_sip::Request| {
        let (mut login, first, mut second) = (Login::new("dan", "change-me"), make(peer), make(peer));
        assert!(login.take_challenge(&first, &peer.ask(&first)));
        login.sign(&mut second, "nonce");
        peer.ask(&second).status
    };
    assert_eq!(ask(&mut dan, &|peer| peer.request("REGISTER", "ann", "sip:ann@poc.example")), 403);
    let forged = |peer: &Raw| {
        peer.invite("dan", "sip:fire@poc.example").with("P-Asserted-Identity", "<sip:ann@poc.example>")
    };
    assert_eq!(ask(&mut dan, &forged), 403);
    let hidden = |peer: &Raw| {
        let mut register = peer.request("REGISTER", "dan", "sip:dan@poc.example");
        register.headers.set("Contact", "<sip:dan@127.0.0.77:9>;+g.poc.talkburst");
        register
    };
    let publish = |peer: &Raw| {
        let request = peer.request("PUBLISH", "dan", "sip:dan@poc.example").with("Event", "poc-settings");
        request.with_body("application/poc-settings+xml", "<poc-settings/>")
    };
    assert_eq!([ask(&mut dan, &hidden), ask(&mut dan, &publish)], [200, 200]);
    for (index, name) in ["ann", "bob", "cat"].into_iter().enumerate() {
        let _caller = cluster.parts.client(name, cluster.nodes[index].address("udp"), "invite dan");
        eventually("its INVITE", || {
            dan.expect("INVITE").headers.get("From").unwrap().contains(name).then_some(())
        });
    }
}

#[test]
fn when_a_node_is_killed_under_load_the_rest_goes_on_and_its_groups_move() {
    let mut cluster = Cluster::start();
    let (callees, at) = (cluster.callees(), cluster.nodes.each_ref().map(|node| node.address("udp")));
    let bob = cluster.parts.client("bob", cluster.parts.edge(), "answer; wait burst");
    let mut ann = cluster.parts.client("ann", at[1], "invite bob; release; wait 9; talk 0.wav");
    let mut dan = cluster.parts.client("dan", at[0], "call canteen; wait end");
    [&mut ann, &mut dan].into_iter().for_each(|client| drop(client.prints("connected")));
    let _load = callees.call(20, 1_000_000, 0);
    eventually("calls at the node", || (cluster.nodes[0].metric("calls_total") > 3.0).then_some(()));
    cluster.nodes[0].process.signal("KILL");

    sleep(Duration::from_secs(5));
    let later = callees.call(30, LOAD_USERS, 0);
    cluster.parts.client("cat", cluster.parts.edge(), "call canteen").succeeds();
    later.succeeds();
    [ann, bob].iter_mut().for_each(|client: &mut Process| drop(client.succeeds()));
    assert!(cluster.parts.heard("bob"));
    cluster.nodes[0] = cluster.parts.node(0);
    assert_eq!(cluster.nodes.each_ref().map(online), [LOAD_USERS; 3]);
}

#[test]
fn a_rolling_restart_fails_no_call_and_plugins_reach_every_node() {
    let mut cluster = Cluster::start();
    let callees = cluster.callees();
    let upload = |node: &Server, body: &str| {
        node.api("PUT", "plugins/p", Fixture::answer_mode(MANUAL).running(body).build()).1["sha256"].clone()
    };
    let all_run = |cluster: &Cluster, sha256: &Value| {
        let versions = || {
            cluster.nodes[2].get("status")["nodes"]
                .as_array()
                .unwrap()
                .iter()
                .map(|node| node["plugins"]["p"].clone())
                .collect::<Vec<_>>()
        };
        eventually("every node to run it", || (versions() == [(); 3].map(|()| sha256.clone())).then_some(()));
    };
    let (first, second) = (upload(&cluster.nodes[0], ""), upload(&cluster.nodes[1], "nop"));
    assert!(first.is_string() && first != second);
    all_run(&cluster, &second);
    assert_eq!(cluster.nodes[2].api("PUT", "plugins/p/mode", r#"{"mode": "shadow"}"#).0, 200);

    assert_eq!(cluster.nodes[2].api("PUT", "plugins/stock/mode", r#"{"mode": "shadow"}"#).0, 404);
    assert!(!cluster.parts.ask_redis(&["HKEYS", "talkburst:poc.example:plugins"]).contains("stock"));

    let load = callees.call(20, 1_000_000, 0);
    for index in 0..3 {
        cluster.nodes[index].process.stop();
        cluster.nodes[index] = cluster.parts.node(index);
        eventually("calls to come back", || (cluster.nodes[index].metric("calls_total") > 0.0).then_some(()));
    }
    assert!(load.stop() > 3);
    assert!(
        cluster
            .nodes
            .iter()
            .all(|node| node.get("plugins")[0]["sha256"] == second
                && node.get("plugins")[0]["mode"] == "shadow")
    );
    assert_eq!(cluster.nodes[0].api("POST", "plugins/p/rollback", "").0, 200);
    all_run(&cluster, &first);
    assert_eq!(cluster.nodes[1].api("DELETE", "plugins/p", "").0, 204);
    all_run(&cluster, &Value::Null);
}

#[test]
fn with_redis_down_calls_go_on_and_writes_are_refused_until_it_is_back() {
    let mut cluster = Cluster::start();
    let (callees, edge) = (cluster.callees(), cluster.parts.edge());
    let mut bob = cluster.parts.client("bob", edge, "call canteen; wait burst");
    let mut ann = cluster.parts.client("ann", edge, "call canteen; wait 4; talk 0.wav");
    [&mut ann, &mut bob].into_iter().for_each(|client| drop(client.prints("connected")));
    let readiness = |cluster: &Cluster, status| {
        eventually("readiness", || {
            cluster.nodes.iter().all(|node| node.http("GET", "/readyz", &[], b"").0 == status).then_some(())
        });
    };
    cluster.redis.signal("KILL");
    readiness(&cluster, 503);
    let mut peer = Raw::udp("127.0.0.4", edge);
    let mut register = || peer.ask(&peer.request("REGISTER", "dan", "sip:dan@poc.example")).status;
    assert_eq!((register(), cluster.nodes[0].api("PUT", "users/sip:zed@poc.example", "{}").0), (503, 503));
    assert_eq!(cluster.nodes[0].api("PUT", "plugins/p", Fixture::answer_mode(MANUAL).build()).0, 503);
    callees.call(30, LOAD_USERS, 0).succeeds();
    [ann, bob].iter_mut().for_each(|client| drop(client.succeeds()));
    assert!(cluster.parts.heard("bob"));

    cluster.redis = cluster.parts.redis();
    readiness(&cluster, 200);
    assert_eq!(register(), 200);
    for node in &cluster.nodes {
        eventually("every node to know", || node.get("registrations?search=dan")[0].as_object().map(drop));
        assert_eq!(online(node), LOAD_USERS);
    }
}

#[test]
fn two_sessions_of_a_group_become_one_when_redis_is_back_and_the_log_says_so() {
    let mut cluster = Cluster::start();
    let (parts, nodes) = (&cluster.parts, &cluster.nodes);
    let mut radios = ["bob", "cat"].map(|name| parts.client(name, parts.edge(), "answer; wait end"));
    cluster.redis.signal("KILL");
    eventually("the nodes to notice", || {
        nodes.iter().all(|node| node.http("GET", "/readyz", &[], b"").0 == 503).then_some(())
    });
    // Each joins the chat from a second device, as if the proxy had sent them to different nodes.
    let callers = [("bob", 0), ("cat", 1)].map(|(name, node)| {
        let mut caller = Raw::udp("127.0.0.2", nodes[node].address("udp"));
        let invite = caller.invite(name, "sip:canteen@poc.example");
        connect(&mut caller, &invite);
        caller
    });
    let sizes = || {
        nodes.each_ref().map(|node| {
            node.get("sessions")[0]["participants"]
                .as_array()
                .map_or(0, |all| all.iter().filter(|one| one["joined"] == true).count())
        })
    };
    assert_eq!(sizes(), [1, 1, 0]);

    let _redis = parts.redis();
    let losing = eventually("one session", || match sizes() {
        [0, 2, 0] => Some(0),
        [2, 0, 0] => Some(1),
        _ => None,
    });
    callers.into_iter().nth(losing).unwrap().expect("BYE");
    radios[losing].prints("connected");
    assert!(nodes[losing].process.output().contains("sip:canteen@poc.example has a session at udp://"));
    assert!(nodes[1 - losing].process.output().contains("its participants are called into the one here: 1"));
}

fn targets(node: &Server) -> Vec<Value> {
    node.get("sessions").as_array().unwrap().iter().map(|session| session["target"].clone()).collect()
}

/// Bob is in the chat, through Kamailio. Returns its host too.
fn bob_in_the_chat(cluster: &Cluster) -> (Process, usize) {
    let mut bob = cluster.parts.client("bob", cluster.parts.edge(), "call canteen; wait 300");
    bob.prints("connected");
    eventually("its record", || {
        cluster.parts.ask_redis(&["KEYS", "*:sessions:*"]).contains("sessions:").then_some(())
    });
    (bob, cluster.sessions().iter().position(|count| *count == 1).unwrap())
}

#[test]
fn a_call_right_after_its_host_s_death_gets_through_and_its_people_follow() {
    let mut cluster = Cluster::start();
    let (mut bob, host) = bob_in_the_chat(&cluster);
    let other = &cluster.nodes[(host + 1) % 3];
    let mut cat = Raw::udp("127.0.0.2", other.address("udp"));
    cluster.nodes[host].process.signal("KILL");
    cluster.nodes[host].process.wait();
    let invite = cat.invite("cat", "sip:canteen@poc.example");
    connect(&mut cat, &invite);
    bob.prints("called back");
    assert_eq!(cluster.nodes[(host + 1) % 3].get("sessions")[0]["participants"].as_array().unwrap().len(), 2);
}

#[test]
fn a_session_that_was_taken_over_and_has_ended_comes_back_neither_with_its_node_nor_with_an_old_redis() {
    let mut cluster = Cluster::start();
    let (mut bob, host) = bob_in_the_chat(&cluster);
    let key = |name: &str| format!("talkburst:poc.example:{name}");
    let records = key(&format!("sessions:{}", cluster.nodes[host].listeners[0]));
    for name in [&records, &key("hosts")] {
        cluster.parts.ask_redis(&["COPY", name, &format!("old:{name}")]);
    }
    cluster.nodes[host].process.signal("STOP");
    bob.prints("called back");
    bob.stop();
    let bob = cluster.parts.client("bob", cluster.parts.edge(), "wait 300");
    eventually("the records to be settled", || {
        (!cluster
            .parts
            .ask_redis(&["ZRANGE", &key("hosts"), "0", "-1"])
            .contains(&cluster.nodes[host].listeners[0]))
        .then_some(())
    });
    sleep(Duration::from_secs(1));
    for name in [&records, &key("hosts")] {
        cluster.parts.ask_redis(&["COPY", &format!("old:{name}"), name, "REPLACE"]);
    }
    let has_refused = |node: &Server| node.process.output().contains("not called back: 1");
    eventually("a node to find them", || cluster.nodes.iter().any(has_refused).then_some(()));
    cluster.nodes[host].process.signal("CONT");
    cluster.nodes[host].process.prints("taken this one for dead");
    eventually("its session to end", || {
        cluster.nodes.iter().all(|node| targets(node).is_empty()).then_some(())
    });
    assert!(!bob.output().contains("call from"));
}

#[test]
fn with_redis_down_a_node_that_stops_hangs_up_what_it_cannot_hand_over() {
    let mut cluster = Cluster::start();
    let (mut bob, host) = bob_in_the_chat(&cluster);
    cluster.redis.signal("KILL");
    assert!(cluster.nodes[host].process.stop().contains("no session is handed over"));
    bob.prints("call ended");
}
