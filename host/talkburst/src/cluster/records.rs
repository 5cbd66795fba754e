//! The records of this node's sessions in Redis, and the claiming of those that a dead node has left.
//!
//! `sessions:NODE` is a hash of a node's records, and `hosts` says when each node last had all of them.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use talkburst_poc::{Recall, SessionId};

use super::leases::LEASE_MILLISECONDS;
use crate::store::redis::Redis;
use crate::store::session;

/// How many a node claims at once, so that several nodes share what a busy one has left.
const SHARE: usize = 250;

/// Returns whether Redis held this node's records as we last left them, and if so marks them as current. Takes the
/// prefix, the node, the mark that was left and the one to leave.
const CHECK: &str = "local time = redis.call('TIME')
    if redis.call('HGET', ARGV[1] .. 'host-marks', ARGV[2]) ~= ARGV[3] then return 0 end
    redis.call('HSET', ARGV[1] .. 'host-marks', ARGV[2], ARGV[4])
    redis.call('ZADD', ARGV[1] .. 'hosts', time[1] * 1000 + math.floor(time[2] / 1000), ARGV[2])
    return 1";

/// Takes the prefix, the node, the lease time, the greatest age, the share, and whose records may be claimed: `own`
/// for those of an earlier run, `left` for those of nodes that have handed over, or `dead` for those of silent ones too.
/// A claim lapses, so that a record outlives a claimant that dies. Last comes the time at which no dead node had any
/// record left: one that is older has only come back with an old copy of Redis, and has been dealt with.
/// Returns the claims, the number of records that were too old, and that time as it now is.
const CLAIM: &str = "local time = redis.call('TIME')
    local now, claimed = time[1] * 1000 + math.floor(time[2] / 1000), {}
    local expired, was_clear = 0, tonumber(ARGV[7])
    local clear = ARGV[6] == 'dead' and now or was_clear
    local hosts = redis.call('ZRANGE', ARGV[1] .. 'hosts', 0, -1, 'WITHSCORES')
    for i = 1, #hosts, 2 do
        local node, age, marks = hosts[i], now - hosts[i + 1], ARGV[1] .. 'host-marks'
        local records, is_free = ARGV[1] .. 'sessions:' .. node, ARGV[6] == 'own'
        if node ~= ARGV[2] then
            is_free = not is_free and (redis.call('HGET', marks, node) == 'left' or (ARGV[6] == 'dead' and age > tonumber(ARGV[3])))
        end
        if is_free then
            local has_left = redis.call('HGET', marks, node) == 'left'
            if not has_left then redis.call('HDEL', marks, node) end
            if age > tonumber(ARGV[4]) or now - age < was_clear - (has_left and 500 or ARGV[3]) then
                expired = expired + redis.call('HLEN', records)
                redis.call('DEL', records)
            end
            local ids = redis.call('HKEYS', records)
            if #ids == 0 then redis.call('ZREM', ARGV[1] .. 'hosts', node) redis.call('HDEL', marks, node) else clear = was_clear end
            for _, id in ipairs(ids) do
                if node ~= ARGV[2] and #claimed >= tonumber(ARGV[5]) then break end
                local claim = ARGV[1] .. 'claim:' .. node .. ':' .. id
                if redis.call('SET', claim, ARGV[2], 'NX', 'PX', ARGV[3]) or (node == ARGV[2] and redis.call('GET', claim) == node) then
                    table.insert(claimed, {node, id, redis.call('HGET', records, id)})
                    if node ~= ARGV[2] then
                        redis.call('SADD', ARGV[1] .. 'taken:' .. node, id)
                        redis.call('EXPIRE', ARGV[1] .. 'taken:' .. node, 86400)
                    end
                end
            end
        end
    end
    return {claimed, expired, clear}";

/// Takes the prefix, and then pairs of a node and a record. A node that is back has written its records anew.
const SETTLE: &str = "for i = 2, #ARGV, 2 do
        local mark = redis.call('HGET', ARGV[1] .. 'host-marks', ARGV[i])
        if not mark or mark == 'left' then redis.call('HDEL', ARGV[1] .. 'sessions:' .. ARGV[i], ARGV[i + 1]) end
        redis.call('DEL', ARGV[1] .. 'claim:' .. ARGV[i] .. ':' .. ARGV[i + 1])
    end";

const TAKE_ALL: &str = "local all = redis.call('SMEMBERS', KEYS[1]) redis.call('DEL', KEYS[1]) return all";

/// By then the session has a record of its own here.
const SETTLING_TIME: Duration = Duration::from_millis(400);

#[derive(Clone, Copy)]
pub(super) enum Whose {
    Own,
    Left,
    Dead,
}

pub(super) struct Records {
    node: String,
    own: HashMap<SessionId, String>,
    unsaved: HashSet<SessionId>,
    /// It changes with each write, so that a Redis which has lost any shows it.
    mark: u64,
    claimed: Vec<(String, String, Instant)>,
    /// When no dead node last had any record left, in milliseconds by Redis's clock.
    clear_at: u64,
}

impl Records {
    pub fn new(node: String) -> Self {
        Self {
            node,
            own: HashMap::new(),
            unsaved: HashSet::new(),
            mark: rand::random(),
            claimed: Vec::new(),
            clear_at: 0,
        }
    }

