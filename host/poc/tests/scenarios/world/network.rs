//! Runs the core and its rooms in simulated time.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use talkburst_media::{Command, Dropped, MediaPlane, Notice, Recording, RoomId, Rooms, Sink, msrp};
use talkburst_poc::{Config, Core, Directory, Event, JobId, Now, Output, ProbeId, Ticket};
use talkburst_policy::Plugins;
use talkburst_policy::stepwise::Job;
use talkburst_sip::{Flow, Listener, Message, Response, Transmit, Transport};

pub const SERVER: &str = "127.0.0.1:5060";
const FIRST_PORT: u16 = 20_000;

#[derive(Default)]
struct Plane {
    pairs: u16,
    next: u16,
    /// With the number of holders.
    open: BTreeMap<u16, usize>,
    commands: VecDeque<(RoomId, Command)>,
    switch_commands: VecDeque<msrp::Command>,
    box_is_full: bool,
}

struct SharedPlane(Arc<Mutex<Plane>>);

impl MediaPlane for SharedPlane {
    fn open_port(&mut self) -> Option<u16> {
        let plane = &mut *self.0.lock().unwrap();
        let port = (0..plane.pairs)
            .map(|step| FIRST_PORT + (plane.next + step) % plane.pairs * 2)
            .find(|port| !plane.open.contains_key(port))?;
        plane.next = (port - FIRST_PORT) / 2 + 1;
        plane.open.insert(port, 1);
        Some(port)
    }

    fn share_port(&mut self, port: u16) {
        *self.0.lock().unwrap().open.get_mut(&port).expect("a closed port was shared") += 1;
    }

    fn close_port(&mut self, port: u16) {
        let open = &mut self.0.lock().unwrap().open;
        *open.get_mut(&port).expect("a port was closed twice") -= 1;
        open.retain(|_, holders| *holders > 0);
    }

    fn used_percent(&self) -> u8 {
        let plane = self.0.lock().unwrap();
        (plane.open.len() * 100 / usize::from(plane.pairs)) as u8
    }

    fn can_record(&self) -> bool {
        !self.0.lock().unwrap().box_is_full
    }

    fn command(&mut self, room: RoomId, command: Command) {
        self.0.lock().unwrap().commands.push_back((room, command));
    }

    fn switch(&mut self, command: msrp::Command) {
        self.0.lock().unwrap().switch_commands.push_back(command);
    }
}

#[derive(Default)]
struct Wires {
    packets: VecDeque<(SocketAddr, SocketAddr, Vec<u8>)>,
    notices: VecDeque<(RoomId, Notice)>,
    dropped: Vec<Dropped>,
}

impl Sink for Wires {
    fn send(&mut self, from_port: u16, to: SocketAddr, packet: &[u8]) {
        self.packets.push_back((SocketAddr::from(([127, 0, 0, 1], from_port)), to, packet.to_vec()));
    }

    fn notify(&mut self, room: RoomId, notice: Notice) {
        self.notices.push_back((room, notice));
    }

    fn count_dropped(&mut self, reason: Dropped) {
        self.dropped.push(reason);
    }

    fn listen(&mut self, _: u16, _: bool) {}
}

pub struct Network {
    pub core: Core,
    rooms: Rooms,
    pub switch: msrp::Switch,
    /// The connections that the switch has opened.
    pub dialled: Vec<(msrp::ConnectionId, SocketAddr, Option<String>)>,
    pub fetches: Vec<(ProbeId, String)>,
    plane: Arc<Mutex<Plane>>,
    wires: Wires,
    pub now: Now,
    /// What has come to each address, and from where.
    pub inboxes: HashMap<SocketAddr, Vec<(SocketAddr, Vec<u8>)>>,
    /// Everything that the server has sent, unless there has been too much to keep.
    pub sent: Vec<(SocketAddr, Vec<u8>)>,
    pub events: Vec<Event>,
    pub probes: Vec<(ProbeId, String)>,
    pub tickets: Vec<Ticket>,
    /// Each save succeeds at once. Otherwise the test answers the `tickets`.
    pub has_store: bool,
    pub edits: Vec<(talkburst_poc::Address, talkburst_poc::Edit)>,
    pub records: BTreeMap<talkburst_poc::SessionId, talkburst_poc::Recall>,
    /// Each with whether it was set, and not deleted.
    pub saved_positions: Vec<(talkburst_poc::Address, bool)>,
    pub parked: Vec<(talkburst_poc::Parked, bool)>,
    pub recordings: Vec<Recording>,
    pub bursts: Vec<Recording<talkburst_media::Scope>>,
    pub kept_messages: Vec<talkburst_poc::KeptMessage>,
    pub serial: u16,
    /// The sockets of peers that no longer answer probes. `None` if the test's peers deal with those themselves.
    pub vanished: Option<HashSet<SocketAddr>>,
    /// Slow plugins that are running, if the test says when they finish. Otherwise they take no time.
    pub jobs: Option<VecDeque<(JobId, Box<Job>)>>,
}

