//! Several nodes on one Redis. Each holds all of the store in memory, and Redis tells it of changes.

mod change_feed;
mod leases;
mod plugins;
mod recalls;
mod records;

use std::sync::mpsc::{SyncSender, sync_channel};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use serde_json::Value;
use talkburst_poc::{Address, Host, Parked, Recall, SessionId};
use talkburst_policy::Plugins;
use talkburst_sip::Listener;
use tokio::runtime::Handle;
use tokio::sync::oneshot;

use self::change_feed::ChangeFeed;
use self::leases::{Job, Leases, Unrecorded};
pub(crate) use self::plugins::SharedPlugins;
use crate::server::{GroupLocator, PluginOptions, Shared};
use crate::store::redis::{Redis, Subscription};
use crate::store::{Backend, Row, Table};
use crate::tables::StoredTables;
use crate::{Config, Error};

/// Calls that may wait for Redis at once. Any more are hosted here.
const QUEUE: usize = 16_384;

type Run = Box<dyn FnOnce(WeakServer) + Send>;

/// What the cluster's threads have of the server. They end when it has gone.
#[derive(Clone)]
struct WeakServer {
    shared: Weak<Shared>,
    runtime: Handle,
}

#[derive(Default)]
pub(crate) struct ClusterStatus {
    /// What each living node last said of itself.
    pub nodes: Vec<Value>,
    /// Why Redis cannot be used.
    pub trouble: Option<String>,
}

pub(crate) struct Cluster {
    #[cfg(feature = "console")]
    pub plugins: Arc<SharedPlugins>,
    pub status: Arc<Mutex<ClusterStatus>>,
    jobs: SyncSender<Job>,
    records: Unrecorded,
    threads: Mutex<Vec<(&'static str, Run)>>,
}

/// A node that listens for changes, and has yet to read the store. In that order it misses none.
pub(crate) struct Joining {
    redis: Redis,

    /// Without one, the change feed subscribes later and reads the store again.
    subscription: Option<Subscription>,
}

impl Joining {
    /// `None` outside a cluster. It blocks.
    pub fn subscribe(config: &Config, node: Listener) -> Result<Option<Self>, String> {
        let Some(url) = config.store_location().filter(|_| config.is_clustered()) else { return Ok(None) };
        let redis = Redis::new(url, &config.domain, config.tls.authorities.as_deref())?;
        Ok(Some(Self { subscription: redis.subscribe(&node.to_string()).ok(), redis }))
    }

    pub fn backend(&self) -> Box<dyn Backend> {
        Box::new(self.redis.clone())
    }

    /// Loads the shared plugins among `rows`. It blocks.
    pub fn join(
        self,
        node: Listener,
        plugins: &Plugins,
        (options, tables): (Arc<PluginOptions>, &Arc<StoredTables>),
        rows: &[Row],
    ) -> Cluster {
        let Self { redis, subscription } = self;
        let shared_plugins = Arc::new(SharedPlugins::new(redis.clone(), plugins.clone()));
        rows.iter()
            .filter(|row| row.table == Table::Plugins)
            .for_each(|row| shared_plugins.follow(&row.address));

        let (status, (jobs, queue), (changed, names)) =
            (Arc::default(), sync_channel(QUEUE), sync_channel::<Row>(1024));
        let records = Unrecorded::default();
        let (leases, follower) = (
            Leases::new(
                redis.clone(),
                node.to_string(),
                Arc::clone(&status),
                jobs.clone(),
                Arc::clone(&records),
            ),
            shared_plugins.clone(),
        );
        let ((changed_tables, table_rows), tables) = (sync_channel(1024), tables.clone());
        let feed = ChangeFeed { node: node.to_string(), redis, changed_plugins: changed, changed_tables };
        let threads: Vec<(_, Run)> = vec![
            ("cluster-leases", Box::new(move |server| leases.run(&server, &queue))),
            ("cluster-feed", Box::new(move |server| feed.run(&server, subscription))),
            // These two are apart from the feed, so that a long compile or a large table does not hold up registrations.
            ("cluster-tables", Box::new(move |_| tables.follow_feed(&table_rows))),
            ("cluster-plugins", Box::new(move |_| follower.follow_feed(&names, &options))),
        ];
        Cluster {
            #[cfg(feature = "console")]
            plugins: shared_plugins,
            status,
            jobs,
            records,
            threads: threads.into(),
        }
    }
}

impl Cluster {
    pub fn start(&self, shared: &Arc<Shared>) -> Result<(), Error> {
        for (name, run) in self.threads.lock().drain(..) {
            let server = WeakServer { shared: Arc::downgrade(shared), runtime: Handle::current() };
            std::thread::Builder::new()
                .name(name.into())
                .spawn(move || run(server))
                .map_err(Error::Thread)?;
        }
        Ok(())
    }

    /// Returns whether Redis has the records of this node's sessions.
    pub async fn save_records(&self) -> bool {
        let (done, saved) = oneshot::channel();
        let _ = self.jobs.try_send(Job::Save(done));
        saved.await.unwrap_or(false)
    }

    /// Makes this node the host of a group, unless another is.
    #[cfg(feature = "console")]
    pub async fn host(&self, group: Address) -> Host {
        let (found, host) = oneshot::channel();
        let _ = self.jobs.try_send(Job::Host(group, found));
        host.await.unwrap_or(Host::Here)
    }

    /// Gives up this node's groups, so that the others need not wait for their leases to run out.
    pub async fn leave(&self) {
        let (done, left) = oneshot::channel();
        let _ = self.jobs.try_send(Job::Leave(done));
        let _ = left.await;
    }
}

impl GroupLocator for Cluster {
    fn record(&self, changes: Vec<(SessionId, Option<Recall>)>) {
        // They must not be dropped as a look-up may be, so they wait beside the queue.
        if !changes.is_empty() {
            self.records.lock().extend(changes);
            let _ = self.jobs.try_send(Job::Record);
        }
    }

    fn locate(&self, parked: Parked, group: Address, may_host: bool) -> Option<Host> {
        let is_asked = self.status.lock().trouble.is_none()
            && self.jobs.try_send(Job::Locate(parked, group, may_host)).is_ok();
        (!is_asked).then_some(leases::unasked(may_host))
    }
}
