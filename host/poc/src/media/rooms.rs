//! All the rooms of one media thread.

use std::net::SocketAddr;
use std::time::Instant;

use foldhash::HashMap;
use talkburst_sip::Timers;

use super::door::Door;
use super::room::Room;
use super::seat::Seat;
use super::{Command, Outlet, RoomId, SeatId};

#[derive(Default)]
pub struct Rooms {
    /// Each with the time at which its timer is set.
    rooms: HashMap<RoomId, (Room, Option<Instant>)>,
    /// By even port.
    ports: HashMap<u16, Door>,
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
        let ports_of =
            |seat: &Seat| seat.wire.0.iter().map(|stream| (stream.port, seat.id)).collect::<Vec<_>>();
        let held_by = |seat: &SeatId| room.seats.get(*seat).map(ports_of).unwrap_or_default();
        let (vacated, taken, admitted) = match &command {
            Command::Seat(seat, wire) => {
                (held_by(seat), wire.0.iter().map(|stream| (stream.port, *seat)).collect(), Vec::new())
            }
            Command::Unseat(seat) => (held_by(seat), Vec::new(), Vec::new()),
            Command::Close => (room.seats.all.iter().flat_map(ports_of).collect(), Vec::new(), Vec::new()),
            Command::Admit { seat, .. } if room.awaits(*seat) => (Vec::new(), Vec::new(), held_by(seat)),
            _ => Default::default(),
        };
        for (port, seat) in vacated.iter().filter(|held| !taken.contains(held)) {
            // A pre-established session's port may have moved to another room already.
            let Some(door) = self.ports.get_mut(port).filter(|door| door.room == id) else { continue };
            door.seats.retain(|other| other != seat);
            if door.seats.is_empty() {
                self.ports.remove(port);
                out.listen(*port, false);
            }
        }
        for (port, seat) in taken {
            let door = self.ports.entry(port).or_insert_with(|| {
                out.listen(port, true);
                Door::to(id)
            });
            if door.room != id {
                *door = Door::to(id);
            }
            if !door.seats.contains(&seat) {
                door.seats.push(seat);
            }
        }
        let closes = matches!(command, Command::Close);
        room.command(command, now, out);
        if closes {
            self.rooms.remove(&id);
            return self.timers.cancel(&id);
        }
        for (port, seat) in admitted {
            let Some(door) = self.ports.get_mut(&port) else { continue };
            door.early.retain_mut(|(port, from, packet)| {
                !room.on_packet(&mut [seat], *port, *from, packet, now, out)
            });
        }
        self.settle(id, now, out);
    }

    pub fn on_packet(
        &mut self,
        port: u16,
        from: SocketAddr,
        packet: &mut [u8],
        now: Instant,
        out: &mut impl Outlet,
    ) {
        let Some(door) = self.ports.get_mut(&(port & !1)) else { return };
        let id = door.room;
        let Some((room, _)) = self.rooms.get_mut(&id) else { return };
        if !room.on_packet(&mut door.seats, port, from, packet, now, out) && room.is_session() {
            door.keep_for_later(port, from, packet);
        }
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
