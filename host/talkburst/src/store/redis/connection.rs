//! A connection to the primary, which is made again whenever it has failed or another server has become the primary.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use redis::{Client, Connection, ErrorKind, RedisResult, TlsCertificates};

use super::ledger::{Ledger, Stamp};
use super::sentinels::Sentinels;

/// For connecting, and for each command. A group call waits no longer on a Redis that has fallen silent.
pub(super) const PATIENCE: Duration = Duration::from_secs(1);

/// Makes clients that trust the configured authorities.
#[derive(Clone)]
pub(super) struct Clients(Option<Vec<u8>>);

impl Clients {
    pub fn open(&self, url: &str) -> RedisResult<Client> {
        match &self.0 {
            None => Client::open(url),
            Some(pem) => Client::build_with_tls(
                url,
                TlsCertificates { client_tls: None, root_cert: Some(pem.clone()) },
            ),
        }
    }
}

pub(super) fn connect(client: &Client, patience: Duration) -> RedisResult<Connection> {
    let connection = client.get_connection_with_timeout(PATIENCE)?;
    connection.set_read_timeout(Some(patience))?;
    connection.set_write_timeout(Some(patience))?;
    Ok(connection)
}

enum Primary {
    Fixed(Box<Client>),
    Elected(Arc<Sentinels>),
}

/// What all of a node's connections have in common.
struct Common {
    primary: Primary,
    prefix: String,
    database: i64,
    ledger: Mutex<Ledger>,
}

pub(crate) struct Redis {
    common: Arc<Common>,
    /// With the `elected` that it was made to.
    connection: Option<(Connection, Option<String>)>,
}

impl Clone for Redis {
    fn clone(&self) -> Self {
        Self { common: self.common.clone(), connection: None }
    }
}

impl Redis {
    pub fn new(url: &str, domain: &str, authorities: Option<&Path>) -> Result<Self, String> {
        let is_tls = url.starts_with("rediss");
        if is_tls {
            // The Redis client can only use the process's default. One that is set already stays.
            let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
        }
        let read = |path| std::fs::read(path).map_err(|error| format!("{}: {error}", Path::display(path)));
        let clients = Clients(authorities.filter(|_| is_tls).map(read).transpose()?);
        let (database, primary) = match crate::config::SentinelUrl::parse(url)? {
            Some(url) => (url.database.into(), Primary::Elected(Sentinels::watch(url, clients)?)),
            None => {
                let client = clients.open(url).map_err(|error| error.to_string())?;
                (client.get_connection_info().redis_settings().db(), Primary::Fixed(client.into()))
            }
        };
        let prefix = format!("talkburst:{}:", domain.to_ascii_lowercase());
        Ok(Self {
            common: Arc::new(Common { primary, prefix, database, ledger: Mutex::default() }),
            connection: None,
        })
    }

    pub fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.common.ledger.lock()
    }

    pub fn key(&self, name: &str) -> String {
        format!("{}{name}", self.common.prefix)
    }

    /// Where changes are announced. Redis has one set of channels for all of its databases.
    pub fn channel(&self) -> String {
        match self.common.database {
            0 => self.key("changes"),
            database => self.key(&format!("changes:{database}")),
        }
    }

    /// The address that the sentinels now give for the primary.
    pub(super) fn elected(&self) -> Option<String> {
        match &self.common.primary {
            Primary::Fixed(_) => None,
            Primary::Elected(sentinels) => sentinels.primary().ok(),
        }
    }

    pub fn connect(&self, patience: Duration) -> RedisResult<Connection> {
        let sentinels = match &self.common.primary {
            Primary::Fixed(client) => return connect(client, patience),
            Primary::Elected(sentinels) => sentinels,
        };
        let mut connection = connect(&sentinels.client()?, patience)?;
        match redis::cmd("ROLE").query(&mut connection)? {
            redis::Role::Primary { .. } => Ok(connection),
            _ => Err((ErrorKind::Client, "the server that the sentinels name is not the primary yet").into()),
        }
    }

    /// `work` must be safe to repeat: on a connection that turns out to be closed, it is tried on a new one.
    pub fn run<T>(&mut self, mut work: impl FnMut(&mut Connection) -> RedisResult<T>) -> Result<T, String> {
        loop {
            let elected = self.elected();
            let open = self.connection.take().filter(|(_, to)| *to == elected).map(|(open, _)| open);
            let was_open = open.is_some();
            let connection = open.map_or_else(|| self.connect(PATIENCE), Ok);
            match connection.and_then(|mut connection| Ok((work(&mut connection)?, connection))) {
                Ok((outcome, connection)) => {
                    self.connection = Some((connection, elected));
                    return Ok(outcome);
                }
                Err(error) if error.is_timeout() => return Err("Redis has not answered in time".into()),
                Err(_) if was_open => {}
                Err(error) => return Err(format!("Redis: {error}")),
            }
        }
    }

    pub fn time(&mut self) -> Result<Stamp, String> {
        self.run(|redis| redis::cmd("TIME").query(redis))
            .map(|(seconds, rest): (u64, u64)| seconds * 1_000_000 + rest)
    }
}