    pub fn note(&mut self, changes: Vec<(SessionId, Option<Recall>)>) {
        for (id, recall) in changes {
            match recall {
                Some(recall) => self.own.insert(id, session::write(recall)),
                None => self.own.remove(&id),
            };
            self.unsaved.insert(id);
        }
        // While Redis is down, what has come and gone must not pile up.
        if self.unsaved.len() > self.own.len() + 10_000 {
            self.start_anew();
        }
    }

    fn start_anew(&mut self) {
        self.mark = rand::random();
        self.unsaved.clear();
    }

    /// Brings Redis up to date, and tells it that this node still has its sessions.
    pub fn save(&mut self, redis: &mut Redis) -> Result<(), String> {
        let saved = self.try_to_save(redis);
        if saved.is_err() {
            self.start_anew();
        }
        saved
    }

    fn try_to_save(&mut self, redis: &mut Redis) -> Result<(), String> {
        let (prefix, records, marks) =
            (redis.key(""), redis.key(&format!("sessions:{}", self.node)), redis.key("host-marks"));
        let (left, next, mut transaction) = (self.mark, rand::random::<u64>(), redis::pipe());
        for id in self.unsaved.drain() {
            match self.own.get(&id) {
                Some(json) => transaction.cmd("HSET").arg(&records).arg(id.to_string()).arg(json).ignore(),
                None => transaction.cmd("HDEL").arg(&records).arg(id.to_string()).ignore(),
            };
        }
        let check = |transaction: &mut redis::Pipeline| {
            _ = transaction
                .atomic()
                .cmd("EVAL")
                .arg(CHECK)
                .arg(0)
                .arg(&prefix)
                .arg(&self.node)
                .arg(left)
                .arg(next)
        };
        check(&mut transaction);
        if redis.run(|redis| transaction.query(redis)).map(|(was_whole,): (bool,)| !was_whole)? {
            transaction.clear();
            transaction.cmd("DEL").arg(&records).cmd("HSET").arg(&marks).arg(&self.node).arg(left);
            self.own.iter().for_each(|(id, json)| {
                _ = transaction.cmd("HSET").arg(&records).arg(id.to_string()).arg(json)
            });
            check(&mut transaction);
            redis.run(|redis| transaction.exec(redis))?;
        }
        self.mark = next;
        Ok(())
    }

    /// Lets the others have this node's records at once.
    pub fn leave(&mut self, redis: &mut Redis) -> Result<(), String> {
        self.save(redis)?;
        let marks = redis.key("host-marks");
        redis.run(|redis| redis::cmd("HSET").arg(&marks).arg(&self.node).arg("left").exec(redis))
    }

    /// Each with the node that had it.
    pub fn claim(
        &mut self,
        redis: &mut Redis,
        whose: Whose,
        max_age: Duration,
    ) -> Result<Vec<(String, Recall)>, String> {
        let mut command = redis::cmd("EVAL");
        command
            .arg(CLAIM)
            .arg(0)
            .arg(redis.key(""))
            .arg(&self.node)
            .arg(LEASE_MILLISECONDS)
            .arg(max_age.as_millis() as u64)
            .arg(SHARE);
        command.arg(["own", "left", "dead"][whose as usize]).arg(self.clear_at);
        let (claimed, expired): (Vec<Vec<String>>, u32);
        (claimed, expired, self.clear_at) = redis.run(|redis| command.query(redis))?;
        if expired > 0 {
            tracing::warn!(
                "the records of a node that is gone are too old, so its sessions are not called back: {expired}"
            );
        }
        let mut recalls = Vec::new();
        for [node, id, json] in claimed.into_iter().filter_map(|claim| <[String; 3]>::try_from(claim).ok()) {
            recalls.extend(session::read(&json).map(|recall| (node.clone(), recall)));
            self.claimed.push((node, id, Instant::now()));
        }
        Ok(recalls)
    }

    /// Those of our sessions that other nodes have called back, while this one stood still or was cut off.
    pub fn taken(&mut self, redis: &mut Redis) -> Result<Vec<SessionId>, String> {
        let key = redis.key(&format!("taken:{}", self.node));
        let ids: Vec<String> =
            redis.run(|redis| redis::cmd("EVAL").arg(TAKE_ALL).arg(1).arg(&key).query(redis))?;
        let taken: Vec<_> =
            ids.iter().filter_map(|id| id.parse().ok()).filter(|id| self.own.remove(id).is_some()).collect();
        self.unsaved.extend(&taken);
        Ok(taken)
    }

    /// Deletes the records that were claimed a moment ago.
    pub fn settle(&mut self, redis: &mut Redis) -> Result<(), String> {
        let is_due = |(.., at): &mut (String, String, Instant)| at.elapsed() >= SETTLING_TIME;
        let due: Vec<_> = self.claimed.extract_if(.., is_due).map(|(node, id, _)| (node, id)).collect();
        let prefix = redis.key("");
        if due.is_empty() {
            Ok(())
        } else {
            redis.run(|redis| redis::cmd("EVAL").arg(SETTLE).arg(0).arg(&prefix).arg(&due).exec(redis))
        }
    }
}
