//! The whole system on a bad network: thousands of mixed calls, with plugins that are swapped, are slow,
//! trap and vanish.
//!
//! `SIMULATION_CALLS` sets the number of calls, and `SIMULATION_SEED` runs that one seed alone.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use talkburst_media::floor::tbcp::Tbcp;
use talkburst_poc::{Group, GroupKind, JobId, User};
use talkburst_policy::fixtures::{AUTOMATIC, FORCED, Fixture};
use talkburst_policy::stepwise::Job;
use talkburst_policy::{Hook, LoadError, OnFailure, PolicyError};
use talkburst_sip::sdp::{self, Sdp};
use talkburst_sip::{
    CallEvent, CallId, Capabilities, Endpoint, Event, Flow, Headers, Listener, Message, Method, Refresher,
    Request, Response, Transport,
};

use crate::world::{self, *};

const CALLS_PER_SEED: u64 = 500;
const USERS: usize = 16;
const PLUGIN_NAMES: [&str; 3] = ["p", "q", "required"];

/// A peer with real transactions, which does what the dice say.
struct Actor {
    peer: Peer,
    sip: Endpoint,
    /// Where the server wants each call's floor messages.
    floors: BTreeMap<CallId, SocketAddr>,
}

enum Plan {
    Deliver { from: SocketAddr, to: SocketAddr, bytes: Vec<u8> },
    Call,
    Answer(usize, CallId),
    Meddle(usize, CallId),
    HangUp(usize, CallId),
    SwapPlugin,
    FinishJob(JobId, Box<Job>),
}

struct Simulation {
    world: World,
    dice: StdRng,
    /// The users, and last the server of another network.
    actors: Vec<Actor>,
    plans: BTreeMap<(Instant, u64), Plan>,
    plugins: Vec<Vec<u8>>,
    /// For each INVITE that reached the server, every different final response that it was given.
    outcomes: HashMap<String, BTreeSet<(u16, String)>>,
    /// Of all that the server has sent, and when.
    trace: DefaultHasher,
    start: Instant,
    jobs_run: usize,
}

fn name(user: usize) -> String {
    format!("u{user}")
}

fn transaction(headers: &Headers) -> String {
    format!(
        "{} {}",
        headers.call_id(),
        headers.list("Via").next().unwrap().split("branch=").nth(1).unwrap().split(';').next().unwrap()
    )
}

impl Simulation {
    fn new(seed: u64) -> Self {
        let mut dice = StdRng::seed_from_u64(seed);
        let world = World::with(|setup| {
            setup.with_next_hop();
            (setup.config.anchor, setup.config.session_seconds, setup.ports) = (dice.random(), 90, 150);
            setup.config.crisis_entity = Some(address("u1").uri());
            let user = |number| User {
                network_box: number % 3 == 0,
                accept_from: vec!["*".parse().unwrap()],
                ..User::new(address(&name(number)))
            };
            setup.users = (0..USERS).map(user).collect();
            let members =
                (0..6).map(|number| address(&name(number))).chain(["sip:zoe@far.example".parse().unwrap()]);
            setup.fire = Group::new(
                address("fire"),
                if seed % 4 == 3 { GroupKind::Chat } else { GroupKind::Prearranged },
                members.collect(),
            );
            setup.fire.max_participants = Some(5);
            (setup.config.max_waiting_decisions, setup.config.cores) =
                (dice.random_range(3..30), dice.random_range(1..3));
            for name in PLUGIN_NAMES {
                let plugin = setup.policy.plugins.entry(name.into()).or_default();
                // The clock of the machine must not decide anything.
                plugin.limits.time = Duration::from_secs(600);
                if name == "required" && seed % 2 == 1 {
                    plugin.on_failure = OnFailure::Reject;
                }
            }
        });
        let peers = (0..USERS)
            .map(|user| world.online(&name(user), if user % 2 == 0 { world::AUTOMATIC } else { MANUAL }))
            .chain([world.core_network()]);
        let actor = |peer: Peer| {
            let methods =
                [Method::Invite, Method::Ack, Method::Bye, Method::Cancel, Method::Notify, Method::Update];
            let capabilities = Capabilities {
                product: "actor".into(),
                methods: methods[..dice.random_range(5..=6)].into(),
                options: vec!["timer"],
                advertised: "timer",
                session_seconds: 90,
            };
            let sip = Endpoint::new(
                capabilities,
                vec![Listener { transport: Transport::Udp, address: peer.socket }],
                dice.random(),
                world.network().now.instant,
            );
            Actor { peer, sip, floors: BTreeMap::new() }
        };
        let actors = peers.map(actor).collect();
        let plugins = [
            Fixture::answer_mode(AUTOMATIC),
            Fixture::answer_mode(FORCED),
            Fixture::rejecting("no"),
            Fixture::new(Hook::BoxRouting).running("unreachable"),
        ];
        let slow_ones = Hook::ALL.iter().map(|hook| slow(Fixture::new(*hook)));
        let trapping_late = Fixture::new(Hook::FloorPolicy).burning(600_000).running("unreachable").build();
        let plugins: Vec<_> =
            plugins.iter().map(Fixture::build).chain(slow_ones).chain([trapping_late]).collect();
        world.plugins.load("required", &slow(Fixture::new(Hook::MediaPath))).unwrap();
        world.network().jobs = Some(Default::default());
        world.network().vanished = None;
        let start = world.network().now.instant;
        Self {
            world,
            dice,
            actors,
            plans: BTreeMap::new(),
            plugins,
            outcomes: HashMap::new(),
            trace: DefaultHasher::new(),
            start,
            jobs_run: 0,
        }
    }

