//! Client transactions (RFC 3261 17.1), and CANCEL (9.1).

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use foldhash::HashMap;

use super::{Schedule, T2, TIMEOUT, TxId};
use crate::syntax::{hex_text, push_address};
use crate::timers::Lingering;
use crate::{Flow, Method, Request, Response, Timers, Transmit, Transport};

const MAGIC_COOKIE: &str = "z9hG4bK";
/// Timer C: an INVITE that only ever gets provisional responses is cancelled after this.
const LONGEST_RINGING: Duration = Duration::from_secs(181);
/// With another server to turn to, one that says nothing at all is given up after this.
const FAILOVER_TIME: Duration = Duration::from_secs(2);
/// A response that came just before its connection closed may still be waiting to be handled.
const LAST_RESPONSE_TIME: Duration = Duration::from_millis(250);
/// Answers from more forks than this are ignored.
const MAX_FORKS: usize = 8;

enum State {
    Waiting {
        request: Arc<Request>,
        bytes: Bytes,
        heard: bool,
        cancelled: bool,
        /// For the CANCEL (RFC 3326).
        reason: Option<Box<str>>,
    },
    /// An INVITE failed; this ACK answers each copy of the response.
    Completed(Bytes),
    /// An INVITE succeeded; each fork that answered has its To tag and ACK here.
    Accepted(Vec<(String, Transmit)>),
}

struct Client<P> {
    /// `None` if nobody waits for the outcome.
    purpose: Option<P>,
    flow: Flow,
    /// Where to try next, the first last.
    fallbacks: Vec<Flow>,
    attempt: u8,
    state: State,
    schedule: Schedule,
}

/// A response that the transaction's user must see. A timeout or a transport error makes one too.
pub(crate) struct Answer<P> {
    pub tx: TxId,
    pub purpose: P,
    pub flow: Flow,
    /// `None` for a further 2xx to an INVITE.
    pub request: Option<Arc<Request>>,
    pub response: Response,
}

pub(crate) struct Clients<P> {
    /// Boxed, because all calls wait while the table grows.
    all: HashMap<TxId, Box<Client<P>>>,
    timers: Timers<TxId>,
    lingering: Lingering<TxId>,
}

impl TxId {
    /// The branch is the id, so no index is needed. An INVITE and its CANCEL differ in the lowest bit.
    pub fn for_client(random: u64) -> Self {
        Self(random & !1)
    }

    fn of_cancel(self) -> Self {
        Self(self.0 | 1)
    }

    /// The id, and which attempt the response belongs to.
    fn of_response(response: &Response) -> Option<(Self, u8)> {
        let branch = response.headers.branch()?;
        let (id, attempt) = branch.strip_prefix(MAGIC_COOKIE)?.split_at_checked(16)?;
        let (id, attempt) = (
            Self(u64::from_str_radix(id, 16).ok()?),
            attempt.strip_prefix('.').map_or(Some(0), |number| number.parse().ok())?,
        );
        Some((if response.headers.cseq()?.1 == Method::Cancel { id.of_cancel() } else { id }, attempt))
    }

    /// Each attempt has a branch of its own (RFC 3263 4.3).
    pub fn via(self, flow: Flow, attempt: u8) -> String {
        let mut via = String::with_capacity(96);
        via.push_str(["SIP/2.0/UDP ", "SIP/2.0/TCP ", "SIP/2.0/TLS "][flow.local.transport as usize]);
        push_address(&mut via, flow.local.address);
        via.extend([";branch=", MAGIC_COOKIE, &hex_text(self.0)]);
        if attempt > 0 {
            via.extend([".", itoa::Buffer::new().format(attempt)]);
        }
        via + ";rport"
    }
}

impl<P: Copy> Clients<P> {
    pub fn new() -> Self {
        Self { all: HashMap::default(), timers: Timers::default(), lingering: Lingering::default() }
    }

    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn next_timeout(&self) -> Option<Instant> {
        self.timers.next().into_iter().chain(self.lingering.next()).min()
    }

