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
use crate::node::Node;
use talkburst_media::{Notice, RoomId};

#[derive(Default)]
pub(crate) struct Participating {
    /// By the call with the controlling function.
    legs: HashMap<CallId, Leg>,
    standing: PreEstablishedSessions,
}

impl Participating {
    pub fn held(&self) -> usize {
        self.legs.len() + self.standing.held()
    }

    /// Runs `step` on a leg, and drops the leg if that released it.
    fn with_leg(&mut self, id: CallId, step: impl FnOnce(&mut Leg, &mut PreEstablishedSessions)) {
        let Some(leg) = self.legs.get_mut(&id) else { return };
        step(leg, &mut self.standing);
        if leg.released {
            self.legs.remove(&id);
        }
    }

    pub fn on_leg_event(&mut self, node: &mut Node, id: CallId, call: CallId, event: CallEvent) {
        self.with_leg(id, |leg, standing| match (leg.setup.take(), event) {
            (setup, CallEvent::Ended(ending)) => {
                leg.setup = setup;
                leg.on_ended(node, standing, call, &ending);
            }
            (Some(Setup::Terminating(setup)), event) => leg.on_client_event(node, standing, setup, event),
            (Some(Setup::Originating(setup)), event) => leg.on_focus_event(node, standing, setup, event),
            (None, event) => leg.on_mid_call_event(node, standing, call, event),
        });
    }

    pub fn on_alert_timeout(&mut self, node: &mut Node, id: CallId) {
        self.with_leg(id, |leg, standing| {
            if let Some(Setup::Terminating(setup)) = leg.setup.take() {
                leg.on_unanswered(node, standing, setup);
            }
        });
    }

    pub fn on_notice(&mut self, node: &mut Node, room: RoomId, notice: &Notice) {
        match notice {
            Notice::Latched(port, peer) => self.standing.note_latch(*port, *peer),
            Notice::Declined(_) => {
                if let Some(id) = self.standing.leg_in(room) {
                    self.with_leg(id, |leg, standing| leg.release(node, standing, &Headers::default()));
                }
            }
            _ => {}
        }
    }

    pub fn end_all(&mut self, node: &mut Node) {
        for (_, mut leg) in self.legs.drain() {
            leg.release(node, &mut self.standing, &Headers::default());
        }
        self.standing.end_all(node);
    }
}
