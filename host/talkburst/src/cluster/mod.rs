//! Several nodes on one Redis. Each holds all of the store in memory, and Redis tells it of changes.

mod feed;
mod leases;
mod plugins;

use std::collections::HashSet;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use serde_json::Value;
use talkburst_poc::{Address, Host, Parked};
use talkburst_policy::Plugins;
use tokio::runtime::Handle;
use tokio::sync::oneshot;

use self::leases::{Job, Leases};
pub(crate) use self::plugins::SharedPlugins;
use crate::Error;
use crate::server::Shared;
use crate::store::redis::Redis;
use crate::store::{Row, Table};

/// Calls that may wait for Redis at once. Any more are hosted here.
const QUEUE: usize = 16_384;

type Run = Box<dyn FnOnce(Link) + Send>;

/// What the cluster's threads have of the server. They end when it has gone.
#[derive(Clone)]
struct Link {
    shared: Weak<Shared>,
    runtime: Handle,
}

#[derive(Default)]
pub(crate) struct View {
    /// What each living node last said of itself.
    pub nodes: Vec<Value>,
    /// Why Redis cannot be used.
    pub trouble: Option<String>,
}

pub(crate) struct Cluster {
    #[cfg(feature = "console")]
    pub plugins: Arc<SharedPlugins>,
    pub view: Arc<Mutex<View>>,
    jobs: SyncSender<Job>,
    threads: Mutex<Vec<(&'static str, Run)>>,
}

impl Cluster {
    /// Loads the shared plugins among `rows`. It blocks.
    pub fn join(redis: &Redis, node: String, plugins: &Plugins, rows: &[Row]) -> Self {
        let shared_plugins = Arc::new(SharedPlugins::new(redis.clone(), plugins.clone()));
        rows.iter()
            .filter(|row| row.table == Table::Plugins)
            .for_each(|row| shared_plugins.follow(&row.address));
        let known: HashSet<_> = rows.iter().map(|row| (row.table, row.address.clone())).collect();
        let (view, (jobs, queue), (changed, names)) =
            (Arc::default(), sync_channel(QUEUE), sync_channel::<String>(1024));
        let (leases, redis, follower) =
            (Leases::new(redis.clone(), node, Arc::clone(&view)), redis.clone(), shared_plugins.clone());
        let threads: Vec<(_, Run)> = vec![
            ("cluster-leases", Box::new(move |link| leases.run(&link, &queue))),
            ("cluster-feed", Box::new(move |link| feed::run(&link, redis, known, changed))),
            // Apart from the feed, so that a long compile does not hold up registrations.
            ("cluster-plugins", Box::new(move |_| names.iter().for_each(|name| follower.follow(&name)))),
        ];
        Self {
            #[cfg(feature = "console")]
            plugins: shared_plugins,
            view,
            jobs,
            threads: threads.into(),
        }
    }

    pub fn start(&self, shared: &Arc<Shared>) -> Result<(), Error> {
        for (name, run) in self.threads.lock().drain(..) {
            let link = Link { shared: Arc::downgrade(shared), runtime: Handle::current() };
            std::thread::Builder::new().name(name.into()).spawn(move || run(link)).map_err(Error::Thread)?;
        }
        Ok(())
    }

    /// Never waits. Returns the answer if there is one at once; otherwise `Core::located` follows.
    pub fn locate(&self, parked: Parked, group: Address, may_host: bool) -> Option<Host> {
        let is_asked = self.view.lock().trouble.is_none()
            && self.jobs.try_send(Job::Locate(parked, group, may_host)).is_ok();
        (!is_asked).then_some(leases::unasked(may_host))
    }

    /// Gives up this node's groups, so that the others need not wait for their leases to run out.
    pub async fn leave(&self) {
        let (done, left) = oneshot::channel();
        let _ = self.jobs.try_send(Job::Leave(done));
        let _ = left.await;
    }
}
