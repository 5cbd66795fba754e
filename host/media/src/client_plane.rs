//! The user plane of a PoC client that we play, in one call: Opus and floor control, with or without SRTP.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Instant;

use bytes::Bytes;

use crate::Format;
use crate::codec::Codec;
use crate::floor::tbcp::Tbcp;
use crate::floor::{FloorClient, FloorView};
use crate::numbering::{Numbering, Timing};
use crate::rtp::{self, Header};
use crate::srtp::{MasterKey, Srtp};

/// The session's end of the call.
pub struct FarEnd {
    pub rtp: SocketAddr,
    pub floor: SocketAddr,
    pub opus: Format,
    /// Our end, and the key of what the session sends.
    pub srtp: Option<(Srtp, MasterKey)>,
}

/// A packet for the session.
pub struct Outgoing {
    pub is_floor: bool,
    pub to: SocketAddr,
    pub bytes: Bytes,
}

pub struct ClientPlane {
    far: Option<FarEnd>,
    floor: FloorClient,
    numbering: Numbering,
    outbox: VecDeque<Outgoing>,
}

impl ClientPlane {
    pub fn new(ssrc: u32) -> Self {
        Self {
            far: None,
            floor: FloorClient::default(),
            numbering: Numbering::new(ssrc),
            outbox: VecDeque::new(),
        }
    }

    /// `has_called` is true when this is the answer to our own INVITE.
    pub fn connect(&mut self, far: FarEnd, has_called: bool, now: Instant) {
        self.far = Some(far);
        if has_called {
            self.floor.give_back_unless_pressed(now);
        }
        self.on_timeout(now);
    }

    /// Where the session's packets come from.
    pub fn sources(&self) -> impl Iterator<Item = SocketAddr> + use<> {
        self.far.as_ref().map(|far| [far.rtp, far.floor]).into_iter().flatten()
    }

    pub fn ssrc(&self) -> u32 {
        self.numbering.ssrc()
    }

    pub fn view(&self) -> &FloorView {
        &self.floor.view
    }

    /// A press before the call is up waits for it.
    pub fn press(&mut self, now: Instant) {
        self.floor.press(now);
        self.on_timeout(now);
    }

    pub fn release(&mut self, now: Instant) {
        self.floor.release(now);
        self.on_timeout(now);
    }

    /// Speech is dropped unless the floor is ours.
    pub fn speak(&mut self, header: Header, payload: &[u8], now: Instant) {
        let Some(far) = self.far.as_ref().filter(|_| self.floor.may_talk()) else { return };
        let header = Header { payload_type: far.opus.payload_type, ..header };
        let Some(header) =
            Timing::of(Codec::Opus, payload, now).and_then(|at| self.numbering.number(header, at))
        else {
            return;
        };
        self.floor.note_sent(header.sequence);
        self.send(false, header.write(payload));
    }

    /// Takes a packet from one of `sources`, and returns the speech in it.
    pub fn receive(&mut self, packet: Bytes, now: Instant) -> Option<(Header, Bytes)> {
        let far = self.far.as_ref()?;
        let packet = match &far.srtp {
            Some((srtp, key)) => srtp.unprotect(key, &packet).ok()?.freeze(),
            None => packet,
        };
        if rtp::is_rtcp(&packet) {
            self.floor.on_message(Tbcp::decode(&packet)?.1, now);
            self.on_timeout(now);
            return None;
        }
        let (header, payload) = Header::read(&packet)?;
        (header.payload_type == far.opus.own_type).then(|| (header, packet.slice_ref(payload)))
    }

    pub fn next_timeout(&self) -> Option<Instant> {
        self.floor.next_timeout().filter(|_| self.far.is_some())
    }

    pub fn on_timeout(&mut self, now: Instant) {
        if self.far.is_some() {
            self.floor.on_timeout(now);
        }
        while let Some(message) = self.floor.outbox.pop_front() {
            self.send(true, message.encode(self.numbering.ssrc()));
        }
    }

    pub fn poll_outgoing(&mut self) -> Option<Outgoing> {
        self.outbox.pop_front()
    }

    fn send(&mut self, is_floor: bool, packet: Vec<u8>) {
        let Some(far) = &self.far else { return };
        let bytes = match &far.srtp {
            Some((srtp, _)) => srtp.protect(&packet).map(Bytes::from),
            None => Some(packet.into()),
        };
        let to = if is_floor { far.floor } else { far.rtp };
        self.outbox.extend(bytes.map(|bytes| Outgoing { is_floor, to, bytes }));
    }
}
