//! The one module that knows sdp-rs. It stops silently at the first line that is out of order and
//! fails on harmless oddities, so each section is normalised first and counted afterwards.

use std::net::IpAddr;

use sdp_rs::lines::{Attribute, Connection};
use sdp_rs::{MediaDescription, SessionDescription};

use super::{Attributes, Media, Sdp};

const MAX_STREAMS: usize = 16;
/// Put before every attribute name. sdp-rs then keeps the value as text, where it would otherwise
/// reject the whole body for one value that it cannot convert.
const OPAQUE: &str = "x-";

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SdpError {
    #[error("the SDP does not start with v=0")]
    Version,
    #[error("the SDP has an m= line without a media type, port, protocol and format")]
    MediaLine,
    #[error("the SDP has more than {MAX_STREAMS} m= lines")]
    TooManyStreams,
    #[error("the SDP cannot be read")]
    Unreadable,
}

/// The lines of the session or of one stream that we use, in the order that RFC 4566 gives them.
#[derive(Default)]
struct Section {
    head: String,
    title: Option<String>,
    connection: Option<String>,
    bandwidths: Vec<String>,
    attributes: Vec<String>,
}

impl Section {
    fn add(&mut self, kind: &str, value: &str) {
        match kind {
            "i" => self.title = Some(format!("i={value}\r\n")),
            "c" => self.connection = connection_line(value),
            "b" => self.bandwidths.extend(bandwidth_line(value)),
            "a" => self.attributes.push(format!("a={OPAQUE}{value}\r\n")),
            _ => {}
        }
    }

    fn write(&self, timing: &str, out: &mut String) {
        out.push_str(&self.head);
        out.extend(self.title.iter().chain(&self.connection).chain(&self.bandwidths).map(String::as_str));
        out.push_str(timing);
        out.extend(self.attributes.iter().map(String::as_str));
    }
}

fn connection_line(value: &str) -> Option<String> {
    let host = value.split_ascii_whitespace().nth(2)?.split('/').next()?;
    let address: IpAddr = host.trim_matches(['[', ']']).parse().ok()?;
    Some(format!("c={}\r\n", super::Network(address)))
}

fn bandwidth_line(value: &str) -> Option<String> {
    let (kind, amount) = value.split_once(':')?;
    let amount: u32 = amount.trim().parse().ok()?;
    (!kind.trim().is_empty()).then(|| format!("b={}:{amount}\r\n", kind.trim()))
}

fn media_line(value: &str) -> Option<String> {
    let words: Vec<_> = value.split_ascii_whitespace().collect();
    let [kind, port, protocol, formats @ ..] = words.as_slice() else { return None };
    let port: u16 = port.split('/').next()?.parse().ok()?;
    // A rejected stream is sometimes written with no format.
    let formats = if formats.is_empty() { (port == 0).then(|| "0".to_owned())? } else { formats.join(" ") };
    Some(format!("m={} {port} {protocol} {formats}\r\n", kind.to_ascii_lowercase()))
}

fn origin(value: &str) -> (u64, u64) {
    let mut numbers = value.split_ascii_whitespace().skip(1).map(|number| number.parse().unwrap_or(0));
    (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0))
}

