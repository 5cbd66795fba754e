//! Session descriptions (RFC 4566), as far as offers and answers need them.

mod read;

use std::fmt;
use std::net::{IpAddr, SocketAddr};

pub use read::SdpError;

pub const CONTENT_TYPE: &str = "application/sdp";

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Sdp {
    /// The session id and version of the `o=` line.
    pub origin: (u64, u64),
    /// `None` if there is no `c=` line at this level, or it holds a host name.
    pub address: Option<IpAddr>,
    pub attributes: Attributes,
    pub media: Vec<Media>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Media {
    /// `audio`, `video`, `application` and so on, in lower case.
    pub kind: String,
    /// 0 marks a rejected stream.
    pub port: u16,
    pub protocol: String,
    pub formats: Vec<String>,
    pub title: Option<String>,
    pub address: Option<IpAddr>,
    /// Each `b=` line, such as `("AS", 64)`.
    pub bandwidths: Vec<(String, u32)>,
    pub attributes: Attributes,
}

/// `a=` lines in order. A flag has an empty value. Names ignore letter case.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Attributes(Vec<(String, String)>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Direction {
    pub sends: bool,
    pub receives: bool,
}

const DIRECTIONS: [(&str, Direction); 4] = [
    ("sendrecv", Direction::BOTH),
    ("sendonly", Direction { sends: true, receives: false }),
    ("recvonly", Direction { sends: false, receives: true }),
    ("inactive", Direction { sends: false, receives: false }),
];

impl Direction {
    pub const BOTH: Self = Self { sends: true, receives: true };

    /// The direction that answers this one (RFC 3264 6.1).
    #[must_use]
    pub fn reversed(self) -> Self {
        Self { sends: self.receives, receives: self.sends }
    }
}

impl Attributes {
    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (name.as_str(), value.as_str()))
    }

    pub fn all<'a>(&'a self, wanted: &str) -> impl Iterator<Item = &'a str> {
        self.iter().filter(move |(name, _)| name.eq_ignore_ascii_case(wanted)).map(|(_, value)| value)
    }

    pub fn get(&self, wanted: &str) -> Option<&str> {
        self.all(wanted).next()
    }

    pub fn push(&mut self, name: &str, value: impl fmt::Display) {
        self.0.push((name.to_owned(), value.to_string()));
    }

    pub fn remove(&mut self, unwanted: &str) {
        self.0.retain(|(name, _)| !name.eq_ignore_ascii_case(unwanted));
    }

    /// What follows the format in an `rtpmap` or `fmtp` line.
    pub fn for_format(&self, name: &str, wanted: &str) -> Option<&str> {
        self.all(name).find_map(|value| {
            let (format, rest) = value.split_once([' ', '\t'])?;
            format.eq_ignore_ascii_case(wanted).then_some(rest.trim())
        })
    }

    fn direction(&self) -> Option<Direction> {
        DIRECTIONS.iter().find(|(name, _)| self.get(name).is_some()).map(|(_, direction)| *direction)
    }

    pub fn set_direction(&mut self, direction: Direction) {
        for (name, candidate) in DIRECTIONS {
            self.remove(name);
            if candidate == direction && direction != Direction::BOTH {
                self.push(name, "");
            }
        }
    }
}

impl Media {
    /// The line that rejects this stream in an answer (RFC 3264 6).
    #[must_use]
    pub fn rejected(&self) -> Self {
        let formats = self.formats.iter().take(1).cloned().collect();
        Self { kind: self.kind.clone(), protocol: self.protocol.clone(), formats, ..Self::default() }
    }
}

impl Sdp {
    pub fn address_of(&self, media: &Media) -> Option<IpAddr> {
        media.address.or(self.address)
    }

    pub fn direction_of(&self, media: &Media) -> Direction {
        media.attributes.direction().or_else(|| self.attributes.direction()).unwrap_or(Direction::BOTH)
    }

    /// Where the stream's RTCP goes if its RTP goes to `rtp` (RFC 3605).
    pub fn rtcp_of(media: &Media, rtp: SocketAddr) -> SocketAddr {
        let mut words = media.attributes.get("rtcp").unwrap_or_default().split_ascii_whitespace();
        let port = words.next().and_then(|port| port.parse().ok()).unwrap_or(rtp.port().saturating_add(1));
        SocketAddr::new(words.nth(2).and_then(|ip| ip.parse().ok()).unwrap_or(rtp.ip()), port)
    }
}

struct Network(IpAddr);

impl fmt::Display for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "IN IP{} {}", if self.0.is_ipv4() { 4 } else { 6 }, self.0)
    }
}

impl fmt::Display for Attributes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.iter().try_for_each(|(name, value)| match value {
            "" => write!(f, "a={name}\r\n"),
            _ => write!(f, "a={name}:{value}\r\n"),
        })
    }
}

impl fmt::Display for Media {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "m={} {} {} {}\r\n", self.kind, self.port, self.protocol, self.formats.join(" "))?;
        self.title.iter().try_for_each(|title| write!(f, "i={title}\r\n"))?;
        self.address.iter().try_for_each(|address| write!(f, "c={}\r\n", Network(*address)))?;
        self.bandwidths.iter().try_for_each(|(kind, amount)| write!(f, "b={kind}:{amount}\r\n"))?;
        self.attributes.fmt(f)
    }
}

impl fmt::Display for Sdp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let network = Network(self.address.unwrap_or(IpAddr::from([0, 0, 0, 0])));
        let (id, version) = self.origin;
        write!(
            f,
            "v=0\r\no=- {id} {version} {network}\r\ns=-\r\nc={network}\r\nt=0 0\r\n{}",
            self.attributes
        )?;
        self.media.iter().try_for_each(|media| media.fmt(f))
    }
}
