//! One room: its peers, and what is done with a packet from one of them.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::bridge::Bridge;
use super::copies::Carried;
use super::peer::Peer;
use super::peer_table::Peers;
use super::phone::{Phone, Said};
use super::recorder::Recorder;
use super::reliable::Reliable;
use super::session::Session;
use crate::floor::FloorTimers;
use crate::floor::tbcp::{CONNECT, TAKEN_WITH_ACK, Tbcp};
use crate::latch::{Latch, Source};
use crate::rtp::{self, Header};
use crate::{Command, ConnectOutcome, Mailbox, Notice, PeerId, Recording, RoomId, RoomKind, Sink, Stream};

/// Short beside the time after which signalling takes a peer for dead.
const ALIVE_REPORT_GAP: Duration = Duration::from_secs(5);

enum Mode {
    Session(Box<Session>),
    Bridge(Box<Bridge>),
    Recorder(Box<Recorder<Mailbox>>),
}

/// What a packet has turned out to be.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Packet {
    /// That of no peer at its port.
    Stray,
    /// That of a phone which is only listening, so that the next like it can wait a moment.
    Background,
    Foreground,
}

/// How a packet came.
#[derive(Clone, Copy)]
pub(super) struct Delivery {
    pub port: u16,
    pub from: SocketAddr,
    pub at: Instant,
    /// It came before its sender was admitted, so its speech does not count.
    pub is_early: bool,
}

pub(super) struct Room {
    pub peers: Peers,
    mode: Mode,
    reliable: Reliable,
}

impl Room {
    pub fn new(room: RoomId, kind: RoomKind, timers: FloorTimers) -> Self {
        let mode = match kind {
            RoomKind::Session => Mode::Session(Box::new(Session::new(timers))),
            RoomKind::Bridge => Mode::Bridge(Box::default()),
            RoomKind::Recorder(mailbox) => {
                Mode::Recorder(Box::new(Recorder::new(mailbox.clone(), mailbox.caller)))
            }
        };
        Self { peers: Peers::new(room), mode, reliable: Reliable::new(timers) }
    }

    pub fn command(&mut self, command: Command, now: Instant, out: &mut impl Sink) {
        self.peers.note_change();
        match (command, &mut self.mode) {
            (Command::SetStreams(id, streams), _) => self.set_streams(id, streams, now),
            (Command::SendReliably(id, message), mode) => {
                self.reliable.send(&mut self.peers, id, &message, now, out);
                if let (Mode::Bridge(bridge), Tbcp::Connect(_)) = (mode, message) {
                    bridge.keep_for(id);
                }
            }
            (Command::Remove(id), _) => self.remove(id, false, now),
            (Command::Vacate(id), _) => self.remove(id, true, now),
            (Command::ExpectMove(id, host), _) => self.peers.expect_move(id, host, now),
            (Command::Admit { peer, talker, arrival }, Mode::Session(session)) => {
                if let Some(peer) = self.peers.get_mut(peer) {
                    session.admit(peer, talker, arrival, now);
                }
            }
            (Command::Resume(id), Mode::Bridge(bridge)) => bridge.on_listening(&mut self.peers, id, now),
            (Command::WatchIdle(limit), Mode::Session(session)) => session.watch_idle(limit, now),
            (Command::Play(id, talker, speech), Mode::Session(session)) => {
                session.play((id, !self.peers.ssrc()), *talker, speech, now)
            }
            (Command::StopPlaying, Mode::Session(session)) => session.stop_playing(now),
            (Command::Revoke, Mode::Session(session)) => session.revoke(now),
            (Command::Record(scope), Mode::Session(session)) => {
                session.record(scope, self.peers.room, now, out)
            }
            (Command::Close, Mode::Session(session)) => session.record(None, self.peers.room, now, out),
            (Command::Carry(client), Mode::Bridge(bridge)) => {
                _ = bridge.carried.get_or_insert_with(|| (client, Box::new(Carried::new(now))))
            }
            (Command::Follow { client, carrier, .. }, Mode::Bridge(bridge)) => {
                (bridge.follower, bridge.carried) = (carrier.map(|_| client), None)
            }
            (Command::Warn(id), _) => self.with_phone(id, |phone| phone.warn(now)),
            (Command::Press(id, key), _) => self.with_phone(id, |phone| phone.press(key, now)),
            (Command::Close, Mode::Recorder(recorder)) => {
                recorder.finish(now);
                deliver(recorder.process(now), self.peers.room, out);
            }
            _ => {}
        }
    }

    fn with_phone(&mut self, id: PeerId, step: impl FnOnce(&mut Phone)) {
        if let Some(phone) = self.peers.get_mut(id).and_then(|peer| peer.phone.as_mut()) {
            step(phone);
            self.peers.stirred.push(id);
        }
    }

    fn set_streams(&mut self, id: PeerId, streams: Vec<Stream>, now: Instant) {
        let position = self.peers.position(id).unwrap_or_else(|position| {
            let ssrc = self.peers.ssrc().wrapping_add(id.0.wrapping_add(1).wrapping_mul(0x85eb_ca6b));
            self.peers.all.insert(position, Peer::new(id, ssrc, now + ALIVE_REPORT_GAP));
            position
        });
        self.peers.all[position].set_streams(streams, now);
        self.with_phone(id, |_| {});
    }

