//! What every procedure may read and none changes: the settings, the directory, our addresses and the time.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use talkburst_sip::{Flow, Listener, Transport, Uri};

use crate::config::Config;
use crate::directory::{Address, Directory};
use crate::whereabouts::Whereabouts;

/// One moment, on both clocks.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    pub instant: Instant,
    /// Since the Unix epoch.
    pub unix: Duration,
}

pub(crate) struct Context {
    pub config: Arc<Config>,
    pub directory: Arc<Directory>,
    /// A copy, for plugins, of what the procedures know. They alone keep it up to date.
    pub whereabouts: Arc<Whereabouts>,
    pub now: Now,
    pub listeners: Vec<Listener>,
    /// The servers that `next_hop` stands for, in the order in which the endpoint now prefers them.
    pub next_hops: Vec<Flow>,
    /// While a request for such a group is being served: the node that has its session.
    pub hosted_elsewhere: Option<(Address, Listener)>,
    /// The address of our own clients for browsers. Nothing from the network is let in under it.
    pub gateway: Option<SocketAddr>,
    /// Signs the URIs that stand for a remote focus.
    pub secret: String,
}

impl Context {
    /// The address that a URI means here. Our own sockets stand for our domain.
    pub fn address_of(&self, uri: &Uri) -> Option<Address> {
        let (address, domain) = (Address::of(uri)?, &self.config.domain);
        let is_listener = || {
            uri.socket_address().is_some_and(|named| {
                self.listeners.iter().any(|own| {
                    own.address.ip() == named.ip() && (own.address == named || uri.port().is_none())
                })
            })
        };
        let respelt = uri.is_sip()
            && address.domain() != domain
            && (uri.host().eq_ignore_ascii_case(domain) || is_listener());
        let is_known = || self.directory.has_user(&address) || self.directory.has_group(&address);
        Some(if respelt && !is_known() { Address::from_parts(uri.user(), domain, None) } else { address })
    }

    /// Whether a URI names one of our own sockets.
    pub fn is_own(&self, uri: &Uri) -> bool {
        talkburst_sip::names_us(uri, &self.listeners)
    }

    /// A URI that reaches us from the far end of `flow`, for a Contact header.
    pub fn own_uri(&self, user: &str, flow: Option<Flow>) -> Uri {
        talkburst_sip::own_uri(user, flow, &self.listeners)
    }

    /// A flow of an earlier run or another node, from the nearest of our own listeners.
    pub fn adopted(&self, flow: Flow) -> Option<Flow> {
        let own = self.listeners.iter().copied().find(|own| *own == flow.local);
        let nearest = || Some(Flow::to(flow.remote, flow.local.transport, &self.listeners)?.local);
        Some(Flow { local: own.or_else(nearest)?, ..flow })
    }

    /// The first choice among the servers that `next_hop` stands for.
    pub fn next_hop(&self) -> Option<Flow> {
        self.next_hops.first().copied()
    }

    /// The way to an address that is not served here. We are no open relay: only an address that the
    /// operator chose is contacted directly, and all others go to the next hop.
    pub fn route(&self, uri: &Uri, chosen_by_operator: bool) -> Option<Flow> {
        if chosen_by_operator && uri.socket_address().is_some() {
            self.direct_route(uri)
        } else {
            self.next_hop()
        }
    }

    /// The way to a URI with a numeric address.
    pub fn direct_route(&self, uri: &Uri) -> Option<Flow> {
        let address = uri.socket_address()?;
        let to = |transport| Flow::to(address, transport, &self.listeners);
        uri.transport().map_or_else(|| to(Transport::Udp).or_else(|| to(Transport::Tcp)), to)
    }

    /// A local call has no source, and is trusted. So is the gateway that browsers have signed in to.
    pub fn trusts(&self, source: Option<Flow>) -> bool {
        source.is_none_or(|source| {
            self.gateway == Some(source.remote) || self.config.trusts(source.remote.ip())
        })
    }

    /// The moment that lies this far ahead.
    pub fn after(&self, wait: Duration) -> Instant {
        self.now.instant + wait
    }
}
