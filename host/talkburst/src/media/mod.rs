//! The sockets and threads of the user plane. A room lives on one thread, which never calls a plugin.

pub(crate) mod recordings;
mod worker;

use std::io;
use std::net::{IpAddr, UdpSocket};
use std::ops::Range;
use std::sync::Arc;

use foldhash::HashMap;
use talkburst_poc::media::{Command, MediaPlane, Notice, RoomId};
use tokio::sync::mpsc;

use self::recordings::Recordings;
use self::worker::{Order, Worker};
use crate::Error;
use crate::watch::Watch;

/// An RTP socket, and the one for RTCP and TBCP.
type Pair = Arc<[UdpSocket; 2]>;

fn bind_pair(address: IpAddr, port: u16) -> io::Result<Pair> {
    let bind = |port| {
        let socket = UdpSocket::bind((address, port))?;
        socket.set_nonblocking(true).map(|()| socket)
    };
    Ok(Arc::new([bind(port)?, bind(port + 1)?]))
}

/// The media threads. They stop when this is dropped.
pub(crate) struct Workers(Arc<[Worker]>);

impl Workers {
    /// Wakes the threads that have been given commands. Once for a batch is cheaper than once for each.
    pub fn wake(&self) {
        self.0.iter().for_each(Worker::wake);
    }

    /// Returns when their sockets are closed. It blocks.
    pub fn stop(&self) {
        self.0.iter().for_each(Worker::join);
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.0.iter().for_each(Worker::ask_to_stop);
    }
}

pub(crate) struct Plane {
    address: IpAddr,
    /// Even ports, halved.
    range: Range<u16>,
    /// Ports are used in rotation, so that a late packet of one call does not reach the next.
    next: u16,
    open: HashMap<u16, Pair>,
    workers: Arc<[Worker]>,
    recordings: Arc<Recordings>,
}

impl Plane {
    pub fn start(
        address: IpAddr,
        [first, last]: [u16; 2],
        recordings: Arc<Recordings>,
        notices: &mpsc::Sender<(RoomId, Notice)>,
        watch: &Arc<Watch>,
    ) -> Result<(Self, Workers), Error> {
        UdpSocket::bind((address, 0))
            .map_err(|error| Error::Listen(format!("the media address {address}"), error))?;
        let threads = std::thread::available_parallelism().map_or(1, usize::from);
        let workers: Arc<[Worker]> = (0..threads)
            .map(|_| Worker::start(notices.clone(), recordings.clone(), watch.clone()))
            .collect::<Result<_, _>>()
            .map_err(Error::Thread)?;
        let range = first.div_ceil(2)..last.div_ceil(2);
        let next = rand::random_range(range.clone());
        Ok((
            Self { address, range, next, open: HashMap::default(), workers: workers.clone(), recordings },
            Workers(workers),
        ))
    }
}

impl MediaPlane for Plane {
    fn open_port(&mut self) -> Option<u16> {
        for _ in 0..self.range.len() - self.open.len().min(self.range.len()) {
            let port = loop {
                let port = self.next * 2;
                self.next = if self.next + 1 == self.range.end { self.range.start } else { self.next + 1 };
                if !self.open.contains_key(&port) {
                    break port;
                }
            };
            match bind_pair(self.address, port) {
                Ok(pair) => {
                    self.open.insert(port, pair);
                    return Some(port);
                }
                Err(error) if error.kind() == io::ErrorKind::AddrInUse => {}
                Err(error) => {
                    tracing::warn!("media port {port} cannot be opened: {error}");
                    break;
                }
            }
        }
        None
    }

    fn close_port(&mut self, port: u16) {
        self.open.remove(&port);
    }

    fn used_percent(&self) -> u8 {
        (self.open.len() * 100 / self.range.len()) as u8
    }

    fn can_record(&self) -> bool {
        self.recordings.has_room()
    }

    fn command(&mut self, room: RoomId, command: Command) {
        let ports = if let Command::Seat(_, wire) = &command { &wire.0[..] } else { &[] };
        let sockets = ports
            .iter()
            .filter_map(|stream| Some((stream.port, self.open.get(&stream.port)?.clone())))
            .collect();
        self.workers[room.0 as usize % self.workers.len()].give(Order { room, command, sockets });
    }
}