    fn plan(&mut self, within_seconds: f64, plan: Plan) {
        // Cubed, so that most things happen at once and cross each other.
        let delay = Duration::from_secs_f64(within_seconds * self.dice.random::<f64>().powi(3));
        self.plans.insert((self.world.network().now.instant + delay, self.dice.random()), plan);
    }

    /// One packet in ten is lost and one in ten is doubled. Each copy has its own delay.
    fn post(&mut self, from: SocketAddr, to: SocketAddr, bytes: &[u8]) {
        for _ in 0..[0, 2, 1][self.dice.random_range(0..10).min(2)] {
            self.plan(1.5, Plan::Deliver { from, to, bytes: bytes.to_vec() });
        }
    }

    fn run(&mut self, calls: u64) {
        let start = self.world.network().now.instant;
        for call in 0..calls {
            let at = start + Duration::from_secs(call);
            self.plans.insert((at, 0), Plan::Call);
            self.plans.extend((call % 10 == 0).then_some(((at, 1), Plan::SwapPlugin)));
        }
        loop {
            let timeouts = self
                .actors
                .iter()
                .filter_map(|actor| actor.sip.next_timeout())
                .chain(self.world.network().next_timeout());
            let Some(now) = timeouts.chain(self.plans.keys().next().map(|(at, _)| *at)).min() else { break };
            assert!(now - start < Duration::from_secs(calls + 24 * 3600), "something keeps itself alive");
            let step = now.saturating_duration_since(self.world.network().now.instant);
            self.world.network().wait(step);
            self.actors.iter_mut().for_each(|actor| actor.sip.advance(now));
            if let Some(due) = self.plans.first_entry().filter(|plan| plan.key().0 <= now) {
                let plan = due.remove();
                self.carry_out(plan);
            }
            self.collect();
        }
    }

    fn carry_out(&mut self, plan: Plan) {
        match plan {
            Plan::Deliver { from, to, bytes } => {
                match self.actors.iter_mut().find(|actor| actor.peer.socket == to) {
                    Some(actor) => actor
                        .sip
                        .receive(&bytes, Flow::new(actor.sip.listeners()[0], from), &mut |_, _| Ok(()))
                        .unwrap(),
                    None => {
                        if let Ok(Message::Request(Request { method: Method::Invite, headers, .. })) =
                            Message::parse(&bytes)
                        {
                            self.outcomes.entry(transaction(&headers)).or_default();
                        }
                        self.world.network().send_sip(Transport::Udp, from, &bytes);
                    }
                }
            }
            Plan::Call => self.call(),
            Plan::Answer(actor, call) => {
                let Actor { peer, sip, .. } = &mut self.actors[actor];
                match *[200, 200, 200, 200, 486, 302, 603].choose(&mut self.dice).unwrap() {
                    200 => sip.accept(
                        call,
                        Response::new(200)
                            .with("Contact", peer.contact())
                            .with_body(sdp::CONTENT_TYPE, peer.sdp(SPEECH)),
                        Refresher::Callee,
                    ),
                    status => sip.reject(call, Response::new(status)),
                }
            }
            Plan::Meddle(actor, call) => self.meddle(actor, call),
            Plan::HangUp(actor, call) => {
                self.actors[actor].floors.remove(&call);
                self.actors[actor].sip.hang_up(call, Headers::default());
            }
            Plan::SwapPlugin => {
                let name = PLUGIN_NAMES.choose(&mut self.dice).unwrap();
                match self.plugins.get(self.dice.random_range(0..self.plugins.len() + 3)) {
                    Some(wasm) => match self.world.plugins.load(name, wasm) {
                        Ok(()) => {}
                        Err(PolicyError::Load(_, LoadError::DropsHook(_))) => assert_eq!(*name, "required"),
                        Err(error) => panic!("{error}"),
                    },
                    None => drop(self.world.plugins.remove(name)),
                }
            }
            Plan::FinishJob(id, _) if self.dice.random_ratio(1, 50) => {
                self.world.network().core.job_finished(id, None);
                self.world.network().settle();
            }
            Plan::FinishJob(id, job) => {
                self.jobs_run += 1;
                self.world.network().finish((id, job));
            }
        }
    }

