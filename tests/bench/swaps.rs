//! Plugins and tables that come and go under load.

use std::fs;
use std::time::Duration;

use talkburst_policy::fixtures::{Fixture, MANUAL};
use talkburst_system_tests::*;

use crate::compiling::Project;
use crate::measure::*;
use talkburst_system_tests::load::{Callees, USERS, invitation, timed_call, users};

pub fn server_with_own_cache() -> Server {
    Server::start(&format!("[plugins]\ncache = \"cache\"\n{}", users(USERS)))
}

/// The 99th percentile, over 200 calls a second for as long as `goes_on` says.
fn setup_time(peer: &mut Raw, mut goes_on: impl FnMut(u32) -> bool) -> f64 {
    let mut times = Vec::new();
    paced(Duration::from_micros(5037), |count| {
        let invite = invitation(peer, "u0");
        times.push(timed_call(peer, &invite));
        goes_on(count)
    });
    percentile(times, 99)
}

pub fn table() {
    const LOADS: usize = 5;
    let server = server_with_own_cache();
    let list: String = (0..1_000_000_u64)
        .map(|number| format!("+4915{:09},reported\n", number * 7919 % 1_000_000))
        .collect();
    let callees = Callees::online(server.address("udp"), USERS);
    let (load, mut peer) = (callees.call(300, 1_000_000, 0), Raw::udp("127.0.0.1", server.address("udp")));
    let calm = setup_time(&mut peer, |count| count < 2000);
    let (loading, times) = std::thread::scope(|scope| {
        let put =
            || microseconds(|| assert_eq!(server.api("PUT", "tables/blocked", &list).1["rows"], 1_000_000));
        let loads = scope.spawn(move || [(); LOADS].map(|()| put()));
        (setup_time(&mut peer, |_| !loads.is_finished()), loads.join().unwrap())
    });
    load.stop();
    versus("Set-up time, 99th percentile, while a million rows load", "µs", loading, ("no load", calm), 2.0);
    alone("Reading and storing those rows", "s", percentile(times.into(), 50) / 1e6, None);
}

pub fn python() {
    let (wasm, mut server) = (Project::new("python", "answer-mode").build(), server_with_own_cache());
    let callees = Callees::online(server.address("udp"), USERS);
    let (load, mut peer) = (callees.call(300, 1_000_000, 0), Raw::udp("127.0.0.1", server.address("udp")));
    let calm = setup_time(&mut peer, |count| count < 2000);
    fs::write(server.path("plugins/p.wasm"), &wasm).unwrap();
    let mut loaded_at = None;
    let swapping = setup_time(&mut peer, |count| {
        loaded_at =
            loaded_at.or_else(|| server.process.output().contains("plugin p loaded").then_some(count));
        assert!(count < 40_000, "the plugin did not load");
        loaded_at.is_none_or(|at| count < at + 100)
    });
    load.stop();
    assert!(
        server.metric("plugin_decisions_total{plugin=\"p\"") > 100.0
            && server.metric("plugin_failures") == 0.0
    );
    versus(
        "Set-up time, 99th percentile, while a Python plugin swaps in",
        "µs",
        swapping,
        ("no swap", calm),
        2.0,
    );

    server.process.stop();
    let restart = microseconds(|| assert_eq!(server.restart().get("plugins")[0]["state"], "serving"));
    alone("Restart and stop, with that plugin in the cache", "s", restart / 1e6, Some(1.0));
}

pub fn soak() {
    let server = server_with_own_cache();
    let callees = Callees::online(server.address("udp"), USERS);
    let load = callees.call(100, 1_000_000, 0);
    // By then the server holds as many finished transactions and recent calls as it ever will.
    std::thread::sleep(Duration::from_secs(35));
    let mut sizes = Vec::new();
    paced(Duration::from_millis(20), |count| {
        let version = Fixture::answer_mode(MANUAL).running(&format!("(drop (i32.const {count}))")).build();
        assert_eq!(server.api("PUT", "plugins/p", version).0, 200);
        sizes.push(memory(server.process.id()) / 1e3);
        count < 999
    });
    let calls = load.stop();
    let (early, late) = (percentile(sizes[100..200].into(), 50), percentile(sizes[900..].into(), 50));
    versus(
        &format!("Memory after 1,000 swaps, with none of {calls} calls failed"),
        "MB",
        late,
        ("after 150", early),
        1.1,
    );
}
