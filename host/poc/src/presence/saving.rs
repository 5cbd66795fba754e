//! A change is in force at once, and is answered with 200 only when the store has it.

use std::collections::HashMap;

use talkburst_sip::{Headers, RequestId, Response};

use super::Stored;
use crate::node::Node;
use crate::refusal::Refusal;
use crate::{Address, Event, Output, Ticket};

pub(crate) struct Change {
    pub user: Address,
    pub part: Stored,
    pub event: Event,
}

struct Waiting {
    response: Response,
    change: Change,
    before: Stored,
}

#[derive(Default)]
pub(crate) struct Unsaved(HashMap<RequestId, Waiting>);

impl Unsaved {
    pub fn begin(&mut self, node: &mut Node, id: RequestId, response: Response, change: Option<Change>) {
        let Some(change) = change else { return node.sip.respond(id, response) };
        let before = node.presences.replace(change.user.clone(), change.part.clone(), node.now.unix);
        if node.config.persistent {
            node.outputs.push_back(Output::Save(Ticket(id), change.user.clone(), change.part.clone()));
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
        let current = node.presences.replace(change.user.clone(), before, node.now.unix);
        if current != change.part {
            node.presences.replace(change.user, current, node.now.unix);
        }
        node.sip.respond(
            id,
            Refusal::Overloaded(30, "The store cannot be written")
                .response(&node.config, &Headers::default()),
        );
    }
}
