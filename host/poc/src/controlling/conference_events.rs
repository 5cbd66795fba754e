//! Subscriptions to the conference event package, which tells who is in a session (RFC 4575, RFC 6665).

use std::sync::Arc;
use std::time::{Duration, Instant};

use talkburst_policy::wit::floor_policy::Role;
use talkburst_sip::{CallEvent, CallId, Endpoint, Headers, Method, Request, RequestId, Response, Timers};

use super::conference_state::ConferenceState;
use super::session::Session;
use crate::context::Context;
use crate::directory::Address;
use crate::node::{Calls, Node, Owner, Timer};
use crate::request::{Identity, Refusal, lifetime, xml};

const PACKAGE: &str = "conference";
const CONTENT_TYPE: &str = "application/conference-info+xml";

const MAX_PER_ADDRESS: usize = 4;
/// With more changes waiting than this, the whole state is sent instead.
const MAX_CHANGES: usize = 32;

/// Up to this many subscribers are told of each change at once.
const FEW_SUBSCRIBERS: usize = 16;
/// With more, changes are gathered for this long for each subscriber. Otherwise a crowd that joins would cost a NOTIFY
/// for each pair of its members.
const GATHERING: Duration = Duration::from_millis(4);

/// What a session keeps for all of its subscribers.
#[derive(Default)]
pub(super) struct Conference {
    pub state: Option<Arc<ConferenceState>>,
    /// Who has joined or left since they were last told.
    changes: Vec<Identity>,
    gathers_until: Option<Instant>,
}

pub(super) struct Subscriber {
    pub dialog: CallId,
    /// The dialog is not also a participant's call.
    own_dialog: bool,
    address: Address,
    event: String,
    expires: Instant,
    version: u32,
    /// Only one NOTIFY is under way, so that none overtakes another.
    under_way: Option<RequestId>,
    changes: Vec<Identity>,
    wants_everything: bool,
}

fn is_among(changes: &[Identity], user: &Identity) -> bool {
    changes.iter().any(|changed| changed.address == user.address)
}

impl Subscriber {
    fn note(&mut self, changes: &[Identity]) {
        let unknown: Vec<_> =
            changes.iter().filter(|shown| !is_among(&self.changes, shown)).cloned().collect();
        self.wants_everything |= self.changes.len() + unknown.len() > MAX_CHANGES;
        if !self.wants_everything {
            self.changes.extend(unknown);
        }
    }

    fn send_changes(&mut self, context: &Context, sip: &mut Endpoint, session: &mut Session) {
        if self.under_way.is_none() && (self.wants_everything || !self.changes.is_empty()) {
            let seconds = self.expires.saturating_duration_since(context.now.instant).as_secs();
            self.under_way = self.notify(context, sip, session, &format!("active;expires={seconds}"));
        }
    }

    fn notify(
        &mut self,
        context: &Context,
        sip: &mut Endpoint,
        session: &mut Session,
        state: &str,
    ) -> Option<RequestId> {
        let (conference, positions) =
            (session.conference_state(), session.positions_for(context, &self.address));
        let (scope, users) = if std::mem::take(&mut self.wants_everything) {
            ("full", conference.all_elements(&positions))
        } else {
            ("partial", conference.elements_of(&self.changes, &positions))
        };
        self.changes.clear();
        self.version += 1;
        let entity = session
            .group
            .as_ref()
            .map_or_else(|| session.identity(context, None).bare(), |group| group.address.uri());
        let body = format!(
            "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\r\n<conference-info xmlns=\"urn:ietf:params:xml:ns:conference-info\" \
             entity=\"{}\" state=\"{scope}\" version=\"{}\">\r\n<conference-state><user-count>{}</user-count></conference-state>\r\n\
             <users state=\"{scope}\">\r\n{users}</users>\r\n</conference-info>\r\n",
            xml::escape(entity.as_str()),
            self.version,
            conference.user_count(),
        );
        let notify =
            Request::new(Method::Notify, entity).with("Event", &self.event).with("Subscription-State", state);
        sip.send(self.dialog, notify.with_body(CONTENT_TYPE, body))
    }
}

