//! Wireshark's dissectors read what we send. Capturing needs root, or dumpcap's capabilities.

use std::collections::BTreeSet;
use std::net::UdpSocket;
use std::path::PathBuf;
use std::process::Command;

use talkburst_media::floor::tbcp::{Connect, Tbcp};
use talkburst_system_tests::*;

/// Everything to or from one loopback address, which no other test uses.
struct Capture {
    process: Process,
    host: &'static str,
    file: PathBuf,
    _dir: tempfile::TempDir,
}

impl Capture {
    fn start(host: &'static str) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let file = dir.path().join("capture.pcapng");
        let process = Process::start(
            Command::new("tshark")
                .args(["-n", "-l", "-P", "-i", "lo", "-f", &format!("host {host}"), "-w"])
                .arg(&file),
        );
        let mut capture = Self { process, host, file, _dir: dir };
        capture.sees_marker(7);
        capture
    }

    /// Sends datagrams of this length until tshark shows one, and so all before it.
    fn sees_marker(&mut self, length: usize) {
        let socket = UdpSocket::bind((self.host, 9)).or_else(|_| UdpSocket::bind((self.host, 0))).unwrap();
        eventually("tshark to capture", || {
            socket.send_to(&vec![0; length], socket.local_addr().unwrap()).unwrap();
            std::thread::sleep(std::time::Duration::from_millis(100));
            assert!(self.process.is_running(), "tshark has stopped");
            self.process
                .output()
                .lines()
                .any(|line| line.contains(&format!(" {} ", 42 + length)))
                .then_some(())
        });
    }

    fn finish(&mut self) {
        self.sees_marker(1234);
        self.process.stop();
    }

    /// The different values of a field, over the packets that match a filter.
    fn values(&self, decode_as: &[String], filter: &str, field: &str) -> BTreeSet<String> {
        let mut tshark = Command::new("tshark");
        tshark
            .args(["-n", "-T", "fields", "-e", field, "-Y", filter, "-r"])
            .arg(&self.file)
            .args(decode_as.iter().flat_map(|rule| ["-d", rule]));
        let output = tshark.output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout)
            .unwrap()
            .lines()
            .filter(|line| !line.is_empty())
            .map(str::to_owned)
            .collect()
    }

    fn assert_clean(&self, decode_as: &[String]) {
        let faulty = "(sip || sdp || rtp || rtcp) && (_ws.malformed || _ws.expert.severity >= warning || rtcp.length_check == 0)";
        assert_eq!(self.values(decode_as, faulty, "_ws.col.Info"), BTreeSet::new());
    }
}

fn set<const N: usize>(values: [&str; N]) -> BTreeSet<String> {
    values.map(str::to_owned).into()
}

/// It has speech in `0.wav`.
fn server_at(host: &str) -> Server {
    let server = member::trusting_server_at(host, CREW);
    write_speech(&server.path("0.wav"), 0, 8000, 1);
    server
}

#[test]
fn tshark_decodes_a_whole_call_with_nothing_malformed() {
    let mut capture = Capture::start("127.0.0.77");
    let server = server_at("127.0.0.77");
    let mut bob = server.client(
        "bob",
        &["--server", &server.listeners[1], "--script", "answer; wait burst; talk 0.wav; wait end"],
    );
    let mut cat = server.client("cat", &["--answer", "manual", "--script", "answer; wait burst"]);
    server
        .client("ann", &["--wps", "1", "--name", "Ann", "--script", "invite bob cat; talk 0.wav; wait burst"])
        .succeeds();
    bob.succeeds();
    cat.succeeds();
    capture.finish();

    let rules = [
        format!("udp.port=={},sip", server.address("udp").port()),
        format!("tcp.port=={},sip", server.address("tcp").port()),
    ];
    let values = |filter, field| capture.values(&rules, filter, field);
    capture.assert_clean(&rules);
    assert_eq!(values("sip", "sip.Method"), set(["ACK", "BYE", "INVITE", "PUBLISH", "REGISTER"]));
    assert_eq!(values("sdp", "sdp.media.proto"), set(["RTP/AVP,udp"]));
    assert_eq!(values("rtp.payload", "rtp.p_type"), set(["0"]));
    assert_eq!(values("rtcp", "rtcp.app.subtype"), set(["0", "1", "2", "4", "5"]));
    assert_eq!(values("rtcp", "rtcp.app.poc1.sip.uri"), set(["sip:ann@poc.example", "sip:bob@poc.example"]));
    let as_6_1_1_1 =
        "sip.Method == REGISTER && sip.Require == \"pref\" && sip.Contact contains \"+g.poc.talkburst\"";
    assert_eq!(values(as_6_1_1_1, "sip.Resource-Priority"), set(["wps.1"]));
}

