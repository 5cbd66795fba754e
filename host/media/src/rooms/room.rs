//! One room: its peers, and what is done with a packet from one of them.

use std::net::SocketAddr;
use std::time::Instant;

use super::peer::{Peer, Unacknowledged};
use super::peer_table::Peers;
use super::phone_gateway::PhoneGateway;
use super::recorder::Recorder;
use super::session::Session;
use crate::floor::FloorTimers;
use crate::floor::tbcp::{CONNECT, TAKEN_WITH_ACK, Tbcp};
use crate::{Command, Notice, POC_PEER, PeerId, Recording, RoomId, RoomKind, Sink, Stream, rtp};

enum Mode {
    Session(Box<Session>),
    Bridge,
    Recorder(Box<Recorder>),
    Phone(Box<PhoneGateway>),
}

pub(super) struct Room {
    pub peers: Peers,
    mode: Mode,
    timers: FloorTimers,
    /// No retransmission is due before this.
    next_repeat: Option<Instant>,
}

impl Room {
    pub fn new(room: RoomId, kind: RoomKind, timers: FloorTimers) -> Self {
        let mode = match kind {
            RoomKind::Session => Mode::Session(Box::new(Session::new(timers))),
            RoomKind::Bridge => Mode::Bridge,
            RoomKind::Phone { voice_activated } => Mode::Phone(Box::new(PhoneGateway::new(voice_activated))),
            RoomKind::Recorder(mailbox) => Mode::Recorder(Box::new(Recorder::new(mailbox))),
        };
        Self { peers: Peers { room, all: Vec::new() }, mode, timers, next_repeat: None }
    }

    pub fn command(&mut self, command: Command, now: Instant, out: &mut impl Sink) {
        match (command, &mut self.mode) {
            (Command::SetStreams(id, streams), _) => self.set_streams(id, streams),
            (Command::SendReliably(id, message), _) => self.send_reliably(id, &message, now, out),
            (Command::Remove(id), mode) => {
                self.peers.all.retain(|peer| peer.id != id);
                if let Mode::Session(session) = mode {
                    session.remove(id, now);
                }
            }
            (Command::Admit { peer, talker, opens }, Mode::Session(session)) => {
                if let Some(peer) = self.peers.get_mut(peer) {
                    peer.in_fleet = talker.in_fleet;
                }
                session.catch_up(&self.peers, peer, now, out);
                session.admit(peer, talker, opens, now);
            }
            (Command::WatchIdle(limit), Mode::Session(session)) => session.watch_idle(limit, now),
            (Command::Press(key), Mode::Phone(phone)) => phone.press(&self.peers, key, now, out),
            (Command::Close, Mode::Recorder(recorder)) => deliver(recorder.finish(), self.peers.room, out),
            _ => {}
        }
    }

    fn set_streams(&mut self, id: PeerId, streams: Vec<Stream>) {
        match self.peers.position(id) {
            Ok(position) => self.peers.all[position].set_streams(streams),
            Err(position) => {
                self.peers.all.insert(position, Peer { id, streams, in_fleet: false, unacknowledged: None })
            }
        }
    }

    fn send_reliably(&mut self, id: PeerId, message: &Tbcp, now: Instant, out: &mut impl Sink) {
        let (packet, due) = (self.peers.encode(message), now + self.timers.connect_repeat);
        let Some(peer) = self.peers.get_mut(id) else { return };
        peer.send_tbcp(&packet, out);
        peer.unacknowledged = Some(Unacknowledged {
            subtype: message.subtype(),
            packet,
            repeats_left: self.timers.connect_repeats,
            due,
        });
        self.next_repeat.get_or_insert(due);
    }

    /// Whether this is a session that has yet to admit the peer.
    pub fn awaits(&self, peer: PeerId) -> bool {
        matches!(&self.mode, Mode::Session(session) if !session.has_admitted(peer))
    }

    pub fn is_session(&self) -> bool {
        matches!(self.mode, Mode::Session(_))
    }

    /// Returns whether the packet is that of one of the peers at its port.
    pub fn on_packet(
        &mut self,
        at_port: &mut [PeerId],
        port: u16,
        from: SocketAddr,
        packet: &mut [u8],
        now: Instant,
        out: &mut impl Sink,
    ) -> bool {
        let (room, is_rtp) = (self.peers.room, port & 1 == 0);
        let tbcp = if is_rtp { None } else { Tbcp::decode(packet) };
        let is_rtcp = tbcp.is_none() && rtp::is_rtcp(packet);
        let Some(id) = self.peers.sender(at_port, port, is_rtcp, from) else { return false };
        let Some(stream) = self.peers.stream_at(id, port) else { return false };
        let (slot, sends) = (stream.slot, stream.sends);
        if stream.remote_at(port, is_rtcp).latch(from) && !is_rtcp {
            out.notify(room, Notice::Latched(port, from));
        }
        if is_rtp && sends {
            self.on_rtp(id, slot, packet, now, out);
        } else if let Some((ssrc, message)) = tbcp {
            self.on_tbcp(id, slot, (ssrc, message), packet, now, out);
        } else if is_rtcp && matches!(self.mode, Mode::Bridge) {
            // In a session, reports end here: they would give away an anonymous talker's name.
            self.others(id, slot).for_each(|stream| stream.send_control(Some(&stream.rtcp), packet, out));
        }
        true
    }