impl Session {
    /// Starts, refreshes or ends a subscription. `dialog` is the one that the SUBSCRIBE came in.
    pub fn subscribe(
        &mut self,
        context: &Context,
        calls: &mut Calls,
        timers: &mut Timers<Timer>,
        (id, request): (RequestId, &Request),
        sender: &Address,
        dialog: Option<CallId>,
    ) -> Result<(), Refusal> {
        if !request.headers.is("Event", PACKAGE) {
            return Err(Refusal::BadEvent(PACKAGE));
        }
        let existing = self.subscribers.iter().position(|subscriber| Some(subscriber.dialog) == dialog);
        if existing.is_none() {
            self.authorize_subscriber(sender)?;
        }
        let seconds = lifetime(&context.config, request.headers.number("Expires"))?;
        let response = Response::new(200).with("Expires", seconds);
        let accepted = match dialog {
            Some(dialog) => {
                calls.sip.respond(id, response);
                dialog
            }
            None => {
                let dialog = calls
                    .sip
                    .accept_subscription(id, response.with("Contact", self.contact(context, request.source)));
                let dialog = dialog.ok_or(Refusal::NotFound(None))?;
                calls.set_owner(dialog, Owner::Subscriber(self.id));
                dialog
            }
        };
        let expires = context.now.instant + Duration::from_secs(seconds.into());
        let new = || Subscriber {
            dialog: accepted,
            own_dialog: dialog.is_none(),
            address: sender.clone(),
            event: request.headers.get("Event").unwrap_or(PACKAGE).to_owned(),
            expires,
            version: 0,
            under_way: None,
            changes: Vec::new(),
            wants_everything: true,
        };
        let mut subscriber = Subscriber {
            expires,
            wants_everything: true,
            ..existing.map_or_else(new, |position| self.subscribers.remove(position))
        };
        if seconds > 0 {
            timers.set(Timer::Subscription(self.id, accepted), expires);
            subscriber.send_changes(context, &mut calls.sip, self);
        }
        self.subscribers.push(subscriber);
        if seconds == 0 {
            self.unsubscribe(context, calls, timers, accepted, Some("timeout"));
        }
        Ok(())
    }

    /// Tells subscribers what has changed. A crisis that has changed anyone's role is never kept waiting.
    pub fn publish_changes(&mut self, node: &mut Node) {
        let have_roles_changed = std::mem::take(&mut self.have_roles_changed);
        self.publish(node, have_roles_changed);
    }

    fn publish(&mut self, Node { context, calls, timers, .. }: &mut Node, have_roles_changed: bool) {
        if !have_roles_changed && self.conference.changes.is_empty() {
            return;
        }
        let (now, count) = (context.now.instant, self.subscribers.len());
        if let Some(until) = self.conference.gathers_until.filter(|until| now < *until && !have_roles_changed)
        {
            return timers.set(Timer::Conference(self.id), until);
        }
        self.conference.gathers_until = (count > FEW_SUBSCRIBERS).then(|| now + GATHERING * count as u32);
        let (changes, mut subscribers) =
            (std::mem::take(&mut self.conference.changes), std::mem::take(&mut self.subscribers));
        for subscriber in &mut subscribers {
            subscriber.wants_everything |= have_roles_changed;
            subscriber.note(&changes);
            subscriber.send_changes(context, &mut calls.sip, self);
        }
        self.subscribers = subscribers;
    }

    pub fn subscribed(&self) -> impl Iterator<Item = &Address> {
        self.subscribers.iter().map(|subscriber| &subscriber.address)
    }

    /// Ends the subscriptions of all, as the session ends.
    pub fn end_subscriptions(&mut self, node: &mut Node) {
        self.publish(node, false);
        for dialog in self.subscribers.iter().map(|subscriber| subscriber.dialog).collect::<Vec<_>>() {
            self.unsubscribe(&node.context, &mut node.calls, &mut node.timers, dialog, Some("noresource"));
        }
        node.timers.cancel(&Timer::Conference(self.id));
    }

