//! The Talk Burst Control Protocol on the wire: RTCP APP packets named `PoC1`.

use bytes::{Buf, BufMut};

const APP: u8 = 204;
const NAME: &[u8; 4] = b"PoC1";
const URI_ITEM: u8 = 1;
const NAME_ITEM: u8 = 2;
const PARTICIPANTS_ITEM: u8 = 100;
const SECONDS_ITEM: u8 = 101;
const PRIORITY_ITEM: u8 = 102;
const TIME_ITEM: u8 = 103;
const UNLIMITED: u16 = u16::MAX;

pub const DISCONNECT: u8 = 11;
pub const CONNECT: u8 = 15;
pub const TAKEN_WITH_ACK: u8 = 18;
/// The SSRC of a talker that has sent nothing yet.
pub const UNKNOWN_SSRC: u32 = u32::MAX;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Tbcp {
    /// Priority 1 is normal, 2 high and 3 pre-emptive. The time is in NTP format.
    Request {
        priority: Option<u8>,
        time: Option<u64>,
    },
    /// `None` seconds means no limit.
    Granted {
        seconds: Option<u16>,
        participants: Option<u16>,
    },
    Taken {
        ssrc: u32,
        uri: String,
        nick_name: String,
        participants: Option<u16>,
        wants_ack: bool,
    },
    Deny {
        reason: u8,
        phrase: String,
    },
    /// With the sequence number of the last RTP packet, if there was one.
    Release {
        last: Option<u16>,
    },
    Idle,
    Revoke {
        reason: u16,
        retry_seconds: u16,
    },
    /// For a Connect, reason 0 is accepted, 1 busy and 2 not accepted.
    Ack {
        of: u8,
        reason: u16,
    },
    QueueQuery,
    /// Both are 0 for a participant that is not queued.
    QueueStatus {
        priority: u8,
        position: u16,
    },
    Disconnect,
    Connect(Connect),
}

/// Tells a client that a session now uses its pre-established one.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Connect {
    pub inviter: Option<String>,
    pub inviter_name: Option<String>,
    pub session: Option<String>,
    pub group_name: Option<String>,
    pub group: Option<String>,
    /// 1 one-to-one, 2 ad hoc, 3 pre-arranged, 4 chat.
    pub session_type: u8,
    pub overrides_manual_answer: bool,
}

pub mod deny {
    pub const FLOOR_HELD: u8 = 1;
    pub const ONLY_PARTICIPANT: u8 = 3;
    pub const RETRY_LATER: u8 = 4;
    pub const LISTEN_ONLY: u8 = 5;
}

pub mod revoke {
    pub const ONLY_PARTICIPANT: u16 = 1;
    pub const TOO_LONG: u16 = 2;
    pub const NO_PERMISSION: u16 = 3;
    pub const PRE_EMPTED: u16 = 4;
}

fn put_text(out: &mut Vec<u8>, code: u8, text: &str) {
    let text = &text[..text.floor_char_boundary(255)];
    out.extend([code, text.len() as u8]);
    out.extend(text.bytes());
}

fn put_number(out: &mut Vec<u8>, code: u8, number: Option<u16>) {
    if let Some(number) = number {
        out.extend([code, 2]);
        out.put_u16(number);
    }
}

fn fill(out: &mut Vec<u8>) {
    out.resize(out.len().next_multiple_of(4), 0);
}

/// Each code and value, up to the first that is cut short. Zero bytes are fill.
fn items(mut body: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    std::iter::from_fn(move || {
        let [code, length, rest @ ..] = &body[body.iter().position(|byte| *byte != 0)?..] else {
            return None;
        };
        let (value, after) = rest.split_at_checked((*length).into())?;
        body = after;
        Some((*code, value))
    })
}

fn item(body: &[u8], wanted: u8) -> Option<&[u8]> {
    items(body).find(|(code, _)| *code == wanted).map(|(_, value)| value)
}

