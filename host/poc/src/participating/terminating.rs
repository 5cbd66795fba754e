//! An invitation to a served user: where it goes, and how it is to be answered (7.3.2.2).

use std::sync::Arc;

use talkburst_policy::wit::box_routing::{self, Moment};
use talkburst_policy::wit::{answer_mode, media_path};
use talkburst_sip::{CallId, Flow, Headers, Params, RequestId, Response, Timers, Uri, preferences};

use super::Participating;
use super::leg::{Client, Leg, Setup};
use super::pre_established::PreEstablishedSessions;
use super::screening::{is_listed, screen};
use crate::context::Context;
use crate::decider::{Decider, Halt, settled};
use crate::directory::{Pattern, User};
use crate::node::{Load, Node, Owner, Receiver, Timer, Waiter};
use crate::presence::{Binding, Settings};
use crate::request::{Invite, Refusal, Warning, passed_on, tags};

/// Who is being invited, and how it is to answer.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Delivery {
    Automatic,
    /// Automatic, by overriding the user's setting.
    Forced,
    Manual,
    UeBox,
    NetworkBox,
}

impl Delivery {
    pub fn is_automatic(self) -> bool {
        matches!(self, Self::Automatic | Self::Forced)
    }

    pub fn is_box(self) -> bool {
        matches!(self, Self::UeBox | Self::NetworkBox)
    }
}

pub(super) struct Terminating {
    pub invite: Invite,
    pub decider: Decider,
    pub user: Arc<User>,
    pub settings: Settings,
    pub delivery: Delivery,
    /// Contacts not tried yet, the best last.
    targets: Vec<Binding>,
    as_proxy: bool,
    pub has_rung: bool,
    /// The focus has had 183 Unconfirmed.
    pub unconfirmed: bool,
    /// The re-INVITE that rings over a pre-established session.
    pub re_invite: Option<RequestId>,
    /// Where it goes on once a slow plugin has answered.
    pub halted_at: Option<Stage>,
}

/// The parts of the set-up that ask plugins.
pub(super) enum Stage {
    Routing,
    /// With the client's 200.
    Answer(Response),
    /// With the failure of the attempt on the user.
    FallBack(Moment, Response),
}

impl Participating {
    /// `sender` is the controlling function's side of the call, if that function is ours.
    pub fn terminate(
        &mut self,
        node: &mut Node,
        call: CallId,
        mut invite: Invite,
        decider: Decider,
        user: Arc<User>,
        sender: Option<CallId>,
    ) -> Result<(), Halt> {
        let settings = screen(&node.context, &node.presences, &mut invite, &decider, &user)?;
        if sender.is_none() {
            node.load.require_room(&node.context.config)?;
        }
        let mut leg =
            Leg::open(&mut node.calls, &mut node.load, call, user.address.clone(), sender.is_some());
        (leg.borrower, leg.is_poc_1) = (sender, settings.is_poc_1());
        self.legs.insert(call, leg);
        let (delivery, targets) = (Delivery::Manual, Vec::new());
        let setup = Box::new(Terminating {
            invite,
            decider,
            user,
            settings,
            delivery,
            targets,
            as_proxy: false,
            has_rung: false,
            unconfirmed: false,
            re_invite: None,
            halted_at: None,
        });
        self.with_leg(call, |leg, pre_established| {
            leg.run_stage(node, pre_established, setup, Stage::Routing)
        });
        Ok(())
    }
}

/// How an attempt to reach the user stands.
pub(super) enum Attempt {
    Waiting,
    Answered,
    Failed(Moment, Response),
}

impl Leg {
    pub fn run_stage(
        &mut self,
        node: &mut Node,
        pre_established: &mut PreEstablishedSessions,
        mut setup: Box<Terminating>,
        stage: Stage,
    ) {
        let outcome = match &stage {
            Stage::Routing => self.route(node, pre_established, &mut setup),
            Stage::Answer(answer) => self.on_client_answer(node, pre_established, &setup, answer),
            Stage::FallBack(moment, failure) => match settled(self.fall_back(node, &mut setup, moment)) {
                Ok(Ok(true)) => Ok(Attempt::Waiting),
                // The user's own answer tells the caller more than why there is no box.
                Ok(Ok(false) | Err(_)) => {
                    return self.fail(node, pre_established, setup.with_release(failure.clone()));
                }
                Err(wait) => Err(wait.into()),
            },
        };
        match settled(outcome) {
            Ok(outcome) => self.go_on(node, pre_established, setup, outcome),
            Err(wait) => {
                // Nobody is ringing meanwhile.
                node.timers.cancel(&Timer::Alert(self.focus));
                node.waits.add(&node.context, Waiter::Leg(self.focus), wait);
                setup.halted_at = Some(stage);
                self.setup = Some(Setup::Terminating(setup));
            }
        }
    }

