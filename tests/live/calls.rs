//! `talkburst client` through `talkburst serve`, with speech.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;

use talkburst_sip::{Part, write_parts};
use talkburst_system_tests::*;

fn with_voices(server: Server) -> Server {
    write_speech(&server.path("0.wav"), 0, 8000, 1);
    write_speech(&server.path("1.wav"), 1, 44_100, 2);
    server
}

fn hears(server: &Server, recording: &str) -> [bool; 2] {
    [0, 1].map(|voice| likeness(&server.path(recording), voice) > 0.9)
}

#[test]
fn a_group_call_carries_each_talker_to_the_others_over_udp_and_tcp() {
    let server = with_voices(Server::start(CREW));
    let mut bob = server.client(
        "bob",
        &[
            "--server",
            &server.listeners[1],
            "--record",
            "bob.wav",
            "--script",
            "answer; wait burst; wait burst; talk 1.wav; wait end",
        ],
    );
    let mut cat = server.client(
        "cat",
        &["--answer", "manual", "--record", "cat.wav", "--script", "answer; wait burst; wait 1.5"],
    );
    let mut ann = server
        .client("ann", &["--record", "ann.wav", "--script", "call fire; talk 0.wav; talk 0.wav; wait burst"]);
    ann.succeeds();
    assert!(bob.succeeds().contains("answered automatically") && cat.succeeds().contains("ringing"));
    assert_eq!(
        ["ann.wav", "bob.wav", "cat.wav"].map(|recording| hears(&server, recording)),
        [[false, true], [true, false], [true, true]]
    );
}

#[test]
fn the_client_starts_each_type_of_session() {
    let dispatch = "[[group]]\naddress = \"sip:fleet@poc.example\"\nkind = \"prearranged\"\n\
        members = [\"sip:bob@poc.example\", \"sip:cat@poc.example\"]\ndispatchers = [\"sip:ann@poc.example\"]";
    let mut server = with_voices(Server::start(&format!("{CREW}{dispatch}")));
    let mut bob = server.client("bob", &[]);
    let calls = [
        ("1-1", &["--invite", "bob"][..]),
        ("adhoc", &["--invite", "bob", "cat"]),
        ("prearranged", &["--call", "fire"]),
        ("dispatch", &["--call", "fleet"]),
        ("dispatch-subgroup", &["--call", "fleet", "--invite", "bob"]),
    ];
    for (round, (kind, arguments)) in (1..).zip(calls) {
        server.client("ann", &[arguments, &["--dispatcher", "--say", "0.wav"]].concat()).succeeds();
        server.process.prints(&format!("({kind})"));
        bob.prints_times("heard 0.50 s from sip:ann@poc.example", round);
        bob.prints_times("call ended", round);
    }
    bob.stop();

    let mut bob = server.client("bob", &["--script", "call canteen; wait burst"]);
    bob.prints("connected");
    server.client("ann", &["--call", "canteen;session=chat", "--say", "0.wav"]).succeeds();
    assert!(bob.succeeds().contains("heard 0.50 s"));
}

#[test]
fn a_crisis_call_reaches_the_entity_which_answers_and_ends_the_crisis() {
    let server = with_voices(Server::start(&format!("[crisis]\nentity = \"sip:desk@poc.example\"{CREW}")));
    let mut desk = server.client(
        "desk",
        &["--record", "desk.wav", "--script", "answer; wait burst; normal; talk 1.wav; wait end"],
    );
    let told = server
        .client(
            "ann",
            &["--wps", "1", "--record", "ann.wav", "--script", "crisis fire; talk 0.wav; wait burst"],
        )
        .succeeds();
    desk.succeeds();
    assert!(told.contains("crisis handling applies") && told.contains("crisis handling has ended"), "{told}");
    assert_eq!((hears(&server, "desk.wav"), hears(&server, "ann.wav")), ([true, false], [false, true]));
}

#[test]
fn two_servers_complete_a_call_in_each_direction() {
    let participating_port = free_port();
    let group = "[[group]]\naddress = \"sip:joint@poc.example\"\nkind = \"prearranged\"\nmembers = [\"sip:ann@poc.example\", \"sip:zoe@far.example\"]";
    let controlling = with_voices(Server::start(&format!(
        "next_hop = \"sip:127.0.0.1:{participating_port}\"{CREW}{group}"
    )));
    let far = Server::config(&format!(
        "next_hop = \"sip:{};transport=tcp\"\n[[user]]\naddress = \"sip:zoe@far.example\"\naccept_from = [\"*\"]",
        controlling.address("tcp")
    ));
    let far = far
        .replace("poc.example", "far.example")
        .replace("://127.0.0.1:0", &format!("://127.0.0.1:{participating_port}"));
    let participating = with_voices(Server::start_in(tempfile::tempdir().unwrap(), &far));

    let sides = [(&controlling, "ann"), (&participating, "zoe@far.example")];
    for [(calling, caller), (called, callee)] in [sides, [sides[1], sides[0]]] {
        let mut answering = called.client(
            callee,
            &["--record", "callee.wav", "--script", "answer; wait burst; talk 1.wav; wait end"],
        );
        calling
            .client(
                caller,
                &["--record", "caller.wav", "--script", "call joint@poc.example; talk 0.wav; wait burst"],
            )
            .succeeds();
        answering.succeeds();
        assert_eq!(
            (hears(called, "callee.wav"), hears(calling, "caller.wav")),
            ([true, false], [false, true])
        );
    }
}

