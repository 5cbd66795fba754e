//! The one task that owns all signalling state.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use talkburst_media::{Notice, RoomId};
use talkburst_poc::{Address, Backlog, Core, Edit, Host, Now, Output, Parked, Recall, SessionId, Ticket};
use tokio::sync::{broadcast, mpsc, oneshot};

use super::content_servers::ContentServers;
use super::session_log::SessionLog;
use super::wake_flag::WakeFlag;
use super::{Shared, plugin_jobs, unix_time};
use crate::config::Certificates;
use crate::history::History;
use crate::media::Workers;
use crate::monitor::Monitor;
use crate::store::{self, Store, unguarded};
use crate::transport::{Inbound, Transports};
use crate::{Error, Event};

/// How many messages are handled before the sockets are read again.
const BATCH: usize = 16;
/// How many are read at once. Far more, so that what is urgent gets into the backlog under any load.
const READ_BATCH: usize = 512;
/// Timers that fall due within this time share one waking. It is small beside SIP's T1.
const TIMER_GRAIN: Duration = Duration::from_millis(10);
/// How long a shutdown keeps repeating its BYEs.
const CLOSING_TIME: Duration = Duration::from_millis(100);

/// A node of a cluster takes a turn this often, and so knows from a longer gap that it has stood still.
const PULSE: Duration = Duration::from_millis(250);
/// A proxy has given up on it by then, and has taken its requests to another node.
const STALL: Duration = Duration::from_millis(1250);

pub(crate) type Task = Box<dyn FnOnce(&mut Signalling) + Send>;

pub(crate) fn now() -> Now {
    Now { instant: Instant::now(), unix: unix_time() }
}

/// The way to the signalling task from any other.
#[derive(Clone)]
pub(crate) struct SignallingHandle(pub mpsc::Sender<Task>);

impl SignallingHandle {
    pub async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Signalling) -> T + Send + 'static,
    ) -> Result<T, Error> {
        let (reply, result) = oneshot::channel();
        self.0
            .send(Box::new(|signalling| drop(reply.send(work(signalling)))))
            .await
            .map_err(|_| Error::Stopped)?;
        result.await.map_err(|_| Error::Stopped)
    }
}

/// Finds the node of a cluster that hosts a group's session, and keeps the records of this node's own.
pub(crate) trait GroupLocator: Send + Sync {
    /// Never waits. Returns the answer if there is one at once; otherwise `Core::located` follows.
    fn locate(&self, parked: Parked, group: Address, may_host: bool) -> Option<Host>;
    /// Never waits.
    fn record(&self, changes: Vec<(SessionId, Option<Recall>)>);
}

pub(crate) struct Signalling {
    pub core: Core,
    pub transports: Transports,
    workers: Workers,
    backlog: Backlog,
    events: broadcast::Sender<Event>,
    tasks: mpsc::WeakSender<Task>,
    store: Option<Store>,
    locator: Option<Arc<dyn GroupLocator>>,
    history: Arc<History>,
    session_log: Option<SessionLog>,
    monitor: Arc<dyn Monitor>,
    content_servers: ContentServers,
    stops_at: Option<Instant>,
    last_turn: Instant,
    /// What is read right after this may have waited in a socket through a stall.
    stall_ended: Option<Instant>,
}

impl Signalling {
    pub fn new(
        core: Core,
        transports: Transports,
        workers: Workers,
        shared: &Shared,
        locator: Option<Arc<dyn GroupLocator>>,
        monitor: Arc<dyn Monitor>,
    ) -> Self {
        Self {
            core,
            transports,
            workers,
            backlog: Backlog::default(),
            events: shared.events.clone(),
            tasks: shared.signalling.0.downgrade(),
            store: shared.store.clone(),
            history: shared.history.clone(),
            session_log: shared.session_log.clone().map(SessionLog::new),
            locator,
            monitor,
            content_servers: ContentServers::new(shared.signalling.0.downgrade()),
            stops_at: None,
            last_turn: Instant::now(),
            stall_ended: None,
        }
    }

