//! A stateful, record-routing proxy (RFC 3261 section 16) for the requests that the user forwards.
//!
//! Requests in a proxied dialog only ever go to its other end, whatever their Route says.

use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

use super::{Call, CallEvent, CallId, Ending, Endpoint, Purpose, RequestId, Timer};
use crate::dialog::{Tags, flow_to_answerer, flow_to_caller};
use crate::fingerprint::Fingerprints;
use crate::timers::Lingering;
use crate::transaction::{Answer, TIMEOUT, TxId};
use crate::{Flow, Headers, Listener, Method, NameAddr, Request, Response, Timers, Transmit, Uri};

/// How long a dialog that has no session timer is remembered after its last sign of life.
const UNTIMED_DIALOG: Duration = Duration::from_secs(12 * 3600);
const MAX_EARLY_DIALOGS: usize = 8;

/// The branch of an INVITE that we forwarded.
pub(super) struct Forwarding {
    pub tx: TxId,
    /// Added to each response that goes upstream.
    extra: Headers,
}

struct Relay {
    upstream: Flow,
    downstream: Flow,
    keys: Vec<u64>,
    /// Of the headers that `downstream` and the last key were read from, which a 2xx mostly repeats.
    learnt_from: u64,
    /// The user has seen the call answered, and must hear of its end.
    answered: bool,
    has_had_bye: bool,
}

pub(super) struct Relays {
    all: HashMap<CallId, Box<Relay>>,
    index: HashMap<u64, CallId>,
    fingerprints: Fingerprints,
    /// Those that have had their BYE. The ACK may still be on its way behind it.
    pub ended: Lingering<CallId>,
}

/// A request's proxied dialog, and whether the caller sent it.
#[derive(Clone, Copy)]
pub(super) struct Hop {
    dialog: CallId,
    from_caller: bool,
}

impl Relays {
    pub fn new(fingerprints: Fingerprints) -> Self {
        Self { all: HashMap::default(), index: HashMap::default(), fingerprints, ended: Lingering::default() }
    }

    pub fn len(&self) -> usize {
        self.all.len()
    }

    fn key(&self, call_id: &str, caller: &str, callee: &str) -> u64 {
        self.fingerprints.of(0, [call_id, caller, callee])
    }

    /// For a request from the caller, or a response to one.
    fn key_of(&self, headers: &Headers) -> u64 {
        let Tags { call_id, from, to } = Tags::of(headers);
        self.key(call_id, &from, &to.unwrap_or_default())
    }

    pub fn dialog_of(&self, Tags { call_id, from, to }: &Tags<'_>) -> Option<Hop> {
        let to = to.as_deref().filter(|_| !self.all.is_empty())?;
        let find = |caller, callee, from_caller| {
            self.index.get(&self.key(call_id, caller, callee)).map(|&dialog| Hop { dialog, from_caller })
        };
        // A NOTIFY may come before the response that gives the notifier's tag.
        find(from, to, true).or_else(|| find(to, from, false)).or_else(|| find(to, "", false))
    }

    fn learn(&mut self, dialog: CallId, key: u64) {
        if let Some(relay) = self.all.get_mut(&dialog).filter(|relay| !relay.keys.contains(&key)) {
            if relay.keys.len() > MAX_EARLY_DIALOGS {
                self.index.remove(&relay.keys.remove(0));
            }
            relay.keys.push(key);
            self.index.insert(key, dialog);
        }
    }

    pub fn has_had_bye(&self, dialog: CallId) -> bool {
        self.all.get(&dialog).is_some_and(|relay| relay.has_had_bye)
    }

    pub fn remove(&mut self, dialog: CallId, timers: &mut Timers<(CallId, Timer)>) {
        let Some(relay) = self.all.remove(&dialog) else { return };
        timers.cancel(&(dialog, Timer::ForgetRelay));
        for key in relay.keys {
            self.index.remove(&key);
        }
    }
}

