//! A path that takes only small packets, made in a network namespace of the test's own.

use std::process::Command;

use talkburst_media::rtp::Header;
use talkburst_system_tests::load::{group, users};
use talkburst_system_tests::member::{Hosts, Member, trusting_server};

const INSIDE: &str = "TALKBURST_TEST_NARROW_PATH";

#[test]
fn a_media_packet_larger_than_the_path_still_arrives() {
    if std::env::var_os(INSIDE).is_none() {
        let mut again = Command::new("unshare");
        again.args([
            "--map-root-user",
            "--net",
            "sh",
            "-c",
            r#"ip link set lo up mtu 1280 && exec "$@""#,
            "-",
        ]);
        again.arg(std::env::current_exe().unwrap()).arg("larger_than_the_path").env(INSIDE, "yes");
        let output = again.output().unwrap();
        return assert!(String::from_utf8_lossy(&output.stdout).contains("ok. 1 passed"), "{output:?}");
    }
    let server = trusting_server(&(users(3) + &group("g", "chat", 0..3)));

    let members = Member::join_all(&server, 3, Hosts::Many, |_| "g".into());
    let (talker, listeners) = members.split_first().unwrap();
    talker.take_floor();
    for (sequence, size) in [(1, 160), (2, 1400), (3, 160)] {
        let packet = Header { marker: false, payload_type: 0, sequence, timestamp: 0, ssrc: 7 }
            .write(&vec![0x55; size]);
        talker.speech.send_to(&packet, talker.far[0]).unwrap();
        for listener in listeners {
            assert_eq!(listener.speech.recv(&mut [0; 2000]).unwrap(), packet.len());
        }
    }
}
