//! The client's user plane in one call: it asks for the floor, talks, and listens.

use std::collections::VecDeque;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use talkburst_media::Format;
use talkburst_media::floor::tbcp::{TAKEN_WITH_ACK, Tbcp};
use talkburst_media::rtp::Header;
use talkburst_media::srtp::{MasterKey, Srtp};
use talkburst_sip::sdp::Media;
use tokio::net::UdpSocket;

use super::Event;
use super::speech::{Ear, Mouth};

const PACKET_SAMPLES: usize = 160;
const PACKET_TIME: Duration = Duration::from_millis(20);
/// Request and Release are repeated at this gap, this often.
const REPEAT: (Duration, u8) = (Duration::from_millis(500), 6);
/// Keeps the way through NAT open while nobody talks (RFC 6263).
const KEEP_ALIVE: Duration = Duration::from_secs(15);
/// If a talker is not heard for this long, the way through NAT may have changed.
const STALL: Duration = Duration::from_millis(500);
/// Ten minutes; a longer burst is reported in pieces.
const LONGEST_BURST: usize = 8000 * 600;

/// The server's end of the call.
pub(super) struct FarEnd {
    pub rtp: SocketAddr,
    pub floor: SocketAddr,
    /// We talk in the first.
    pub formats: Vec<Format>,
    /// Empty in the clear.
    pub key: MasterKey,
}

enum State {
    Listening,
    Requesting {
        speech: Arc<[i16]>,
        repeats: u8,
        due: Option<Instant>,
    },
    /// We have the floor by having called, and nothing to say yet.
    Holding,
    Talking {
        speech: Arc<[i16]>,
        sent: usize,
        due: Instant,
    },
    Releasing {
        last: Option<u16>,
        repeats: u8,
        due: Instant,
    },
}

pub(super) struct CallMedia {
    pub sockets: [UdpSocket; 2],
    /// The same sockets, past tokio.
    direct: [std::net::UdpSocket; 2],
    far: Option<FarEnd>,
    /// The speech line of our last SDP.
    pub described: Media,
    pub srtp: Option<Srtp>,
    mouth: Option<Mouth>,
    ear: Ear,
    state: State,
    priority: u8,
    next: Header,
    opened: Instant,
    keep_alive: Instant,
    talker: Option<String>,
    /// The last Taken or Idle that was reported, since the server repeats them.
    shown: Option<Event>,
    heard: Vec<i16>,
    /// The SSRC and sequence number of the newest packet heard.
    newest: Option<(u32, u16)>,
    pub events: VecDeque<Event>,
}

impl CallMedia {
    pub fn open(address: IpAddr, priority: u8) -> io::Result<Self> {
        let bind = || {
            let socket = std::net::UdpSocket::bind((address, 0))?;
            socket.set_nonblocking(true).map(|()| socket)
        };
        let direct = [bind()?, bind()?];
        let sockets =
            [UdpSocket::from_std(direct[0].try_clone()?)?, UdpSocket::from_std(direct[1].try_clone()?)?];
        let next = Header {
            marker: true,
            payload_type: 0,
            // Far from wrapping, which an SRTP peer that misses the start could not follow.
            sequence: rand::random::<u16>() >> 1,
            timestamp: 0,
            ssrc: rand::random(),
        };
        let (now, state) = (Instant::now(), State::Listening);
        let (talker, heard, newest, events) = (None, Vec::new(), None, VecDeque::new());
        Ok(Self {
            sockets,
            direct,
            far: None,
            described: Media::default(),
            srtp: None,
            mouth: None,
            ear: Ear::new(),
            state,
            priority,
            next,
            opened: now,
            keep_alive: now,
            shown: None,
            talker,
            heard,
            newest,
            events,
        })
    }

    /// `None` if there is no codec to talk in.
    pub fn connect(&mut self, far: FarEnd) -> Option<()> {
        let Format { codec, payload_type, .. } = *far.formats.first()?;
        if self.mouth.as_ref().is_none_or(|mouth| mouth.codec != codec) {
            self.mouth = Some(Mouth::new(codec)?);
        }
        (self.far, self.next.payload_type, self.keep_alive) = (Some(far), payload_type, Instant::now());
        Some(())
    }

    pub fn is_connected(&self) -> bool {
        self.far.is_some()
    }

    fn send(&self, socket: usize, packet: &[u8]) {
        let Some(far) = &self.far else { return };
        let send = |packet: &[u8]| _ = self.direct[socket].send_to(packet, [far.rtp, far.floor][socket]);
        match &self.srtp {
            Some(srtp) => srtp.protect(packet).into_iter().for_each(|protected| send(&protected)),
            None => send(packet),
        }
    }