pub fn flow(transport: Transport, from: SocketAddr) -> Flow {
    Flow::new(Listener { transport, address: SERVER.parse().unwrap() }, from)
}

impl Network {
    pub fn new(config: Config, directory: Directory, plugins: Plugins, pairs: u16, seed: u8) -> Self {
        let plane = Arc::new(Mutex::new(Plane { pairs, ..Plane::default() }));
        let now = Now { instant: Instant::now(), unix: Duration::from_secs(1_800_000_000) };
        let listeners =
            [Transport::Udp, Transport::Tcp].map(|transport| flow(transport, SERVER.parse().unwrap()).local);
        Self {
            core: Core::new(
                config,
                directory,
                listeners.into(),
                plugins,
                Box::new(SharedPlane(plane.clone())),
                [seed; 32],
                now,
            ),
            rooms: Rooms::default(),
            switch: msrp::Switch::new(now.instant),
            dialled: Vec::new(),
            fetches: Vec::new(),
            plane,
            wires: Wires::default(),
            now,
            inboxes: HashMap::new(),
            sent: Vec::new(),
            events: Vec::new(),
            probes: Vec::new(),
            tickets: Vec::new(),
            has_store: false,
            edits: Vec::new(),
            records: BTreeMap::new(),
            saved_positions: Vec::new(),
            parked: Vec::new(),
            recordings: Vec::new(),
            bursts: Vec::new(),
            kept_messages: Vec::new(),
            serial: 0,
            vanished: Some(HashSet::new()),
            jobs: None,
        }
    }

    pub fn send_sip(&mut self, transport: Transport, from: SocketAddr, bytes: &[u8]) {
        let _ = self.core.receive(bytes, flow(transport, from), self.now.instant);
        self.settle();
    }

    pub fn send_media(&mut self, from: SocketAddr, to: SocketAddr, packet: Vec<u8>) {
        self.wires.packets.push_back((from, to, packet));
        self.settle();
    }

    pub fn finish(&mut self, (id, job): (JobId, Box<Job>)) {
        self.core.job_finished(id, Some(job.run()));
        self.wait(Duration::ZERO);
    }

    pub fn open_ports(&self) -> usize {
        self.plane.lock().unwrap().open.len()
    }

    /// Why packets were dropped since the last look.
    pub fn dropped(&mut self) -> Vec<Dropped> {
        std::mem::take(&mut self.wires.dropped)
    }

    pub fn fill_the_box(&self) {
        self.plane.lock().unwrap().box_is_full = true;
    }