    /// Sends a request, given with its bytes, whose top Via is `tx.via(flow, 0)`. If it gets nowhere,
    /// `fallbacks` are tried in order.
    pub fn start(
        &mut self,
        tx: TxId,
        (request, bytes): (Request, Bytes),
        (flow, mut fallbacks): (Flow, Vec<Flow>),
        purpose: Option<P>,
        now: Instant,
        out: &mut VecDeque<Transmit>,
    ) {
        fallbacks.reverse();
        let state = State::Waiting {
            request: Arc::new(request),
            bytes,
            heard: false,
            cancelled: false,
            reason: None,
        };
        self.all.insert(
            tx,
            Box::new(Client { purpose, flow, fallbacks, attempt: 0, state, schedule: Schedule::until(now) }),
        );
        self.transmit(tx, now, out);
    }

    fn transmit(&mut self, tx: TxId, now: Instant, out: &mut VecDeque<Transmit>) {
        let Some(Client { state: State::Waiting { request, bytes, .. }, flow, fallbacks, schedule, .. }) =
            self.all.get_mut(&tx).map(Box::as_mut)
        else {
            return;
        };

        out.push_back(Transmit { flow: *flow, bytes: bytes.clone() });
        *schedule = match request.method {
            _ if flow.is_reliable() => Schedule::until(now + TIMEOUT),
            Method::Invite => Schedule::repeating(now, TIMEOUT),
            _ => Schedule::repeating(now, T2),
        };
        if !flow.is_reliable() && !fallbacks.is_empty() {
            schedule.deadline = now + FAILOVER_TIME;
        }
        self.timers.set(tx, schedule.wake());
    }

    /// Returns whether there was another way to try.
    fn fall_back(&mut self, tx: TxId, now: Instant, out: &mut VecDeque<Transmit>) -> bool {
        let Some(Client {
            state: State::Waiting { request, bytes, heard, cancelled: false, .. },
            flow,
            fallbacks,
            attempt,
            ..
        }) = self.all.get_mut(&tx).map(Box::as_mut)
        else {
            return false;
        };
        let Some(next) = fallbacks.pop() else { return false };
        (*flow, *attempt, *heard) = (next, *attempt + 1, false);
        Arc::make_mut(request).headers.replace_first("Via", Some(&tx.via(next, *attempt)));
        *bytes = request.to_bytes();
        self.transmit(tx, now, out);
        true
    }

    /// Cancels an INVITE. The CANCEL is held until a provisional response has come.
    pub fn cancel(&mut self, tx: TxId, why: Option<&str>, now: Instant, out: &mut VecDeque<Transmit>) {
        if let Some(Client { state: State::Waiting { request, heard, cancelled, reason, .. }, .. }) =
            self.all.get_mut(&tx).map(Box::as_mut)
            && request.method == Method::Invite
            && !std::mem::replace(cancelled, true)
        {
            *reason = why.map(Box::from);
            if *heard {
                self.send_cancel(tx, now, out);
            }
        }
    }

    fn send_cancel(&mut self, tx: TxId, now: Instant, out: &mut VecDeque<Transmit>) {
        let Some(Client { state: State::Waiting { request, reason, .. }, flow, schedule, .. }) =
            self.all.get_mut(&tx).map(Box::as_mut)
        else {
            return;
        };
        *schedule = Schedule::until(now + TIMEOUT);
        self.timers.set(tx, schedule.wake());
        let (mut cancel, flow) = (companion(Method::Cancel, request, request.headers.get("To")), *flow);
        reason.iter().for_each(|reason| cancel.headers.push("Reason", reason));
        let bytes = cancel.to_bytes();
        self.start(tx.of_cancel(), (cancel, bytes), (flow, Vec::new()), None, now, out);
    }

    /// Keeps the ACK of a 2xx, to be repeated whenever the 2xx is.
    pub fn remember_ack(&mut self, tx: TxId, response: &Response, ack: Transmit) {
        if let Some(Client { state: State::Accepted(acks), .. }) = self.all.get_mut(&tx).map(Box::as_mut) {
            acks.push((response.headers.tag("To").unwrap_or_default().into_owned(), ack));
        }
    }

    pub fn has_heard(&self, tx: TxId) -> bool {
        self.all.get(&tx).is_some_and(|client| !matches!(client.state, State::Waiting { heard: false, .. }))
    }

    pub fn awaits(&self, response: &Response) -> bool {
        TxId::of_response(response).is_some_and(|(tx, _)| self.all.contains_key(&tx))
    }

