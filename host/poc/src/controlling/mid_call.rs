//! What a participant's dialog brings.

use std::sync::Arc;

use talkburst_policy::wit::floor_policy::Role;
use talkburst_sip::{CallEvent, CallId, Ending, Headers, Method, Request, Response, sdp};

use super::crisis::Crisis;
use super::session::Session;
use crate::decider::carried_priority;
use crate::node::Node;
use crate::offer::Ports;
use crate::refusal::Refusal;
use crate::{QoeProfile, tags};

impl Session {
    pub fn on_participant(&mut self, node: &mut Node, call: CallId, event: CallEvent) {
        let Some(position) = self.position(call) else { return };
        match event {
            CallEvent::Progress(progress) => self.on_progress(node, &progress),
            CallEvent::Answered(answer) => self.on_answered(node, call, &answer),
            CallEvent::Failed(failure) => self.on_declined(node, call, &failure),
            CallEvent::Ended(ending) => self.on_left(node, position, &ending),
            CallEvent::Offer(id, request) => {
                let outcome = self
                    .on_priority(node, position, &request)
                    .and_then(|()| self.on_offer(node, position, &request));
                node.answer(id, &request, outcome);
            }
            CallEvent::Refresh(id, request) => {
                let outcome = self.on_priority(node, position, &request);
                node.answer(id, &request, outcome.map(|()| Response::new(200)));
            }
            CallEvent::Request(id, request) => {
                let sender = self.participants[position].identity.address.clone();
                let outcome = match request.method {
                    Method::Subscribe => self.subscribe(node, id, &request, &sender, Some(call)),
                    Method::Refer => self.refer(node, id, &request, &sender, Some(call)),
                    Method::Info => self
                        .on_priority(node, position, &request)
                        .map(|()| node.sip.respond(id, Response::new(200))),
                    _ => Err(Refusal::MethodNotAllowed),
                };
                outcome.unwrap_or_else(|refusal| node.answer(id, &request, Err(refusal)));
            }
            CallEvent::AnswerChanged(answer) => {
                if let Ok(heard) = node.hear(answer.sdp(), &answer.headers, answer.source)
                    && let Ok(plan) = self.plan_for(&heard.sdp, false)
                {
                    self.wire(node, position, &heard, &plan);
                }
            }
            event @ CallEvent::Response(..) => self.on_subscriber(node, call, event),
            CallEvent::Invited(_) => {}
        }
    }

    fn on_left(&mut self, node: &mut Node, position: usize, ending: &Ending) {
        let participant = self.remove(node, position, &Headers::default());
        // If this ends the session, the BYEs to the others have the same priority.
        if let Ending::Bye(bye) = ending
            && self.is_over()
        {
            let must_ask = participant.served && participant.qoe != QoeProfile::GovernmentUse;
            self.farewell = carried_priority(node, bye, must_ask.then_some(&participant.identity.address));
        }
    }

    /// Anyone may raise a crisis, and only its entity may end it.
    fn on_priority(
        &mut self,
        node: &mut Node,
        position: usize,
        request: &Arc<Request>,
    ) -> Result<(), Refusal> {
        let sender = &self.participants[position];
        if request.headers.is("Priority", tags::CRISIS) && self.crisis == Crisis::None {
            return self.raise_crisis(node, self.summons(node, request, sender));
        }
        if request.headers.is("Priority", "normal") && sender.role == Role::CrisisEntity {
            let summons = self.summons(node, request, sender);
            let dispatches =
                self.group.as_ref().is_some_and(|group| group.dispatchers.contains(&sender.identity.address));
            self.set_crisis(node, Crisis::None);
            self.change_role(
                node,
                position,
                if dispatches { Role::Dispatcher } else { Role::Member },
                &summons,
            );
        }
        Ok(())
    }

    /// A participant may move, pause, drop or take up the session's streams, but not change them for all.
    fn on_offer(&mut self, node: &mut Node, position: usize, request: &Request) -> Result<Response, Refusal> {
        let offer = node.hear(request.sdp(), &request.headers, request.source)?;
        let plan = self.plan_for(&offer.sdp, true)?;
        let mut left = Ports::default();
        if self.must_leave_ports(position, offer.sole_host()) {
            let own = self.open_ports(node, &plan, None)?;
            left = std::mem::replace(&mut self.participants[position].describer.ports, own);
        }
        self.participants[position].describer.ports.open(&plan, node.media.as_mut())?;
        self.wire(node, position, &offer, &plan);
        left.close(node.media.as_mut());
        self.admit(node, position, false);
        let floor = self.floor_params(&self.participants[position].rights, false);
        let answer = self.participants[position].describer.answer(&offer.sdp, &plan, floor, self.qoe);
        Ok(Response::new(200).with_body(sdp::CONTENT_TYPE, answer.to_text()))
    }
}
