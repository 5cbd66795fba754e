//! Who gets a participant's message. It goes by MSRP to those who have the stream, and else by MESSAGE within their calls.

use std::time::{Duration, Instant};

use bytes::Bytes;
use talkburst_media::msrp::{Command, Description, Message, Question, Route, StreamId, cpim};
use talkburst_media::{PeerId, RoomId};
use talkburst_policy::wit::floor_policy::Role;
use talkburst_policy::wit::types::Invitation;
use talkburst_sip::{Method, NameAddr, Request, Response};

use super::Controlling;
use super::history::MAX_KEPT_BYTES;
use super::participant::{Participant, State};
use super::session::Session;
use crate::context::Context;
use crate::directory::Address;
use crate::node::{MAX_MESSAGE_CONTENT, Node, Way};
use crate::request::{Refusal, Warning, addressees, named_in_wrapper, tags, unwrapped};

/// How long a stream's first message waits for those who are about to have the stream.
const GATHERING_TIME: Duration = Duration::from_secs(2);

impl Participant {
    fn msrp_stream(&self) -> Option<StreamId> {
        self.local.ports.msrp().filter(|(slot, _)| self.slots.contains(&(*slot as u8))).map(|(_, end)| end.id)
    }

    fn needs_message(&self) -> bool {
        self.takes_messages && self.msrp_stream().is_none()
    }
}

impl Controlling {
    fn participant_at(&self, room: RoomId, peer: PeerId) -> Option<(&Session, &Participant)> {
        let session = self.sessions.get(self.by_room.get(&room)?)?;
        Some((session, session.joined().find(|one| one.peer_id == peer)?))
    }

    /// What plugins are told of the sender of an MSRP message.
    pub fn invitation_at(&self, room: RoomId, peer: PeerId) -> Option<Invitation> {
        self.participant_at(room, peer).map(|(session, sender)| session.invitation_by(sender))
    }

    /// A sender has its answer before the others have given theirs, and may write at once.
    pub fn is_gathering_audience(&mut self, room: RoomId, now: Instant) -> bool {
        let Some(session) = self.by_room.get(&room).and_then(|id| self.sessions.get_mut(id)) else {
            return false;
        };
        let revision = session.model.revision;
        let is_coming = |one: &Participant| match &one.state {
            State::Invited(invited) => !invited.has_rung,
            State::Joined => {
                one.revision != revision || one.voice.as_ref().is_some_and(|voice| voice.is_changing())
            }
            State::Calling(_) => false,
        };
        now < *session.model.first_message_at.get_or_insert(now) + GATHERING_TIME
            && session.participants.iter().any(is_coming)
    }

    /// The switch will not collect a message that is too large for the history, so it is noted as it begins.
    pub fn note_large_message(&self, node: &mut Node, room: RoomId, peer: PeerId, question: &Question) {
        if let Some((session, sender)) =
            self.participant_at(room, peer).filter(|_| question.size > MAX_KEPT_BYTES)
        {
            let description =
                Description::among([("Content-Type", question.media_type.as_str())].into_iter());
            session.keep_message(node, Some(sender), &description, None);
        }
    }

    /// `None` if the stream is no participant's.
    pub fn route(
        &self,
        context: &Context,
        room: RoomId,
        peer: PeerId,
        question: &Question,
    ) -> Option<Result<Route, Refusal>> {
        let (session, sender) = self.participant_at(room, peer)?;
        Some(session.authorize_message(context, sender, &addressees(context, &question.to)).map(|()| {
            let needs_copy = session.audience_of(sender).any(Participant::needs_message);
            Route {
                from: sender.shown().header().to_string(),
                to: session.addressee(context),
                recipients: session.audience_of(sender).filter_map(Participant::msrp_stream).collect(),
                collect_up_to: session
                    .is_recorded()
                    .then_some(MAX_KEPT_BYTES)
                    .or(needs_copy.then_some(MAX_MESSAGE_CONTENT as u64)),
            }
        }))
    }
}

impl Session {
    /// Whom a message in the session is to.
    pub fn addressee(&self, context: &Context) -> String {
        let group =
            self.group.as_ref().map(|group| NameAddr::new(group.name.as_deref(), group.address.uri()));
        group.unwrap_or_else(|| NameAddr::new(None, self.identity(context, None).bare())).to_string()
    }

    /// As with speech, the members of a fleet do not reach each other.
    fn audience_of<'a>(&'a self, sender: &'a Participant) -> impl Iterator<Item = &'a Participant> + Clone {
        let in_fleet = |one: &Participant| self.kind.is_dispatch() && one.role == Role::Member;
        self.joined().filter(move |other| other.call != sender.call && !(in_fleet(sender) && in_fleet(other)))
    }