    pub fn receive(
        &mut self,
        response: Response,
        now: Instant,
        out: &mut VecDeque<Transmit>,
    ) -> Option<Answer<P>> {
        let (tx, attempt) = TxId::of_response(&response)?;
        let client = self.all.get_mut(&tx)?;
        let (mut flow, purpose) = (client.flow, client.purpose);
        if attempt != client.attempt && tx != tx.of_cancel() {
            // A server that we had given up on. Only its success still matters, and must be acknowledged there.
            flow = response.source.filter(|_| response.is_success())?;
        }
        let request = match &client.state {
            State::Waiting { request, cancelled: false, .. }
                if response.status == 503
                    && client.fallbacks.last().is_some_and(|next| next.remote != flow.remote) =>
            {
                if request.method == Method::Invite {
                    out.push_back(Transmit {
                        flow,
                        bytes: companion(Method::Ack, request, response.headers.get("To")).to_bytes(),
                    });
                }
                self.fall_back(tx, now, out);
                return None;
            }
            State::Waiting { request, .. } => Some(request.clone()),
            State::Completed(ack) => {
                if response.status >= 300 {
                    out.push_back(Transmit { flow, bytes: ack.clone() });
                }
                return None;
            }
            State::Accepted(_) if !response.is_success() => return None,
            State::Accepted(acks) => {
                let tag = response.headers.tag("To").unwrap_or_default();
                let known = acks.iter().find(|(fork, _)| *fork == tag);
                if let Some((_, ack)) = known {
                    out.push_back(ack.clone());
                    // The ACK has not arrived, perhaps because its peer is now where this copy came from.
                    let elsewhere = response.source.filter(|source| source.remote != ack.flow.remote);
                    out.extend(elsewhere.map(|flow| Transmit { flow, bytes: ack.bytes.clone() }));
                }
                if known.is_some() || acks.len() >= MAX_FORKS {
                    return None;
                }
                None
            }
        };
        match &request {
            Some(request) if response.is_provisional() => self.proceed(tx, request, now, out),
            Some(request) => self.finish(tx, request, &response, now, out),
            None => {}
        }
        Some(Answer { tx, purpose: purpose?, flow, request, response })
    }

    fn proceed(&mut self, tx: TxId, request: &Request, now: Instant, out: &mut VecDeque<Transmit>) {
        let Some(Client { state: State::Waiting { heard, cancelled, .. }, schedule, .. }) =
            self.all.get_mut(&tx).map(Box::as_mut)
        else {
            return;
        };
        let first = !std::mem::replace(heard, true);
        if request.method != Method::Invite {
            schedule.gap = T2;
        } else if first && *cancelled {
            self.send_cancel(tx, now, out);
        } else if !*cancelled {
            *schedule = Schedule::until(now + LONGEST_RINGING);
            self.timers.set(tx, schedule.wake());
        }
    }

    fn finish(
        &mut self,
        tx: TxId,
        request: &Request,
        response: &Response,
        now: Instant,
        out: &mut VecDeque<Transmit>,
    ) {
        self.timers.cancel(&tx);
        let Some(client) = self.all.get_mut(&tx).filter(|_| request.method == Method::Invite) else {
            // Timer K is not needed: a response that matches nothing is dropped anyway.
            return drop(self.all.remove(&tx));
        };
        client.state = if response.is_success() {
            State::Accepted(Vec::new())
        } else {
            let ack = companion(Method::Ack, request, response.headers.get("To")).to_bytes();
            out.push_back(Transmit { flow: client.flow, bytes: ack.clone() });
            State::Completed(ack)
        };
        self.lingering.push(tx, now);
    }

    /// Runs due timers until one of them ends in a 408.
    pub fn poll_timeout(&mut self, now: Instant, out: &mut VecDeque<Transmit>) -> Option<Answer<P>> {
        while let Some(tx) = self.lingering.pop_due(now) {
            self.all.remove(&tx);
        }
        while let Some(tx) = self.timers.pop_due(now) {
            let Some(client) = self.all.get_mut(&tx) else { continue };
            let in_time = client.schedule.step(now);
            match &client.state {
                State::Waiting { bytes, .. } if in_time => {
                    out.push_back(Transmit { flow: client.flow, bytes: bytes.clone() });
                    self.timers.set(tx, client.schedule.wake());
                }
                State::Waiting { request, heard: true, cancelled: false, .. }
                    if request.method == Method::Invite =>
                {
                    self.cancel(tx, None, now, out);
                }
                _ => {
                    if let Some(answer) = self.give_up(tx, 408, now, out) {
                        return Some(answer);
                    }
                }
            }
        }
        None
    }

