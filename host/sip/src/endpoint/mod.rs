//! A SIP element: user agent, and record-routing proxy where asked.
//!
//! The user writes only the headers that mean something to it. The endpoint adds Via, tags, Call-ID,
//! CSeq and routes, and deals with retransmission, ACK, CANCEL, PRACK, glare and session timers.

mod answering;
mod best_effort;
mod calling;
mod established;
mod event;
mod liveness;
mod local;
mod modifying;
mod proxy;
mod receiving;
mod replacing;
mod session_timer;
mod subscribing;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

pub use self::event::{CallEvent, CallId, Ending, Event, PhoneNews, RequestId, Sign, Stranger};

pub use self::session_timer::Refresher;
use crate::digest::Login;
use crate::fingerprint::Fingerprints;
use crate::syntax::hex_text;
use crate::transaction::{Answer, Clients, Servers, TxId};
use crate::{Flow, Headers, Listener, Method, Request, Response, Timers, Transmit, Transport, Uri};

/// A larger request goes over TCP (RFC 3261 18.1.1).
const LARGEST_DATAGRAM: usize = 1300;

/// What this endpoint tells its peers about itself.
#[derive(Clone, Debug)]
pub struct Capabilities {
    /// The value of User-Agent and Server.
    pub product: String,
    pub methods: Vec<Method>,
    /// Option tags that a request may Require.
    pub options: Vec<&'static str>,
    /// The Supported header of our INVITEs.
    pub advertised: &'static str,
    /// The session interval that we ask for, in seconds (RFC 4028).
    pub session_seconds: u32,
}

enum Call {
    Calling(calling::Calling),
    Answering(Box<answering::Answering>),
    Established(Box<established::Established>),
    Local(local::Link),
    Forwarding(proxy::Forwarding),
    /// With the headers of our SUBSCRIBE.
    Subscribing(Box<Headers>),
}

