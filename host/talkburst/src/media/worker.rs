//! One media thread.

use std::io;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};
use std::time::Instant;

use arrayvec::ArrayVec;
use foldhash::HashMap;
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token, Waker};
use parking_lot::Mutex;
use talkburst_poc::floor::tbcp;
use talkburst_poc::media::{Command, Ear, Notice, Outlet, RoomId, Rooms};
use tokio::sync::mpsc;

use super::Pair;
use super::recordings::Recordings;
use super::socket::MAX_COPIES;
use crate::watch::Watch;

const WAKER: Token = Token(usize::MAX);
/// How much is read from one socket before the others get their turn.
const PACKETS_PER_TURN: usize = 32;

pub(super) struct Order {
    pub room: RoomId,
    pub command: Command,
    /// The sockets of the ports that the command names.
    pub sockets: Vec<(u16, Pair)>,
}

#[derive(Default)]
struct Desk {
    /// Handed over whole, so that a thread never sees half of a procedure's commands.
    orders: Mutex<Vec<Order>>,
    stop: AtomicBool,
}

pub(super) struct Worker {
    drafts: Mutex<Vec<Order>>,
    desk: Arc<Desk>,
    waker: Waker,
    thread: Mutex<Option<JoinHandle<()>>>,
}

impl Worker {
    pub fn start(
        notices: mpsc::Sender<(RoomId, Notice)>,
        recordings: Arc<Recordings>,
        watch: Arc<Watch>,
    ) -> io::Result<Self> {
        let poll = Poll::new()?;
        let (waker, desk) = (Waker::new(poll.registry(), WAKER)?, Arc::<Desk>::default());
        let sockets = Sockets {
            poll,
            pairs: HashMap::default(),
            offered: Vec::new(),
            notices,
            recordings,
            watch,
            asked_at: None,
            received: 0,
            sent: 0,
        };
        let own_desk = desk.clone();
        let thread = thread::Builder::new().name("media".into()).spawn(move || run(sockets, &own_desk))?;
        Ok(Self { drafts: Mutex::default(), desk, waker, thread: Mutex::new(Some(thread)) })
    }

    pub fn give(&self, order: Order) {
        self.drafts.lock().push(order);
    }

    pub fn wake(&self) {
        let mut drafts = self.drafts.lock();
        if !drafts.is_empty() {
            self.desk.orders.lock().append(&mut drafts);
            let _ = self.waker.wake();
        }
    }

    pub fn ask_to_stop(&self) {
        self.desk.stop.store(true, Relaxed);
        let _ = self.waker.wake();
    }

    pub fn join(&self) {
        self.ask_to_stop();
        self.thread.lock().take().into_iter().for_each(|thread| drop(thread.join()));
    }
}

struct Sockets {
    poll: Poll,
    pairs: HashMap<u16, Pair>,
    offered: Vec<(u16, Pair)>,
    notices: mpsc::Sender<(RoomId, Notice)>,
    recordings: Arc<Recordings>,
    watch: Arc<Watch>,
    /// While a packet on a floor port is being handled: when this thread woke for it.
    asked_at: Option<Instant>,
    /// Packets since the metrics were last told.
    received: u64,
    sent: u64,
}

impl Outlet for Sockets {
    fn send(&mut self, from_port: u16, to: SocketAddr, packet: &[u8]) {
        if let Some(pair) = self.pairs.get(&(from_port & !1)) {
            pair[usize::from(from_port & 1)].sender().send(packet, to);
            self.sent += 1;
        }
        if let Some(asked_at) = self.asked_at.filter(|_| from_port & 1 == 1 && tbcp::is_granted(packet)) {
            self.watch.grant_time.observe(asked_at.elapsed().as_secs_f64());
        }
    }

    /// A system call waits for every load before it, so looking up many listeners first lets their cache
    /// misses overlap.
    fn send_copies(&mut self, packet: &mut [u8], listeners: impl Iterator<Item = Ear>) {
        let mut ways = listeners.filter_map(|ear| Some((self.pairs.get(&ear.port)?[0].sender(), ear)));
        let mut batch = ArrayVec::<_, MAX_COPIES>::new();
        loop {
            batch.extend(ways.by_ref().take(MAX_COPIES));
            for alike in batch.chunk_by(|(_, one), (_, other)| one.gets_same_copy(other)) {
                let ((sender, ear), mut to) = (alike[0], ArrayVec::<_, MAX_COPIES>::new());
                to.extend(alike.iter().map(|(_, ear)| ear.to));
                ear.with_copy(packet, |copy| sender.send_to_all(copy, &to));
            }
            self.sent += batch.len() as u64;
            if !batch.is_full() {
                return;
            }
            batch.clear();
        }
    }