    fn authorize_message(
        &self,
        context: &Context,
        sender: &Participant,
        named: &[Address],
    ) -> Result<(), Refusal> {
        // We switch no private messages (RFC 7701 6.2), and must not show one to all.

        let is_named = |one: &Participant| named.contains(&one.shown().address) && one.call != sender.call;
        let is_person =
            |address: &Address| *address != sender.identity.address && context.directory.has_user(address);
        if (self.joined().any(is_named) || named.iter().any(is_person))
            && !self.audience_of(sender).all(is_named)
        {
            return Err(Refusal::not_allowed("a session having no private messages"));
        }
        let bound = self.model.plan.msrp().filter(|stream| stream.floor.is_some());
        let room = bound.map(|stream| self.model.other_room_of(stream.slot).unwrap_or(self.room));
        if room.is_some_and(|room| self.holder_in(room) != Some(sender.peer_id)) {
            return Err(Refusal::not_allowed("the sender not having the floor"));
        }
        Ok(())
    }

    /// A MESSAGE within a participant's call.
    pub fn on_message(
        &mut self,
        node: &mut Node,
        position: usize,
        request: &Request,
    ) -> Result<Response, Refusal> {
        let (sender, (description, content, _)) =
            (&self.participants[position], unwrapped(&request.headers, &request.body)?);
        if description.media_type() == tags::FDCFO_TYPE {
            return self.pass_follow_on(node, sender, content);
        }
        self.authorize_message(&node.context, sender, &named_in_wrapper(&node.context, request))?;
        if content.len() > MAX_MESSAGE_CONTENT {
            return Err(Refusal::TooLarge(None));
        }
        let message = Message {
            from: sender.shown().header().to_string(),
            to: self.addressee(&node.context),
            description,
            content,
        };
        self.deliver(node, &sender.identity.address, &message, self.audience_of(sender))?;
        self.keep_message(node, Some(sender), &message.description, Some(&message.content));
        self.watch_idle(&node.context, &mut node.media);
        Ok(Response::new(202))
    }

    /// FDCFO Proceed asks the others to go on in a full-duplex call. It is for their clients, and needs no floor.
    fn pass_follow_on(
        &self,
        node: &mut Node,
        sender: &Participant,
        content: Bytes,
    ) -> Result<Response, Refusal> {
        let request = Request::new(Method::Message, self.target.uri())
            .with("Accept-Contact", format_args!("*;{};require;explicit", tags::FDCFO))
            .with_body(tags::FDCFO_TYPE, content);
        let copies: Vec<_> = self
            .audience_of(sender)
            .filter(|one| one.takes_follow_on)
            .map(|one| (request.clone(), Way::Within(one.call)))
            .collect();
        if copies.is_empty() {
            return Err(Refusal::Unavailable(Some(Warning::Plain(
                "Nobody in the session takes FDCFO Proceed".into(),
            ))));
        }
        node.with_outbox(|outbox, post| outbox.send(post, &sender.identity.address, copies, None))?;
        Ok(Response::new(202))
    }

    /// The switch has the whole of an MSRP message, which those who have no stream still lack.
    pub fn on_collected(&self, node: &mut Node, peer: PeerId, message: &Message) {
        if let Some(sender) = self.joined().find(|one| one.peer_id == peer) {
            self.keep_message(node, Some(sender), &message.description, Some(&message.content));
            let _ = self.deliver(
                node,
                &sender.identity.address,
                message,
                self.audience_of(sender).filter(|one| one.needs_message()),
            );
        }
    }

    pub fn deliver<'a>(
        &self,
        node: &mut Node,
        sender: &Address,
        message: &Message,
        audience: impl Iterator<Item = &'a Participant> + Clone,
    ) -> Result<(), Refusal> {
        let streams: Vec<_> = audience.clone().filter_map(Participant::msrp_stream).collect();
        let mut calls = audience
            .filter(|one| one.needs_message() && message.content.len() <= MAX_MESSAGE_CONTENT)
            .peekable();
        if streams.is_empty() && calls.peek().is_none() {
            return Err(Refusal::Unavailable(Some(Warning::Plain(
                "Nobody in the session takes this message".into(),
            ))));
        }
        let body = calls.peek().map(|_| Bytes::from(cpim::wrap(message))).unwrap_or_default();
        let request = Request::new(Method::Message, self.target.uri()).with_body(cpim::CONTENT_TYPE, body);
        let copies = calls.map(|one| (request.clone(), Way::Within(one.call))).collect();
        node.with_outbox(|outbox, post| outbox.send(post, sender, copies, None))?;
        node.media.switch(Command::Send(Box::new(message.clone()), streams));
        Ok(())
    }
}
