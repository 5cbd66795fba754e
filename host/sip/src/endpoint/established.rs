//! Requests within a confirmed dialog, and its end (RFC 3261 12.2 and 15).

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;

use super::modifying::Modification;
use super::session_timer::SessionTimer;
use super::{Call, CallEvent, CallId, Ending, Endpoint, Purpose, RequestId, Timer};
use crate::dialog::Dialog;
use crate::sdp::Sdp;
use crate::transaction::TxId;
use crate::{Flow, Headers, Method, Request, Response};

/// A 2xx of ours that waits for its ACK.
pub(super) struct Unacknowledged {
    pub tx: TxId,
    pub sequence: u32,
    /// The INVITE had no offer, so ours went in the 2xx.
    pub brings_answer: bool,
}

pub(super) struct Established {
    pub dialog: Dialog,
    pub contact: String,
    pub we_called: bool,
    /// The Resource-Priority of our re-INVITEs and UPDATEs.
    pub priority: Option<Box<str>>,
    pub peer_allows_update: bool,
    /// Its peer is probed when it is silent.
    pub is_watched: bool,
    /// `None` in a dialog that carries only a subscription.
    pub timer: Option<SessionTimer>,
    /// The descriptions in force: ours, then the peer's.
    pub sdp: (Option<Bytes>, Option<Bytes>),
    pub unacknowledged: Vec<Unacknowledged>,
    /// The peer's offer that the user has yet to answer.
    pub open_offer: Option<TxId>,
    /// Our re-INVITEs and UPDATEs; only the first can be under way.
    pub modifications: VecDeque<Modification>,
    /// The user has hung up, and a BYE with these headers waits for the ACK.
    pub closing: Option<Headers>,
}

pub(super) fn priority_in(headers: &Headers) -> Option<Box<str>> {
    headers
        .has("Resource-Priority")
        .then(|| headers.list("Resource-Priority").collect::<Vec<_>>().join(", ").into())
}

impl Established {
    /// `ours` and `theirs` are the headers of the two messages that made the dialog.
    pub fn new(dialog: Dialog, ours: &Headers, theirs: &Headers, we_called: bool) -> Self {
        Self {
            dialog,
            contact: ours.get("Contact").unwrap_or_default().to_owned(),
            we_called,
            priority: priority_in(ours),
            peer_allows_update: theirs.lists("Allow", "UPDATE"),
            is_watched: true,
            timer: None,
            sdp: (None, None),
            unacknowledged: Vec::new(),
            open_offer: None,
            modifications: VecDeque::new(),
            closing: None,
        }
    }
}

impl Endpoint {
    /// Accepts a SUBSCRIBE or REFER with a 2xx that has a Contact, and keeps the dialog that it makes.
    /// `hang_up` forgets that dialog without a BYE.
    pub fn accept_subscription(&mut self, id: RequestId, response: Response) -> Option<CallId> {
        let tx = TxId(id.0);
        let (request, call) = (self.servers.open_request(tx)?, self.servers.tag(tx)?);
        let dialog = Dialog::answering(request, request.source?, call, &self.listeners);
        let established = Established::new(dialog, &response.headers, &request.headers, false);
        self.calls.insert(call, Call::Established(Box::new(established)));
        self.reply(tx, response);
        Some(call)
    }

    /// Sends a request such as NOTIFY, REFER or INFO in a dialog. Its Request-URI is replaced.
    pub fn send(&mut self, call: CallId, mut request: Request) -> Option<RequestId> {
        if let Some(Call::Local(_)) = self.calls.get(&call) {
            return self.send_locally(call, request);
        }
        let established = self.live(call)?;
        if matches!(request.method, Method::Notify | Method::Refer | Method::Subscribe) {
            request.headers.set("Contact", &established.contact);
        }
        let tx = self.start_in_dialog(call, request, Some(Purpose::InDialog(call)))?;
        Some(RequestId(tx.0))
    }

    /// The way to the peer of a call that is up. A local call has none.
    pub fn flow_of(&mut self, call: CallId) -> Option<Flow> {
        Some(self.live(call)?.dialog.flow)
    }

    /// Our side of the session description that is in force.
    pub fn own_sdp(&mut self, call: CallId) -> Option<Sdp> {
        Sdp::parse(self.live(call)?.sdp.0.as_ref()?).ok()
    }

    pub(super) fn established(&mut self, call: CallId) -> Option<&mut Established> {
        match self.calls.get_mut(&call)? {
            Call::Established(established) => Some(established),
            _ => None,
        }
    }

    /// An established call whose user has not hung up.
    pub(super) fn live(&mut self, call: CallId) -> Option<&mut Established> {
        self.established(call).filter(|established| established.closing.is_none())
    }

    pub(super) fn start_in_dialog(
        &mut self,
        call: CallId,
        request: Request,
        purpose: Option<Purpose>,
    ) -> Option<TxId> {
        let dialog = &mut self.established(call)?.dialog;
        let sequence = dialog.next_sequence();
        let (mut request, flow) = (dialog.address(request, sequence), dialog.flow);
        self.sign(&mut request);
        Some(self.start(request, flow, purpose))
    }

