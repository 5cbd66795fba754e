//! Server transactions (RFC 3261 17.2). They also repeat a 2xx until its ACK comes (13.3.1.4).

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use foldhash::{HashMap, HashSet};

use super::{Schedule, T2, T4, TIMEOUT, TxId};
use crate::dialog::Tags;
use crate::fingerprint::Fingerprints;
use crate::syntax::hex_text;
use crate::timers::Lingering;
use crate::{CallId, Flow, Headers, Method, Request, Response, Timers, Transmit};

/// How long an INVITE may go unanswered before it gets 100 Trying.
const TRYING_DELAY: Duration = Duration::from_millis(200);

enum State {
    /// No final response yet.
    Open(Arc<Request>),
    /// A final response that is repeated only when the request is.
    Completed,
    /// A failure to an INVITE, repeated until its ACK.
    Rejected,
    /// Our 2xx to an INVITE, repeated until the dialog reports its ACK.
    Accepted,
    /// Only absorbs late copies.
    Confirmed,
}

struct Server {
    /// Of an initial INVITE; see `Marks`.
    identity: Option<u64>,
    flow: Flow,
    /// The To tag of our responses: the call's id, if there is a call.
    tag: CallId,
    state: State,
    last_response: Option<Bytes>,
    schedule: Schedule,
}

/// Who made a response.
#[derive(Clone, Copy, PartialEq)]
enum Author {
    Us,
    Downstream,
}

/// What a new request is known by.
#[derive(Clone, Copy)]
pub(crate) struct Marks {
    pub tx: TxId,
    /// For an initial INVITE: what a copy that came by another path would share with it.
    identity: Option<u64>,
}

/// How a request relates to the transactions that exist.
pub(crate) enum Arrival {
    New(Marks),
    /// A copy, or the ACK of a failure: already dealt with.
    Absorbed,
}

pub(crate) struct Servers {
    /// Boxed, because all calls wait while the table grows.
    all: HashMap<TxId, Box<Server>>,
    invites: HashSet<u64>,
    fingerprints: Fingerprints,
    timers: Timers<TxId>,
    lingering: Lingering<TxId>,
}

/// Ties a response to a request's headers, and picks its way back (RFC 3261 8.2.6.2, 18.2.2).
pub(crate) fn complete(response: Response, request: &Headers, source: Flow, tag: CallId) -> Transmit {
    Transmit { flow: way_back(request, source), bytes: tied(response, request, tag) }
}

fn tied(mut response: Response, request: &Headers, tag: CallId) -> Bytes {
    let mut headers = Headers::roomy();
    headers.copy(request, &["Via", "From"]);
    match request.get("To") {
        Some(to) if response.status > 100 && request.tag("To").is_none() => {
            headers.push_pieces("To", &[to, ";tag=", &hex_text(tag.0)]);
        }
        _ => headers.copy(request, &["To"]),
    }
    headers.copy(request, &["Call-ID", "CSeq"]);
    if (101..300).contains(&response.status) && response.headers.has("Contact") {
        let makes_dialog = |(_, method)| matches!(method, Method::Invite | Method::Subscribe | Method::Refer);
        if request.cseq().is_some_and(makes_dialog) {
            headers.copy(request, &["Record-Route"]);
        }
    }
    headers.append(response.headers);
    response.headers = headers;
    response.to_bytes()
}

fn way_back(request: &Headers, source: Flow) -> Flow {
    match request.top_via() {
        // `received` means that the sender is behind NAT or asked for rport.
        Some(via) if !source.is_reliable() && !via.params.has("received") => {
            Flow::new(source.local, SocketAddr::new(source.remote.ip(), via.port))
        }
        _ => source,
    }
}

impl Servers {
    pub fn new(fingerprints: Fingerprints) -> Self {
        let (all, invites, timers, lingering) = Default::default();
        Self { all, invites, fingerprints, timers, lingering }
    }

    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn next_timeout(&self) -> Option<Instant> {
        self.timers.next().into_iter().chain(self.lingering.next()).min()
    }