impl Endpoint {
    /// Forwards an unanswered call's INVITE, as the user has edited it. Returns the new branch.
    ///
    /// Provisional and 2xx responses go upstream by themselves, with `extra` added. After `Failed` on
    /// the branch, `call` is still unanswered. After `Answered` the branch is gone, and `call` gets
    /// only `Ended`.
    pub fn forward(&mut self, call: CallId, invite: Request, flow: Flow, extra: Headers) -> Option<CallId> {
        let Some(Call::Answering(answering)) = self.calls.get(&call) else { return None };
        let (upstream, branch) = (answering.tx, self.new_call_id());
        let tx = self.forward_initial(upstream, call, Some(branch), invite, flow)?;
        self.calls.insert(branch, Call::Forwarding(Forwarding { tx, extra }));
        Some(branch)
    }

    /// Forwards a SUBSCRIBE or REFER, and from then on everything in the dialog that it makes.
    pub fn forward_request(&mut self, id: RequestId, request: Request, flow: Flow) {
        let (dialog, first_notify) = (self.new_call_id(), self.relays.key_of(&request.headers));
        if self.forward_initial(TxId(id.0), dialog, None, request, flow).is_some() {
            self.relays.learn(dialog, first_notify);
            self.timers.set((dialog, Timer::ForgetRelay), self.now + TIMEOUT * 2);
        }
    }

    fn forward_initial(
        &mut self,
        upstream: TxId,
        dialog: CallId,
        branch: Option<CallId>,
        mut request: Request,
        flow: Flow,
    ) -> Option<TxId> {
        let source = request.source?;
        let way_back = flow_to_caller(&request.headers, source, None, &self.listeners);
        count_hop(&mut request.headers);
        // Each side needs the address of the socket that faces it (RFC 5658).
        for side in (source.local != flow.local).then_some(source).into_iter().chain([flow]) {
            let own = self.own_routes.iter().find(|(listener, _)| *listener == side.local);
            request.headers.push_front(
                "Record-Route",
                own.map_or_else(|| route_to(side.local), |(_, route)| route.clone()),
            );
        }
        self.relays.remove(dialog, &mut self.timers);
        let relay = Relay {
            upstream: way_back,
            downstream: flow,
            keys: Vec::new(),
            learnt_from: 0,
            answered: false,
            has_had_bye: false,
        };
        self.relays.all.insert(dialog, Box::new(relay));
        Some(self.start(request, flow, Some(Purpose::Relay { upstream, dialog, branch })))
    }

    pub(super) fn on_relayed_answer(
        &mut self,
        upstream: TxId,
        dialog: CallId,
        branch: Option<CallId>,
        mut answer: Answer<Purpose>,
    ) {
        let Some(branch) = branch else {
            self.track(dialog, &answer);
            return self.pass_up(upstream, &mut answer.response);
        };
        let Some(Call::Forwarding(forwarding)) = self.calls.get(&branch) else {
            let repeats_answer = answer.request.is_none()
                && self.relays.index.get(&self.relays.key_of(&answer.response.headers)) == Some(&dialog);
            return if repeats_answer {
                self.pass_up(upstream, &mut answer.response)
            } else {
                self.dismiss(&answer)
            };
        };
        if answer.response.status >= 300 {
            self.calls.remove(&branch);
            return self.tell(branch, CallEvent::Failed(answer.response));
        }
        if !matches!(self.calls.get(&dialog), Some(Call::Answering(_))) {
            return self.dismiss(&answer);
        }
        answer.response.headers.append(forwarding.extra.clone());
        self.track(dialog, &answer);
        self.pass_up(upstream, &mut answer.response);
        if answer.response.is_provisional() {
            return self.tell(branch, CallEvent::Progress(answer.response));
        }
        self.calls.remove(&branch);
        self.stop_answering(dialog);
        self.relays.all.get_mut(&dialog).into_iter().for_each(|relay| relay.answered = true);
        self.tell(branch, CallEvent::Answered(answer.response));
    }

