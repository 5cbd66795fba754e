//! A crisis call's set-up time, while a slow plugin works through the members of other calls.

use std::sync::Arc;

use std::thread::{self, sleep};
use std::time::Duration;

use talkburst_policy::fixtures::Fixture;
use talkburst_policy::wit::answer_mode::Question;
use talkburst_policy::{Candidate, Facts, Hook, PluginOptions};
use talkburst_system_tests::load::{Callees, connect, group, in_dialog, timed_call, users};
use talkburst_system_tests::*;

use crate::measure::{paced, percentile, row};

const GROUP_CALLS: u32 = 6;
/// Longer than a call may wait for plugins, so that the wait's end is measured too.
const GROUP_CALL_GAP: Duration = Duration::from_millis(2600);
const MOST_DELAY_MS: f64 = 20.0;

/// The fuel that takes a millisecond on this machine.
fn fuel_per_millisecond() -> f64 {
    const FUEL: u64 = 50_000_000;
    let wasm = Fixture::new(Hook::AnswerMode).burning(FUEL).build();
    let (plugin, facts) = (
        Candidate::load("p", &wasm, &PluginOptions::default(), None).unwrap(),
        Arc::new(()) as Arc<dyn Facts>,
    );
    let times = (0..21).map(|_| plugin.ask(&Question::default().into(), &facts, 1).time.as_secs_f64() * 1e3);
    FUEL as f64 / percentile(times.collect(), 50)
}

/// Calls the group again and again.
fn call_group(server: &Server) {
    let mut caller = Raw::udp("127.0.0.1", server.address("udp"));
    paced(GROUP_CALL_GAP, |count| {
        let invite = caller.invite("u1", "sip:g@poc.example");
        let began = std::time::Instant::now();
        let answer = connect(&mut caller, &invite);
        sleep(Duration::from_millis(2300).saturating_sub(began.elapsed()));
        assert_eq!(caller.ask(&in_dialog(&caller, "BYE", &answer)).status, 200);
        count + 1 < GROUP_CALLS
    });
}

/// The 99th percentile, in ms, of crisis calls to `target` while a group of `size` is being called.
/// The plugin burns `fuel` on every call that belongs to a group.
fn crisis_setup(size: usize, fuel: Option<u64>, target: &str) -> f64 {
    let limits = "[plugin.p.limits]\nfuel = 100000000000\nmilliseconds = 1000\n";
    let groups = format!(
        "{}ends_with_initiator = true\n{}",
        group("g", "prearranged", 1..size + 1),
        group("sos", "prearranged", 1..3)
    );
    let mut server = Server::start(&format!(
        "[crisis]\nentity = \"sip:u0@poc.example\"\n{limits}{}{groups}",
        users(size + 1)
    ));
    if let Some(fuel) = fuel {
        server.install("p", &Fixture::new(Hook::AnswerMode).only_for_groups().burning(fuel).build());
    }
    // The entity registers again at a SIPp of its own, which the group's messages do not hold up.
    let _callees = [size + 1, 1].map(|count| Callees::online(server.address("udp"), count));
    let (mut caller, mut times) = (Raw::udp("127.0.0.1", server.address("udp")), Vec::new());
    let list = "--b\r\nContent-Type: application/resource-lists+xml\r\nContent-Disposition: recipient-list\r\n\r\n\
        <resource-lists><list><entry uri=\"sip:u1@poc.example\"/></list></resource-lists>\r\n--b--\r\n";
    thread::scope(|scope| {
        let group_calls = scope.spawn(|| call_group(&server));
        // Not paced by the clock, which would make up for a long set-up with a burst of quick ones.
        while !group_calls.is_finished() {
            let invite = caller.invite("u2", target).with("Priority", "crisisevent");
            let body = format!(
                "--b\r\nContent-Type: application/sdp\r\n\r\n{}\r\n{list}",
                String::from_utf8_lossy(&invite.body)
            );
            times.push(timed_call(&mut caller, &invite.with_body("multipart/mixed;boundary=b", body)) / 1e3);
            sleep(Duration::from_millis(25));
        }
    });
    assert!(
        fuel.is_none() || server.metric("plugin_seconds_total{plugin=\"p\"") > 5.0,
        "the plugin was not slow"
    );
    percentile(times, 99)
}

fn report(work: &str, ours: f64, without: f64, own_decision: f64) {
    let (delay, target) = (ours - without - own_decision, format!("≤ +{MOST_DELAY_MS} ms"));
    let beside = match own_decision {
        0.0 => format!("{without:.1} ms: no plugin"),
        own => format!("{without:.1} ms: no plugin, and {own} ms for its own decision"),
    };
    row(work, &format!("{ours:.1} ms"), &beside, &format!("{delay:+.1} ms"), &target, delay <= MOST_DELAY_MS);
}

pub fn run() {
    let (per_millisecond, factory) = (fuel_per_millisecond(), "sip:conference@poc.example");
    let fuel = |milliseconds: f64| Some((milliseconds * per_millisecond) as u64);
    for size in [40, 500] {
        let without = crisis_setup(size, None, factory);
        for milliseconds in [50.0, 190.0] {
            let work = format!(
                "Crisis set-up, 99th percentile, while a plugin takes {milliseconds} ms for each of a group of {size}"
            );
            report(&work, crisis_setup(size, fuel(milliseconds), factory), without, 0.0);
        }
        let work =
            format!("The same beside a group of {size}, when the plugin takes 50 ms for the crisis too");
        report(&work, crisis_setup(size, fuel(50.0), "sip:sos@poc.example"), without, 50.0);
    }
}