    /// Keeps the set-up for the next event, falls back to the box, or refuses.
    pub fn go_on(
        &mut self,
        node: &mut Node,
        pre_established: &mut PreEstablishedSessions,
        setup: Box<Terminating>,
        outcome: Result<Attempt, Refusal>,
    ) {
        match outcome {
            Ok(Attempt::Waiting) => self.setup = Some(Setup::Terminating(setup)),
            Ok(Attempt::Answered) => node.timers.cancel(&Timer::Alert(self.focus)),
            Ok(Attempt::Failed(moment, failure)) => {
                self.drop_client(node, pre_established, &Headers::default());
                self.run_stage(node, pre_established, setup, Stage::FallBack(moment, failure));
            }
            Err(refusal) => self.fail(
                node,
                pre_established,
                refusal.response(&node.context.config, setup.invite.headers()),
            ),
        }
    }

    /// 7.3.2.2.5.2. Returns whether the network box is being invited.
    fn fall_back(&mut self, node: &mut Node, setup: &mut Terminating, moment: &Moment) -> Result<bool, Halt> {
        if setup.delivery == Delivery::NetworkBox {
            return Ok(false);
        }
        match setup.ask_box_routing(&node.context, &node.presences, moment.clone())? {
            box_routing::Verdict::NetworkBox(named) => {
                self.invite_network_box(node, setup, named, moment)?;
                Ok(true)
            }
            _ => Ok(false),
        }
    }

    /// Steps 11 to 14.
    fn route(
        &mut self,
        node: &mut Node,
        pre_established: &mut PreEstablishedSessions,
        setup: &mut Terminating,
    ) -> Result<Attempt, Halt> {
        setup.delivery = match setup.ask_box_routing(&node.context, &node.presences, Moment::Invitation)? {
            box_routing::Verdict::Unavailable => return Err(Refusal::Unavailable(None).into()),
            box_routing::Verdict::NetworkBox(named) => {
                self.invite_network_box(node, setup, named, &Moment::Invitation)?;
                return Ok(Attempt::Waiting);
            }
            box_routing::Verdict::UeBox => Delivery::UeBox,
            box_routing::Verdict::Client => setup.ask_answer_mode(&node.context, &node.load)?,
        };
        if let Some(session) = pre_established.free_for(&self.user).filter(|_| !setup.delivery.is_box()) {
            if setup.delivery.is_automatic() {
                return Ok(self.answer_over_pre_established(node, session, setup, None)?);
            }
            if session.suits(&setup.invite) {
                return Ok(self.ring_over_pre_established(
                    &node.context,
                    &mut node.calls.sip,
                    &mut node.timers,
                    session,
                    setup,
                )?);
            }
        }
        self.invite_on_demand(node, setup)
    }

    /// 7.3.2.2.1, 7.3.2.2.3, and "Forward invitations to a UE PoC Box".
    fn invite_on_demand(&mut self, node: &mut Node, setup: &mut Terminating) -> Result<Attempt, Halt> {
        // A phone claims no capability, and the client that we play for it has them.
        let preferences = if setup.user.plain_phone { Headers::default() } else { setup.preferences() };
        setup.targets =
            node.presences.targets(&self.user, setup.delivery.is_box(), &preferences, node.context.now.unix);
        let registered_here = node.presences.bindings(&self.user, node.context.now.unix).next().is_some();
        let (uri, flow, path) = match (setup.targets.pop(), node.context.next_hop()) {
            (Some(Binding { contact, flow, path, .. }), _) => (contact.uri, flow, path),
            // A user who registers at the SIP core is found by the core.
            (None, Some(core)) if !registered_here => (self.user.uri(), core, Vec::new()),
            (None, _) => {
                let lacks_capability =
                    registered_here && preferences::demands(&preferences, tags::DISPATCHER);
                let refusal =
                    Refusal::Unavailable(lacks_capability.then_some(Warning::NoDispatcherCapability));
                return Ok(Attempt::Failed(
                    Moment::Failed(480),
                    refusal.response(&node.context.config, setup.invite.headers()),
                ));
            }
        };
        // Anonymity needs a B2BUA, and so does rewriting the offer for a PoC 1 client or a phone.
        let needs_b2bua = setup.invite.anonymous || self.is_poc_1 || setup.user.plain_phone;
        if setup.delivery == Delivery::Manual && !self.is_local && !needs_b2bua {
            let question = media_path::Question {
                invitation: setup.invite.invitation(),
                anchor: node.context.config.anchor,
            };
            setup.as_proxy = setup.decider.ask(&node.context, question)? == media_path::Verdict::Leave;
        }
        self.invite_contact(node, setup, uri, flow, &path)?;
        if setup.delivery.is_automatic() {
            setup.unconfirmed = true;
            self.count_as_session(&mut node.load, true);
            let progress = Response::new(183).with("P-Answer-State", "Unconfirmed").with("Require", "100rel");
            node.calls.sip.progress(self.focus, setup.response(&node.context, progress, None));
        }
        self.start_alert_timer(&node.context, &mut node.timers, setup);
        Ok(Attempt::Waiting)
    }

