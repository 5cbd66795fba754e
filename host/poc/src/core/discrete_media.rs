//! Puts the Discrete Media of sessions to plugins: MSRP messages, MESSAGE within a call, and what a content server has given.

use std::sync::Arc;
use std::time::Duration;

use talkburst_media::msrp::{Command, Question};
use talkburst_media::{PeerId, RoomId};
use talkburst_policy::wit::media_limits::Part;
use talkburst_policy::wit::types::Invitation;
use talkburst_sip::{CallId, Headers, NameAddr, Request};

use super::Core;
use crate::decider::{Decider, Halt, settled};
use crate::directory::Address;
use crate::node::{Fetched, ProbeId, Timer, Waiter};
use crate::request::{Refusal, SessionId, unwrapped};

const BETWEEN_LOOKS: Duration = Duration::from_millis(20);

/// Content that waits for the plugins.
pub(super) struct Admission {
    decider: Decider,
    invitation: Invitation,
    part: Part,
    content: Waiting,
}

enum Waiting {
    Transfer(RoomId, PeerId, Question),
    External(SessionId, Fetched),
}

fn part(media_type: String, size: u64) -> Part {
    Part { media_type, size: size.try_into().unwrap_or(u32::MAX) }
}

impl Core {
    fn group_in(&self, invitation: &Invitation) -> Option<Address> {
        invitation
            .target
            .parse()
            .ok()
            .filter(|target| !self.node.context.config.is_conference_factory(target))
    }

    /// A MESSAGE within a call is asked about where it comes in from the network.
    pub(super) fn admit_message(&self, call: CallId, request: &Arc<Request>) -> Result<(), Halt> {
        // A local call may have ended since, and is then no longer known as one.
        if request.source.is_none() || self.node.calls.sip.is_local(call) {
            return Ok(());
        }
        let (description, content, from) = unwrapped(&request.headers, &request.body)?;
        let from_focus = || self.participating.invitation_from_focus(&self.node.context, call, from);
        let Some(invitation) = self.invitation_in(call).or_else(from_focus) else { return Ok(()) };
        let (context, sender) =
            (&self.node.context, invitation.caller.address.parse().map_err(Refusal::BadRequest)?);
        let decider = self.node.deciders.of_sender(
            context,
            request,
            self.group_in(&invitation).as_ref(),
            &sender,
            None,
        );
        decider.admit_content(context, invitation, part(description.media_type(), content.len() as u64))
    }

    pub(super) fn on_question(&mut self, room: RoomId, peer: PeerId, question: &Question) {
        let from = question.from.as_deref().and_then(|from| from.parse::<NameAddr>().ok());
        let from_leg = || self.participating.invitation_at(&self.node.context, room, peer, from);
        match self.controlling.invitation_at(room, peer).or_else(from_leg) {
            Some(invitation) => {
                let part = part(question.media_type.clone(), question.size);
                self.begin_admission(invitation, part, Waiting::Transfer(room, peer, question.clone()))
            }
            None => {
                self.node.media.switch(Command::Refuse(question.transfer, 403, "There is no call".into()))
            }
        }
    }

    /// The answer to `Output::Fetch`, or why there is none.
    pub fn fetched(&mut self, ProbeId(session, _): ProbeId, outcome: Result<Fetched, String>) {
        match (outcome, self.controlling.invitation_by_initiator(session)) {
            (Ok(fetched), Some(invitation)) => {
                let part = match &fetched {
                    Fetched::Speech(speech) => part("audio/basic".into(), speech.len() as u64),
                    Fetched::File(description, content) => {
                        part(description.media_type(), content.len() as u64)
                    }
                };
                self.begin_admission(invitation, part, Waiting::External(session, fetched));
            }
            (outcome, _) => self.controlling.on_fetched(&mut self.node, session, outcome),
        }
        self.run();
    }

    fn begin_admission(&mut self, invitation: Invitation, part: Part, content: Waiting) {
        let (group, node) = (self.group_in(&invitation), &mut self.node);
        let decider = node.deciders.of_content(
            &node.context,
            &mut node.calls.sip,
            group.as_ref(),
            invitation.caller.address.parse().ok(),
        );
        self.admissions.0 += 1;
        self.admissions.1.insert(self.admissions.0, Admission { decider, invitation, part, content });
        self.go_on_admitting(self.admissions.0);
    }

    pub(super) fn go_on_admitting(&mut self, id: u64) -> Option<()> {
        let (node, Admission { decider, invitation, part, content }) =
            (&mut self.node, self.admissions.1.get(&id)?);
        if matches!(content, Waiting::Transfer(room, ..) if self.controlling.is_gathering_audience(*room, node.context.now.instant))
        {
            node.timers.set(Timer::Audience(id), node.context.after(BETWEEN_LOOKS));
            return None;
        }
        let verdict = settled(decider.admit_content(&node.context, invitation.clone(), part.clone()));
        let verdict =
            verdict.map_err(|wait| node.waits.add(&node.context, Waiter::Content(id), wait)).ok()?;
        let explain = |refusal: Refusal| {
            let response = refusal.response(&node.context.config, &Headers::default());
            let warning = response
                .headers
                .get("Warning")
                .and_then(|warning| Some(warning.split_once('"')?.1.trim_end_matches('"')));
            (response.status, warning.unwrap_or(&response.reason).to_owned())
        };
        match self.admissions.1.remove(&id)?.content {
            Waiting::Transfer(room, peer, question) => {
                let route = verdict.and_then(|()| {
                    let route = self.controlling.route(&node.context, room, peer, &question);
                    route
                        .or_else(|| self.participating.route(&node.context, room, peer, &question).map(Ok))
                        .unwrap_or(Err(Refusal::Forbidden(None)))
                });

                let command = match route.map_err(explain) {
                    Ok(route) => Command::Allow(question.transfer, route),
                    Err((status, reason)) => Command::Refuse(question.transfer, status, reason),
                };
                if matches!(command, Command::Allow(..)) {
                    self.controlling.note_large_message(node, room, peer, &question);
                }
                node.media.switch(command);
            }
            Waiting::External(session, fetched) => {
                let outcome = verdict.map(|()| fetched).map_err(|refusal| explain(refusal).1);
                self.controlling.on_fetched(node, session, outcome);
            }
        }
        Some(())
    }
}
