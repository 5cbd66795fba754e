//! One room: its peers, and what is done with a packet from one of them.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::bridge::Bridge;
use super::peer::{Peer, Unacknowledged};
use super::peer_table::Peers;
use super::phone_gateway::PhoneGateway;
use super::recorder::Recorder;
use super::session::Session;
use crate::floor::FloorTimers;
use crate::floor::tbcp::{CONNECT, TAKEN_WITH_ACK, Tbcp};
use crate::latch::{Latch, Source};
use crate::{
    Command, ConnectOutcome, Notice, POC_PEER, PeerId, Recording, RoomId, RoomKind, Sink, Stream, rtp,
};

/// Short beside the time after which signalling takes a peer for dead.
const ALIVE_REPORT_GAP: Duration = Duration::from_secs(5);

enum Mode {
    Session(Box<Session>),
    Bridge(Bridge),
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
            RoomKind::Bridge => Mode::Bridge(Bridge::default()),
            RoomKind::Phone { voice_activated } => Mode::Phone(Box::new(PhoneGateway::new(voice_activated))),
            RoomKind::Recorder(mailbox) => Mode::Recorder(Box::new(Recorder::new(mailbox))),
        };
        Self { peers: Peers { room, all: Vec::new() }, mode, timers, next_repeat: None }
    }

    pub fn command(&mut self, command: Command, now: Instant, out: &mut impl Sink) {
        match (command, &mut self.mode) {
            (Command::SetStreams(id, streams), _) => self.set_streams(id, streams, now),
            (Command::SendReliably(id, message), _) => self.send_reliably(id, &message, now, out),
            (Command::Remove(id), _) => self.remove(id, false, now),
            (Command::Vacate(id), _) => self.remove(id, true, now),
            (Command::ExpectMove(id, host), _) => self.peers.expect_move(id, host, now),
            (Command::Admit { peer, talker, arrival }, Mode::Session(session)) => {
                if let Some(peer) = self.peers.get_mut(peer) {
                    session.admit(peer, talker, arrival, now);
                }
            }
            (Command::Resume(id), Mode::Bridge(bridge)) => bridge.on_listening(&mut self.peers, id, now),
            (Command::Warn, Mode::Phone(phone)) => phone.warn(),
            (Command::WatchIdle(limit), Mode::Session(session)) => session.watch_idle(limit, now),
            (Command::Press(key), Mode::Phone(phone)) => phone.press(&self.peers, key, now, out),
            (Command::Close, Mode::Recorder(recorder)) => deliver(recorder.finish(), self.peers.room, out),
            _ => {}
        }
    }

    fn set_streams(&mut self, id: PeerId, streams: Vec<Stream>, now: Instant) {
        match self.peers.position(id) {
            Ok(position) => self.peers.all[position].set_streams(streams),
            Err(position) => {
                let reports_at = now + ALIVE_REPORT_GAP;
                let peer = Peer {
                    id,
                    streams,
                    in_fleet: false,
                    is_behind: false,
                    reports_at,
                    unacknowledged: None,
                    has_missed_disconnect: false,
                };
                self.peers.all.insert(position, peer);
            }
        }
    }

    fn remove(&mut self, id: PeerId, is_replaced: bool, now: Instant) {
        self.peers.all.retain(|peer| peer.id != id);
        if let Mode::Session(session) = &mut self.mode {
            session.remove(id, is_replaced, now);
        }
    }

    fn send_reliably(&mut self, id: PeerId, message: &Tbcp, now: Instant, out: &mut impl Sink) {
        let (packet, due) = (self.peers.encode(message), now + self.timers.connect_repeat);
        let Some(peer) = self.peers.get_mut(id) else { return };
        peer.has_missed_disconnect = false;
        peer.send_tbcp(&packet, out);
        peer.unacknowledged = Some(Unacknowledged {
            subtype: message.subtype(),
            packet,
            repeats_left: self.timers.connect_repeats,
            due,
        });
        self.next_repeat.get_or_insert(due);
        if let (Mode::Bridge(bridge), Tbcp::Connect(_)) = (&mut self.mode, message) {
            bridge.keep_for(id);
        }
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
        let source = Source { address: from, ssrc: rtp::ssrc_of(packet), at: now };
        let Some(id) = self.peers.sender(at_port, port, is_rtcp, source) else { return false };
        let Some(peer) = self.peers.get_mut(id) else { return false };
        let Some(stream) = peer.streams.iter_mut().find(|stream| stream.port == port & !1) else {
            return false;
        };
        let (slot, sends, is_floor) = (stream.slot, stream.sends, stream.is_floor(port, is_rtcp));
        let latch = stream.latch(port, is_rtcp, source);
        if peer.reports_at <= now {
            peer.reports_at = now + ALIVE_REPORT_GAP;
            out.notify(room, Notice::Alive(id));
        }
        if latch == Latch::Moved && (is_rtp || is_floor) {
            out.notify(room, Notice::Latched(port, from));
        }
        peer.has_missed_disconnect &= !matches!(tbcp, Some((_, Tbcp::Ack { .. })));
        let has_missed_disconnect = peer.has_missed_disconnect;
        if let Mode::Session(session) = &mut self.mode
            && is_rtp
            && latch != Latch::Unchanged
        {
            session.on_latch(peer, latch == Latch::Moved, now);
        }
        if is_floor && has_missed_disconnect {
            self.peers.send_tbcp(id, &Tbcp::Disconnect, out);
        }
        // What was sent before its NAT was open is lost. A floor message gets an answer of its own, which is later.
        if is_floor && (latch == Latch::Moved || (latch == Latch::Confirmed && tbcp.is_none())) {
            self.remind(id, now, out);
        }
        if is_rtp && sends {
            self.on_rtp(id, slot, packet, now, out);
        } else if let Some((ssrc, message)) = tbcp {
            self.on_tbcp(id, slot, (ssrc, message), packet, now, out);
        } else if is_rtcp && matches!(self.mode, Mode::Bridge(_)) {
            // In a session, reports end here: they would give away an anonymous talker's name.
            self.peers
                .others(id, slot)
                .for_each(|stream| stream.send_control(Some(stream.rtcp_end()), packet, out));
        }
        true
    }

    fn remind(&mut self, id: PeerId, now: Instant, out: &mut impl Sink) {
        match &mut self.mode {
            Mode::Session(session) => session.remind(id, now),
            Mode::Bridge(bridge) => bridge.remind(&self.peers, id, out),
            Mode::Recorder(_) | Mode::Phone(_) => {}
        }
    }

    fn on_rtp(&mut self, id: PeerId, slot: usize, packet: &mut [u8], now: Instant, out: &mut impl Sink) {
        match &mut self.mode {
            Mode::Session(session) => session.on_rtp(&self.peers, id, slot, packet, now, out),
            Mode::Bridge(bridge) => bridge.on_rtp(&self.peers, id, slot, packet, now, out),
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
            if of == CONNECT {
                let outcome = if reason == 0 { ConnectOutcome::Accepted } else { ConnectOutcome::Refused };
                if let (Mode::Bridge(bridge), ConnectOutcome::Accepted) = (&mut self.mode, outcome) {
                    bridge.on_listening(&mut self.peers, id, now);
                }
                out.notify(room, Notice::Connect(id, outcome));
            }
            return;
        }
        match &mut self.mode {
            Mode::Session(session) => session.on_tbcp(id, ssrc, &message, now),
            Mode::Phone(phone) if id == POC_PEER => phone.on_tbcp(&self.peers, &message, out),
            Mode::Phone(_) => {}
            Mode::Bridge(bridge) => bridge.on_tbcp(&mut self.peers, (id, slot), (&message, packet), now, out),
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
            Mode::Bridge(bridge) => bridge.next_timeout(),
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
            Mode::Session(session) => session.process(&mut self.peers, now, out),
            Mode::Bridge(bridge) => bridge.process(&mut self.peers, now, out),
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
                out.notify(self.peers.room, Notice::Connect(peer.id, ConnectOutcome::Unacknowledged));
            } else {
                peer.has_missed_disconnect = true;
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