    /// For new connections.
    pub fn set_certificates(&mut self, tls: Certificates) {
        self.workers.msrp.exchange.set_certificates(tls.clone());
        self.transports.tls = tls;
    }

    pub fn stop(&mut self, are_records_stored: bool) {
        self.core.stop(are_records_stored);
        self.stops_at = Some(Instant::now() + CLOSING_TIME);
    }

    pub async fn run(
        mut self,
        mut tasks: mpsc::Receiver<Task>,
        mut notices: mpsc::Receiver<(RoomId, Notice)>,
    ) {
        let mut alarm = pin!(tokio::time::sleep(Duration::ZERO));
        // Datagrams wake the task itself. Everything else is rare beside them, and sets the flag.
        let flag = WakeFlag::new().await;
        let (flag_waker, mut alarm_at) = (Waker::from(flag.clone()), None);
        poll_fn(|context| {
            let (now, is_flagged, rare) = (now(), flag.take(), &mut Context::from_waker(&flag_waker));
            self.core.advance(now);
            if is_flagged {
                while let Poll::Ready(Some(task)) = tasks.poll_recv(rare) {
                    task(&mut self);
                }
                while let Poll::Ready(Some((room, notice))) = notices.poll_recv(rare) {
                    self.core.on_notice(room, &notice);
                }
                alarm_at.take_if(|_| alarm.as_mut().poll(rare).is_ready());
            }
            let last_turn = std::mem::replace(&mut self.last_turn, now.instant);
            if self.locator.is_some() && last_turn + STALL < now.instant {
                self.stall_ended = Some(now.instant);
            }
            let unread = self.read(context, is_flagged.then_some(&mut *rare), now.instant);
            self.handle_batch(now);
            if self.stops_at.is_some_and(|end| end <= now.instant) {
                return Poll::Ready(());
            }
            // An alarm that is too early costs one idle turn, which is cheaper than moving it for every message.
            let due = self
                .core
                .next_timeout()
                .into_iter()
                .chain(self.stops_at)
                .chain(self.locator.as_ref().map(|_| now.instant + PULSE))
                .min();
            let mut is_due = due.is_some_and(|due| due <= now.instant);
            let due = due.map(|due| due.max(now.instant + TIMER_GRAIN));
            if let Some(due) = due.filter(|due| alarm_at.is_none_or(|set| *due < set)) {
                alarm_at = Some(due);
                alarm.as_mut().reset(due.into());
                is_due |= alarm.as_mut().poll(rare).is_ready();
            }
            if unread || is_due || !self.backlog.is_empty() || self.transports.has_failures() {
                flag_waker.wake_by_ref();
            }
            Poll::Pending
        })
        .await;
        let Self { transports, workers, core, .. } = self;
        drop(core);
        transports.close().await;
        let _ = super::blocking(move || workers.stop()).await;
    }

    /// Returns whether more may be waiting.
    fn read(
        &mut self,
        context: &mut Context<'_>,
        mut connections: Option<&mut Context<'_>>,
        now: Instant,
    ) -> bool {
        for _ in 0..READ_BATCH {
            match self.transports.poll_receive(context, connections.as_deref_mut()) {
                Poll::Ready(Inbound::Message(bytes, source)) => {
                    if !self.core.enqueue(&mut self.backlog, bytes, source, now) {
                        tracing::debug!(
                            "the backlog is full, and a message from {} is dropped",
                            source.remote
                        );
                    }
                }
                Poll::Ready(Inbound::Unreachable(transport, remote)) => {
                    self.core.transport_failed(transport, remote)
                }
                Poll::Ready(Inbound::Closed(transport, remote)) => {
                    self.core.connection_closed(transport, remote)
                }
                Poll::Pending => return false,
            }
        }
        true
    }

