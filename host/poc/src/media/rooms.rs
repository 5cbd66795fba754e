//! All the rooms of one media thread.

use std::net::SocketAddr;
use std::time::Instant;

use foldhash::HashMap;
use talkburst_sip::Timers;

use super::room::Room;
use super::{Command, Outlet, RoomId, SeatId};

#[derive(Default)]
pub struct Rooms {
    /// Each with the time at which its timer is set.
    rooms: HashMap<RoomId, (Room, Option<Instant>)>,
    /// By even port.
    ports: HashMap<u16, (RoomId, SeatId)>,
    timers: Timers<RoomId>,
}

impl Rooms {
    pub fn is_empty(&self) -> bool {
        self.rooms.is_empty() && self.ports.is_empty() && self.timers.is_empty()
    }

    pub fn command(&mut self, id: RoomId, command: Command, now: Instant, out: &mut impl Outlet) {
        if let Command::Open(purpose, timers) = command {
            self.rooms.insert(id, (Room::new(id, purpose, timers), None));
            return;
        }
        let Some((room, _)) = self.rooms.get_mut(&id) else { return };
        let closes = matches!(command, Command::Close);
        let (vacated, taken) = match &command {
            Command::Seat(seat, wire) => (
                room.seats.get(*seat).into_iter().collect(),
                wire.0.iter().map(|stream| (stream.port, *seat)).collect(),
            ),
            Command::Unseat(seat) => (room.seats.get(*seat).into_iter().collect(), Vec::new()),
            Command::Close => (room.seats.all.iter().collect(), Vec::new()),
            _ => (Vec::new(), Vec::new()),
        };
        for port in vacated.iter().flat_map(|seat| &seat.wire.0).map(|stream| stream.port) {
            // A pre-established session's port may have moved to another room already.
            if taken.iter().all(|(kept, _)| *kept != port)
                && self.ports.get(&port).is_some_and(|(room, _)| *room == id)
            {
                self.ports.remove(&port);
                out.listen(port, false);
            }
        }
        for (port, seat) in taken {
            if self.ports.insert(port, (id, seat)).is_none() {
                out.listen(port, true);
            }
        }
        room.command(command, now, out);
        if closes {
            self.rooms.remove(&id);
            self.timers.cancel(&id);
        } else {
            self.settle(id, now, out);
        }
    }

    pub fn on_packet(
        &mut self,
        port: u16,
        from: SocketAddr,
        packet: &mut [u8],
        now: Instant,
        out: &mut impl Outlet,
    ) {
        let Some(&(id, seat)) = self.ports.get(&(port & !1)) else { return };
        let Some((room, _)) = self.rooms.get_mut(&id) else { return };
        room.on_packet(seat, port, from, packet, now, out);
        self.settle(id, now, out);
    }

    pub fn next_timeout(&self) -> Option<Instant> {
        self.timers.next()
    }

    pub fn on_timeout(&mut self, now: Instant, out: &mut impl Outlet) {
        while let Some(id) = self.timers.pop_due(now) {
            self.rooms.entry(id).and_modify(|(_, set)| *set = None);
            self.settle(id, now, out);
        }
    }

    /// Every packet moves a room's deadline later. Its timer is left to fire early instead, which is cheaper.
    fn settle(&mut self, id: RoomId, now: Instant, out: &mut impl Outlet) {
        let Some((room, set)) = self.rooms.get_mut(&id) else { return };
        room.settle(now, out);
        if let Some(due) = room.next_timeout().filter(|due| set.is_none_or(|set| *due < set)) {
            *set = Some(due);
            self.timers.set(id, due);
        }
    }
}