    /// Learns from a response where its dialog's far end is, and how long to remember it.
    fn track(&mut self, dialog: CallId, answer: &Answer<Purpose>) {
        let Some(request) = answer.request.as_ref().filter(|request| request.method != Method::Bye) else {
            return;
        };
        let Some(relay) = self.relays.all.get_mut(&dialog) else { return };
        let headers = &answer.response.headers;
        let mut hasher = self.relays.index.hasher().build_hasher();
        headers.all("Record-Route").for_each(|routes| routes.hash(&mut hasher));
        (headers.get("To"), headers.get("Contact"), answer.flow).hash(&mut hasher);
        let is_initial = || request.headers.tag("To").is_none();
        if answer.response.status < 300 && relay.learnt_from != hasher.finish() && is_initial() {
            relay.learnt_from = hasher.finish();
            relay.downstream = flow_to_answerer((headers, Some(request)), answer.flow, None, &self.listeners);
            self.relays.learn(dialog, self.relays.key_of(headers));
        }
        let seconds =
            |name| headers.number(name).map(|seconds| Duration::from_secs(seconds.into()) + TIMEOUT);
        let is_call = self.relays.all.get(&dialog).is_some_and(|relay| relay.answered);
        let lifetime = match request.method {
            _ if !answer.response.is_success() => return,
            Method::Invite | Method::Update => seconds("Session-Expires"),
            Method::Subscribe | Method::Refer if !is_call => seconds("Expires").or(Some(TIMEOUT * 6)),
            _ => return,
        };
        let lifetime = lifetime.unwrap_or(UNTIMED_DIALOG).min(UNTIMED_DIALOG);
        self.timers.set((dialog, Timer::ForgetRelay), self.now + lifetime);
    }

    fn pass_up(&mut self, upstream: TxId, response: &mut Response) {
        if response.source.is_none() {
            return self.reply(upstream, response.clone());
        }
        response.headers.replace_first("Via", None);
        self.servers.relay(upstream, response, self.now, &mut self.transmits);
    }

    pub(super) fn relay_in_dialog(&mut self, hop: Hop, tx: TxId, request: &Arc<Request>) {
        let Some((onward, flow)) = self.next_hop(hop, Request::clone(request)) else {
            return self.reply(tx, Response::new(483));
        };
        self.start(onward, flow, Some(Purpose::Relay { upstream: tx, dialog: hop.dialog, branch: None }));
        if request.method == Method::Bye
            && self.relays.all.get(&hop.dialog).is_some_and(|relay| relay.answered)
        {
            self.end_relay(hop.dialog, Ending::Bye(request.clone()));
            self.timers.cancel(&(hop.dialog, Timer::ForgetRelay));
            self.relays.all.entry(hop.dialog).and_modify(|relay| relay.has_had_bye = true);
            self.relays.ended.push(hop.dialog, self.now);
        }
    }

    pub(super) fn relay_ack(&mut self, hop: Hop, ack: Request) {
        if let Some((ack, flow)) = self.next_hop(hop, ack) {
            let bytes = self.add_via(ack, flow).1.to_bytes();
            self.transmits.push_back(Transmit { flow, bytes });
        }
    }

    fn next_hop(&self, hop: Hop, mut request: Request) -> Option<(Request, Flow)> {
        let relay = self.relays.all.get(&hop.dialog).filter(|_| count_hop(&mut request.headers))?;
        let is_own = |route: &str| {
            self.own_routes.iter().any(|(_, own)| own == route)
                || route
                    .parse()
                    .is_ok_and(|route: NameAddr| crate::dialog::names_us(&route.uri, &self.listeners))
        };
        while request.headers.first("Route").is_some_and(is_own) {
            request.headers.replace_first("Route", None);
        }
        Some((request, if hop.from_caller { relay.downstream } else { relay.upstream }))
    }

    pub(super) fn end_relay(&mut self, dialog: CallId, ending: Ending) {
        let answered =
            self.relays.all.get_mut(&dialog).is_some_and(|relay| std::mem::take(&mut relay.answered));
        if !matches!(ending, Ending::Bye(_)) {
            self.relays.remove(dialog, &mut self.timers);
        }
        if answered {
            self.tell(dialog, CallEvent::Ended(ending));
        }
    }
}

pub(super) fn route_to(listener: Listener) -> String {
    format!("<{};lr>", Uri::at("", listener.address, listener.transport))
}

/// Returns whether there was a hop left.
fn count_hop(headers: &mut Headers) -> bool {
    let left = headers.number("Max-Forwards").map_or(Some(70), |left| left.checked_sub(1));
    headers.set("Max-Forwards", itoa::Buffer::new().format(left.unwrap_or(0)));
    left.is_some()
}
