//! One media thread.

use std::io;
use std::net::SocketAddr;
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
use super::handover::ToGateway;
use super::recordings::Recordings;
use super::sink::Sockets;
use crate::monitor::Monitor;

const WAKER: Token = Token(usize::MAX);

pub(super) struct RoomCommand {
    pub room: RoomId,
    pub command: Command,
    /// The sockets of the ports that the command names.
    pub sockets: Vec<(u16, Pair)>,
}

#[derive(Default)]
struct Inbox {
    /// Handed over whole, so that a thread never sees half of a procedure's commands.
    commands: Mutex<Vec<RoomCommand>>,
    /// From the gateway, each with our port and its source.
    packets: Mutex<Vec<(u16, SocketAddr, Vec<u8>)>>,
    stop: AtomicBool,
}

pub(super) struct Worker {
    unsent: Mutex<Vec<RoomCommand>>,
    inbox: Arc<Inbox>,
    waker: Waker,
    thread: Mutex<Option<JoinHandle<()>>>,
}

impl Worker {
    pub fn start(
        notices: mpsc::Sender<(RoomId, Notice)>,
        recordings: Arc<Recordings>,
        monitor: Arc<dyn Monitor>,
        gateway: ToGateway,
    ) -> io::Result<Self> {
        let poll = Poll::new()?;
        let (waker, inbox) = (Waker::new(poll.registry(), WAKER)?, Arc::<Inbox>::default());
        let sockets = Sockets::new(poll, notices, recordings, monitor, gateway);
        let own_inbox = inbox.clone();
        let thread = thread::Builder::new().name("media".into()).spawn(move || run(sockets, &own_inbox))?;
        Ok(Self { unsent: Mutex::default(), inbox, waker, thread: Mutex::new(Some(thread)) })
    }

    pub fn send(&self, queued: RoomCommand) {
        self.unsent.lock().push(queued);
    }

    pub fn wake(&self) {
        let mut unsent = self.unsent.lock();
        if !unsent.is_empty() {
            self.inbox.commands.lock().append(&mut unsent);
            let _ = self.waker.wake();
        }
    }

    /// Like a socket, it drops what there is no room for.
    #[cfg(feature = "web")]
    pub fn hand_over(&self, port: u16, from: SocketAddr, packet: Vec<u8>) {
        const ROOM: usize = 4096;
        let mut packets = self.inbox.packets.lock();
        if packets.len() < ROOM {
            packets.push((port, from, packet));
        }
        if packets.len() == 1 {
            let _ = self.waker.wake();
        }
    }

    pub fn ask_to_stop(&self) {
        self.inbox.stop.store(true, Relaxed);
        let _ = self.waker.wake();
    }

    pub fn join(&self) {
        self.ask_to_stop();
        if let Some(thread) = self.thread.lock().take() {
            let _ = thread.join();
        }
    }
}

fn run(mut sockets: Sockets, inbox: &Inbox) {
    let (mut rooms, mut events, mut buffer) =
        (Rooms::default(), Events::with_capacity(1024), vec![0; 65_536]);
    // Sockets are edge-triggered, so one that was not read to its end must be remembered.
    let (mut readable, mut commands, mut handed_over) = (Vec::<u16>::new(), Vec::new(), Vec::new());
    loop {
        let deadline = if readable.is_empty() {
            rooms.next_timeout().into_iter().chain(sockets.dozing.next_round()).min()
        } else {
            Some(Instant::now())
        };
        let waited = sockets
            .poll
            .poll(&mut events, deadline.map(|deadline| deadline.saturating_duration_since(Instant::now())));
        if let Err(error) = waited
            && error.kind() != io::ErrorKind::Interrupted
        {
            return tracing::error!("a media thread has stopped: {error}");
        }
        let stopping = inbox.stop.load(Relaxed);
        readable.extend(events.iter().filter_map(|event| u16::try_from(event.token().0).ok()));
        // RTP before TBCP, so that a Release does not overtake the words before it.
        readable.sort_unstable();
        readable.dedup();
        let woke = Instant::now();
        // Before the commands, so that those which a packet counts on are taken with it.
        if events.iter().any(|event| event.token() == WAKER) {
            std::mem::swap(&mut handed_over, &mut inbox.packets.lock());
        }
        std::mem::swap(&mut commands, &mut inbox.commands.lock());
        // What a phone sent before a key must not count as said after it.
        let has_key = commands.iter().any(|queued| matches!(queued.command, Command::Press(..)));
        if has_key || sockets.dozing.next_round().is_some_and(|due| due <= woke) {
            sockets.read_dozing(woke, &mut rooms, &mut buffer);
        }
        // A packet may count on what signalling has already told its sender. But what has come is relayed
        // before a command can take its sender out of the room.
        if !commands
            .iter()
            .any(|queued| matches!(queued.command, Command::Remove(_) | Command::Vacate(_) | Command::Close))
        {
            apply(&mut commands, woke, &mut sockets, &mut rooms);
        }
        for (port, from, mut packet) in handed_over.drain(..) {
            sockets.take(port, from, &mut packet, woke, &mut rooms);
        }
        readable.retain(|port| sockets.read(*port, woke, &mut rooms, &mut buffer));
        apply(&mut commands, woke, &mut sockets, &mut rooms);
        rooms.on_timeout(woke, &mut sockets);
        sockets.report_counts();
        if stopping {
            return;
        }
    }
}

fn apply(commands: &mut Vec<RoomCommand>, now: Instant, sockets: &mut Sockets, rooms: &mut Rooms) {
    for RoomCommand { room, command, sockets: offered } in commands.drain(..) {
        sockets.offered = offered;
        rooms.command(room, command, now, sockets);
    }
    sockets.offered.clear();
}
