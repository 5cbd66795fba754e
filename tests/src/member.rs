//! A member of a chat group, with bare sockets for its speech and its floor.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use talkburst_media::floor::tbcp::Tbcp;
use talkburst_sip::Response;
use talkburst_sip::sdp::Sdp;

use crate::load::{connect, in_dialog};
use crate::{Raw, Server};

#[derive(Clone, Copy, PartialEq)]
pub enum Hosts {
    /// Each member has a loopback address of its own, as handsets have.
    Many,
    One,
}

#[derive(Clone, Copy)]
pub enum Device<'a> {
    /// With its formats, and any attributes after them.
    Client(&'a str),
    /// A plain phone with PCMU.
    Phone,
}

fn socket_at(host: Ipv4Addr) -> UdpSocket {
    let socket = UdpSocket::bind((host, 0)).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(5))).unwrap();
    socket
}

pub fn socket() -> UdpSocket {
    socket_at(Ipv4Addr::LOCALHOST)
}

/// A server that believes every loopback address, and sends no probes, which a `Member` would not answer.
pub fn trusting_server(rest: &str) -> Server {
    trusting_server_at("127.0.0.1", rest)
}

pub fn trusting_server_at(host: &str, rest: &str) -> Server {
    let config =
        Server::config(&format!("silence_seconds = 0\n{rest}")).replace("//127.0.0.1", &format!("//{host}"));
    let config = config.replace("[\"127.0.0.1\"]", "[\"127.0.0.0/8\"]");
    Server::start_in(tempfile::tempdir().unwrap(), &config)
}

pub struct Member {
    pub speech: UdpSocket,
    floor: UdpSocket,
    /// The server's ends of those.
    pub far: [SocketAddr; 2],
    dialog: (Raw, Response),
}

impl Member {
    /// Users from 0 up each join the group that `group_of` names.
    pub fn join_all(
        server: &Server,
        count: usize,
        hosts: Hosts,
        group_of: impl Fn(usize) -> String,
    ) -> Vec<Self> {
        (0..count).map(|user| Self::join(server, hosts, user, &group_of(user), Device::Client("0"))).collect()
    }

    pub fn leave(mut self) {
        let (sip, answer) = &mut self.dialog;
        assert_eq!(sip.ask(&in_dialog(sip, "BYE", answer)).status, 200);
    }

    pub fn join(server: &Server, hosts: Hosts, user: usize, group: &str, device: Device<'_>) -> Self {
        let host = match hosts {
            Hosts::Many => Ipv4Addr::new(127, 0, 1 + (user / 250) as u8, 1 + (user % 250) as u8),
            Hosts::One => Ipv4Addr::LOCALHOST,
        };
        let (mut sip, speech, floor) =
            (Raw::udp(&host.to_string(), server.address("udp")), socket_at(host), socket_at(host));
        let mut invite = sip.invite(&format!("u{user}"), &format!("sip:{group}@poc.example"));
        let sdp = String::from_utf8_lossy(&invite.body).into_owned();
        let sdp = match device {
            Device::Client(formats) => sdp.replace("AVP 0", &format!("AVP {formats}")),
            Device::Phone => {
                invite.headers.remove("Accept-Contact");
                invite.headers.set("Contact", format_args!("<sip:u{user}@{}>", sip.local));
                sdp.replace("m=application 9 udp TBCP\r\n", "")
            }
        };
        let with_port = |sdp: String, (start, socket): (&str, &UdpSocket)| {
            sdp.replacen(start, &start.replace('9', &socket.local_addr().unwrap().port().to_string()), 1)
        };
        invite.body =
            [("audio 9", &speech), ("application 9", &floor)].into_iter().fold(sdp, with_port).into();
        let answer = connect(&mut sip, &invite);
        let media = Sdp::parse(&answer.body).unwrap().media;
        Self {
            speech,
            floor,
            far: [0, 1].map(|above| ([127, 0, 0, 1], media[0].port + above).into()),
            dialog: (sip, answer),
        }
    }

    pub fn ask(&self, message: &Tbcp, is_answer: fn(&Tbcp) -> bool) {
        self.floor.send_to(&message.encode(7), self.far[1]).unwrap();
        let mut buffer = [0; 512];
        while !Tbcp::decode({
            let length = self.floor.recv(&mut buffer).unwrap();
            &buffer[..length]
        })
        .is_some_and(|(_, answer)| is_answer(&answer))
        {}
    }

    pub fn take_floor(&self) {
        self.ask(&Tbcp::Request { priority: None, time: None }, |answer| {
            matches!(answer, Tbcp::Granted { .. })
        });
    }
}
