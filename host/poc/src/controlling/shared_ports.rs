//! Participants at different hosts share ports, since sending from one socket is much cheaper than from many.
//!
//! The host then says whose a packet is, even behind NAT. Anyone whose host is not known has ports of its own.

use std::net::IpAddr;

use super::participant::Participant;
use super::session::Session;
use crate::context::Context;
use crate::directory::Address;
use crate::offer::{Plan, Ports, UserPlane};
use crate::presence::{Binding, Presences};
use crate::request::Refusal;

/// Few enough that a socket's buffer holds a message from each at once.
const MAX_SHARERS: usize = 32;

/// The ports that the next participant may share.
#[derive(Default)]
pub(super) struct SharedPorts {
    /// The first of them.
    port: Option<u16>,
    /// All that have had them. One that has left stays listed, since its packets may still be on their way.
    hosts: Vec<IpAddr>,
}

/// Where a served user will answer from, if it has registered from one host and through no proxy.
/// With it comes whether the user has a plain phone.
pub(super) fn expected_host(
    context: &Context,
    presences: &Presences,
    user: &Address,
) -> Option<(IpAddr, bool)> {
    let host_of = |Binding { contact, flow, path, .. }: &Binding| {
        let is_named = || contact.uri.socket_address().is_some_and(|named| named.ip() == flow.remote.ip());
        (path.is_empty() && (!context.trusts(Some(*flow)) || is_named())).then_some(flow.remote.ip())
    };
    let is_phone = context.directory.user(user)?.plain_phone;
    let mut hosts = presences.bindings(user, context.now.unix).map(host_of);
    hosts.next()?.filter(|first| hosts.all(|other| other == Some(*first))).map(|host| (host, is_phone))
}

impl Session {
    /// Ports for a newcomer whose media will come from `host`, as `expected_host` gives it. One that `is_urgent` may take the last.
    pub fn open_ports(
        &mut self,
        media: &mut UserPlane,
        plan: &Plan,
        host: Option<(IpAddr, bool)>,
        is_urgent: bool,
    ) -> Result<Ports, Refusal> {
        let (host, is_phone) = host.unzip();
        let SharedPorts { port, hosts } = &mut self.shared_ports[usize::from(is_phone == Some(true))];
        let fits = host.is_some_and(|host| hosts.len() < MAX_SHARERS && !hosts.contains(&host));
        let has_them = |other: &&Participant| other.host.is_some() && other.local.ports.first_own() == *port;
        let shared = port.filter(|_| fits).and_then(|_| self.participants.iter().rfind(has_them));
        media.require_spare_ports(is_urgent || shared.is_some())?;
        let mut ports = shared.map(|other| other.local.ports.share(media)).unwrap_or_default();
        ports.open(plan, media).inspect_err(|_| ports.close(media))?;
        if let Some(host) = host {
            if shared.is_none() {
                (*port, *hosts) = (ports.first_own(), Vec::new());
            }
            hosts.push(host);
        }
        Ok(ports)
    }

    /// Notes where a participant's media now comes from. If that is news, nobody more shares its ports.
    pub fn note_host(&mut self, position: usize, host: Option<IpAddr>) {
        let participant = &mut self.participants[position];
        let has_moved = std::mem::replace(&mut participant.host, host) != host;
        let first = participant.local.ports.first_own();
        for shared in self.shared_ports.iter_mut().filter(|shared| has_moved && shared.port == first) {
            *shared = SharedPorts::default();
        }
    }

    /// Whether a participant that moves to `host` could be mistaken for another on its ports.
    pub fn must_leave_ports(&self, position: usize, host: Option<IpAddr>) -> bool {
        let own = &self.participants[position];
        let holders =
            |port| self.participants.iter().filter(|one| one.local.ports.first_own() == Some(port)).count();
        host != own.host && own.local.ports.first_own().is_some_and(|port| holders(port) > 1)
    }
}
