//! One call of a radio: its state, and what its page is told of it.

use std::sync::Arc;

use rand::RngCore;
use talkburst_media::floor::{FloorView, Turn};
use talkburst_media::{ClientPlane, FarEnd};
use talkburst_sip::{CallId, Headers, Request, RequestId};

use super::profile::MAX_LISTED;
use super::protocol::{CallState, CallView, Crisis, FloorNews, News, Party, Role, TurnNews};
use super::roster::Roster;
use super::sdp::OwnSdp;
use super::wire::{Timer, Wire};
use super::{Output, RadioId};

/// What a request in the dialog was for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Purpose {
    Subscribe,
    RaiseCrisis,
    EndCrisis,
    Refer,
}

pub(super) struct Call {
    pub radio: RadioId,
    /// It changes if the call is redirected, and `view.call` does not.
    pub id: CallId,
    pub view: CallView,
    /// Ours until it is answered, or theirs until we answer it.
    pub invite: Option<Arc<Request>>,
    pub sdp: OwnSdp,
    pub plane: ClientPlane,
    pub roster: Roster,
    pub is_subscribed: bool,
    pub under_way: Vec<(RequestId, Purpose)>,

    /// A crisis in this call is this user's business, whatever its role.
    pub is_responder: bool,
    /// The server has answered for those who are called, and none of them has come yet.
    pub is_unconfirmed: bool,
    /// What the page was told last.
    shown: Option<CallView>,
    shown_floor: Option<FloorView>,
}

/// Why a call is over.
pub(super) struct End {
    pub reason: Option<String>,
    pub is_temporary: bool,
    pub is_answered_elsewhere: bool,
    pub bye: Headers,
}

impl End {
    pub fn chosen() -> Self {
        Self { reason: None, is_temporary: false, is_answered_elsewhere: false, bye: Headers::default() }
    }

    pub fn temporary(reason: &str) -> Self {
        Self { is_temporary: true, ..Self::because(reason.into()) }
    }

    pub fn because(reason: String) -> Self {
        Self { reason: Some(reason), ..Self::chosen() }
    }
}

impl Call {
    /// `sdp` has made the offer of an `invite` of ours.
    pub fn new(
        wire: &mut Wire,
        radio: RadioId,
        (id, state): (CallId, CallState),
        invite: Arc<Request>,
        sdp: OwnSdp,
    ) -> Self {
        wire.calls.insert(id, radio);
        let view = CallView {
            call: id.to_string(),
            state,
            group: None,
            subgroup: false,
            people: Vec::new(),
            automatic: false,
            session: None,
            role: Role::Member,
            crisis: Crisis::None,
            raised: false,
            alarm: false,
            recorded: false,
        };
        Self {
            radio,
            id,
            view,
            invite: Some(invite),
            sdp,
            plane: ClientPlane::new(wire.random.next_u32()),
            roster: Roster::default(),
            is_subscribed: false,
            under_way: Vec::new(),

            is_responder: false,
            is_unconfirmed: false,
            shown: None,
            shown_floor: None,
        }
    }

    /// Takes the place of a call whose session has moved to another node. To the page it is the same call.
    pub fn succeed(&mut self, wire: &mut Wire, old: Self) {
        if matches!(old.plane.view().turn, Turn::Requesting | Turn::Queued(_) | Turn::Granted(_)) {
            self.plane.press(wire.now);
        }
        if old.view.state == CallState::Active {
            (self.view, self.is_responder) = (
                CallView { state: self.view.state, session: self.view.session.take(), ..old.view.clone() },
                old.is_responder,
            );
        }
        self.view.call = old.hang_up(wire, Headers::default());
    }

    /// A dispatcher's call with one of its fleet is not the group's.
    pub fn is_of_group(&self, address: &str) -> bool {
        !(self.view.subgroup && self.view.role != Role::Member)
            && self.view.group.as_ref().is_some_and(|group| group.address == address)
    }

    pub fn connect(&mut self, wire: &mut Wire, far: FarEnd) {
        self.forget_sources(wire);
        self.plane.connect(far, self.view.state == CallState::Calling, wire.now);
        wire.sources.extend(self.plane.sources().map(|source| (source, self.id)));
    }

    fn forget_sources(&self, wire: &mut Wire) {
        for source in self.plane.sources() {
            if wire.sources.get(&source) == Some(&self.id) {
                wire.sources.remove(&source);
            }
        }
    }

    /// Sends what the user plane has to send, and tells the page whatever has changed.
    pub fn flush(&mut self, wire: &mut Wire) {
        wire.outputs.extend(std::iter::from_fn(|| self.plane.poll_outgoing()).map(Output::Media));
        if let Some(due) = self.plane.next_timeout() {
            wire.timers.set(Timer::Floor(self.id), due);
        }
        self.view.raised &= self.view.crisis != Crisis::None;
        self.view.alarm = self.view.crisis == Crisis::Active
            && !self.view.raised
            && (self.is_responder || self.view.role != Role::Member);
        if self.shown.as_ref() != Some(&self.view) {
            wire.tell(self.radio, News::Call(self.shown.insert(self.view.clone()).clone()));
        }
        if self.shown_floor.as_ref() != Some(self.plane.view()) {
            let FloorView { turn, talker } = self.shown_floor.insert(self.plane.view().clone());
            let turn = match turn.clone() {
                Turn::Idle => TurnNews::Idle,
                Turn::Requesting => TurnNews::Requesting,
                Turn::Queued(position) => TurnNews::Queued { position },
                Turn::Granted(until) => TurnNews::Granted {
                    seconds: until.map(|until| until.saturating_duration_since(wire.now).as_secs()),
                },
                Turn::Denied(reason) => TurnNews::Denied { reason },
                Turn::Revoked(reason) => TurnNews::Revoked { reason },
            };
            let talker = talker.as_ref().map(|(address, name)| Party::new(address, Some(name)));
            wire.tell(self.radio, News::Floor(FloorNews { call: self.view.call.clone(), talker, turn }));
        }
    }

    pub fn show_roster(&self, wire: &mut Wire) {
        let mut participants = self.roster.0.clone();
        participants.sort_by_key(|one| (!one.raised_crisis, one.role == Role::Member));
        participants.truncate(MAX_LISTED);
        wire.tell(self.radio, News::Participants { call: self.view.call.clone(), participants });
    }

    /// Tells a page that has just connected everything.
    pub fn show_anew(&mut self, wire: &mut Wire) {
        (self.shown, self.shown_floor) = (None, None);
        self.flush(wire);
        self.show_roster(wire);
    }

    pub fn end(self, wire: &mut Wire, End { reason, is_temporary, is_answered_elsewhere, bye }: End) {
        let (radio, call) = (self.radio, self.hang_up(wire, bye));
        wire.tell(
            radio,
            News::Ended { call, reason, temporary: is_temporary, answered_elsewhere: is_answered_elsewhere },
        );
    }

    /// Tells the page nothing, and returns the name that it knows the call by.
    pub fn hang_up(self, wire: &mut Wire, bye: Headers) -> String {
        wire.sip.hang_up(self.id, bye);
        self.forget_sources(wire);
        wire.calls.remove(&self.id);
        [Timer::Floor(self.id), Timer::Subscribe(self.id)].iter().for_each(|timer| wire.timers.cancel(timer));
        self.view.call
    }
}
