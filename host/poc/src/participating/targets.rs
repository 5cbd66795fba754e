//! Which of a user's devices an invitation goes to, and how each is to answer (7.3.2.2 step 14).

use talkburst_policy::wit::answer_mode;
use talkburst_sip::{CallId, Flow, Headers, Params, Uri, preferences};

use super::client_invite::{Callee, Delivery};
use super::pre_established::PreEstablishedSessions;
use super::screening::{is_listed, screen_for_device};
use super::terminating::Terminating;
use crate::context::Context;
use crate::decider::{Decider, Halt, settled};
use crate::directory::{Address, Device, Pattern};
use crate::node::Node;
use crate::presence::Binding;
use crate::request::{Refusal, Warning, claims, tags};

/// One device, and the ways to it.
pub(super) struct Target {
    pub callee: Callee,
    pub device: Device,
    /// Where it is invited on demand.
    pub contact: Option<Contact>,
    pub pre_established: Option<CallId>,
}

impl Target {
    pub fn is_plain_phone(&self) -> bool {
        self.callee.user.plain_phone && self.contact.as_ref().is_none_or(|contact| !contact.is_poc_client)
    }
}

#[derive(Clone, PartialEq)]
pub(super) struct Contact {
    pub uri: Uri,
    pub flow: Flow,
    pub path: Vec<String>,
    /// The Call-ID of its registration.
    pub registration: String,
    /// It has registered as a PoC client, as the browser of someone who has a phone does too.
    pub is_poc_client: bool,
}

impl From<Binding> for Contact {
    fn from(Binding { contact, flow, path, call_id, .. }: Binding) -> Self {
        Self {
            is_poc_client: claims(Some(&contact), tags::TALKBURST),
            uri: contact.uri,
            flow,
            path,
            registration: call_id,
        }
    }
}

/// The sessions that a device is in. One of a device that has never registered may well be this device's.
pub(super) fn sessions_of(node: &Node, user: &Address, device: Device) -> u32 {
    let is_known = |device| {
        node.presences.binding_of(user, device, node.context.now.unix).is_some()
            || node.calls.devices.has_unregistered(user, device)
    };
    let counts = |other: &&Device| {
        (**other == device || !is_known(**other))
            && !node.calls.devices.is_doubted(&node.calls.sip, user, **other)
    };
    node.load.sessions_of(user).iter().filter(counts).count() as u32
}

impl Terminating {
    /// Every device that the invitation may go to, the best first.
    pub fn targets(
        &self,
        node: &Node,
        pre_established: &PreEstablishedSessions,
    ) -> Result<Vec<Target>, Halt> {
        let mut targets = self.ways(node, pre_established);
        let returning = self.callee.invite.returning.as_ref().and_then(|returning| returning.device);
        let is_returning = |target: &Target| Some(target.device) == returning;
        if targets.iter().any(is_returning) {
            targets.retain(is_returning);
        }
        if self.callee.invite.resumes_a_call() {
            // A pre-established session could not carry the Replaces.
            targets
                .iter_mut()
                .filter(|target| target.contact.is_some())
                .for_each(|target| target.pre_established = None);
        }
        if self.callee.delivery.is_box() {
            return Ok(targets);
        }
        let settings = |target: &Target| match target.device {
            any if any == Device::default() => None,
            device => node.presences.settings_of_device(&self.callee.user, device, node.context.now.unix),
        };
        let (mut willing, mut refusal) = (Vec::new(), None);
        for mut target in targets {
            let settings = settings(&target).unwrap_or_else(|| self.callee.settings.clone());
            // If none takes calls, `box-routing` has chosen the client all the same.
            if !settings.takes_calls()
                && self.callee.settings.takes_calls()
                && !self.callee.invite.resumes_a_call()
            {
                continue;
            }
            let sessions = sessions_of(node, &self.callee.user.address, target.device);
            let screened = screen_for_device(&node.context, &self.decider, &mut target.callee, settings);
            match settled(
                screened.and_then(|()| target.callee.ask_answer_mode(&node.context, &self.decider, sessions)),
            )? {
                Ok(delivery) => {
                    target.callee.delivery = delivery;
                    willing.push(target);
                }
                Err(refused) => refusal = refusal.or(Some(refused)),
            }
        }
        refusal.filter(|_| willing.is_empty()).map_or(Ok(willing), |refusal| Err(refusal.into()))
    }

    fn ways(&self, node: &Node, pre_established: &PreEstablishedSessions) -> Vec<Target> {
        let (Callee { user, delivery, .. }, now) = (&self.callee, node.context.now.unix);
        let target =
            |device, contact| Target { callee: self.callee.clone(), device, contact, pre_established: None };
        // A phone claims no capability, and the client that we play for it has them.
        let preferences = if user.plain_phone { Headers::default() } else { self.callee.preferences() };
        let bindings = node.presences.targets(&user.address, delivery.is_box(), &preferences, now);
        let mut targets: Vec<_> = bindings
            .into_iter()
            .rev()
            .map(|binding| target(binding.device(), Some(binding.into())))
            .collect();

        // A user who registers at the SIP core is found by the core.
        let core =
            node.context.next_hop().filter(|_| node.presences.bindings(&user.address, now).next().is_none());
        let mut core = core.map(|flow| Contact {
            uri: user.address.uri(),
            flow,
            path: Vec::new(),
            registration: String::new(),
            is_poc_client: false,
        });
        let is_usable = |call| !delivery.is_box() && !node.calls.sip.is_doubted(call);
        for session in
            pre_established.of_user(&user.address).rev().filter(|one| one.is_free() && is_usable(one.call))
        {
            let device = session.device_among(&node.presences, now);
            let position = targets.iter().position(|target| target.device == device).unwrap_or_else(|| {
                targets.push(target(device, core.take()));
                targets.len() - 1
            });
            targets[position].pre_established.get_or_insert(session.call);
        }
        targets.extend(core.map(|core| target(Device::default(), Some(core))));
        targets
    }

    /// Why there is no device to invite.
    pub fn why_unreachable(&self, node: &Node) -> Refusal {
        let is_registered =
            node.presences.bindings(&self.callee.user.address, node.context.now.unix).next().is_some();
        let lacks_capability =
            is_registered && preferences::demands(self.callee.invite.headers(), tags::DISPATCHER);
        Refusal::Unavailable(lacks_capability.then_some(Warning::NoDispatcherCapability))
    }
}

impl Callee {
    fn ask_answer_mode(&self, context: &Context, decider: &Decider, sessions: u32) -> Result<Delivery, Halt> {
        let (invite, user, headers) = (&self.invite, &self.user, self.invite.headers());
        if invite.resumes_a_call() {
            return Ok(Delivery::Automatic);
        }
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
            sessions,
        };
        match decider.ask(context, question)? {
            answer_mode::Verdict::Automatic => Ok(Delivery::Automatic),
            answer_mode::Verdict::Forced => Ok(Delivery::Forced),
            answer_mode::Verdict::Manual => Ok(Delivery::Manual),
            answer_mode::Verdict::Reject(why) => Err(Refusal::not_allowed(&why).into()),
        }
    }
}