#[test]
fn the_box_records_each_burst_to_a_playable_file_until_it_is_full() {
    let crew = CREW.replace("\"sip:bob@poc.example\"\n", "\"sip:bob@poc.example\"\nnetwork_box = true\n");
    let mut server = with_voices(Server::start(&format!("[box]\nmax_bytes = 20000{crew}")));
    Raw::udp("127.0.0.1", server.address("udp"))
        .online("bob", "<indication-setting>unconditional</indication-setting>");
    server.client("ann", &["--script", "invite bob; talk 0.wav; talk 1.wav; talk 0.wav"]).succeeds();
    server.process.prints("has reached max_bytes");
    assert!(server.client("ann", &["--invite", "bob"]).fails().contains("The PoC Box is full"));

    let mut notes: Vec<_> =
        fs::read_dir(server.path("recordings")).unwrap().map(|file| file.unwrap().path()).collect();
    notes.retain(|path| path.extension().unwrap() == "json");
    notes.sort();
    let heard = |path| {
        let note: serde_json::Value = serde_json::from_slice(&fs::read(path).unwrap()).unwrap();
        assert_eq!(
            (&note["talker"], &note["user"], &note["version"]),
            (&"sip:ann@poc.example".into(), &"sip:bob@poc.example".into(), &1.into())
        );
        let (file, time) = (note["file"].as_str().unwrap(), note["time"].as_str().unwrap());
        assert!(
            file.starts_with(&time[..10].replace('-', "")) && file.contains("-to-bob-from-ann-"),
            "{note}"
        );
        hears(&server, &format!("recordings/{file}"))
    };
    assert_eq!(notes.iter().map(heard).collect::<Vec<_>>(), [[true, false], [false, true]]);
}

#[test]
fn external_content_is_checked_by_head_and_no_redirect_is_followed() {
    let content = TcpListener::bind("127.0.0.1:0").unwrap();
    let origin = format!("http://{}", content.local_addr().unwrap());
    let server = Server::start(&format!("[media]\ncontent_origins = [\"{origin}\"]{CREW}"));
    let [mut ann, mut bob] = [(); 2].map(|()| Raw::udp("127.0.0.1", server.address("udp")));
    bob.online("bob", "<included-media active=\"true\"/>");

    let mut invite = ann.invite("ann", "sip:fire@poc.example");
    let mut parts = vec![Part::new("application/sdp", invite.body.clone())];
    for path in ["there", "moved"] {
        parts
            .push_mut(Part::new("application/sdp", format!("v=0\r\nu={origin}/{path}\r\n")))
            .headers
            .push("Content-Disposition", "relay");
    }
    invite.body = write_parts(&mut invite.headers, &parts);
    ann.send(&invite.to_bytes());
    for stream in content.incoming().take(2) {
        let mut stream = stream.unwrap();
        let request: Vec<_> =
            BufReader::new(&stream).lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
        let status =
            if request[0].starts_with("HEAD /there ") { "200 OK" } else { "302 Found\r\nLocation: /there" };
        write!(stream, "HTTP/1.1 {status}\r\nContent-Length: 0\r\nConnection: close\r\n\r\n").unwrap();
    }
    let body = String::from_utf8(bob.expect("INVITE").body.into()).unwrap();
    content.set_nonblocking(true).unwrap();
    assert!(body.contains("/there") && !body.contains("/moved") && content.accept().is_err());
}

#[test]
fn a_shared_port_serves_those_who_stay_when_its_first_holder_leaves() {
    use talkburst_media::rtp::Header;
    use talkburst_system_tests::load::{group, users};
    use talkburst_system_tests::member::{Hosts, Member, trusting_server};

    // Room for two pairs, and so for 64 members.
    let server = trusting_server(&format!(
        "[media]\nports = [9100, 9103]\n{}{}",
        users(40),
        group("g", "chat", 0..40)
    ));
    let mut members = Member::join_all(&server, 40, Hosts::Many, |_| "g".into());
    members.remove(0).leave();
    let talker = members.remove(5);
    talker.take_floor();
    let packet =
        Header { marker: false, payload_type: 0, sequence: 1, timestamp: 0, ssrc: 7 }.write(&[0x55; 160]);
    talker.speech.send_to(&packet, talker.far[0]).unwrap();
    for listener in &members {
        assert_eq!(listener.speech.recv_from(&mut [0; 256]).unwrap(), (packet.len(), listener.far[0]));
    }
}

#[test]
fn clients_with_different_codecs_talk_in_a_group_that_requires_encryption() {
    let crew = CREW.replace("kind = \"prearranged\"", "kind = \"prearranged\"\nencryption = \"Required\"");
    let server = with_voices(Server::start(&crew));
    assert_eq!(server.get("groups/sip:fire@poc.example")["encryption"], "required");
    let script = "answer; wait burst; talk 1.wav; wait end";
    let _bob = server.client("bob", &["--codec", "pcma", "--record", "bob.wav", "--script", script]);
    assert!(server.client("ann", &["--call", "fire"]).fails().contains("Encryption is required"));
    let script = "call fire; talk 0.wav; wait burst";
    server
        .client("ann", &["--encrypt", "--codec", "g722", "--record", "ann.wav", "--script", script])
        .succeeds();
    assert_eq!(
        ["ann.wav", "bob.wav"].map(|recording| hears(&server, recording)),
        [[false, true], [true, false]]
    );
}
