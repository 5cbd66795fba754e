//! A change is in force at once, and is answered with 200 only when the store has it.

use std::collections::HashMap;

use talkburst_sip::{Headers, RequestId, Response};

use super::changes::PresenceChange;
use crate::directory::Address;
use crate::node::{Node, Output, Ticket};
use crate::presence::{Change, Edit, Half, Stored};
use crate::request::Refusal;

struct PendingSave {
    response: Response,
    change: Change,
    before: Half,
    edits: Vec<Edit>,
}

impl PendingSave {
    fn confirm(self, node: &mut Node, id: RequestId) -> PresenceChange {
        node.calls.report(self.change.event);
        node.calls.sip.respond(id, self.response);
        PresenceChange { user: self.change.user, before: self.before, is_heard_here: true }
    }
}

#[derive(Default)]
pub(super) struct PendingSaves {
    by_request: HashMap<RequestId, PendingSave>,
    by_user: HashMap<Address, Vec<RequestId>>,
}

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
        let before = node.presences.replace(change.user.clone(), change.part.clone());
        let edits = if node.context.config.persistent { change.edits_since(&before) } else { Vec::new() };
        if node.context.config.persistent {
            node.outputs.push_back(Output::Save(Ticket(id), change.user.clone(), edits.clone()));
            self.by_user.entry(change.user.clone()).or_default().push(id);
            self.by_request.insert(id, PendingSave { response, change, before, edits });
            return None;
        }
        Some(PendingSave { response, change, before, edits }.confirm(node, id))
    }

    /// Whether this is late news of what a change that is on its way to the store has replaced.
    pub fn has_replaced(&self, user: &Address, stored: &Stored) -> bool {
        let saves = self.by_user.get(user).into_iter().flatten().filter_map(|id| self.by_request.get(id));
        saves.flat_map(|save| &save.edits).any(|edit| edit.before == *stored && edit.after != *stored)
    }

    pub fn conclude(
        &mut self,
        node: &mut Node,
        Ticket(id): Ticket,
        succeeded: bool,
    ) -> Option<PresenceChange> {
        let save = self.by_request.remove(&id)?;
        let others = self.by_user.get_mut(&save.change.user)?;
        others.retain(|other| *other != id);
        if others.is_empty() {
            self.by_user.remove(&save.change.user);
        }
        if succeeded {
            return Some(save.confirm(node, id));
        }
        for Edit { before, after, .. } in save.edits {
            // A later change that builds on this one may yet be stored.
            if node.presences.holds(&save.change.user, &after) {
                node.presences.set(&save.change.user, before);
            }
        }
        node.calls.sip.respond(
            id,
            Refusal::Overloaded(30, "The store cannot be written")
                .response(&node.context.config, &Headers::default()),
        );
        None
    }
}
