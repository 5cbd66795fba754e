//! An INVITE that we sent (RFC 3261 13.2).

use bytes::Bytes;

use super::best_effort;
use super::established::Established;
use super::session_timer::{self, SessionTimer};
use super::{Call, CallEvent, CallId, Endpoint, Purpose};
use crate::dialog::Dialog;
use crate::transaction::{Answer, TxId};
use crate::{Flow, Method, Request, Transmit, sdp};

pub(super) struct Calling {
    pub tx: TxId,
    /// The SDP of a provisional response, and the tag of whoever sent it.
    early_answer: Option<Box<(String, Bytes)>>,
    /// Its offer left encryption open, and is now being tried with the secure profile.
    was_best_effort: bool,
}

impl Endpoint {
    /// Starts a call. The INVITE needs From, Contact and an offer.
    pub fn invite(&mut self, mut invite: Request, flow: Flow) -> CallId {
        let call = self.new_call_id();
        self.originate(&mut invite, call);
        invite.headers.set("Allow", self.allow.as_str());
        invite.headers.set("Supported", self.capabilities.advertised);
        invite.headers.set("Session-Expires", self.capabilities.session_seconds);
        self.dial(call, invite, flow);
        call
    }

    fn dial(&mut self, call: CallId, invite: Request, flow: Flow) {
        let tx = self.start(invite, flow, Some(Purpose::Invite(call)));
        self.calls.insert(call, Call::Calling(Calling { tx, early_answer: None, was_best_effort: false }));
    }

    pub(super) fn on_invite_answer(&mut self, call: CallId, mut answer: Answer<Purpose>) {
        let wanted = matches!(self.calls.get(&call), Some(Call::Calling(calling)) if calling.tx == answer.tx);
        let Some(invite) = answer.request.clone().filter(|_| wanted) else { return self.dismiss(&answer) };
        let Some(Call::Calling(calling)) = self.calls.get_mut(&call) else { return };
        let tag = || answer.response.headers.tag("To").unwrap_or_default().into_owned();
        if answer.response.is_provisional() {
            if let Some(early) = answer.response.sdp() {
                calling.early_answer = Some(Box::new((tag(), early)));
            }
            return self.tell(call, CallEvent::Progress(answer.response));
        }
        if answer.response.is_success() {
            // After a reliable response the 2xx need not repeat the answer, and some leave it out after any.
            if let Some(early) = calling
                .early_answer
                .take()
                .filter(|early| answer.response.body.is_empty() && early.0 == tag())
            {
                answer.response = answer.response.with_body(sdp::CONTENT_TYPE, early.1);
            }
            let dialog = Dialog::answered(&answer.response, Some(&invite), answer.flow, &self.listeners);
            self.acknowledge(&dialog, &answer);
            let mut established = Established::new(dialog, &invite.headers, &answer.response.headers, true);
            established.timer = Some(SessionTimer::granted(&invite.headers, &answer.response.headers));
            established.sdp = (invite.sdp(), answer.response.sdp());
            self.calls.insert(call, Call::Established(Box::new(established)));
            self.restart_session_timer(call);
            self.note_life(call);
            return self.tell(call, CallEvent::Answered(answer.response));
        }
        if best_effort::may_be_why(&answer.response, &invite) {
            if let Some(clear) = best_effort::in_the_clear(&invite).filter(|_| calling.was_best_effort) {
                return self.dial(call, clear, answer.flow);
            }
            if let Some(secure) = best_effort::with_secure_profile(&invite) {
                self.dial(call, secure, answer.flow);
                if let Some(Call::Calling(calling)) = self.calls.get_mut(&call) {
                    calling.was_best_effort = true;
                }
                return;
            }
        }
        if let Some(seconds) = session_timer::longer_interval(&invite.headers, &answer.response) {
            let mut retry = super::renewed(&invite);
            retry.headers.set("Session-Expires", seconds);
            retry.headers.set("Min-SE", seconds);
            return self.dial(call, retry, answer.flow);
        }
        if let Some(again) = self.with_credentials(&answer) {
            return self.dial(call, again, answer.flow);
        }
        self.calls.remove(&call);
        self.tell(call, CallEvent::Failed(answer.response));
    }

    /// A 2xx that crossed our CANCEL, or came from a second fork, gets ACK and then BYE.
    pub(super) fn dismiss(&mut self, answer: &Answer<Purpose>) {
        if answer.response.is_success() {
            let mut dialog =
                Dialog::answered(&answer.response, answer.request.as_deref(), answer.flow, &self.listeners);
            self.acknowledge(&dialog, answer);
            let sequence = dialog.next_sequence();
            let bye = dialog.address(Request::new(Method::Bye, dialog.target().clone()), sequence);
            self.start(bye, dialog.flow, None);
        }
    }

    fn acknowledge(&mut self, dialog: &Dialog, answer: &Answer<Purpose>) {
        self.send_ack(ack_for(dialog, answer), dialog.flow, answer);
    }

    pub(super) fn send_ack(&mut self, ack: Request, flow: Flow, answer: &Answer<Purpose>) {
        let transmit = Transmit { flow, bytes: self.add_via(ack, flow).1.to_bytes() };
        self.clients.remember_ack(answer.tx, &answer.response, transmit.clone());
        self.transmits.push_back(transmit);
    }
}

pub(super) fn ack_for(dialog: &Dialog, answer: &Answer<Purpose>) -> Request {
    let mut ack = Request::new(Method::Ack, dialog.target().clone());
    if let Some(invite) = &answer.request {
        ack.headers.copy(&invite.headers, &["Resource-Priority"]);
    }
    dialog.address(ack, answer.response.headers.sequence())
}
