//! Follows the changes that any node makes, this one included, in the order in which Redis took them.

use std::collections::HashSet;
use std::sync::mpsc::SyncSender;
use std::time::Duration;

use super::Link;
use crate::store::redis::Redis;
use crate::store::{Backend, Row, Store, Table};

/// Every node's report is announced twice a second, so a longer silence means a dead connection.
const SILENCE: Duration = Duration::from_secs(3);
const RETRY: Duration = Duration::from_millis(250);
/// How many rows signalling takes at once.
const BATCH: usize = 256;

struct Feed<'a> {
    link: &'a Link,
    /// What the store holds, to tell what was deleted while we were not listening.
    known: HashSet<(Table, String)>,
    changed_plugins: SyncSender<String>,
}

pub(super) fn run(
    link: &Link,
    mut redis: Redis,
    known: HashSet<(Table, String)>,
    changed_plugins: SyncSender<String>,
) {
    let mut feed = Feed { link, known, changed_plugins };
    while link.shared.strong_count() > 0 {
        if let Err(cause) = feed.listen(&mut redis) {
            tracing::debug!("the cluster's changes are not heard: {cause}");
            std::thread::sleep(RETRY);
        }
    }
}

impl Feed<'_> {
    fn listen(&mut self, redis: &mut Redis) -> Result<(), Box<dyn std::error::Error>> {
        let mut connection = redis.connect(SILENCE)?;
        let mut changes = connection.as_pubsub();
        // First, so that nothing falls between the reading and the listening.
        changes.subscribe(redis.key("changes"))?;
        let (was_emptied, mut rows) = (redis.check_version()?, redis.read()?);
        let present: HashSet<_> = rows.iter().map(|row| (row.table, row.address.clone())).collect();
        let gone = std::mem::take(&mut self.known).into_iter().filter(|key| !present.contains(key));
        if was_emptied {
            tracing::error!("Redis has lost its data; this node serves what it remembers");
        } else {
            rows.extend(gone.map(|(table, address)| Row { table, address, json: None }));
        }
        rows.chunks(BATCH).for_each(|rows| self.apply(rows));
        self.link.shared.upgrade().iter().flat_map(|shared| &shared.store).for_each(Store::forget_trouble);
        while self.link.shared.strong_count() > 0 {
            if let Ok(row) = serde_json::from_slice(changes.get_message()?.get_payload_bytes()) {
                self.apply(&[row]);
            }
        }
        Ok(())
    }

    fn apply(&mut self, rows: &[Row]) {
        for Row { table, address, json } in rows {
            let key = (*table, address.clone());
            let _ = if json.is_some() { self.known.insert(key) } else { self.known.remove(&key) };
            if *table == Table::Plugins {
                let _ = self.changed_plugins.send(address.clone());
            }
        }
        if let Some(shared) = self.link.shared.upgrade() {
            self.link.runtime.block_on(shared.take_in(rows));
        }
    }
}
