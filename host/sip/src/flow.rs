//! The way to and from a peer.

use std::fmt;
use std::net::SocketAddr;
use std::str::FromStr;

use bytes::Bytes;

use crate::Uri;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Transport {
    Udp,
    Tcp,
    Tls,
}

impl Transport {
    pub fn default_port(self) -> u16 {
        if self == Self::Tls { 5061 } else { 5060 }
    }

    pub fn name(self) -> &'static str {
        ["udp", "tcp", "tls"][self as usize]
    }

    pub fn named(name: &str) -> Option<Self> {
        [Self::Udp, Self::Tcp, Self::Tls].into_iter().find(|known| known.name().eq_ignore_ascii_case(name))
    }
}

impl FromStr for Transport {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        Self::named(name).ok_or_else(|| format!("the transport must be udp, tcp or tls, not {name:?}"))
    }
}

impl fmt::Display for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// One of our own sockets, by the address that peers reach it at.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Listener {
    pub transport: Transport,
    pub address: SocketAddr,
}

impl FromStr for Listener {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let invalid = || format!("{text:?} is not of the form udp://127.0.0.1:5060 or tcp://[::1]:5060");
        let (transport, address) = text.trim().split_once("://").ok_or_else(invalid)?;
        Ok(Self { transport: transport.parse()?, address: address.parse().map_err(|_| invalid())? })
    }
}

impl fmt::Display for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", self.transport, self.address)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Flow {
    pub local: Listener,
    pub remote: SocketAddr,
    /// The port that the peer says it listens on: where to connect if its connection has closed.
    pub redial_port: u16,
}

impl Flow {
    pub fn new(local: Listener, remote: SocketAddr) -> Self {
        Self { local, remote, redial_port: remote.port() }
    }

    /// The flow to a numeric address, if one of `listeners` has its transport and address family.
    pub fn to(remote: SocketAddr, transport: Transport, listeners: &[Listener]) -> Option<Self> {
        let suits = |own: &&Listener| own.transport == transport && own.address.is_ipv4() == remote.is_ipv4();
        listeners.iter().find(suits).map(|local| Self::new(*local, remote))
    }

    pub fn is_reliable(&self) -> bool {
        self.local.transport != Transport::Udp
    }

    /// Where later requests for `target` go.
    ///
    /// They stay with the host that we heard: another host in a Contact is either behind NAT or an
    /// invitation to relay. A peer that `is_truthful` about where it is may name another port of its own.
    pub(crate) fn toward(
        self,
        target: &Uri,
        is_truthful: impl FnOnce() -> bool,
        listeners: &[Listener],
    ) -> Self {
        let Some(named) = target.socket_address().filter(|named| named.ip() == self.remote.ip()) else {
            return self;
        };
        if self.is_reliable() {
            return Self { redial_port: named.port(), ..self };
        }
        let moved = match target.transport() {
            Some(Transport::Tcp) => Self::to(named, Transport::Tcp, listeners).unwrap_or(self),
            _ => Self::new(self.local, named),
        };
        if moved != self && is_truthful() { moved } else { self }
    }
}

/// Bytes to send.
#[derive(Clone, Debug)]
pub struct Transmit {
    pub flow: Flow,
    pub bytes: Bytes,
}
