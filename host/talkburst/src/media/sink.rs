//! The sockets of one media thread, as its rooms see them.

use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Instant;

use arrayvec::ArrayVec;
use bytes::Bytes;
use foldhash::HashMap;
use mio::unix::SourceFd;
use mio::{Interest, Poll, Token};
use talkburst_media::floor::tbcp;
use talkburst_media::rtp::Header;
use talkburst_media::{Destination, Dropped, Notice, Packet, RoomId, Rooms, Sink};
use tokio::sync::mpsc;

use super::Pair;
use super::dozing::Dozing;
use super::handover::ToGateway;
use super::recordings::Recordings;
use super::socket::{MAX_COPIES, Socket};
use crate::monitor::Monitor;

/// How much is read from one socket before the others get their turn.
const PACKETS_PER_TURN: usize = 32;
/// The same for one that dozes, and that many phones may share.
const PACKETS_PER_ROUND: usize = 256;

pub(super) struct Sockets {
    pub poll: Poll,
    pairs: HashMap<u16, Pair>,
    pub dozing: Dozing,
    /// The sockets that came with the command in hand.
    pub offered: Vec<(u16, Pair)>,
    notices: mpsc::Sender<(RoomId, Notice)>,
    recordings: Arc<Recordings>,
    monitor: Arc<dyn Monitor>,
    gateway: ToGateway,
    /// While a packet on a floor port is being handled: when this thread woke for it.
    asked_at: Option<Instant>,
    /// Packets since the metrics were last told.
    received: u64,
    sent: u64,
}

impl Sockets {
    pub fn new(
        poll: Poll,
        notices: mpsc::Sender<(RoomId, Notice)>,
        recordings: Arc<Recordings>,
        monitor: Arc<dyn Monitor>,
        gateway: ToGateway,
    ) -> Self {
        let (pairs, dozing, offered) = Default::default();
        Self {
            poll,
            pairs,
            dozing,
            offered,
            notices,
            recordings,
            monitor,
            gateway,
            asked_at: None,
            received: 0,
            sent: 0,
        }
    }

    /// Gives the rooms what has come to a port. Returns whether there may be more.
    pub fn read(&mut self, port: u16, now: Instant, rooms: &mut Rooms, buffer: &mut [u8]) -> bool {
        // A Release must not overtake the words before it.
        if port & 1 == 1 && self.dozing.has(port - 1) {
            self.read(port - 1, now, rooms, buffer);
        }
        self.asked_at = (port & 1 == 1).then_some(now);
        let (was_dozing, mut background, mut is_busy) = (self.dozing.has(port), 0, false);
        let is_drained = (0..if was_dozing { PACKETS_PER_ROUND } else { PACKETS_PER_TURN }).any(|_| {
            let waiting =
                self.pairs.get(&(port & !1)).and_then(|pair| pair[usize::from(port & 1)].receive(buffer));
            let Some((length, from)) = waiting else { return true };
            self.received += 1;
            match rooms.on_packet(port, from, &mut buffer[..length], now, self) {
                Packet::Background => background += 1,
                Packet::Foreground => is_busy = true,
                Packet::Stray => {}
            }
            false
        });
        self.asked_at = None;
        if is_busy || !is_drained {
            self.dozing.forget(port);
        }
        let dozes =
            port & 1 == 0 && !is_busy && is_drained && self.dozing.note_background(port, background, now);
        if let Some(pair) = self.pairs.get(&port).filter(|_| dozes != was_dozing) {
            self.watch(&pair[0], port, !dozes);
        }
        !is_drained
    }

    /// Gives the rooms a packet that has come in memory.
    pub fn take(&mut self, port: u16, from: SocketAddr, packet: &mut [u8], now: Instant, rooms: &mut Rooms) {
        self.asked_at = (port & 1 == 1).then_some(now);
        self.received += 1;
        rooms.on_packet(port, from, packet, now, self);
        self.asked_at = None;
    }

    pub fn read_dozing(&mut self, now: Instant, rooms: &mut Rooms, buffer: &mut [u8]) {
        // One that has more wakes, and is then reported as readable.
        self.dozing.start_round(now).into_iter().for_each(|port| _ = self.read(port, now, rooms, buffer));
    }