    /// The sent-by is left out, because clients behind NAT change it between INVITE and CANCEL.
    /// Call-ID, From tag and CSeq keep apart senders whose branches are not unique.
    fn id(&self, headers: &Headers, tags: &Tags<'_>, method: &Method) -> TxId {
        let branch = headers.branch().unwrap_or_default();
        TxId(self.fingerprints.of(headers.sequence(), [method.as_str(), &branch, &tags.from, tags.call_id]))
    }

    pub fn sort(
        &mut self,
        request: &Request,
        tags: &Tags<'_>,
        now: Instant,
        out: &mut VecDeque<Transmit>,
    ) -> Arrival {
        let (is_ack, headers) = (request.method == Method::Ack, &request.headers);
        let tx = self.id(headers, tags, if is_ack { &Method::Invite } else { &request.method });
        let Some(server) = self.all.get(&tx) else {
            // The Request-URI counts, since a proxy may fork one INVITE to several of our users.
            let identity = (request.method == Method::Invite && tags.to.is_none()).then(|| {
                self.fingerprints.of(headers.sequence(), [tags.call_id, &tags.from, request.uri.as_str()])
            });
            return Arrival::New(Marks { tx, identity });
        };
        match server.state {
            State::Rejected if is_ack => {
                self.confirm(tx, now);
                self.timers.set(tx, now + T4);
            }
            // Old senders give the ACK of a 2xx the INVITE's branch.
            State::Accepted | State::Completed if is_ack => {
                return Arrival::New(Marks { tx, identity: None });
            }
            _ if is_ack => {}
            State::Open(_) if server.last_response.is_none() => self.send_trying(tx, out),
            _ => out.extend(server.last_response.clone().map(|bytes| Transmit { flow: server.flow, bytes })),
        }
        Arrival::Absorbed
    }

    /// Whether an INVITE is one that we have already, by another path or round a loop (8.2.2.2).
    pub fn is_merged(&self, marks: Marks) -> bool {
        marks.identity.is_some_and(|identity| self.invites.contains(&identity))
    }

    pub fn start(
        &mut self,
        Marks { tx, identity }: Marks,
        request: Arc<Request>,
        source: Flow,
        tag: CallId,
        now: Instant,
    ) {
        let schedule =
            Schedule::until(now + if request.method == Method::Invite { TRYING_DELAY } else { TIMEOUT });
        self.timers.set(tx, schedule.wake());
        self.invites.extend(identity);
        let (flow, state) = (way_back(&request.headers, source), State::Open(request));
        self.all.insert(tx, Box::new(Server { identity, flow, tag, state, last_response: None, schedule }));
    }

    /// The INVITE that a CANCEL is for, with the To tag of its responses.
    pub fn cancelled_by(&self, cancel: &Headers, tags: &Tags<'_>) -> Option<(TxId, CallId)> {
        let tx = self.id(cancel, tags, &Method::Invite);
        Some((tx, self.all.get(&tx)?.tag))
    }

    /// The request, while it has no final response.
    pub fn open_request(&self, tx: TxId) -> Option<&Arc<Request>> {
        match &self.all.get(&tx)?.state {
            State::Open(request) => Some(request),
            _ => None,
        }
    }

    pub fn tag(&self, tx: TxId) -> Option<CallId> {
        self.all.get(&tx).map(|server| server.tag)
    }

    /// Sends a response of our own. After a final one, any other is dropped.
    pub fn respond(&mut self, tx: TxId, response: Response, now: Instant, out: &mut VecDeque<Transmit>) {
        let Some(Server { state: State::Open(request), tag, .. }) = self.all.get(&tx).map(Box::as_ref) else {
            return;
        };
        let status = response.status;
        let bytes = tied(response, &request.headers, *tag);
        self.send(tx, status, bytes, Author::Us, now, out);
    }

    /// Passes on a response as a proxy, which leaves the repeating of a 2xx to its sender.
    pub fn relay(&mut self, tx: TxId, response: &Response, now: Instant, out: &mut VecDeque<Transmit>) {
        match self.all.get(&tx).map(Box::as_ref) {
            Some(Server { state: State::Open(_), .. }) => {
                self.send(tx, response.status, response.to_bytes(), Author::Downstream, now, out);
            }
            Some(Server { flow, .. }) if response.is_success() => {
                out.push_back(Transmit { flow: *flow, bytes: response.to_bytes() });
            }
            _ => {}
        }
    }

