//! Dynamic groups (7.2.1.3.1 steps 10 g and h, 11 c): the members who match are invited, and one who ceases to is released.
//!
//! Who matches is for `member-selection` to say. A group with a member server offers it only those whom that server lists.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use talkburst_policy::wit::floor_policy::Role;
use talkburst_sip::{
    CallEvent, CallId, Headers, Method, Params, Part, Request, Response, read_parts, write_parts,
};

use super::crisis::Crisis;
use super::inviting::InviteTemplate;
use super::participant::{Participant, State};
use super::session::Session;
use super::setup::{Invitees, select};
use crate::decider::{Decider, settled};
use crate::directory::Address;
use crate::node::{Node, Owner, Timer, Waiter};
use crate::request::{Refusal, Warning, tags, uri_list, xml};

const EVENT: &str = "poc-dynamic-group";
const WANTED_SECONDS: u32 = 3600;
/// How long a caller waits for the first list, and a session before it subscribes again.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct Dynamic {
    /// Those who matched when that was last decided.
    matching: HashSet<Address>,
    /// Set while `member-selection` is slow.
    asking: Option<Decider>,
    server: Option<MemberServer>,
}

struct MemberServer {
    /// The caller's changes to the group's conditions.
    conditions: Option<Part>,
    subscription: Option<CallId>,
    /// `None` until its first list. The last one holds for as long as the server is lost.
    listed: Option<HashSet<Address>>,
    /// The invitations that wait for the first.
    waiting: Option<(InviteTemplate, Invitees)>,
}

impl Dynamic {
    pub fn of(matching: HashSet<Address>) -> Box<Self> {
        Box::new(Self { matching, ..Self::default() })
    }
}

impl Session {
    fn member_server(&mut self) -> Option<&mut MemberServer> {
        self.dynamic.as_mut()?.server.as_mut()
    }

    pub fn awaits_members(&self) -> bool {
        self.dynamic
            .as_ref()
            .and_then(|dynamic| dynamic.server.as_ref())
            .is_some_and(|server| server.waiting.is_some())
    }

    /// Whether the member server, if there is one, has this member in its list.
    pub fn is_listed(&self, member: &Address) -> bool {
        let server = self.dynamic.as_ref().and_then(|dynamic| dynamic.server.as_ref());
        server.is_none_or(|server| server.listed.as_ref().is_some_and(|listed| listed.contains(member)))
    }

    /// Steps 10 g ii and h.
    pub fn subscribe_then_invite(
        &mut self,
        node: &mut Node,
        template: InviteTemplate,
        mut invitees: Invitees,
    ) {
        let (conditions, waiting) = (invitees.for_member_server.take().flatten(), Some((template, invitees)));
        self.dynamic.get_or_insert_default().server =
            Some(MemberServer { conditions, subscription: None, listed: None, waiting });
        self.subscribe_to_members(node);
    }

    /// The caller's conditions: their type, and their text.
    pub fn conditions(&self) -> Option<(String, String)> {
        let for_server =
            self.dynamic.as_ref().and_then(|dynamic| dynamic.server.as_ref()?.conditions.as_ref());
        let for_server =
            for_server.and_then(|part| Some((part.media_type(), xml::decode(&part.body).ok()?.into())));
        for_server.or_else(|| Some((String::new(), self.opening.as_ref()?.conditions.clone()?)))
    }

    /// Goes on following who matches, in a session that has been called back.
    pub fn resume_selection(&mut self, node: &mut Node, conditions: Option<(String, String)>) -> Option<()> {
        let (opening, matching) = (self.opening.as_mut()?, self.admitted.clone()?);
        let dynamic = self.dynamic.insert(Dynamic::of(matching.clone()));
        if self.group.as_ref()?.member_server.is_none() {
            opening.conditions = conditions.map(|(_, text)| text);
            return Some(());
        }
        let conditions =
            conditions.filter(|(kind, _)| !kind.is_empty()).map(|(kind, text)| Part::new(&kind, text));
        dynamic.server =
            Some(MemberServer { conditions, subscription: None, listed: Some(matching), waiting: None });
        self.subscribe_to_members(node)
    }

    fn subscribe_to_members(&mut self, node: &mut Node) -> Option<()> {
        let uri = self.group.as_ref()?.member_server.clone()?;
        let Some(flow) = node.context.route(&uri, true) else {
            return self.on_server_lost(node, 502, "cannot be reached");
        };
        let mut request = Request::new(Method::Subscribe, uri)
            .with("From", format_args!("<{}>", self.target))
            .with("P-Asserted-Identity", self.asserted())
            .with("Contact", self.contact(&node.context, Some(flow)));
        let (id, server) = (self.id, self.member_server()?);
        request = server.complete(request);
        let call = *server.subscription.insert(node.calls.sip.subscribe(request, flow));
        node.calls.set_owner(call, Owner::Members(id));
        node.timers.cancel(&Timer::Members(id));
        if server.waiting.is_some() {
            node.timers.set(Timer::Members(id), node.context.after(PATIENCE));
        }
        Some(())
    }

