//! One signed-in device, and what its page's orders mean for its calls.

use std::sync::Arc;
use std::time::{Duration, Instant};

use talkburst_media::floor::Turn;
use talkburst_sip::{CallEvent, CallId, Flow, Method, Request, Response, Uri, preferences, write_parts};

use super::call::{Call, End};
use super::dialog::remote_sdp;
use super::messages::Messages;
use super::presence::{Presence, Settings};
use super::protocol::{CallState, Crisis, News, Order, Party, Role};
use super::sdp::{OwnSdp, is_acceptable};
use super::wire::{Timer, Wire};
use super::{Profile, RadioId};
use crate::directory::Address;
use crate::offer::Qoe;
use crate::request::{SessionId, cause, loss, reason, sdp_part, tags, uri_list};

/// Ordinary calls of one radio. A crisis has as many places again.
const MAX_CALLS: usize = 64;
/// How long a crisis waits for a page that is away, as in a reload or a change of network, before it turns to the next entity.
const CRISIS_PATIENCE: Duration = Duration::from_secs(5);
const NO_SUCH_CALL: &str = "That call is over";

/// Whom a new call is for.
enum Target {
    Group(Address),
    People(Vec<Address>),
    Session(Uri, Flow),
}

pub(super) struct Radio {
    id: RadioId,
    pub profile: Profile,
    pub presence: Presence,
    pub messages: Messages,
    pub calls: Vec<Call>,
    /// While its page is away: when the radio is switched off.
    pub abandoned_at: Option<Instant>,
}

impl Radio {
    pub fn new(wire: &mut Wire, id: RadioId, profile: Profile) -> Self {
        Self {
            id,
            profile,
            presence: Presence::new(id, wire),
            messages: Messages::new(id),
            // Most radios are in one, and a call is large.
            calls: Vec::with_capacity(1),
            abandoned_at: None,
        }
    }

    pub fn obey(&mut self, wire: &mut Wire, order: Order) {
        let is_crisis = matches!(order, Order::RaiseCrisis { .. });
        if let Err(reason) = self.try_to_obey(wire, order) {
            wire.tell(
                self.id,
                if is_crisis { News::CrisisFailed { reason } } else { News::Error { reason } },
            );
        }
        self.calls.iter_mut().for_each(|call| call.flush(wire));
        self.messages.keep_calls(wire, |id| self.calls.iter().any(|call| call.id == id));
    }

    fn try_to_obey(&mut self, wire: &mut Wire, order: Order) -> Result<(), String> {
        match order {
            Order::Settings { automatic_answer, barred, messages } => {
                if messages {
                    wire.readers.insert(self.id);
                } else {
                    wire.readers.remove(&self.id);
                }
                self.presence.set(wire, &self.profile, Settings { automatic_answer, barred })
            }
            Order::Call { group, people, press } => {
                let target = match (group, people.is_empty()) {
                    (Some(group), true) => Target::Group(wire.address(&group)?),
                    (None, false) => {
                        Target::People(people.iter().map(|one| wire.address(one)).collect::<Result<_, _>>()?)
                    }
                    _ => return Err("A call needs either a group or people".into()),
                };
                let id = self.join_or_call(wire, target)?;
                if press {
                    self.press(wire, id);
                }
            }
            Order::Rejoin { session } => {
                let is_session = |uri: &Uri| {
                    uri.is_sip() && uri.user().is_some_and(|user| user.parse::<SessionId>().is_ok())
                };
                let uri = session.parse().ok().filter(is_session).ok_or(NO_SUCH_CALL)?;
                // A page may name a node, but not just any port at a trusted host.
                let flow =
                    wire.way_to_node(&uri).filter(|flow| flow.remote.port() == wire.server.remote.port());
                self.call(wire, Target::Session(uri.without_headers(), flow.unwrap_or(wire.server)), false)?;
                self.calls.last_mut().into_iter().for_each(|call| call.view.session = Some(session.clone()));
            }
            Order::Answer { call } => self.answer(wire, self.named(&call)?),
            Order::HangUp { call } => {
                let id = self.named(&call)?;
                wire.sip.reject(id, Response::new(603));
                self.calls
                    .extract_if(.., |call| call.id == id)
                    .for_each(|call| call.end(wire, End::chosen()));
            }
            Order::Press { call } => {
                let id = self.named(&call)?;
                self.answer(wire, id);
                self.press(wire, id);
            }
            Order::Message(draft) => {
                let call = draft.call.as_ref().and_then(|call| self.named(call).ok());
                self.messages.send(wire, &self.profile, &draft, call)
            }
            Order::Received { message } => self.messages.confirm(wire, &message),
            Order::Release {} => self.release(wire),
            Order::RaiseCrisis { call, group } => {
                let call = self.raise_crisis(wire, call, group)?;
                wire.tell(self.id, News::CrisisRaised { call });
            }
            Order::EndCrisis { call } => self.named_mut(&call)?.end_crisis(wire)?,
            Order::Add { call, address } => {
                let uri = wire.address(&address)?.uri();
                self.named_mut(&call)?.refer(wire, &uri)?
            }
            Order::Expel { call, address } => {
                let uri = wire.address(&address)?.uri().with_param("method=BYE");
                self.named_mut(&call)?.refer(wire, &uri)?
            }
        }
        Ok(())
    }

