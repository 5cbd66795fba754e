//! What the operator may do to calls and devices.

use bytes::Bytes;

use super::Core;
use crate::controlling::CallError;
use crate::directory::{Address, Device};
use crate::presence::{Edit, Presence};
use crate::request::SessionId;

impl Core {
    /// Invites a group's members to a session that has no caller. Returns the group's session, which it may have had already.
    pub fn start_call(&mut self, group: &Address) -> Result<SessionId, CallError> {
        if self.gate.draining {
            return Err(CallError::NoRoom);
        }
        let started = self.controlling.start_call(&mut self.node, group);
        self.run();
        started.and_then(|id| {
            self.controlling.has_session_of(group).then_some(id).ok_or(CallError::NobodyOnline)
        })
    }

    /// Plays G.711 μ-law to a session once it has listeners. It waits for the floor, unless it `cuts_in`.
    pub fn announce(&mut self, session: SessionId, speech: Bytes, cuts_in: bool) -> Result<(), CallError> {
        self.controlling.announce(&mut self.node, session, speech, cuts_in)
    }

    /// Returns whether there is such a session.
    pub fn revoke_floor(&mut self, session: SessionId) -> bool {
        self.controlling.revoke_floor(&mut self.node, session)
    }

    /// The sessions that are in crisis, each with its group or the conference factory.
    pub fn crises(&self) -> Vec<(SessionId, Address)> {
        self.controlling.crises().collect()
    }

    /// What deletes a device's contact and settings.
    pub fn deletions_for(&self, user: &Address, device: Device) -> Vec<Edit> {
        let Presence { mut bindings, mut publications } =
            self.presences().get(user).cloned().unwrap_or_default();
        bindings.retain(|binding| binding.device() == device);
        publications.retain(|publication| publication.device == Some(device));
        Presence { bindings, publications }.deletions()
    }

    pub fn end_calls_of(&mut self, user: &Address, device: Device) {
        let calls = &mut self.node.calls;
        calls.devices.calls_at(user, device).into_iter().for_each(|call| calls.sip.abandon(call));
        self.run();
    }
}
