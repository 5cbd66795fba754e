//! A running server, and the handle to it.

mod probe;
mod signalling;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use talkburst_poc::Core;
use talkburst_policy::Plugins;
use talkburst_policy::log::DecisionLog;
use talkburst_sip::Listener;
use tokio::sync::{broadcast, mpsc, oneshot};
use tokio::task::{JoinHandle, spawn_blocking};

use self::signalling::{Signalling, Task, now};
use crate::media::Plane;
use crate::media::recordings::Recordings;
use crate::transport::{ConnectionLimits, Transports};
use crate::{Config, Error, Event, Events};

/// How long a shutdown waits for each file that is still being written.
const FLUSH_TIME: Duration = Duration::from_secs(2);

/// A running server. Dropping it stops the server at once; [`Server::shutdown`] hangs up first.
pub struct Server {
    started_with: Config,
    media_address: std::net::IpAddr,
    listeners: Vec<Listener>,
    plugins: Plugins,
    tasks: mpsc::Sender<Task>,
    events: broadcast::Sender<Event>,
    signalling: JoinHandle<()>,
    recordings: Arc<Recordings>,
    decision_log: Option<Arc<DecisionLog>>,
}

/// Runs something that compiles or touches the disk, off the async threads.
pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Error> {
    spawn_blocking(work).await.map_err(|error| {
        error.try_into_panic().map_or(Error::Stopped, |panic| std::panic::resume_unwind(panic))
    })
}

impl Server {
    /// Loads the plugins, binds the sockets, and serves on the current tokio runtime.
    pub async fn start(config: Config) -> Result<Self, Error> {
        let resolved = config.resolve()?;
        let started_with = Config { users: Vec::new(), groups: Vec::new(), ..config.clone() };
        let media_address = resolved.core.media_address;
        resolved.doubts().iter().for_each(|doubt| tracing::warn!("{doubt}"));
        let limits = ConnectionLimits::new(&config.limits, resolved.core.trusted_peers.clone());
        let transports = Transports::bind(&resolved.listeners, limits)?;
        let (policy, log, network_box) = (resolved.policy, config.decision_log.resolve(), config.network_box);
        let (plugins, decision_log, recordings) = blocking(move || -> Result<_, Error> {
            let plugins = Plugins::start(policy)?;
            let open = |log: talkburst_policy::log::LogOptions| {
                DecisionLog::open(log.clone(), &plugins).map_err(|error| Error::File(log.path, error))
            };
            let decision_log = log.map(open).transpose()?.map(Arc::new);
            Ok((plugins, decision_log, Arc::new(Recordings::start(network_box.dir, network_box.max_bytes)?)))
        })
        .await??;

        let events = broadcast::Sender::new(4096);
        forward_policy_events(&plugins, &events);
        let ((notify, notices), (tasks, task_queue)) = (mpsc::channel(65_536), mpsc::channel(256));
        let (plane, workers) =
            Plane::start(resolved.media_address, config.media.ports, recordings.clone(), &notify)?;
        let listeners = transports.listeners().to_vec();
        let core = Core::new(
            resolved.core,
            resolved.directory,
            listeners.clone(),
            plugins.clone(),
            Box::new(plane),
            rand::random(),
            now(),
        );
        let signalling = Signalling::new(core, transports, workers, events.clone(), tasks.downgrade());
        let signalling = tokio::spawn(signalling.run(task_queue, notices));
        Ok(Self {
            started_with,
            media_address,
            listeners,
            plugins,
            tasks,
            events,
            signalling,
            recordings,
            decision_log,
        })
    }

    /// Where SIP is served, such as `udp://127.0.0.1:5060`, with the ports that were really bound.
    pub fn listeners(&self) -> Vec<String> {
        self.listeners.iter().map(Listener::to_string).collect()
    }

    /// The address of the first listener.
    pub fn sip_address(&self) -> SocketAddr {
        self.listeners[0].address
    }

    /// What happens from now on.
    pub fn events(&self) -> Events {
        Events(self.events.subscribe())
    }

    /// The server's plugins.
    pub fn plugins(&self) -> &Plugins {
        &self.plugins
    }

    /// Applies a new configuration with calls up. On an error, the old one stays.
    ///
    /// Sockets, files and connection limits are set at the start; a change to those is logged, and waits for a restart.
    pub async fn reload(&self, config: Config) -> Result<(), Error> {
        let mut resolved = config.resolve()?;
        resolved.doubts().iter().for_each(|doubt| tracing::warn!("{doubt}"));
        for key in self.started_with.fixed_keys_changed_in(&config) {
            tracing::warn!("{key} has changed, which takes a restart");
        }
        resolved.core.media_address = self.media_address;
        let plugins = self.plugins.clone();
        self.with(|signalling| signalling.core.reconfigure(resolved.core, resolved.directory)).await?;
        Ok(blocking(move || plugins.reconfigure(resolved.policy)).await??)
    }

    /// Runs `work` on the signalling task.
    pub(crate) async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Signalling) -> T + Send + 'static,
    ) -> Result<T, Error> {
        let (reply, result) = oneshot::channel();
        self.tasks
            .send(Box::new(|signalling| drop(reply.send(work(signalling)))))
            .await
            .map_err(|_| Error::Stopped)?;
        result.await.map_err(|_| Error::Stopped)
    }

    /// Hangs up every call, closes the sockets, and finishes the files that are being written.
    pub async fn shutdown(mut self) {
        let _ = self.with(Signalling::stop).await;
        let _ = (&mut self.signalling).await;
        let (recordings, decision_log) = (self.recordings.clone(), self.decision_log.clone());
        let _ = blocking(move || {
            recordings.flush(FLUSH_TIME);
            decision_log.iter().for_each(|log| log.flush(FLUSH_TIME));
        })
        .await;
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.signalling.abort();
    }
}

fn forward_policy_events(plugins: &Plugins, events: &broadcast::Sender<Event>) {
    // Weak, so that the stream of events ends with the server even if someone keeps the plugins.
    let (for_changes, for_decisions) = (events.downgrade(), events.downgrade());
    plugins.on_event(move |event| {
        drop(for_changes.upgrade().map(|events| events.send(Event::Plugin(event.clone()))))
    });
    plugins.on_decision(move |decision| {
        drop(for_decisions.upgrade().map(|events| events.send(Event::Decision(decision.clone()))))
    });
}