    fn remove(&mut self, id: PeerId, is_replaced: bool, now: Instant) {
        self.peers.all.retain(|peer| peer.id != id);
        if let Mode::Session(session) = &mut self.mode {
            session.remove(id, is_replaced, now);
        }
    }

    /// Whether this is a session that has yet to admit the peer.
    pub fn awaits(&self, peer: PeerId) -> bool {
        matches!(&self.mode, Mode::Session(session) if !session.has_admitted(peer))
    }

    pub fn as_bridge(&mut self) -> Option<(&mut Bridge, &mut Peers)> {
        if let Mode::Bridge(bridge) = &mut self.mode { Some((bridge, &mut self.peers)) } else { None }
    }

    pub fn carried(&mut self) -> Option<&mut Carried> {
        self.as_bridge()?.0.carried.as_mut().map(|(_, carried)| &mut **carried)
    }

    pub fn is_session(&self) -> bool {
        matches!(self.mode, Mode::Session(_))
    }

    pub fn on_packet(
        &mut self,
        at_port: &mut [PeerId],
        came: Delivery,
        packet: &mut [u8],
        out: &mut impl Sink,
    ) -> Packet {
        let is_floor = came.port & 1 == 1 && (rtp::is_app(packet) || Tbcp::decode(packet).is_some());
        let is_report = !is_floor && rtp::is_rtcp(packet);
        let source = Source { address: came.from, ssrc: rtp::ssrc_of(packet), at: came.at };
        let known = self.peers.sender(at_port, came.port, is_report, source);
        let Some(id) = known.or_else(|| self.peers.keyed_at(at_port, came.port, came.from.ip())) else {
            return Packet::Stray;
        };
        // Until a packet has proved to be the peer's, it must change nothing.
        match self.peers.stream_at(id, came.port).and_then(|stream| stream.srtp.as_ref()) {
            None => self.on_clear_packet(id, came, is_report, packet, out),
            Some(_) if packet.len() <= rtp::HEADER_BYTES || source.ssrc.is_none() => None,
            Some((srtp, key)) => match srtp.unprotect(key, packet) {
                Ok(mut clear) => self.on_clear_packet(id, came, is_report, &mut clear, out),
                Err(_) if known.is_none() => return Packet::Stray,
                Err(reason) => {
                    out.count_dropped(reason);
                    None
                }
            },
        };
        let is_listening = |peer: &Peer| peer.phone.as_ref().is_some_and(|phone| phone.is_listening());
        if self.peers.get(id).is_some_and(is_listening) { Packet::Background } else { Packet::Foreground }
    }

    fn on_clear_packet(
        &mut self,
        id: PeerId,
        Delivery { port, from, at: now, is_early }: Delivery,
        is_report: bool,
        packet: &mut [u8],
        out: &mut impl Sink,
    ) -> Option<()> {
        let (room, is_rtp) = (self.peers.room, port & 1 == 0);
        let tbcp = if is_rtp { None } else { Tbcp::decode(packet) };
        let peer = self.peers.get_mut(id)?;
        let stream = peer.streams.iter_mut().find(|stream| stream.port == port & !1)?;
        let (slot, sends, is_floor) = (stream.slot, stream.sends, stream.is_floor(port, is_report));
        let shares_reports = stream.shares_reports();
        let latch =
            stream.latch(port, is_report, Source { address: from, ssrc: rtp::ssrc_of(packet), at: now });
        if peer.reports_at <= now {
            peer.reports_at = now + ALIVE_REPORT_GAP;
            out.notify(room, Notice::Alive(id));
        }
        peer.has_missed_disconnect &= !matches!(tbcp, Some((_, Tbcp::Ack { .. })));
        let has_missed_disconnect = peer.has_missed_disconnect;
        if let Mode::Session(session) = &mut self.mode
            && is_rtp
            && latch != Latch::Unchanged
        {
            session.on_latch(peer, latch == Latch::Moved, now);
        }
        if latch == Latch::Moved {
            self.peers.note_change();
            if is_rtp || is_floor {
                out.notify(room, Notice::Latched(port, from));
            }
        }
        if is_floor && has_missed_disconnect {
            self.peers.send_tbcp(id, &Tbcp::Disconnect, now, out);
        }
        // What was sent before its NAT was open is lost. A floor message gets an answer of its own, which is later.
        if is_floor && (latch == Latch::Moved || (latch == Latch::Confirmed && tbcp.is_none())) {
            self.remind(id, now, out);
        }
        if is_rtp && sends && !is_early {
            self.on_rtp(id, slot, packet, now, out);
        } else if let Some((ssrc, message)) = tbcp {
            self.on_tbcp(id, slot, (ssrc, message), packet, now, out);
        } else if rtp::is_rtcp(packet) && shares_reports && matches!(self.mode, Mode::Bridge(_)) {
            // In a session, reports end here: they would give away an anonymous talker's name.
            let other = self.peers.others(id, slot).find(|other| other.shares_reports())?;
            out.send(other.port + 1, other.rtcp_end().address()?, packet);
        }
        Some(())
    }

