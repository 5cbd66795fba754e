//! The admin port, and certificates.

use std::collections::{BTreeMap, HashSet};
use std::fmt;
use std::net::SocketAddr;
use std::path::PathBuf;

use serde::Deserialize;

use super::ConfigError;

/// The admin API, the metrics and the console.
#[derive(Clone, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Admin {
    /// Such as `127.0.0.1:8080`, which is the default of `talkburst serve`; or `off`.
    pub listen: Option<String>,
    /// What clients must send as a bearer token. It is needed off loopback.
    pub token: Option<String>,
    /// Further tokens with all rights, by the name under which each one's changes are logged.
    pub operators: BTreeMap<String, String>,
    /// A token that can see everything, and change nothing.
    pub read_token: Option<String>,
    /// Serve HTTPS, with the certificate of `[tls]`.
    pub tls: bool,
    /// Open connections.
    pub connections: usize,
    /// The largest body of any request. Most routes take much less.
    pub max_body_bytes: usize,
    /// A file to which each change is added as a line of JSON.
    pub change_log: Option<PathBuf>,
}

impl Default for Admin {
    fn default() -> Self {
        Self {
            listen: None,
            token: None,
            operators: BTreeMap::new(),
            read_token: None,
            tls: false,
            connections: 256,
            max_body_bytes: talkburst_policy::Table::MAX_BYTES,
            change_log: None,
        }
    }
}

impl fmt::Debug for Admin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Admin").field("listen", &self.listen).finish_non_exhaustive()
    }
}

impl Admin {
    fn tokens(&self) -> impl Iterator<Item = &String> {
        self.token.iter().chain(self.operators.values()).chain(&self.read_token)
    }

    /// With none, any local program is the operator.
    pub(crate) fn has_tokens(&self) -> bool {
        self.tokens().next().is_some()
    }

    pub(crate) fn address(&self) -> Result<Option<SocketAddr>, ConfigError> {
        let Some(text) = self.listen.as_deref().filter(|text| !text.eq_ignore_ascii_case("off")) else {
            return Ok(None);
        };
        let fault = |cause: &str| Err(ConfigError::near(text, format!("the admin address {text:?} {cause}")));
        let is_unusable =
            |token: &String| token.is_empty() || !token.bytes().all(|byte| byte.is_ascii_graphic());
        match text.trim().parse::<SocketAddr>() {
            _ if !cfg!(feature = "console") => fault("needs a build with the console feature"),
            Err(_) => fault("is not of the form 127.0.0.1:8080"),
            _ if self.tokens().any(is_unusable) => Err(ConfigError::near(
                "token",
                "the token must be printable ASCII with no space, and not empty",
            )),
            _ if self.tokens().collect::<HashSet<_>>().len() < self.tokens().count() => {
                Err(ConfigError::near("token", "each admin token must differ from the others"))
            }
            _ if self.connections == 0 => {
                Err(ConfigError::near("connections", "the admin port needs at least 1 connection"))
            }
            Ok(address) if !address.ip().is_loopback() && !self.has_tokens() => {
                fault("is off loopback, so it needs a token")
            }
            Ok(address) => Ok(Some(address)),
        }
    }
}

/// PEM files for `tls://` listeners, and for the radio's port. A reload reads them again.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Tls {
    /// Our certificate, then the rest of its chain.
    pub certificate: Option<PathBuf>,
    /// Its private key.
    pub key: Option<PathBuf>,
    /// Who may vouch for a server that we connect to. The default is the public web's authorities.
    pub authorities: Option<PathBuf>,
}
