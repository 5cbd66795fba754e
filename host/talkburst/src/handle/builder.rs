//! Opens what a server needs, and starts it with its admin API and its part in a cluster.

use std::net::SocketAddr;
use std::sync::Arc;

use talkburst_policy::log::{DecisionLog, LogOptions};
use talkburst_policy::{Plugins, Policy, PolicyError, PolicyOptions};
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use super::Server;
#[cfg(feature = "console")]
use crate::admin::{self, Api, Collector};
#[cfg(feature = "redis")]
use crate::cluster::{Cluster, Joining};
use crate::config::{Resolved, SessionLog, without_password};
use crate::history::History;
use crate::json_log::JsonLog;
use crate::media::recordings::Recordings;
use crate::monitor::Monitor;
use crate::server::{
    Directory, ExternalDirectory, Parts, PluginOptions, RuntimeEntries, StoredState, blocking,
};
use crate::store::Store;
use crate::store::session::LeftSessions;
use crate::tables::StoredTables;
use crate::transport::{ConnectionLimits, Transports};
#[cfg(feature = "web")]
use crate::web::{Web, WebPorts};
use crate::{Config, Error};

type AddPolicy = Box<dyn FnOnce(&Plugins) -> Result<(), PolicyError> + Send>;

/// What must be in place before a server takes its first request. See [`Server::builder`].
#[must_use]
pub struct Builder {
    config: Config,
    added: RuntimeEntries,
    policies: Vec<AddPolicy>,
}

impl Builder {
    pub(super) fn new(config: Config) -> Self {
        Self { config, added: RuntimeEntries::default(), policies: Vec::new() }
    }

    /// Puts a native policy in the chain, where a plugin file named `<name>.wasm` would stand.
    pub fn policy(mut self, name: &str, policy: impl Policy + 'static) -> Self {
        let name = name.to_owned();
        self.policies.push(Box::new(move |plugins| plugins.add_native(&name, policy)));
        self
    }

    /// Supplies users and groups beyond those of the configuration.
    pub fn directory(mut self, directory: impl Directory) -> Self {
        self.added.source = Some(Arc::new(ExternalDirectory(directory)));
        self
    }

    /// Loads the plugins and the store, binds the sockets, and serves on the current tokio runtime.
    pub async fn start(self) -> Result<Server, Error> {
        let (config, resolved) = super::resolve(self.config).await?;
        Self { config, ..self }.start_resolved(resolved).await
    }

    /// The same, for a configuration that has been resolved already.
    pub(crate) async fn start_resolved(self, resolved: Resolved) -> Result<Server, Error> {
        let Self { config, added, policies } = self;
        resolved.doubts.iter().for_each(|doubt| tracing::warn!("{doubt}"));
        let limits = ConnectionLimits::new(&config.limits, resolved.core.trusted_peers.clone());
        let transports = Transports::bind(&resolved.listeners, limits, resolved.tls.clone())?;
        let admin_socket = match config.admin.address()? {
            Some(address) => Some(bind_admin(address).await?),
            None => None,
        };
        #[cfg(feature = "web")]
        let web_ports = WebPorts::bind(&config)?;
        let (files, policy) = (config.clone(), resolved.policy.clone());
        let opened = blocking(move || Opened::open(&files, policy, policies, transports)).await??;

        #[cfg(feature = "web")]
        let mut opened = opened;
        #[cfg(feature = "web")]
        {
            opened.parts.radio_url = web_ports
                .as_ref()
                .map(|ports| ports.url.clone())
                .or(config.web.origin()?.map(|(url, _)| url));
        }
        let monitor: Arc<dyn Monitor> = Arc::new(());
        #[cfg(feature = "console")]
        let admin_monitor = Arc::<Collector>::default();
        #[cfg(feature = "console")]
        let monitor = if admin_socket.is_some() { admin_monitor.clone() } else { monitor };
        let next_hop = resolved.core.next_hop.clone();
        let started = opened.parts.start(config, resolved, added, monitor)?;
        #[cfg_attr(not(any(feature = "console", feature = "web")), expect(unused_mut))]
        let mut server = Server {
            shared: started.shared,
            signalling: started.signalling,
            #[cfg(feature = "web")]
            web: None,
            admin: JoinSet::new(),
            admin_address: admin_socket.as_ref().and_then(|socket| socket.local_addr().ok()),
            #[cfg(feature = "redis")]
            cluster: opened.cluster,
        };
        #[cfg(feature = "web")]
        if let Some((web_ports, gateway_ports)) = web_ports.zip(started.gateway_ports) {
            server.web = Some(Web::start(&server.shared, web_ports, gateway_ports).await?);
        }
        #[cfg(feature = "console")]
        if let Some(socket) = admin_socket {
            let api = Api::new(server.shared.clone(), admin_monitor)?;
            #[cfg(feature = "redis")]
            let api = api.with_cluster(server.cluster.clone());
            server.admin.spawn(admin::serve(socket, api));
        }
        // Before any session is called back, since some of its people may be behind the next hop.
        server.shared.follow_next_hop(next_hop, &server.shared.started_with.sip.dns_servers).await;
        #[cfg(feature = "redis")]
        if let Some(cluster) = &server.cluster {
            cluster.start(&server.shared)?;
        }
        server.shared.call_back(opened.left).await?;
        Ok(server)
    }
}