    /// Carries everything that is under way to where it is going.
    pub fn settle(&mut self) {
        loop {
            let command = self.plane.lock().unwrap().commands.pop_front();
            if let Some((room, command)) = command {
                self.rooms.command(room, command, self.now.instant, &mut self.wires);
            } else if let Some(command) = { self.plane.lock().unwrap().switch_commands.pop_front() } {
                self.switch.command(command, self.now.instant);
            } else if let Some(output) = self.switch.poll_output() {
                match output {
                    msrp::Output::Dial(connection, address, name) => {
                        self.dialled.push((connection, address, name))
                    }
                    msrp::Output::Notice((room, peer), notice) => {
                        self.wires.notices.push_back((room, Notice::Message(peer, Box::new(notice))))
                    }
                    msrp::Output::Wake(_) => {}
                }
            } else if let Some((from, to, mut packet)) = self.wires.packets.pop_front() {
                if to.port() >= FIRST_PORT && to.ip() == SERVER.parse::<SocketAddr>().unwrap().ip() {
                    self.rooms.on_packet(to.port(), from, &mut packet, self.now.instant, &mut self.wires);
                } else {
                    self.post(from, to, packet);
                }
            } else if let Some((room, notice)) = self.wires.notices.pop_front() {
                self.core.on_notice(room, &notice);
                match notice {
                    Notice::Recorded(recording) => self.recordings.push(recording),
                    Notice::Burst(burst) => self.bursts.push(*burst),
                    _ => {}
                }
            } else if let Some(transmit) = self.core.poll_transmit() {
                self.deliver(&transmit);
            } else if let Some(output) = self.core.poll_output() {
                match output {
                    Output::Event(event) => self.events.push(event),
                    Output::Run { id, job, .. } => match &mut self.jobs {
                        Some(jobs) => jobs.push_back((id, job)),
                        None => self.core.job_finished(id, Some(job.run())),
                    },
                    Output::Fetch(probe, url) => self.fetches.push((probe, url)),
                    Output::Probe(probe, url) => self.probes.push((probe, url)),
                    Output::Save(ticket, user, edits) => {
                        self.edits.extend(edits.into_iter().map(|edit| (user.clone(), edit)));
                        if self.has_store { self.core.saved(ticket, true) } else { self.tickets.push(ticket) }
                    }
                    Output::SaveSessions(changes) => {
                        for (id, record) in changes {
                            match record {
                                Some(record) => self.records.insert(id, record),
                                None => self.records.remove(&id),
                            };
                        }
                    }
                    Output::Keep(message) => self.kept_messages.push(*message),
                    Output::SavePosition(user, position) => {
                        self.saved_positions.push((user, position.is_some()))
                    }
                    Output::Locate { parked, may_host, .. } => self.parked.push((parked, may_host)),
                }
            } else {
                return;
            }
        }
    }

    /// A peer that is alive answers a probe, as RFC 3261 11.2 asks, without the test having to say so.
    fn deliver(&mut self, Transmit { flow, bytes }: &Transmit) {
        let is_alive = self.vanished.as_ref().is_some_and(|vanished| !vanished.contains(&flow.remote));
        if is_alive
            && bytes.starts_with(b"OPTIONS ")
            && let Ok(Message::Request(probe)) = Message::parse(bytes)
        {
            let mut response = Response::new(200);
            response.headers.copy(&probe.headers, &["Via", "From", "To", "Call-ID", "CSeq"]);
            return self.core.receive(&response.to_bytes(), *flow, self.now.instant).unwrap();
        }
        self.post(flow.local.address, flow.remote, bytes.to_vec());
    }

    fn post(&mut self, from: SocketAddr, to: SocketAddr, bytes: Vec<u8>) {
        self.sent.extend((self.sent.len() < 10_000).then(|| (to, bytes.clone())));
        self.inboxes.entry(to).or_default().push((from, bytes));
    }

    pub fn next_timeout(&self) -> Option<Instant> {
        self.core.next_timeout().into_iter().chain(self.rooms.next_timeout()).min()
    }

    pub fn wait(&mut self, time: Duration) {
        let end = self.now.instant + time;
        loop {
            let next = self.next_timeout().map_or(end, |next| next.clamp(self.now.instant, end));
            self.now = Now { instant: next, unix: self.now.unix + (next - self.now.instant) };
            self.core.advance(self.now);
            self.rooms.on_timeout(next, &mut self.wires);
            self.switch.tick(next);
            self.settle();
            if next == end && self.next_timeout().is_none_or(|due| due > end) {
                return;
            }
        }
    }

    pub fn assert_nothing_is_held(&self) {
        assert_eq!(self.core.held(), 0, "signalling state is left");
        assert_eq!(self.open_ports(), 0, "ports are left open");
        assert!(self.rooms.is_empty(), "rooms are left");
        assert!(self.switch.is_empty() && self.switch.held_bytes() == 0, "MSRP state is left");
    }
}
