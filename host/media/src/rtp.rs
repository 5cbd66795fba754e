//! The RTP header (RFC 3550 5.1).

use bytes::{Buf, BufMut};

pub const HEADER_BYTES: usize = 12;
pub const FIRST_DYNAMIC_TYPE: u8 = 96;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub marker: bool,
    pub payload_type: u8,
    pub sequence: u16,
    pub timestamp: u32,
    pub ssrc: u32,
}

impl Header {
    /// The header and the payload. `None` for anything else, such as RTCP, STUN or an empty keep-alive.
    pub fn read(packet: &[u8]) -> Option<(Self, &[u8])> {
        let (mut fixed, rest) = packet.split_at_checked(HEADER_BYTES)?;
        let (flags, kind) = (fixed.get_u8(), fixed.get_u8());
        if flags >> 6 != 2 || (192..224).contains(&kind) {
            return None;
        }
        let mut payload = rest.get(usize::from(flags & 0x0f) * 4..)?;
        if flags & 0x10 != 0 {
            let words = payload.get(2..)?.try_get_u16().ok()?;
            payload = payload.get(4 + usize::from(words) * 4..)?;
        }
        if flags & 0x20 != 0 {
            payload = &payload[..payload.len().checked_sub((*payload.last()?).into())?];
        }
        let (sequence, timestamp, ssrc) = (fixed.get_u16(), fixed.get_u32(), fixed.get_u32());
        let header = Self { marker: kind & 0x80 != 0, payload_type: kind & 0x7f, sequence, timestamp, ssrc };
        (!payload.is_empty()).then_some((header, payload))
    }

    pub fn to_bytes(self) -> [u8; HEADER_BYTES] {
        let mut bytes = [0x80, u8::from(self.marker) << 7 | self.payload_type, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
        let mut rest = &mut bytes[2..];
        rest.put_u16(self.sequence);
        rest.put_u32(self.timestamp);
        rest.put_u32(self.ssrc);
        bytes
    }

    pub fn write(&self, payload: &[u8]) -> Vec<u8> {
        [&self.to_bytes(), payload].concat()
    }
}

/// RFC 5761 section 4.
pub fn is_rtcp(packet: &[u8]) -> bool {
    matches!(packet, [0x80..0xc0, 192..224, ..])
}

/// An RTCP APP packet, as TBCP is. Under SRTCP no more of it can be read.
pub(crate) fn is_app(packet: &[u8]) -> bool {
    matches!(packet, [0x80..0xc0, 204, ..])
}

/// The sender of an RTP or RTCP packet, even of one that has no payload.
pub(crate) fn ssrc_of(packet: &[u8]) -> Option<u32> {
    let start = if is_rtcp(packet) { 4 } else { 8 };
    packet.get(start..).filter(|_| packet[0] >> 6 == 2)?.try_get_u32().ok()
}
