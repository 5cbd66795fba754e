//! From the client's answer to ours (7.3.2.2.1 to 7.3.2.2.4).

use talkburst_policy::wit::qoe_authorization;
use talkburst_sip::sdp::{self, Sdp};
use talkburst_sip::{CallEvent, Endpoint, Flow, Headers, Refresher, Response, Timers, preferences};

use super::leg::{Client, Leg};
use super::pre_established::{PreEstablished, PreEstablishedSessions};
use super::relay::{Relay, nothing_to_relay};
use super::terminating::{Attempt, Delivery, Stage, Terminating};
use talkburst_media::floor::tbcp::Connect;

use crate::context::Context;
use crate::decider::Halt;
use crate::node::{BorrowedPorts, Calls, Load, Node, Timer};
use crate::offer::{Qoe, RemoteSdp};
use crate::request::{Refusal, SessionKind, Warning, answer_in, tags};

impl Leg {
    pub fn on_client_event(
        &mut self,
        node: &mut Node,
        pre_established: &mut PreEstablishedSessions,
        mut setup: Box<Terminating>,
        event: CallEvent,
    ) {
        let response = match event {
            CallEvent::Progress(response) | CallEvent::Answered(response) | CallEvent::Failed(response) => {
                response
            }
            CallEvent::Response(id, response) if setup.re_invite == Some(id) => response,
            other => {
                if let CallEvent::Request(id, _) | CallEvent::Offer(id, _) | CallEvent::Refresh(id, _) = other
                {
                    node.calls.sip.respond(id, Response::new(491));
                }
                return self.go_on(node, pre_established, setup, Ok(Attempt::Waiting));
            }
        };
        let outcome = if response.is_provisional() {
            self.on_ringing(&node.context, &mut node.calls.sip, &mut setup, &response);
            Ok(Attempt::Waiting)
        } else if response.is_success() {
            return self.run_stage(node, pre_established, setup, Stage::Answer(response));
        } else {
            self.on_client_failure(node, &mut setup, &response)
        };
        self.go_on(node, pre_established, setup, outcome);
    }

    fn on_ringing(&self, context: &Context, sip: &mut Endpoint, setup: &mut Terminating, ringing: &Response) {
        setup.has_rung |= ringing.status == 180;
        if !matches!(self.client, Client::Proxied(_)) {
            let mut progress = Response { reason: ringing.reason.clone(), ..Response::new(ringing.status) };
            progress.headers.copy(&ringing.headers, &["Warning"]);
            sip.progress(self.focus, setup.response(context, progress, Some(&ringing.headers)));
        }
    }

    pub fn on_client_answer(
        &mut self,
        node: &mut Node,
        pre_established: &mut PreEstablishedSessions,
        setup: &Terminating,
        answer: &Response,
    ) -> Result<Attempt, Halt> {
        if let Client::Proxied(branch) = self.client {
            node.calls.disown(branch);
            node.calls.settle(self.focus, answer.status);
            self.client = Client::None;
            self.count_as_session(&mut node.load, true);
            return Ok(Attempt::Answered);
        }
        let remote = answer_in(&node.context, answer)?;
        if setup.delivery == Delivery::Manual {
            self.check_session_limit(&node.load, setup)?;
        }
        let qoe = self.authorize_answer(&node.context, setup, &remote)?;
        if let Client::PreEstablished(call) = self.client {
            let session = pre_established.get(call).ok_or(Refusal::Unavailable(None))?;
            session.follow(remote)?;
            return Ok(self.answer_over_pre_established(node, session, setup, Some(&answer.headers))?);
        }
        let mut sdp = match &mut self.relay {
            Some(relay) => relay.answer(&mut node.media, &remote, None)?,
            None => remote.sdp,
        };
        Qoe::write(qoe, &mut sdp);
        self.count_as_session(&mut node.load, !setup.delivery.is_box());
        let mut response = Response::new(200);
        response.headers.copy(&answer.headers, &["Warning"]);
        if setup.unconfirmed {
            response.headers.push("P-Answer-State", "Confirmed");
        }
        self.accept(
            &mut node.calls,
            setup.response(&node.context, response, Some(&answer.headers)),
            &sdp,
            answer.source,
        );
        Ok(Attempt::Answered)
    }

    /// `source` tells a focus here where the client's signalling comes from.
    fn accept(&self, calls: &mut Calls, response: Response, answer: &Sdp, source: Option<Flow>) {
        let response = Response { source, ..response.with_body(sdp::CONTENT_TYPE, answer.to_text()) };
        calls.accept(self.focus, response, Refresher::Callee);
    }

