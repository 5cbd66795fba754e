//! Which node hosts a group's session, and which nodes are alive. Both are keys that expire unless renewed.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde_json::{Value, json};
use talkburst_poc::{Address, Host, Parked};
use tokio::sync::oneshot;

use super::{ClusterStatus, WeakServer};
use crate::server::Shared;
use crate::store::redis::Redis;

const LEASE_MILLISECONDS: u32 = 3000;
const RENEWAL: Duration = Duration::from_millis(500);

/// Takes or renews each lease that is free or ours, and returns every holder.
const TAKE: &str = "local holders = {}
for i, key in ipairs(KEYS) do
  holders[i] = redis.call('GET', key) or ARGV[1]
  if holders[i] == ARGV[1] then redis.call('SET', key, ARGV[1], 'PX', ARGV[2]) end
end
return holders";
const GIVE_UP: &str = "for _, key in ipairs(KEYS) do
  if redis.call('GET', key) == ARGV[1] then redis.call('DEL', key) end
end";
/// Records this node's report, forgets those that are too old by Redis's clock, and returns the rest.
const REPORT: &str = "local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
redis.call('HSET', KEYS[1], ARGV[1], ARGV[3])
redis.call('ZADD', KEYS[2], now, ARGV[1])
for _, dead in ipairs(redis.call('ZRANGEBYSCORE', KEYS[2], 0, now - ARGV[2])) do
  redis.call('HDEL', KEYS[1], dead)
  redis.call('ZREM', KEYS[2], dead)
end
redis.call('PUBLISH', ARGV[4], '')
return redis.call('HVALS', KEYS[1])";

pub(super) enum Job {
    Locate(Parked, Address, bool),
    Leave(oneshot::Sender<()>),
}

/// With no word from Redis, a second session of a group is better than a call that fails.
pub(super) fn unasked(may_host: bool) -> Host {
    if may_host { Host::Here } else { Host::Nobody }
}

pub(super) struct Leases {
    redis: Redis,
    /// Our first listener, at which the others reach us.
    node: String,
    status: Arc<Mutex<ClusterStatus>>,
    /// With when each was last wanted.
    held: HashMap<Address, Instant>,
}

impl Leases {
    pub fn new(redis: Redis, node: String, status: Arc<Mutex<ClusterStatus>>) -> Self {
        Self { redis, node, status, held: HashMap::new() }
    }

    pub fn run(mut self, server: &WeakServer, queue: &Receiver<Job>) {
        let mut due = Instant::now();
        loop {
            let job = queue.recv_timeout(due.saturating_duration_since(Instant::now()));
            let Some(shared) = server.shared.upgrade() else { return };
            match job {
                Ok(Job::Locate(parked, group, may_host)) => {
                    let host = self.locate(group, may_host);
                    let _ = shared
                        .signalling
                        .0
                        .blocking_send(Box::new(move |signalling| signalling.core.located(parked, host)));
                }
                Ok(Job::Leave(_done)) => {
                    let groups: Vec<_> = self.held.drain().map(|(group, _)| group).collect();
                    return drop(self.for_leases::<()>(GIVE_UP, &groups));
                }
                Err(RecvTimeoutError::Disconnected) => return,
                Err(RecvTimeoutError::Timeout) => {}
            }
            if due <= Instant::now() {
                let outcome = self.renew(server, &shared);
                self.note(outcome.err());
                due = Instant::now() + RENEWAL;
            }
        }
    }

    fn note(&self, trouble: Option<String>) {
        match (std::mem::replace(&mut self.status.lock().trouble, trouble.clone()), trouble) {
            (None, Some(cause)) => tracing::error!("the cluster's store is out of reach: {cause}"),
            (Some(_), None) => tracing::info!("the cluster's store is in reach again"),
            _ => {}
        }
    }

    fn for_leases<T: redis::FromRedisValue>(
        &mut self,
        script: &str,
        groups: &[Address],
    ) -> Result<T, String> {
        let keys: Vec<_> = groups.iter().map(|group| self.redis.key(&format!("host:{group}"))).collect();
        let mut command = redis::cmd("EVAL");
        command.arg(script).arg(keys.len()).arg(keys).arg(&self.node).arg(LEASE_MILLISECONDS);
        self.redis.run(|redis| command.query(redis))
    }

    fn locate(&mut self, group: Address, may_host: bool) -> Host {
        if self.status.lock().trouble.is_some() {
            return unasked(may_host);
        }
        let script = if may_host { TAKE } else { "return {redis.call('GET', KEYS[1])}" };
        match self.for_leases::<(Option<String>,)>(script, std::slice::from_ref(&group)) {
            Ok((Some(holder),)) if holder == self.node => {
                self.held.insert(group, Instant::now());
                Host::Here
            }
            Ok((holder,)) => holder.and_then(|holder| holder.parse().ok()).map_or(Host::Nobody, Host::At),
            Err(cause) => {
                self.note(Some(cause));
                unasked(may_host)
            }
        }
    }

    fn renew(&mut self, server: &WeakServer, shared: &Shared) -> Result<(), String> {
        let look =
            shared.signalling.with(|signalling| (signalling.core.hosted_groups(), signalling.core.calls()));
        let Ok((hosted, sessions)) = server.runtime.block_on(look) else { return Ok(()) };
        self.held.extend(hosted.iter().map(|group| (group.clone(), Instant::now())));
        let unused: Vec<_> =
            self.held.extract_if(|_, wanted| wanted.elapsed() > RENEWAL).map(|(group, _)| group).collect();
        // In pieces, so that Redis is not kept from other nodes.
        for groups in hosted.chunks(500) {
            self.for_leases::<Vec<String>>(TAKE, groups)?;
        }
        unused.chunks(500).try_for_each(|groups| self.for_leases::<()>(GIVE_UP, groups))?;

        let plugins = shared.plugins.status().into_iter().map(|plugin| (plugin.name, json!(plugin.sha256)));
        let report = json!({
            "node": self.node,
            "version": env!("CARGO_PKG_VERSION"),
            "sessions": sessions,
            "plugins": plugins.collect::<serde_json::Map<_, _>>(),
        });
        let mut command = redis::cmd("EVAL");
        command.arg(REPORT).arg(2).arg(&["nodes", "nodes-seen"].map(|name| self.redis.key(name)));
        command
            .arg(&self.node)
            .arg(LEASE_MILLISECONDS)
            .arg(report.to_string())
            .arg(self.redis.key("changes"));
        let mut reports: Vec<String> = self.redis.run(|redis| command.query(redis))?;
        reports.sort();
        self.status.lock().nodes =
            reports.iter().filter_map(|report| serde_json::from_str::<Value>(report).ok()).collect();
        Ok(())
    }
}
