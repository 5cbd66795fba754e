//! Requests within an answered call, which we pass from one side to the other (7.3.2.3, 7.3.2.4).

use std::sync::Arc;

use bytes::Bytes;
use talkburst_policy::wit::qoe_authorization::Stage;
use talkburst_policy::wit::types::Invitation;
use talkburst_sip::sdp::{self, Sdp};
use talkburst_sip::{CallEvent, CallId, Headers, Method, Request, RequestId, Response};

use super::leg::{Client, Leg};
use super::pre_established::PreEstablishedSessions;
use super::relay::{Side, nothing_to_relay};
use crate::decider::{Decider, carried_priority};
use crate::invite::Identity;
use crate::node::Node;
use crate::offer::{Heard, Plan, Qoe, speech_only};
use crate::refusal::Refusal;

const MAX_PASSING: usize = 16;

/// The headers that mean the same on both sides of a B2BUA.
const END_TO_END: [&str; 14] = [
    "Event",
    "Subscription-State",
    "Expires",
    "Min-Expires",
    "Accept",
    "Accept-Language",
    "Refer-To",
    "Refer-Sub",
    "Priority",
    "Warning",
    "Retry-After",
    "Content-Type",
    "Content-Disposition",
    "Content-ID",
];

/// A request that waits for the other side's response.
pub(super) struct Passing {
    pub original: RequestId,
    onward: RequestId,
    is_offer: bool,
}

impl Leg {
    pub fn on_mid_call_event(
        &mut self,
        node: &mut Node,
        standing: &mut PreEstablishedSessions,
        call: CallId,
        event: CallEvent,
    ) {
        let (id, request, outcome) = match event {
            CallEvent::Offer(id, request) => {
                (id, request.clone(), self.pass_offer(node, standing, call, id, &request))
            }
            // Each side has a session timer of its own, so a plain refresh ends here.
            CallEvent::Refresh(id, request)
                if !request.headers.has("Priority") && !request.headers.has("Resource-Priority") =>
            {
                return node.sip.respond(id, Response::new(200));
            }
            CallEvent::Refresh(id, request) => {
                let mut onward = self.onward(node, call, &request);
                onward.body = Bytes::new();
                onward.headers.remove("Content-Type");
                (id, request, self.pass(node, call, id, onward, false))
            }
            CallEvent::Request(id, request) => {
                let onward = self.onward(node, call, &request);
                (id, request, self.pass(node, call, id, onward, false))
            }
            CallEvent::Response(id, response) if !response.is_provisional() => {
                return self.pass_back(node, standing, id, &response);
            }
            CallEvent::AnswerChanged(answer) => return self.follow(node, call, answer),
            _ => return,
        };
        if let Err(refusal) = outcome {
            node.answer(id, &request, Err(refusal));
        }
    }

    fn side_of(&self, call: CallId) -> Side {
        if call == self.focus { Side::Focus } else { Side::Client }
    }

    fn onward(&mut self, node: &Node, call: CallId, request: &Arc<Request>) -> Request {
        let mut onward = Request::new(request.method.clone(), request.uri.clone());
        onward.headers = carried_priority(node, request, self.sender(call));
        onward.headers.copy(&request.headers, &END_TO_END);
        onward.body = request.body.clone();
        // A NOTIFY names its REFER by CSeq, which differs between the two sides.
        match (&request.method, self.refer_sequence) {
            (Method::Refer, _) => self.refer_sequence = request.headers.cseq().map(|(sequence, _)| sequence),
            (Method::Notify, Some(sequence)) if request.headers.is("Event", "refer") => {
                onward.headers.set("Event", format_args!("refer;id={sequence}"));
            }
            _ => {}
        }
        onward
    }

    fn pass(
        &mut self,
        node: &mut Node,
        from: CallId,
        original: RequestId,
        request: Request,
        is_offer: bool,
    ) -> Result<(), Refusal> {
        let to = if from == self.focus { self.client_call() } else { Some(self.focus) };
        let to = to.filter(|_| self.passing.len() < MAX_PASSING).ok_or(Refusal::Pending)?;
        let onward = match request.method {
            Method::Invite | Method::Update => node.sip.modify(to, request),
            _ => node.sip.send(to, request),
        };
        self.passing.push(Passing { original, onward: onward.ok_or(Refusal::Pending)?, is_offer });
        Ok(())
    }

