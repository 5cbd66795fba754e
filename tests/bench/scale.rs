//! The same work at one size, and at ten times that.

use std::time::Duration;

use talkburst_system_tests::*;

use crate::measure::{self, alone, cpu_during, versus};
use crate::media::fan_out;
use talkburst_system_tests::load::{Callees, USERS, chats, connect, group, in_dialog, users};
use talkburst_system_tests::member::Hosts;

/// Cost for each unit of work may differ by this much between the sizes, for noise and caches.
pub const SLACK: f64 = 1.5;

/// The µs for each member, to call a group, have all answer, and end it.
fn group_call(size: usize) -> f64 {
    let rest = format!("{}{}ends_with_initiator = true", users(size), group("g", "prearranged", 0..size));
    let server = Server::start(&rest);
    let (_callees, mut caller) =
        (Callees::online(server.address("udp"), size), Raw::udp("127.0.0.1", server.address("udp")));
    let rounds = 2000 / size;
    let cost = cpu_during(&[server.process.id()], || {
        for _ in 0..rounds {
            let invite = caller.invite("u0", "sip:g@poc.example");
            let answer = connect(&mut caller, &invite);
            eventually("all to join", || {
                std::thread::sleep(Duration::from_micros(400) * size as u32);
                let people = server.get("sessions")[0]["participants"].clone();
                (people.as_array()?.iter().filter(|one| one["joined"] == true).count() == size).then_some(())
            });
            assert_eq!(caller.ask(&in_dialog(&caller, "BYE", &answer)).status, 200);
            std::thread::sleep(Duration::from_micros(200) * size as u32);
        }
    });
    cost / (rounds * size) as f64
}

pub fn groups() {
    versus(
        "CPU per member to call a group of 500",
        "µs",
        group_call(500),
        ("a group of 50", group_call(50)),
        SLACK,
    );
    versus(
        "CPU per packet sent in a group of 500",
        "µs",
        fan_out(499, Hosts::Many)[0],
        ("a group of 50", fan_out(49, Hosts::Many)[0]),
        SLACK,
    );
}

/// The allocator takes memory in huge pages and keeps what is freed, which moves a reading by some 20 MB.
#[derive(Clone, Copy, PartialEq)]
enum Slack {
    Counted,
    Off,
}

pub fn without_slack() -> std::process::Command {
    let mut program = talkburst();
    program.envs([("MIMALLOC_ALLOW_THP", "0"), ("MIMALLOC_PURGE_DELAY", "0")]);
    program
}

/// With no console, whose record of recent messages has a fixed size that would count against small runs.
fn quiet_server(rest: &str, slack: Slack) -> Server {
    let config = Server::config(rest).replace("admin.listen = \"127.0.0.1:0\"", "admin.listen = \"off\"");
    let program = if slack == Slack::Off { without_slack() } else { talkburst() };
    Server::start_by(
        program,
        tempfile::tempdir().unwrap(),
        &config.replace("[\"127.0.0.1\"]", "[\"127.0.0.0/8\"]"),
    )
}

/// The kB for each leg, with its media ports. A relayed call has two legs.
fn legs(count: usize, slack: Slack) -> f64 {
    let server = quiet_server(&format!("[media]\nports = [20000, 45000]\n{}", users(count / 2)), slack);
    let (callees, id) = (Callees::online(server.address("udp"), count / 2), server.process.id());
    let (before, open_files) =
        (measure::memory(id), || std::fs::read_dir(format!("/proc/{id}/fd")).unwrap().count());
    let run = callees.call(1000, count / 2, count / 2000 + 2);
    eventually("every leg", || (open_files() > 2 * count).then_some(()));
    std::thread::sleep(Duration::from_millis(300));
    let after = measure::memory(id);
    run.succeeds();
    (after - before) / count as f64
}

/// The same for legs in chat sessions of 50, whose members are at different hosts.
fn session_legs(count: usize, slack: Slack) -> f64 {
    const SIZE: usize = 50;
    let groups = chats(count, SIZE);
    let server = quiet_server(&(users(count) + &groups), slack);
    let mut hosts: Vec<_> =
        (1..=SIZE).map(|n| Raw::udp(&format!("127.0.1.{n}"), server.address("udp"))).collect();
    let before = measure::memory(server.process.id());
    for user in 0..count {
        let host = &mut hosts[user % SIZE];
        let invite = host.invite(&format!("u{user}"), &format!("sip:g{}@poc.example", user / SIZE));
        connect(host, &invite);
    }
    std::thread::sleep(Duration::from_millis(300));
    (measure::memory(server.process.id()) - before) / count as f64
}

/// The kB for each user who is configured, registered and has published.
fn registered(count: usize, slack: Slack) -> f64 {
    let (empty, mut server) = (quiet_server("", slack), quiet_server(&users(count), slack));
    drop(Callees::online(server.address("udp"), count));
    // Until their transactions have ended.
    std::thread::sleep(Duration::from_secs(34));
    assert!(server.process.is_running());
    (measure::memory(server.process.id()) - measure::memory(empty.process.id())) / count as f64
}

/// Both sizes without the allocator's slack, and the larger with it too.
fn memory_rows(unit: &str, [small, large]: [usize; 2], limit: f64, measure: fn(usize, Slack) -> f64) {
    for (count, slack) in [(small, Slack::Off), (large, Slack::Off), (large, Slack::Counted)] {
        let note = if slack == Slack::Counted { ", with the allocator's slack" } else { "" };
        alone(&format!("Memory per {unit}, of {count}{note}"), "kB", measure(count, slack), Some(limit));
    }
}

pub fn memory() {
    memory_rows("leg in a session", [1000, 10_000], 16.0, session_legs);
    // Each relayed leg takes two sockets.
    let limits = std::fs::read_to_string("/proc/self/limits").unwrap();
    let files = limits
        .lines()
        .find_map(|line| line.strip_prefix("Max open files")?.split_whitespace().next()?.parse().ok());
    memory_rows("relayed leg", [1000, 10_000.min(files.unwrap_or(usize::MAX) / 2 - 50)], 16.0, legs);
    memory_rows("registered user", [10_000, 100_000], 2.0, registered);
    let server = Server::start(&users(USERS));
    std::thread::sleep(Duration::from_secs(2));
    let idle = cpu_during(&[server.process.id()], || std::thread::sleep(Duration::from_secs(5)));
    alone("CPU of an idle server", "% of a core", idle / 5e6 * 100.0, Some(0.1));
    alone("Memory of an idle server", "MB", measure::memory(server.process.id()) / 1e3, None);
}
