//! Three nodes, Kamailio, and Redis with a replica and three sentinels, under one fault after another.
//!
//! `FAULT_SEED` chooses the order and the victims, and `FAULT_ROUNDS` how often each kind of fault is made.

mod clients;

use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::sleep;
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use talkburst_system_tests::*;

use self::clients::{Promises, RADIO_USERS, held_by};
use crate::parts::{KAMAILIO_READY, Parts};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    KillHost,
    KillAndRestartHost,
    PauseHost,
    TerminateHost,
    KillPrimary,
    PausePrimary,
    EmptyPrimary,
    /// The replica is promoted without the changes of the last second.
    FailOverToStaleReplica,
    KillHostAndPrimary,
}

const FAULTS: [Fault; 9] = {
    use Fault::*;
    [
        KillHost,
        KillAndRestartHost,
        PauseHost,
        TerminateHost,
        KillPrimary,
        PausePrimary,
        EmptyPrimary,
        FailOverToStaleReplica,
        KillHostAndPrimary,
    ]
};

struct Cluster {
    /// They are in the chat from the start to the end, and never call again.
    stayers: [Process; 2],
    nodes: [Server; 3],
    _others: [Process; 4],
    redis: [Process; 2],
    parts: Parts,
}

impl Parts {
    fn ask(&self, host: &str, words: &[&str]) -> String {
        let mut command = Command::new("redis-cli");
        command
            .args(["-h", host, "-p", &self.port.to_string(), "--no-auth-warning", "-a", "change-me"])
            .args(words);
        String::from_utf8_lossy(&command.output().unwrap().stdout).into_owned()
    }

    fn start_redis(&self, index: usize) -> Process {
        self.start(&["redis", &(index + 1).to_string()], "eady to accept")
    }

    fn primary(&self) -> usize {
        usize::from(
            self.ask("127.0.0.21", &["SENTINEL", "GET-MASTER-ADDR-BY-NAME", "talkburst"])
                .contains("127.0.0.5"),
        )
    }

    /// Until then the sentinels could not fail over.
    fn wait_for_replica(&self) {
        let is_ready = |sentinel| {
            let [replica, others] = ["REPLICAS", "CKQUORUM"]
                .map(|question| self.ask(sentinel, &["SENTINEL", question, "talkburst"]));
            replica.contains("flags\nslave\n")
                && replica.contains("master-link-status\nok")
                && others.starts_with("OK 3")
        };
        let is_linked = || {
            self.ask(["127.0.0.5", "127.0.0.3"][self.primary()], &["INFO", "replication"])
                .contains("master_link_status:up")
        };
        eventually("the replica", || {
            sleep(Duration::from_millis(200));
            (is_linked() && ["127.0.0.21", "127.0.0.22", "127.0.0.23"].into_iter().all(is_ready))
                .then_some(())
        })
    }
}

fn kill(process: &mut Process) {
    process.signal("KILL");
    process.wait();
}

impl Cluster {
    fn start() -> Self {
        let parts = Parts { has_sentinels: true, ..Parts::new() };
        let redis = [0, 1].map(|index| parts.start_redis(index));
        eventually("the replica", || {
            parts.ask("127.0.0.3", &["INFO", "replication"]).contains("state=online").then_some(())
        });
        let [first, second, third] =
            ["1", "2", "3"].map(|number| parts.start(&["sentinel", number], "+monitor"));
        let nodes = [0, 1, 2].map(|index| parts.node(index));
        for number in 0..RADIO_USERS {
            assert_eq!(nodes[0].api("PUT", &format!("users/sip:r{number}@poc.example"), "{}").0, 200);
        }
        let _others = [parts.start(&["kamailio"], KAMAILIO_READY), first, second, third];
        let mut stayers =
            ["bob", "cat"].map(|name| parts.client(name, parts.edge(), "call canteen; wait 86400"));
        stayers.iter_mut().for_each(|stayer| drop(stayer.prints("connected")));
        Self { stayers, nodes, _others, redis, parts }
    }

