//! Packets between the rooms and the clients that we play for browsers, which pass in memory.
//!
//! Those clients have one pair of real ports as well, for sessions on other nodes and servers.

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use tokio::sync::mpsc;

/// The rooms' end. It is empty on a server with no radio.
#[derive(Clone, Default)]
pub(super) struct ToGateway(Arc<OnceLock<Inlet>>);

struct Inlet {
    /// Its even port, as SDP names it. Every room has the same host there.
    address: SocketAddr,
    /// Each with its source.
    packets: mpsc::Sender<(SocketAddr, Bytes)>,
}

impl ToGateway {
    #[inline]
    pub fn is_at(&self, to: SocketAddr) -> bool {
        self.0
            .get()
            .is_some_and(|Inlet { address, .. }| to.port() & !1 == address.port() && to.ip() == address.ip())
    }

    /// Like a socket, it drops what there is no room for.
    pub fn send(&self, from_port: u16, packet: Bytes) {
        if let Some(Inlet { address, packets }) = self.0.get() {
            let _ = packets.try_send((SocketAddr::new(address.ip(), from_port), packet));
        }
    }
}

#[cfg(feature = "web")]
pub(crate) use gateway_end::GatewayPorts;

#[cfg(feature = "web")]
mod gateway_end {
    use std::io;
    use std::net::{IpAddr, UdpSocket};
    use std::sync::atomic::{AtomicU16, Ordering::Relaxed};

    use talkburst_media::Outgoing;

    use super::super::ThreadedPlane;
    use super::super::worker::Worker;
    use super::{Arc, Bytes, Inlet, SocketAddr, mpsc};

    /// Several packets for each of many listeners.
    const QUEUE: usize = 65_536;

    pub(crate) struct GatewayPorts {
        pub address: SocketAddr,
        /// For RTP and for floor control.
        pub sockets: [UdpSocket; 2],
        pub from_rooms: mpsc::Receiver<(SocketAddr, Bytes)>,
        workers: Arc<[Worker]>,
        owners: Arc<[AtomicU16]>,
    }

    impl ThreadedPlane {
        /// `host` is our address in SDP.
        pub fn open_gateway(&mut self, host: IpAddr) -> io::Result<GatewayPorts> {
            let port = self.pool.take();
            let (port, pair) =
                port.zip(port.and_then(|port| self.pool.sockets(port))).ok_or(io::ErrorKind::AddrInUse)?;
            let (address, (packets, from_rooms)) = (SocketAddr::new(host, port), mpsc::channel(QUEUE));
            let _ = self.gateway.0.set(Inlet { address, packets });
            self.owners = (0..=u16::MAX / 2).map(|_| AtomicU16::new(u16::MAX)).collect();
            let sockets = [pair[0].duplicate()?, pair[1].duplicate()?];
            Ok(GatewayPorts {
                address,
                sockets,
                from_rooms,
                workers: self.workers.clone(),
                owners: self.owners.clone(),
            })
        }
    }

    impl GatewayPorts {
        pub fn send(&self, Outgoing { is_floor, to, bytes }: Outgoing) {
            let owner = self.owners[usize::from(to.port() / 2)].load(Relaxed);
            match self.workers.get(usize::from(owner)).filter(|_| to.ip() == self.address.ip()) {
                Some(worker) => {
                    let from = SocketAddr::new(self.address.ip(), self.address.port() + u16::from(is_floor));
                    worker.hand_over(to.port(), from, bytes.into());
                }
                None => drop(self.sockets[usize::from(is_floor)].send_to(&bytes, to)),
            }
        }
    }
}