    /// The packet in the clear, if it is the server's.
    fn open_packet(&self, packet: &[u8], from: SocketAddr) -> Option<Vec<u8>> {
        let far = self.far.as_ref().filter(|far| [far.rtp.ip(), far.floor.ip()].contains(&from.ip()))?;
        self.srtp
            .as_ref()
            .map_or(Some(packet.to_vec()), |srtp| srtp.unprotect(&far.key, packet).ok().map(Vec::from))
    }

    /// By its SSRC the server knows us at a new port.
    fn send_keep_alives(&mut self) {
        for socket in 0..2 {
            self.send(socket, &Header { marker: false, ..self.next }.write(&[]));
            // SRTP must not use a number twice.
            self.next.sequence = self.next.sequence.wrapping_add(self.srtp.is_some().into());
        }
    }

    fn signal(&self, message: &Tbcp) {
        self.send(1, &message.encode(self.next.ssrc));
    }

    pub fn talk(&mut self, speech: Arc<[i16]>) {
        if matches!(self.state, State::Holding) {
            return self.start_talking(speech);
        }
        self.state = State::Requesting { speech, repeats: REPEAT.1, due: Some(Instant::now()) };
    }

    /// What it was still to say.
    pub fn unsaid(&self) -> Option<Arc<[i16]>> {
        match &self.state {
            State::Requesting { speech, .. } => Some(speech.clone()),
            State::Talking { speech, sent, .. } => Some(speech[*sent..].into()),

            _ => None,
        }
    }

    fn start_talking(&mut self, speech: Arc<[i16]>) {
        self.next.marker = true;
        let clock_rate = self.mouth.as_ref().map_or(0, |mouth| mouth.codec.clock_rate());
        self.next.timestamp = self
            .next
            .timestamp
            .max((self.opened.elapsed().as_millis() * u128::from(clock_rate) / 1000) as u32);
        self.state = State::Talking { speech, sent: 0, due: Instant::now() };
    }

    pub fn release(&mut self) {
        let last = matches!(self.state, State::Talking { sent: 1.., .. })
            .then(|| self.next.sequence.wrapping_sub(1));
        if !matches!(self.state, State::Listening | State::Releasing { .. }) {
            self.state = State::Releasing { last, repeats: REPEAT.1, due: Instant::now() };
        }
    }

    pub fn next_timeout(&self) -> Option<Instant> {
        let due = match self.state {
            State::Requesting { due, .. } => due,
            State::Talking { due, .. } | State::Releasing { due, .. } => Some(due),
            State::Listening | State::Holding => None,
        };
        self.far.as_ref().map(|_| due.map_or(self.keep_alive, |due| due.min(self.keep_alive)))
    }

    pub fn on_timeout(&mut self, now: Instant) {
        while self.next_timeout().is_some_and(|due| due <= now) {
            if self.keep_alive <= now {
                self.keep_alive = now + if self.talker.is_some() { STALL } else { KEEP_ALIVE };
                self.send_keep_alives();
            } else {
                self.step(now);
            }
        }
    }

    fn step(&mut self, now: Instant) {
        match std::mem::replace(&mut self.state, State::Listening) {
            State::Requesting { repeats: 0, .. } => {
                self.events.push_back(Event::Failed("the floor request got no answer".into()))
            }
            State::Requesting { speech, repeats, .. } => {
                self.signal(&Tbcp::Request {
                    priority: Some(self.priority).filter(|priority| *priority > 1),
                    time: None,
                });
                self.state = State::Requesting { speech, repeats: repeats - 1, due: Some(now + REPEAT.0) };
            }
            State::Releasing { last, repeats: repeats @ 1.., .. } => {
                self.signal(&Tbcp::Release { last });
                self.state = State::Releasing { last, repeats: repeats - 1, due: now + REPEAT.0 };
            }
            State::Talking { speech, sent, due } => {
                let samples = &speech[sent..speech.len().min(sent + PACKET_SAMPLES)];
                let (sent, Some(mouth)) = (sent + samples.len(), &mut self.mouth) else { return };
                let (finished, codec) = (sent == speech.len(), mouth.codec);
                for payload in mouth.say(samples, finished) {
                    self.send(0, &self.next.write(&payload));
                    let timestamp = self.next.timestamp.wrapping_add(codec.ticks_of(&payload).unwrap_or(0));
                    self.next = Header {
                        marker: false,
                        sequence: self.next.sequence.wrapping_add(1),
                        timestamp,
                        ..self.next
                    };
                }
                self.state = State::Talking { speech, sent, due: due + PACKET_TIME };
                if finished {
                    self.release();
                    self.events.push_back(Event::Spoke);
                }
            }
            State::Releasing { .. } | State::Listening | State::Holding => {}
        }
    }

