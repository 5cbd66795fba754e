//! The admin port, and certificates.

use std::fmt;
use std::net::SocketAddr;
use std::path::PathBuf;

use serde::Deserialize;

use super::ConfigError;

/// The admin API, the metrics and the console.
#[derive(Clone, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Admin {
    /// Such as `127.0.0.1:8080`, which is the default of `talkburst serve`; or `off`.
    pub listen: Option<String>,
    /// What clients must send as a bearer token. It is needed off loopback.
    pub token: Option<String>,
}

impl fmt::Debug for Admin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Admin").field("listen", &self.listen).finish_non_exhaustive()
    }
}

impl Admin {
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
            _ if self.token.as_ref().is_some_and(is_unusable) => Err(ConfigError::near(
                "token",
                "the token must be printable ASCII with no space, and not empty",
            )),
            Ok(address) if !address.ip().is_loopback() && self.token.is_none() => {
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
