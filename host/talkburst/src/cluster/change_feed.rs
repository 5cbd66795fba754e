//! Follows the changes that any node makes, this one included, in the order in which Redis took them. After each break
//! it compares Redis with what the node knows, takes in what is new, and writes back what Redis has lost.

use std::error::Error;
use std::sync::mpsc::SyncSender;
use std::time::Duration;

use super::WeakServer;
use crate::store::redis::{News, Redis, Subscription};
use crate::store::{Row, Store, Table};

const RETRY: Duration = Duration::from_millis(250);
/// How many rows signalling takes at once.
const BATCH: usize = 256;

pub(super) struct ChangeFeed {
    pub node: String,
    pub redis: Redis,
    pub changed_plugins: SyncSender<Row>,
    pub changed_tables: SyncSender<Row>,
}

impl ChangeFeed {
    /// `subscription` was made before the store was read.
    pub fn run(mut self, server: &WeakServer, mut subscription: Option<Subscription>) {
        while server.shared.strong_count() > 0 {
            let current = subscription.take().map_or_else(|| self.catch_up(server), Ok);
            if let Err(cause) = current.and_then(|current| self.listen(server, current)) {
                tracing::debug!("the cluster's changes are not heard: {cause}");
                std::thread::sleep(RETRY);
            }
        }
    }

    fn catch_up(&mut self, server: &WeakServer) -> Result<Subscription, Box<dyn Error>> {
        // First, so that nothing falls between the reading and the listening.
        let subscription = self.redis.subscribe(&self.node)?;
        let (stored, key) = (self.redis.scan()?, self.redis.key("swept"));
        let swept: Option<u64> = self.redis.run(|redis| redis::cmd("GET").arg(&key).query(redis))?;
        let differences = self.redis.ledger().reconcile(stored, swept.unwrap_or(0));
        differences.news.chunks(BATCH).for_each(|rows| self.apply(server, rows));
        // Their files may be lost too.
        let plugins = self.redis.ledger().addresses(Table::Plugins);
        plugins.into_iter().for_each(|address| {
            _ = self.changed_plugins.send(Row { table: Table::Plugins, address, json: None })
        });
        match self.redis.write_back(differences.lost)? {
            0 => {}
            count => tracing::warn!("Redis had lost {count} entries, which this node has written back"),
        }
        server.shared.upgrade().iter().flat_map(|shared| &shared.store).for_each(Store::forget_trouble);
        Ok(subscription)
    }

    fn listen(&self, server: &WeakServer, mut subscription: Subscription) -> Result<(), Box<dyn Error>> {
        while server.shared.strong_count() > 0 {
            let news = match subscription.next()? {
                Some(News::Change(key, version)) => self.redis.ledger().on_heard(key, version),
                Some(News::Beat(now)) if self.redis.ledger().on_beat(now) => {
                    return Err("a change of our own has not come back".into());
                }
                _ => None,
            };
            news.into_iter().for_each(|row| self.apply(server, &[row]));
        }
        Ok(())
    }

    fn apply(&self, server: &WeakServer, rows: &[Row]) {
        for row in rows {
            match row.table {
                Table::Plugins | Table::Overrides => drop(self.changed_plugins.send(row.clone())),
                Table::Lookups => drop(self.changed_tables.send(row.clone())),
                _ => {}
            }
        }
        if let Some(shared) = server.shared.upgrade() {
            server.runtime.block_on(shared.take_in(rows));
        }
    }
}
