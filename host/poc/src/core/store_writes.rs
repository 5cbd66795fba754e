//! A change is in force at once, and is answered with 200 only when the store has it.

use std::collections::HashMap;

use talkburst_sip::{Headers, RequestId, Response};

use super::changes::PresenceChange;
use crate::node::{Node, Output, Ticket};
use crate::presence::{Change, Stored};
use crate::request::Refusal;

struct PendingSave {
    response: Response,
    change: Change,
    before: Stored,
}

impl PendingSave {
    fn confirm(self, node: &mut Node, id: RequestId) -> PresenceChange {
        node.calls.report(self.change.event);
        node.calls.sip.respond(id, self.response);
        PresenceChange { user: self.change.user, before: self.before, is_heard_here: true }
    }
}

#[derive(Default)]
pub(super) struct PendingSaves(HashMap<RequestId, PendingSave>);

impl PendingSaves {
    /// Both return the change once it has been answered with success.
    pub fn begin(
        &mut self,
        node: &mut Node,
        id: RequestId,
        response: Response,
        change: Option<Change>,
    ) -> Option<PresenceChange> {
        let Some(change) = change else {
            node.calls.sip.respond(id, response);
            return None;
        };
        let before = node.presences.replace(change.user.clone(), change.part.clone(), node.context.now.unix);
        if node.context.config.persistent {
            node.outputs.push_back(Output::Save(Ticket(id), change.user.clone(), change.part.clone()));
            self.0.insert(id, PendingSave { response, change, before });
            return None;
        }
        Some(PendingSave { response, change, before }.confirm(node, id))
    }

    pub fn conclude(
        &mut self,
        node: &mut Node,
        Ticket(id): Ticket,
        succeeded: bool,
    ) -> Option<PresenceChange> {
        let save = self.0.remove(&id)?;
        if succeeded {
            return Some(save.confirm(node, id));
        }
        let PendingSave { change, before, .. } = save;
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
        None
    }
}
