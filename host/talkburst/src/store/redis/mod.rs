//! The store in Redis: a hash for each table, and a channel on which every node hears of each change.
//!
//! Each value starts with a stamp that orders the changes to its address, and a deletion stays for an hour as a stamp
//! alone. So a node can tell what Redis has lost from what was deleted, and can write it back.

mod connection;
mod ledger;
mod schema;
mod sentinels;
mod subscription;

use std::collections::HashMap;

pub(crate) use self::connection::Redis;
pub(crate) use self::ledger::{Key, Stamp, Version};
pub(crate) use self::subscription::{News, Subscription};
use super::{Backend, Guard, Row, Table, Write};

pub(super) const TABLES: [Table; 10] = [
    Table::Users,
    Table::Groups,
    Table::Contacts,
    Table::Settings,
    Table::Plugins,
    Table::Invitations,
    Table::Radios,
    Table::Positions,
    Table::Lookups,
    Table::Overrides,
];

/// A write that has lain this long in a socket has been given up by its node, and might overwrite a later one.
const DEADLINE_MICROSECONDS: u64 = 1_000_000;
/// How much is written back at once, so that Redis is not kept from other nodes.
const BYTES_AT_ONCE: usize = 256 * 1024;

/// Takes the prefix, the channel and the deadline, and then six values for each row. `seen` is the stamp that the node
/// knows for the address, or -1. A guard does not count where Redis knows less than that. Returns each new stamp, or -1.
const WRITE: &str = "local time = redis.call('TIME')
    local now, stamps = time[1] * 1000000 + time[2], {}
    if now > tonumber(ARGV[3]) then return redis.error_reply('ERR the change came too late, and was not made') end
    for i = 4, #ARGV, 6 do
        local name, address, json, seen, guard, text = unpack(ARGV, i, i + 5)
        local stored, stamp, held, new = redis.call('HGET', ARGV[1] .. name, address), -1, '', -1
        if stored then
            stamp, held = stored:match('^(%d*) ?(.*)$')
            stamp = tonumber(stamp) or 0
        end
        seen = tonumber(seen)
        if guard == 'back' then
            if stamp < seen then new = seen end
        elseif guard == 'none' or stamp < seen or (guard == 'is' and held == text) or (guard == 'holds' and held:find(text, 1, true)) then
            new = math.max(now, stamp + 1, seen + 1)
        end
        if new >= 0 then
            local written = string.format('%.0f', new)
            redis.call('HSET', ARGV[1] .. name, address, written .. ' ' .. json)
            if json == '' then redis.call('ZADD', ARGV[1] .. 'deleted', written, name .. ' ' .. address) end
            redis.call('PUBLISH', ARGV[2], table.concat({name, written, #address, address .. json}, ' '))
        end
        table.insert(stamps, new)
    end
    return stamps";

/// Takes the prefix, and the greatest age and number of deletions. Forgets some older deletions, and notes the newest of those in `swept`.
const SWEEP: &str = "local time = redis.call('TIME')
    local deleted = ARGV[1] .. 'deleted'
    local old = redis.call('ZCOUNT', deleted, 0, string.format('%.0f', time[1] * 1000000 - ARGV[2]))
    local count = math.min(5000, math.max(old, redis.call('ZCARD', deleted) - ARGV[3]))
    for _, member in ipairs(count > 0 and redis.call('ZRANGE', deleted, 0, count - 1) or {}) do
        local name, address = member:match('^(%a+) (.*)$')
        local stamp = (redis.call('HGET', ARGV[1] .. name, address) or ''):match('^(%d+) $')
        if stamp then
            redis.call('HDEL', ARGV[1] .. name, address)
            if tonumber(stamp) > tonumber(redis.call('GET', ARGV[1] .. 'swept') or 0) then redis.call('SET', ARGV[1] .. 'swept', stamp) end
        end
        redis.call('ZREM', deleted, member)
    end";

type Arguments<'a> = (&'a str, &'a str, &'a str, i64, &'a str, &'a str);

impl Redis {
    /// Every row, and every recent deletion. What changes meanwhile may be missed, so a subscription must come first.
    pub fn scan(&mut self) -> Result<Vec<(Key, Version)>, String> {
        self.migrate()?;
        let mut rows = Vec::new();
        for table in TABLES {
            let (key, mut cursor) = (self.key(table.name()), 0_u64);
            loop {
                let page: HashMap<String, String>;
                (cursor, page) = self.run(|redis| {
                    redis::cmd("HSCAN").arg(&key).arg(cursor).arg("COUNT").arg(1000).query(redis)
                })?;
                rows.extend(
                    page.into_iter().map(|(address, stored)| ((table, address.into()), Version::of(&stored))),
                );
                if cursor == 0 {
                    break;
                }
            }
        }
        Ok(rows)
    }

    fn run_write(&mut self, rows: &[Arguments<'_>]) -> Result<Vec<Option<Stamp>>, String> {
        let mut command = redis::cmd("EVAL");
        command
            .arg(WRITE)
            .arg(0)
            .arg(self.key(""))
            .arg(self.channel())
            .arg(self.time()? + DEADLINE_MICROSECONDS)
            .arg(rows);
        let stamps: Vec<i64> = self
            .run(|redis| command.query(redis))
            .map_err(|cause| format!("{cause}; the change may still take effect"))?;
        (stamps.len() == rows.len())
            .then(|| stamps.into_iter().map(|stamp| stamp.try_into().ok()).collect())
            .ok_or("Redis has not answered for every row".into())
    }

    /// Writes what this node knows under these keys, wherever Redis has nothing as new. Returns how many rows that was.
    pub fn write_back(&mut self, keys: Vec<Key>) -> Result<usize, String> {
        let (mut keys, mut count) = (keys.into_iter().peekable(), 0);
        while keys.peek().is_some() {
            let (mut batch, mut bytes) = (Vec::new(), 0);
            while bytes < BYTES_AT_ONCE
                && let Some(key) = keys.next()
            {
                let Some(version) = self.ledger().get(&key).cloned() else { continue };
                bytes += key.1.len() + version.json.as_deref().map_or(0, str::len);
                batch.push((key, version));
            }
            let rows: Vec<_> = batch
                .iter()
                .map(|((table, address), Version { stamp, json })| {
                    (table.name(), &**address, json.as_deref().unwrap_or_default(), *stamp as i64, "back", "")
                })
                .collect();
            count += self.run_write(&rows)?.into_iter().flatten().count();
        }
        Ok(count)
    }

    pub fn sweep(&mut self) -> Result<(), String> {
        let prefix = self.key("");
        self.run(|redis| {
            redis::cmd("EVAL")
                .arg(SWEEP)
                .arg(0)
                .arg(&prefix)
                .arg(ledger::DELETION_LIFE)
                .arg(ledger::MAX_DELETIONS)
                .exec(redis)
        })
    }
}

impl Backend for Redis {
    fn read(&mut self) -> Result<Vec<Row>, String> {
        let (now, stored) = (self.time()?, self.scan()?);
        let mut ledger = self.ledger();
        let rows = ledger.reconcile(stored, 0).news;
        ledger.on_beat(now);
        Ok(rows)
    }

    fn write(&mut self, writes: &[Write]) -> Result<Vec<bool>, String> {
        let ledger = self.ledger();
        let mut rows = Vec::new();
        for (row, guard) in writes {
            let (guard, text) = match guard {
                Guard::None => ("none", ""),
                Guard::Holds(text) => ("holds", text.as_str()),
                Guard::Is(json) => ("is", json.as_deref().unwrap_or_default()),
            };
            let seen =
                ledger.get(&(row.table, row.address.as_str().into())).map_or(-1, |seen| seen.stamp as i64);
            rows.push((
                row.table.name(),
                row.address.as_str(),
                row.json.as_deref().unwrap_or_default(),
                seen,
                guard,
                text,
            ));
        }
        drop(ledger);
        let (stamps, mut ledger) = (self.run_write(&rows)?, self.ledger());
        for ((row, _), stamp) in writes.iter().zip(&stamps) {
            stamp.iter().for_each(|stamp| ledger.on_written(row, *stamp));
        }
        Ok(stamps.iter().map(Option::is_some).collect())
    }
}
