//! The port of the radio in the browser.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use serde::Deserialize;

use super::{Config, ConfigError};

/// The radio in the browser. Only a restart changes these keys.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Web {
    /// Such as `127.0.0.1:8443`. With none, or `off`, there is no radio.
    pub listen: Option<String>,
    /// Where people open the page, such as `https://radio.poc.example`. The default is made from `listen`.
    pub url: Option<String>,
    /// A proxy in front does the TLS, and adds each browser's address to X-Forwarded-For.
    pub tls_proxy: bool,
    /// The UDP and TCP port for speech. The default is that of `listen`.
    pub media_listen: Option<String>,
    /// The address at which browsers reach that port, where it differs from the one listened on.
    pub advertise: Option<IpAddr>,
    /// Open TCP connections.
    pub connections: usize,
    /// Open TCP connections from one address.
    pub connections_per_source: usize,
    /// `[web.acme]`. With it, the certificate for `url` is got and renewed by ACME.
    pub acme: Option<Acme>,
}

impl Default for Web {
    fn default() -> Self {
        Self {
            listen: None,
            url: None,
            tls_proxy: false,
            media_listen: None,
            advertise: None,
            connections: 10_000,
            connections_per_source: 500,
            acme: None,
        }
    }
}

/// A certificate authority that speaks ACME (RFC 8555). Using it agrees to its terms.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Acme {
    /// The URL of its directory. The default is that of Let's Encrypt.
    pub directory: String,
    /// Where it may write to the operator.
    pub email: Option<String>,
    /// Where the account and the certificate are kept. In a file, the default is `acme`.
    pub dir: Option<PathBuf>,
}

impl Default for Acme {
    fn default() -> Self {
        Self { directory: "https://acme-v02.api.letsencrypt.org/directory".into(), email: None, dir: None }
    }
}

fn socket_address(key: &str, text: &str) -> Result<SocketAddr, ConfigError> {
    let fault = |_| ConfigError::near(text, format!("{key} under [web] is not of the form 127.0.0.1:8443"));
    text.trim().parse().map_err(fault)
}

impl Web {
    /// `None` if the radio is off.
    pub(crate) fn address(&self) -> Result<Option<SocketAddr>, ConfigError> {
        let text = self.listen.as_deref().filter(|text| !text.trim().eq_ignore_ascii_case("off"));
        text.map(|text| socket_address("listen", text)).transpose()
    }

    pub(crate) fn media_address(&self) -> Result<Option<SocketAddr>, ConfigError> {
        self.media_listen.as_deref().map(|text| socket_address("media_listen", text)).transpose()
    }

    /// `url` as a browser writes it in Origin (RFC 6454 6.2), with the host in it.
    pub(crate) fn origin(&self) -> Result<Option<(String, String)>, ConfigError> {
        let read = |text: &str| {
            let lower = text.trim().to_ascii_lowercase();
            let (scheme, rest) = lower.split_once("://")?;
            let authority = rest.strip_suffix('/').unwrap_or(rest);
            let uri = format!("sip:{authority}").parse::<talkburst_sip::Uri>().ok()?;
            let usual_port =
                [("https", 443), ("http", 80)].into_iter().find(|(known, _)| *known == scheme)?.1;
            let port = uri
                .port()
                .filter(|port| *port != usual_port)
                .map(|port| format!(":{port}"))
                .unwrap_or_default();
            let is_plain = !authority.contains(['/', '@', ';', '?', '#']);
            is_plain.then(|| (format!("{scheme}://{}{port}", uri.host()), uri.host().to_owned()))
        };
        let fault = |text| {
            ConfigError::near(
                text,
                "url under [web] is not of the form https://radio.poc.example, with no path",
            )
        };
        self.url.as_deref().map(|text| read(text).ok_or_else(|| fault(text))).transpose()
    }
}

pub(crate) fn is_loopback_name(host: &str) -> bool {
    let name = host.trim_matches(['[', ']']);
    name.eq_ignore_ascii_case("localhost") || name.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
}

impl Config {
    /// Whether the radio's port does TLS by itself.
    pub(crate) fn serves_https(&self) -> bool {
        !self.web.tls_proxy && (self.web.acme.is_some() || self.tls.certificate.is_some())
    }

    /// The address that browsers are told to send speech to, if its port is bound at `bound`.
    pub(crate) fn web_media_host(&self, bound: IpAddr) -> Option<IpAddr> {
        let choices = [self.web.advertise, Some(bound), self.media.advertise, self.sip.advertise];
        choices.into_iter().flatten().find(|address| !address.is_unspecified())
    }

    pub(super) fn check_web(&self) -> Result<(), ConfigError> {
        let (web, origin) = (&self.web, self.web.origin()?);
        let Some(listen) = web.address()? else { return Ok(()) };
        let media = web.media_address()?.unwrap_or(listen);
        let (is_https, host) =
            origin.as_ref().map(|(url, host)| (url.starts_with("https:"), host.as_str())).unzip();
        let is_local = host.is_none_or(is_loopback_name);
        let has_name = host.is_some_and(|host| host.trim_matches(['[', ']']).parse::<IpAddr>().is_err());
        let fault = match self.web_media_host(media.ip()) {
            _ if !cfg!(feature = "web") => "[web] needs a build with the web feature",
            _ if web.connections == 0 || web.connections_per_source == 0 => {
                "the limits under [web] must be at least 1"
            }
            _ if web.tls_proxy && web.acme.is_some() => "[web] cannot have both tls_proxy and acme",
            _ if web.tls_proxy && is_https != Some(true) => {
                "tls_proxy under [web] needs url: the proxy's https address"
            }
            _ if web.acme.is_some() && !(has_name && is_https == Some(true)) => {
                "[web.acme] needs url under [web], with https and the name to certify"
            }
            _ if !(self.serves_https() || web.tls_proxy || listen.ip().is_loopback() && is_local) => {
                "off loopback the radio needs HTTPS: give a certificate under [tls], or [web.acme], or tls_proxy = true"
            }
            _ if is_https.is_some_and(|is_https| is_https != (self.serves_https() || web.tls_proxy)) => {
                "url under [web] must start with https if the radio is served with TLS, and with http if it is not"
            }
            None => "listening on every address needs advertise under [web]: the one that browsers reach",
            Some(_) if media.ip().is_loopback() && !is_local && web.media_listen.is_none() => {
                "speech does not pass a proxy, so [web] needs media_listen: an address that browsers reach"
            }
            Some(_) => return Ok(()),
        };
        Err(ConfigError::near("[web", fault))
    }
}