    /// Ends the subscriptions of those who have lost the right to them.
    pub fn unsubscribe_all(&mut self, node: &mut Node, unwanted: impl Fn(&Self, &Address) -> bool) {
        self.publish(node, false);
        while let Some(dialog) =
            self.subscribers.iter().find(|one| unwanted(self, &one.address)).map(|one| one.dialog)
        {
            self.unsubscribe(&node.context, &mut node.calls, &mut node.timers, dialog, Some("rejected"));
        }
    }

    pub fn may_subscribe(&self, sender: &Address) -> bool {
        let own = || self.joined().filter(|participant| participant.identity.address == *sender);
        match &self.group {
            _ if own().any(|own| own.role == Role::CrisisEntity) => true,
            Some(group) if group.has_member(sender) || own().next().is_none() => {
                group.allows(&group.conference_state, sender)
            }
            _ => own().next().is_some(),
        }
    }

    fn authorize_subscriber(&self, sender: &Address) -> Result<(), Refusal> {
        if !self.may_subscribe(sender) {
            return Err(Refusal::not_allowed("the sender not being allowed to see the participants"));
        }
        let too_many = self.subscribers.iter().filter(|subscriber| subscriber.address == *sender).count()
            >= MAX_PER_ADDRESS;
        if too_many { Err(Refusal::not_allowed("too many subscriptions")) } else { Ok(()) }
    }

    /// Ends the subscription in a dialog, with a last NOTIFY if there is a `reason` to give.
    pub fn unsubscribe(
        &mut self,
        context: &Context,
        calls: &mut Calls,
        timers: &mut Timers<Timer>,
        dialog: CallId,
        reason: Option<&str>,
    ) {
        let Some(mut subscriber) =
            self.subscribers.extract_if(.., |subscriber| subscriber.dialog == dialog).next()
        else {
            return;
        };
        timers.cancel(&Timer::Subscription(self.id, dialog));
        if let Some(reason) = reason {
            subscriber.note(&self.conference.changes);
            subscriber.notify(context, &mut calls.sip, self, &format!("terminated;reason={reason}"));
        }
        if subscriber.own_dialog {
            calls.hang_up(dialog, Headers::default());
        }
    }

    /// Someone has joined or left. One change more than a NOTIFY takes is enough to have the whole state sent.
    pub fn note_presence_of(&mut self, shown: Identity) {
        let changes = &mut self.conference.changes;
        if !self.subscribers.is_empty() && changes.len() <= MAX_CHANGES && !is_among(changes, &shown) {
            changes.push(shown);
        }
    }

    pub fn on_subscriber(
        &mut self,
        context: &Context,
        calls: &mut Calls,
        timers: &mut Timers<Timer>,
        dialog: CallId,
        event: CallEvent,
    ) {
        let Some(position) = self.subscribers.iter().position(|subscriber| subscriber.dialog == dialog)
        else {
            return;
        };
        match event {
            CallEvent::Response(id, response) if self.subscribers[position].under_way == Some(id) => {
                let mut subscriber = self.subscribers.remove(position);
                subscriber.under_way = None;
                if response.is_success() {
                    subscriber.send_changes(context, &mut calls.sip, self);
                }
                self.subscribers.insert(position, subscriber);
                if !response.is_success() {
                    self.unsubscribe(context, calls, timers, dialog, None);
                }
            }
            CallEvent::Request(id, request) => {
                let sender = self.subscribers[position].address.clone();
                let outcome = match request.method {
                    Method::Subscribe => {
                        self.subscribe(context, calls, timers, (id, &request), &sender, Some(dialog))
                    }
                    _ => Err(Refusal::MethodNotAllowed),
                };
                outcome.unwrap_or_else(|refusal| calls.answer(context, id, &request, Err(refusal)));
            }
            CallEvent::Ended(_) => self.unsubscribe(context, calls, timers, dialog, None),
            _ => {}
        }
    }
}