    fn remind(&mut self, id: PeerId, now: Instant, out: &mut impl Sink) {
        match &mut self.mode {
            Mode::Session(session) => session.remind(id, now),
            Mode::Bridge(bridge) => bridge.remind(&mut self.peers, id, now, out),
            Mode::Recorder(_) => {}
        }
    }

    fn on_rtp(&mut self, id: PeerId, slot: usize, packet: &mut [u8], now: Instant, out: &mut impl Sink) {
        let Some(Peer { phone: Some(phone), streams, .. }) = self.peers.get_mut(id) else {
            return self.on_speech(id, slot, packet, now, out);
        };
        let Some((header, payload)) = Header::read(packet) else { return };
        let codec = streams.first().and_then(|speech| speech.codec_of(header.payload_type));
        let taken =
            phone.on_rtp(header, codec, payload, now).inspect_err(|reason| out.count_dropped(*reason));
        self.peers.stirred.extend((taken != Ok(false)).then_some(id));
    }

    fn on_speech(&mut self, id: PeerId, slot: usize, packet: &mut [u8], now: Instant, out: &mut impl Sink) {
        match &mut self.mode {
            Mode::Session(session) => session.on_rtp(&mut self.peers, id, slot, packet, now, out),
            Mode::Bridge(bridge) => bridge.on_rtp(&mut self.peers, id, slot, packet, now, out),
            Mode::Recorder(recorder) => {
                let Some((header, payload)) = Header::read(packet) else { return };
                let codec =
                    self.peers.get(id).and_then(|peer| peer.stream(slot)?.codec_of(header.payload_type));
                recorder
                    .on_rtp(header, codec, payload, now)
                    .unwrap_or_else(|reason| out.count_dropped(reason));
            }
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
            Mode::Bridge(bridge) => bridge.on_tbcp(&mut self.peers, (id, slot), (&message, packet), now, out),
            Mode::Recorder(recorder) => {
                recorder.on_tbcp(&message, now);
                if message.subtype() == TAKEN_WITH_ACK {
                    self.peers.send_tbcp(id, &Tbcp::Ack { of: TAKEN_WITH_ACK, reason: 0 }, now, out);
                }
            }
        }
    }

    pub fn next_timeout(&self) -> Option<Instant> {
        let own = match &self.mode {
            Mode::Session(session) => session.next_timeout(),
            Mode::Bridge(bridge) => bridge.next_timeout(),
            Mode::Recorder(recorder) => recorder.next_timeout(),
        };
        [own, self.reliable.next_due, self.peers.phones_due].into_iter().flatten().min()
    }

    /// Does whatever is due after a command, a packet or a timeout.
    pub fn process(&mut self, now: Instant, out: &mut impl Sink) {
        self.reliable.retransmit(&mut self.peers, now, out);
        if self.peers.phones_due.take_if(|due| *due <= now).is_some() {
            let phones = self.peers.all.iter().filter(|peer| peer.phone.is_some());
            self.peers.stirred.extend(phones.map(|peer| peer.id));
        }
        loop {
            match &mut self.mode {
                Mode::Session(session) => session.process(&mut self.peers, now, out),
                Mode::Bridge(bridge) => bridge.process(&mut self.peers, now, out),
                Mode::Recorder(recorder) => deliver(recorder.process(now), self.peers.room, out),
            }
            if self.peers.stirred.is_empty() {
                return;
            }
            for id in std::mem::take(&mut self.peers.stirred) {
                self.serve_phone(id, now, out);
            }
        }
    }

    /// Takes what a phone's client has to say as if it had come from the network, and plays the phone its tones.
    fn serve_phone(&mut self, id: PeerId, now: Instant, out: &mut impl Sink) -> Option<()> {
        let position = self.peers.position(id).ok()?;
        let slot = self.peers.all[position].streams.first()?.slot;
        while let Some(phone) = &mut self.peers.all[position].phone
            && let Some(said) = phone.poll(now)
        {
            match said {
                Said::Speech(mut packet) => self.on_speech(id, slot, &mut packet, now, out),
                Said::Floor(message) => {
                    let (ssrc, packet) = (phone.ssrc, message.encode(phone.ssrc));
                    self.on_tbcp(id, slot, (ssrc, message), &packet, now, out);
                }
            }
        }
        let Peers { all, tones, phones_due, .. } = &mut self.peers;
        let dues = [
            all[position].play_tones(tones, now, out),
            all[position].phone.as_ref()?.next_timeout(),
            *phones_due,
        ];
        *phones_due = dues.into_iter().flatten().min();
        Some(())
    }
}

fn deliver(recordings: Vec<Recording>, room: RoomId, out: &mut impl Sink) {
    recordings.into_iter().for_each(|recording| out.notify(room, Notice::Recorded(recording)));
}
