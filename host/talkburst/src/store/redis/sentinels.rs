//! Which server Redis Sentinel has made the primary.
//!
//! The Redis client's own support asks one sentinel after another with no time limit, so one that hangs would stop the
//! node. Here each is watched by a thread of its own.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use redis::{Client, Connection, ErrorKind, RedisResult};

use super::connection::{Clients, PATIENCE, connect};
use crate::config::SentinelUrl;

const POLL: Duration = Duration::from_millis(200);

/// What one sentinel last said: the number of the failover, and the primary's address. Or else why it said nothing.
type View = Result<(u64, String), String>;

pub(super) struct Sentinels {
    url: SentinelUrl,
    clients: Clients,
    views: Mutex<Vec<Option<View>>>,
    /// It holds while no sentinel answers, since the primary may well be alive.
    primary: Mutex<Option<String>>,
}

impl Sentinels {
    /// Returns once each has answered or failed, or a while has passed.
    pub fn watch(url: SentinelUrl, clients: Clients) -> Result<Arc<Self>, String> {
        let count = url.sentinels.len();
        let sentinels =
            Arc::new(Self { url, clients, views: Mutex::new(vec![None; count]), primary: Mutex::default() });
        for index in 0..count {
            let own = Arc::downgrade(&sentinels);
            std::thread::Builder::new()
                .name("sentinel".into())
                .spawn(move || Self::follow(&own, index))
                .map_err(|error| error.to_string())?;
        }
        let end = Instant::now() + PATIENCE * 2;
        while sentinels.views.lock().contains(&None) && Instant::now() < end {
            std::thread::sleep(Duration::from_millis(5));
        }
        Ok(sentinels)
    }

    fn follow(own: &Weak<Self>, index: usize) {
        let mut connection = None;
        while let Some(sentinels) = own.upgrade() {
            let address = &sentinels.url.sentinels[index];
            let view = sentinels.ask(address, &mut connection).unwrap_or_else(|error| Err(error.to_string()));
            sentinels.note(index, view.map_err(|cause| format!("{address}: {cause}")));
            drop(sentinels);
            std::thread::sleep(POLL);
        }
    }

    /// A sentinel that has been cut off may still name the old primary, so the latest failover counts.
    fn note(&self, index: usize, view: View) {
        let mut views = self.views.lock();
        views[index] = Some(view);
        if let Some((_, latest)) = views.iter().flatten().flatten().max()
            && let Some(before) =
                self.primary.lock().replace(latest.clone()).filter(|before| before != latest)
        {
            tracing::warn!("the primary of Redis is now {latest}, and no longer {before}");
        }
    }

    fn open(&self, address: &str) -> RedisResult<Connection> {
        let open = |credentials| {
            connect(&self.clients.open(&format!("{}://{credentials}{address}", self.url.scheme))?, PATIENCE)
        };
        // A sentinel that has no password refuses one.
        let mut plain = open("")?;
        if redis::cmd("PING").exec(&mut plain).is_ok() { Ok(plain) } else { open(&self.url.credentials) }
    }

    fn ask(&self, address: &str, kept: &mut Option<Connection>) -> RedisResult<View> {
        let (mut connection, name) = (kept.take().map_or_else(|| self.open(address), Ok)?, &self.url.primary);
        let found: Option<(String, u16)> =
            redis::cmd("SENTINEL").arg("GET-MASTER-ADDR-BY-NAME").arg(name).query(&mut connection)?;
        let Some((host, port)) = found else {
            return Ok(Err(format!("it watches no primary named {name:?}")));
        };
        let state: std::collections::HashMap<String, String> =
            redis::cmd("SENTINEL").arg("MASTER").arg(name).query(&mut connection)?;
        let failover = state.get("config-epoch").and_then(|epoch| epoch.parse().ok()).unwrap_or(0);
        *kept = Some(connection);
        Ok(Ok((
            failover,
            if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") },
        )))
    }

    pub fn primary(&self) -> Result<String, String> {
        let known = self.primary.lock().clone();
        known.ok_or_else(|| {
            self.views
                .lock()
                .iter()
                .flatten()
                .filter_map(|view| view.clone().err())
                .collect::<Vec<_>>()
                .join("; ")
        })
    }

    pub fn client(&self) -> RedisResult<Client> {
        let address =
            self.primary().map_err(|causes| (ErrorKind::Client, "no sentinel names the primary", causes))?;
        let SentinelUrl { scheme, credentials, database, .. } = &self.url;
        self.clients.open(&format!("{scheme}://{credentials}{address}/{database}"))
    }
}
