//! Starts the media threads and the signalling task, once all that they need is open.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use talkburst_poc::Core;
use talkburst_policy::Plugins;
use talkburst_policy::log::DecisionLog;
use tokio::sync::{Mutex, broadcast, mpsc};
use tokio::task::JoinHandle;

use super::signalling::{Signalling, SignallingHandle, now};
use super::{GroupLocator, PluginOptions, RuntimeEntries, Shared, StoredState};
use crate::config::Resolved;
use crate::history::History;
use crate::json_log::JsonLog;
use crate::media::recordings::Recordings;
use crate::media::{MsrpPort, ThreadedPlane};
use crate::monitor::Monitor;
use crate::store::Store;
use crate::tables::StoredTables;
use crate::transport::{ConnectionLimits, Transports};
use crate::{Config, Error, Event};

/// What takes the disk, the network or a compiler to get ready.
pub(crate) struct Parts {
    pub transports: Transports,
    pub store: Option<Store>,
    pub stored: StoredState,
    pub plugins: Plugins,
    pub plugin_options: Arc<PluginOptions>,
    pub history: Arc<History>,
    pub session_log: Option<JsonLog>,
    pub tables: Arc<StoredTables>,
    pub decision_log: Option<DecisionLog>,
    pub recordings: Arc<Recordings>,
    /// `None` outside a cluster.
    pub locator: Option<Arc<dyn GroupLocator>>,
    #[cfg(feature = "web")]
    pub radio_url: Option<String>,
}

pub(crate) struct Started {
    pub shared: Arc<Shared>,
    pub signalling: JoinHandle<()>,
    /// `None` if the radio is off.
    #[cfg(feature = "web")]
    pub gateway_ports: Option<crate::media::GatewayPorts>,
}

impl Parts {
    pub fn start(
        self,
        config: Config,
        mut resolved: Resolved,
        mut added: RuntimeEntries,
        monitor: Arc<dyn Monitor>,
    ) -> Result<Started, Error> {
        let Self { transports, store, stored, plugins, tables, decision_log, recordings, locator, .. } = self;
        added.entries.extend(stored.entries);
        added.complete(&mut resolved.directory);

        let events = broadcast::Sender::new(4096);
        forward_policy_events(&plugins, &events, monitor.clone());
        let ((notify, notices), (tasks, task_queue)) = (mpsc::channel(65_536), mpsc::channel(256));
        let limits = ConnectionLimits::new(&config.limits, resolved.core.trusted_peers.clone());
        let msrp = MsrpPort::open(
            resolved.media_address,
            config.media.ports,
            resolved.tls.clone(),
            limits,
            notify.clone(),
        )?;
        (resolved.core.msrp_port, resolved.core.has_certificate) =
            (msrp.number, resolved.tls.acceptor.is_some());
        let (plane, workers) = ThreadedPlane::start(
            resolved.media_address,
            config.media.ports,
            msrp,
            recordings.clone(),
            &notify,
            &monitor,
        )?;
        #[cfg(feature = "web")]
        let (plane, gateway_ports) = {
            let (mut plane, is_on) = (plane, config.web.address()?.is_some());
            let ports = is_on.then(|| plane.open_gateway(resolved.core.media_address)).transpose();
            (
                plane,
                ports.map_err(|error| Error::Listen("a pair of media ports for the radio".into(), error))?,
            )
        };
        let shared = Arc::new(Shared {
            directory_edits: Default::default(),
            plugin_options: self.plugin_options,
            history: self.history,
            session_log: self.session_log,
            #[cfg(any(feature = "console", feature = "web"))]
            reloaded: tokio::sync::watch::Sender::new(super::Reloaded {
                tls: resolved.tls,
                trusted_peers: resolved.core.trusted_peers.clone(),
            }),
            #[cfg(feature = "web")]
            sign_ins: stored.sign_ins,
            #[cfg(feature = "web")]
            radio_url: self.radio_url,
            #[cfg(feature = "web")]
            contacts_removed: broadcast::Sender::new(1024),
            factory: resolved.core.conference_factory(),
            media_address: resolved.core.media_address,
            listeners: transports.listeners().to_vec(),
            started_with: config,
            signalling: SignallingHandle(tasks),
            added: Mutex::new(added),
            next_hop: Mutex::default(),
            draining: AtomicBool::new(false),
            plugins: plugins.clone(),
            tables,
            events,
            store,
            recordings,
            decision_log,
        });
        let (listeners, plane) = (shared.listeners.clone(), Box::new(plane));
        let mut core =
            Core::new(resolved.core, resolved.directory, listeners, plugins, plane, rand::random(), now());
        for (user, presence) in stored.presences {
            core.restore(user, presence);
        }
        for (user, position) in stored.positions {
            core.restore_position(&user, position);
        }
        let signalling = Signalling::new(core, transports, workers, &shared, locator, monitor);
        Ok(Started {
            shared,
            signalling: tokio::spawn(signalling.run(task_queue, notices)),
            #[cfg(feature = "web")]
            gateway_ports,
        })
    }
}

fn forward_policy_events(plugins: &Plugins, events: &broadcast::Sender<Event>, monitor: Arc<dyn Monitor>) {
    // Weak, so that the stream of events ends with the server even if someone keeps the plugins.
    let (for_changes, for_decisions) = (events.downgrade(), events.downgrade());
    plugins.on_event(move |event| {
        if let Some(events) = for_changes.upgrade() {
            let _ = events.send(Event::Plugin(event.clone()));
        }
    });
    plugins.on_decision(move |decision| {
        monitor.decided(decision);
        if let Some(events) = for_decisions.upgrade().filter(|events| events.receiver_count() > 0) {
            let _ = events.send(Event::Decision(decision.clone()));
        }
    });
}