    /// The one node that has the chat with both of its stayers, once no group has two sessions.
    fn host(&self) -> usize {
        eventually("one session of each group", || {
            let sessions = self.nodes.each_ref().map(|node| node.get("sessions").as_array().unwrap().clone());
            let of = |group: &'static str| {
                (0..3)
                    .flat_map(|node| sessions[node].iter().map(move |one| (node, one)))
                    .filter(move |(_, one)| one["target"] == group)
            };
            let has = |session: &serde_json::Value, user| {
                session["participants"]
                    .as_array()
                    .unwrap()
                    .iter()
                    .any(|one| one["address"] == user && one["joined"] == true)
            };
            let is_whole = |(_, chat): &(usize, &serde_json::Value)| {
                has(chat, "sip:bob@poc.example") && has(chat, "sip:cat@poc.example")
            };
            let are_single = ["sip:canteen@poc.example", "sip:fire@poc.example"]
                .into_iter()
                .all(|group| of(group).count() <= 1);
            of("sip:canteen@poc.example").find(is_whole).filter(|_| are_single).map(|(node, _)| node)
        })
    }

    fn restart_node(&mut self, index: usize) {
        self.nodes[index] = self.parts.node(index);
    }

    fn wait_for_failover(&self, old: usize) {
        eventually("the failover", || (self.parts.primary() != old).then_some(()));
    }

    /// Returns how long it took until the chat's people were called back, if they were.
    fn suffer(&mut self, fault: Fault, random: &mut StdRng) -> Option<Duration> {
        let (host, primary) = (self.host(), self.parts.primary());
        let calls = self.stayers.each_ref().map(|stayer| stayer.output().matches("called back").count());
        let began = Instant::now();
        let call_back = |cluster: &mut Self| {
            cluster
                .stayers
                .iter_mut()
                .zip(calls)
                .for_each(|(stayer, before)| drop(stayer.prints_times("called back", before + 1)));
            Some(began.elapsed())
        };
        let a_while = Duration::from_millis(random.random_range(300..1500));
        match fault {
            Fault::KillHost | Fault::TerminateHost | Fault::KillHostAndPrimary => {
                if fault == Fault::KillHostAndPrimary {
                    kill(&mut self.redis[primary]);
                }
                self.nodes[host].process.signal(if fault == Fault::TerminateHost { "TERM" } else { "KILL" });
                let time = call_back(self);
                self.nodes[host].process.wait();
                self.restart_node(host);
                if fault == Fault::KillHostAndPrimary {
                    self.redis[primary] = self.parts.start_redis(primary);
                }
                return time;
            }
            Fault::KillAndRestartHost => {
                kill(&mut self.nodes[host].process);
                self.restart_node(host);
                return call_back(self);
            }
            Fault::PauseHost => {
                self.nodes[host].process.signal("STOP");
                let time = call_back(self);
                sleep(a_while);
                self.nodes[host].process.signal("CONT");
                return time;
            }
            Fault::KillPrimary => {
                kill(&mut self.redis[primary]);
                self.wait_for_failover(primary);
                self.redis[primary] = self.parts.start_redis(primary);
            }
            Fault::PausePrimary => {
                self.redis[primary].signal("STOP");
                self.wait_for_failover(primary);
                sleep(a_while);
                self.redis[primary].signal("CONT");
            }
            Fault::EmptyPrimary => {
                kill(&mut self.redis[primary]);
                let folder = self.parts.state.path().join(format!("redis{}", primary + 1));
                std::fs::remove_dir_all(folder.join("appendonlydir")).unwrap();
                self.redis[primary] = self.parts.start_redis(primary);
            }
            Fault::FailOverToStaleReplica => {
                kill(&mut self.redis[1 - primary]);
                sleep(a_while);
                kill(&mut self.redis[primary]);
                self.redis[1 - primary] = self.parts.start_redis(1 - primary);
                // A sentinel does not promote a replica that has never had its link, so the operator does.
                self.parts.ask(["127.0.0.5", "127.0.0.3"][primary], &["REPLICAOF", "NO", "ONE"]);
                self.wait_for_failover(primary);
                self.redis[primary] = self.parts.start_redis(primary);
            }
        }
        None
    }

    fn recover(&self) {
        self.parts.wait_for_replica();
        let is_ready = |node: &Server| {
            node.http("GET", "/readyz", &[], b"").0 == 200
                && node.get("status")["nodes"].as_array().unwrap().len() == 3
        };
        eventually("every node", || self.nodes.iter().all(is_ready).then_some(()));
        self.host();
        // Time for a record to reach the replica. Two faults at once can cost a session.
        sleep(Duration::from_secs(1));
    }
}

