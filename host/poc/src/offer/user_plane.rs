//! The user plane as signalling uses it: rooms, ports, and the address that our SDP gives for them.

use std::net::IpAddr;

use talkburst_media::floor::FloorTimers;
use talkburst_media::{Command, MediaPlane, RoomId, RoomKind};

use super::{LocalSdp, NoFreePort};
use crate::config::Config;

/// The rest of the ports are kept for a crisis and for government use.
const ORDINARY_PERCENT: u8 = 95;

pub(crate) struct UserPlane {
    pub(super) plane: Box<dyn MediaPlane>,
    address: IpAddr,
    floor: FloorTimers,
    rooms_named: u64,
}

impl UserPlane {
    pub fn new(plane: Box<dyn MediaPlane>, config: &Config) -> Self {
        Self { plane, address: config.media_address, floor: config.floor, rooms_named: 0 }
    }

    pub fn reconfigure(&mut self, config: &Config) {
        (self.address, self.floor) = (config.media_address, config.floor);
    }

    /// The id for a room that is not open yet.
    pub fn new_room(&mut self) -> RoomId {
        self.rooms_named += 1;
        RoomId(self.rooms_named)
    }

    pub fn open_room(&mut self, room: RoomId, kind: RoomKind) {
        self.command(room, Command::Open(kind, self.floor));
    }

    pub fn command(&mut self, room: RoomId, command: Command) {
        self.plane.command(room, command);
    }

    /// Our side of the SDP for one more peer of a room.
    pub fn local_sdp(&self, room: RoomId) -> LocalSdp {
        LocalSdp::new(self.address, room.0)
    }

    pub fn used_percent(&self) -> u8 {
        self.plane.used_percent()
    }

    pub fn require_spare_ports(&self, is_urgent: bool) -> Result<(), NoFreePort> {
        if is_urgent || self.used_percent() < ORDINARY_PERCENT { Ok(()) } else { Err(NoFreePort) }
    }

    pub fn can_record(&self) -> bool {
        self.plane.can_record()
    }
}
