//! A fleet whose radios restart, move, vanish, double up and cross calls on a bad network, while groups are edited
//! and crises raised. When the network has recovered, the promises of docs/devices.md are checked.
//!
//! `FLEET_RUNS` sets the number of runs, and `FLEET_SEED` runs that one seed alone.

mod promises;
mod radio;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{Rng, SeedableRng};
use talkburst_poc::{Group, GroupKind, Secret, User};
use talkburst_sip::Transport;

use self::radio::{Model, PORTS, Radio};
use crate::world::*;

const USERS: u8 = 8;
/// The users from 0 up have a second radio, as far as these go.
const RADIOS: u8 = 13;
/// The first is the entity of the group `sos`, and the second the server's.
const ENTITIES: [&str; 2] = ["u0", "u1"];
const GROUPS: [&str; 3] = ["fire", "canteen", "sos"];
const TICK: Duration = Duration::from_millis(20);

struct Fleet {
    world: World,
    dice: StdRng,
    radios: Vec<Radio>,
    /// Packets by when they arrive, each with its two ends.
    in_flight: BTreeMap<(Instant, u32), (SocketAddr, SocketAddr, Vec<u8>)>,
    posted: u32,
    is_stormy: bool,
    addresses_given: u16,
    /// What radios had been told of their crises when they were switched off.
    crisis_news: [usize; 2],
}

fn name(user: u8) -> String {
    format!("u{user}")
}

fn group(name: &str, members: impl Iterator<Item = u8>) -> Group {
    let kind = if name == "canteen" { GroupKind::Chat } else { GroupKind::Prearranged };
    let mut group = Group::new(address(name), kind, members.map(|user| address(&self::name(user))).collect());
    group.crisis_entity = (name == "sos").then(|| address(ENTITIES[0]).uri());
    group
}

impl Fleet {
    fn new(seed: u64) -> Self {
        let world = World::with(|setup| {
            let user = |number| User {
                secrets: vec![Secret::Password("secret".into())],
                network_box: number % 3 == 2,
                accept_from: vec!["*".parse().unwrap()],
                ..User::new(address(&name(number)))
            };
            (setup.users, setup.ports) = ((0..USERS).map(user).collect(), 1000);
            setup.config.crisis_entity = Some(address(ENTITIES[1]).uri());
            (setup.config.alert_time, setup.config.ring_time) =
                (Duration::from_secs(10), Duration::from_secs(20));
        });
        world.network().vanished = None;
        let (dice, in_flight) = (StdRng::seed_from_u64(seed), BTreeMap::new());
        let mut fleet = Self {
            world,
            dice,
            radios: Vec::new(),
            in_flight,
            posted: 0,
            is_stormy: true,
            addresses_given: 0,
            crisis_news: [0; 2],
        };
        GROUPS.iter().for_each(|name| fleet.edit(name));
        for number in 0..RADIOS {
            let [has_instance, is_automatic, pre_establishes] =
                [0.6, 0.7, 0.4].map(|share| fleet.dice.random_bool(share));
            let model = Model {
                user: name(number % USERS),
                number: number + 1,
                has_instance,
                is_automatic,
                pre_establishes,
            };
            let public = fleet.new_address();
            let radio = fleet.boot(model, public);
            fleet.radios.push(radio);
        }
        fleet
    }

    fn now(&self) -> Instant {
        self.world.network().now.instant
    }

    /// There are few NATs, so that radios share them.
    fn new_address(&mut self) -> SocketAddr {
        self.addresses_given += 1;
        SocketAddr::from(([127, 0, 0, self.dice.random_range(200..206)], 1024 + self.addresses_given * PORTS))
    }

    fn boot(&mut self, model: Model, public: SocketAddr) -> Radio {
        let own_port = *[5060, 5060, 6060].choose(&mut self.dice).unwrap();
        let mut radio = Radio::boot(model, own_port, public, self.dice.random(), self.now());
        radio.delays = [1.5, 8.0]
            .map(|longest| Some(Duration::from_secs_f64(longest * self.dice.random::<f64>().powi(2))));
        radio
    }

    fn edit(&mut self, name: &str) {
        let mut group = group(name, (0..USERS).filter(|_| self.dice.random_bool(0.85)));
        (group.max_participants, group.ends_with_initiator) =
            (Some(self.dice.random_range(3..9)), self.dice.random_bool(0.2));
        self.world.edit(name, |directory| directory.add_group(group));
    }

