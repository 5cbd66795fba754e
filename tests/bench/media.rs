//! Relaying speech, and granting the floor.

use std::io::IoSlice;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use nix::sys::socket::{MsgFlags, MultiHeaders, SockaddrStorage, sendmmsg};
use rustix::net::sockopt::{Ipv4PathMtuDiscovery as Discovery, set_ip_mtu_discover};
use talkburst_media::floor::tbcp::Tbcp;
use talkburst_media::rtp::Header;

use crate::kamailio::Rtpengine;
use crate::measure::*;
use talkburst_system_tests::load::{chats, group, users};
use talkburst_system_tests::member::{Hosts, Member, socket, trusting_server};

pub const PATIENT_FLOOR: &str = "[floor]\ntalk_seconds = 600\nend_of_media_seconds = 600\n";
/// Many short turns, so that all sides meet the same machine.
const ROUNDS: u32 = 15;
const PACKETS: u32 = 100;
/// Four times as fast as speech, to be done sooner. Each packet still wakes the sender by itself.
const GAP: Duration = Duration::from_millis(5);

pub fn packet(sequence: u32) -> Vec<u8> {
    Header { marker: false, payload_type: 0, sequence: sequence as u16, timestamp: sequence * 160, ssrc: 7 }
        .write(&[0x55; 160])
}

/// Returns how many packets were waiting.
pub fn empty(socket: &UdpSocket) -> u32 {
    std::iter::from_fn(|| {
        nix::sys::socket::recv(socket.as_raw_fd(), &mut [0; 256], MsgFlags::MSG_DONTWAIT).ok()
    })
    .count() as u32
}

/// Sends packets to a relay, and checks that every listener gets every one. Returns the copies.
fn speak(talker: &UdpSocket, relay: SocketAddr, listeners: &[&UdpSocket], first: u32) -> f64 {
    let mut heard = 0;
    paced(GAP, |count| {
        if count % 50 == 49 {
            heard += listeners.iter().map(|listener| empty(listener)).sum::<u32>();
        }
        count < PACKETS && talker.send_to(&packet(first + count), relay).is_ok()
    });
    thread::sleep(Duration::from_millis(50));
    heard += listeners.iter().map(|listener| empty(listener)).sum::<u32>();
    assert_eq!(heard, PACKETS * listeners.len() as u32, "packets were lost");
    heard.into()
}

fn bare_relay(talker: &UdpSocket, listeners: &[&UdpSocket]) -> f64 {
    let (relay, mut buffer) = (socket(), [0; 172]);
    // As talkburst does.
    set_ip_mtu_discover(&relay, Discovery::DO).unwrap();
    let to: Vec<_> =
        listeners.iter().map(|one| Some(SockaddrStorage::from(one.local_addr().unwrap()))).collect();
    thread::scope(|scope| {
        let relaying = scope.spawn(|| {
            let (mut headers, before) = (MultiHeaders::preallocate(to.len(), None), own_thread_cpu());
            for _ in 0..PACKETS {
                relay.recv(&mut buffer).unwrap();
                let copies = vec![[IoSlice::new(&buffer)]; to.len()];
                sendmmsg(relay.as_raw_fd(), &mut headers, &copies, &to, [], MsgFlags::empty()).unwrap();
            }
            own_thread_cpu() - before
        });
        let copies = speak(talker, relay.local_addr().unwrap(), listeners, 0);
        relaying.join().unwrap() / copies
    })
}

/// The median µs for each packet sent: by talkburst, and by a bare loop.
pub fn fan_out(listeners: usize, hosts: Hosts) -> [f64; 2] {
    let people = users(listeners + 1) + &group("g", "chat", 0..listeners + 1);
    let server = trusting_server(&format!("{PATIENT_FLOOR}{people}"));
    let members = Member::join_all(&server, listeners + 1, hosts, |_| "g".into());
    let (talker, ears) = (&members[0], members[1..].iter().map(|member| &member.speech).collect::<Vec<_>>());
    talker.take_floor();
    let round = |round| {
        let mut copies = 0.0;
        let cost = cpu_during(&[server.process.id()], || {
            copies = speak(&talker.speech, talker.far[0], &ears, round * PACKETS)
        });
        (cost / copies, bare_relay(&talker.speech, &ears))
    };
    let (ours, bare) = (0..ROUNDS).map(round).unzip();
    [percentile(ours, 50), percentile(bare, 50)]
}

