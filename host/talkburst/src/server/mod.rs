//! A running server, and the handle to it.

mod bell;
mod builder;
mod next_hop;
mod people;
mod probe;
mod signalling;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use talkburst_poc::Address;
use talkburst_policy::Plugins;
use talkburst_policy::log::DecisionLog;
use talkburst_sip::{Listener, Uri};
use tokio::sync::{Mutex, broadcast};
use tokio::task::{JoinHandle, JoinSet, spawn_blocking};
use tokio::time::{sleep, timeout};

pub use self::builder::Builder;
use self::next_hop::NextHop;
use self::people::Added;
pub use self::people::Directory;
use self::signalling::{Remote, Signalling};
use crate::config::{Group, Resolved, User};
use crate::media::recordings::Recordings;
use crate::store::{Store, Table};
use crate::watch::Watch;
use crate::{Config, Error, Event, Events};

/// How long a shutdown waits for each file that is still being written.
const FLUSH_TIME: Duration = Duration::from_secs(2);
/// How long a start or a reload waits for DNS. The look-up goes on afterwards.
const DNS_TIME: Duration = Duration::from_secs(2);

/// A running server. Dropping it stops the server at once; [`Server::shutdown`] hangs up first.
pub struct Server {
    shared: Arc<Shared>,
    signalling: JoinHandle<()>,
    admin: JoinSet<()>,
    admin_address: Option<SocketAddr>,
}

/// What the handle and the admin API both work on.
pub(crate) struct Shared {
    /// Without its users and groups.
    pub started_with: Config,
    pub listeners: Vec<Listener>,
    pub plugins: Plugins,
    pub signalling: Remote,
    /// Held for the whole of a change, so that the store and the directory see changes in one order.
    pub added: Mutex<Added>,
    pub store: Option<Store>,
    pub watch: Arc<Watch>,
    pub draining: AtomicBool,
    pub decision_log: Option<DecisionLog>,
    #[cfg(feature = "redis")]
    pub cluster: Option<Arc<crate::cluster::Cluster>>,
    factory: Address,
    media_address: IpAddr,
    next_hop: Mutex<JoinSet<()>>,
    events: broadcast::Sender<Event>,
    recordings: Arc<Recordings>,
}

/// Runs something that compiles or touches the disk, off the async threads.
pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Error> {
    spawn_blocking(work).await.map_err(|error| {
        error.try_into_panic().map_or(Error::Stopped, |panic| std::panic::resume_unwind(panic))
    })
}

/// Returns the configuration too, without its users and groups.
async fn resolve(config: Config) -> Result<(Resolved, Config), Error> {
    let (resolved, config) = blocking(move || {
        let resolved = config.resolve().map(|resolved| (resolved.doubts(), resolved));
        (resolved, Config { users: Vec::new(), groups: Vec::new(), ..config })
    })
    .await?;
    let (doubts, resolved) = resolved?;
    doubts.iter().for_each(|doubt| tracing::warn!("{doubt}"));
    Ok((resolved, config))
}

impl Server {
    /// Loads the plugins and the store, binds the sockets, and serves on the current tokio runtime.
    pub async fn start(config: Config) -> Result<Self, Error> {
        Self::builder(config).start().await
    }

    /// For a server with native policies or a directory of your own.
    pub fn builder(config: Config) -> Builder {
        Builder::new(config)
    }

    /// Where SIP is served, such as `udp://127.0.0.1:5060`, with the ports that were really bound.
    pub fn listeners(&self) -> Vec<String> {
        self.shared.listeners.iter().map(Listener::to_string).collect()
    }

    /// The address of the first listener.
    pub fn sip_address(&self) -> SocketAddr {
        self.shared.listeners[0].address
    }

    /// Where the admin API and the console are served, if they are.
    pub fn admin_address(&self) -> Option<SocketAddr> {
        self.admin_address
    }

    /// What happens from now on.
    pub fn events(&self) -> Events {
        Events(self.shared.events.subscribe())
    }

    /// The server's plugins. Their methods that compile will block; [`Server::load_plugin`] does not.
    pub fn plugins(&self) -> &Plugins {
        &self.shared.plugins
    }

    /// Compiles a plugin and puts it in the chain. On an error, the version before it goes on serving.
    pub async fn load_plugin(&self, name: &str, wasm: impl Into<Vec<u8>>) -> Result<(), Error> {
        let (plugins, name, wasm) = (self.plugins().clone(), name.to_owned(), wasm.into());
        Ok(blocking(move || plugins.load(&name, &wasm)).await??)
    }

