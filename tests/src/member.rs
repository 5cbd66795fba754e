//! A member of a chat group, with bare sockets for its speech and its floor.

use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use talkburst_poc::floor::tbcp::Tbcp;
use talkburst_sip::sdp::Sdp;

use crate::Raw;
use crate::load::connect;

pub fn socket() -> UdpSocket {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(5))).unwrap();
    socket
}

pub struct Member {
    pub speech: UdpSocket,
    floor: UdpSocket,
    /// The server's ends of those.
    pub far: [SocketAddr; 2],
}

impl Member {
    /// Users from 0 up join the group that `group_of` names. Their sockets are all opened first: on loopback
    /// they would otherwise lie between the server's in the kernel's memory.
    pub fn join_all(sip: &mut Raw, count: usize, group_of: impl Fn(usize) -> String) -> Vec<Self> {
        let [speech, floor] = [(); 2].map(|()| (0..count).map(|_| socket()).collect::<Vec<_>>());
        let ends = speech.into_iter().zip(floor).enumerate();
        ends.map(|(user, ends)| Self::join(sip, user, &group_of(user), ends)).collect()
    }

    fn join(sip: &mut Raw, user: usize, group: &str, (speech, floor): (UdpSocket, UdpSocket)) -> Self {
        let mut invite = sip.invite(&format!("u{user}"), &format!("sip:{group}@poc.example"));
        let with_port = |sdp: String, socket: &UdpSocket| {
            sdp.replacen(" 9 ", &format!(" {} ", socket.local_addr().unwrap().port()), 1)
        };
        invite.body = [&speech, &floor]
            .into_iter()
            .fold(String::from_utf8_lossy(&invite.body).into_owned(), with_port)
            .into();
        let answer = Sdp::parse(&connect(sip, &invite).body).unwrap();
        Self { speech, floor, far: [0, 1].map(|line| ([127, 0, 0, 1], answer.media[line].port).into()) }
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