    fn others(&self, id: PeerId, slot: usize) -> impl Iterator<Item = &Stream> {
        self.peers.all.iter().filter(move |peer| peer.id != id).filter_map(move |peer| peer.stream(slot))
    }

    fn on_rtp(&mut self, id: PeerId, slot: usize, packet: &mut [u8], now: Instant, out: &mut impl Sink) {
        match &mut self.mode {
            Mode::Session(session) => session.on_rtp(&self.peers, id, slot, packet, now, out),
            // SRTP hides the padding, so only the version is checked.
            Mode::Bridge if packet.len() > rtp::HEADER_BYTES && packet[0] >> 6 == 2 => {
                self.others(id, slot).for_each(|stream| stream.send_rtp(packet, out));
            }
            Mode::Bridge => {}
            Mode::Phone(phone) => phone.on_rtp(&self.peers, id, packet, now, out),
            Mode::Recorder(recorder) => deliver(recorder.on_rtp(packet, now), self.peers.room, out),
        }
    }

    fn on_tbcp(
        &mut self,
        id: PeerId,
        slot: usize,
        (ssrc, message): (u32, Tbcp),
        packet: &[u8],
        now: Instant,
        out: &mut impl Sink,
    ) {
        let room = self.peers.room;
        if let Tbcp::Ack { of, reason } = message
            && let Some(peer) = self.peers.get_mut(id)
            && peer.unacknowledged.take_if(|unacknowledged| unacknowledged.subtype == of).is_some()
        {
            if of == CONNECT && reason != 0 {
                out.notify(room, Notice::Declined(id));
            }
            return;
        }
        match &mut self.mode {
            Mode::Session(session) => session.on_tbcp(id, ssrc, &message, now),
            Mode::Phone(phone) if id == POC_PEER => phone.on_tbcp(&self.peers, &message, out),
            Mode::Phone(_) => {}
            Mode::Bridge => self
                .others(id, slot)
                .for_each(|stream| stream.send_control(stream.floor.as_ref(), packet, out)),
            Mode::Recorder(recorder) => {
                deliver(recorder.on_tbcp(&message), room, out);
                if message.subtype() == TAKEN_WITH_ACK {
                    let ack = self.peers.encode(&Tbcp::Ack { of: TAKEN_WITH_ACK, reason: 0 });
                    self.peers.all.iter().for_each(|peer| peer.send_tbcp(&ack, out));
                }
            }
        }
    }

    pub fn next_timeout(&self) -> Option<Instant> {
        let own = match &self.mode {
            Mode::Session(session) => session.next_timeout(),
            Mode::Bridge => None,
            Mode::Phone(phone) => phone.next_timeout(),
            Mode::Recorder(recorder) => recorder.next_timeout(),
        };
        own.into_iter().chain(self.next_repeat).min()
    }

    /// Does whatever is due after a command, a packet or a timeout.
    pub fn process(&mut self, now: Instant, out: &mut impl Sink) {
        if self.next_repeat.is_some_and(|due| due <= now) {
            self.retransmit(now, out);
        }
        match &mut self.mode {
            Mode::Session(session) => session.process(&self.peers, now, out),
            Mode::Phone(phone) => phone.process(&self.peers, now, out),
            Mode::Recorder(recorder) if recorder.next_timeout().is_some_and(|due| due <= now) => {
                deliver(recorder.finish(), self.peers.room, out);
            }
            _ => {}
        }
    }

    fn retransmit(&mut self, now: Instant, out: &mut impl Sink) {
        for peer in &mut self.peers.all {
            let Some(mut unacknowledged) =
                peer.unacknowledged.take_if(|unacknowledged| unacknowledged.due <= now)
            else {
                continue;
            };
            if unacknowledged.repeats_left > 0 {
                peer.send_tbcp(&unacknowledged.packet, out);
                (unacknowledged.repeats_left, unacknowledged.due) =
                    (unacknowledged.repeats_left - 1, now + self.timers.connect_repeat);
                peer.unacknowledged = Some(unacknowledged);
            } else if unacknowledged.subtype == CONNECT {
                out.notify(self.peers.room, Notice::Declined(peer.id));
            }
        }
        self.next_repeat =
            self.peers.all.iter().filter_map(|peer| Some(peer.unacknowledged.as_ref()?.due)).min();
    }
}

fn deliver(recording: Option<Recording>, room: RoomId, out: &mut impl Sink) {
    if let Some(recording) = recording {
        out.notify(room, Notice::Recorded(recording));
    }
}
