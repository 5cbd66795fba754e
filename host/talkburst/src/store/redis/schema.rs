//! The version of a cluster's store, and the step from an earlier one.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::Redis;
use crate::store::migration::{CHANGED, from_schema_1};
use crate::store::{Row, SCHEMA_VERSION, other_version};

const PATIENCE: Duration = Duration::from_secs(300);
/// A node reports twice a second, and counts as alive for three.
const COUNT_NODES: &str = "return redis.call('ZCOUNT', KEYS[1], (redis.call('TIME')[1] - 3) * 1000, '+inf')";
const LAST_REPORT: Duration = Duration::from_secs(5);

impl Redis {
    /// Marks a new store with our version.
    pub fn schema(&mut self) -> Result<i64, String> {
        let key = self.key("version");
        match self.run(|redis| redis::cmd("GET").arg(&key).query(redis))? {
            None => self
                .run(|redis| redis::cmd("SETNX").arg(&key).arg(SCHEMA_VERSION).exec(redis))
                .map(|()| SCHEMA_VERSION),
            Some(known @ 1..=SCHEMA_VERSION) => Ok(known),
            Some(other) => Err(other_version(other)),
        }
    }

    pub fn living_nodes(&mut self) -> Result<u32, String> {
        let key = self.key("nodes-seen");
        self.run(|redis| redis::cmd("EVAL").arg(COUNT_NODES).arg(1).arg(&key).query(redis))
    }

    /// Nodes that start together may all try it, and one succeeds.
    pub(super) fn migrate(&mut self) -> Result<(), String> {
        let end = Instant::now() + LAST_REPORT;
        while self.schema()? < SCHEMA_VERSION {
            if self.living_nodes()? == 0 {
                self.convert().map_err(|error| {
                    format!("it cannot be brought to schema {SCHEMA_VERSION}, and is left as it is: {error}")
                })?;
            } else if Instant::now() < end {
                std::thread::sleep(Duration::from_millis(100));
            } else if self.schema()? < SCHEMA_VERSION {
                return Err(format!(
                    "a node of an earlier release is using it, and could not read schema {SCHEMA_VERSION}; stop every such node first"
                ));
            }
        }
        Ok(())
    }

    /// One transaction, which does nothing if another has come between.
    fn convert(&self) -> Result<(), Box<dyn std::error::Error>> {
        let (redis, keys, version) =
            (&mut self.connect(PATIENCE)?, CHANGED.map(|table| self.key(table.name())), self.key("version"));
        redis::cmd("WATCH").arg(&version).arg(&keys).exec(redis)?;
        let mut old = Vec::new();
        // Read as one, so that another node's conversion cannot fall between.
        let script = "return {redis.call('GET', KEYS[1]), redis.call('HGETALL', KEYS[2]), redis.call('HGETALL', KEYS[3])}";
        type Lists = BTreeMap<String, String>;
        let (found, contacts, settings): (i64, Lists, Lists) =
            redis::cmd("EVAL").arg(script).arg(3).arg(&version).arg(&keys).query(redis)?;
        if found != 1 {
            return Ok(());
        }
        for (table, lists) in CHANGED.into_iter().zip([contacts, settings]) {
            old.extend(lists.into_iter().map(|(address, json)| Row { table, address, json: Some(json) }));
        }
        let mut transaction = redis::pipe();
        transaction.atomic().cmd("DEL").arg(&keys).cmd("SET").arg(&version).arg(SCHEMA_VERSION);
        for Row { table, address, json } in from_schema_1(old)? {
            transaction.cmd("HSET").arg(self.key(table.name())).arg(address).arg(json);
        }
        Ok(transaction.exec(redis)?)
    }
}