    /// 7.3.2.2.3, on the 200, step 1 c.
    fn check_session_limit(&self, load: &Load, setup: &Terminating) -> Result<(), Refusal> {
        let exceeded =
            setup.settings.simultaneous_sessions && load.sessions_of(&self.user) >= setup.user.max_sessions;
        if exceeded { Err(Refusal::Busy(Some(Warning::TooManySessions))) } else { Ok(()) }
    }

    /// Authorises the profile in the client's answer, and keeps it as the Local QoE Profile.
    fn authorize_answer(
        &mut self,
        context: &Context,
        setup: &Terminating,
        answer: &RemoteSdp,
    ) -> Result<Option<Qoe>, Halt> {
        let Some(asked) = Qoe::read(&answer.sdp).filter(|_| !setup.delivery.is_box()) else {
            return Ok(None);
        };
        self.qoe = setup.decider.authorize_qoe(
            context,
            setup.invite.invitation(),
            qoe_authorization::Stage::Answer,
            &self.user,
            asked,
        )?;
        Ok(Some(Qoe { profile: self.qoe, ..asked }))
    }

    /// 7.3.2.2.2, and the end of the manual answer, for which `rung` holds the client's 200.
    pub fn answer_over_pre_established(
        &mut self,
        node: &mut Node,
        session: &mut PreEstablished,
        setup: &Terminating,
        rung: Option<&Headers>,
    ) -> Result<Attempt, Refusal> {
        let offer = setup.invite.offer()?;
        session.accepts(&offer.sdp).ok_or_else(nothing_to_relay)?;
        let wants_dispatcher = preferences::demands(setup.invite.headers(), tags::DISPATCHER);
        if wants_dispatcher && !session.claims(tags::DISPATCHER) {
            return Err(Refusal::Unavailable(Some(Warning::NoDispatcherCapability)));
        }
        self.client = Client::PreEstablished(session.call);
        self.qoe = self.qoe.max(session.qoe.unwrap_or_default().profile);
        self.count_as_session(&mut node.load, true);
        let identity = setup.shown_focus(&node.context, session.flow);
        // A client that rang has learnt of the session from the re-INVITE.
        let connect = rung.is_none().then(|| setup.connect(&identity));
        let answer = match self.borrower {
            Some(borrower) => {
                session.attach(&mut node.media, self.focus, None, identity);
                node.handoffs.lend_ports(borrower, BorrowedPorts { ports: session.ports().clone(), connect });
                session.client.sdp.clone()
            }
            None => {
                let relay = self.relay.get_or_insert_with(|| Relay::new(&mut node.media));
                session.attach(&mut node.media, self.focus, Some(relay.room), identity);
                relay.answer_for(&mut node.media, offer.clone(), session, connect)?
            }
        };
        let mut response = Response::new(200);
        if rung.is_none() {
            response.headers.push("P-Answer-State", "Unconfirmed");
        }
        let response =
            setup.response(&node.context, response, Some(&session.headers_for_answer(wants_dispatcher)));
        self.accept(&mut node.calls, response, &answer, session.flow);
        Ok(Attempt::Answered)
    }

    /// "Manual-answer using Pre-established Session".
    pub fn ring_over_pre_established(
        &mut self,
        context: &Context,
        sip: &mut Endpoint,
        timers: &mut Timers<Timer>,
        session: &mut PreEstablished,
        setup: &mut Terminating,
    ) -> Result<Attempt, Refusal> {
        let offer = session.offer(setup.invite.qoe);
        let re_invite = setup.request(context, self.user.uri(), session.flow, &offer);
        let id = sip.modify(session.call, re_invite).ok_or(Refusal::Unavailable(None))?;
        session.reserve(self.focus, Some(id));
        (self.client, setup.re_invite) = (Client::PreEstablished(session.call), Some(id));
        self.start_alert_timer(context, timers, setup);
        Ok(Attempt::Waiting)
    }
}

impl Terminating {
    fn connect(&self, identity: &talkburst_sip::Uri) -> Connect {
        let (invite, group) = (&self.invite, self.invite.group());
        let caller = if invite.anonymous { self.shown_caller() } else { invite.caller.header() };
        Connect {
            inviter: Some(caller.uri.to_string()),
            inviter_name: caller.name,
            session: Some(identity.to_string()),
            group_name: group.and(invite.asserted.name.clone()),
            group: group.map(ToString::to_string),
            session_type: SessionKind::named_in(identity).map_or(0, SessionKind::tbcp_code),
            overrides_manual_answer: self.delivery == Delivery::Forced,
        }
    }
}
