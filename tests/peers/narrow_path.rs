//! A path that takes only small packets, made in a network namespace of the test's own.

use talkburst_media::rtp::Header;
use talkburst_system_tests::is_in_own_network;
use talkburst_system_tests::load::{group, users};
use talkburst_system_tests::member::{Hosts, Member, trusting_server};

#[test]
fn a_media_packet_larger_than_the_path_still_arrives() {
    if !is_in_own_network("ip link set lo up mtu 1280") {
        return;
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
