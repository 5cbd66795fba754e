//! What browsers cost the server, beside what listeners cost Janus.

use std::net::{SocketAddr, UdpSocket};
use std::thread::sleep;
use std::time::Duration;

use talkburst_media::rtp::Header;
use talkburst_system_tests::load::{chats, group, users};
use talkburst_system_tests::member::{Device, Hosts, Member, trusting_server};
use talkburst_system_tests::*;

use crate::crowd::{Crowd, Listener};
use crate::janus::Janus;
use crate::measure::*;
use crate::media::PATIENT_FLOOR;
use crate::scale::without_slack;

pub const WEB: &str = "[web]\nlisten = \"127.0.0.1:0\"\nconnections_per_source = 10000\n";
const LISTENERS: usize = 200;
const ROUNDS: u32 = 7;
const PACKETS: u32 = 100;
/// Until the SIP transactions of signing in have ended.
const SETTLING: Duration = Duration::from_secs(34);

/// The µs that a server takes for each packet that a listener hears, at the pace of speech.
fn relay(talker: &UdpSocket, (process, to): (u32, SocketAddr), crowd: &mut Crowd, round: u32) -> f64 {
    // 20 ms at 32 kbit/s.
    let opus = [0x78; 80];
    let talk = || {
        paced(Duration::from_millis(20), |count| {
            let number = round * PACKETS + count;
            let header = Header {
                marker: count == 0,
                payload_type: 111,
                sequence: number as u16,
                timestamp: number * 960,
                ssrc: 7,
            };
            count < PACKETS && talker.send_to(&header.write(&opus), to).is_ok()
        })
    };
    let cost = crowd.during(|| {
        let cost = cpu_during(&[process], talk);
        sleep(Duration::from_millis(200));
        cost
    });
    assert!(crowd.heard().all(|heard| heard == ((round + 1) * PACKETS) as usize), "packets were lost");
    cost / (f64::from(PACKETS) * crowd.heard().count() as f64)
}

pub fn listeners() {
    let people = users(LISTENERS + 1) + &group("g", "chat", 0..LISTENERS + 1);
    let (server, janus) = (trusting_server(&format!("{PATIENT_FLOOR}{WEB}{people}")), Janus::start());
    let mut radios = Crowd::gather(LISTENERS, |user| Listener::radio(&server, user, Some("g")));
    let mut watchers = radios.during(|| Crowd::gather(LISTENERS, |_| janus.listener()));
    let talker =
        Member::join(&server, Hosts::One, LISTENERS, "g", Device::Client("111\r\na=rtpmap:111 opus/48000/2"));
    talker.take_floor();
    radios.during(|| watchers.during(|| sleep(Duration::from_secs(2))));

    let round = |round| {
        let ours = watchers
            .during(|| relay(&talker.speech, (server.process.id(), talker.far[0]), &mut radios, round));
        (
            ours,
            radios.during(|| relay(&talker.speech, (janus.process.id(), janus.source), &mut watchers, round)),
        )
    };
    let (ours, theirs) = (0..ROUNDS).map(round).unzip();
    let work = format!("CPU per packet to {LISTENERS} WebRTC listeners");
    versus(&work, "µs", percentile(ours, 50), ("Janus", percentile(theirs, 50)), 0.6);
}

/// The kB for each of so many idle listeners, and the percent of a core for all.
pub fn cost_at_rest(process: &Process, count: usize, make: impl Fn(usize) -> Listener) -> (f64, f64) {
    let before = memory(process.id());
    let mut crowd = Crowd::gather(count, make);
    let cost = crowd.during(|| {
        sleep(SETTLING);
        (memory(process.id()), cpu_during(&[process.id()], || sleep(Duration::from_secs(6))))
    });
    assert!(crowd.is_connected());
    ((cost.0 - before) / count as f64, cost.1 / 6e6 * 100.0)
}

pub fn server_for_radios(people: &str) -> Server {
    let config = Server::config(&format!("{WEB}{people}"));
    Server::start_by(without_slack(), tempfile::tempdir().unwrap(), &config)
}

/// Each listens to a chat of ten.
fn idle_radios(count: usize) -> (f64, f64) {
    let groups = chats(count, 10);
    let server = server_for_radios(&format!("[media]\nports = [12000, 32000]\n{}{groups}", users(count)));
    cost_at_rest(&server.process, count, |user| {
        Listener::radio(&server, user, Some(&format!("g{}", user / 10)))
    })
}

pub fn idle() {
    const COMPARED: usize = 500;
    const MANY: usize = 5000;
    let janus = Janus::start();
    let theirs = cost_at_rest(&janus.process, COMPARED, |_| janus.listener()).0;
    drop(janus);
    let work = format!("Memory for an idle browser in a chat, of {COMPARED}");
    versus(&work, "kB", idle_radios(COMPARED).0, ("a listener of Janus", theirs), 0.5);
    let (memory, cpu) = idle_radios(MANY);
    alone(&format!("The same, of {MANY}"), "kB", memory, None);
    alone(&format!("CPU of a node that holds those {MANY}"), "% of a core", cpu, None);
}
