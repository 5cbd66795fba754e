//! One media thread.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};
use std::time::Instant;

use mio::{Events, Poll, Token, Waker};
use parking_lot::Mutex;
use talkburst_media::{Command, Notice, RoomId, Rooms};
use tokio::sync::mpsc;

use super::Pair;
use super::outlet::Sockets;
use super::recordings::Recordings;
use crate::watch::Watch;

const WAKER: Token = Token(usize::MAX);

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
        let sockets = Sockets::new(poll, notices, recordings, watch);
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
        if !orders.iter().any(|order| matches!(order.command, Command::Remove(_) | Command::Close)) {
            obey(&mut orders, woke, &mut sockets, &mut rooms);
        }
        readable.retain(|port| sockets.read(*port, woke, &mut rooms, &mut buffer));
        obey(&mut orders, woke, &mut sockets, &mut rooms);
        rooms.on_timeout(woke, &mut sockets);
        sockets.tell_metrics();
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
