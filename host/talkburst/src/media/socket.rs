//! One media socket. It calls the kernel directly, since the C library's wrappers show in a packet's cost.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};

use rustix::io::Errno;
use rustix::net::{RecvFlags, SendFlags, recvfrom, sendto};

pub(super) struct Socket(UdpSocket);

/// The sending side of a socket, by value.
#[derive(Clone, Copy)]
pub(super) struct Sender<'a>(BorrowedFd<'a>);

impl Sender<'_> {
    /// Like any loss on the way, a failure is nothing that we could mend.
    #[inline]
    pub fn send(self, packet: &[u8], to: SocketAddr) {
        let send = || sendto(self.0, packet, SendFlags::empty(), &to);
        if send() == Err(Errno::MSGSIZE) {
            self.allow_fragments(true);
            let _ = send();
        }
    }

    #[cfg(target_os = "linux")]
    fn allow_fragments(self, allowed: bool) {
        use rustix::net::sockopt::{Ipv4PathMtuDiscovery as Discovery, set_ip_mtu_discover};
        let _ = set_ip_mtu_discover(self.0, if allowed { Discovery::WANT } else { Discovery::DO });
    }

    #[cfg(not(target_os = "linux"))]
    fn allow_fragments(self, _: bool) {}
}

impl Socket {
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket = Self(UdpSocket::bind(address)?);
        socket.0.set_nonblocking(true)?;
        // For a packet that cannot be split, the kernel need not choose an identification (RFC 6864).
        if address.is_ipv4() {
            socket.sender().allow_fragments(false);
        }
        Ok(socket)
    }

    pub fn sender(&self) -> Sender<'_> {
        Sender(self.0.as_fd())
    }

    /// The length of the next packet and its sender, if one is waiting.
    pub fn receive(&self, buffer: &mut [u8]) -> Option<(usize, SocketAddr)> {
        let (length, _, from) = recvfrom(&self.0, buffer, RecvFlags::empty()).ok()?;
        Some((length, from?.try_into().ok()?))
    }
}

impl AsRawFd for Socket {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}
