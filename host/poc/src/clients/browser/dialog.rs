//! The SIP of one call: answering, and what passes in its dialog.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use talkburst_sip::sdp::{CONTENT_TYPE, Sdp};
use talkburst_sip::{
    CallEvent, Ending, Flow, Headers, Method, NameAddr, Refresher, Request, RequestId, Response, Uri,
};

use super::Profile;
use super::call::{Call, End, Purpose};
use super::protocol::{CallState, Crisis, News, Party, Role};
use super::wire::{Timer, Wire, reason_of, warnings};
use crate::directory::Address;
use crate::offer::RemoteSdp;
use crate::request::{SessionKind, cause, has_cause, is_loss, tags};

/// When a group is called, all answer at once. Subscribing after that spares each a NOTIFY for every other.
const SUBSCRIBE_DELAY: Duration = Duration::from_millis(200);
const SUBSCRIPTION_SECONDS: u32 = 3600;
const MAX_UNDER_WAY: usize = 16;
const MAX_REDIRECTS: u32 = 3;
const FIRST_HOPS: u32 = 70;

pub(super) fn remote_sdp(body: Option<Bytes>, source: Option<Flow>) -> Result<RemoteSdp, String> {
    let (body, source) = body.zip(source).ok_or("The server sent no SDP")?;
    Ok(RemoteSdp { sdp: Sdp::parse(&body).map_err(|error| error.to_string())?, from: source.remote.ip() })
}

fn is_recorded(sdp: &Sdp) -> bool {
    sdp.attributes.get("record") == Some("on")
}

impl Call {
    /// Takes the session's identity and group from the focus's INVITE or answer.
    pub fn note_session(&mut self, profile: &Profile, headers: &Headers) {
        self.view.session = headers.address("Contact").map(|contact| contact.uri.to_string());
        let is_group =
            |asserted: &NameAddr| SessionKind::named_in(&asserted.uri).is_some_and(SessionKind::has_group);
        let asserted = headers.address("P-Asserted-Identity").filter(is_group);
        self.view.subgroup = asserted.as_ref().and_then(|group| SessionKind::named_in(&group.uri))
            == Some(SessionKind::DispatchSubgroup);
        if let Some((address, name)) =
            asserted.and_then(|asserted| Some((Address::of(&asserted.uri)?, asserted.name)))
        {
            let known = profile.group(address.as_str());
            self.is_responder |= known.is_some_and(|group| group.dispatcher);
            let unknown = || Party::new(address.as_str(), name.as_deref());
            self.view.group = Some(known.map_or_else(unknown, |group| group.party.clone()));
        }
    }

    pub fn answer(&mut self, wire: &mut Wire, profile: &Profile) -> Result<(), End> {
        let Some(invite) = self.invite.take_if(|_| self.view.state == CallState::Ringing) else {
            return Ok(());
        };
        let response = self.answer_offer(wire, &invite).map_err(End::because)?;
        let contact = wire.contact(self.radio, profile, self.view.role == Role::Dispatcher);
        wire.sip.accept(self.id, response.with("Contact", contact), Refresher::Callee);
        self.begin(wire, invite.source);
        Ok(())
    }

    fn answer_offer(&mut self, wire: &mut Wire, request: &Request) -> Result<Response, String> {
        let offer = remote_sdp(request.sdp(), request.source)?;
        self.view.recorded = is_recorded(&offer.sdp);
        let (answer, far) = self.sdp.answer(wire, &offer)?;
        self.connect(wire, far);
        Ok(Response::new(200).with_body(CONTENT_TYPE, answer.to_text()))
    }

    fn take_answer(&mut self, wire: &mut Wire, answer: &Response) -> Result<(), End> {
        let far = remote_sdp(answer.sdp(), answer.source).and_then(|remote| {
            self.view.recorded = is_recorded(&remote.sdp);
            self.sdp.take_answer(&remote)
        });
        self.connect(wire, far.map_err(End::because)?);
        Ok(())
    }

    fn begin(&mut self, wire: &mut Wire, peer: Option<Flow>) {
        // Our own server cannot die without us.
        wire.sip.set_watched(self.id, peer.is_some_and(|peer| peer.remote != wire.server.remote));
        (self.view.state, self.invite) = (CallState::Active, None);
        wire.set_timer(Timer::Subscribe(self.id), SUBSCRIBE_DELAY);
    }

