use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::sync::atomic::{AtomicU32, Ordering};

use talkburst_sip::{Frame, Framer, Message, Request, Response};

use crate::PATIENCE;

enum Socket {
    Udp(UdpSocket),
    Tcp(TcpStream, Framer),
}

/// A SIP peer that sends exactly what a test writes.
pub struct Raw {
    socket: Socket,
    pub local: SocketAddr,
}

impl Raw {
    pub fn udp(from: &str, server: SocketAddr) -> Self {
        let socket = UdpSocket::bind((from, 0)).unwrap();
        socket.connect(server).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self { local: socket.local_addr().unwrap(), socket: Socket::Udp(socket) }
    }

    pub fn tcp(server: SocketAddr) -> Self {
        Self::over(TcpStream::connect(server).unwrap())
    }

    pub fn over(stream: TcpStream) -> Self {
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_nodelay(true).unwrap();
        Self { local: stream.local_addr().unwrap(), socket: Socket::Tcp(stream, Framer::default()) }
    }

    /// A request from a user of poc.example. `to` is a whole URI.
    pub fn request(&self, method: &str, user: &str, to: &str) -> Request {
        static SERIAL: AtomicU32 = AtomicU32::new(0);
        let (serial, transport) = (
            SERIAL.fetch_add(1, Ordering::Relaxed),
            if matches!(self.socket, Socket::Udp(_)) { "UDP" } else { "TCP" },
        );
        Request::new(method.into(), to.parse().unwrap())
            .with("Via", format_args!("SIP/2.0/{transport} {};branch=z9hG4bK{serial}", self.local))
            .with("From", format_args!("<sip:{user}@poc.example>;tag={serial}"))
            .with("To", format_args!("<{to}>"))
            .with("Call-ID", format_args!("raw-{serial}"))
            .with("CSeq", format_args!("1 {method}"))
            .with("Contact", format_args!("<sip:{user}@{}>;+g.poc.talkburst", self.local))
    }

    pub fn invite(&self, user: &str, to: &str) -> Request {
        let ip = format!("IN IP{} {}", if self.local.is_ipv4() { 4 } else { 6 }, self.local.ip());
        let sdp = format!(
            "v=0\r\no=- 1 1 {ip}\r\ns=-\r\nc={ip}\r\nt=0 0\r\nm=audio 9 RTP/AVP 0\r\nm=application 9 udp TBCP\r\n"
        );
        self.request("INVITE", user, to)
            .with("Accept-Contact", "*;+g.poc.talkburst;require;explicit")
            .with_body("application/sdp", sdp)
    }

    /// Registers, and publishes these settings.
    pub fn online(&mut self, user: &str, settings: &str) {
        let address = format!("sip:{user}@poc.example");
        let document = format!("<poc-settings><entity id=\"e\">{settings}</entity></poc-settings>");
        let publish = self
            .request("PUBLISH", user, &address)
            .with("Event", "poc-settings")
            .with_body("application/poc-settings+xml", document);
        for request in [self.request("REGISTER", user, &address), publish] {
            assert_eq!(self.ask(&request).status, 200);
        }
    }

    pub fn send(&mut self, bytes: &[u8]) {
        match &mut self.socket {
            Socket::Udp(socket) => drop(socket.send(bytes).unwrap()),
            Socket::Tcp(stream, _) => stream.write_all(bytes).unwrap(),
        }
    }

    /// Whatever comes next, as it comes; empty once a connection is closed.
    pub fn read(&mut self) -> Vec<u8> {
        let mut buffer = vec![0; 65_536];
        let length = match &mut self.socket {
            Socket::Udp(socket) => socket.recv(&mut buffer),
            Socket::Tcp(stream, _) => stream.read(&mut buffer),
        };
        let is_reset = |error: &std::io::Error| error.kind() == std::io::ErrorKind::ConnectionReset;
        buffer.truncate(length.or_else(|error| if is_reset(&error) { Ok(0) } else { Err(error) }).unwrap());
        buffer
    }

    pub fn receive(&mut self) -> Message {
        loop {
            if let Socket::Tcp(_, framer) = &mut self.socket
                && let Some(Frame::Message(bytes)) = framer.next_frame().unwrap()
            {
                return Message::parse(&bytes).unwrap();
            }
            let bytes = self.read();
            assert!(!bytes.is_empty(), "the connection is closed");
            match &mut self.socket {
                Socket::Udp(_) => return Message::parse(&bytes).unwrap(),
                Socket::Tcp(_, framer) => framer.push(&bytes),
            }
        }
    }

    pub fn expect(&mut self, method: &str) -> Request {
        loop {
            match self.receive() {
                Message::Request(request) if request.method.as_str() == method => return request,
                _ => {}
            }
        }
    }

    pub fn final_to(&mut self, request: &Request) -> Response {
        let is_same = |response: &Response| {
            (response.headers.call_id(), response.headers.cseq())
                == (request.headers.call_id(), request.headers.cseq())
        };
        loop {
            match self.receive() {
                Message::Response(response) if response.status >= 200 && is_same(&response) => {
                    return response;
                }
                _ => {}
            }
        }
    }

    /// Over UDP. It is sent once, and `None` says that no final response has come in time.
    pub fn ask_within(&mut self, request: &Request, patience: std::time::Duration) -> Option<Response> {
        let Socket::Udp(socket) = &self.socket else { panic!("it is not UDP") };
        let mut buffer = vec![0; 65_536];
        socket.set_read_timeout(Some(patience)).unwrap();
        let mut receive =
            || Message::parse(socket.recv(&mut buffer).ok().map(|length| &buffer[..length])?).ok();
        let is_final =
            |response: &Response| response.status >= 200 && response.headers.cseq() == request.headers.cseq();
        let answer = socket.send(&request.to_bytes()).ok().and_then(|_| {
            std::iter::from_fn(&mut receive).find_map(|message| {
                if let Message::Response(response) = message { Some(response).filter(is_final) } else { None }
            })
        });
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        answer
    }

    pub fn ask(&mut self, request: &Request) -> Response {
        self.send(&request.to_bytes());
        self.final_to(request)
    }
}
