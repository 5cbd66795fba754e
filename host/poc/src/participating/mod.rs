//! The participating function (7.3): it stands between a served user and whoever controls the session.

mod answering;
mod box_routing;
mod client_invite;
mod leg;
mod mid_call;
mod originating;
mod pre_established;
mod relay;
mod screening;
mod terminating;

use foldhash::HashMap;
use talkburst_sip::{CallEvent, CallId, Headers};

use self::leg::{Leg, Setup};
pub(crate) use self::originating::forward;
use self::pre_established::PreEstablishedSessions;
use talkburst_media::{Notice, RoomId};

use crate::decider::Wait;
use crate::node::Node;

#[derive(Default)]
pub(crate) struct Participating {
    /// By the call with the controlling function.
    legs: HashMap<CallId, Leg>,
    pre_established: PreEstablishedSessions,
}

impl Participating {
    pub fn held(&self) -> usize {
        self.legs.len() + self.pre_established.held()
    }

    /// Runs `step` on a leg, and drops the leg if that released it.
    fn with_leg<T>(
        &mut self,
        id: CallId,
        step: impl FnOnce(&mut Leg, &mut PreEstablishedSessions) -> T,
    ) -> Option<T> {
        let leg = self.legs.get_mut(&id)?;
        let outcome = step(leg, &mut self.pre_established);
        if leg.released {
            self.legs.remove(&id);
        }
        Some(outcome)
    }

    pub fn on_leg_event(
        &mut self,
        node: &mut Node,
        id: CallId,
        call: CallId,
        event: CallEvent,
    ) -> Result<(), Wait> {
        let handle = |leg: &mut Leg, pre_established: &mut PreEstablishedSessions| {
            if let CallEvent::Ended(ending) = &event {
                return leg.on_ended(node, pre_established, call, ending);
            }
            match leg.setup.take() {
                Some(Setup::Terminating(setup)) => leg.on_client_event(node, pre_established, setup, event),
                Some(Setup::Originating(setup)) => leg.on_focus_event(node, pre_established, setup, event),
                None => leg.on_mid_call_event(node, pre_established, call, event)?,
            }
            Ok(())
        };
        self.with_leg(id, handle).unwrap_or(Ok(()))
    }

    /// The verdict that a leg's set-up has waited for has come.
    pub fn on_verdict(&mut self, node: &mut Node, id: CallId) {
        self.with_leg(id, |leg, pre_established| {
            if let Some(Setup::Terminating(setup)) = &mut leg.setup
                && let Some(stage) = setup.halted_at.take()
                && let Some(Setup::Terminating(setup)) = leg.setup.take()
            {
                leg.run_stage(node, pre_established, setup, stage);
            }
        });
    }

    pub fn on_alert_timeout(&mut self, node: &mut Node, id: CallId) {
        self.with_leg(id, |leg, pre_established| {
            if let Some(Setup::Terminating(setup)) = leg.setup.take() {
                leg.on_unanswered(node, pre_established, setup);
            }
        });
    }

    pub fn on_notice(&mut self, node: &mut Node, room: RoomId, notice: &Notice) {
        match notice {
            Notice::Latched(port, peer) => self.pre_established.note_latch(*port, *peer),
            Notice::Declined(_) => {
                if let Some(id) = self.pre_established.leg_in(room) {
                    self.with_leg(id, |leg, pre_established| {
                        leg.release(node, pre_established, &Headers::default())
                    });
                }
            }
            _ => {}
        }
    }

    pub fn end_all(&mut self, node: &mut Node) {
        for (_, mut leg) in self.legs.drain() {
            leg.release(node, &mut self.pre_established, &Headers::default());
        }
        self.pre_established.end_all(&mut node.calls, &mut node.media);
    }
}
