//! One media socket. It calls the kernel directly, since the C library's wrappers show in a packet's cost.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};

use rustix::io::Errno;
use rustix::net::{RecvFlags, SendFlags, recvfrom, sendto};

pub(super) const MAX_COPIES: usize = 32;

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

    /// One system call for all, as far as that gets. `to` has at most `MAX_COPIES`.
    pub fn send_to_all(self, packet: &[u8], to: &[SocketAddr]) {
        let sent = if to.len() > 1 { self.send_at_once(packet, to) } else { 0 };
        to[sent..].iter().for_each(|to| self.send(packet, *to));
    }

    #[cfg(target_os = "linux")]
    fn send_at_once(self, packet: &[u8], to: &[SocketAddr]) -> usize {
        use arrayvec::ArrayVec;
        use rustix::net::{MMsgHdr, SendAncillaryBuffer, SocketAddrAny, sendmmsg};
        let mut ends = ArrayVec::<(SocketAddrAny, SendAncillaryBuffer), MAX_COPIES>::new();
        ends.extend(to.iter().map(|to| ((*to).into(), Default::default())));
        let (body, mut messages) = ([io::IoSlice::new(packet)], ArrayVec::<_, MAX_COPIES>::new());
        messages.extend(ends.iter_mut().map(|(to, control)| MMsgHdr::new_with_addr(to, &body, control)));
        sendmmsg(self.0, &mut messages, SendFlags::empty()).unwrap_or(0)
    }

    #[cfg(not(target_os = "linux"))]
    fn send_at_once(self, _: &[u8], _: &[SocketAddr]) -> usize {
        0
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
