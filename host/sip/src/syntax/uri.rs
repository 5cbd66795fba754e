use std::fmt;
use std::hash::{Hash, Hasher};
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use super::Params;
use super::text::{alphanumeric_and, run_of};
use crate::{SyntaxError, Transport};

pub(crate) const DEFAULT_PORT: u16 = 5060;

/// A URI of any scheme, kept byte for byte.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Uri {
    text: Box<str>,
    pieces: Pieces,
}

/// Where each piece lies in the text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Pieces {
    /// The colon behind the scheme.
    colon: u32,
    /// 0 if there is no user part.
    user_end: u32,
    host: [u32; 2],
    params: [u32; 2],
    port: Option<u16>,
    is_sip: bool,
    has_host: bool,
}

impl Pieces {
    /// `text` has a scheme and a colon.
    fn of(text: &str) -> Self {
        let bytes = text.as_bytes();
        let colon = bytes.iter().position(|byte| *byte == b':').unwrap_or_default();
        let is_sip =
            bytes[..colon].eq_ignore_ascii_case(b"sip") || bytes[..colon].eq_ignore_ascii_case(b"sips");
        // A user part may itself hold `;` and `?`, so find its end first.
        let at = memchr::memchr(b'@', bytes).filter(|_| is_sip);
        let user_end = at.map(|at| (colon + 1..at).find(|end| bytes[*end] == b':').unwrap_or(at));
        let start = at.unwrap_or(colon) + 1;
        let end = memchr::memchr2(b';', b'?', &bytes[start..]).map_or(text.len(), |end| start + end);
        let params_end = memchr::memchr(b'?', &bytes[end..]).map_or(text.len(), |length| end + length);
        let host_port = split_host_port(&text[start..end]);
        Self {
            colon: colon as u32,
            user_end: user_end.unwrap_or_default() as u32,
            host: [start as u32, host_port.map_or(end, |(host, _)| start + host.len()) as u32],
            params: [end as u32, params_end as u32],
            port: host_port.and_then(|(_, port)| port),
            is_sip,
            has_host: host_port.is_some(),
        }
    }

    /// `None` if it is no URI.
    fn read(text: &str) -> Option<Self> {
        static SCHEME: [bool; 256] = alphanumeric_and(b"+-.");
        // Without a branch, so that it takes many bytes at a time.
        let is_plain = text
            .bytes()
            .fold(true, |plain, b| plain & b.is_ascii_graphic() & !matches!(b, b'<' | b'>' | b'"'));
        let is_sound = text.as_bytes().first()?.is_ascii_alphabetic()
            && matches!(text.as_bytes()[run_of(&SCHEME, text)..], [b':', _, ..])
            && text.len() <= i32::MAX as usize
            && (is_plain
                || !text.contains(|c: char| c.is_whitespace() || c.is_control() || "<>\"".contains(c)));
        is_sound.then(|| Self::of(text)).filter(|pieces| pieces.has_host || !pieces.is_sip)
    }
}

pub(super) fn is_uri(text: &str) -> bool {
    Pieces::read(text).is_some()
}

impl Uri {
    /// A SIP URI on a numeric address. Characters that a user part cannot hold are left out.
    pub fn at(user: &str, address: SocketAddr, transport: Transport) -> Self {
        static USER: [bool; 256] = alphanumeric_and(b"-_.!~*'()%+");
        let mut text = String::with_capacity(user.len() + 64) + "sip:";
        text.extend(user.bytes().filter(|byte| USER[usize::from(*byte)]).map(char::from));
        if text != "sip:" {
            text.push('@');
        }
        super::push_address(&mut text, address);
        if transport != Transport::Udp {
            text.extend([";transport=", transport.name()]);
        }
        Self::made_of(&text)
    }

    fn made_of(text: &str) -> Self {
        Self { text: text.into(), pieces: Pieces::of(text) }
    }

    fn slice(&self, [start, end]: [u32; 2]) -> &str {
        &self.text[start as usize..end as usize]
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }

    pub fn scheme(&self) -> &str {
        self.slice([0, self.pieces.colon])
    }

    pub fn is_sip(&self) -> bool {
        self.pieces.is_sip
    }

    /// The user part, still escaped.
    pub fn user(&self) -> Option<&str> {
        (self.pieces.user_end > 0).then(|| self.slice([self.pieces.colon + 1, self.pieces.user_end]))
    }

    /// The host; for `tel:`, the number.
    pub fn host(&self) -> &str {
        self.slice(self.pieces.host)
    }

    pub fn port(&self) -> Option<u16> {
        self.pieces.port
    }

    /// The address named, if the host is numeric.
    pub fn socket_address(&self) -> Option<SocketAddr> {
        Some(SocketAddr::new(
            ip_of(self.host())?,
            self.port().or_else(|| self.transport().map(Transport::default_port)).unwrap_or(DEFAULT_PORT),
        ))
    }

