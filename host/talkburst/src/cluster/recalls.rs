//! How a node tells the one that has a group's session whom to call into it.

use talkburst_poc::{Core, Recall};

use crate::store::redis::Redis;
use crate::store::session;

/// By then those who wanted to will have called again by themselves.
const LIFETIME_SECONDS: u32 = 10;
const TAKE_ALL: &str =
    "local all = redis.call('LRANGE', KEYS[1], 0, -1) redis.call('DEL', KEYS[1]) return all";

fn key(redis: &Redis, node: &str) -> String {
    redis.key(&format!("recalls:{node}"))
}

pub(super) fn send(redis: &mut Redis, node: &str, recall: Recall) {
    let (key, id, mut transaction) = (key(redis, node), recall.session, redis::pipe());
    transaction.atomic().cmd("RPUSH").arg(&key).arg(session::write(recall));
    transaction.cmd("EXPIRE").arg(&key).arg(LIFETIME_SECONDS);
    if let Err(cause) = redis.run(|redis| transaction.exec(redis)) {
        tracing::error!("the participants of {id} cannot be handed over to {node}: {cause}");
    }
}

pub(super) fn receive(redis: &mut Redis, node: &str) -> Result<Vec<Recall>, String> {
    let key = key(redis, node);
    let messages: Vec<String> =
        redis.run(|redis| redis::cmd("EVAL").arg(TAKE_ALL).arg(1).arg(&key).query(redis))?;
    Ok(messages.iter().filter_map(|json| session::read(json)).collect())
}

pub(super) fn apply(core: &mut Core, recall: Recall) {
    let (name, count) = (
        recall.group.as_ref().map_or_else(|| recall.session.to_string(), ToString::to_string),
        recall.participants.len(),
    );
    if core.recall(recall) {
        tracing::warn!(
            "{name} had a session on another node too; its participants are called into the one here: {count}"
        );
    } else {
        tracing::warn!(
            "{name} had a session on another node too, and too few of its participants can be reached to go on here"
        );
    }
}
