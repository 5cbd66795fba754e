//! Starting a server.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use talkburst_poc::Core;
use talkburst_policy::log::{DecisionLog, LogOptions};
use talkburst_policy::{Plugins, Policy, PolicyError};
use tokio::sync::{Mutex, broadcast, mpsc};
use tokio::task::JoinSet;

use super::people::{Added, Change, Directory, Outside};
use super::signalling::{Remote, Signalling, now};
use super::{Server, Shared, blocking};
use crate::media::Plane;
use crate::media::recordings::Recordings;
use crate::store::{Store, shown};
use crate::transport::{ConnectionLimits, Transports};
use crate::watch::Watch;
use crate::{Config, Error, Event};
#[cfg(feature = "redis")]
use crate::{cluster::Cluster, store::redis::Redis};

type AddPolicy = Box<dyn FnOnce(&Plugins) -> Result<(), PolicyError> + Send>;

/// What must be in place before a server takes its first request. See [`Server::builder`].
#[must_use]
pub struct Builder {
    config: Config,
    added: Added,
    policies: Vec<AddPolicy>,
}

impl Builder {
    pub(super) fn new(config: Config) -> Self {
        Self { config, added: Added::default(), policies: Vec::new() }
    }

    /// Puts a native policy in the chain, where a plugin file named `<name>.wasm` would stand.
    pub fn policy(mut self, name: &str, policy: impl Policy + 'static) -> Self {
        let name = name.to_owned();
        self.policies.push(Box::new(move |plugins| plugins.add_native(&name, policy)));
        self
    }

    /// Supplies users and groups beyond those of the configuration.
    pub fn directory(mut self, directory: impl Directory) -> Self {
        self.added.source = Some(Arc::new(Outside(directory)));
        self
    }

    /// Loads the plugins and the store, binds the sockets, and serves on the current tokio runtime.
    pub async fn start(self) -> Result<Server, Error> {
        let Self { config, mut added, policies } = self;
        let (mut resolved, config) = super::resolve(config).await?;
        let limits = ConnectionLimits::new(&config.limits, resolved.core.trusted_peers.clone());
        let transports = Transports::bind(&resolved.listeners, limits, resolved.tls)?;
        let admin_socket = config.admin.bind().await?;

        let (policy, files) = (resolved.policy, config.clone());
        #[cfg(feature = "redis")]
        let node = transports.listeners()[0].to_string();
        let Opened {
            store,
            changes,
            plugins,
            decision_log,
            recordings,
            #[cfg(feature = "redis")]
            cluster,
        } = blocking(move || -> Result<_, Error> {
            let location = files.store_location();
            let (store, rows) = location.map(|location| Store::open(location, &files)).transpose()?.unzip();
            let (rows, unusable) =
                (rows.unwrap_or_default(), |cause| Error::Store(shown(location.unwrap_or_default()), cause));
            let changes = rows
                .iter()
                .filter_map(|row| Change::of(row).transpose())
                .collect::<Result<_, _>>()
                .map_err(unusable)?;
            let plugins = Plugins::start(policy)?;
            policies.into_iter().try_for_each(|add| add(&plugins))?;
            let open = |log: LogOptions| {
                DecisionLog::open(log.clone(), &plugins).map_err(|error| Error::File(log.path, error))
            };
            Ok(Opened {
                #[cfg(feature = "redis")]
                cluster: match location.filter(|_| files.is_clustered()) {
                    Some(url) => {
                        let redis = Redis::new(url, &files.domain, files.tls.authorities.as_deref())
                            .map_err(unusable)?;
                        Some(Arc::new(Cluster::join(&redis, node, &plugins, &rows)))
                    }
                    None => None,
                },
                decision_log: files.decision_log.resolve().map(open).transpose()?,
                recordings: Arc::new(Recordings::start(
                    files.network_box.dir.clone(),
                    files.network_box.max_bytes,
                )?),
                store,
                changes,
                plugins,
            })
        })
        .await??;
        let mut presences = Vec::new();
        for change in changes {
            match change {
                Change::Presence(user, part) => presences.push((user, part)),
                Change::Entry(address, entry) => added.entries.extend(entry.map(|entry| (address, entry))),
            }
        }
        added.complete(&mut resolved.directory);

        let (events, watch) = (broadcast::Sender::new(4096), Watch::new(admin_socket.is_some()));
        forward_policy_events(&plugins, &events, &watch);
        let ((notify, notices), (tasks, task_queue)) = (mpsc::channel(65_536), mpsc::channel(256));
        let (plane, workers) =
            Plane::start(resolved.media_address, config.media.ports, recordings.clone(), &notify, &watch)?;
        let shared = Arc::new(Shared {
            factory: resolved.core.conference_factory(),
            media_address: resolved.core.media_address,
            listeners: transports.listeners().to_vec(),
            started_with: config,
            signalling: Remote(tasks),
            added: Mutex::new(added),
            next_hop: Mutex::default(),
            draining: AtomicBool::new(false),
            plugins: plugins.clone(),
            events,
            store,
            watch,
            recordings,
            decision_log,
            #[cfg(feature = "redis")]
            cluster,
        });
        let (next_hop, listeners) = (resolved.core.next_hop.clone(), shared.listeners.clone());
        let mut core = Core::new(
            resolved.core,
            resolved.directory,
            listeners,
            plugins,
            Box::new(plane),
            rand::random(),
            now(),
        );
        presences.into_iter().for_each(|(user, presence)| core.restore(user, presence));
        let signalling =
            tokio::spawn(Signalling::new(core, transports, workers, &shared).run(task_queue, notices));

        #[cfg_attr(not(feature = "console"), expect(unused_mut))]
        let mut admin = JoinSet::new();
        let admin_address = admin_socket.as_ref().and_then(|socket| socket.local_addr().ok());
        #[cfg(feature = "console")]
        admin_socket
            .into_iter()
            .for_each(|socket| drop(admin.spawn(crate::admin::serve(socket, shared.clone()))));
        let server = Server { shared, signalling, admin, admin_address };
        #[cfg(feature = "redis")]
        server.shared.cluster.iter().try_for_each(|cluster| cluster.start(&server.shared))?;
        server.shared.follow_next_hop(next_hop, &server.shared.started_with.sip.dns_servers).await;
        Ok(server)
    }
}

/// What takes the disk, the network or a compiler to get ready.
struct Opened {
    store: Option<Store>,
    changes: Vec<Change>,
    plugins: Plugins,
    decision_log: Option<DecisionLog>,
    recordings: Arc<Recordings>,
    #[cfg(feature = "redis")]
    cluster: Option<Arc<Cluster>>,
}

fn forward_policy_events(plugins: &Plugins, events: &broadcast::Sender<Event>, watch: &Arc<Watch>) {
    // Weak, so that the stream of events ends with the server even if someone keeps the plugins.
    let (for_changes, for_decisions, watch) = (events.downgrade(), events.downgrade(), watch.clone());
    plugins.on_event(move |event| {
        drop(for_changes.upgrade().map(|events| events.send(Event::Plugin(event.clone()))))
    });
    plugins.on_decision(move |decision| {
        watch.decided(decision);
        drop(
            for_decisions
                .upgrade()
                .filter(|events| events.receiver_count() > 0)
                .map(|events| events.send(Event::Decision(decision.clone()))),
        )
    });
}