    fn watch(&self, socket: &Socket, port: u16, on: bool) {
        let (registry, source) = (self.poll.registry(), &mut SourceFd(&socket.as_raw_fd()));
        let outcome = if on {
            registry.register(source, Token(port.into()), Interest::READABLE)
        } else {
            registry.deregister(source)
        };
        outcome.unwrap_or_else(|error| tracing::warn!("media port {port} cannot be watched: {error}"));
    }

    pub fn report_counts(&mut self) {
        self.monitor.media_packets(std::mem::take(&mut self.received), std::mem::take(&mut self.sent));
    }
}

impl Sink for Sockets {
    fn send(&mut self, from_port: u16, to: SocketAddr, packet: &[u8]) {
        if self.gateway.is_at(to) {
            self.gateway.send(from_port, Bytes::copy_from_slice(packet));
            self.sent += 1;
        } else if let Some(pair) = self.pairs.get(&(from_port & !1)) {
            pair[usize::from(from_port & 1)].sender().send(packet, to);
            self.sent += 1;
        }
        if let Some(asked_at) = self.asked_at.filter(|_| from_port & 1 == 1 && tbcp::is_granted(packet)) {
            self.monitor.floor_granted(asked_at.elapsed());
        }
    }

    /// A system call waits for every load before it, so looking up many listeners first lets their cache
    /// misses overlap.
    fn send_copies(&mut self, packet: &mut [u8], listeners: impl Iterator<Item = Destination>) {
        let mut ways =
            listeners.filter_map(|listener| Some((self.pairs.get(&listener.port)?[0].sender(), listener)));
        let mut batch = ArrayVec::<_, MAX_COPIES>::new();
        loop {
            batch.extend(ways.by_ref().take(MAX_COPIES));
            for alike in batch.chunk_by(|(_, one), (_, other)| one.gets_same_copy(other)) {
                let ((sender, listener), mut to) = (alike[0], ArrayVec::<_, MAX_COPIES>::new());
                to.extend(alike.iter().map(|(_, listener)| listener.to));
                let is_for_gateway =
                    to.iter().position(|to| self.gateway.is_at(*to)).map(|own| to.swap_remove(own)).is_some();
                listener.with_copy(packet, |copy| {
                    sender.send_to_all(copy, &to);
                    if is_for_gateway {
                        self.gateway.send(listener.port, Bytes::copy_from_slice(copy));
                    }
                });
            }
            self.sent += batch.len() as u64;
            if !batch.is_full() {
                return;
            }
            batch.clear();
        }
    }

    fn send_numbered(&mut self, payload: &[u8], listeners: impl Iterator<Item = (Destination, Header)>) {
        let mut listeners = listeners.peekable();
        while let Some(port) = listeners.peek().map(|(listener, _)| listener.port) {
            let at_port = std::iter::from_fn(|| listeners.next_if(|(listener, _)| listener.port == port));
            let mut batch: ArrayVec<_, MAX_COPIES> =
                at_port.take(MAX_COPIES).map(|(listener, header)| (listener.to, header.to_bytes())).collect();
            if let Some(own) = batch.iter().position(|(to, _)| self.gateway.is_at(*to)) {
                self.gateway.send(port, [&batch.swap_remove(own).1, payload].concat().into());
                self.sent += 1;
            }
            if let Some(pair) = self.pairs.get(&port) {
                pair[0].sender().send_with_headers(payload, &batch);
                self.sent += batch.len() as u64;
            }
        }
    }

    fn is_in_memory(&self, to: SocketAddr) -> bool {
        self.gateway.is_at(to)
    }

    fn count_dropped(&mut self, reason: Dropped) {
        self.monitor.media_dropped(reason);
    }

    fn notify(&mut self, room: RoomId, notice: Notice) {
        match notice {
            Notice::Recorded(recording) => self.recordings.save(recording),
            Notice::Burst(burst) => self.recordings.add_to_history(burst),
            // Media never waits for signalling.
            notice => drop(self.notices.try_send((room, notice))),
        }
    }

    fn listen(&mut self, port: u16, on: bool) {
        let pair = if on {
            self.offered.iter().find(|(offered, _)| *offered == port).map(|(_, pair)| pair.clone())
        } else {
            self.pairs.remove(&port)
        };
        let Some(pair) = pair else { return };
        for (socket, number) in
            pair.iter().zip([port, port + 1]).filter(|(_, number)| !self.dozing.has(*number))
        {
            self.watch(socket, number, on);
        }
        self.dozing.forget(port);
        self.pairs.extend(on.then_some((port, pair)));
    }
}
