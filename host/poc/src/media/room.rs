//! One room: its seats, and what is done with a packet from one of them.

use std::net::SocketAddr;
use std::time::Instant;

use super::recorder::Recorder;
use super::seat::{Announcement, Seat, Stream};
use super::seats::Seats;
use super::session::Session;
use super::stand_in::StandIn;
use super::{Command, Notice, Outlet, Purpose, Recording, RoomId, SeatId, Wire, rtp};
use crate::floor::FloorTimers;
use crate::floor::tbcp::{CONNECT, TAKEN_WITH_ACK, Tbcp};

enum Work {
    Session(Box<Session>),
    Bridge,
    Recorder(Box<Recorder>),
    Phone(Box<StandIn>),
}

pub(super) struct Room {
    pub seats: Seats,
    work: Work,
    timers: FloorTimers,
    /// No announcement is due before this.
    next_repeat: Option<Instant>,
}

impl Room {
    pub fn new(room: RoomId, purpose: Purpose, timers: FloorTimers) -> Self {
        let work = match purpose {
            Purpose::Session => Work::Session(Box::new(Session::new(timers))),
            Purpose::Bridge => Work::Bridge,
            Purpose::Phone { voice_activated } => Work::Phone(Box::new(StandIn::new(voice_activated))),
            Purpose::Recorder(mailbox) => Work::Recorder(Box::new(Recorder::new(mailbox))),
        };
        Self { seats: Seats { room, all: Vec::new() }, work, timers, next_repeat: None }
    }

    pub fn command(&mut self, command: Command, now: Instant, out: &mut impl Outlet) {
        match (command, &mut self.work) {
            (Command::Seat(id, wire), _) => self.seat(id, wire),
            (Command::Announce(id, message), _) => self.announce(id, &message, now, out),
            (Command::Unseat(id), work) => {
                self.seats.all.retain(|seat| seat.id != id);
                if let Work::Session(session) = work {
                    session.unseat(id, now);
                }
            }
            (Command::Admit { seat, talker, opens }, Work::Session(session)) => {
                self.seats.get_mut(seat).into_iter().for_each(|seat| seat.in_fleet = talker.in_fleet);
                session.catch_up(&self.seats, seat, now, out);
                session.admit(seat, talker, opens, now);
            }
            (Command::WatchIdle(limit), Work::Session(session)) => session.watch_idle(limit, now),
            (Command::Press(key), Work::Phone(phone)) => phone.press(&self.seats, key, now, out),
            (Command::Close, Work::Recorder(recorder)) => deliver(recorder.finish(), self.seats.room, out),
            _ => {}
        }
    }

    fn seat(&mut self, id: SeatId, wire: Wire) {
        match self.seats.position(id) {
            Ok(position) => self.seats.all[position].rewire(wire),
            Err(position) => {
                self.seats.all.insert(position, Seat { id, wire, in_fleet: false, announcement: None })
            }
        }
    }

    fn announce(&mut self, id: SeatId, message: &Tbcp, now: Instant, out: &mut impl Outlet) {
        let (packet, due) = (self.seats.encode(message), now + self.timers.connect_repeat);
        let Some(seat) = self.seats.get_mut(id) else { return };
        seat.send_tbcp(&packet, out);
        seat.announcement = Some(Announcement {
            subtype: message.subtype(),
            packet,
            repeats_left: self.timers.connect_repeats,
            due,
        });
        self.next_repeat.get_or_insert(due);
    }

    /// Whether this is a session that has yet to admit the seat.
    pub fn awaits(&self, seat: SeatId) -> bool {
        matches!(&self.work, Work::Session(session) if !session.has_admitted(seat))
    }

    pub fn is_session(&self) -> bool {
        matches!(self.work, Work::Session(_))
    }

    /// Returns whether the packet is that of one of the seats at its port.
    pub fn on_packet(
        &mut self,
        at_port: &mut [SeatId],
        port: u16,
        from: SocketAddr,
        packet: &mut [u8],
        now: Instant,
        out: &mut impl Outlet,
    ) -> bool {
        let (room, is_rtp) = (self.seats.room, port & 1 == 0);
        let tbcp = if is_rtp { None } else { Tbcp::decode(packet) };
        let is_rtcp = tbcp.is_none() && rtp::is_rtcp(packet);
        let Some(id) = self.seats.sender(at_port, (port, is_rtcp), from) else { return false };
        let Some(stream) = self.seats.stream_at(id, port) else { return false };
        let (slot, sends) = (stream.slot, stream.sends);
        if stream.peer_at(port, is_rtcp).latch(from) && !is_rtcp {
            out.notify(room, Notice::Latched(port, from));
        }
        if is_rtp && sends {
            self.on_rtp(id, slot, packet, now, out);
        } else if let Some((ssrc, message)) = tbcp {
            self.on_tbcp(id, slot, (ssrc, message), packet, now, out);
        } else if is_rtcp && matches!(self.work, Work::Bridge) {
            // In a session, reports end here: they would give away an anonymous talker's name.
            self.others(id, slot).for_each(|stream| stream.send_control(Some(&stream.rtcp), packet, out));
        }
        true
    }

