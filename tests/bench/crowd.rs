//! Many browsers without a browser: each is a WebSocket and a WebRTC connection, and one thread serves them all.

use std::net::{Ipv4Addr, TcpStream, UdpSocket};
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};
use serde_json::{Value, json};
use str0m::change::SdpAnswer;
use str0m::config::{CryptoProvider, DtlsCert};
use str0m::media::{Direction, MediaKind};
use str0m::net::{Protocol, Receive};
use str0m::{Candidate, Event, Input, Output, Rtc, RtcConfig};
use talkburst_system_tests::*;
use tungstenite::{Message, WebSocket};

use crate::measure::SetOnDrop;

/// The crowd sleeps between turns, so that no server pays for waking it.
const TURN: Duration = Duration::from_millis(5);

pub struct Listener {
    pub rtc: Rtc,
    speech: UdpSocket,
    control: WebSocket<TcpStream>,
    due: Instant,
    /// RTP packets that it has decrypted.
    heard: usize,
}

impl Listener {
    pub fn new(host: Ipv4Addr, control: WebSocket<TcpStream>) -> Self {
        static KEYS: LazyLock<(Arc<CryptoProvider>, DtlsCert)> = LazyLock::new(|| {
            let provider = Arc::new(str0m::crypto::from_feature_flags());
            (provider.clone(), provider.dtls_provider.generate_certificate().unwrap())
        });
        let config = RtcConfig::new().set_crypto_provider(KEYS.0.clone()).set_dtls_cert(KEYS.1.clone());
        let (speech, due) = (UdpSocket::bind((host, 0)).unwrap(), Instant::now());
        let mut rtc = config.set_rtp_mode(true).clear_codecs().enable_opus(true, false).build(due);
        rtc.add_local_candidate(Candidate::host(speech.local_addr().unwrap(), "udp").unwrap());
        Self { rtc, speech, control, due, heard: 0 }
    }

    /// Signs in, and connects as the radio's page does, with four audio lines. It answers every call.
    pub fn radio(server: &Server, user: usize, chat: Option<&str>) -> Self {
        let mut bot = Bot::online(server, &format!("u{user}"));
        chat.into_iter().for_each(|chat| drop(bot.join(chat)));
        let mut radio = Self::new(Ipv4Addr::LOCALHOST, bot.socket);
        let mut change = radio.rtc.sdp_api();
        for direction in [Direction::SendRecv, Direction::RecvOnly, Direction::RecvOnly, Direction::RecvOnly]
        {
            change.add_media(MediaKind::Audio, direction, None, None, None);
        }
        let (offer, pending) = change.apply().unwrap();
        let reply = radio.ask(json!({ "type": "offer", "sdp": offer.to_sdp_string() }), "/sdp");
        let answer = SdpAnswer::from_sdp_string(reply.as_str().unwrap()).unwrap();
        radio.rtc.sdp_api().accept_answer(pending, answer).unwrap();
        radio
    }

    /// Returns this part of the first message that has it.
    pub fn ask(&mut self, message: Value, part: &str) -> Value {
        self.control.send(Message::text(message.to_string())).unwrap();
        loop {
            let Message::Text(text) = self.control.read().unwrap() else { continue };
            let mut reply: Value = serde_json::from_str(&text).unwrap();
            assert!(reply["janus"] != "error" && reply["type"] != "error", "{reply}");
            if let Some(found) = reply.pointer_mut(part) {
                return found.take();
            }
        }
    }

    fn read_control(&mut self) {
        loop {
            match self.control.read() {
                Ok(Message::Text(text)) if text.contains("\"ringing\"") => {
                    let call = serde_json::from_str::<Value>(&text).unwrap()["call"].take();
                    self.control
                        .send(Message::text(json!({ "type": "answer", "call": call }).to_string()))
                        .unwrap();
                }
                Ok(_) => {}
                Err(tungstenite::Error::Io(error)) if error.kind() == std::io::ErrorKind::WouldBlock => {
                    return;
                }
                Err(error) => panic!("a listener was cut off: {error}"),
            }
        }
    }

    fn read_speech(&mut self) {
        let (mut buffer, own) = ([0; 2048], self.speech.local_addr().unwrap());
        while let Ok((length, from)) = self.speech.recv_from(&mut buffer) {
            let packet = Receive::new(Protocol::Udp, from, own, &buffer[..length]).unwrap();
            self.take(Input::Receive(Instant::now(), packet));
        }
    }

    fn take(&mut self, input: Input<'_>) {
        self.rtc.handle_input(input).unwrap();
        self.due = loop {
            match self.rtc.poll_output().unwrap() {
                Output::Transmit(sent) => drop(self.speech.send_to(&sent.contents, sent.destination)),
                Output::Event(event) => self.heard += usize::from(matches!(event, Event::RtpPacket(_))),
                Output::Timeout(due) => break due,
            }
        }
    }
}

pub struct Crowd {
    listeners: Vec<Listener>,
    poll: Poll,
    events: Events,
}

impl Crowd {
    /// Returns when all are connected.
    pub fn gather(count: usize, make: impl Fn(usize) -> Listener) -> Self {
        let mut crowd = Self {
            listeners: Vec::new(),
            poll: Poll::new().unwrap(),
            events: Events::with_capacity(2 * count),
        };
        for number in 0..count {
            crowd.add(make(number));
            crowd.take_turn();
        }
        eventually("all to connect", || {
            crowd.take_turn();
            crowd.is_connected().then_some(())
        });
        crowd
    }

    fn add(&mut self, mut listener: Listener) {
        listener.speech.set_nonblocking(true).unwrap();
        listener.control.get_ref().set_nonblocking(true).unwrap();
        for (offset, socket) in
            [listener.speech.as_raw_fd(), listener.control.get_ref().as_raw_fd()].iter().enumerate()
        {
            let token = Token(2 * self.listeners.len() + offset);
            self.poll.registry().register(&mut SourceFd(socket), token, Interest::READABLE).unwrap();
        }
        listener.read_control();
        self.listeners.push(listener);
    }

    fn take_turn(&mut self) {
        let _ = self.poll.poll(&mut self.events, Some(Duration::ZERO));
        for Token(token) in self.events.iter().map(|event| event.token()) {
            let listener = &mut self.listeners[token / 2];
            if token % 2 == 0 { listener.read_speech() } else { listener.read_control() }
        }
        let now = Instant::now();
        self.listeners.iter_mut().filter(|one| one.due <= now).for_each(|one| one.take(Input::Timeout(now)));
    }

    /// Keeps every connection up while `work` runs.
    pub fn during<T>(&mut self, work: impl FnOnce() -> T) -> T {
        let is_done = AtomicBool::new(false);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                while !is_done.load(Relaxed) {
                    std::thread::sleep(TURN);
                    self.take_turn();
                }
            });
            let _done = SetOnDrop(&is_done);
            work()
        })
    }

    pub fn is_connected(&self) -> bool {
        self.listeners.iter().all(|one| one.rtc.is_connected())
    }

    /// The packets that each has heard.
    pub fn heard(&self) -> impl Iterator<Item = usize> {
        self.listeners.iter().map(|one| one.heard)
    }
}
