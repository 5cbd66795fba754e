//! CPU for each call, and the highest rate.

use std::net::SocketAddr;
use std::time::Duration;

use talkburst_system_tests::*;

use crate::kamailio::{Kamailio, Rtpengine};
use crate::measure::{alone, cpu, versus};
use talkburst_system_tests::load::{Callees, USERS, users};

const ROUNDS: usize = 6;
const SECONDS: usize = 5;
/// Freeing a call's transactions is part of its cost, and comes up to 64 × T1 later.
const LINGER: Duration = Duration::from_secs(33);

pub fn server(anchor: bool) -> Server {
    Server::start(&format!("[media]\nanchor = {anchor}\n{}", users(USERS)))
}

/// The µs for a call, of each contender. They take turns, so that both meet the same machine.
fn contest(rate: usize, contenders: [(SocketAddr, Vec<u32>); 2]) -> [f64; 2] {
    let contenders = contenders.map(|(address, processes)| (Callees::online(address, USERS), processes));
    let total = |side: usize| contenders[side].1.iter().copied().map(cpu).sum::<f64>();
    let before = [0, 1].map(total);
    for _ in 0..ROUNDS {
        contenders.iter().for_each(|(callees, _)| callees.call(rate, rate * SECONDS, 0).succeeds());
    }
    std::thread::sleep(LINGER);
    [0, 1].map(|side| (total(side) - before[side]) / (ROUNDS * rate * SECONDS) as f64)
}

pub fn proxied() {
    let (ours, theirs) = (server(false), Kamailio::start(None));
    let [own, peer] = contest(
        1000,
        [(ours.address("udp"), vec![ours.process.id()]), (theirs.address, vec![theirs.process.id()])],
    );
    assert!(ours.metric("plugin_decisions_total") >= 4.0 * ours.metric("calls_total"));
    versus("CPU per call, `anchor = false`, 1,000 calls/s", "µs", own, ("Kamailio", peer), 0.8);
}

pub fn anchored() {
    let (ours, engine) = (server(true), Rtpengine::start());
    let theirs = Kamailio::start(Some(&engine));
    let together = vec![theirs.process.id(), engine.process.id()];
    let [own, peer] =
        contest(300, [(ours.address("udp"), vec![ours.process.id()]), (theirs.address, together)]);
    versus("CPU per call, media anchored, 300 calls/s", "µs", own, ("Kamailio and rtpengine", peer), 0.3);
}

/// A rate counts only if SIPp kept it up.
fn holds(rate: usize, seconds: usize) -> bool {
    let server = server(true);
    let (callees, start) = (Callees::online(server.address("udp"), USERS), std::time::Instant::now());
    callees.call(rate, rate * seconds, 0).counts() == (rate * seconds, 0)
        && start.elapsed() < Duration::from_secs(seconds as u64 + 2)
}

pub fn highest_rate() {
    let briefly = (2..).map(|step| step * 1000).take_while(|rate| holds(*rate, 4)).last().unwrap();
    let lasting = (1..=briefly / 1000).rev().map(|step| step * 1000).find(|rate| holds(*rate, 60)).unwrap();
    alone("Highest rate for a minute with no failure, media anchored", "calls/s", lasting as f64, None);
}