    /// 7.3.2.3.
    fn pass_offer(
        &mut self,
        node: &mut Node,
        standing: &mut PreEstablishedSessions,
        call: CallId,
        id: RequestId,
        request: &Arc<Request>,
    ) -> Result<(), Refusal> {
        // Both sides have offered at once. Each will try again after its own delay.
        if self.passing.iter().any(|passing| passing.is_offer) {
            return Err(Refusal::Pending);
        }
        let (side, mut offer) =
            (self.side_of(call), node.hear(request.sdp(), &request.headers, request.source)?);
        if let (Client::PreEstablished(session), Some(relay)) = (self.client, &mut self.relay) {
            let session = standing.get(session).ok_or(Refusal::Unavailable(None))?;
            let answer = relay.answer_for(node, offer, session, None)?;
            node.sip.respond(id, Response::new(200).with_body(sdp::CONTENT_TYPE, answer.to_string()));
            return Ok(());
        }
        if self.is_poc_1 {
            speech_only(&mut offer.sdp);
        }
        if Plan::of(&offer.sdp).is_empty() {
            return Err(nothing_to_relay());
        }
        let qoe = Qoe::read(&offer.sdp);
        if side == Side::Client {
            self.authorize_raise(node, request, qoe)?;
        }
        let mut onward = self.onward(node, call, request);
        let sdp = match &mut self.relay {
            Some(relay) => {
                // Step 2: UPDATE cannot ring, so it may not bring a new kind of media.
                if relay.adds_streams(&offer.sdp) {
                    onward.method = Method::Invite;
                }
                relay.offer(node, side, offer, qoe)?
            }
            None => offer.sdp,
        };
        let onward =
            Request { source: request.source, ..onward.with_body(sdp::CONTENT_TYPE, sdp.to_string()) };
        self.pass(node, call, id, onward, true)
    }

    /// A client that asks for more than its Local QoE Profile must be granted it.
    fn authorize_raise(
        &mut self,
        node: &Node,
        request: &Arc<Request>,
        asked: Option<Qoe>,
    ) -> Result<(), Refusal> {
        let Some(asked) = asked.filter(|asked| asked.profile > self.qoe) else { return Ok(()) };
        let caller = Identity::plain(self.user.clone()).party(false);
        let invitation = Invitation {
            caller,
            target: self.user.to_string(),
            crisis: false,
            qoe: asked.profile,
            wps: None,
        };
        let asked = Qoe { mandatory: true, ..asked };
        self.qoe = Decider::new(node, request, None).authorize_qoe(
            node,
            invitation,
            Stage::Originating,
            &self.user,
            asked,
        )?;
        Ok(())
    }

    fn pass_back(
        &mut self,
        node: &mut Node,
        standing: &mut PreEstablishedSessions,
        onward: RequestId,
        response: &Response,
    ) {
        let Some(passing) = self.passing.extract_if(.., |passing| passing.onward == onward).next() else {
            return;
        };
        let mut back = Response {
            reason: response.reason.clone(),
            source: response.source,
            ..Response::new(response.status)
        };
        back.headers.copy(&response.headers, &END_TO_END);
        back.headers.remove("Content-Type");
        if !passing.is_offer || !response.is_success() {
            self.relay.iter_mut().filter(|_| passing.is_offer).for_each(|relay| relay.withdraw(node));
            return node.sip.respond(passing.original, back);
        }
        let answer =
            node.hear(response.sdp(), &response.headers, response.source).and_then(|answer| match &mut self
                .relay
            {
                Some(relay) => relay.answer(node, &answer, None),
                None => Ok(answer.sdp),
            });
        match answer {
            Ok(answer) => {
                node.sip.respond(passing.original, back.with_body(sdp::CONTENT_TYPE, answer.to_string()))
            }
            // The other side has accepted a session with no media in it.
            Err(refusal) => {
                node.sip.respond(passing.original, refusal.response(&node.config, &Headers::default()));
                self.release(node, standing, &Headers::default());
            }
        }
    }

    fn follow(&mut self, node: &mut Node, call: CallId, answer: Response) {
        if let Ok(heard) = node.hear(answer.sdp(), &answer.headers, answer.source) {
            self.follow_peer(node, self.side_of(call), &heard, answer.source);
        }
    }

    /// One side's media has moved, and the other need not know.
    pub fn follow_peer(
        &mut self,
        node: &mut Node,
        side: Side,
        peer: &Heard,
        source: Option<talkburst_sip::Flow>,
    ) {
        match &self.relay {
            Some(relay) => relay.follow(
                node,
                side,
                peer,
                side == Side::Client && matches!(self.client, Client::PreEstablished(_)),
            ),
            None => drop(node.sip.modify(self.focus, update(node, &peer.sdp, source))),
        }
    }
}

fn update(node: &Node, offer: &Sdp, source: Option<talkburst_sip::Flow>) -> Request {
    Request {
        source,
        ..Request::new(Method::Update, node.sip.own_uri("", None))
            .with_body(sdp::CONTENT_TYPE, offer.to_string())
    }
}