    fn call(&mut self) {
        let (mut caller, [one, other]) =
            (self.dice.random_range(0..USERS), [(); 2].map(|()| name(self.dice.random_range(0..USERS))));
        let kind = self.dice.random_range(0..8);
        if kind < 2 {
            caller = USERS;
        }
        let peer = &self.actors[caller].peer;
        let draft = match kind {
            0 | 1 => peer.invites(&one),
            2 => peer.invite(FIRE),
            3 => peer.invite(FACTORY).list(&[&one]),
            4 => peer.invite(FACTORY).list(&[&one, &other, "fire", "sip:zoe@far.example"]),
            5 => peer.invite(FACTORY),
            6 => peer.invite("sip:crew@far.example"),
            _ => peer.invite(FIRE).add("Priority", "crisisevent"),
        };
        let invite =
            draft.without("Via").without("Call-ID").set("From", &format!("<{}>", peer.address)).build();
        let sip = &mut self.actors[caller].sip;
        let call = sip.invite(invite, Flow::new(sip.listeners()[0], SERVER.parse().unwrap()));
        self.live_through(caller, call);
    }

    fn live_through(&mut self, actor: usize, call: CallId) {
        (0..3).for_each(|_| self.plan(30.0, Plan::Meddle(actor, call)));
        self.plan(120.0, Plan::HangUp(actor, call));
    }

    fn meddle(&mut self, actor: usize, call: CallId) {
        let (Actor { peer, sip, floors }, other) =
            (&mut self.actors[actor], address(&name(self.dice.random_range(0..USERS))));
        let request = |method: &str| Request::new(method.into(), other.uri());
        let moved = peer.sdp(
            &[SPEECH, VIDEO]
                .choose(&mut self.dice)
                .unwrap()
                .replace("$0", &format!("${}", self.dice.random_range(6..9))),
        );
        let floor_messages = [
            Tbcp::Request { priority: None, time: None },
            Tbcp::Release { last: None },
            Tbcp::Ack { of: 15, reason: 0 },
        ];
        match self.dice.random_range(0..8) {
            0 => sip.modify(call, request("INVITE").with_body(sdp::CONTENT_TYPE, moved)),
            1 => sip.modify(call, request("UPDATE").with_body(sdp::CONTENT_TYPE, moved)),
            2 => sip.modify(
                call,
                request("UPDATE").with("Priority", ["crisisevent", "normal"].choose(&mut self.dice).unwrap()),
            ),
            3 => sip.send(
                call,
                request("REFER").with(
                    "Refer-To",
                    format_args!("<{other}{}>", ["", ";method=BYE"].choose(&mut self.dice).unwrap()),
                ),
            ),
            4 => sip.send(call, request("SUBSCRIBE").with("Event", "conference")),
            _ => {
                let packet = floor_messages.choose(&mut self.dice).unwrap().encode(1);
                floors.get(&call).into_iter().for_each(|floor| {
                    self.world.network().send_media(peer.media_socket(2), *floor, packet.clone())
                });
                None
            }
        };
    }