    fn named(&self, name: &str) -> Result<CallId, &'static str> {
        self.calls.iter().find(|call| call.view.call == name).map(|call| call.id).ok_or(NO_SUCH_CALL)
    }

    fn named_mut(&mut self, name: &str) -> Result<&mut Call, &'static str> {
        self.calls.iter_mut().find(|call| call.view.call == name).ok_or(NO_SUCH_CALL)
    }

    /// Runs `step` on a call, and ends the call if that fails.
    pub fn with_call(
        &mut self,
        wire: &mut Wire,
        id: CallId,
        step: impl FnOnce(&mut Call, &mut Wire, &Profile) -> Result<(), End>,
    ) {
        let Some(position) = self.calls.iter().position(|call| call.id == id) else { return };
        let Err(end) = step(&mut self.calls[position], wire, &self.profile) else {
            return self.calls[position].flush(wire);
        };
        let call = self.calls.remove(position);
        if call.view.crisis == Crisis::Raising {
            let reason = end.reason.clone().unwrap_or_else(|| "The call has ended".into());
            wire.tell(self.id, News::CrisisFailed { reason });
        }
        call.end(wire, end);
    }

    pub fn on_call_event(&mut self, wire: &mut Wire, id: CallId, event: CallEvent) {
        match &event {
            CallEvent::Request(request_id, request) if request.method == Method::Message => {
                let call = self.calls.iter().find(|call| call.id == id).map(|call| &call.view);
                return self.messages.receive(wire, &self.profile, (*request_id, request), call);
            }
            CallEvent::Response(sent, response) => self.messages.on_response(wire, *sent, response),
            CallEvent::Ended(_) => self.messages.keep_calls(wire, |call| call != id),
            _ => {}
        }
        let is_refused =
            matches!(&event, CallEvent::Failed(failure) if matches!(failure.status, 403 | 404 | 486 | 488));
        let is_crisis_in_group =
            |call: &Call| call.id == id && call.view.crisis == Crisis::Raising && call.view.group.is_some();
        // A group that will not have its caller must not keep it from help.
        if let Some(position) = self.calls.iter().position(is_crisis_in_group).filter(|_| is_refused) {
            self.calls.remove(position).end(wire, End::chosen());
            return self.obey(wire, Order::RaiseCrisis { call: None, group: None });
        }
        self.with_call(wire, id, |call, wire, profile| call.on_event(wire, profile, event));
        self.hurry_if_needed(wire);
    }

    fn hurry_if_needed(&mut self, wire: &mut Wire) {
        if let Some(at) = self.abandoned_at.as_mut().filter(|_| self.calls.iter().any(|call| call.view.alarm))
        {
            *at = (wire.now + CRISIS_PATIENCE).min(*at);
            wire.timers.set(Timer::Abandoned(self.id), *at);
        }
    }

    fn answer(&mut self, wire: &mut Wire, id: CallId) {
        self.with_call(wire, id, Call::answer);
    }

    /// The one microphone talks in one call.
    fn press(&mut self, wire: &Wire, id: CallId) {
        for call in &mut self.calls {
            if call.id == id { call.plane.press(wire.now) } else { call.plane.release_at_once(wire.now) }
        }
    }

    pub fn release(&mut self, wire: &mut Wire) {
        for call in &mut self.calls {
            call.plane.release(wire.now);
            call.flush(wire);
        }
    }

    fn call_of(&self, group: &Address) -> Option<CallId> {
        self.calls.iter().find(|call| call.is_of_group(group.as_str())).map(|call| call.id)
    }

    fn join_or_call(&mut self, wire: &mut Wire, target: Target) -> Result<CallId, String> {
        let Some(id) = (if let Target::Group(group) = &target { self.call_of(group) } else { None }) else {
            return self.call(wire, target, false);
        };
        self.answer(wire, id);
        Ok(id)
    }

    /// Whatever has become of the call or the group that the page names, the crisis goes out. Returns its call.
    fn raise_crisis(
        &mut self,
        wire: &mut Wire,
        call: Option<String>,
        group: Option<String>,
    ) -> Result<String, String> {
        let group = group
            .and_then(|group| wire.address(&group).ok())
            .filter(|group| self.profile.group(group.as_str()).is_some());
        let under_way =
            self.calls.iter().find(|call| call.view.crisis == Crisis::Raising).map(|call| call.id);
        let id = under_way
            .or(call.and_then(|call| self.named(&call).ok()))
            .or_else(|| self.call_of(group.as_ref()?));
        id.into_iter().for_each(|id| self.answer(wire, id));
        if let Some(position) = self.calls.iter().position(|call| Some(call.id) == id) {
            let call = &mut self.calls[position];
            if call.view.crisis == Crisis::Raising || call.raise_crisis(wire).is_ok() {
                return Ok(call.view.call.clone());
            }
            self.calls.remove(position).end(wire, End::chosen());
        }
        self.call(wire, group.map_or(Target::People(Vec::new()), Target::Group), true)
            .map(|id| id.to_string())
    }

    fn call(&mut self, wire: &mut Wire, target: Target, is_crisis: bool) -> Result<CallId, String> {
        if self.calls.len() >= MAX_CALLS << u8::from(is_crisis) {
            return Err(format!("A radio can be in at most {MAX_CALLS} calls"));
        }
        let (uri, flow, group, people) = match target {
            Target::Group(group) => (group.uri(), wire.server, Some(group), None),
            Target::People(people) => (wire.conference_factory().uri(), wire.server, None, Some(people)),
            Target::Session(uri, flow) => (uri, flow, None, None),
        };
        let (profile, mut sdp) = (&self.profile, OwnSdp::default());
        let known = group.as_ref().and_then(|group| profile.group(group.as_str()));
        let is_dispatcher = known.is_some_and(|group| group.dispatcher);
        let mut invite = wire
            .request(Method::Invite, uri, self.id, profile)
            .with("Contact", wire.contact(self.id, profile, is_dispatcher))
            .with("Accept-Contact", tags::WANTS_TALKBURST);
        if is_crisis {
            invite.headers.push("Priority", tags::CRISIS);
        }
        // A crisis needs no profile, and asking for one that the user lacks would have it refused.
        let qoe = known.filter(|group| !is_crisis && !group.crisis).and_then(|group| group.qoe).map(Qoe::of);
        let mut parts = vec![sdp_part(&sdp.offer(wire, qoe))];
        parts.extend(people.iter().map(|people| uri_list::of_recipients(people.iter().map(Address::as_str))));
        invite.body = write_parts(&mut invite.headers, &parts);
        let id = wire.sip.invite(invite.clone(), flow);
        let call =
            self.calls.push_mut(Call::new(wire, self.id, (id, CallState::Calling), Arc::new(invite), sdp));
        call.view.group = group.map(|group| profile.party(&group));
        call.view.people = people.iter().flatten().map(|one| profile.party(one)).collect();
        if is_crisis || known.is_some_and(|group| group.crisis) {
            (call.view.crisis, call.view.raised) = (Crisis::Raising, true);
        }
        Ok(id)
    }

    /// Even an automatic answer is the page's to give, which shows that someone can hear.
    pub fn on_invited(&mut self, wire: &mut Wire, id: CallId, invite: Arc<Request>) {
        let (headers, is_crisis) = (&invite.headers, invite.headers.is("Priority", tags::CRISIS));
        let replaced = match wire
            .sip
            .replaced_by(&invite)
            .map(|old| old.map(|old| self.calls.iter().position(|call| call.id == old)))
        {
            Ok(Some(None)) => return wire.sip.reject(id, Response::new(481)),
            Err(status) => return wire.sip.reject(id, Response::new(status)),
            Ok(position) => position.flatten(),
        };
        if self.calls.len() >= MAX_CALLS << u8::from(is_crisis) && replaced.is_none() {
            return wire.sip.reject(id, Response::new(486));
        }

        if !remote_sdp(invite.sdp(), invite.source).is_ok_and(|offer| is_acceptable(&offer)) {
            return wire.sip.reject(id, Response::new(488));
        }
        let mut call = Call::new(wire, self.id, (id, CallState::Ringing), invite.clone(), OwnSdp::default());
        call.note_session(&self.profile, headers);
        let caller = headers
            .address("From")
            .and_then(|from| Some(Party::new(Address::of(&from.uri)?.as_str(), from.name.as_deref())));
        call.view.people.extend(caller);
        call.view.automatic = ["Answer-Mode", "Priv-Answer-Mode"].iter().any(|name| headers.is(name, "Auto"));
        if preferences::demands(headers, tags::DISPATCHER) {
            call.view.role = Role::Dispatcher;
        }
        if let Some(position) = replaced.or_else(|| self.rejoin_in_vain(&call)) {
            call.succeed(wire, self.calls.remove(position));
            self.calls.push(call);
            return self.answer(wire, id);
        }
        if is_crisis {
            (call.view.crisis, call.is_responder) = (Crisis::Active, true);
            // One who has raised it and vanished is called back in its own name.
            call.view.raised =
                call.view.people.iter().any(|caller| caller.address == self.profile.address.as_str());
        } else if self.give_way_to(wire, &mut call) {
            self.calls.push(call);
            return self.answer(wire, id);
        }
        if !call.view.automatic {
            let contact = wire.contact(self.id, &self.profile, false);
            wire.sip.progress(id, Response::new(180).with("Contact", contact));
        }
        self.calls.push_mut(call).flush(wire);
        self.hurry_if_needed(wire);
    }

    /// Our attempt to rejoin, at a node that is gone, the session that another node now invites us to.
    fn rejoin_in_vain(&self, incoming: &Call) -> Option<usize> {
        let identity = |call: &Call| call.view.session.as_ref()?.parse::<Uri>().ok();
        let new = identity(incoming)?;
        let is_old = |old: Uri| old.user() == new.user() && old.socket_address() != new.socket_address();
        self.calls
            .iter()
            .position(|own| own.view.state == CallState::Calling && identity(own).is_some_and(is_old))
    }

    /// When two people call each other at once, the one with the later address takes the other's call as its own.
    fn give_way_to(&mut self, wire: &mut Wire, incoming: &mut Call) -> bool {
        let [caller] = &incoming.view.people[..] else { return false };
        let is_crossed = |own: &Call| {
            let is_to_caller = matches!(&own.view.people[..], [called] if called.address == caller.address);
            is_to_caller
                && own.view.group.is_none()
                && own.view.crisis == Crisis::None
                && (own.view.state == CallState::Calling || own.is_unconfirmed && own.roster.0.is_empty())
        };
        let yields = incoming.view.group.is_none() && self.profile.address.as_str() > caller.address.as_str();
        let Some(own) = self
            .calls
            .iter()
            .position(is_crossed)
            .filter(|_| yields)
            .map(|position| self.calls.remove(position))
        else {
            return false;
        };
        if own.plane.view().turn != Turn::Idle {
            incoming.plane.press(wire.now);
        }
        incoming.view.call = own.hang_up(wire, reason(cause::ANSWERED_ELSEWHERE, "The calls have crossed"));
        true
    }

    /// The BYEs say that the device is gone, so a crisis turns to the next entity, and a member is called back.
    pub fn switch_off(mut self, wire: &mut Wire) {
        self.messages.give_up(wire, |_| true);
        self.calls.into_iter().for_each(|call| call.end(wire, End { bye: loss(), ..End::chosen() }));
        self.presence.withdraw(wire, &self.profile);
        wire.pages.remove(&self.id);
        wire.readers.remove(&self.id);
        wire.requests.retain(|_, radio| *radio != self.id);
    }
}