fn number(body: &[u8], code: u8) -> Option<u16> {
    item(body, code)?.try_get_u16().ok()
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

/// Whether a packet that we wrote is a Granted, without decoding it.
pub fn is_granted(packet: &[u8]) -> bool {
    packet.starts_with(&[0x81, 204])
}

impl Tbcp {
    pub fn subtype(&self) -> u8 {
        match self {
            Self::Request { .. } => 0,
            Self::Granted { .. } => 1,
            Self::Taken { wants_ack: false, .. } => 2,
            Self::Deny { .. } => 3,
            Self::Release { .. } => 4,
            Self::Idle => 5,
            Self::Revoke { .. } => 6,
            Self::Ack { .. } => 7,
            Self::QueueQuery => 8,
            Self::QueueStatus { .. } => 9,
            Self::Disconnect => DISCONNECT,
            Self::Connect(_) => CONNECT,
            Self::Taken { wants_ack: true, .. } => TAKEN_WITH_ACK,
        }
    }

    pub fn encode(&self, sender: u32) -> Vec<u8> {
        let mut out = Vec::with_capacity(32);
        out.extend([0x80 | self.subtype(), APP, 0, 0]);
        out.put_u32(sender);
        out.extend(NAME);
        self.write_body(&mut out);
        fill(&mut out);
        let words = (out.len() / 4 - 1) as u16;
        out[2..4].copy_from_slice(&words.to_be_bytes());
        out
    }

    fn write_body(&self, out: &mut Vec<u8>) {
        match self {
            Self::Request { priority, time } => {
                put_number(out, PRIORITY_ITEM, priority.map(u16::from));
                if let Some(time) = time {
                    out.extend([TIME_ITEM, 8]);
                    out.put_u64(*time);
                }
            }
            Self::Granted { seconds, participants } => {
                put_number(out, SECONDS_ITEM, Some(seconds.unwrap_or(UNLIMITED)));
                put_number(out, PARTICIPANTS_ITEM, *participants);
            }
            Self::Taken { ssrc, uri, nick_name, participants, .. } => {
                out.put_u32(*ssrc);
                put_text(out, URI_ITEM, uri);
                put_text(out, NAME_ITEM, nick_name);
                fill(out);
                put_number(out, PARTICIPANTS_ITEM, *participants);
            }
            Self::Deny { reason, phrase } => put_text(out, *reason, phrase),
            Self::Release { last } => {
                out.put_u16(last.unwrap_or(0));
                out.put_u16(if last.is_some() { 0 } else { 0x8000 });
            }
            Self::Revoke { reason, retry_seconds } => {
                out.put_u16(*reason);
                out.put_u16(*retry_seconds);
            }
            Self::Ack { of, reason } => out.put_u16(u16::from(*of) << 11 | (reason & 0x7ff)),
            Self::QueueStatus { priority, position } => {
                out.push(*priority);
                out.put_u16(*position);
            }
            Self::Connect(connect) => connect.write(out),
            Self::Idle | Self::QueueQuery | Self::Disconnect => {}
        }
    }

    /// The first TBCP packet in a datagram, which may be a compound RTCP packet, with its sender's SSRC.
    pub fn decode(mut datagram: &[u8]) -> Option<(u32, Self)> {
        loop {
            let &[first @ 0x80..0xc0, kind, high, low, ..] = datagram else { return None };
            let (packet, rest) =
                datagram.split_at_checked((usize::from(u16::from_be_bytes([high, low])) + 1) * 4)?;
            if kind == APP && packet.get(8..12) == Some(NAME) {
                return Some(((&packet[4..]).get_u32(), Self::read_body(first & 0x1f, &packet[12..])?));
            }
            datagram = rest;
        }
    }

    fn read_body(subtype: u8, mut body: &[u8]) -> Option<Self> {
        Some(match subtype {
            0 => Self::Request {
                priority: number(body, PRIORITY_ITEM).map(|priority| priority.min(3) as u8),
                time: item(body, TIME_ITEM).and_then(|mut time| time.try_get_u64().ok()),
            },
            1 => Self::Granted {
                seconds: number(body, SECONDS_ITEM).filter(|seconds| *seconds != UNLIMITED),
                participants: number(body, PARTICIPANTS_ITEM),
            },
            2 | TAKEN_WITH_ACK => Self::Taken {
                ssrc: body.try_get_u32().ok()?,
                uri: text(item(body, URI_ITEM).unwrap_or_default()),
                nick_name: text(item(body, NAME_ITEM).unwrap_or_default()),
                participants: number(body, PARTICIPANTS_ITEM),
                wants_ack: subtype == TAKEN_WITH_ACK,
            },
            3 => {
                let (reason, length) = (body.try_get_u8().ok()?, body.try_get_u8().unwrap_or(0));
                Self::Deny { reason, phrase: text(body.get(..length.into()).unwrap_or_default()) }
            }
            4 => {
                let (last, flags) = (body.try_get_u16().ok(), body.try_get_u16().unwrap_or(0));
                Self::Release { last: last.filter(|_| flags & 0x8000 == 0) }
            }
            5 => Self::Idle,
            6 => Self::Revoke {
                reason: body.try_get_u16().ok()?,
                retry_seconds: body.try_get_u16().unwrap_or(0),
            },
            7 => body
                .try_get_u16()
                .ok()
                .map(|bits| Self::Ack { of: (bits >> 11) as u8, reason: bits & 0x7ff })?,
            8 => Self::QueueQuery,
            9 => Self::QueueStatus { priority: body.try_get_u8().ok()?, position: body.try_get_u16().ok()? },
            DISCONNECT => Self::Disconnect,
            CONNECT => Self::Connect(Connect::read(body)?),
            _ => return None,
        })
    }
}

impl Connect {
    fn write(&self, out: &mut Vec<u8>) {
        let fields = [&self.inviter, &self.inviter_name, &self.session, &self.group_name, &self.group];
        out.put_u16(
            (0..).zip(fields).map(|(bit, field)| if field.is_some() { 0x8000 >> bit } else { 0 }).sum(),
        );
        out.extend([self.session_type, if self.overrides_manual_answer { 0x80 } else { 0 }]);
        for (field, code) in fields.into_iter().zip([URI_ITEM, NAME_ITEM, URI_ITEM, NAME_ITEM, URI_ITEM]) {
            field.iter().for_each(|value| put_text(out, code, value));
        }
    }

    fn read(mut body: &[u8]) -> Option<Self> {
        let (present, session_type, indications) =
            (body.try_get_u16().ok()?, body.try_get_u8().ok()?, body.try_get_u8().ok()?);
        let mut values = items(body).map(|(_, value)| text(value));
        let [inviter, inviter_name, session, group_name, group] =
            [0, 1, 2, 3, 4].map(|bit| (present & 0x8000 >> bit != 0).then(|| values.next()).flatten());
        Some(Self {
            inviter,
            inviter_name,
            session,
            group_name,
            group,
            session_type,
            overrides_manual_answer: indications & 0x80 != 0,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_match_the_layout_that_wireshark_decodes() {
        let taken = Tbcp::Taken {
            ssrc: 0xaabb_ccdd,
            uri: "sip:a@x".into(),
            nick_name: "Al".into(),
            participants: Some(3),
            wants_ack: false,
        };
        let connect = Connect {
            inviter: Some("sip:a@x".into()),
            session: Some("sip:s@x".into()),
            session_type: 3,
            overrides_manual_answer: true,
            ..Connect::default()
        };
        for (message, head, body) in [
            (Tbcp::Request { priority: Some(2), time: None }, "80cc0003", "66020002"),
            (Tbcp::Granted { seconds: Some(30), participants: Some(3) }, "81cc0004", "6502001e64020003"),
            (taken, "82cc0008", "aabbccdd01077369703a6140780202416c00000064020003"),
            (Tbcp::Deny { reason: 5, phrase: "no".into() }, "83cc0003", "05026e6f"),
            (Tbcp::Release { last: Some(0x1234) }, "84cc0003", "12340000"),
            (Tbcp::Deny { reason: 0, phrase: "\0".into() }, "83cc0003", "00010000"),
            (Tbcp::Idle, "85cc0002", ""),
            (Tbcp::Revoke { reason: 2, retry_seconds: 5 }, "86cc0003", "00020005"),
            (Tbcp::Ack { of: CONNECT, reason: 1 }, "87cc0003", "78010000"),
            (Tbcp::QueueStatus { priority: 1, position: 2 }, "89cc0003", "01000200"),
            (Tbcp::Connect(connect), "8fcc0008", "a000038001077369703a61407801077369703a7340780000"),
        ] {
            let bytes = message.encode(0x1122_3344);
            assert_eq!(
                bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>(),
                format!("{head}11223344506f4331{body}")
            );
            assert_eq!(Tbcp::decode(&bytes), Some((0x1122_3344, message)));
            assert_eq!(Tbcp::decode(&bytes[..bytes.len() - 1]), None);
        }
    }

    #[test]
    fn a_message_behind_a_receiver_report_is_found() {
        let compound = [&[0x80, 201, 0, 1, 0, 0, 0, 9][..], &Tbcp::Idle.encode(9)].concat();
        assert_eq!(Tbcp::decode(&compound), Some((9, Tbcp::Idle)));
    }
}