    pub fn start_alert_timer(&self, context: &Context, timers: &mut Timers<Timer>, setup: &Terminating) {
        let limit = if setup.user.network_box { context.config.alert_time } else { context.config.ring_time };
        timers.set(Timer::Alert(self.focus), context.after(limit));
    }

    fn invite_contact(
        &mut self,
        node: &mut Node,
        setup: &Terminating,
        uri: Uri,
        flow: Flow,
        path: &[String],
    ) -> Result<(), Refusal> {
        let uri = uri.without_headers();
        let mut invite = if setup.as_proxy {
            setup.invite_to_forward(uri)
        } else {
            self.invite_for_client(
                &node.context,
                &mut node.calls.sip,
                &mut node.media,
                setup,
                uri,
                Some(flow),
            )?
        };
        path.iter().for_each(|route| invite.headers.push("Route", route));
        let call = if setup.as_proxy {
            let branch = node
                .calls
                .sip
                .forward(self.focus, invite, flow, setup.warnings(&node.context))
                .ok_or(Refusal::Unavailable(None))?;
            self.client = Client::Proxied(branch);
            branch
        } else {
            let call = if setup.user.plain_phone {
                node.handoffs.invite(
                    &mut node.calls.sip,
                    invite,
                    &setup.decider,
                    &setup.invite.caller,
                    Receiver::Phone(setup.user.clone(), flow),
                )
            } else {
                node.calls.sip.invite(invite, flow)
            };
            self.client = Client::OnDemand(call);
            call
        };
        node.calls.set_owner(call, Owner::Leg(self.focus));
        Ok(())
    }

    /// A contact that cannot be reached gives way to the next. A user who refuses has spoken for all.
    pub fn on_client_failure(
        &mut self,
        node: &mut Node,
        setup: &mut Terminating,
        failure: &Response,
    ) -> Result<Attempt, Refusal> {
        if let (Client::OnDemand(call) | Client::Proxied(call), None) = (self.client, failure.source)
            && !setup.delivery.is_box()
            && let Some(next) = setup.targets.pop()
        {
            node.calls.disown(call);
            return self
                .invite_contact(node, setup, next.contact.uri, next.flow, &next.path)
                .map(|()| Attempt::Waiting);
        }
        let moment = if failure.status == 302 { Moment::Redirected } else { Moment::Failed(failure.status) };
        Ok(Attempt::Failed(moment, passed_on(failure)))
    }

    pub fn on_unanswered(
        &mut self,
        node: &mut Node,
        pre_established: &mut PreEstablishedSessions,
        setup: Box<Terminating>,
    ) {
        self.go_on(node, pre_established, setup, Ok(Attempt::Failed(Moment::Unanswered, Response::new(504))));
    }
}

impl Terminating {
    /// Step 14.
    fn ask_answer_mode(&self, context: &Context, load: &Load) -> Result<Delivery, Halt> {
        let (invite, user, headers) = (&self.invite, &self.user, self.invite.headers());
        let requires = |name| headers.get(name).is_some_and(|value| Params::split(value).1.has("require"));
        let mut streams =
            invite.offer()?.sdp.media.iter().filter(|media| media.port != 0 && media.kind != "application");
        let media_accepted = user
            .accept_media
            .as_ref()
            .is_none_or(|kinds| streams.all(|media| kinds.iter().any(|kind| *kind == media.kind)));
        let caller = context.directory.user(&invite.caller.address);
        let question = answer_mode::Question {
            invitation: invite.invitation(),
            prefers_automatic: self.settings.automatic_answer,
            caller_accepted: is_listed(&user.accept_from, invite) && media_accepted,
            manual_required: headers.is("Answer-Mode", "Manual") && requires("Answer-Mode"),
            override_requested: headers.is("Priv-Answer-Mode", "Auto"),
            caller_may_override: caller.is_some_and(|caller| caller.may_override_answer_mode)
                || Pattern::any(&user.override_from, &invite.caller.address),
            sessions: load.sessions_of(&user.address),
        };
        match self.decider.ask(context, question)? {
            answer_mode::Verdict::Automatic => Ok(Delivery::Automatic),
            answer_mode::Verdict::Forced => Ok(Delivery::Forced),
            answer_mode::Verdict::Manual => Ok(Delivery::Manual),
            answer_mode::Verdict::Reject(why) => Err(Refusal::not_allowed(&why).into()),
        }
    }
}