    fn notify(&mut self, room: RoomId, notice: Notice) {
        match notice {
            Notice::Recorded(recording) => self.recordings.save(recording),
            // Media never waits for signalling.
            notice => drop(self.notices.try_send((room, notice))),
        }
    }

    fn listen(&mut self, port: u16, on: bool) {
        let pair = if on {
            self.offered.iter().find(|(offered, _)| *offered == port).map(|(_, pair)| pair.clone())
        } else {
            self.pairs.remove(&port)
        };
        let Some(pair) = pair else { return };
        for (socket, number) in pair.iter().zip([port, port + 1]) {
            let (registry, source) = (self.poll.registry(), &mut SourceFd(&socket.as_raw_fd()));
            let outcome = if on {
                registry.register(source, Token(number.into()), Interest::READABLE)
            } else {
                registry.deregister(source)
            };
            outcome.unwrap_or_else(|error| tracing::warn!("media port {number} cannot be watched: {error}"));
        }
        self.pairs.extend(on.then_some((port, pair)));
    }
}

fn run(mut sockets: Sockets, desk: &Desk) {
    let (mut rooms, mut events, mut buffer) =
        (Rooms::default(), Events::with_capacity(1024), vec![0; 65_536]);
    // Sockets are edge-triggered, so one that was not read to its end must be remembered.
    let (mut readable, mut orders) = (Vec::<u16>::new(), Vec::new());
    loop {
        let deadline = if readable.is_empty() { rooms.next_timeout() } else { Some(Instant::now()) };
        let waited = sockets
            .poll
            .poll(&mut events, deadline.map(|deadline| deadline.saturating_duration_since(Instant::now())));
        if let Err(error) = waited
            .as_ref()
            .or_else(|error| if error.kind() == io::ErrorKind::Interrupted { Ok(&()) } else { Err(error) })
        {
            return tracing::error!("a media thread has stopped: {error}");
        }
        let stopping = desk.stop.load(Relaxed);
        readable.extend(events.iter().filter_map(|event| u16::try_from(event.token().0).ok()));
        // RTP before TBCP, so that a Release does not overtake the words before it.
        readable.sort_unstable();
        readable.dedup();
        let woke = Instant::now();
        std::mem::swap(&mut orders, &mut desk.orders.lock());
        // A packet may count on what signalling has already told its sender. But what has come is relayed
        // before a command can take its sender's seat away.
        if !orders.iter().any(|order| matches!(order.command, Command::Unseat(_) | Command::Close)) {
            obey(&mut orders, woke, &mut sockets, &mut rooms);
        }
        readable.retain(|port| read(*port, woke, &mut sockets, &mut rooms, &mut buffer));
        sockets.asked_at = None;
        obey(&mut orders, woke, &mut sockets, &mut rooms);
        rooms.on_timeout(woke, &mut sockets);
        sockets.watch.packets_received.inc_by(std::mem::take(&mut sockets.received));
        sockets.watch.packets_sent.inc_by(std::mem::take(&mut sockets.sent));
        if stopping {
            return;
        }
    }
}

fn obey(orders: &mut Vec<Order>, now: Instant, sockets: &mut Sockets, rooms: &mut Rooms) {
    for Order { room, command, sockets: offered } in orders.drain(..) {
        sockets.offered = offered;
        rooms.command(room, command, now, sockets);
    }
    sockets.offered.clear();
}

/// Returns whether there may be more to read.
fn read(port: u16, now: Instant, sockets: &mut Sockets, rooms: &mut Rooms, buffer: &mut [u8]) -> bool {
    sockets.asked_at = (port & 1 == 1).then_some(now);
    for _ in 0..PACKETS_PER_TURN {
        let Some(pair) = sockets.pairs.get(&(port & !1)) else { return false };
        let Some((length, from)) = pair[usize::from(port & 1)].receive(buffer) else { return false };
        sockets.received += 1;
        rooms.on_packet(port, from, &mut buffer[..length], now, sockets);
    }
    true
}