fn rtpengine_one_to_one() -> f64 {
    let (engine, ends) = (Rtpengine::start(), [socket(), socket()]);
    let exchange = |command, end: &UdpSocket| {
        let port = end.local_addr().unwrap().port();
        let sdp = format!(
            "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\nm=audio {port} RTP/AVP 0\r\n"
        );
        let fields =
            [("command", command), ("call-id", "c"), ("from-tag", "a"), ("sdp", &sdp), ("to-tag", "b")];
        engine.order(&fields[..if command == "offer" { 4 } else { 5 }]).unwrap()
    };
    exchange("offer", &ends[0]);
    let answer = exchange("answer", &ends[1]);
    let port = answer.split("m=audio ").nth(1).and_then(|rest| rest.split(' ').next()?.parse().ok()).unwrap();
    let round = |round| {
        let relay = ([127, 0, 0, 1], port).into();
        cpu_during(&[engine.process.id()], || _ = speak(&ends[0], relay, &[&ends[1]], round * PACKETS))
    };
    percentile((0..ROUNDS).map(round).collect(), 50) / f64::from(PACKETS)
}

pub fn packets() {
    let ([ours, bare], beside) = (fan_out(100, Hosts::Many), "a bare `sendmmsg` loop");
    versus("CPU per packet sent, one talker to 100 listeners", "µs", ours, (beside, bare), 1.3);
    let [ours, bare] = fan_out(100, Hosts::One);
    versus("The same with all at one host, and so on ports of their own", "µs", ours, (beside, bare), None);
    let [ours, _] = fan_out(1, Hosts::Many);
    versus("CPU per packet, one to one", "µs", ours, ("rtpengine", rtpengine_one_to_one()), None);
}

pub fn floor() {
    const TALKING: usize = 100;
    const SIZE: usize = 5;
    let groups = chats((TALKING + 1) * SIZE, SIZE);
    let server = trusting_server(&format!("{PATIENT_FLOOR}{}{groups}", users((TALKING + 1) * SIZE)));

    let members =
        Member::join_all(&server, (TALKING + 1) * SIZE, Hosts::Many, |user| format!("g{}", user / SIZE));
    let (probe, talkers) = (&members[0], members[SIZE..].iter().step_by(SIZE).collect::<Vec<_>>());
    talkers.iter().for_each(|talker| talker.take_floor());

    let (echo, pinger, done) = (socket(), socket(), AtomicBool::new(false));
    let (mut ours, mut bare, echo_address) = (Vec::new(), Vec::new(), echo.local_addr().unwrap());
    thread::scope(|scope| {
        scope.spawn(|| {
            paced(Duration::from_millis(20) / TALKING as u32, |count| {
                let talker = talkers[count as usize % TALKING];
                talker.speech.send_to(&packet(count / TALKING as u32), talker.far[0]).is_ok()
                    && !done.load(Relaxed)
            })
        });
        scope.spawn(|| {
            while let Ok((1.., from)) = echo.recv_from(&mut [0; 64]) {
                echo.send_to(&[0; 20], from).unwrap();
            }
        });
        // The gap shares no beat with the talkers'.
        paced(Duration::from_micros(1037), |count| {
            match count % 3 {
                0 => ours.push(microseconds(|| probe.take_floor())),
                1 => probe.ask(&Tbcp::Release { last: None }, |answer| *answer == Tbcp::Idle),
                _ => bare.push(microseconds(|| {
                    _ = (pinger.send_to(&[0; 12], echo_address).unwrap(), pinger.recv(&mut [0; 64]).unwrap())
                })),
            }
            count < 9000
        });
        done.store(true, Relaxed);
        pinger.send_to(&[], echo_address).unwrap();
    });
    assert!(server.metric("media_packets_sent_total") > 150_000.0, "the groups were not talking");
    let work = "Floor Request to Granted, 99th percentile, 100 groups of 5 talking";
    versus(work, "µs", percentile(ours, 99), ("a bare UDP echo", percentile(bare, 99)), 2.0);
}
