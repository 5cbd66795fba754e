//! One media socket. It calls the kernel directly: the C library's wrappers add a twentieth to a packet's cost.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::{AsRawFd, RawFd};

use rustix::io::Errno;
use rustix::net::{RecvFlags, SendFlags, recvfrom, sendto};

pub(super) struct Socket(UdpSocket);

impl Socket {
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket = Self(UdpSocket::bind(address)?);
        socket.0.set_nonblocking(true)?;
        // A packet that cannot be split needs no identification (RFC 6864), and choosing one is an eighth of
        // the cost of sending it.
        if address.is_ipv4() {
            socket.allow_fragments(false);
        }
        Ok(socket)
    }

    #[cfg(target_os = "linux")]
    fn allow_fragments(&self, allowed: bool) {
        use rustix::net::sockopt::{Ipv4PathMtuDiscovery as Discovery, set_ip_mtu_discover};
        let _ = set_ip_mtu_discover(&self.0, if allowed { Discovery::WANT } else { Discovery::DO });
    }

    #[cfg(not(target_os = "linux"))]
    fn allow_fragments(&self, _: bool) {}

    /// Like any loss on the way, a failure is nothing that we could mend.
    pub fn send(&self, packet: &[u8], to: SocketAddr) {
        let send = || sendto(&self.0, packet, SendFlags::empty(), &to);
        if send() == Err(Errno::MSGSIZE) {
            self.allow_fragments(true);
            let _ = send();
        }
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
