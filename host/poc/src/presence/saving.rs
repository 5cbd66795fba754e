//! A change is in force at once, and is answered with 200 only when the store has it.

use std::collections::HashMap;

use talkburst_sip::{Headers, RequestId, Response};

use super::Presence;
use crate::node::Node;
use crate::refusal::Refusal;
use crate::{Address, Event, Output, Ticket};

pub(crate) struct Change {
    pub user: Address,
    pub presence: Presence,
    pub event: Event,
}

struct Waiting {
    response: Response,
    change: Change,
    before: Presence,
}

#[derive(Default)]
pub(crate) struct Unsaved(HashMap<RequestId, Waiting>);

impl Unsaved {
    pub fn begin(&mut self, node: &mut Node, id: RequestId, response: Response, change: Option<Change>) {
        let Some(change) = change else { return node.sip.respond(id, response) };
        let before = node.presences.0.remove(&change.user).unwrap_or_default();
        node.presences.put(change.user.clone(), change.presence.clone());
        if node.config.persistent {
            node.outputs.push_back(Output::Save(Ticket(id), change.user.clone(), change.presence.clone()));
            self.0.insert(id, Waiting { response, change, before });
        } else {
            node.tell(change.event);
            node.sip.respond(id, response);
        }
    }

    pub fn conclude(&mut self, node: &mut Node, Ticket(id): Ticket, succeeded: bool) {
        let Some(Waiting { response, change, before }) = self.0.remove(&id) else { return };
        if succeeded {
            node.tell(change.event);
            return node.sip.respond(id, response);
        }
        // A later change that builds on this one may yet be stored.
        if node
            .presences
            .0
            .get(&change.user)
            .map_or(change.presence.is_empty(), |current| *current == change.presence)
        {
            node.presences.put(change.user, before);
        }
        node.sip.respond(
            id,
            Refusal::Overloaded(30, "The store cannot be written")
                .response(&node.config, &Headers::default()),
        );
    }
}