    pub fn transport(&self) -> Option<Transport> {
        if self.scheme().eq_ignore_ascii_case("sips") {
            Some(Transport::Tls)
        } else {
            Transport::named(&self.params().get("transport")?)
        }
    }

    pub fn params(&self) -> Params<'_> {
        Params(self.slice(self.pieces.params))
    }

    /// What stands behind the parameters: nothing, or `?` and headers.
    fn tail(&self) -> &str {
        &self.text[self.pieces.params[1] as usize..]
    }

    /// Sets one parameter, written as `name` or `name=value` and already escaped.
    #[must_use]
    pub fn with_param(&self, param: &str) -> Self {
        let name = super::split_at_byte(param, b'=').map_or(param, |(name, _)| name);
        let (head, others) = (self.slice([0, self.pieces.params[0]]), self.params().without(&[name]));
        Self::made_of(&[head, &others, ";", param, self.tail()].concat())
    }

    fn cut_at(&self, end: u32) -> Self {
        let params = [self.pieces.params[0], end];
        Self { text: self.slice([0, end]).into(), pieces: Pieces { params, ..self.pieces } }
    }

    /// The URI without its parameters and headers.
    #[must_use]
    pub fn bare(&self) -> Self {
        self.cut_at(self.pieces.params[0])
    }

    /// The URI without the headers behind `?`, which a Request-URI may not hold.
    #[must_use]
    pub fn without_headers(&self) -> Self {
        self.cut_at(self.pieces.params[1])
    }

    /// The unescaped value of a header behind `?`.
    pub fn header(&self, wanted: &str) -> Option<String> {
        let mut pairs = self.tail().strip_prefix('?')?.split('&').filter_map(|pair| pair.split_once('='));
        pairs
            .find(|(name, _)| name.eq_ignore_ascii_case(wanted))
            .map(|(_, value)| super::unescape(value).into())
    }
}

pub(crate) fn ip_of(host: &str) -> Option<IpAddr> {
    match host.as_bytes().first()? {
        b'[' => host.trim_matches(['[', ']']).parse().ok(),
        b'0'..=b'9' => host.parse().ok().map(IpAddr::V4),
        _ => None,
    }
}

/// `text` starts with the host.
pub(crate) fn split_host_port(text: &str) -> Option<(&str, Option<u16>)> {
    static NAME: [bool; 256] = alphanumeric_and(b"-._");
    static IPV6: [bool; 256] = alphanumeric_and(b"-._:");
    let host_end = match text.strip_prefix('[') {
        Some(inside) => {
            Some(run_of(&IPV6, inside) + 2).filter(|end| text.as_bytes().get(end - 1) == Some(&b']'))?
        }
        None => run_of(&NAME, text),
    };
    let (host, rest) = (&text[..host_end], text[host_end..].trim_ascii());
    let port =
        if rest.is_empty() { None } else { Some(rest.strip_prefix(':')?.trim_ascii_start().parse().ok()?) };
    (!host.is_empty()).then_some((host, port))
}

impl Hash for Uri {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.text.hash(state);
    }
}

impl FromStr for Uri {
    type Err = SyntaxError;

    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        Pieces::read(text).map(|pieces| Self { text: text.into(), pieces }).ok_or(SyntaxError::Uri)
    }
}

impl fmt::Display for Uri {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn uri(text: &str) -> Uri {
        text.parse().unwrap()
    }

    #[test]
    fn finds_the_parts_of_an_awkward_uri() {
        let uri = uri("sip:a.b;x=1?y:secret@[::1]:5070;transport=TCP;gr=urn:uuid:7?Subject=a%20b");
        assert_eq!(uri.user(), Some("a.b;x=1?y"));
        assert_eq!(uri.socket_address(), Some("[::1]:5070".parse().unwrap()));
        assert_eq!(uri.transport(), Some(Transport::Tcp));
        assert_eq!(uri.params().get("gr").unwrap(), "urn:uuid:7");
        assert_eq!(uri.header("subject").unwrap(), "a b");
    }

    #[test]
    fn replaces_a_parameter_and_keeps_the_rest() {
        let changed = uri("sip:g@x;session=chat;lr?a=b").with_param("session=prearranged");
        assert_eq!(changed.as_str(), "sip:g@x;lr;session=prearranged?a=b");
        assert_eq!(changed.bare().as_str(), "sip:g@x");
    }

    #[test]
    fn refuses_what_could_break_out_of_a_header() {
        for text in ["", "ann", "sip:", "sip:a@", "sip:a@x:port", "sip:a@x>", "sip:a b@x", "sip:a@x\r\nTo:y"]
        {
            assert!(text.parse::<Uri>().is_err(), "{text}");
        }
        assert_eq!(uri("tel:+1-555;ext=2").host(), "+1-555");
    }
}