    /// The endpoint puts in the Request-URI.
    fn send(
        &mut self,
        wire: &mut Wire,
        purpose: Purpose,
        method: Method,
        headers: &[(&'static str, &str)],
    ) -> Result<(), String> {
        let mut request =
            wire.naming_page(self.radio, Request::new(method.clone(), wire.sip.own_uri("", None)));
        headers.iter().for_each(|(name, value)| request.headers.push(name, value));
        let sent = match method {
            _ if self.under_way.len() >= MAX_UNDER_WAY && purpose != Purpose::RaiseCrisis => None,
            Method::Update => wire.sip.modify(self.id, request),
            _ => wire.sip.send(self.id, request),
        };
        self.under_way.push((sent.ok_or("The call is not ready for that")?, purpose));
        Ok(())
    }

    pub fn subscribe(&mut self, wire: &mut Wire) {
        let seconds = SUBSCRIPTION_SECONDS.to_string();
        let headers = [("Event", "conference"), ("Expires", seconds.as_str())];
        self.is_subscribed = self.send(wire, Purpose::Subscribe, Method::Subscribe, &headers).is_ok();
    }

    pub fn raise_crisis(&mut self, wire: &mut Wire) -> Result<(), String> {
        if self.under_way.iter().all(|(_, purpose)| *purpose != Purpose::RaiseCrisis) {
            self.send(wire, Purpose::RaiseCrisis, Method::Update, &[("Priority", tags::CRISIS)])?;
        }
        self.view.raised = true;
        if self.view.crisis == Crisis::None {
            self.view.crisis = Crisis::Raising;
        }
        Ok(())
    }

    pub fn end_crisis(&mut self, wire: &mut Wire) -> Result<(), String> {
        if self.view.role != Role::CrisisEntity {
            return Err("Only the crisis entity can end a crisis".into());
        }
        self.send(wire, Purpose::EndCrisis, Method::Update, &[("Priority", "normal")])
    }

    /// Adds whom a URI names, or with `method=BYE` expels it.
    pub fn refer(&mut self, wire: &mut Wire, uri: &Uri) -> Result<(), String> {
        self.send(wire, Purpose::Refer, Method::Refer, &[("Refer-To", &format!("<{uri}>"))])
    }

    /// `Err` ends the call.
    pub fn on_event(&mut self, wire: &mut Wire, profile: &Profile, event: CallEvent) -> Result<(), End> {
        match event {
            CallEvent::Answered(answer) => {
                self.take_answer(wire, &answer)?;
                // It may have been redirected, from a group to a person or the other way.
                let called = self.view.group.take();
                self.note_session(profile, &answer.headers);
                match &self.view.group {
                    Some(_) => self.view.people.clear(),
                    None if answer.headers.has("P-Asserted-Identity") => {}
                    None => self.view.group = called,
                }
                self.is_unconfirmed = answer.headers.is("P-Answer-State", "Unconfirmed");
                self.begin(wire, answer.source);
            }
            CallEvent::AnswerChanged(answer) => self.take_answer(wire, &answer)?,
            CallEvent::Failed(failure) => {
                let is_temporary = failure.status == 503 || failure.source.is_none();
                self.follow_redirect(wire, &failure)
                    .ok_or(End { is_temporary, ..End::because(reason_of(&failure)) })?
            }
            CallEvent::Offer(id, request) => {
                self.note_priority(wire, &request.headers);
                let response = self.answer_offer(wire, &request).unwrap_or_else(|_| Response::new(488));
                wire.sip.respond(id, response);
            }
            CallEvent::Refresh(id, request) => {
                self.note_priority(wire, &request.headers);
                wire.sip.respond(id, Response::new(200));
            }
            CallEvent::Request(id, request) => {
                wire.sip.respond(id, Response::new(if request.method == Method::Notify { 200 } else { 405 }));
                self.on_notify(wire, profile, &request);
            }
            CallEvent::Response(id, response) if !response.is_provisional() => {
                self.on_response(wire, id, &response)
            }
            CallEvent::Ended(ending) => return Err(self.end_for(&ending)),
            CallEvent::Invited(_) | CallEvent::Progress(_) | CallEvent::Response(..) | CallEvent::Sign(_) => {
            }
        }
        Ok(())
    }

    fn end_for(&self, ending: &Ending) -> End {
        let warned = if let Ending::Bye(bye) = ending { warnings(&bye.headers) } else { None };
        match warned {
            _ if has_cause(ending, cause::SERVER_STOPPING) => End::temporary("The server is stopping"),
            Some(warning) => End::because(warning),
            None if self.is_unconfirmed && self.roster.0.len() == 1 => {
                End::because("Nobody has answered".into())
            }
            None if is_loss(ending) => End::temporary("The call was lost"),
            None => {
                End { is_answered_elsewhere: has_cause(ending, cause::ANSWERED_ELSEWHERE), ..End::chosen() }
            }
        }
    }

    /// In a cluster, a 302 names the node that has the group's session.
    fn follow_redirect(&mut self, wire: &mut Wire, redirect: &Response) -> Option<()> {
        let flow =
            wire.way_to_node(&redirect.headers.address("Contact").filter(|_| redirect.status == 302)?.uri)?;
        let mut invite = Request::clone(self.invite.as_ref()?);
        let hops = invite.headers.number("Max-Forwards").unwrap_or(FIRST_HOPS).checked_sub(1)?;
        (hops + MAX_REDIRECTS >= FIRST_HOPS).then_some(())?;
        invite.headers.set("Max-Forwards", hops);
        wire.calls.remove(&self.id);
        (self.id, self.invite) = (wire.sip.invite(invite.clone(), flow), Some(Arc::new(invite)));
        wire.calls.insert(self.id, self.radio);
        Some(())
    }

    fn note_priority(&mut self, wire: &mut Wire, headers: &Headers) {
        if headers.is("Priority", tags::CRISIS) {
            self.view.crisis = Crisis::Active;
            // A crisis entity may see the participants even where a member may not.
            if !self.is_subscribed {
                self.subscribe(wire);
            }
        } else if headers.is("Priority", "normal") {
            self.view.crisis = Crisis::None;
            warnings(headers)
                .into_iter()
                .for_each(|reason| wire.tell(self.radio, News::CrisisFailed { reason }));
        }
    }

    /// Whoever has taken a call to one person may be another than the one who was called.
    fn note_other_party(&mut self, profile: &Profile) {
        let is_private =
            self.view.group.is_none() && self.view.people.len() <= 1 && self.view.crisis == Crisis::None;
        let mut others =
            self.roster.0.iter().map(|one| &one.party).filter(|one| one.address != profile.address.as_str());
        if let (true, Some(other), None) = (is_private, others.next(), others.next())
            && !other.address.ends_with("@anonymous.invalid")
            && self.view.people.iter().all(|known| known.address != other.address)
        {
            self.view.people = vec![other.clone()];
        }
    }

    fn on_notify(&mut self, wire: &mut Wire, profile: &Profile, notify: &Request) {
        if notify.headers.is("Event", "conference")
            && let Some(update) = wire.roster_updates.read(&notify.body)
        {
            self.roster.take_in(update);
            if let Some(own) = self.roster.find(profile.address.as_str()) {
                match (self.view.role, own.role) {
                    (_, Role::CrisisEntity) => self.view.crisis = Crisis::Active,
                    (Role::CrisisEntity, _) => self.view.crisis = Crisis::None,
                    _ => {}
                }
                self.view.role = own.role;
                self.view.raised |= own.raised_crisis;
            }
            self.is_unconfirmed &= self.roster.0.len() <= 1;
            self.note_other_party(profile);
            // The group has hidden its participants, and the list would go stale.
            if notify.headers.get("Subscription-State") == Some("terminated;reason=rejected") {
                (self.roster, self.is_subscribed) = Default::default();
            }
            self.show_roster(wire);
        } else if notify.headers.is("Event", "refer")
            && let Some(failure) = failure_in(&String::from_utf8_lossy(&notify.body))
        {
            wire.tell(self.radio, News::Error { reason: reason_of(&failure) });
        }
    }

    fn on_response(&mut self, wire: &mut Wire, id: RequestId, response: &Response) {
        let Some((_, purpose)) = self.under_way.extract_if(.., |(sent, _)| *sent == id).next() else {
            return;
        };
        match (purpose, response.is_success()) {
            (Purpose::Subscribe, true) => {
                let seconds = response.headers.number("Expires").unwrap_or(SUBSCRIPTION_SECONDS).max(2);
                wire.set_timer(Timer::Subscribe(self.id), Duration::from_secs(seconds.into()) / 2);
            }
            (Purpose::Subscribe, false) => self.is_subscribed = false,
            (Purpose::RaiseCrisis, false) => {
                if self.view.crisis == Crisis::Raising {
                    self.view.crisis = Crisis::None;
                }
                wire.tell(self.radio, News::CrisisFailed { reason: reason_of(response) });
            }
            (Purpose::EndCrisis | Purpose::Refer, false) => {
                wire.tell(self.radio, News::Error { reason: reason_of(response) })
            }
            (Purpose::RaiseCrisis | Purpose::EndCrisis | Purpose::Refer, true) => {}
        }
    }
}

/// The refusal that a REFER's NOTIFY reports (RFC 3420).
fn failure_in(fragment: &str) -> Option<Response> {
    let status = fragment.split(' ').nth(1)?.parse().ok().filter(|status| (300..700).contains(status))?;
    let warnings = fragment.lines().filter_map(|line| line.strip_prefix("Warning: "));
    Some(warnings.fold(Response::new(status), |failure, warning| failure.with("Warning", warning)))
}
