//! The participating function (7.3): it stands between a served user and whoever controls the session.

mod answering;
mod box_routing;
mod client_invite;
mod discrete_media;
mod forking;
mod leg;
mod mid_call;
mod optimisation;
mod originating;
mod pre_established;
mod relay;
mod screening;
mod targets;
mod terminating;

use foldhash::HashMap;
use talkburst_sip::{CallEvent, CallId, Headers};

use self::client_invite::Delivery;
use self::leg::{Client, Leg, Setup};
pub(crate) use self::originating::forward;
use self::pre_established::PreEstablishedSessions;
use self::relay::Side;
use self::terminating::Stage;
use talkburst_media::{ConnectOutcome, Notice, RoomId};

use crate::decider::Wait;
use crate::directory::Address;
use crate::node::{Node, Owner};

#[derive(Default)]
pub(crate) struct Participating {
    /// By the call with the controlling function.
    legs: HashMap<CallId, Leg>,
    by_user: HashMap<Address, Vec<CallId>>,
    /// By the room of their relay.
    by_room: HashMap<RoomId, CallId>,
    pre_established: PreEstablishedSessions,
}

impl Participating {
    pub fn held(&self) -> usize {
        self.legs.len() + self.by_user.len() + self.by_room.len() + self.pre_established.held()
    }

    fn insert(&mut self, leg: Leg) {
        self.by_user.entry(leg.user.clone()).or_default().push(leg.focus);
        self.by_room.extend(leg.relay.as_ref().map(|relay| (relay.room, leg.focus)));
        self.legs.insert(leg.focus, leg);
    }

    /// The leg that a call with a client serves.
    fn leg_over(&self, node: &Node, call: CallId) -> Option<&Leg> {
        match node.calls.owner(call)? {
            Owner::Leg(leg) => self.legs.get(&leg),
            _ => self.legs.get(&self.pre_established.leg_over(call)?),
        }
    }

    /// The remote group whose session a call with a client is part of, and whether that began as a crisis.
    pub fn session_over(&self, node: &Node, call: CallId) -> Option<(Option<Address>, bool)> {
        self.leg_over(node, call)
            .map(|leg| (leg.session.as_ref().map(|session| session.target.clone()), leg.is_crisis))
    }

    /// The call that a focus of ours has for a call with a client.
    pub fn local_call_over(&self, node: &Node, call: CallId) -> Option<CallId> {
        node.calls.sip.other_side_of(self.leg_over(node, call)?.focus)
    }

    pub fn client_call_of(&self, leg: CallId) -> Option<CallId> {
        self.legs.get(&leg)?.client_call()
    }

    /// Runs `step` on a leg, and drops the leg if that released it.
    fn with_leg<T>(
        &mut self,
        id: CallId,
        step: impl FnOnce(&mut Leg, &mut PreEstablishedSessions) -> T,
    ) -> Option<T> {
        let leg = self.legs.get_mut(&id)?;
        let room_of = |leg: &Leg| leg.relay.as_ref().map(|relay| relay.room);
        let room = room_of(leg);
        let outcome = step(leg, &mut self.pre_established);
        if room_of(leg) != room {
            room.and_then(|room| self.by_room.remove(&room));
            self.by_room.extend(room_of(leg).map(|room| (room, id)));
        }
        if leg.released {
            let others = self.by_user.get_mut(&leg.user).map(|legs| {
                legs.retain(|other| *other != id);
                legs.len()
            });
            if others == Some(0) {
                self.by_user.remove(&leg.user);
            }
            self.legs.remove(&id);
        }
        Some(outcome)
    }

    fn with_legs_of(&mut self, user: &Address, mut step: impl FnMut(&mut Leg, &mut PreEstablishedSessions)) {
        for id in self.by_user.get(user).cloned().unwrap_or_default() {
            self.with_leg(id, &mut step);
        }
    }

