//! What every procedure works with: the SIP endpoint, the directory, the policy, media and timers.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use foldhash::HashMap;
use talkburst_policy::Plugins;
use talkburst_sip::sdp::Sdp;
use talkburst_sip::{
    CallId, Endpoint, Flow, Headers, Listener, NameAddr, Refresher, Request, RequestId, Response, Timers,
    Transport, Uri,
};

use crate::decider::Decider;
use crate::invite::Identity;
use crate::offer::Heard;
use crate::offer::Ports;
use crate::presence::Presences;
use crate::refusal::Refusal;
use crate::{Address, Config, Directory, Event, Output, SessionId, Settings, User};
use talkburst_media::floor::tbcp::Connect;
use talkburst_media::{MediaPlane, RoomId};

/// One moment, on both clocks.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    pub instant: Instant,
    /// Since the Unix epoch.
    pub unix: Duration,
}

/// Which procedure hears of a call.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Owner {
    Participant(SessionId),
    Subscriber(SessionId),
    /// Either side of the leg whose call with the controlling function has this id.
    Leg(CallId),
    PreEstablished,
    Box,
    /// Either side of a stand-in.
    Phone(RoomId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Timer {
    /// A leg's client or box has rung for long enough.
    Alert(CallId),
    /// An invited participant has.
    Ring(SessionId, CallId),
    Subscription(SessionId, CallId),
    Probes(SessionId),
}

/// What goes with an INVITE from one of our roles to another.
pub(crate) struct Handoff {
    /// The same generation of plugins decides the whole set-up.
    pub decider: Decider,
    /// The person calling, even if anonymous on the wire.
    pub caller: Identity,
    /// The sender's side of the call.
    pub sender: CallId,
    pub to: Receiver,
}

pub(crate) enum Receiver {
    /// The function that the Request-URI calls for.
    Role,
    Box,
    /// The stand-in for this user's phone, which is at the end of this flow.
    Phone(Arc<User>, Flow),
}

/// A pre-established session's ports, for the controlling function here to use in place of its own,
/// so that media is relayed only once.
pub(crate) struct Loan {
    /// By line of the client's SDP.
    pub ports: Ports,
    pub connect: Option<Connect>,
}

pub(crate) struct Arrival {
    pub at: Instant,
    pub call_id: String,
    pub caller: Address,
    pub target: Address,
}

pub(crate) struct Node {
    pub sip: Endpoint,
    pub config: Arc<Config>,
    pub directory: Arc<Directory>,
    pub presences: Presences,
    pub plugins: Plugins,
    pub media: Box<dyn MediaPlane>,
    pub now: Now,
    pub timers: Timers<Timer>,
    pub owners: HashMap<CallId, Owner>,
    /// By the receiver's side of the call.
    pub handoffs: HashMap<CallId, Handoff>,
    /// By the controlling function's side of the call.
    pub loans: HashMap<CallId, Loan>,
    /// Calls from the network that have no final response yet.
    pub arrivals: HashMap<CallId, Arrival>,
    /// How many sessions each served user is in.
    pub engaged: HashMap<Address, u32>,
    /// What counts against `max_sessions`.
    pub sessions: usize,

    pub outputs: VecDeque<Output>,
    pub rooms_opened: u64,
    /// While a request for such a group is being served: the node that has its session.
    pub hosted_elsewhere: Option<(Address, Listener)>,
    /// Signs the URIs that stand for a remote focus.
    pub secret: String,
}

/// The address that a URI means here. Our own sockets stand for our domain.
pub(crate) fn address_of(
    uri: &Uri,
    config: &Config,
    directory: &Directory,
    listeners: &[Listener],
) -> Option<Address> {
    let address = Address::of(uri)?;
    let is_listener = || {
        uri.socket_address().is_some_and(|named| {
            listeners
                .iter()
                .any(|own| own.address.ip() == named.ip() && (own.address == named || uri.port().is_none()))
        })
    };
    let respelt = uri.is_sip()
        && address.domain() != config.domain
        && (uri.host().eq_ignore_ascii_case(&config.domain) || is_listener());
    let is_known = || directory.has_user(&address) || directory.has_group(&address);
    Some(if respelt && !is_known() { Address::from_parts(uri.user(), &config.domain, None) } else { address })
}

impl Node {
    pub fn tell(&mut self, event: Event) {
        self.outputs.push_back(Output::Event(event));
    }

    pub fn start_timer(&mut self, timer: Timer, after: Duration) {
        self.timers.set(timer, self.now.instant + after);
    }

    pub fn new_room(&mut self) -> RoomId {
        self.rooms_opened += 1;
        RoomId(self.rooms_opened)
    }

    pub fn address_of(&self, uri: &Uri) -> Option<Address> {
        address_of(uri, &self.config, &self.directory, self.sip.listeners())
    }

    /// The first choice among the servers that `next_hop` stands for.
    pub fn next_hop(&self) -> Option<Flow> {
        self.sip.next_hops().first().copied()
    }

    /// The way to an address that is not served here. We are no open relay: only an address that the
    /// operator chose is contacted directly, and all others go to the next hop.
    pub fn route(&self, uri: &Uri, chosen_by_operator: bool) -> Option<Flow> {
        uri.socket_address().filter(|_| chosen_by_operator).map_or(self.next_hop(), |address| {
            let to = |transport| Flow::to(address, transport, self.sip.listeners());
            uri.transport().map_or_else(|| to(Transport::Udp).or_else(|| to(Transport::Tcp)), to)
        })
    }

    /// A local call has no source, and is trusted.
    pub fn trusts(&self, source: Option<Flow>) -> bool {
        source.is_none_or(|source| self.config.trusts(source.remote.ip()))
    }

    /// Reads a peer's SDP, with the address that its media must really go to.
    pub fn hear(
        &self,
        body: Option<Bytes>,
        headers: &Headers,
        source: Option<Flow>,
    ) -> Result<Heard, Refusal> {
        self.hear_from(body, headers, headers.address("Contact").as_ref(), source)
    }

    /// The same, for headers whose Contact has been read.
    pub fn hear_from(
        &self,
        body: Option<Bytes>,
        headers: &Headers,
        contact: Option<&NameAddr>,
        source: Option<Flow>,
    ) -> Result<Heard, Refusal> {
        let body = body.ok_or_else(|| Refusal::NotAcceptable("PoC needs an SDP offer and answer".into()))?;
        let sdp = Sdp::parse(&body).map_err(|error| Refusal::NotAcceptable(error.to_string()))?;
        let Some(source) = source else { return Ok(Heard { sdp, from: self.config.media_address }) };
        let mut heard = Heard { sdp, from: source.remote.ip() };
        // A client that speaks to us directly, and gives another address for itself, is behind NAT.
        let is_direct = || {
            !headers.has("Record-Route")
                && headers.list("Via").count() == 1
                && self.sip.next_hops().iter().all(|hop| hop.remote != source.remote)
        };
        let is_claimed = |address| {
            contact
                .and_then(|contact| contact.uri.socket_address())
                .is_some_and(|claimed| claimed.ip() == address)
        };
        let trusted = self.trusts(Some(source));
        heard.confine(|address| {
            address != source.remote.ip() && (!trusted || (is_claimed(address) && is_direct()))
        });
        Ok(heard)
    }

    pub fn load_percent(&self) -> u8 {
        let sessions = (self.sessions * 100 / self.config.max_sessions.max(1)).min(100) as u8;
        sessions.max(self.media.used_percent())
    }

    pub fn require_room(&self) -> Result<(), Refusal> {
        let full = self.sessions >= self.config.max_sessions;
        if full { Err(Refusal::Overloaded(10, "The limit on sessions is reached")) } else { Ok(()) }
    }

    /// A plain phone publishes nothing, and has the defaults.
    pub fn settings_of(&self, user: &User) -> Option<Settings> {
        let published = self.presences.settings(&user.address, self.now.unix).cloned();
        published.or_else(|| user.plain_phone.then(Settings::default))
    }

    pub fn sessions_of(&self, user: &Address) -> u32 {
        self.engaged.get(user).copied().unwrap_or(0)
    }

    pub fn engage(&mut self, user: &Address) {
        *self.engaged.entry(user.clone()).or_default() += 1;
    }

    pub fn disengage(&mut self, user: &Address) {
        match self.engaged.get_mut(user) {
            Some(count @ 2..) => *count -= 1,
            _ => drop(self.engaged.remove(user)),
        }
    }

    /// Sends an INVITE to another of our own roles, and returns the sender's side of the call.
    pub fn hand_over(
        &mut self,
        invite: Request,
        decider: &Decider,
        caller: &Identity,
        to: Receiver,
    ) -> CallId {
        let (sender, receiver) = self.sip.invite_locally(invite);
        self.handoffs
            .insert(receiver, Handoff { decider: decider.clone(), caller: caller.clone(), sender, to });
        sender
    }

    pub fn accept(&mut self, call: CallId, response: Response, refresher: Refresher) {
        self.settle(call, response.status);
        self.sip.accept(call, response, refresher);
    }

    pub fn reject(&mut self, call: CallId, response: Response) {
        self.owners.remove(&call);
        self.settle(call, response.status);
        self.sip.reject(call, response);
    }

    pub fn refuse(&mut self, call: CallId, refusal: &Refusal, request: &Request) {
        tracing::debug!(call = ?request.headers.call_id(), "refused: {refusal:?}");
        self.reject(call, refusal.response(&self.config, &request.headers));
    }

    pub fn hang_up(&mut self, call: CallId, headers: Headers) {
        self.owners.remove(&call);
        self.settle(call, 480);
        self.sip.hang_up(call, headers);
    }

    pub fn answer(&mut self, id: RequestId, request: &Request, outcome: Result<Response, Refusal>) {
        let response = outcome.unwrap_or_else(|refusal| refusal.response(&self.config, &request.headers));
        self.sip.respond(id, response);
    }

    /// Reports the outcome of a call from the network, once.
    pub fn settle(&mut self, call: CallId, status: u16) {
        if let Some(Arrival { at, call_id, caller, target }) = self.arrivals.remove(&call) {
            self.tell(Event::CallSettled { call_id, caller, target, status, after: self.now.instant - at });
        }
    }

    /// The life to grant a registration, publication or subscription.
    pub fn lifetime(&self, asked: Option<u32>) -> Result<u32, Refusal> {
        let (shortest, longest) = (self.config.min_expires, self.config.max_expires);
        match asked.unwrap_or(shortest.max(3600)) {
            seconds if seconds > 0 && seconds < shortest => Err(Refusal::TooBrief(shortest)),
            seconds => Ok(seconds.min(longest)),
        }
    }
}