    fn send(
        &mut self,
        tx: TxId,
        status: u16,
        bytes: Bytes,
        author: Author,
        now: Instant,
        out: &mut VecDeque<Transmit>,
    ) {
        let Some(server) = self.all.get_mut(&tx) else { return };
        let is_invite = matches!(&server.state, State::Open(request) if request.method == Method::Invite);
        // Behind a relayed 2xx a copy of the INVITE is only absorbed (RFC 6026 7.1).
        let is_relayed_success = is_invite && (200..300).contains(&status) && author == Author::Downstream;
        server.last_response = (!is_relayed_success).then(|| bytes.clone());
        out.push_back(Transmit { flow: server.flow, bytes });
        server.state = match status {
            ..200 if is_invite => return self.timers.cancel(&tx),
            ..200 => return,
            _ if !is_invite || is_relayed_success => State::Completed,
            200..300 => State::Accepted,
            _ => State::Rejected,
        };
        server.schedule = match server.state {
            State::Completed => return self.linger(tx, now),
            State::Rejected if server.flow.is_reliable() => Schedule::until(now + TIMEOUT),
            _ => Schedule::repeating(now, T2),
        };
        self.timers.set(tx, server.schedule.wake());
    }

    fn linger(&mut self, tx: TxId, now: Instant) {
        self.timers.cancel(&tx);
        self.lingering.push(tx, now);
    }

    /// The sender of a request has moved, so its responses go to `flow`.
    pub fn follow(&mut self, tx: TxId, flow: Flow) {
        self.all.entry(tx).and_modify(|server| server.flow = flow);
    }

    /// Sends the last provisional response again (RFC 3262 3).
    pub fn repeat(&self, tx: TxId, out: &mut VecDeque<Transmit>) {
        if let Some(Server { flow, last_response: Some(bytes), .. }) = self.all.get(&tx).map(Box::as_ref) {
            out.push_back(Transmit { flow: *flow, bytes: bytes.clone() });
        }
    }

    fn send_trying(&mut self, tx: TxId, out: &mut VecDeque<Transmit>) {
        if let Some(Server { state: State::Open(request), flow, tag, last_response, .. }) =
            self.all.get_mut(&tx).map(Box::as_mut)
            && request.method == Method::Invite
        {
            let trying = complete(Response::new(100), &request.headers, *flow, *tag);
            *last_response = Some(trying.bytes.clone());
            out.push_back(trying);
            self.timers.cancel(&tx);
        }
    }

    /// Stops repeating a 2xx.
    pub fn acknowledge(&mut self, tx: TxId, now: Instant) {
        if let Some(Server { state: State::Accepted, .. }) = self.all.get(&tx).map(Box::as_ref) {
            self.confirm(tx, now);
            self.linger(tx, now);
        }
    }

    fn confirm(&mut self, tx: TxId, now: Instant) {
        let Some(server) = self.all.get_mut(&tx) else { return };
        (server.state, server.last_response, server.schedule) =
            (State::Confirmed, None, Schedule::until(now));
    }

    fn remove(&mut self, tx: TxId) -> Option<Box<Server>> {
        let server = self.all.remove(&tx)?;
        if let Some(identity) = server.identity {
            self.invites.remove(&identity);
        }
        Some(server)
    }

    /// Runs due timers until one shows that a call's 2xx was never acknowledged.
    pub fn poll_timeout(&mut self, now: Instant, out: &mut VecDeque<Transmit>) -> Option<CallId> {
        while let Some(tx) = self.lingering.pop_due(now) {
            self.remove(tx);
        }
        while let Some(tx) = self.timers.pop_due(now) {
            let Some(server) = self.all.get_mut(&tx) else { continue };
            if matches!(&server.state, State::Open(request) if request.method == Method::Invite) {
                self.send_trying(tx, out);
            } else if server.schedule.step(now) {
                self.timers.set(tx, server.schedule.wake());
                self.repeat(tx, out);
            } else if let Some(server) =
                self.remove(tx).filter(|server| matches!(server.state, State::Accepted))
            {
                return Some(server.tag);
            }
        }
        None
    }
}