/// Joins the chat and leaves it, by any way, so that a second session has its chance. Returns how often that worked.
fn come_and_go(servers: [std::net::SocketAddr; 4], mut random: StdRng, is_over: &AtomicBool) -> usize {
    let call = |_| {
        let mut command = talkburst();
        command.args([
            "client",
            "-u",
            "sip:dan@poc.example",
            "-p",
            "change-me",
            "--script",
            "call canteen; wait 0.5",
        ]);
        let (mut client, began) = (
            Process::start(command.args(["-s", &servers[random.random_range(0..4)].to_string()])),
            Instant::now(),
        );
        while client.is_running() && began.elapsed() < Duration::from_secs(3) {
            sleep(Duration::from_millis(100));
        }
        client.output().contains("connected")
    };
    (0..).take_while(|_| !is_over.load(Relaxed)).map(call).filter(|has_worked| *has_worked).count()
}

struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

#[test]
fn whatever_was_acknowledged_is_on_every_node_after_every_fault_and_the_chat_goes_on() {
    let number = |name, usual| std::env::var(name).map_or(usual, |text| text.parse().unwrap());
    let (seed, rounds) = (number("FAULT_SEED", 1), number("FAULT_ROUNDS", 1));
    let (mut random, mut cluster, is_over) =
        (StdRng::seed_from_u64(seed), Cluster::start(), &AtomicBool::new(false));
    let mut faults = FAULTS.repeat(rounds as usize);
    faults.shuffle(&mut random);
    cluster.recover();

    let (edge, [sip, admin]) = (
        cluster.parts.edge(),
        ["udp", "http"].map(|scheme| cluster.nodes.each_ref().map(|node| node.address(scheme))),
    );
    let [for_edits, for_contacts, for_calls] = [(); 3].map(|()| StdRng::from_rng(&mut random));
    let (mut log, began) = (Vec::new(), Instant::now());
    let (promises, calls): ([Promises; 2], _) = std::thread::scope(|scope| {
        let editing = scope.spawn(move || clients::edit(admin, for_edits, is_over));
        let registering = scope.spawn(move || clients::register(edge, sip, for_contacts, is_over));
        let calling = scope.spawn(move || come_and_go([edge, sip[0], sip[1], sip[2]], for_calls, is_over));
        let stop = StopOnDrop(is_over);
        for fault in faults {
            println!("{:.0?}: {fault:?}", began.elapsed());
            let (start, call_back) = (Instant::now(), cluster.suffer(fault, &mut random));
            cluster.recover();
            log.push((fault, start..Instant::now(), call_back));
        }
        drop(stop);
        ([editing, registering].map(|client| client.join().unwrap()), calling.join().unwrap())
    });

    let mut acknowledged = promises.each_ref().map(|own| own.acknowledged.clone()).concat();
    acknowledged.sort();
    for kind in FAULTS {
        let own = || log.iter().filter(|(fault, ..)| *fault == kind);
        let gaps = acknowledged
            .windows(2)
            .filter(|pair| own().any(|(_, time, _)| time.contains(&pair[1])))
            .map(|pair| pair[1] - pair[0]);
        let call_back = own().filter_map(|(.., time)| *time).max();
        println!(
            "{kind:?}: longest wait for a change {:.1?}, and for the call back {call_back:.1?}",
            gaps.max().unwrap()
        );
    }
    let sum = |count: fn(&Promises) -> usize| promises.iter().map(count).sum::<usize>();
    println!(
        "seed {seed}, {} faults in {:.0?}: {} changes to {} things acknowledged, {} not; {calls} calls joined the chat",
        log.len(),
        began.elapsed(),
        acknowledged.len(),
        sum(Promises::things),
        sum(|own| own.unacknowledged),
    );
    assert!(calls > 0 && promises.iter().all(|own| own.acknowledged.len() > log.len()));

    sleep(Duration::from_secs(1));
    let check = |node: &Server| {
        let held = held_by(node);
        assert_eq!(
            promises.each_ref().map(|own| own.broken_in(&held)).concat(),
            [""; 0],
            "{}",
            node.listeners[0]
        );
        held
    };
    let held = cluster.nodes.each_ref().map(check);
    // A node that starts now knows only what Redis has.
    let other = (cluster.host() + 1) % 3;
    kill(&mut cluster.nodes[other].process);
    cluster.restart_node(other);
    assert!(held.iter().all(|own| *own == check(&cluster.nodes[other])), "the nodes differ");
    cluster.parts.client("ann", edge, "call canteen; talk 0.wav").succeeds();
    cluster.stayers.iter_mut().for_each(|stayer| drop((stayer.prints("heard"), stayer.stop())));
    assert!(cluster.parts.heard("bob") && cluster.parts.heard("cat"));
}
