//! Participants at different hosts share ports, since sending from one socket is much cheaper than from many.
//!
//! The host then says whose a packet is, even behind NAT. Anyone whose host is not known has ports of its own.

use std::net::IpAddr;

use super::participant::Participant;
use super::session::Session;
use crate::node::Node;
use crate::offer::Plan;
use crate::offer::Ports;
use crate::refusal::Refusal;
use crate::{Address, Binding};

/// Few enough that a socket's buffer holds a message from each at once.
const MAX_SHARERS: usize = 32;

/// The ports that the next participant may share.
#[derive(Default)]
pub(super) struct Sharing {
    /// The first of them.
    port: Option<u16>,
    /// All that have had them. One that has left stays listed, since its packets may still be on their way.
    hosts: Vec<IpAddr>,
}

/// Where a served user will answer from, if it has registered from one host and through no proxy.
pub(super) fn expected_host(node: &Node, user: &Address) -> Option<IpAddr> {
    let host_of = |Binding { contact, flow, path, .. }: &Binding| {
        let is_named = || contact.uri.socket_address().is_some_and(|named| named.ip() == flow.remote.ip());
        (path.is_empty() && (!node.trusts(Some(*flow)) || is_named())).then_some(flow.remote.ip())
    };
    // A phone's media goes through its stand-in.
    node.directory.user(user).filter(|user| !user.plain_phone)?;
    let mut hosts = node.presences.bindings(user, node.now.unix).map(host_of);
    hosts.next()?.filter(|first| hosts.all(|other| other == Some(*first)))
}

impl Session {
    /// Ports for a newcomer whose media will come from `host`.
    pub fn open_ports(
        &mut self,
        node: &mut Node,
        plan: &Plan,
        host: Option<IpAddr>,
    ) -> Result<Ports, Refusal> {
        let Sharing { port, hosts } = &mut self.sharing;
        let fits = host.is_some_and(|host| hosts.len() < MAX_SHARERS && !hosts.contains(&host));
        let has_them =
            |other: &&Participant| other.host.is_some() && other.describer.ports.first_own() == *port;
        let shared = port.filter(|_| fits).and_then(|_| self.participants.iter().rfind(has_them));
        let mut ports =
            shared.map(|other| other.describer.ports.share(node.media.as_mut())).unwrap_or_default();
        ports.open(plan, node.media.as_mut()).inspect_err(|_| ports.close(node.media.as_mut()))?;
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
        if has_moved && participant.describer.ports.first_own() == self.sharing.port {
            self.sharing = Sharing::default();
        }
    }

    /// Whether a participant that moves to `host` could be mistaken for another on its ports.
    pub fn must_leave_ports(&self, position: usize, host: Option<IpAddr>) -> bool {
        let own = &self.participants[position];
        let holders = |port| {
            self.participants.iter().filter(|one| one.describer.ports.first_own() == Some(port)).count()
        };
        host != own.host && own.describer.ports.first_own().is_some_and(|port| holders(port) > 1)
    }
}
