//! Storing who is in each session, and calling them back after a node's death or a restart.

use std::net::SocketAddr;
use std::time::Duration;

use talkburst_sip::{CallId, Dialog};

use super::Core;
use crate::directory::Address;
use crate::node::{Output, Owner, Timer};
use crate::recall::Recall;
use crate::request::{SessionId, cause, reason};

/// How often the store is told that the sessions are still up. A record's age counts from the last time.
const SIGN_OF_LIFE: Duration = Duration::from_secs(5);

const TIME_TO_REPLACE: Duration = Duration::from_secs(2);

impl Core {
    /// The call on the network that a participant's call stands for, through whichever of our roles lie between.
    fn outer_call(&self, mut call: CallId) -> Option<CallId> {
        while let Some(other_side) = self.node.calls.sip.other_side_of(call) {
            call = match self.node.calls.owner(other_side)? {
                Owner::Leg(leg) => self.participating.client_call_of(leg)?,
                Owner::Phone(phone) => phone,
                _ => return None,
            };
        }
        Some(call)
    }

    fn outer_dialog(&self, call: CallId) -> Option<Dialog> {
        self.node.calls.sip.dialog(self.outer_call(call)?).cloned()
    }

    /// Returns the dialog that is left standing.
    fn leave_to_another(&mut self, call: CallId) -> Option<Dialog> {
        let dialog = self.outer_dialog(call);
        self.node.calls.sip.leave_to_another(self.outer_call(call)?);
        dialog
    }

    /// Ends a group's session here, because another node has one too. That node is to `recall` its people, and a call
    /// that it has not replaced by then is soon hung up.
    pub fn give_up_group(&mut self, group: &Address) -> Option<Recall> {
        let (recall, calls) = self.controlling.record_of(group, &|call| self.outer_dialog(call))?;
        let dialogs: Vec<_> = calls.into_iter().filter_map(|call| self.leave_to_another(call)).collect();
        self.left_standing.extend(dialogs);
        self.node.timers.set(Timer::LeftStanding, self.node.context.after(TIME_TO_REPLACE));
        self.controlling.end(&mut self.node, recall.session);
        self.run();
        Some(recall)
    }

    pub(super) fn hang_up_left_standing(&mut self) {
        self.left_standing.drain(..).for_each(|dialog| {
            self.node
                .calls
                .sip
                .hang_up_for_another(&dialog, reason(cause::SERVER_STOPPING, "The session has moved"))
        });
    }

    pub(super) fn store_records(&mut self) {
        let records = self.controlling.changed_records(&|call| self.outer_dialog(call));
        self.node.outputs.push_back(Output::SaveSessions(records));
        if self.controlling.forget_changes() {
            self.node.timers.set(Timer::Records, self.node.context.after(SIGN_OF_LIFE));
        }
    }

    /// Invites those who were in a session that is gone. Returns whether it then goes on here.
    pub fn recall(&mut self, recall: Recall) -> bool {
        let goes_on = self.controlling.recall(&mut self.node, recall);
        self.run();
        goes_on
    }

    /// Another node has taken this one for dead, and has called this session's people back.
    pub fn drop_taken_session(&mut self, session: SessionId) {
        self.controlling.end_with(
            &mut self.node,
            session,
            &reason(cause::SERVER_STOPPING, "The session has moved"),
        );
        self.run();
    }

    /// Another node, at this address, is gone. Those whose calls it relayed to sessions here are called back.
    pub fn relay_lost(&mut self, node: SocketAddr) {
        self.controlling.on_relay_lost(&mut self.node, node);
        self.run();
    }

    /// Those of the `calls` that a stop would end for good.
    pub fn calls_to_drain(&self) -> usize {
        self.calls() - if self.config().hands_over { self.controlling.count_stored() } else { 0 }
    }

    /// Hangs up every call, or after a drain hands over what it can, if it is configured to and its records are stored.
    pub fn stop(&mut self, are_records_stored: bool) {
        if are_records_stored && self.gate.draining && self.config().hands_over {
            self.hand_over();
        }
        self.end_everything();
    }

    /// The records stay as they now are, and their people get no BYE.
    fn hand_over(&mut self) {
        self.store_records();
        self.node.timers.cancel(&Timer::Records);
        for call in self.controlling.leave_records() {
            self.leave_to_another(call);
        }
    }
}
