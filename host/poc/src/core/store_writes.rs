//! A change is in force at once, and is answered with 200 only when the store has it.

use std::collections::HashMap;

use talkburst_sip::{Headers, RequestId, Response};

use crate::node::{Node, Output, Ticket};
use crate::presence::{Change, Stored};
use crate::request::Refusal;

struct PendingSave {
    response: Response,
    change: Change,
    before: Stored,
}

#[derive(Default)]
pub(super) struct PendingSaves(HashMap<RequestId, PendingSave>);

impl PendingSaves {
    pub fn begin(&mut self, node: &mut Node, id: RequestId, response: Response, change: Option<Change>) {
        let Some(change) = change else { return node.calls.sip.respond(id, response) };
        let before = node.presences.replace(change.user.clone(), change.part.clone(), node.context.now.unix);
        if node.context.config.persistent {
            node.outputs.push_back(Output::Save(Ticket(id), change.user.clone(), change.part.clone()));
            self.0.insert(id, PendingSave { response, change, before });
        } else {
            node.calls.report(change.event);
            node.calls.sip.respond(id, response);
        }
    }

    pub fn conclude(&mut self, node: &mut Node, Ticket(id): Ticket, succeeded: bool) {
        let Some(PendingSave { response, change, before }) = self.0.remove(&id) else { return };
        if succeeded {
            node.calls.report(change.event);
            return node.calls.sip.respond(id, response);
        }
        // A later change that builds on this one may yet be stored.
        let current = node.presences.replace(change.user.clone(), before, node.context.now.unix);
        if current != change.part {
            node.presences.replace(change.user, current, node.context.now.unix);
        }
        node.calls.sip.respond(
            id,
            Refusal::Overloaded(30, "The store cannot be written")
                .response(&node.context.config, &Headers::default()),
        );
    }
}
