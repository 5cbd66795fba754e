//! Backing up and restoring the store of a cluster, each in one transaction.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Backup;
use crate::Config;
use crate::store::redis::{Redis, TABLES, Version};
use crate::store::{Row, SCHEMA_VERSION};

const PATIENCE: Duration = Duration::from_secs(300);
/// The names, after the prefix, of the keys that start with it.
const NAMES: &str = "local names = {}
    for _, key in ipairs(redis.call('KEYS', 'talkburst:*:wasm:*')) do
        if key:sub(1, #ARGV[1]) == ARGV[1] then table.insert(names, key:sub(#ARGV[1] + 1)) end
    end ";
const READ_PLUGINS: &str =
    "for i, name in ipairs(names) do names[i] = {name, redis.call('GET', ARGV[1] .. name)} end return names";
const DELETE_PLUGINS: &str = "for _, name in ipairs(names) do redis.call('DEL', ARGV[1] .. name) end";

pub(super) fn open(url: &str, config: &Config) -> Result<Redis, String> {
    let mut store = Redis::new(url, &config.domain, config.tls.authorities.as_deref())?;
    store.schema().map(|_| store)
}

fn add_script(transaction: &mut redis::Pipeline, store: &Redis, script: &str) {
    transaction.cmd("EVAL").arg([NAMES, script].concat()).arg(0).arg(store.key("wasm:"));
}

pub(super) fn take(store: &mut Redis) -> Result<Backup, String> {
    let (schema, mut transaction) = (store.schema()?, redis::pipe());
    for table in TABLES {
        transaction.atomic().cmd("HGETALL").arg(store.key(table.name()));
    }
    add_script(&mut transaction, store, READ_PLUGINS);
    let read = || -> redis::RedisResult<Backup> {
        let mut replies: Vec<redis::Value> = transaction.query(&mut store.connect(PATIENCE)?)?;
        let mut backup = Backup::default();
        for pair in redis::from_redis_value::<Vec<redis::Value>>(replies.pop().unwrap_or(redis::Value::Nil))?
        {
            backup.plugins.push(redis::from_redis_value(pair)?);
        }
        for (table, reply) in TABLES.into_iter().zip(replies) {
            let rows: BTreeMap<String, String> = redis::from_redis_value(reply)?;
            let row = |(address, stored): (String, String)| Row {
                table,
                address,
                json: Version::of(&stored).json.map(String::from),
            };
            backup.rows.extend(rows.into_iter().map(row).filter(|row| row.json.is_some()));
        }
        Ok(backup)
    };
    read().map_err(|error| format!("Redis: {error}"))?.migrated_from(schema)
}

/// A running node would go on serving what it remembers.
pub(super) fn require_no_node(store: &mut Redis) -> Result<(), String> {
    match store.living_nodes()? {
        0 => Ok(()),
        _ => Err("a node has used it within the last few seconds; stop every server first".into()),
    }
}

pub(super) fn restore(store: &mut Redis, backup: &Backup) -> Result<(), String> {
    let (now, mut transaction) = (store.time()?, redis::pipe());
    transaction.atomic().cmd("DEL").arg(&TABLES.map(|table| store.key(table.name())));
    add_script(&mut transaction, store, DELETE_PLUGINS);
    transaction.cmd("DEL").arg(&["deleted", "identity", "hosts"].map(|name| store.key(name)));
    // A node that was only paused then takes the store as it finds it, and writes nothing back.
    transaction.cmd("MSET").arg(store.key("swept")).arg(now).arg(store.key("version")).arg(SCHEMA_VERSION);
    for Row { table, address, json } in backup.rows.iter().filter(|row| row.json.is_some()) {
        transaction
            .cmd("HSET")
            .arg(store.key(table.name()))
            .arg(address)
            .arg(format!("{now} {}", json.as_deref().unwrap_or_default()));
    }
    for (name, wasm) in &backup.plugins {
        transaction.cmd("SET").arg(store.key(&format!("wasm:{name}"))).arg(wasm);
    }
    store
        .connect(PATIENCE)
        .and_then(|mut redis| transaction.exec(&mut redis))
        .map_err(|error| format!("Redis: {error}"))
}
