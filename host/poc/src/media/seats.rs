//! The seats of one room, and which of them a packet is from.

use std::net::SocketAddr;

use super::seat::{Claim, Seat, Stream};
use super::{RoomId, SeatId};
use crate::floor::tbcp::Tbcp;

pub(super) struct Seats {
    pub room: RoomId,
    /// In the order of their ids.
    pub all: Vec<Seat>,
}

impl Seats {
    pub fn position(&self, id: SeatId) -> Result<usize, usize> {
        self.all.binary_search_by_key(&id, |seat| seat.id)
    }

    pub fn get(&self, id: SeatId) -> Option<&Seat> {
        self.all.get(self.position(id).ok()?)
    }

    pub fn get_mut(&mut self, id: SeatId) -> Option<&mut Seat> {
        self.position(id).ok().map(|position| &mut self.all[position])
    }

    pub fn stream_at(&mut self, id: SeatId, port: u16) -> Option<&mut Stream> {
        self.get_mut(id)?.wire.0.iter_mut().find(|stream| stream.port == port & !1)
    }

    /// The one seat with the best claim to a packet. It moves to the front, where the next is looked for first.
    pub fn sender(
        &mut self,
        at_port: &mut [SeatId],
        (port, is_rtcp): (u16, bool),
        from: SocketAddr,
    ) -> Option<SeatId> {
        let (mut best, mut only) = (None, None);
        for (position, id) in at_port.iter().enumerate() {
            let claim =
                self.stream_at(*id, port).and_then(|stream| stream.peer_at(port, is_rtcp).claim(from));
            if claim >= best && claim.is_some() {
                (best, only) = (claim, (claim > best).then_some(position));
            }
            if claim == Some(Claim::Address) {
                break;
            }
        }
        at_port.swap(0, only?);
        Some(at_port[0])
    }

    /// The room's own, which only needs to differ from the talkers'.
    pub fn ssrc(&self) -> u32 {
        (self.room.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32
    }

    pub fn encode(&self, message: &Tbcp) -> Vec<u8> {
        message.encode(self.ssrc())
    }
}