    pub(super) fn on_in_dialog(&mut self, call: CallId, tx: TxId, request: Arc<Request>) {
        let established = match self.calls.get_mut(&call) {
            Some(Call::Established(established)) => established,
            Some(Call::Answering(_)) => return self.on_early_request(call, tx, request),
            Some(Call::Subscribing(_)) => return self.on_early_notify(call, tx, request),
            _ => return self.on_request_before_answer(call, tx, request),
        };
        if !established.dialog.admit(&request) {
            return self.reply(tx, Response::new(500));
        }
        let (closing, is_call) = (established.closing.is_some(), established.timer.is_some());
        if request.method != Method::Bye {
            // A single request may have come by TCP only because it was large.
            let is_usual = request.source.is_some_and(|source| source.local == established.dialog.flow.local);
            let has_moved = is_usual && established.dialog.follow(&request, &self.listeners);
            self.note_life(call);
            if has_moved {
                self.note_move(call);
            }
        }
        match request.method {
            Method::Bye => {
                self.reply(tx, Response::new(200));
                self.forget(call);
                if !closing {
                    self.tell(call, CallEvent::Ended(Ending::Bye(request)));
                }
            }
            Method::Notify if closing && !is_call => self.reply(tx, Response::new(200)),
            _ if closing => self.reply(tx, Response::new(481)),
            Method::Invite | Method::Update if is_call => self.on_modification(call, tx, request),
            Method::Invite | Method::Update | Method::Prack => self.reply(tx, Response::new(481)),
            Method::Options => self.reply(tx, self.describe_ourselves()),
            _ => self.tell(call, CallEvent::Request(RequestId(tx.0), request)),
        }
    }

    /// The callee's request has overtaken its 2xx, or that was lost.
    fn on_request_before_answer(&mut self, call: CallId, tx: TxId, request: Arc<Request>) {
        if request.method != Method::Bye {
            return self.reply(tx, Response::new(491));
        }
        self.reply(tx, Response::new(200));
        self.hang_up(call, Headers::default());
        self.tell(call, CallEvent::Failed(Response::new(487)));
    }

    pub(super) fn on_ack(&mut self, call: CallId, ack: &Request) {
        let Some(established) = self.established(call) else { return };
        let sequence = ack.headers.sequence();
        let Some(index) = established.unacknowledged.iter().position(|sent| sent.sequence == sequence) else {
            return;
        };
        let acknowledged = established.unacknowledged.remove(index);

        let closing = established.closing.take();
        self.servers.acknowledge(acknowledged.tx, self.now);
        match closing {
            Some(headers) => self.say_bye(call, headers),
            None => {
                if acknowledged.brings_answer {
                    let Request { headers, body, source, .. } = ack.clone();
                    let answer = Response { headers, body, source, ..Response::new(200) };
                    // With no answer to a first offer there is no session (RFC 3261 13.3.1.4).
                    if answer.sdp().is_none()
                        && self.established(call).is_some_and(|call| call.sdp.1.is_none())
                    {
                        return self.lose(call);
                    }
                    self.note_answer(call, &answer);
                }
                self.send_next_modification(call);
            }
        }
    }

    pub(super) fn say_bye(&mut self, call: CallId, headers: Headers) {
        let Some(established) = self.established(call) else { return };
        if !established.unacknowledged.is_empty() {
            // RFC 3261 15: no BYE until the ACK has come, or is given up on.
            established.closing = Some(headers);
            return;
        }
        if established.timer.is_some() {
            let bye = Request { headers, ..Request::new(Method::Bye, established.dialog.target().clone()) };
            self.start_in_dialog(call, bye, None);
        }
        self.forget(call);
    }

    /// Ends a call whose peer has gone quiet.
    pub(super) fn lose(&mut self, call: CallId) {
        let Some(established) = self.established(call) else { return };
        let unacknowledged = std::mem::take(&mut established.unacknowledged);
        let closing = established.closing.take();
        unacknowledged.iter().for_each(|sent| self.servers.acknowledge(sent.tx, self.now));
        if closing.is_none() {
            self.tell(call, CallEvent::Ended(Ending::Lost));
        }
        self.say_bye(call, closing.unwrap_or_default());
    }

    pub(super) fn forget(&mut self, call: CallId) {
        let Some(Call::Established(established)) = self.calls.remove(&call) else { return };
        self.stop_watching(call);
        for timer in [Timer::Refresh, Timer::Expire, Timer::RetryOffer] {
            self.timers.cancel(&(call, timer));
        }
        established.unacknowledged.iter().for_each(|sent| self.servers.acknowledge(sent.tx, self.now));
        if let Some(tx) = established.open_offer {
            self.reply(tx, Response::new(487));
        }
    }
}
