//! Which name a TLS peer must prove.

use std::net::IpAddr;

use rustls::pki_types::ServerName;

/// The name that a peer's certificate must hold, for the addresses that it was found at (RFC 5922).
#[derive(Default)]
pub(crate) struct PeerName {
    pub name: String,
    pub addresses: Vec<IpAddr>,
}

impl PeerName {
    pub(super) fn of(&self, peer: IpAddr) -> ServerName<'static> {
        let named = self.addresses.contains(&peer).then(|| self.name.clone().try_into().ok());
        named.flatten().unwrap_or_else(|| peer.into())
    }
}
