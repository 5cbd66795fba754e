//! A connection on which every node's changes come, in the order in which Redis took them.

use std::time::Duration;

use redis::{Connection, ErrorKind, Msg, RedisResult};

use super::connection::PATIENCE;
use super::{Key, Redis, Stamp, TABLES, Version};

/// Every node's report is announced twice a second, so a longer silence means a dead connection.
const SILENCE: Duration = Duration::from_secs(3);

pub(crate) enum News {
    Change(Key, Version),
    /// A node has reported, at this time.
    Beat(Stamp),
}

pub(crate) struct Subscription {
    connection: Connection,
    redis: Redis,
    elected: Option<String>,
    /// A number that changes when Redis is emptied while it runs.
    identity: String,
}

impl Redis {
    /// Nothing is said on it. That its node no longer listens is the first sign of that node's death.
    pub fn own_channel(&self, node: &str) -> String {
        format!("{}:{node}", self.channel())
    }

    /// Returns once Redis has confirmed it.
    pub fn subscribe(&self, node: &str) -> RedisResult<Subscription> {
        let (elected, mut connection, key) = (self.elected(), self.connect(PATIENCE)?, self.key("identity"));
        redis::cmd("SETNX").arg(&key).arg(rand::random::<u64>()).exec(&mut connection)?;
        let identity = redis::cmd("GET").arg(&key).query(&mut connection)?;
        // The client's own `PubSub` only borrows a connection, and so cannot be handed to another thread.
        connection.send_packed_command(
            &redis::cmd("SUBSCRIBE").arg(self.own_channel(node)).arg(self.channel()).get_packed_command(),
        )?;
        connection.recv_response()?.extract_error()?;
        connection.recv_response()?.extract_error()?;
        connection.set_read_timeout(Some(SILENCE))?;
        Ok(Subscription { connection, redis: self.clone(), elected, identity })
    }
}

impl Subscription {
    /// Waits for the next message, and fails if changes may have been missed or lost. `None` for one that is not ours.
    pub fn next(&mut self) -> RedisResult<Option<News>> {
        let message = Msg::from_owned_value(self.connection.recv_response()?);
        let Some(text) =
            message.as_ref().and_then(|message| str::from_utf8(message.get_payload_bytes()).ok())
        else {
            return Ok(None);
        };
        let Some((time, identity)) = text.strip_prefix("beat ").and_then(|beat| beat.split_once(' ')) else {
            return Ok(change_in(text));
        };
        if identity != self.identity || self.redis.elected() != self.elected {
            return Err((ErrorKind::Client, "Redis has been emptied, or has another primary").into());
        }
        Ok(time.parse().ok().map(News::Beat))
    }
}

/// The table, the stamp, the length of the address, and then the address with the JSON right behind it.
fn change_in(text: &str) -> Option<News> {
    let [name, stamp, length, rest] = text.splitn(4, ' ').collect::<Vec<_>>()[..] else { return None };
    let (table, (address, json)) = (
        TABLES.into_iter().find(|table| table.name() == name)?,
        rest.split_at_checked(length.parse().ok()?)?,
    );
    let json = Some(json).filter(|json| !json.is_empty()).map(Into::into);
    Some(News::Change((table, address.into()), Version { stamp: stamp.parse().ok()?, json }))
}