    fn handle_batch(&mut self, Now { instant: now, unix: time }: Now) {
        for _ in 0..BATCH {
            let Some(mut message) = self.backlog.pop(now) else { break };
            let source = message.source.remote;
            // Its sender may have changed its mind since, through another node.
            let is_outdated = self.stall_ended.is_some_and(|end| message.arrived < end + PULSE)
                && [b"REGISTER ".as_slice(), b"PUBLISH "]
                    .iter()
                    .any(|method| message.bytes.starts_with(method));
            message.is_late |= self.stops_at.is_some() || is_outdated;
            self.monitor.sip_received(time, source, &message.bytes);
            if message.is_late {
                self.monitor.request_shed();
            }
            if let Err(cause) = self.core.take_waiting(message) {
                tracing::debug!("a message from {source} cannot be read: {cause}");
            }
        }

        while let Some(output) = self.core.poll_output() {
            match output {
                Output::Event(event) => self.report(event, now),
                Output::Probe(id, url) => {
                    self.content_servers.probe(id, url, self.transports.tls.roots.clone())
                }
                Output::Fetch(id, url) => {
                    self.content_servers.fetch(id, url, self.transports.tls.roots.clone())
                }
                Output::Run { id, job, is_urgent } => {
                    if let Err(error) = plugin_jobs::start(id, job, is_urgent, self.tasks.clone()) {
                        tracing::error!("no thread can be started for a slow plugin: {error}");
                        self.core.job_finished(id, None);
                    }
                }
                Output::Save(ticket, user, edits) => self.save(ticket, &user, edits),
                Output::SavePosition(user, position) => {
                    // If it is lost, the next one will do.
                    self.store.iter().for_each(|store| {
                        _ = store
                            .write_later(unguarded([store::position::row(&user, position.clone())]), drop)
                    });
                }
                Output::SaveSessions(changes) => match (&self.locator, &self.store) {
                    (Some(cluster), _) => cluster.record(changes),
                    (None, Some(store)) => {
                        _ = store.write_later(unguarded(store::session::rows(changes, time)), drop)
                    }
                    (None, None) => {}
                },
                Output::Keep(message) => self.history.add_message(message),
                Output::Locate { parked, group, may_host } => {
                    let at_once = self
                        .locator
                        .as_ref()
                        .map_or(Some(Host::Here), |locator| locator.locate(parked, group, may_host));
                    if let Some(host) = at_once {
                        self.core.located(parked, host);
                    }
                }
            }
        }
        // Media first: a peer may talk as soon as it has our answer.
        self.workers.wake();
        // Read anew, so that the console shows an answer after the decisions that led to it.
        let time = unix_time();
        while let Some(transmit) = self.core.poll_transmit() {
            self.monitor.sip_sent(time, transmit.flow.remote, &transmit.bytes);
            self.transports.send(transmit);
        }
    }

    fn save(&mut self, ticket: Ticket, user: &Address, edits: Vec<Edit>) {
        let tasks = self.tasks.clone();
        let done = move |outcome: Result<bool, String>| {
            let task: Task = Box::new(move |signalling| signalling.core.saved(ticket, outcome.is_ok()));
            drop(tasks.upgrade().map(|tasks| tasks.blocking_send(task)));
        };
        if !self
            .store
            .as_ref()
            .is_some_and(|store| store.write_later(store::presence::writes(user, edits), done))
        {
            self.core.saved(ticket, false);
        }
    }

    fn report(&mut self, mut event: talkburst_poc::Event, batch_began: Instant) {
        use talkburst_poc::Event::{CallSettled, Crisis, SessionEnded, SessionStarted};
        // The core's clock stands still within a batch.
        if let CallSettled { after, .. } = &mut event {
            *after += batch_began.elapsed();
        }
        match &event {
            SessionStarted { session, kind, target, caller } => {
                tracing::info!("{session} started: {caller} calls {target} ({})", kind.name())
            }
            SessionEnded { session } => tracing::info!("{session} ended"),
            Crisis { session, active } => {
                tracing::warn!("{session}: crisis handling {}", if *active { "begins" } else { "ends" })
            }
            CallSettled { caller, target, status: status @ 300.., .. } => {
                tracing::info!("the call from {caller} to {target} got {status}")
            }
            other => tracing::debug!("{other:?}"),
        }
        self.monitor.event(&event);
        self.session_log.iter_mut().for_each(|log| _ = log.note(&event, unix_time()));
        if self.events.receiver_count() > 0 {
            let _ = self.events.send(event.into());
        }
    }
}
