use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use super::{Params, split_at_byte};
use crate::{SyntaxError, Transport};

pub(crate) const DEFAULT_PORT: u16 = 5060;

/// A URI of any scheme, kept byte for byte.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Uri(String);

struct Pieces<'a> {
    user: Option<&'a str>,
    host_port: &'a str,
    /// Where the parameters start and end in the whole text.
    params: (usize, usize),
}

fn scheme_of(text: &str) -> &str {
    split_at_byte(text, b':').map_or("", |(scheme, _)| scheme)
}

fn is_sip(scheme: &str) -> bool {
    scheme.eq_ignore_ascii_case("sip") || scheme.eq_ignore_ascii_case("sips")
}

impl<'a> Pieces<'a> {
    fn of(text: &'a str) -> Self {
        let (scheme, bytes) = (scheme_of(text), text.as_bytes());
        // A user part may itself hold `;` and `?`, so find its end first.
        let at = memchr::memchr(b'@', bytes).filter(|_| is_sip(scheme));
        let host_start = at.unwrap_or(scheme.len()) + 1;
        let host_end =
            memchr::memchr2(b';', b'?', &bytes[host_start..]).map_or(text.len(), |i| host_start + i);
        let userinfo = at.map(|at| &text[scheme.len() + 1..at]);
        Self {
            user: userinfo.map(|userinfo| split_at_byte(userinfo, b':').map_or(userinfo, |(user, _)| user)),
            host_port: &text[host_start..host_end],
            params: (host_end, memchr::memchr(b'?', &bytes[host_end..]).map_or(text.len(), |i| host_end + i)),
        }
    }
}

pub(super) fn is_uri(text: &str) -> bool {
    let scheme = scheme_of(text);
    // Without a branch, so that it takes many bytes at a time.
    let is_plain =
        text.bytes().fold(true, |plain, b| plain & b.is_ascii_graphic() & !matches!(b, b'<' | b'>' | b'"'));
    scheme.starts_with(|c: char| c.is_ascii_alphabetic())
        && scheme.bytes().all(|b| b.is_ascii_alphanumeric() || matches!(b, b'+' | b'-' | b'.'))
        && text.len() > scheme.len() + 1
        && (is_plain || !text.contains(|c: char| c.is_whitespace() || c.is_control() || "<>\"".contains(c)))
        && (!is_sip(scheme) || split_host_port(Pieces::of(text).host_port).is_some())
}

impl Uri {
    /// A SIP URI on a numeric address. Characters that a user part cannot hold are left out.
    pub fn at(user: &str, address: SocketAddr, transport: Transport) -> Self {
        let mut user: String =
            user.chars().filter(|c| c.is_ascii_alphanumeric() || "-_.!~*'()%+".contains(*c)).collect();
        if !user.is_empty() {
            user.push('@');
        }
        let suffix =
            if transport == Transport::Udp { String::new() } else { format!(";transport={transport}") };
        Self(format!("sip:{user}{address}{suffix}"))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn scheme(&self) -> &str {
        scheme_of(&self.0)
    }

    pub fn is_sip(&self) -> bool {
        is_sip(self.scheme())
    }

    fn pieces(&self) -> Pieces<'_> {
        Pieces::of(&self.0)
    }

    /// The user part, still escaped.
    pub fn user(&self) -> Option<&str> {
        self.pieces().user
    }

    /// The host; for `tel:`, the number.
    pub fn host(&self) -> &str {
        let host_port = self.pieces().host_port;
        split_host_port(host_port).map_or(host_port, |(host, _)| host)
    }

    pub fn port(&self) -> Option<u16> {
        split_host_port(self.pieces().host_port)?.1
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
            self.params().get("transport")?.parse().ok()
        }
    }

    pub fn params(&self) -> Params<'_> {
        let (start, end) = self.pieces().params;
        Params(&self.0[start..end])
    }

    /// Sets one parameter, written as `name` or `name=value` and already escaped.
    #[must_use]
    pub fn with_param(&self, param: &str) -> Self {
        let (start, end) = self.pieces().params;
        let name = param.split_once('=').map_or(param, |(name, _)| name);
        let others = self.params().without(&[name]);
        Self(format!("{}{others};{param}{}", &self.0[..start], &self.0[end..]))
    }

    /// The URI without its parameters and headers.
    #[must_use]
    pub fn bare(&self) -> Self {
        Self(self.0[..self.pieces().params.0].to_owned())
    }

    /// The URI without the headers behind `?`, which a Request-URI may not hold.
    #[must_use]
    pub fn without_headers(&self) -> Self {
        Self(self.0[..self.pieces().params.1].to_owned())
    }

    /// The unescaped value of a header behind `?`.
    pub fn header(&self, wanted: &str) -> Option<String> {
        let headers = self.0[self.pieces().params.1..].strip_prefix('?')?;
        let mut pairs = headers.split('&').filter_map(|pair| pair.split_once('='));
        pairs
            .find(|(name, _)| name.eq_ignore_ascii_case(wanted))
            .map(|(_, value)| super::unescape(value).into())
    }
}

pub(crate) fn ip_of(host: &str) -> Option<IpAddr> {
    host.trim_start_matches('[').trim_end_matches(']').parse().ok()
}

pub(crate) fn split_host_port(text: &str) -> Option<(&str, Option<u16>)> {
    let host_end = if text.starts_with('[') {
        text.find(']')? + 1
    } else {
        text.bytes().position(|b| b == b':').unwrap_or(text.len())
    };
    let (host, rest) = (text[..host_end].trim(), text[host_end..].trim());
    let port = if rest.is_empty() { None } else { Some(rest.strip_prefix(':')?.trim().parse().ok()?) };
    let is_host = |b: u8| b.is_ascii_alphanumeric() || matches!(b, b'-' | b'.' | b'_' | b'[' | b']' | b':');
    (!host.is_empty() && host.bytes().all(is_host)).then_some((host, port))
}

impl FromStr for Uri {
    type Err = SyntaxError;

    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        is_uri(text).then(|| Self(text.to_owned())).ok_or(SyntaxError::Uri)
    }
}

impl fmt::Display for Uri {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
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