    /// Fails every request that could not be delivered to `remote` (RFC 3261 8.1.3.1).
    pub fn fail_towards(
        &mut self,
        transport: Transport,
        remote: SocketAddr,
        now: Instant,
        out: &mut VecDeque<Transmit>,
    ) -> Vec<Answer<P>> {
        let failed = self.unheard_towards(transport, remote);
        failed.into_iter().filter_map(|tx| self.give_up(tx, 503, now, out)).collect()
    }

    /// Has each request that may have been lost with a connection tried once more, on a new one.
    pub fn retry_towards(&mut self, transport: Transport, remote: SocketAddr, now: Instant) {
        for tx in self.unheard_towards(transport, remote) {
            let Some(client) = self.all.get_mut(&tx) else { continue };
            // A CANCEL has the branch of its INVITE, so it cannot have a second attempt.
            if client.attempt == 0 && client.fallbacks.is_empty() && tx != tx.of_cancel() {
                client.fallbacks.push(client.flow);
            }
            client.schedule = Schedule::until(now + LAST_RESPONSE_TIME);
            self.timers.set(tx, client.schedule.wake());
        }
    }

    /// Sends the unanswered requests that `wanted` picks to where their peer has moved.
    pub fn redirect(&mut self, wanted: impl Fn(P) -> bool, flow: Flow, out: &mut VecDeque<Transmit>) {
        for tx in self.timers.keys() {
            if let Some(client) = self.all.get_mut(tx)
                && let State::Waiting { bytes, .. } = &client.state
                && client.purpose.is_some_and(&wanted)
                && client.flow.local == flow.local
                && std::mem::replace(&mut client.flow, flow).remote != flow.remote
            {
                out.push_back(Transmit { flow, bytes: bytes.clone() });
            }
        }
    }

    /// The callee of an INVITE that is ringing has moved, so its CANCEL, its ACK and its dialog go to `flow`.
    pub fn follow(&mut self, tx: TxId, flow: Flow) {
        if let Some(client) =
            self.all.get_mut(&tx).filter(|client| matches!(client.state, State::Waiting { heard: true, .. }))
        {
            client.flow = flow;
        }
    }

    /// Only those that wait have a timer, and they are few beside those that linger.
    fn unheard_towards(&self, transport: Transport, remote: SocketAddr) -> Vec<TxId> {
        let goes_there = |tx: &TxId| {
            self.all.get(tx).is_some_and(|client| {
                (client.flow.local.transport, client.flow.remote) == (transport, remote)
            })
        };
        self.timers.keys().copied().filter(|tx| goes_there(tx) && !self.has_heard(*tx)).collect()
    }

    fn give_up(
        &mut self,
        tx: TxId,
        status: u16,
        now: Instant,
        out: &mut VecDeque<Transmit>,
    ) -> Option<Answer<P>> {
        if self.fall_back(tx, now, out) {
            return None;
        }
        let Client { purpose, flow, state: State::Waiting { request, .. }, .. } = self.remove(tx)? else {
            return None;
        };
        Some(Answer { tx, purpose: purpose?, flow, request: Some(request), response: Response::new(status) })
    }

    fn remove(&mut self, tx: TxId) -> Option<Client<P>> {
        self.timers.cancel(&tx);
        self.all.remove(&tx).map(|client| *client)
    }
}

/// The CANCEL or the failure's ACK that goes with an INVITE (RFC 3261 9.1, 17.1.1.3).
fn companion(method: Method, invite: &Request, to: Option<&str>) -> Request {
    let mut request = Request::new(method.clone(), invite.uri.clone())
        .with("Via", invite.headers.list("Via").next().unwrap_or_default())
        .with("Max-Forwards", 70)
        .with("To", to.unwrap_or_default())
        .with("CSeq", format_args!("{} {method}", invite.headers.sequence()));
    request.headers.copy(&invite.headers, &["From", "Call-ID", "Route", "Resource-Priority"]);
    request
}