    pub fn on_leg_event(
        &mut self,
        node: &mut Node,
        id: CallId,
        call: CallId,
        event: CallEvent,
    ) -> Result<(), Wait> {
        let handle = |leg: &mut Leg, pre_established: &mut PreEstablishedSessions| {
            match event {
                CallEvent::Ended(ending) => return leg.on_ended(node, pre_established, call, &ending),
                CallEvent::Sign(sign) => {
                    leg.on_sign(node, call, sign);
                    return Ok(());
                }
                _ => {}
            }
            match leg.setup.take() {
                Some(Setup::Terminating(setup)) => {
                    leg.on_client_event(node, pre_established, setup, call, event)
                }
                Some(Setup::Originating(setup)) => leg.on_focus_event(node, pre_established, setup, event),
                None => leg.on_mid_call_event(node, pre_established, call, event)?,
            }
            Ok(())
        };
        self.with_leg(id, handle).unwrap_or(Ok(()))
    }

    /// The verdict that a leg has waited for has come.
    pub fn on_verdict(&mut self, node: &mut Node, id: CallId) {
        self.with_leg(id, |leg, pre_established| {
            if let Some(Setup::Terminating(setup)) = &mut leg.setup
                && let Some(stage) = setup.halted_at.take()
                && let Some(setup) = leg.take_terminating()
            {
                leg.run_stage(node, pre_established, setup, stage);
            } else if let Some(unchecked) = leg.unchecked.take() {
                leg.check_answer(node, pre_established, unchecked);
            }
        });
    }

    pub fn on_alert_timeout(&mut self, node: &mut Node, id: CallId) {
        self.with_leg(id, |leg, pre_established| {
            if let Some(setup) = leg.take_terminating() {
                leg.on_unanswered(node, pre_established, setup);
            }
        });
    }

    /// A device has had its turn, and has not answered.
    pub fn on_device_overdue(&mut self, node: &mut Node, id: CallId) {
        self.with_leg(id, |leg, pre_established| {
            if let (Client::PreEstablished(call), Some(_)) = (leg.client, &leg.unconfirmed) {
                leg.on_connect(node, pre_established, call, ConnectOutcome::Unacknowledged);
            } else if let Some(mut setup) = leg.take_terminating() {
                let attempt = leg.invite_devices(node, pre_established, &mut setup);
                leg.go_on(node, pre_established, setup, Ok(attempt));
            }
        });
    }

    /// A user's contacts or settings have changed, so an invitation that is under way may have a new device to go to.
    pub fn on_online(&mut self, node: &mut Node, user: &Address) {
        self.with_legs_of(user, |leg, pre_established| {
            let is_inviting = matches!(&leg.setup, Some(Setup::Terminating(setup)) if setup.callee.delivery == Delivery::Manual);
            if is_inviting && !leg.branches.is_empty() && let Some(setup) = leg.take_terminating() {
                leg.run_stage(node, pre_established, setup, Stage::MoreDevices);
            }
        });
    }

    pub fn on_notice(&mut self, node: &mut Node, room: RoomId, notice: &Notice) {
        let relaying = self.by_room.get(&room).copied();
        match *notice {
            Notice::Latched(port, peer) => self.pre_established.note_latch(port, peer),
            Notice::Connect(_, outcome) => {
                let relayed = relaying.and_then(|leg| Some((leg, self.legs.get(&leg)?.client.id()?)));
                if let Some((leg, call)) = relayed.or_else(|| self.pre_established.connecting_in(room)) {
                    self.with_leg(leg, |leg, pre_established| {
                        leg.on_connect(node, pre_established, call, outcome)
                    });
                }
            }
            Notice::Alive(peer) => {
                if let Some(leg) = relaying.and_then(|leg| self.legs.get(&leg)) {
                    leg.note_life(&mut node.calls, Side::of(peer));
                }
            }
            _ => {}
        }
    }

    pub fn end_calls_of(&mut self, node: &mut Node, user: &Address) {
        self.with_legs_of(user, |leg, pre_established| {
            leg.release(node, pre_established, &Headers::default())
        });
    }

    pub fn end_all(&mut self, node: &mut Node, bye: &Headers) {
        for user in self.by_user.keys().cloned().collect::<Vec<_>>() {
            self.with_legs_of(&user, |leg, pre_established| leg.release(node, pre_established, bye));
        }
        self.pre_established.end_all(&mut node.calls, &mut node.media);
    }
}