    fn others(&self, id: SeatId, slot: usize) -> impl Iterator<Item = &Stream> {
        self.seats.all.iter().filter(move |seat| seat.id != id).filter_map(move |seat| seat.stream(slot))
    }

    fn on_rtp(&mut self, id: SeatId, slot: usize, packet: &mut [u8], now: Instant, out: &mut impl Outlet) {
        match &mut self.work {
            Work::Session(session) => session.on_rtp(&self.seats, id, slot, packet, now, out),
            // SRTP hides the padding, so only the version is checked.
            Work::Bridge if packet.len() > rtp::HEADER_BYTES && packet[0] >> 6 == 2 => {
                self.others(id, slot).for_each(|stream| stream.send_rtp(packet, out));
            }
            Work::Bridge => {}
            Work::Phone(phone) => phone.on_rtp(&self.seats, id, packet, now, out),
            Work::Recorder(recorder) => deliver(recorder.on_rtp(packet, now), self.seats.room, out),
        }
    }

    fn on_tbcp(
        &mut self,
        id: SeatId,
        slot: usize,
        (ssrc, message): (u32, Tbcp),
        packet: &[u8],
        now: Instant,
        out: &mut impl Outlet,
    ) {
        let room = self.seats.room;
        if let Tbcp::Ack { of, reason } = message
            && let Some(seat) = self.seats.get_mut(id)
            && seat.announcement.take_if(|announcement| announcement.subtype == of).is_some()
        {
            if of == CONNECT && reason != 0 {
                out.notify(room, Notice::Declined(id));
            }
            return;
        }
        match &mut self.work {
            Work::Session(session) => session.on_tbcp(id, ssrc, &message, now),
            Work::Phone(phone) if id == super::POC_SEAT => phone.on_tbcp(&self.seats, &message, out),
            Work::Phone(_) => {}
            Work::Bridge => self
                .others(id, slot)
                .for_each(|stream| stream.send_control(stream.floor.as_ref(), packet, out)),
            Work::Recorder(recorder) => {
                deliver(recorder.on_tbcp(&message), room, out);
                if message.subtype() == TAKEN_WITH_ACK {
                    let ack = self.seats.encode(&Tbcp::Ack { of: TAKEN_WITH_ACK, reason: 0 });
                    self.seats.all.iter().for_each(|seat| seat.send_tbcp(&ack, out));
                }
            }
        }
    }

    pub fn next_timeout(&self) -> Option<Instant> {
        let own = match &self.work {
            Work::Session(session) => session.next_timeout(),
            Work::Bridge => None,
            Work::Phone(phone) => phone.next_timeout(),
            Work::Recorder(recorder) => recorder.next_timeout(),
        };
        own.into_iter().chain(self.next_repeat).min()
    }

    /// Does whatever is due after a command, a packet or a timeout.
    pub fn settle(&mut self, now: Instant, out: &mut impl Outlet) {
        if self.next_repeat.is_some_and(|due| due <= now) {
            self.repeat_announcements(now, out);
        }
        match &mut self.work {
            Work::Session(session) => session.settle(&self.seats, now, out),
            Work::Phone(phone) => phone.settle(&self.seats, now, out),
            Work::Recorder(recorder) if recorder.next_timeout().is_some_and(|due| due <= now) => {
                deliver(recorder.finish(), self.seats.room, out);
            }
            _ => {}
        }
    }

    fn repeat_announcements(&mut self, now: Instant, out: &mut impl Outlet) {
        for seat in &mut self.seats.all {
            let Some(mut announcement) = seat.announcement.take_if(|announcement| announcement.due <= now)
            else {
                continue;
            };
            if announcement.repeats_left > 0 {
                seat.send_tbcp(&announcement.packet, out);
                (announcement.repeats_left, announcement.due) =
                    (announcement.repeats_left - 1, now + self.timers.connect_repeat);
                seat.announcement = Some(announcement);
            } else if announcement.subtype == CONNECT {
                out.notify(self.seats.room, Notice::Declined(seat.id));
            }
        }
        self.next_repeat =
            self.seats.all.iter().filter_map(|seat| Some(seat.announcement.as_ref()?.due)).min();
    }
}

fn deliver(recording: Option<Recording>, room: RoomId, out: &mut impl Outlet) {
    if let Some(recording) = recording {
        out.notify(room, Notice::Recorded(recording));
    }
}
