//! A running server: the signalling task, and what the handle, the admin API and the cluster all work on.

mod content_servers;
mod directory;
mod next_hop;
mod plugin_jobs;
mod plugin_options;
mod recalling;
mod session_log;
#[cfg(feature = "web")]
mod sign_ins;
mod signalling;
mod start;
mod wake_flag;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use talkburst_poc::Address;
use talkburst_policy::Plugins;
use talkburst_policy::log::DecisionLog;
use talkburst_sip::{Listener, Uri};
use tokio::sync::{Mutex, broadcast, watch};
use tokio::task::{JoinSet, spawn_blocking};
use tokio::time::{sleep, timeout};

pub use self::directory::Directory;
#[cfg(feature = "console")]
pub(crate) use self::directory::{Checked, Written};
pub(crate) use self::directory::{ExternalDirectory, RuntimeEntries, StoredState};
use self::next_hop::NextHop;
pub(crate) use self::plugin_options::PluginOptions;
#[cfg(feature = "redis")]
pub(crate) use self::recalling::call_back;

#[cfg(feature = "web")]
pub(crate) use self::sign_ins::{Key, SignIns, USUAL_INVITATION_LIFE};
pub(crate) use self::signalling::{GroupLocator, Signalling, SignallingHandle};
pub(crate) use self::start::Parts;
use crate::config::Resolved;
use crate::history::History;
use crate::json_log::JsonLog;
use crate::media::recordings::Recordings;
use crate::store::Store;
use crate::tables::StoredTables;
use crate::{Config, Error, Event};

/// How long a start or a reload waits for DNS. The look-up goes on afterwards.
const DNS_TIME: Duration = Duration::from_secs(2);

/// What the radio's threads and the admin port follow of a reload.
#[cfg(any(feature = "console", feature = "web"))]
#[derive(Clone)]
pub(crate) struct Reloaded {
    pub tls: crate::config::Certificates,
    #[cfg_attr(not(feature = "web"), expect(dead_code))]
    pub trusted_peers: Vec<ipnet::IpNet>,
}

pub(crate) struct Shared {
    /// Without its users and groups.
    pub started_with: Config,
    pub listeners: Vec<Listener>,
    pub plugins: Plugins,
    pub plugin_options: Arc<PluginOptions>,
    pub history: Arc<History>,
    session_log: Option<JsonLog>,
    pub tables: Arc<StoredTables>,
    pub signalling: SignallingHandle,
    /// Held for the whole of a change, so that the store and the directory see changes in one order.
    pub added: Mutex<RuntimeEntries>,
    pub store: Option<Store>,
    pub draining: AtomicBool,
    pub decision_log: Option<DecisionLog>,
    pub events: broadcast::Sender<Event>,
    /// Changes whenever a user or a group may have.
    pub directory_edits: watch::Sender<()>,
    #[cfg(any(feature = "console", feature = "web"))]
    pub reloaded: watch::Sender<Reloaded>,
    #[cfg(feature = "web")]
    pub sign_ins: SignIns,
    /// Each user of whom some node has removed a contact.
    #[cfg(feature = "web")]
    pub contacts_removed: broadcast::Sender<Address>,
    /// Where people open the radio, with no slash at the end.
    #[cfg(feature = "web")]
    pub radio_url: Option<String>,
    factory: Address,
    media_address: IpAddr,
    next_hop: Mutex<JoinSet<()>>,
    recordings: Arc<Recordings>,
}

pub(crate) fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// Runs something that compiles or touches the disk, off the async threads.
pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Error> {
    spawn_blocking(work).await.map_err(|error| {
        error.try_into_panic().map_or(Error::Stopped, |panic| std::panic::resume_unwind(panic))
    })
}

impl Shared {
    pub async fn reconfigure(self: &Arc<Self>, config: &Config, resolved: Resolved) -> Result<(), Error> {
        let Resolved { mut core, mut directory, policy, tls, doubts, .. } = resolved;
        doubts.iter().for_each(|doubt| tracing::warn!("{doubt}"));
        for key in self.started_with.fixed_keys_changed_in(config) {
            tracing::warn!("{key} has changed, which takes a restart");
        }
        (core.media_address, core.persistent) = (self.media_address, self.store.is_some());
        core.clustered = self.started_with.is_clustered();
        core.domain = self.factory.domain().to_owned();
        let (next_hop, plugins, mut added) =
            (core.next_hop.clone(), self.plugins.clone(), self.added.lock().await);
        added.complete(&mut directory);
        #[cfg(any(feature = "console", feature = "web"))]
        self.reloaded.send_modify(|reloaded| {
            // These ports go on with TLS until a restart, so they keep their last certificate.
            let acceptor = tls.acceptor.clone().or(reloaded.tls.acceptor.take());
            *reloaded = Reloaded {
                tls: crate::config::Certificates { acceptor, ..tls.clone() },
                trusted_peers: core.trusted_peers.clone(),
            };
        });
        let apply = |signalling: &mut Signalling| {
            (core.msrp_port, core.has_certificate) =
                (signalling.core.config().msrp_port, tls.acceptor.is_some());
            signalling.set_certificates(tls);
            let old = signalling.core.directory().clone();
            signalling.core.reconfigure(core, directory);
            old
        };
        let old = self.signalling.with(apply).await?;
        #[cfg(feature = "web")]
        self.sign_out_removed_users(&old).await;
        drop(added);
        self.directory_edits.send_replace(());
        self.follow_next_hop(next_hop, &config.sip.dns_servers).await;
        // First, since the plugins' new options may count on them.
        let (tables, files) = (self.tables.clone(), config.table_files());
        blocking(move || tables.follow_files(files)).await??;
        let options = self.plugin_options.clone();
        // Freeing a large directory takes long enough to be heard.
        blocking(move || (drop(old), options.reconfigure(&plugins, policy)).1).await?
    }

    /// Refuses new calls, and returns when the live ones have ended.
    pub async fn drain(&self) {
        self.draining.store(true, Relaxed);
        let count = |signalling: &mut Signalling| {
            signalling.core.drain();
            signalling.core.calls_to_drain()
        };
        while self.signalling.with(count).await.is_ok_and(|calls| calls > 0) {
            sleep(Duration::from_millis(50)).await;
        }
    }

    /// Waits up to `patience` for each file that is still being written.
    pub async fn close_files(self: &Arc<Self>, patience: Duration) {
        if let Some(store) = &self.store {
            let _ = timeout(patience, store.close()).await;
        }
        let shared = self.clone();
        let _ = blocking(move || {
            shared.recordings.flush(patience);
            shared.history.flush(patience);
            shared.session_log.iter().for_each(|log| log.flush(patience));
            shared.plugins.wait_for_shadows(patience);
            if let Some(log) = &shared.decision_log {
                log.flush(patience);
            }
        })
        .await;
    }

    pub async fn follow_next_hop(&self, uri: Option<Uri>, dns_servers: &[SocketAddr]) {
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