    /// Lets the actors react, and posts what anyone has sent.
    fn collect(&mut self) {
        let server = SERVER.parse().unwrap();
        for actor in 0..self.actors.len() {
            while let Some(event) = self.actors[actor].sip.poll_event() {
                let Event::Call(call, event) = event else { panic!("{event:?}") };
                self.react(actor, call, event);
            }
            let socket = self.actors[actor].peer.socket;
            while let Some(transmit) = self.actors[actor].sip.poll_transmit() {
                // A proxied call's other end is reached through the server, as its route says.
                self.post(socket, server, &transmit.bytes);
            }
            let inbox = self.world.network().inboxes.remove(&socket).unwrap_or_default();
            for (_, bytes) in inbox {
                (self.world.network().now.instant - self.start, &bytes).hash(&mut self.trace);
                match Message::parse(&bytes).unwrap() {
                    Message::Response(Response { status: status @ 200.., headers, .. })
                        if headers.cseq().unwrap().1 == Method::Invite =>
                    {
                        self.outcomes
                            .get_mut(&transaction(&headers))
                            .unwrap()
                            .insert((status, headers.get("To").unwrap().into()));
                    }
                    // The actors have no TCP.
                    Message::Request(request) if request.header("Via").starts_with("SIP/2.0/TCP") => {
                        self.world.network().core.transport_failed(Transport::Tcp, socket);
                        self.world.network().settle();
                        continue;
                    }
                    _ => {}
                }
                self.post(server, socket, &bytes);
            }
        }
        let jobs = self.world.network().jobs.replace(Default::default());
        jobs.into_iter().flatten().for_each(|(id, job)| self.plan(2.5, Plan::FinishJob(id, job)));
        let mut network = self.world.network();
        network.inboxes.retain(|to, _| self.actors.iter().any(|actor| actor.peer.socket == *to));
        network.events.clear();
    }

    fn react(&mut self, actor: usize, call: CallId, event: CallEvent) {
        let Actor { peer, sip, floors } = &mut self.actors[actor];
        let mut note_floor = |body: Option<bytes::Bytes>| {
            let sdp = Sdp::parse(&body.unwrap()).unwrap();
            floors.extend(
                sdp.media
                    .iter()
                    .find(|media| media.kind == "application")
                    .map(|floor| (call, SocketAddr::from(([127, 0, 0, 1], floor.port)))),
            );
        };
        match event {
            CallEvent::Invited(invite) => {
                note_floor(invite.sdp());
                if self.dice.random() {
                    sip.progress(call, Response::new(180));
                }
                self.plan(40.0, Plan::Answer(actor, call));
                self.live_through(actor, call);
            }
            CallEvent::Answered(answer) => note_floor(answer.sdp()),
            CallEvent::Offer(id, _) if self.dice.random_ratio(1, 5) => sip.respond(id, Response::new(488)),
            CallEvent::Offer(id, _) => {
                sip.respond(id, Response::new(200).with_body(sdp::CONTENT_TYPE, peer.sdp(SPEECH)))
            }
            CallEvent::Refresh(id, _) | CallEvent::Request(id, _) => sip.respond(id, Response::new(200)),
            _ => {}
        }
    }
}

#[test]
fn every_invite_has_one_outcome_and_nothing_is_left() {
    let setting = |name| std::env::var(name).ok().map(|value| value.parse::<u64>().expect(name));
    let seeds = setting("SIMULATION_SEED")
        .map_or(0..setting("SIMULATION_CALLS").unwrap_or(3000).div_ceil(CALLS_PER_SEED), |seed| {
            seed..seed + 1
        });
    for seed in seeds {
        let run = std::panic::catch_unwind(|| {
            let mut simulation = Simulation::new(seed);
            simulation.run(CALLS_PER_SEED);
            let odd: Vec<_> =
                simulation.outcomes.iter().filter(|(_, outcomes)| outcomes.len() != 1).collect();
            assert!(odd.is_empty(), "{odd:?}");
            let answered =
                simulation.outcomes.values().flatten().filter(|(status, _)| *status == 200).count();
            assert!(answered > 50, "only {answered} INVITEs succeeded");
            assert!(simulation.jobs_run > 50, "only {} decisions were slow", simulation.jobs_run);
            simulation.world.network().assert_nothing_is_held();
            assert!(
                simulation.actors.iter().all(|actor| actor.sip.held() == 0),
                "a peer is left with a call"
            );
        });
        assert!(run.is_ok(), "the simulation failed with SIMULATION_SEED={seed}");
    }
}

#[test]
fn a_seed_repeats_its_run_byte_for_byte() {
    let trace = |seed| {
        let mut simulation = Simulation::new(seed);
        simulation.run(150);
        assert!(simulation.jobs_run > 0);
        simulation.trace.finish()
    };
    let [first, again, other] = [1, 1, 2].map(trace);
    assert!(first == again && first != other);
}
