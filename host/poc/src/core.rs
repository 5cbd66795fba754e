//! All of the signalling: takes messages, notices and the time, and hands each to its procedure.

use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use talkburst_policy::Plugins;
use talkburst_sip::{
    CallEvent, CallId, Capabilities, Endpoint, Event as SipEvent, Flow, Listener, Method, Request, RequestId,
    Response, SyntaxError, Timers, Transmit, Transport, Welcome,
};

use crate::controlling::Controlling;
use crate::decider::Decider;
use crate::invite::{Identity, Invite};
use crate::media::{MediaPlane, Notice, RoomId};
use crate::network_box::NetworkBox;
use crate::node::{Arrival, Node, Now, Owner, Timer};
use crate::participating::Participating;
use crate::presence::{self, Presences};
use crate::refusal::Refusal;
use crate::roles::{self, Role};
use crate::{Address, Config, Directory, Output, Presence, ProbeId, SessionId, SessionView, tags};

/// Call `advance` with the time before each batch of inputs. Afterwards drain `poll_transmit` and
/// `poll_output`, and come back by `next_timeout`.
pub struct Core {
    node: Node,
    controlling: Controlling,
    participating: Participating,
    network_box: NetworkBox,
}

fn capabilities(config: &Config) -> Capabilities {
    use Method::{
        Ack, Bye, Cancel, Info, Invite, Notify, Options, Prack, Publish, Refer, Register, Subscribe, Update,
    };
    Capabilities {
        product: tags::product("2.1"),
        methods: vec![
            Invite, Ack, Bye, Cancel, Update, Prack, Refer, Subscribe, Notify, Info, Options, Register,
            Publish,
        ],
        options: vec![
            "timer",
            "norefersub",
            "100rel",
            "pref",
            "resource-priority",
            "recipient-list-invite",
            "multiple-refer",
            "answermode",
            "histinfo",
            "path",
        ],
        advertised: "timer, norefersub",
        session_seconds: config.session_seconds,
    }
}

impl Core {
    /// `seed` makes every tag and identity, so outside tests it must be unguessable.
    pub fn new(
        config: Config,
        directory: Directory,
        listeners: Vec<Listener>,
        plugins: Plugins,
        media: Box<dyn MediaPlane>,
        seed: [u8; 32],
        now: Now,
    ) -> Self {
        let mut sip = Endpoint::new(capabilities(&config), listeners, seed, now.instant);
        let mut node = Node {
            secret: sip.token() + &sip.token(),
            sip,
            config: Arc::new(config),
            directory: Arc::new(directory),
            presences: Presences::default(),
            plugins,
            media,
            now,
            timers: Timers::default(),
            owners: HashMap::new(),
            handoffs: HashMap::new(),
            loans: HashMap::new(),
            arrivals: HashMap::new(),
            engaged: HashMap::new(),
            sessions: 0,
            next_hop: None,
            outputs: VecDeque::new(),
            rooms_opened: 0,
        };
        node.next_hop = node.config.next_hop.as_ref().and_then(|hop| node.route(hop, true));
        Self {
            node,
            controlling: Controlling::default(),
            participating: Participating::default(),
            network_box: NetworkBox::default(),
        }
    }

    /// Takes a new configuration and directory. Calls that are up go on with the users and groups that they had.
    pub fn reconfigure(&mut self, config: Config, directory: Directory) {
        let node = &mut self.node;
        node.presences.0.retain(|user, _| directory.users.contains_key(user));
        let hop_changed = node.config.next_hop != config.next_hop;
        (node.config, node.directory) = (Arc::new(config), Arc::new(directory));
        if hop_changed {
            node.next_hop = None;
            node.next_hop = node.config.next_hop.as_ref().and_then(|hop| node.route(hop, true));
        }
    }

    /// Moves the clock on, and runs the timers that are due.
    pub fn advance(&mut self, now: Now) {
        self.node.now = now;
        self.node.sip.advance(now.instant);
        self.run();
        while let Some(timer) = self.node.timers.pop_due(now.instant) {
            match timer {
                Timer::Alert(leg) => self.participating.on_alert_timeout(&mut self.node, leg),
                Timer::Ring(session, _) | Timer::Subscription(session, _) | Timer::Probes(session) => {
                    self.controlling.on_timer(&mut self.node, session, timer);
                }
            }
            self.run();
        }
    }

    /// Takes one datagram, or one frame of a stream.
    pub fn receive(&mut self, bytes: &[u8], source: Flow) -> Result<(), SyntaxError> {
        self.take(
            bytes,
            source,
            if self.node.trusts(Some(source)) { Welcome::Yes } else { Welcome::Untrusted },
        )
    }

    /// Takes a message that has waited too long: if it starts something new, it gets 503.
    pub fn shed(&mut self, bytes: &[u8], source: Flow) -> Result<(), SyntaxError> {
        self.take(bytes, source, Welcome::Overloaded)
    }

    fn take(&mut self, bytes: &[u8], source: Flow, welcome: Welcome) -> Result<(), SyntaxError> {
        let outcome = self.node.sip.receive(bytes, source, welcome);
        self.run();
        outcome
    }

    pub fn transport_failed(&mut self, transport: Transport, remote: SocketAddr) {
        self.node.sip.transport_failed(transport, remote);
        self.run();
    }

    pub fn on_notice(&mut self, room: RoomId, notice: &Notice) {
        self.controlling.on_notice(&mut self.node, room, notice);
        self.participating.on_notice(&mut self.node, room, notice);
        self.run();
    }

    /// The answer to `Output::Probe`.
    pub fn probed(&mut self, probe: ProbeId, available: bool) {
        self.controlling.on_probed(&mut self.node, probe, available);
        self.run();
    }

