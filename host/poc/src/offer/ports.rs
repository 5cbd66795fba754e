//! The ports that signalling holds for one peer.

use std::net::SocketAddr;

use super::{Plan, UserPlane};

pub(crate) struct NoFreePort;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Port {
    slot: usize,
    /// Even; RTCP and TBCP use the next.
    pub number: u16,
    /// Where RTP and TBCP were last heard from, kept for a port that moves between rooms.
    pub latched: [Option<SocketAddr>; 2],
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Ports {
    ports: Vec<Port>,
    /// They belong to a pre-established session, which opens and closes them.
    borrowed: bool,
}

impl Ports {
    pub fn get(&self, slot: usize) -> Option<&Port> {
        self.ports.iter().find(|port| port.slot == slot)
    }

    pub fn numbers(&self) -> impl Iterator<Item = u16> {
        self.ports.iter().map(|port| port.number)
    }

    /// Opens what the plan needs and we do not hold yet.
    pub fn open(&mut self, plan: &Plan, media: &mut UserPlane) -> Result<(), NoFreePort> {
        for slot in plan.slots().filter(|_| !self.borrowed) {
            if self.get(slot).is_none() {
                self.ports.push(Port {
                    slot,
                    number: media.plane.open_port().ok_or(NoFreePort)?,
                    latched: [None; 2],
                });
            }
        }
        Ok(())
    }

    /// The first, unless they are lent.
    pub fn first_own(&self) -> Option<u16> {
        self.numbers().next().filter(|_| !self.borrowed)
    }

    /// The same ports, for one more holder.
    pub fn share(&self, media: &mut UserPlane) -> Self {
        self.numbers().for_each(|number| media.plane.share_port(number));
        self.clone()
    }

    /// Closes what the plan does not need.
    pub fn trim(&mut self, plan: &Plan, media: &mut UserPlane) {
        let borrowed = self.borrowed;
        for port in self.ports.extract_if(.., |port| !borrowed && plan.slots().all(|slot| slot != port.slot))
        {
            media.plane.close_port(port.number);
        }
    }

    pub fn close(&mut self, media: &mut UserPlane) {
        self.trim(&Plan::default(), media);
    }

    /// These ports, which are kept by line of the peer's SDP, in the slots of another plan for that SDP.
    pub fn lend(&self, plan: &Plan) -> Self {
        let ports =
            plan.0.iter().filter_map(|stream| Some(Port { slot: stream.slot, ..*self.get(stream.line)? }));
        Self { ports: ports.collect(), borrowed: true }
    }

    pub fn note_latch(&mut self, number: u16, peer: SocketAddr) {
        for port in self.ports.iter_mut().filter(|port| port.number == number & !1) {
            port.latched[usize::from(number & 1)] = Some(peer);
        }
    }

    pub fn forget_latches(&mut self) {
        self.ports.iter_mut().for_each(|port| port.latched = [None; 2]);
    }
}