    /// Takes what has come on either socket, speech first.
    pub fn receive(&mut self) {
        let mut buffer = [0; 2048];
        loop {
            self.receive_speech();
            let Ok((length, from)) = self.sockets[1].try_recv_from(&mut buffer) else { return };
            if let Some((_, message)) =
                self.open_packet(&buffer[..length], from).and_then(|packet| Tbcp::decode(&packet))
            {
                self.on_floor_message(message);
            }
        }
    }

    fn receive_speech(&mut self) {
        let mut buffer = [0; 2048];
        // The first clears tokio's readiness; the second finds what it has not noticed yet.
        let read = |socket: &UdpSocket, direct: &std::net::UdpSocket, buffer: &mut [u8]| {
            socket.try_recv_from(buffer).or_else(|_| direct.recv_from(buffer))
        };
        while let Ok((length, from)) = read(&self.sockets[0], &self.direct[0], &mut buffer) {
            let packet = self.open_packet(&buffer[..length], from).unwrap_or_default();
            let Some((header, payload)) = Header::read(&packet) else { continue };
            let mut formats = self.far.iter().flat_map(|far| &far.formats);
            let Some(format) = formats.find(|format| format.own_type == header.payload_type) else {
                continue;
            };
            let is_late = self.newest.is_some_and(|(ssrc, newest)| {
                ssrc == header.ssrc && newest.wrapping_sub(header.sequence) < 100
            });
            if !is_late && let Some(samples) = self.ear.hear(format.codec, payload) {
                self.newest = Some((header.ssrc, header.sequence));
                self.heard.extend(samples);
                self.keep_alive = Instant::now() + STALL;
            }
            if self.heard.len() >= LONGEST_BURST {
                self.finish_hearing();
            }
        }
    }

    pub fn finish_hearing(&mut self) {
        if !self.heard.is_empty() {
            let talker = self.talker.clone().unwrap_or_else(|| "someone".into());
            self.events.push_back(Event::Heard { talker, samples: std::mem::take(&mut self.heard) });
        }
    }

    fn on_floor_message(&mut self, message: Tbcp) {
        let event = match (message, std::mem::replace(&mut self.state, State::Listening)) {
            (Tbcp::Granted { .. }, state) => {
                self.finish_hearing();
                self.talker = None;
                match state {
                    State::Requesting { speech, .. } => self.start_talking(speech),
                    State::Listening => self.state = State::Holding,
                    repeated => return self.state = repeated,
                }
                Event::Granted
            }
            (Tbcp::Deny { phrase, reason }, State::Requesting { .. }) => {
                Event::Failed(format!("floor denied ({reason}): {phrase}"))
            }
            (Tbcp::Revoke { reason, .. }, state @ (State::Talking { .. } | State::Holding)) => {
                self.state = state;
                self.release();
                Event::Failed(format!("floor revoked ({reason})"))
            }
            (Tbcp::QueueStatus { position: position @ 1.., .. }, State::Requesting { speech, .. }) => {
                self.state = State::Requesting { speech, repeats: REPEAT.1, due: None };
                Event::Queued(position)
            }
            (Tbcp::Taken { uri, wants_ack, .. }, state) => {
                if wants_ack {
                    self.signal(&Tbcp::Ack { of: TAKEN_WITH_ACK, reason: 0 });
                }
                self.lose_floor(state);
                if self.talker.as_ref().is_some_and(|talker| *talker != uri) {
                    self.finish_hearing();
                }
                self.talker = Some(uri.clone());
                self.keep_alive = self.keep_alive.min(Instant::now() + STALL);
                Event::Taken(uri)
            }
            (Tbcp::Idle, state) => {
                self.lose_floor(state);
                self.receive_speech();
                self.finish_hearing();
                self.talker = None;
                Event::Idle
            }
            (_, state) => return self.state = state,
        };
        let is_state = matches!(event, Event::Taken(_) | Event::Idle | Event::Granted);
        if !is_state
            || self.shown.replace(event.clone()).is_none_or(|shown| shown != event || event == Event::Granted)
        {
            self.events.push_back(event);
        }
    }

    /// Someone else has the floor, or nobody has. A request of ours still stands.
    fn lose_floor(&mut self, before: State) {
        match before {
            State::Requesting { .. } => self.state = before,
            State::Talking { .. } => self.events.push_back(Event::Failed("the floor was lost".into())),
            _ => {}
        }
    }
}