    /// One thing that happens in the field.
    fn meddle(&mut self) {
        let (number, public) = (self.dice.random_range(0..self.radios.len()), self.new_address());
        let (group, person) =
            (address(GROUPS.choose(&mut self.dice).unwrap()), name(self.dice.random_range(0..USERS)));
        let radio = &mut self.radios[number];
        let call = radio.lines.keys().copied().choose(&mut self.dice);
        match (self.dice.random_range(0..20), call) {
            (kind, _) if kind < 2 || !radio.is_on => {
                (0..2).for_each(|kind| self.crisis_news[kind] += radio.crisis_news[kind]);
                let (model, public) =
                    (radio.model.clone(), if kind % 2 == 0 { radio.public } else { public });
                self.radios[number] = self.boot(model, public);
            }
            (2 | 3, _) => radio.move_to(public),
            (4 | 5, _) => radio.is_on = false,
            (6, _) => self.edit(group.user()),
            (7, _) => {
                // Two call at the same moment.
                for caller in [number, self.dice.random_range(0..self.radios.len())] {
                    self.radios[caller].dial(FIRE, None, false).say(20);
                }
            }
            (8, _) => drop(radio.dial(group.as_str(), None, true)),
            (9, Some(call)) => radio.raise_crisis(call),
            (10, _) if person != radio.model.user => radio.dial(FACTORY, Some(&person), false).say(20),
            (11 | 12, Some(call)) => radio.hang_up(call),
            (13..17, Some(call)) => radio.press(call, self.dice.random_range(1..100)),
            _ => radio.dial(group.as_str(), None, group.user() == "sos").say(20),
        }
    }

    /// In a storm one packet in eight is lost, one is doubled, and each copy has its own delay.
    fn post(&mut self, from: SocketAddr, to: SocketAddr, packet: &[u8]) {
        let copies = if self.is_stormy { [0, 2, 1][self.dice.random_range(0..8).min(2)] } else { 1 };
        for _ in 0..copies {
            let delay = if self.is_stormy { 0.8 * self.dice.random::<f64>().powi(4) } else { 0.0 };
            self.posted += 1;
            self.in_flight.insert(
                (self.now() + Duration::from_secs_f64(delay), self.posted),
                (from, to, packet.to_vec()),
            );
        }
    }

    fn tick(&mut self) {
        self.world.network().wait(TICK);
        let now = self.now();
        while let Some(due) = self.in_flight.first_entry().filter(|packet| packet.key().0 <= now) {
            let (from, to, packet) = due.remove();
            let port_of =
                |radio: &Radio| to.port().checked_sub(radio.public.port()).filter(|port| *port < PORTS);
            match self
                .radios
                .iter_mut()
                .filter(|radio| radio.is_on && radio.public.ip() == to.ip())
                .find_map(|radio| Some((port_of(radio)?, radio)))
            {
                Some((port, radio)) => radio.receive(port, from, &packet),
                None if to == SERVER.parse().unwrap() => {
                    self.world.network().send_sip(Transport::Udp, from, &packet)
                }
                None if to.ip() == std::net::Ipv4Addr::LOCALHOST => {
                    self.world.network().send_media(from, to, packet)
                }
                None => {}
            }
        }
        for number in 0..self.radios.len() {
            let radio = &mut self.radios[number];
            let (public, sent) = (radio.public, if radio.is_on { radio.tick(now) } else { Vec::new() });
            for (port, to, packet) in sent {
                self.post(SocketAddr::new(public.ip(), public.port() + port), to, &packet);
            }
        }
        let inboxes: BTreeMap<_, _> = self.world.network().inboxes.drain().collect();
        if !inboxes.is_empty() {
            self.check_nobody_is_there_twice();
        }
        for (to, inbox) in inboxes {
            inbox.into_iter().for_each(|(from, packet)| self.post(from, to, &packet));
        }
        self.world.network().events.clear();
    }

    fn wait(&mut self, seconds: f64) {
        (0..(seconds / TICK.as_secs_f64()) as usize).for_each(|_| self.tick());
    }

    fn storm(&mut self) {
        for _ in 0..120 {
            self.meddle();
            let pause = self.dice.random::<f64>().powi(2);
            self.wait(pause);
        }
        self.is_stormy = false;
    }
}

#[test]
fn a_fleet_in_the_field_is_always_reached_and_loses_no_crisis() {
    let setting = |name| std::env::var(name).ok().map(|value| value.parse::<u64>().expect(name));
    let seeds = setting("FLEET_SEED").map_or(0..setting("FLEET_RUNS").unwrap_or(20), |seed| seed..seed + 1);
    let (mut checked, runs) = ([0; 5], seeds.end - seeds.start);
    for seed in seeds {
        let run = std::panic::catch_unwind(|| {
            let mut fleet = Fleet::new(seed);
            fleet.storm();
            let reached = fleet.check_every_user_is_reached();
            fleet.wait(70.0);
            // An entity that has just been found dead is still being replaced.
            for _ in 0..60 {
                if fleet.lacks_entity().is_some() {
                    fleet.wait(1.0);
                }
            }
            let displays = fleet.check_radios_and_server_agree();
            let [helped, told] = fleet.check_no_crisis_is_lost();
            // Dropping the world checks that nothing is left allocated.
            [reached, displays, helped, told, fleet.check_the_first_burst_is_heard()]
        });
        let counts = run.unwrap_or_else(|_| panic!("the fleet failed with FLEET_SEED={seed}"));
        checked.iter_mut().zip(counts).for_each(|(sum, count)| *sum += count as u64);
    }
    println!("users reached, displays, crises helped, crises refused, first bursts: {checked:?}");
    assert!(runs == 1 || checked.iter().all(|count| *count >= runs), "too little was checked: {checked:?}");
}