    pub fn unsubscribe_from_members(&mut self, node: &mut Node) {
        node.timers.cancel(&Timer::Members(self.id));
        if let Some(call) = self.member_server().and_then(|server| server.subscription.take()) {
            node.calls.disown(call);
            node.calls.sip.unsubscribe(call, EVENT);
        }
    }

    /// A caller who still waits is refused. A session that runs goes on as it is, and tries again.
    fn on_server_lost(&mut self, node: &mut Node, status: u16, what: &str) -> Option<()> {
        tracing::warn!("the member server of {} {what}", self.target);
        if let Some(call) = self.member_server()?.subscription.take() {
            node.calls.hang_up(call, Headers::default());
        }
        node.timers.set(Timer::Members(self.id), node.context.after(PATIENCE));
        self.member_server()?.waiting.take()?;
        let refusal = Refusal::Upstream(status, format!("The server that knows the group's members {what}"));
        self.failure = Some(refusal.response(&node.context.config, &Headers::default()));
        self.closing |= self.crisis == Crisis::None;
        Some(())
    }

    pub fn on_members_due(&mut self, node: &mut Node) -> Option<()> {
        let server = self.member_server()?;
        match server.subscription {
            None => self.subscribe_to_members(node),
            Some(_) if server.listed.is_none() => self.on_server_lost(node, 504, "has not answered in time"),
            Some(call) => {
                let refresh =
                    server.complete(Request::new(Method::Subscribe, node.context.own_uri("", None)));
                node.calls.sip.send(call, refresh).map(drop)
            }
        }
    }

    pub fn on_member_server(&mut self, node: &mut Node, event: CallEvent) -> Option<()> {
        match event {
            CallEvent::Answered(response)
            | CallEvent::Failed(response)
            | CallEvent::Response(_, response) => match response.status {
                200..300 => self.refresh_members_within(node, response.headers.number("Expires")),
                _ if response.source.is_none() => self.on_server_lost(node, 504, "cannot be reached"),
                status => self.on_server_lost(node, 502, &format!("has answered {status}")),
            },
            CallEvent::Request(id, notify) => {
                let listed = listed_in(node, &notify);
                node.calls.answer(&node.context, id, &notify, listed.clone().map(|_| Response::new(200)));
                let (state, params) =
                    Params::split(notify.headers.get("Subscription-State").unwrap_or("active"));
                match listed {
                    Ok(Some(listed)) => {
                        self.member_server()?.listed = Some(listed);
                        self.reselect(node, false);
                    }
                    Ok(None) => {}
                    Err(Refusal::MethodNotAllowed) => return None,
                    Err(_) => return self.on_server_lost(node, 502, "has sent a list that cannot be read"),
                }
                if state.eq_ignore_ascii_case("terminated") {
                    return self.on_subscription_ended(node);
                }
                self.refresh_members_within(
                    node,
                    params.get("expires").and_then(|seconds| seconds.parse().ok()),
                )
            }
            CallEvent::Ended(_) => self.on_subscription_ended(node),
            _ => None,
        }
    }

    fn on_subscription_ended(&mut self, node: &mut Node) -> Option<()> {
        let server = self.member_server()?;
        // A list that came with the end may still be waiting for a slow plugin.
        let waiting = server.waiting.take_if(|_| server.listed.is_some());
        self.on_server_lost(node, 502, "has ended the subscription");
        self.member_server()?.waiting = waiting;
        Some(())
    }

    fn refresh_members_within(&mut self, node: &mut Node, seconds: Option<u32>) -> Option<()> {
        self.member_server()?.listed.as_ref()?;
        let seconds = seconds.unwrap_or(WANTED_SECONDS).clamp(2, WANTED_SECONDS);
        node.timers.set(Timer::Members(self.id), node.context.after(Duration::from_secs(seconds.into()) / 2));
        Some(())
    }

