//! What a session of a recorded group passes to that group's history.

use bytes::Bytes;
use talkburst_media::msrp::Description;
use talkburst_media::{Command, Scope};
use talkburst_policy::wit::floor_policy::Role;

use super::participant::Participant;
use super::session::Session;
use crate::node::{KeptMessage, Node, Output};

/// Of a larger message only the type is kept.
pub(super) const MAX_KEPT_BYTES: u64 = 1 << 20;

impl Session {
    pub fn is_recorded(&self) -> bool {
        self.group.as_ref().is_some_and(|group| group.is_recorded)
    }

    fn scope(&self) -> Option<Scope> {
        let audience = self.admitted.as_ref().map(|admitted| {
            let present =
                self.joined().map(|one| &one.identity.address).filter(|address| !admitted.contains(*address));
            admitted.iter().chain(present).map(ToString::to_string).collect()
        });
        self.is_recorded().then(|| Scope {
            group: self.target.to_string(),
            session: Some(self.id.to_string()),
            audience,
            is_from_fleet: false,
        })
    }

    /// Tells the room whenever recording begins or ends, or those whom the session is for may have changed.
    pub fn follow_recording(&mut self, node: &mut Node) {
        let state = self
            .is_recorded()
            .then(|| self.admitted.as_ref().map(|admitted| (admitted.len(), self.arrivals)));
        if std::mem::replace(&mut self.recorded_for, state) != state {
            self.participants.iter_mut().for_each(|one| one.local.is_recorded = state.is_some());
            node.media.command(self.room, Command::Record(self.scope()));
        }
    }

    /// With no `sender` it is from the group itself.
    pub fn keep_message(
        &self,
        node: &mut Node,
        sender: Option<&Participant>,
        description: &Description,
        content: Option<&Bytes>,
    ) {
        let Some(scope) = self.is_recorded().then(|| self.scope()).flatten() else { return };
        node.outputs.push_back(Output::Keep(Box::new(KeptMessage {
            scope: Scope {
                is_from_fleet: self.kind.is_dispatch() && sender.is_some_and(|one| one.role == Role::Member),
                ..scope
            },
            sender: sender.map_or_else(|| self.target.clone(), |one| one.shown().address).to_string(),
            description: description.clone(),
            content: content.filter(|content| content.len() as u64 <= MAX_KEPT_BYTES).cloned(),
        })));
    }
}
