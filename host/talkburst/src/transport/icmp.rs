//! ICMP errors on a UDP socket, which say at once that a peer's port is closed (RFC 3261 18.4).
//!
//! Only Linux gives them to a socket that is not connected.

use std::io::{self, IoSliceMut};
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::sync::Arc;

use nix::errno::Errno;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, setsockopt, sockopt};
use talkburst_sip::Transport;
use tokio::io::Interest;
use tokio::net::UdpSocket;
use tokio::sync::mpsc;

use super::connection::ConnectionEvent;

pub(super) fn ask_for_errors(socket: &UdpSocket) -> io::Result<()> {
    Ok(if socket.local_addr()?.is_ipv4() {
        setsockopt(socket, sockopt::Ipv4RecvErr, &true)
    } else {
        setsockopt(socket, sockopt::Ipv6RecvErr, &true)
    }?)
}

pub(super) async fn report_errors(socket: Arc<UdpSocket>, events: mpsc::Sender<ConnectionEvent>) {
    loop {
        let error = tokio::select! {
            error = socket.async_io(Interest::ERROR, || next_error(&socket)) => error,
            () = events.closed() => return,
        };
        match error {
            Ok(Some(peer)) => drop(events.send(ConnectionEvent::Unreachable(Transport::Udp, peer)).await),
            Ok(None) => {}
            Err(error) => return tracing::warn!("ICMP errors cannot be read: {error}"),
        }
    }
}

/// Where the datagram was going that the next error is about. `None` if it was only too large.
fn next_error(socket: &UdpSocket) -> io::Result<Option<SocketAddr>> {
    let (mut control, mut nothing) = ([0; 256], [IoSliceMut::new(&mut [])]);
    let flags = MsgFlags::MSG_ERRQUEUE | MsgFlags::MSG_DONTWAIT;
    let message = recvmsg::<SockaddrStorage>(socket.as_raw_fd(), &mut nothing, Some(&mut control), flags)?;
    let is_final = |control| match control {
        ControlMessageOwned::Ipv4RecvErr(error, _) | ControlMessageOwned::Ipv6RecvErr(error, _) => {
            error.ee_errno != Errno::EMSGSIZE as u32
        }
        _ => false,
    };
    let is_unreachable = message.cmsgs().is_ok_and(|mut controls| controls.any(is_final));
    Ok(message.address.filter(|_| is_unreachable).and_then(|peer| {
        let as_ipv4 = peer.as_sockaddr_in().map(|peer| SocketAddr::V4((*peer).into()));
        as_ipv4.or_else(|| peer.as_sockaddr_in6().map(|peer| SocketAddr::V6((*peer).into())))
    }))
}