    /// Asks who matches now. With `is_resumed`, the verdict that was waited for has come.
    pub fn reselect(&mut self, node: &mut Node, is_resumed: bool) -> Option<()> {
        let (group, is_start) = (self.group.clone()?, self.awaits_members());
        let waiting = self
            .member_server()
            .and_then(|server| server.waiting.as_ref().filter(|_| server.listed.is_some()));
        let (invitation, conditions, first) = match waiting {
            Some((template, _)) => {
                (template.inviter.invitation.clone(), None, Some(template.decider.branch()))
            }
            // In a crisis only the entity decides who takes part, and `catch_up` follows.
            None => {
                let opening = self.opening.as_ref().filter(|_| self.crisis == Crisis::None && !is_start)?;
                (opening.inviter.invitation.clone(), opening.conditions.clone(), None)
            }
        };
        let asked = self.dynamic.as_mut().and_then(|dynamic| dynamic.asking.take()).filter(|_| is_resumed);
        let decider = asked.or(first).unwrap_or_else(|| {
            let cause =
                Request::new(Method::Invite, self.target.uri()).with("Call-ID", self.own_call_id(node));
            node.deciders.unprompted(&node.context, &Arc::new(cause), Some(&self.target))
        });
        let candidates: Vec<_> =
            group.members().iter().filter(|member| self.is_listed(member)).cloned().collect();
        let places = self.limit(&node.context).saturating_sub(1);
        node.waits.cancel(&node.context, Waiter::Selection(self.id));
        let everyone = || Dynamic::of(group.members().iter().cloned().collect());
        let outcome = settled(select(
            &node.context,
            &node.presences,
            &decider,
            invitation,
            &candidates,
            places,
            conditions,
        ));
        match outcome {
            Err(wait) => {
                self.dynamic.get_or_insert_with(everyone).asking = Some(decider);
                node.waits.add(&node.context, Waiter::Selection(self.id), wait);
            }
            Ok(Ok((chosen, _))) if is_start => self.start_with(node, chosen, places)?,
            Ok(Ok((chosen, true))) => self.follow_matching(node, chosen, everyone),
            Ok(Ok((_, false))) => {
                self.follow_matching(node, candidates, everyone);
                if self.member_server().is_none() {
                    (self.dynamic, self.admitted) = (None, None);
                }
            }
            // No plugin's failure puts anyone out of a session.
            Ok(Err(refusal)) => {
                self.member_server()?.waiting.take()?;
                self.failure = Some(refusal.response(&node.context.config, &Headers::default()));
            }
        }
        Some(())
    }

    fn start_with(&mut self, node: &mut Node, chosen: Vec<Address>, places: usize) -> Option<()> {
        let (template, mut invitees) = self.member_server()?.waiting.take()?;
        let others =
            self.group.as_ref()?.members().iter().filter(|member| **member != self.initiator).count();
        let warning = Invitees::warning_for(chosen.len(), places, Some(others));
        if let Some((warning, State::Calling(calling))) =
            warning.zip(self.participants.first_mut().map(|first| &mut first.state))
        {
            calling.warnings.push("Warning", warning.header(&node.context.config, &calling.request.headers));
        }
        if chosen.is_empty() {
            self.failure = Some(
                Refusal::Unavailable(Some(Warning::NotAllInvited))
                    .response(&node.context.config, &Headers::default()),
            );
        }
        invitees.members = chosen.iter().map(Address::uri).collect();
        self.admitted.get_or_insert_default().extend(chosen.iter().cloned());
        self.dynamic.as_mut()?.matching = chosen.into_iter().collect();
        if self.crisis == Crisis::None {
            self.probe_then_invite(node, template, invitees);
        }
        Some(())
    }

    /// Whoever started the session stays, and so does a guest, a dispatcher, and someone who has called with priority.
    fn follow_matching(
        &mut self,
        node: &mut Node,
        chosen: Vec<Address>,
        everyone: impl FnOnce() -> Box<Dynamic>,
    ) {
        let matching: HashSet<_> = chosen.iter().cloned().collect();
        let before =
            std::mem::replace(&mut self.dynamic.get_or_insert_with(everyone).matching, matching.clone());
        let initiator = self.initiator.clone();
        let has_ceased = |address: &Address| {
            before.contains(address) && !matching.contains(address) && *address != initiator
        };
        let admitted = self.admitted.get_or_insert_default();
        admitted.retain(|address| !has_ceased(address));
        admitted.extend(matching.iter().cloned());
        self.reserve.retain(|uri| !Address::of(uri).is_some_and(|address| has_ceased(&address)));

        let must_leave = |one: &Participant| {
            one.role == Role::Member && !one.has_priority() && has_ceased(&one.identity.address)
        };
        let has_freed_place = self.remove_all(node, must_leave);
        for member in chosen.iter().filter(|member| has_freed_place || !before.contains(*member)) {
            if !before.contains(member) {
                self.excused.remove(member);
            }
            self.invite_absent(node, member);
        }
    }
}

impl MemberServer {
    fn complete(&self, request: Request) -> Request {
        let mut request =
            request.with("Event", EVENT).with("Accept", tags::URI_LIST_TYPE).with("Expires", WANTED_SECONDS);
        request.body = write_parts(&mut request.headers, self.conditions.as_slice());
        request
    }
}

/// The RFC 4826 list in a NOTIFY; `None` if it has no body.
fn listed_in(node: &Node, notify: &Request) -> Result<Option<HashSet<Address>>, Refusal> {
    if notify.method != Method::Notify {
        return Err(Refusal::MethodNotAllowed);
    }
    if !notify.headers.is("Event", EVENT) {
        return Err(Refusal::BadEvent(EVENT));
    }
    let parts =
        read_parts(&notify.headers, &notify.body).map_err(|error| Refusal::BadRequest(error.to_string()))?;
    match parts.iter().find(|part| uri_list::is_list(part)) {
        Some(list) => Ok(Some(
            uri_list::read(list, usize::MAX)?
                .iter()
                .filter_map(|entry| node.context.address_of(&entry.uri))
                .collect(),
        )),
        None if parts.is_empty() => Ok(None),
        None => Err(Refusal::UnsupportedType(vec![tags::URI_LIST_TYPE.into()])),
    }
}
