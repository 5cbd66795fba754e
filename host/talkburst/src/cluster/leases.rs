//! Which node hosts a group's session, and which nodes are alive. Both are keys that expire unless renewed.
//!
//! This thread never waits for signalling. While that is busy, it renews what it last knew to be in use.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde_json::{Value, json};
use talkburst_poc::{Address, Core, Host, Parked, Recall, SessionId};
use talkburst_sip::Listener;
use tokio::sync::oneshot;

use super::records::{Records, Whose};
use super::{ClusterStatus, WeakServer, recalls};
use crate::server::{Shared, call_back};
use crate::store::redis::Redis;

pub(super) const LEASE_MILLISECONDS: u32 = 3000;
const RENEWAL: Duration = Duration::from_millis(500);

/// A holder that has not renewed for this long has missed a turn, and for this long two.
const ONE_TURN_MISSED: i64 = 750;
const TWO_TURNS_MISSED: i64 = 1100;
const BETWEEN_LOOKS: Duration = Duration::from_millis(100);
/// Leases in one command, so that Redis is not kept from other nodes.
const BATCH: usize = 500;

/// Takes or renews each lease that is free or ours, and returns every holder.
const TAKE: &str = "local holders = {}
for i, key in ipairs(KEYS) do
  holders[i] = redis.call('GET', key) or ARGV[1]
  if holders[i] == ARGV[1] then redis.call('SET', key, ARGV[1], 'PX', ARGV[2]) end
end
return holders";
/// The same, for groups that have a session here, each with a second key that says so.
/// Returns the other node that has a session too, or else an empty text.
const TAKE_FOR_SESSION: &str = "local rivals = {}
for i = 1, #KEYS, 2 do
  local holder = redis.call('GET', KEYS[i]) or ARGV[1]
  local rival = ''
  if holder == ARGV[1] then
    redis.call('SET', KEYS[i], ARGV[1], 'PX', ARGV[2])
    redis.call('SET', KEYS[i + 1], ARGV[1], 'PX', ARGV[2])
  elseif redis.call('GET', KEYS[i + 1]) == holder then
    rival = holder
  end
  table.insert(rivals, rival)
end
return rivals";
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
redis.call('PUBLISH', ARGV[4], string.format('beat %.0f ', time[1] * 1000000 + time[2]) .. (redis.call('GET', KEYS[3]) or ''))
return redis.call('HVALS', KEYS[1])";

/// The keys of a group: its lease, and the mark that the lease's holder really has a session.
const LEASE: &[&str] = &["host"];
const LEASE_AND_SESSION: &[&str] = &["host", "session"];

/// The changes to sessions that this thread has yet to take.
pub(super) type Unrecorded = Arc<Mutex<Vec<(SessionId, Option<Recall>)>>>;

pub(super) enum Job {
    Locate(Parked, Address, bool),
    /// Signalling has ended a session of which this other node has the twin.
    HandOver(String, Box<Recall>),
    /// There is something in `Unrecorded`.
    Record,
    Save(oneshot::Sender<bool>),
    #[cfg(feature = "console")]
    Host(Address, oneshot::Sender<Host>),
    Leave(oneshot::Sender<()>),
}

/// What signalling had at one moment.
#[derive(Default)]
struct Usage {
    hosted: Vec<Address>,
    being_called: Vec<Address>,
    sessions: usize,
    crises: usize,
    /// `None` until signalling has first answered.
    recall_time: Option<Duration>,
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
    /// The way back to this thread.
    jobs: SyncSender<Job>,
    /// With when each was last wanted.
    held: HashMap<Address, Instant>,
    usage: Usage,
    /// The next, and when it was asked for.
    awaited_usage: Option<(oneshot::Receiver<Usage>, Instant)>,
    /// Calls to groups whose host may be dead. They wait until it renews its lease or loses it.
    waiting: Vec<((Parked, Address, bool), Instant)>,
    next_look: Instant,
    records: Records,
    unrecorded: Unrecorded,
    /// It tells this run from others at the same address.
    run: u32,
    /// That of each node, as last reported.
    runs: HashMap<String, Value>,
    /// Since when we have reported without a break. Before a lease has passed, a silent node may only be slower to come back.
    in_touch: Option<(Instant, Instant)>,
    has_claimed_own: bool,
}