impl Sdp {
    pub fn parse(body: &[u8]) -> Result<Self, SdpError> {
        let text = String::from_utf8_lossy(body);
        let mut lines = text
            .trim_start_matches('\u{feff}')
            .split(['\r', '\n'])
            .filter_map(|line| line.split_once('='))
            .map(|(kind, value)| (kind.trim(), value.trim()))
            .filter(|(_, value)| !value.is_empty());
        if lines.next() != Some(("v", "0")) {
            return Err(SdpError::Version);
        }
        let head = "v=0\r\no=- 0 0 IN IP4 0.0.0.0\r\ns=-\r\n".to_owned();
        let (mut session, mut streams) = (Section { head, ..Section::default() }, Vec::<Section>::new());
        let mut numbers = (0, 0);
        for (kind, value) in lines {
            match kind {
                "o" => numbers = origin(value),
                "m" if streams.len() == MAX_STREAMS => return Err(SdpError::TooManyStreams),
                "m" => streams.push(Section {
                    head: media_line(value).ok_or(SdpError::MediaLine)?,
                    ..Section::default()
                }),
                _ => streams.last_mut().unwrap_or(&mut session).add(kind, value),
            }
        }

        let mut normal = String::with_capacity(text.len() * 2);
        session.write("t=0 0\r\n", &mut normal);
        streams.iter().for_each(|stream| stream.write("", &mut normal));
        let read = SessionDescription::try_from(normal.as_str()).map_err(|_| SdpError::Unreadable)?;

        let given = streams.iter().map(|stream| stream.attributes.len());
        let kept = read.media_descriptions.iter().map(|stream| stream.attributes.len());
        if read.attributes.len() != session.attributes.len() || !given.eq(kept) {
            return Err(SdpError::Unreadable);
        }
        Ok(Self {
            origin: numbers,
            address: read.connection.as_ref().map(address),
            attributes: attributes(read.attributes),
            media: read.media_descriptions.into_iter().map(media).collect(),
        })
    }
}

fn address(connection: &Connection) -> IpAddr {
    connection.connection_address.base
}

fn attributes(read: Vec<Attribute>) -> Attributes {
    let plain = read.into_iter().filter_map(|attribute| match attribute {
        Attribute::Other(name, value) => {
            Some((name.strip_prefix(OPAQUE)?.trim().to_owned(), value.unwrap_or_default().trim().to_owned()))
        }
        _ => None,
    });
    Attributes(plain.collect())
}

fn media(read: MediaDescription) -> Media {
    Media {
        kind: read.media.media.to_string(),
        port: read.media.port,
        protocol: read.media.proto.to_string(),
        formats: read.media.fmt.split(' ').map(str::to_owned).collect(),
        title: read.info.map(String::from),
        address: read.connections.first().map(address),
        bandwidths: read.bandwidths.iter().map(|line| (line.bwtype.to_string(), line.bandwidth)).collect(),
        attributes: attributes(read.attributes),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLEAN: &str = "v=0\r\no=- 7 8 IN IP6 ::1\r\ns=-\r\nc=IN IP6 ::1\r\nt=0 0\r\n\
        m=audio 4000 RTP/AVP 97 0\r\ni=speech\r\nb=AS:13\r\na=rtpmap:97 AMR/8000\r\na=ptime:odd\r\na=inactive\r\n\
        m=application 4001 udp TBCP\r\na=fmtp:TBCP queuing=1\r\n";

    #[test]
    fn a_clean_body_is_written_back_unchanged() {
        assert_eq!(Sdp::parse(CLEAN.as_bytes()).unwrap().to_string(), CLEAN);
    }

    #[test]
    fn untidy_bodies_read_the_same() {
        let untidy = [
            CLEAN.replace("\r\n", "\n"),
            CLEAN.trim_end().to_owned(),
            CLEAN.replace("b=AS:13\r\n", "").replace("a=inactive\r\n", "a=inactive\nb=AS:13\r\n"),
            CLEAN.replace("8 IN IP6 ::1", "8 IN IP4 phone.example"),
            CLEAN.replace("s=-\r\n", "s=\r\n\r\n").replace("t=0 0\r\n", ""),
            CLEAN.replace("m=audio 4000 ", "m=Audio  4000/2  "),
        ];
        for body in untidy {
            assert_eq!(Sdp::parse(body.as_bytes()), Sdp::parse(CLEAN.as_bytes()), "{body}");
        }
    }

    #[test]
    fn a_broken_media_line_is_named() {
        assert_eq!(Sdp::parse(CLEAN.replace("4001", "port").as_bytes()), Err(SdpError::MediaLine));
    }
}
