//! All of the signalling: takes messages, notices and the time, and gives what is to be sent.

mod changes;
mod deferring;
mod discrete_media;
mod dispatch;
mod group_host;
mod operator;
mod positions;
mod records;
mod screening;
mod store_writes;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use foldhash::HashMap;
use talkburst_policy::Plugins;
use talkburst_sip::{
    Capabilities, Endpoint, Flow, Listener, Method, Request, Response, Stranger, SyntaxError, Timers,
    Transmit, Transport,
};

use self::changes::PresenceChange;
use self::deferring::Deferred;
pub use self::group_host::Host;
use self::store_writes::PendingSaves;
use talkburst_media::{MediaPlane, Notice, RoomId, msrp};

use crate::clients::{NetworkBox, Phones};
use crate::config::Config;
use crate::context::{Context, Now};
use crate::controlling::{Controlling, SessionView};
use crate::decider::Deciders;
use crate::directory::{Address, Directory};
use crate::gate::{Backlog, Gate, Precedence, Waiting};
use crate::node::{
    Calls, Handoffs, Load, Node, Output, ParkedRequest, ProbeId, Ticket, Timer, Waiter, Waits,
};
use crate::offer::UserPlane;
use crate::participating::Participating;
use crate::presence::{Binding, Presence, Presences, Stored};
use crate::request::{SessionId, cause, reason, tags};
use crate::whereabouts::Whereabouts;

/// Call `advance` with the time before each batch of inputs. Afterwards drain `poll_transmit` and
/// `poll_output`, and come back by `next_timeout`.
pub struct Core {
    node: Node,
    gate: Gate,

    pending_saves: PendingSaves,
    presence_changes: VecDeque<PresenceChange>,
    controlling: Controlling,
    participating: Participating,
    network_box: NetworkBox,
    phones: Phones,
    parked: HashMap<ParkedRequest, (Address, Arc<Request>, Instant)>,
    deferred: HashMap<Waiter, Deferred>,
    /// The users of whom a REGISTER is among those.
    registering: HashMap<Address, Waiter>,
    /// Requests that `screening` has written anew.
    redirected: VecDeque<talkburst_sip::Event>,
    /// With the number of the last.
    admissions: (u64, HashMap<u64, discrete_media::Admission>),
    /// The calls of sessions that were given up to another node.
    left_standing: Vec<talkburst_sip::Dialog>,
    /// When old positions are next looked for.
    next_sweep: Instant,
    /// When the request in hand was read from its socket.
    read_at: Instant,
}