    /// Takes a plugin or a native policy out of the chain.
    pub fn remove_plugin(&self, name: &str) -> Result<(), Error> {
        Ok(self.plugins().remove(name)?)
    }

    /// Adds or replaces a user, and keeps it in the store. A change to a user of the configuration lasts
    /// only until that is loaded again.
    pub async fn put_user(&self, user: User) -> Result<(), Error> {
        self.shared.put_user(user).await
    }

    /// Adds or replaces a group, as [`Server::put_user`] does a user. A live session keeps the group that it had.
    pub async fn put_group(&self, group: Group) -> Result<(), Error> {
        self.shared.put_group(group).await
    }

    /// Removes a user and its registrations. Returns whether there was one.
    pub async fn remove_user(&self, address: &str) -> Result<bool, Error> {
        self.shared.remove(Table::Users, address).await
    }

    /// Returns whether there was such a group.
    pub async fn remove_group(&self, address: &str) -> Result<bool, Error> {
        self.shared.remove(Table::Groups, address).await
    }

    /// Applies a new configuration with calls up, and reads its certificates and documents again.
    /// If it is not valid, the old one stays.
    ///
    /// Sockets, files and connection limits are set at the start; a change to those is logged, and waits for a restart.
    pub async fn reload(&self, config: Config) -> Result<(), Error> {
        let (Resolved { mut core, mut directory, policy, tls, .. }, config) = resolve(config).await?;
        let shared = &self.shared;
        for key in shared.started_with.fixed_keys_changed_in(&config) {
            tracing::warn!("{key} has changed, which takes a restart");
        }
        (core.media_address, core.persistent) = (shared.media_address, shared.store.is_some());
        core.clustered = shared.started_with.is_clustered();
        core.domain = shared.factory.domain().to_owned();
        let (next_hop, plugins, mut added) =
            (core.next_hop.clone(), shared.plugins.clone(), shared.added.lock().await);
        added.complete(&mut directory);
        let apply = |signalling: &mut Signalling| {
            signalling.transports.tls = tls;
            let old = signalling.core.directory().clone();
            signalling.core.reconfigure(core, directory);
            old
        };
        let old = shared.signalling.with(apply).await?;
        drop(added);
        shared.follow_next_hop(next_hop, &config.sip.dns_servers).await;
        // Freeing a large directory takes long enough to be heard.
        Ok(blocking(move || (drop(old), plugins.reconfigure(policy)).1).await??)
    }

    /// Refuses new calls with 503 from now on, and waits up to `patience` for the live ones to end.
    pub async fn drain(&self, patience: Duration) {
        self.shared.draining.store(true, Relaxed);
        let count = |signalling: &mut Signalling| {
            signalling.core.drain();
            signalling.core.calls()
        };
        let _ = timeout(patience, async {
            while self.shared.signalling.with(count).await.is_ok_and(|calls| calls > 0) {
                sleep(Duration::from_millis(50)).await;
            }
        })
        .await;
    }

    /// Hangs up every call, closes the sockets, and finishes the files that are being written.
    pub async fn shutdown(mut self) {
        let _ = self.shared.signalling.with(Signalling::stop).await;
        #[cfg(feature = "redis")]
        if let Some(cluster) = &self.shared.cluster {
            let _ = timeout(FLUSH_TIME, cluster.leave()).await;
        }
        let _ = (&mut self.signalling).await;
        self.admin.shutdown().await;
        let shared = self.shared.clone();
        if let Some(store) = &shared.store {
            let _ = timeout(FLUSH_TIME, store.close()).await;
        }
        let _ = blocking(move || {
            shared.recordings.flush(FLUSH_TIME);
            shared.decision_log.iter().for_each(|log| log.flush(FLUSH_TIME));
        })
        .await;
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.signalling.abort();
    }
}

impl Shared {
    async fn follow_next_hop(&self, uri: Option<Uri>, dns_servers: &[SocketAddr]) {
        let mut follower = self.next_hop.lock().await;
        follower.shutdown().await;
        let Some(uri) = uri.filter(|uri| uri.socket_address().is_none()) else { return };
        let transports = self.listeners.iter().map(|listener| listener.transport).collect();
        match NextHop::new(uri, transports, dns_servers) {
            Ok(mut hop) => {
                let signalling = self.signalling.clone();
                let is_late = timeout(DNS_TIME, hop.refresh(&signalling)).await.is_err();
                follower.spawn(async move {
                    if is_late {
                        hop.refresh(&signalling).await;
                    }
                    hop.follow(signalling).await;
                });
            }
            Err(cause) => tracing::error!("the next hop cannot be looked up: {cause}"),
        }
    }
}
