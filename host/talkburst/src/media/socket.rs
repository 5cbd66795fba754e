//! One media socket. It calls the kernel directly, since the C library's wrappers show in a packet's cost.

use std::io::{self, IoSlice};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};

use rustix::io::Errno;
use rustix::net::{RecvFlags, SendFlags, recvfrom, sendto};
use talkburst_media::rtp::HEADER_BYTES;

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
        let sent = self.send_at_once(to.iter().map(|to| (*to, [IoSlice::new(packet)])));
        to[sent..].iter().for_each(|to| self.send(packet, *to));
    }

    /// The same, with an RTP header for each.
    pub fn send_with_headers(self, payload: &[u8], to: &[(SocketAddr, [u8; HEADER_BYTES])]) {
        let sent = self
            .send_at_once(to.iter().map(|(to, header)| (*to, [IoSlice::new(header), IoSlice::new(payload)])));
        to[sent..].iter().for_each(|(to, header)| self.send(&[header, payload].concat(), *to));
    }

    /// Returns how many were sent, which is none of just one.
    #[cfg(target_os = "linux")]
    fn send_at_once<'a, const PARTS: usize>(
        self,
        packets: impl ExactSizeIterator<Item = (SocketAddr, [IoSlice<'a>; PARTS])>,
    ) -> usize {
        use arrayvec::ArrayVec;
        use rustix::net::{MMsgHdr, SendAncillaryBuffer, SocketAddrAny, sendmmsg};
        if packets.len() <= 1 {
            return 0;
        }
        let mut parts = ArrayVec::<(SocketAddrAny, _, SendAncillaryBuffer), MAX_COPIES>::new();
        parts.extend(packets.map(|(to, body)| (to.into(), body, Default::default())));
        let mut messages = ArrayVec::<_, MAX_COPIES>::new();
        messages
            .extend(parts.iter_mut().map(|(to, body, control)| MMsgHdr::new_with_addr(to, body, control)));
        sendmmsg(self.0, &mut messages, SendFlags::empty()).unwrap_or(0)
    }

    #[cfg(not(target_os = "linux"))]
    fn send_at_once<T>(self, _: impl Iterator<Item = T>) -> usize {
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

    #[cfg(feature = "web")]
    pub fn duplicate(&self) -> io::Result<UdpSocket> {
        self.0.try_clone()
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