/// Has signalling do something when it gets to it.
fn tell_signalling(server: &WeakServer, shared: &Shared, work: impl FnOnce(&mut Core) + Send + 'static) {
    let signalling = shared.signalling.clone();
    server.runtime.spawn(async move { signalling.with(|signalling| work(&mut signalling.core)).await });
}

impl Leases {
    pub fn new(
        redis: Redis,
        node: String,
        status: Arc<Mutex<ClusterStatus>>,
        jobs: SyncSender<Job>,
        unrecorded: Unrecorded,
    ) -> Self {
        Self {
            waiting: Vec::new(),
            next_look: Instant::now(),
            unrecorded,
            records: Records::new(node.clone()),
            run: rand::random(),
            runs: HashMap::new(),
            in_touch: None,
            has_claimed_own: false,
            redis,
            node,
            status,
            jobs,
            held: HashMap::new(),
            usage: Usage::default(),
            awaited_usage: None,
        }
    }

    pub fn run(mut self, server: &WeakServer, queue: &Receiver<Job>) {
        let mut due = Instant::now();
        loop {
            let wake = if self.waiting.is_empty() { due } else { due.min(self.next_look) };
            let job = queue.recv_timeout(wake.saturating_duration_since(Instant::now()));
            let Some(shared) = server.shared.upgrade() else { return };
            self.records.note(std::mem::take(&mut self.unrecorded.lock()));
            match job {
                Ok(Job::Locate(parked, group, may_host)) => {
                    self.answer(server, &shared, (parked, group, may_host), Instant::now())
                }
                Ok(Job::Save(done)) => {
                    _ = done.send(self.has_claimed_own && self.records.save(&mut self.redis).is_ok())
                }
                Ok(Job::HandOver(node, recall)) => recalls::send(&mut self.redis, &node, *recall),
                #[cfg(feature = "console")]
                Ok(Job::Host(group, found)) => _ = found.send(self.locate(group, true)),
                Ok(Job::Record) => {
                    if self.has_claimed_own && self.status.lock().trouble.is_none() {
                        let outcome = self.records.save(&mut self.redis);
                        self.note(outcome.err());
                    }
                }
                Ok(Job::Leave(_done)) => {
                    let groups: Vec<_> = self.held.drain().map(|(group, _)| group).collect();
                    let left = self
                        .for_groups::<()>(GIVE_UP, LEASE_AND_SESSION, &groups)
                        .and_then(|()| self.records.leave(&mut self.redis));
                    return left.unwrap_or_else(|cause| {
                        tracing::warn!("the other nodes are not told that this one stops: {cause}")
                    });
                }
                Err(RecvTimeoutError::Disconnected) => return,
                Err(RecvTimeoutError::Timeout) => {}
            }
            if self.next_look <= Instant::now() {
                self.next_look = Instant::now() + BETWEEN_LOOKS;
                std::mem::take(&mut self.waiting)
                    .into_iter()
                    .for_each(|(call, since)| self.answer(server, &shared, call, since));
            }
            if due <= Instant::now() {
                let outcome = self
                    .renew(server, &shared)
                    .and_then(|()| self.report(&shared))
                    .and_then(|()| self.take_over(server, &shared));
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

    fn for_groups<T: redis::FromRedisValue>(
        &mut self,
        script: &str,
        kinds: &[&str],
        groups: &[Address],
    ) -> Result<T, String> {
        let names = groups.iter().flat_map(|group| kinds.iter().map(move |kind| format!("{kind}:{group}")));
        let keys: Vec<_> = names.map(|name| self.redis.key(&name)).collect();
        let mut command = redis::cmd("EVAL");
        command.arg(script).arg(keys.len()).arg(keys).arg(&self.node).arg(LEASE_MILLISECONDS);
        self.redis.run(|redis| command.query(redis))
    }

    fn answer(
        &mut self,
        server: &WeakServer,
        shared: &Shared,
        (parked, group, may_host): (Parked, Address, bool),
        since: Instant,
    ) {
        let host = self.locate(group.clone(), may_host);
        if matches!(host, Host::At(holder) if self.is_doubtful(&group, &holder.to_string(), since) == Ok(true))
        {
            return self.waiting.push(((parked, group, may_host), since));
        }
        tell_signalling(server, shared, move |core| core.located(parked, host));
    }

    /// A holder that no longer listens to Redis either has crashed, and loses its lease early.
    fn is_doubtful(&mut self, group: &Address, holder: &str, since: Instant) -> Result<bool, String> {
        let (lease, mut commands) = (self.redis.key(&format!("host:{group}")), redis::pipe());
        commands.cmd("PTTL").arg(&lease).cmd("PUBSUB").arg("NUMSUB").arg(self.redis.own_channel(holder));
        let (left, (_, listeners)): (i64, (String, u32)) = self.redis.run(|redis| commands.query(redis))?;
        let silence = i64::from(LEASE_MILLISECONDS) - left;
        if listeners == 0 && silence > TWO_TURNS_MISSED {
            self.take_lease_from(group, holder)?;
        }
        let has_renewed_since = silence < since.elapsed().as_millis() as i64;
        Ok(!has_renewed_since && (listeners == 0 || silence > ONE_TURN_MISSED))
    }

    fn take_lease_from(&mut self, group: &Address, holder: &str) -> Result<(), String> {
        let lease = self.redis.key(&format!("host:{group}"));
        self.redis.run(|redis| redis::cmd("EVAL").arg(GIVE_UP).arg(1).arg(&lease).arg(holder).exec(redis))
    }

    fn locate(&mut self, group: Address, may_host: bool) -> Host {
        if self.status.lock().trouble.is_some() {
            return unasked(may_host);
        }
        let script = if may_host { TAKE } else { "return {redis.call('GET', KEYS[1])}" };
        match self.for_groups::<(Option<String>,)>(script, LEASE, std::slice::from_ref(&group)) {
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

    /// Takes in what signalling has last said, if it has, and asks again. Returns the groups that it no longer needs.
    fn update_usage(&mut self, server: &WeakServer, shared: &Shared) -> Vec<Address> {
        let mut unused = Vec::new();
        if let Some((answer, asked_at)) = &mut self.awaited_usage {
            let Ok(usage) = answer.try_recv() else { return unused };
            self.held.extend(
                usage.hosted.iter().chain(&usage.being_called).map(|group| (group.clone(), *asked_at)),
            );
            // A lease that was taken later may be for a call that signalling had not yet seen.
            unused.extend(
                self.held.extract_if(|_, wanted| *wanted + RENEWAL / 2 < *asked_at).map(|(group, _)| group),
            );
            self.usage = usage;
        }
        let (reply, answer) = oneshot::channel();
        self.awaited_usage = Some((answer, Instant::now()));
        tell_signalling(server, shared, |core| {
            let _ = reply.send(Usage {
                hosted: core.hosted_groups(),
                being_called: core.groups_being_called(),
                sessions: core.calls(),
                crises: core.crises().len(),
                recall_time: Some(core.config().recall_time),
            });
        });
        unused
    }

    fn renew(&mut self, server: &WeakServer, shared: &Shared) -> Result<(), String> {
        let taken = self.records.taken(&mut self.redis)?;
        if !taken.is_empty() {
            tracing::warn!(
                "other nodes have taken this one for dead, and have called its sessions back: {}",
                taken.len()
            );
            tell_signalling(server, shared, move |core| {
                taken.into_iter().for_each(|id| core.drop_taken_session(id))
            });
            // What signalling has last said still has them.
            self.awaited_usage = None;
            self.usage.hosted.clear();
            return Ok(());
        }
        let unused = self.update_usage(server, shared);
        let hosted = self.usage.hosted.clone();
        for groups in hosted.chunks(BATCH) {
            let rivals: Vec<String> = self.for_groups(TAKE_FOR_SESSION, LEASE_AND_SESSION, groups)?;
            for (group, rival) in groups.iter().zip(rivals).filter(|(_, rival)| !rival.is_empty()) {
                self.give_way(server, shared, group.clone(), rival);
            }
        }
        let hosted: HashSet<_> = hosted.into_iter().collect();
        let awaited: Vec<_> = self.held.keys().filter(|group| !hosted.contains(*group)).cloned().collect();
        awaited.chunks(BATCH).try_for_each(|groups| self.for_groups::<()>(TAKE, LEASE, groups))?;
        unused
            .chunks(BATCH)
            .try_for_each(|groups| self.for_groups::<()>(GIVE_UP, LEASE_AND_SESSION, groups))?;
        for recall in recalls::receive(&mut self.redis, &self.node)? {
            tell_signalling(server, shared, move |core| recalls::apply(core, recall));
        }
        Ok(())
    }

    /// Of a group's two sessions, the one at the holder of its lease stays.
    fn give_way(&mut self, server: &WeakServer, shared: &Shared, group: Address, holder: String) {
        self.usage.hosted.retain(|hosted| *hosted != group);
        self.held.remove(&group);
        let jobs = self.jobs.clone();
        tell_signalling(server, shared, move |core| {
            let Some(recall) = core.give_up_group(&group) else { return };
            tracing::warn!(
                "{group} has a session at {holder} too; the one here ends, and its participants are called from there"
            );
            if jobs.try_send(Job::HandOver(holder, recall.into())).is_err() {
                tracing::error!(
                    "the participants of {group} cannot be handed over: too many calls wait for Redis"
                );
            }
        });
    }

    /// Keeps our own sessions' records current, and calls back those of nodes that are gone.
    fn take_over(&mut self, server: &WeakServer, shared: &Shared) -> Result<(), String> {
        let max_age =
            self.usage.recall_time.unwrap_or(Duration::from_secs(shared.started_with.recall_seconds.into()));
        let is_steady = self
            .in_touch
            .is_some_and(|(since, last)| last - since >= Duration::from_millis(LEASE_MILLISECONDS.into()));
        if !self.has_claimed_own {
            self.adopt(server, shared, Whose::Own, max_age)?;
            // Saving would delete them, so it waits a turn, until they have been stored anew.
            self.has_claimed_own = true;
            return Ok(());
        }
        self.records.save(&mut self.redis)?;
        self.records.settle(&mut self.redis)?;
        if !shared.draining.load(Relaxed) && !max_age.is_zero() {
            self.adopt(server, shared, if is_steady { Whose::Dead } else { Whose::Left }, max_age)?;
        }
        if is_steady {
            self.follow_nodes(server, shared);
        }
        self.redis.sweep()
    }

    fn adopt(
        &mut self,
        server: &WeakServer,
        shared: &Shared,
        whose: Whose,
        max_age: Duration,
    ) -> Result<(), String> {
        for (node, recall) in self.records.claim(&mut self.redis, whose, max_age)? {
            let holder = match recall.hosted_group() {
                Some(group) => {
                    // Its lease may last a moment longer than its node's last report.
                    self.take_lease_from(group, &node)?;
                    self.locate(group.clone(), true)
                }
                None => Host::Here,
            };
            match holder {
                Host::At(holder) => recalls::send(&mut self.redis, &holder.to_string(), recall),
                _ => tell_signalling(server, shared, move |core| call_back(core, recall)),
            }
        }
        Ok(())
    }

    /// A node that is gone has taken with it the calls that it relayed to us.
    fn follow_nodes(&mut self, server: &WeakServer, shared: &Shared) {
        let run = |report: &Value| Some((report["node"].as_str()?.to_owned(), report["run"].clone()));
        let runs = self.status.lock().nodes.iter().filter_map(run).collect();
        for (node, run) in std::mem::replace(&mut self.runs, runs) {
            if let Some(gone) = node.parse::<Listener>().ok().filter(|_| self.runs.get(&node) != Some(&run)) {
                tell_signalling(server, shared, move |core| core.relay_lost(gone.address));
            }
        }
    }

    fn report(&mut self, shared: &Shared) -> Result<(), String> {
        let plugins = shared.plugins.status().into_iter().map(|plugin| (plugin.name, json!(plugin.sha256)));
        let report = json!({
            "node": self.node,
            "run": self.run,
            "version": env!("CARGO_PKG_VERSION"),
            "sessions": self.usage.sessions,
            "crises": self.usage.crises,
            "plugins": plugins.collect::<serde_json::Map<_, _>>(),
        });
        let mut command = redis::cmd("EVAL");
        command.arg(REPORT).arg(3).arg(&["nodes", "nodes-seen", "identity"].map(|name| self.redis.key(name)));
        command.arg(&self.node).arg(LEASE_MILLISECONDS).arg(report.to_string()).arg(self.redis.channel());
        let mut reports: Vec<String> = self.redis.run(|redis| command.query(redis))?;
        reports.sort();
        // A stall of ours, or of Redis, is a break even if nothing has failed.
        let since = self
            .in_touch
            .filter(|(_, last)| last.elapsed() < RENEWAL * 3)
            .map_or_else(Instant::now, |(since, _)| since);
        self.in_touch = Some((since, Instant::now()));
        self.status.lock().nodes =
            reports.iter().filter_map(|report| serde_json::from_str::<Value>(report).ok()).collect();
        Ok(())
    }
}
