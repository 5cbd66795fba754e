//! How the radios' SIP travels: in memory to our own server, and in a cluster by sockets to the other nodes.

use std::net::SocketAddr;

use bytes::Bytes;
use talkburst_poc::browser::Radios;
use talkburst_sip::{Flow, Listener, Transmit, Transport};
use tokio::sync::mpsc;

use crate::Error;
use crate::server::Shared;
use crate::transport::{ConnectionLimits, Inbound, Transports};

/// Messages that may wait in each direction, as when a large group is called.
const QUEUE: usize = 65_536;
/// Outside a cluster the radios have no socket, and are known by the discard port.
const NO_PORT: u16 = 9;

pub(super) struct SipLink {
    /// The radios' own, all at one address.
    pub listeners: Vec<Listener>,
    /// The way to our own server.
    pub server: Flow,
    servers: Vec<Listener>,
    to_server: mpsc::Sender<Transmit>,
    from_server: mpsc::Receiver<Transmit>,
    sockets: Option<Transports>,
}

pub(super) enum Arrival {
    Local(Bytes, Flow),
    Remote(Inbound),
}

impl SipLink {
    pub async fn open(shared: &Shared) -> Result<Self, Error> {
        let (config, servers) = (&shared.started_with, shared.listeners.clone());
        let position = servers.iter().position(|own| own.transport != Transport::Tls).unwrap_or(0);
        let home = servers[position];
        let transports = if home.transport == Transport::Tls {
            vec![Transport::Tls]
        } else {
            vec![Transport::Udp, Transport::Tcp]
        };
        let at = |address| transports.iter().map(move |&transport| Listener { transport, address });
        let bind = || {
            let bound = config.sip.listen[position]
                .parse()
                .map_or(home.address.ip(), |own: Listener| own.address.ip());
            let wanted: Vec<_> =
                at(SocketAddr::new(bound, 0)).map(|listener| (listener, home.address.ip())).collect();
            let reloaded = shared.reloaded.borrow().clone();
            Transports::bind(
                &wanted,
                ConnectionLimits::new(&config.limits, reloaded.trusted_peers),
                reloaded.tls,
            )
        };
        let sockets = config.is_clustered().then(bind).transpose()?;
        let unbound = || at(SocketAddr::new(home.address.ip(), NO_PORT)).collect();
        let listeners: Vec<_> = sockets.as_ref().map_or_else(unbound, |sockets| sockets.listeners().to_vec());
        let own =
            listeners.iter().copied().find(|own| own.transport == home.transport).unwrap_or(listeners[0]);

        let ((to_server, from_gateway), (to_gateway, from_server)) =
            (mpsc::channel(QUEUE), mpsc::channel(QUEUE));
        let attach = move |signalling: &mut crate::server::Signalling| {
            signalling.core.trust_gateway(own.address);
            signalling.transports.attach_gateway(own.address, to_gateway, from_gateway);
        };
        shared.signalling.with(attach).await?;
        Ok(Self { listeners, server: Flow::new(own, home.address), servers, to_server, from_server, sockets })
    }

    pub fn send(&mut self, transmit: Transmit) {
        let Flow { local, remote, .. } = transmit.flow;
        let at_address = self.servers.iter().filter(|server| server.address == remote);
        match (at_address.max_by_key(|server| server.transport == local.transport), &mut self.sockets) {
            (Some(server), _) => {
                let _ = self
                    .to_server
                    .try_send(Transmit { flow: Flow::new(*server, self.server.local.address), ..transmit });
            }
            (None, Some(sockets)) => sockets.send(transmit),
            (None, None) => {}
        }
    }

    pub async fn receive(&mut self) -> Arrival {
        let remote = async {
            match &mut self.sockets {
                Some(sockets) => sockets.receive().await,
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            Some(Transmit { flow, bytes }) = self.from_server.recv() => {
                let own = Listener { transport: flow.local.transport, ..self.server.local };
                Arrival::Local(bytes, Flow::new(own, flow.local.address))
            }
            inbound = remote => Arrival::Remote(inbound),
        }
    }
}

impl Arrival {
    pub fn pass_to(self, radios: &mut Radios) {
        match self {
            Self::Local(bytes, source) => radios.receive(&bytes, source, false),
            Self::Remote(Inbound::Message(bytes, source)) => radios.receive(&bytes, source, true),
            Self::Remote(Inbound::Unreachable(transport, remote)) => {
                radios.transport_failed(transport, remote)
            }
            Self::Remote(Inbound::Closed(transport, remote)) => radios.connection_closed(transport, remote),
        }
    }
}