fn capabilities(config: &Config) -> Capabilities {
    use Method::{
        Ack, Bye, Cancel, Info, Invite, Message, Notify, Options, Prack, Publish, Refer, Register, Subscribe,
        Update,
    };
    Capabilities {
        product: tags::product("2.1"),
        methods: vec![
            Invite, Ack, Bye, Cancel, Update, Prack, Refer, Subscribe, Notify, Info, Options, Register,
            Publish, Message,
        ],
        options: vec![
            "timer",
            "norefersub",
            "100rel",
            "pref",
            "resource-priority",
            "recipient-list-invite",
            "recipient-list-message",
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
        let mut sip = Endpoint::new(capabilities(&config), listeners.clone(), seed, now.instant);
        sip.limit_silence(config.silence_limit);
        let gate = Gate::new(&(sip.token() + &sip.token()));
        let whereabouts = Arc::new(Whereabouts::with_capacity(directory.users.size()));
        let node = Node {
            presences: Presences::with_capacity(directory.users.size(), whereabouts.clone()),
            media: UserPlane::new(media, &config, seed),
            context: Context {
                config: Arc::new(config),
                directory: Arc::new(directory),
                whereabouts,
                now,
                listeners,
                next_hops: Vec::new(),
                hosted_elsewhere: None,
                gateway: None,
                secret: sip.token() + &sip.token(),
            },
            calls: Calls::new(sip, now.instant),
            deciders: Deciders::new(plugins),
            waits: Waits::default(),
            handoffs: Handoffs::default(),
            load: Load::default(),
            outbox: Default::default(),
            trunks: Default::default(),
            timers: Timers::default(),
            outputs: VecDeque::new(),
        };
        let (controlling, participating, network_box, phones, pending_saves, parked) = Default::default();
        let mut core = Self {
            node,
            gate,
            pending_saves,
            presence_changes: VecDeque::new(),
            controlling,
            participating,
            network_box,
            phones,
            parked,
            deferred: HashMap::default(),
            registering: HashMap::default(),
            redirected: VecDeque::new(),
            admissions: Default::default(),
            left_standing: Vec::new(),
            next_sweep: now.instant,
            read_at: now.instant,
        };
        core.use_numeric_next_hop();
        core.name_trusted_peers();
        core
    }

    pub fn directory(&self) -> &Arc<Directory> {
        &self.node.context.directory
    }

    fn use_numeric_next_hop(&mut self) {
        let context = &self.node.context;
        let flow = context.config.next_hop.as_ref().and_then(|hop| context.direct_route(hop));
        self.node.calls.sip.set_next_hops(flow.into_iter().collect());
    }

    /// The endpoint moves a next hop that has answered to the front.
    fn follow_next_hops(&mut self) {
        let Node { context, calls, .. } = &mut self.node;
        if context.next_hops != calls.sip.next_hops() {
            context.next_hops = calls.sip.next_hops().to_vec();
        }
    }

    /// Gives the servers that a `next_hop` with a name stands for, in order (RFC 3263).
    pub fn set_next_hops(&mut self, servers: &[(Transport, SocketAddr)]) {
        let flows: Vec<_> = servers
            .iter()
            .filter_map(|(transport, address)| Flow::to(*address, *transport, &self.node.context.listeners))
            .collect();
        self.node.calls.sip.set_next_hops(flows);
    }

    /// Believes what comes from this address, which the caller must keep to `browser::Radios`.
    pub fn trust_gateway(&mut self, address: SocketAddr) {
        self.node.context.gateway = Some(address);
        self.name_trusted_peers();
    }

    fn name_trusted_peers(&mut self) {
        let (config, gateway) = (self.node.context.config.clone(), self.node.context.gateway);
        self.node
            .calls
            .sip
            .trust(move |source| gateway == Some(source.remote) || config.trusts(source.remote.ip()));
    }

    pub fn config(&self) -> &Config {
        &self.node.context.config
    }

    /// From now on new calls get 503.
    pub fn drain(&mut self) {
        self.gate.draining = true;
    }

    /// Sessions controlled here, plus calls relayed for other servers.
    pub fn calls(&self) -> usize {
        self.node.load.sessions()
    }

    /// Questions that wait for a slow plugin.
    pub fn waiting_decisions(&self) -> usize {
        self.node.waits.len()
    }

    /// Moves the clock on, and runs the timers that are due.
    pub fn advance(&mut self, now: Now) {
        self.node.context.now = now;
        self.node.calls.advance(now.instant);
        self.node.deciders.begin_turn();
        self.node.waits.advance(&self.node.context);
        self.forget_old_positions();
        self.run();
        while let Some(timer) = self.node.timers.pop_due(now.instant) {
            match timer {
                Timer::Alert(leg) => self.participating.on_alert_timeout(&mut self.node, leg),
                Timer::Takeover(trunk) => _ = self.participating.take_over(&mut self.node, trunk),
                Timer::Audience(id) => _ = self.go_on_admitting(id),
                Timer::Letter(letter) => {
                    self.node.outbox.on_sender_impatient(&mut self.node.calls.sip, letter)
                }
                Timer::Message(id) => {
                    _ = self
                        .node
                        .with_outbox(|outbox, post| outbox.on_response(post, id, &Response::new(408)))
                }
                Timer::NextDevice(leg) => self.participating.on_device_overdue(&mut self.node, leg),
                Timer::LeftStanding => self.hang_up_left_standing(),
                Timer::Records => self.store_records(),
                Timer::Ring(session, _)
                | Timer::Subscription(session, _)
                | Timer::Conference(session)
                | Timer::Probes(session)
                | Timer::Recall(session)
                | Timer::Announcement(session)
                | Timer::Members(session) => {
                    self.controlling.on_timer(&mut self.node, session, timer);
                }
            }
            self.run();
        }
    }

    /// Takes one datagram, or one frame of a stream. The wait since `read_at` counts in a call's set-up time.
    pub fn receive(&mut self, bytes: &[u8], source: Flow, read_at: Instant) -> Result<(), SyntaxError> {
        self.take_waiting(Waiting {
            bytes: Bytes::copy_from_slice(bytes),
            source,
            is_late: false,
            arrived: read_at,
            parsed: None,
        })
    }

    /// Puts a message in the queue that it has earned. Returns `false` if there is no room, and it is dropped.
    pub fn enqueue(&mut self, backlog: &mut Backlog, bytes: Bytes, source: Flow, read_at: Instant) -> bool {
        let Node { calls, context, presences, .. } = &self.node;
        // With nothing waiting there is nothing to overtake, which saves the triage at any ordinary load.
        let (precedence, parsed) = if backlog.is_empty() {
            (Precedence::Ongoing, None)
        } else {
            self.gate.triage(&bytes, source, context, &calls.sip, presences)
        };
        backlog.push(Waiting { bytes, source, is_late: false, arrived: read_at, parsed }, precedence)
    }

    /// Takes a message from the backlog. If it is late and starts something new, it gets 503.
    pub fn take_waiting(&mut self, message: Waiting) -> Result<(), SyntaxError> {
        self.read_at = message.arrived;
        let Node { calls, context, presences, .. } = &mut self.node;
        let gate = &mut |request: &mut Request, stranger| match stranger {
            // A Via can name another port than the one that it came from.
            _ if request.source.is_some_and(|named| {
                named.remote != message.source.remote && context.gateway == Some(named.remote)
            }) =>
            {
                Err(Response::new(403))
            }
            None => self.gate.admit(request, context, message.is_late),
            Some(Stranger::Peer(call)) => {
                self.gate.admit_move(request, calls.devices.user_of(call), context, presences)
            }
            Some(Stranger::Upstream) => self.gate.admit_move(request, None, context, presences),
        };
        let outcome = match message.parsed {
            Some(parsed) => {
                calls.sip.receive_parsed(*parsed, message.source, gate);
                Ok(())
            }
            None => calls.sip.receive(&message.bytes, message.source, gate),
        };
        self.run();
        outcome
    }

    /// The answer to `Output::Save`.
    pub fn saved(&mut self, ticket: Ticket, succeeded: bool) {
        self.presence_changes.extend(self.pending_saves.conclude(&mut self.node, ticket, succeeded));
        self.run();
    }

    /// Takes what was stored, by an earlier run or another node, whose listeners may have been others.
    pub fn restore(&mut self, user: Address, mut stored: Stored) {
        let Node { context, presences, .. } = &mut self.node;
        if let Stored::Contact(_, binding) = &mut stored {
            *binding = binding
                .take()
                .and_then(|binding| Some(Binding { flow: context.adopted(binding.flow)?, ..binding }));
        }
        if !context.directory.has_user(&user) {
            return presences.set_aside(user, stored, context.now.unix);
        }
        presences.bring_back(&user, context.now.unix);
        if !presences.holds(&user, &stored) && !self.pending_saves.has_replaced(&user, &stored) {
            let before = presences.set(&user, stored);
            self.presence_changes.push_back(PresenceChange { user, before, is_heard_here: false });
            self.run();
        }
    }

    pub fn transport_failed(&mut self, transport: Transport, remote: SocketAddr) {
        self.node.calls.sip.transport_failed(transport, remote);
        self.run();
    }

    pub fn connection_closed(&mut self, transport: Transport, remote: SocketAddr) {
        self.node.calls.sip.connection_closed(transport, remote);
    }

    pub fn on_notice(&mut self, room: RoomId, notice: &Notice) {
        self.controlling.on_notice(&mut self.node, room, notice);
        if let Notice::Message(peer, notice) = notice
            && let msrp::Notice::Question(question) = &**notice
        {
            self.on_question(room, *peer, question);
        }
        self.participating.on_notice(&mut self.node, room, notice);

        self.run();
    }

    /// The answer to `Output::Probe`.
    pub fn probed(&mut self, probe: ProbeId, available: bool) {
        self.controlling.on_probed(&mut self.node, probe, available);
        self.run();
    }

    pub fn next_timeout(&self) -> Option<Instant> {
        let Node { calls, timers, waits, context, .. } = &self.node;
        [calls.sip.next_timeout(), timers.next(), waits.next_timeout(context)].into_iter().flatten().min()
    }

    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.node.calls.sip.poll_transmit()
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        let Node { calls, outputs, waits, context, .. } = &mut self.node;
        calls
            .poll_report()
            .map(Output::Event)
            .or_else(|| outputs.pop_front())
            .or_else(|| waits.poll_job(context))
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
        self.abandon_all();
        let bye = reason(cause::SERVER_STOPPING, "The server is stopping");
        for session in self.sessions() {
            self.controlling.end_with(&mut self.node, session.id, &bye);
            self.run();
        }
        self.participating.end_all(&mut self.node, &bye);
        self.run();
        if self.controlling.has_changed_records() {
            self.store_records();
            self.node.timers.cancel(&Timer::Records);
        }
    }

    /// Returns whether the session had such a participant.
    pub fn expel(&mut self, session: SessionId, participant: &Address) -> bool {
        let found = self.controlling.expel(&mut self.node, session, participant);
        self.run();
        found
    }

    /// What has expired may still be among them.
    pub fn presences(&self) -> &HashMap<Address, Presence> {
        self.node.presences.all()
    }

    /// Everything that calls hold: transactions, dialogs, timers, sessions and their bookkeeping.
    pub fn held(&self) -> usize {
        let Node { calls, handoffs, load, waits, .. } = &self.node;
        let roles =
            self.controlling.held() + self.participating.held() + self.network_box.len() + self.phones.len();
        calls.held()
            + handoffs.held()
            + load.held()
            + self.node.media.held()
            + waits.held()
            + self.node.outbox.held()
            + self.node.trunks.held()
            + self.admissions.1.len()
            + self.node.context.whereabouts.held()
            + self.deferred.len()
            + self.registering.len()
            + self.parked.len()
            + roles
            + usize::from(self.next_timeout().is_some())
    }
}
