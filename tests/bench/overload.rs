//! Twice the load that the server can carry. Its CPU is capped, so that SIPp can outrun it.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, sleep};
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use talkburst_system_tests::*;

use crate::measure::{SetOnDrop, paced, row};
use talkburst_system_tests::load::{Callees, USERS, connect, in_dialog, invitation, timed_call, users};

const SECONDS: usize = 10;
/// The server runs for the first of these, and stands still for the second.
const DUTY: [Duration; 2] = [Duration::from_millis(2), Duration::from_millis(18)];

/// A registration, a priority call and a crisis call, each of which must succeed.
fn urgent_requests(peer: &mut Raw) {
    let register = peer.request("REGISTER", "ann", "sip:ann@poc.example").with("Resource-Priority", "wps.1");
    assert_eq!(peer.ask(&register).status, 200);
    let mut priority = peer.invite("ann", "sip:canteen@poc.example").with("Resource-Priority", "wps.1");
    let sdp =
        String::from_utf8_lossy(&priority.body).replace("m=audio", "a=poc-qoe:government-use\r\nm=audio");
    priority.body = sdp.into();
    for invite in [priority, invitation(peer, "u1").with("Priority", "crisisevent")] {
        timed_call(peer, &invite);
    }
}

pub fn run() {
    // The call that stands throughout would answer no probes.
    let server = Server::start(&format!("silence_seconds = 0\n{CREW}{}", users(USERS)));
    let (callees, done) = (Callees::online(server.address("udp"), USERS), AtomicBool::new(false));
    let [mut standing, mut urgent, mut ordinary] =
        [(); 3].map(|()| Raw::udp("127.0.0.1", server.address("udp")));
    let invite = invitation(&standing, "u499");
    let session = connect(&mut standing, &invite);
    let id = Pid::from_raw(server.process.id() as i32);
    thread::scope(|scope| {
        let _uncaps = SetOnDrop(&done);
        scope.spawn(|| {
            while !done.load(Relaxed) {
                sleep(DUTY[0]);
                kill(id, Signal::SIGSTOP).unwrap();
                sleep(DUTY[1]);
                kill(id, Signal::SIGCONT).unwrap();
            }
        });
        let carries = |rate: usize, seconds| callees.call(rate, rate * seconds, 0).counts().1 == 0;
        let rising = std::iter::successors(Some(300), |rate| Some(rate * 110 / 100));
        let briefly = rising.take_while(|rate| carries(*rate, 2)).last().unwrap();
        // A short run can hide its excess in the backlog.
        let peak = std::iter::successors(Some(briefly), |rate| Some(rate * 95 / 100))
            .find(|rate| carries(*rate, SECONDS))
            .unwrap();

        let (mut load, mut urgent_count, mut refusals) =
            (callees.call(2 * peak, 2 * peak * SECONDS, 0), 0, 0);
        paced(Duration::from_millis(100), |_| {
            urgent_requests(&mut urgent);
            urgent_count += 5;
            let answer = ordinary.ask(&ordinary.request("OPTIONS", "bob", "sip:poc.example"));
            refusals += usize::from(answer.status == 503 && answer.headers.has("Retry-After"));
            load.is_running()
        });
        let (succeeded, failed) = load.counts();
        assert!(failed > 0 && refusals > 0, "the server was not overloaded");
        assert_eq!(standing.ask(&in_dialog(&standing, "BYE", &session)).status, 200);
        let (rate, shed) = (succeeded / SECONDS, server.metric("requests_shed_total"));
        assert!(shed >= failed as f64, "calls failed in some other way than by 503");
        let work = format!(
            "Calls completed at twice the peak, CPU capped; none of {urgent_count} urgent requests shed"
        );
        let ratio = rate as f64 / peak as f64;
        row(
            &work,
            &format!("{rate}/s"),
            &format!("{peak}/s: the peak"),
            &format!("{ratio:.2}×"),
            "≥ 0.8×",
            ratio >= 0.8,
        );
    });
}