/// Who waits for a client transaction.
#[derive(Clone, Copy, Debug)]
enum Purpose {
    Standalone(RequestId),
    Invite(CallId),
    Subscribe(CallId),
    Modify(CallId),
    InDialog(CallId),
    Probe(CallId),
    /// We are the proxy, and responses go up this server transaction.
    Relay {
        upstream: TxId,
        dialog: CallId,
        branch: Option<CallId>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Timer {
    RepeatProvisional,
    Refresh,
    Expire,
    RetryOffer,
    ForgetRelay,
    Probe,
    Silent,
}

pub struct Endpoint {
    capabilities: Capabilities,
    allow: String,
    listeners: Vec<Listener>,
    /// The Record-Route value of each.
    own_routes: Vec<(Listener, String)>,
    next_hops: Vec<Flow>,
    login: Option<Login>,
    /// Whose P-Asserted-Identity is believed.
    trusts: Box<dyn Fn(Flow) -> bool + Send>,
    now: Instant,
    random: StdRng,
    clients: Clients<Purpose>,
    servers: Servers,
    calls: HashMap<CallId, Call>,
    local_requests: HashMap<RequestId, CallId>,
    relays: proxy::Relays,
    /// How long a call's peer may give no sign of life.
    silence_limit: Option<Duration>,
    probes: HashMap<CallId, liveness::Probe>,
    timers: Timers<(CallId, Timer)>,
    transmits: VecDeque<Transmit>,
    events: VecDeque<Event>,
}

impl Endpoint {
    /// `seed` makes the tags and branches, so outside tests it must be unguessable.
    ///
    /// # Panics
    /// If there is no listener.
    pub fn new(capabilities: Capabilities, listeners: Vec<Listener>, seed: [u8; 32], now: Instant) -> Self {
        assert!(!listeners.is_empty(), "an endpoint needs an address of its own");
        let mut random = StdRng::from_seed(seed);
        let fingerprints = Fingerprints::new(random.random());
        Self {
            allow: capabilities.methods.iter().map(Method::as_str).collect::<Vec<_>>().join(", "),
            capabilities,
            own_routes: listeners.iter().map(|listener| (*listener, proxy::route_to(*listener))).collect(),
            listeners,
            next_hops: Vec::new(),
            login: None,
            trusts: Box::new(|_| true),
            now,
            random,
            clients: Clients::new(),
            servers: Servers::new(fingerprints.clone()),
            calls: HashMap::default(),
            local_requests: HashMap::default(),
            relays: proxy::Relays::new(fingerprints),
            silence_limit: None,
            probes: HashMap::default(),
            timers: Timers::default(),
            transmits: VecDeque::new(),
            events: VecDeque::new(),
        }
    }

    /// Moves the clock on, and runs the timers that are due.
    pub fn advance(&mut self, now: Instant) {
        self.now = now;
        while let Some(answer) = self.clients.poll_timeout(now, &mut self.transmits) {
            self.on_answer(answer);
        }
        while let Some(call) = self.servers.poll_timeout(now, &mut self.transmits) {
            self.lose(call);
        }
        while let Some(dialog) = self.relays.ended.pop_due(now) {
            self.relays.remove(dialog, &mut self.timers);
        }
        while let Some((call, timer)) = self.timers.pop_due(now) {
            match timer {
                Timer::RepeatProvisional => self.repeat_provisional(call),
                Timer::Refresh => self.refresh(call),
                Timer::Expire => self.lose(call),
                Timer::RetryOffer => self.resume_offers(call),
                Timer::ForgetRelay => self.end_relay(call, Ending::Lost),
                Timer::Probe => self.probe(call),
                Timer::Silent => self.abandon(call),
            }
        }
    }

    /// Reports that nothing can be delivered to `remote`.
    pub fn transport_failed(&mut self, transport: Transport, remote: SocketAddr) {
        for answer in self.clients.fail_towards(transport, remote, self.now, &mut self.transmits) {
            self.on_answer(answer);
        }
    }

    /// Reports that the connection with `remote` has closed. What has had no answer on it is sent once more.
    pub fn connection_closed(&mut self, transport: Transport, remote: SocketAddr) {
        self.clients.retry_towards(transport, remote, self.now);
    }

    pub fn next_timeout(&self) -> Option<Instant> {
        [
            self.clients.next_timeout(),
            self.servers.next_timeout(),
            self.timers.next(),
            self.relays.ended.next(),
        ]
        .into_iter()
        .flatten()
        .min()
    }

    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.transmits.pop_front()
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// How many transactions, calls and proxied dialogs are held.
    pub fn held(&self) -> usize {
        self.clients.len()
            + self.servers.len()
            + self.calls.len()
            + self.local_requests.len()
            + self.relays.len()
            + self.probes.len()
    }

    /// The servers that stand for one next hop, in order. A request to one that fails goes to the others,
    /// and one that answers moves to the front.
    pub fn set_next_hops(&mut self, flows: Vec<Flow>) {
        self.next_hops = flows;
    }

    pub fn next_hops(&self) -> &[Flow] {
        &self.next_hops
    }

    /// Says whose P-Asserted-Identity is believed. Anyone else's arrives as P-Preferred-Identity (RFC 3325 5).
    pub fn trust(&mut self, trusts: impl Fn(Flow) -> bool + Send + 'static) {
        self.trusts = Box::new(trusts);
    }

    /// Answers digest challenges to requests outside a dialog, and to re-INVITE and UPDATE.
    pub fn log_in(&mut self, username: &str, password: &str) {
        self.login = Some(Login::new(username, password));
    }

    pub fn listeners(&self) -> &[Listener] {
        &self.listeners
    }

    /// A URI that reaches us from the far end of `flow`, for a Contact header.
    pub fn own_uri(&self, user: &str, flow: Option<Flow>) -> Uri {
        crate::dialog::own_uri(user, flow, &self.listeners)
    }

    /// The way to a `contact` that the sender of `request` gave for itself.
    pub fn flow_to_sender(&self, request: &Request, contact: &Uri) -> Option<Flow> {
        let source = request.source?;
        Some(source.toward(contact, || request.headers.is_truthful(source), &self.listeners))
    }

    /// A fresh unguessable token.
    pub fn token(&mut self) -> String {
        hex_text(self.random.random()).into()
    }

    /// Sends a request outside any dialog. It needs From and To, and may set Call-ID and CSeq.
    pub fn request(&mut self, mut request: Request, flow: Flow) -> RequestId {
        let tag = self.new_call_id();
        self.originate(&mut request, tag);
        self.start(request, flow, Some(Purpose::Standalone(RequestId(tag.0))));
        RequestId(tag.0)
    }

    /// Answers a request that an event brought.
    pub fn respond(&mut self, id: RequestId, mut response: Response) {
        if self.local_requests.contains_key(&id) {
            return self.respond_locally(id, response);
        }
        self.complete_in_dialog(TxId(id.0), &mut response);
        self.reply(TxId(id.0), response);
    }

    /// Ends a call in whatever state it is, and reports nothing more of it. A BYE gets `headers`, and a CANCEL their Reason.
    pub fn hang_up(&mut self, call: CallId, headers: Headers) {
        self.events.retain(|event| match event {
            // A request still needs its answer.
            Event::Call(id, CallEvent::Request(..) | CallEvent::Refresh(..)) if *id == call => true,
            Event::Call(id, _) => *id != call,
            _ => true,
        });
        match self.calls.get(&call) {
            Some(
                &Call::Calling(calling::Calling { tx, .. }) | &Call::Forwarding(proxy::Forwarding { tx, .. }),
            ) => {
                self.calls.remove(&call);
                self.clients.cancel(tx, headers.get("Reason"), self.now, &mut self.transmits);
            }
            Some(Call::Answering(_)) => self.reject(call, Response::new(480)),
            Some(Call::Subscribing(_)) => drop(self.calls.remove(&call)),
            Some(Call::Established(_)) => self.say_bye(call, headers),
            Some(Call::Local(_)) => self.hang_up_locally(call, headers),
            None if self.relays.has_had_bye(call) => {}
            None => {
                self.stop_watching(call);
                self.relays.remove(call, &mut self.timers);
            }
        }
    }

    /// An id that no call has, to hold the place of one that is yet to be made.
    pub fn unused_call_id(&mut self) -> CallId {
        self.new_call_id()
    }

    fn new_call_id(&mut self) -> CallId {
        // With the top bit set, it is never a stateless response's tag.
        CallId(self.random.random::<u64>() | 1 << 63)
    }

    fn tell(&mut self, call: CallId, event: CallEvent) {
        self.events.push_back(Event::Call(call, event));
    }

    /// Fills in what a request that belongs to no dialog needs (RFC 3261 8.1.1).
    fn originate(&mut self, request: &mut Request, tag: CallId) {
        let from = request.headers.get("From").unwrap_or("<sip:anonymous@anonymous.invalid>");
        let (from, headers) = ([from, ";tag=", &hex_text(tag.0)].concat(), &mut request.headers);
        headers.set("From", from);
        headers.set_if_absent("To", format_args!("<{}>", request.uri));
        if !headers.has("Call-ID") {
            headers
                .push_pieces("Call-ID", &[&hex_text(self.random.random()), &hex_text(self.random.random())]);
        }
        headers.set_if_absent("CSeq", format_args!("1 {}", request.method));
        headers.set_if_absent("Max-Forwards", "70");
        headers.set_if_absent("User-Agent", self.capabilities.product.as_str());
        self.sign(request);
    }

    /// With the last challenge's nonce, so that a call does not wait a round trip for a new one.
    fn sign(&mut self, request: &mut Request) {
        let cnonce = self.login.is_some().then(|| self.token());
        self.login.iter_mut().zip(cnonce).for_each(|(login, cnonce)| login.sign(request, &cnonce));
    }

    /// The request again, if its response is a challenge that we can answer.
    fn with_credentials(&mut self, answer: &Answer<Purpose>) -> Option<Request> {
        let (request, cnonce) = (answer.request.as_deref()?, self.token());
        let login = self.login.as_mut()?;
        let mut again = login.take_challenge(request, &answer.response).then(|| renewed(request))?;
        login.sign(&mut again, &cnonce);
        Some(again)
    }

    fn start(&mut self, request: Request, flow: Flow, purpose: Option<Purpose>) -> TxId {
        let (tx, mut request) = self.add_via(request, flow);
        let mut bytes = request.to_bytes();
        let (first, fallbacks) = self.ways(&request, bytes.len(), flow);
        if first != flow {
            request.headers.replace_first("Via", Some(&tx.via(first, 0)));
            bytes = request.to_bytes();
        }
        self.clients.start(tx, (request, bytes), (first, fallbacks), purpose, self.now, &mut self.transmits);
        tx
    }

    /// The flow to try first, and those to try after it.
    fn ways(&self, request: &Request, size: usize, flow: Flow) -> (Flow, Vec<Flow>) {
        let to_next_hop = self.next_hops.contains(&flow);
        let others = self
            .next_hops
            .iter()
            .filter(|other| to_next_hop && **other != flow && request.headers.tag("To").is_none());
        let others = others.copied().collect();
        if flow.is_reliable() || size <= LARGEST_DATAGRAM {
            return (flow, others);
        }
        // RFC 3261 18.1.1. A peer behind NAT could not be connected to, and trying would only delay the call.
        let named = request.headers.address("Route").map_or_else(|| request.uri.clone(), |route| route.uri);
        let reachable = to_next_hop || named.socket_address() == Some(flow.remote);
        match Flow::to(flow.remote, Transport::Tcp, &self.listeners).filter(|_| reachable) {
            Some(over_tcp) => (over_tcp, [vec![flow], others].concat()),
            None => (flow, others),
        }
    }

    fn add_via(&mut self, mut request: Request, flow: Flow) -> (TxId, Request) {
        let tx = TxId::for_client(self.random.random());
        request.headers.push_front("Via", tx.via(flow, 0));
        (tx, request)
    }

    fn reply(&mut self, tx: TxId, mut response: Response) {
        response.headers.set_if_absent("Server", self.capabilities.product.as_str());
        self.servers.respond(tx, response, self.now, &mut self.transmits);
    }

    fn on_answer(&mut self, answer: Answer<Purpose>) {
        let has_answered = answer.response.source.is_some() && answer.response.status != 503;
        if let Some(position) = self.next_hops.iter().position(|hop| has_answered && *hop == answer.flow) {
            self.next_hops[..=position].rotate_right(1);
        }
        if answer.response.status == 100 {
            return;
        }
        let id = RequestId(answer.tx.0);
        if let Purpose::Modify(call) | Purpose::InDialog(call) = answer.purpose
            && liveness::shows_life(&answer.response)
        {
            self.note_life(call);
        }
        match answer.purpose {
            Purpose::Probe(call) => self.on_probe_answer(call, &answer),
            Purpose::Invite(call) => self.on_invite_answer(call, answer),
            Purpose::Modify(call) => self.on_modify_answer(call, answer),
            Purpose::Relay { upstream, dialog, branch } => {
                self.on_relayed_answer(upstream, dialog, branch, answer)
            }
            _ if answer.response.is_provisional() => {}
            Purpose::Subscribe(call) => self.on_subscribe_answer(call, answer),
            Purpose::Standalone(id) => match self.with_credentials(&answer) {
                Some(again) => {
                    self.start(again, answer.flow, Some(answer.purpose));
                }
                None => self.events.push_back(Event::Response(id, answer.response)),
            },
            Purpose::InDialog(call) if self.live(call).is_some() => {
                self.tell(call, CallEvent::Response(id, answer.response));
            }
            Purpose::InDialog(_) => {}
        }
    }
}

/// A request as a new transaction of the same call (RFC 3261 8.1.3.5).
fn renewed(request: &Request) -> Request {
    let mut again = request.clone();
    again.headers.remove("Via");
    again.headers.set("CSeq", format_args!("{} {}", request.headers.sequence() + 1, request.method));
    again
}
