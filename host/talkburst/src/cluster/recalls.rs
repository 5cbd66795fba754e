//! How a node that has given up a group's session tells the one that keeps its own whom to call.

use serde::{Deserialize, Serialize};
use talkburst_poc::{Core, Recall, Recalled};
use talkburst_policy::wit::floor_policy::Role;

use crate::store::redis::Redis;

const VERSION: u32 = 1;
/// By then those who wanted to will have called again by themselves.
const LIFETIME_SECONDS: u32 = 10;
const TAKE_ALL: &str = "local all = redis.call('LRANGE', KEYS[1], 0, -1)
redis.call('DEL', KEYS[1])
return all";

#[derive(Serialize, Deserialize)]
struct Message {
    version: u32,
    group: String,
    initiator: String,
    media: String,
    participants: Vec<Participant>,
}

#[derive(Serialize, Deserialize)]
struct Participant {
    address: String,
    role: Role,
    anonymous: bool,
}

fn key(redis: &Redis, node: &str) -> String {
    redis.key(&format!("recalls:{node}"))
}

pub(super) fn send(redis: &mut Redis, node: &str, recall: &Recall) {
    let participant = |one: &Recalled| Participant {
        address: one.address.to_string(),
        role: one.role,
        anonymous: one.is_anonymous,
    };
    let message = Message {
        version: VERSION,
        group: recall.group.to_string(),
        initiator: recall.initiator.to_string(),
        media: recall.media.clone(),
        participants: recall.participants.iter().map(participant).collect(),
    };
    let (key, mut transaction) = (key(redis, node), redis::pipe());
    transaction.atomic().cmd("RPUSH").arg(&key).arg(serde_json::json!(message).to_string());
    transaction.cmd("EXPIRE").arg(&key).arg(LIFETIME_SECONDS);
    if let Err(cause) = redis.run(|redis| transaction.exec(redis)) {
        tracing::error!("the participants of {} cannot be handed over to {node}: {cause}", recall.group);
    }
}

pub(super) fn receive(redis: &mut Redis, node: &str) -> Result<Vec<Recall>, String> {
    let key = key(redis, node);
    let messages: Vec<String> =
        redis.run(|redis| redis::cmd("EVAL").arg(TAKE_ALL).arg(1).arg(&key).query(redis))?;
    Ok(messages.iter().filter_map(|json| read(json)).collect())
}

fn read(json: &str) -> Option<Recall> {
    let message = serde_json::from_str::<Message>(json).ok().filter(|message| message.version == VERSION)?;
    let recalled = |one: Participant| {
        Some(Recalled { address: one.address.parse().ok()?, role: one.role, is_anonymous: one.anonymous })
    };
    Some(Recall {
        group: message.group.parse().ok()?,
        initiator: message.initiator.parse().ok()?,
        media: message.media,
        participants: message.participants.into_iter().filter_map(recalled).collect(),
    })
}

pub(super) fn apply(core: &mut Core, recall: Recall) {
    let (group, count) = (recall.group.clone(), recall.participants.len());
    if core.recall(recall) {
        tracing::warn!(
            "{group} had a session on another node too; its participants are called into the one here: {count}"
        );
    } else {
        tracing::warn!(
            "{group} had a session on another node too, and too few of its participants can be reached to go on here"
        );
    }
}