async fn bind_admin(address: SocketAddr) -> Result<TcpListener, Error> {
    TcpListener::bind(address)
        .await
        .map_err(|error| Error::Listen(format!("the admin address {address}"), error))
}

struct Opened {
    parts: Parts,
    left: LeftSessions,
    #[cfg(feature = "redis")]
    cluster: Option<Arc<Cluster>>,
}

impl Opened {
    /// It blocks.
    fn open(
        config: &Config,
        policy: PolicyOptions,
        native: Vec<AddPolicy>,
        transports: Transports,
    ) -> Result<Self, Error> {
        let location = config.store_location();
        let unusable = |cause| Error::Store(without_password(location.unwrap_or_default()), cause);
        #[cfg(feature = "redis")]
        let joining = Joining::subscribe(config, transports.listeners()[0]).map_err(unusable)?;
        #[cfg(feature = "redis")]
        let of_cluster = joining.as_ref().map(Joining::backend);
        #[cfg(not(feature = "redis"))]
        let of_cluster = None;
        let (store, rows) =
            location.map(|location| Store::open(location, config, of_cluster)).transpose()?.unzip();
        let rows = rows.unwrap_or_default();
        let stored = StoredState::read(&rows).map_err(unusable)?;
        let left = LeftSessions::among(&rows);
        let (plugin_options, policy) = PluginOptions::open(policy, store.clone(), &rows).map_err(unusable)?;
        let (plugin_options, plugins) = (Arc::new(plugin_options), Plugins::start(policy)?);
        native.into_iter().try_for_each(|add| add(&plugins))?;
        let tables = StoredTables::open(plugins.tables(), store.clone(), &rows, config)?;
        #[cfg(feature = "redis")]
        let cluster = joining.map(|joining| {
            Arc::new(joining.join(
                transports.listeners()[0],
                &plugins,
                (plugin_options.clone(), &tables),
                &rows,
            ))
        });
        let open_log = |log: LogOptions| {
            DecisionLog::open(log.clone(), &plugins).map_err(|error| Error::File(log.path, error))
        };
        let decision_log = config.decision_log.resolve().map(open_log).transpose()?;
        let history = Arc::new(History::start(config.history.clone())?);
        let to_history = history.clone();
        let recordings = Recordings::start(
            config.network_box.dir.clone(),
            config.network_box.max_bytes,
            Box::new(move |burst| to_history.add_burst(burst)),
        )?
        .into();
        let SessionLog { path, max_bytes, keep } = &config.session_log;
        let session_log =
            path.as_ref().map(|path| JsonLog::open("session log", path, *max_bytes, *keep)).transpose()?;
        let parts = Parts {
            transports,
            store,
            stored,
            plugins,
            plugin_options,
            history,
            session_log,
            tables,
            decision_log,
            recordings,
            locator: None,
            #[cfg(feature = "web")]
            radio_url: None,
        };
        #[cfg(feature = "redis")]
        let parts = Parts { locator: cluster.clone().map(|cluster| cluster as _), ..parts };
        Ok(Self {
            parts,
            left,
            #[cfg(feature = "redis")]
            cluster,
        })
    }
}