    pub fn next_timeout(&self) -> Option<Instant> {
        self.node.sip.next_timeout().into_iter().chain(self.node.timers.next()).min()
    }

    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.node.sip.poll_transmit()
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.node.outputs.pop_front()
    }

    pub fn sessions(&self) -> Vec<SessionView> {
        self.controlling.views()
    }

    /// Returns whether there was such a session.
    pub fn end_session(&mut self, session: SessionId) -> bool {
        let found = self.controlling.end(&mut self.node, session);
        self.run();
        found
    }

    /// Hangs up every call, as before a shutdown.
    pub fn end_everything(&mut self) {
        for session in self.sessions() {
            self.end_session(session.id);
        }
        self.participating.end_all(&mut self.node);
        self.run();
    }

    pub fn presence(&self, user: &Address) -> Option<&Presence> {
        self.node.presences.0.get(user)
    }

    /// Everything that calls hold: transactions, dialogs, timers, sessions and their bookkeeping.
    pub fn held(&self) -> usize {
        let Node { sip, owners, handoffs, loans, arrivals, engaged, sessions, .. } = &self.node;
        let roles = self.controlling.held() + self.participating.held() + self.network_box.len();
        let books = owners.len() + handoffs.len() + loans.len() + arrivals.len() + engaged.len() + sessions;
        sip.held() + roles + books + usize::from(self.next_timeout().is_some())
    }

    fn run(&mut self) {
        while let Some(event) = self.node.sip.poll_event() {
            match event {
                SipEvent::Request(id, request) => self.on_request(id, &request),
                SipEvent::Response(..) => {}
                SipEvent::Call(call, CallEvent::Invited(request)) => {
                    if let Err(refusal) = self.on_invite(call, request.clone()) {
                        self.node.refuse(call, &refusal, &request);
                    }
                }
                SipEvent::Call(call, event) => self.on_call_event(call, event),
            }
        }
    }

    fn on_request(&mut self, id: RequestId, request: &Arc<Request>) {
        let node = &mut self.node;
        let outcome = match request.method {
            Method::Register => presence::register(node, request).map(Some),
            Method::Publish => presence::publish(node, request).map(Some),
            _ => Identity::of_sender(node, request).and_then(|(sender, _)| {
                if let Some(session) = self.controlling.named_by(node, &request.uri) {
                    return self
                        .controlling
                        .on_request(node, session, id, request, &sender.address)
                        .map(|()| None);
                }
                crate::participating::forward(node, id, request, &sender).map(|()| None)
            }),
        };
        if let Some(outcome) = outcome.transpose() {
            node.answer(id, request, outcome);
        }
    }

    fn on_invite(&mut self, call: CallId, request: Arc<Request>) -> Result<(), Refusal> {
        let node = &mut self.node;
        let handoff = node.handoffs.remove(&call);
        let loan = node.loans.remove(&call);
        let mut invite = Invite::read(node, request)?;
        let group = node.directory.groups.get(&invite.target).cloned();
        invite.crisis |= group.as_ref().is_some_and(|group| group.crisis_entity.is_some());
        let (decider, sender) = match handoff {
            Some(handoff) if handoff.to_box => return self.network_box.invited(node, call, &invite),
            Some(handoff) => {
                invite.caller = handoff.caller;
                (handoff.decider, Some(handoff.sender))
            }
            None => {
                let (caller, target) = (invite.caller.address.clone(), invite.target.clone());
                node.arrivals.insert(call, Arrival { at: node.now.instant, caller, target });
                let of_session = || self.controlling.group_of(node, &invite.request.uri);
                let group = group
                    .map(|group| group.address.clone())
                    .or_else(of_session)
                    .or_else(|| invite.group().cloned());
                (Decider::new(node, &invite.request, group.as_ref()), None)
            }
        };
        let originating = roles::is_originating(node, &invite);
        let role = roles::determine(node, &invite, originating)?;
        if originating {
            roles::authorize_caller(node, &mut invite, &decider)?;
        }
        let caller = |invite| crate::controlling::Caller {
            call,
            invite,
            decider: decider.clone(),
            loan,
            served: originating,
        };
        match role {
            Role::PreEstablished => self.participating.pre_establish(node, call, &invite),
            Role::Originating(uri, flow) => self.participating.originate(node, call, &invite, uri, flow),
            Role::Terminating(user) => {
                self.participating.terminate(node, call, invite, decider, user, sender)
            }
            Role::AdHoc => self.controlling.call_list(node, caller(invite)),
            Role::Group(group) => self.controlling.call_group(node, caller(invite), &group),
            Role::Rejoin(session) => self.controlling.rejoin(node, caller(invite), session),
        }
    }

    fn on_call_event(&mut self, call: CallId, event: CallEvent) {
        let node = &mut self.node;
        if matches!(event, CallEvent::Ended(_)) {
            node.settle(call, 487);
        }
        match (node.owners.get(&call).copied(), event) {
            (Some(Owner::Participant(session)), event) => {
                self.controlling.on_participant(node, session, call, event)
            }
            (Some(Owner::Subscriber(session)), event) => {
                self.controlling.on_subscriber(node, session, call, event)
            }
            (Some(Owner::Leg(leg)), event) => self.participating.on_leg_event(node, leg, call, event),
            (Some(Owner::PreEstablished), event) => {
                self.participating.on_pre_established_event(node, call, event)
            }
            (Some(Owner::Box), event) => self.network_box.on_event(node, call, event),
            (None, CallEvent::Request(id, _) | CallEvent::Offer(id, _) | CallEvent::Refresh(id, _)) => {
                node.sip.respond(id, Response::new(481));
            }
            (None, _) => {}
        }
    }
}