#[test]
fn two_sipps_at_different_hosts_hear_one_port_and_their_echoes_reach_nobody() {
    let (mut capture, server) = (Capture::start("127.0.0.79"), server_at("127.0.0.79"));
    let listeners = [("bob", 80), ("cat", 81)].map(|(name, host)| {
        let sipp =
            Sipp::new(server.address("udp"), false).at([127, 0, 0, host].into()).online(name, "manual");
        (sipp.start_with("callee", name, &[], &["-rtp_echo"]), sipp)
    });
    let mut ann = server.client("ann", &["--script", "call fire; talk 0.wav; wait end"]);
    ann.prints("finished talking");
    let session = &server.get("sessions")[0]["id"];
    assert_eq!(server.api("DELETE", &format!("sessions/{}", session.as_str().unwrap()), "").0, 204);
    ann.succeeds();
    let [port, other] = listeners.map(|(answering, sipp)| {
        sipp.finish(answering).split("m=audio ").nth(1).unwrap().split(' ').next().unwrap().to_owned()
    });
    assert_eq!(port, other);
    capture.finish();

    let rules = [format!("udp.port=={},sip", server.address("udp").port()), format!("udp.port=={port},rtp")];
    let speech = |filter: &str, field| capture.values(&rules, &format!("rtp.payload && {filter}"), field);
    let both = set(["127.0.0.80", "127.0.0.81"]);
    assert!(speech(&format!("udp.dstport == {port}"), "ip.src").is_superset(&both));
    assert_eq!(speech(&format!("udp.srcport == {port}"), "ip.dst"), both);
    for host in both {
        let to_host = format!("udp.srcport == {port} && ip.dst == {host}");
        assert_eq!(speech(&to_host, "frame.number").len(), speech(&to_host, "rtp.seq").len(), "{host}");
    }
}

#[test]
fn tshark_decodes_all_thirteen_tbcp_subtypes() {
    let text = |text: &str| Some(text.to_owned());
    let taken = |wants_ack| Tbcp::Taken {
        ssrc: 9,
        uri: "sip:ann@poc.example".into(),
        nick_name: "Ann".into(),
        participants: Some(3),
        wants_ack,
    };
    let connect = Connect {
        inviter: text("sip:ann@poc.example"),
        inviter_name: text("Ann"),
        session: text("sip:session@127.0.0.1"),
        group_name: text("Fire"),
        group: text("sip:fire@poc.example"),
        session_type: 3,
        overrides_manual_answer: true,
    };
    let messages = [
        (Tbcp::Request { priority: Some(2), time: Some(3_900_000_000 << 32) }, "priority == 2"),
        (Tbcp::Granted { seconds: Some(30), participants: Some(3) }, "stt == 30"),
        (taken(false), "participants == 3"),
        (
            Tbcp::Deny { reason: 1, phrase: "Someone else is talking".into() },
            "reason.phrase == \"Someone else is talking\"",
        ),
        (Tbcp::Release { last: Some(513) }, "last.pkt.seq.no == 513"),
        (Tbcp::Idle, ""),
        (Tbcp::Revoke { reason: 2, retry_seconds: 5 }, "new.time.request == 5"),
        (Tbcp::Ack { of: 15, reason: 1 }, "ack.subtype == 15"),
        (Tbcp::QueueQuery, ""),
        (Tbcp::QueueStatus { priority: 1, position: 2 }, "qsresp.position == 2"),
        (Tbcp::Disconnect, ""),
        (Tbcp::Connect(connect), "conn.session.type == 3"),
        (taken(true), "disp.name == \"Ann\""),
    ];
    let mut capture = Capture::start("127.0.0.78");
    let socket = UdpSocket::bind("127.0.0.78:0").unwrap();
    messages
        .iter()
        .for_each(|(message, _)| drop(socket.send_to(&message.encode(7), socket.local_addr().unwrap())));
    capture.finish();

    let rules = [format!("udp.port=={},rtcp", socket.local_addr().unwrap().port())];
    capture.assert_clean(&rules);
    let reads_right = |(message, field): &(Tbcp, &str)| {
        let field = if field.is_empty() {
            "rtcp.app.name == \"PoC1\"".to_owned()
        } else {
            format!("rtcp.app.poc1.{field}")
        };
        format!("(rtcp.app.subtype == {} && {field})", message.subtype())
    };
    let filter = messages.iter().map(reads_right).collect::<Vec<_>>().join(" || ");
    assert_eq!(
        capture.values(&rules, &filter, "rtcp.app.subtype"),
        set(["0", "1", "2", "3", "4", "5", "6", "7", "8", "9", "11", "15", "18"])
    );
}
