//! The public handle to a running server. It stands above the server's parts, which its builder puts together.

mod builder;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use talkburst_policy::Plugins;
use talkburst_sip::Listener;
use tokio::task::{JoinHandle, JoinSet};

pub use self::builder::Builder;
#[cfg(feature = "redis")]
use crate::cluster::Cluster;
use crate::config::{Group, Resolved, User};
use crate::server::{Shared, blocking};
use crate::store::Table;
use crate::{Config, Error, Events};

/// How long a shutdown waits for each file that is still being written.
const FLUSH_TIME: Duration = Duration::from_secs(2);

/// A running server. Dropping it stops the server at once; [`Server::shutdown`] hangs up first.
pub struct Server {
    shared: Arc<Shared>,
    signalling: JoinHandle<()>,
    admin: JoinSet<()>,
    admin_address: Option<SocketAddr>,
    #[cfg(feature = "web")]
    web: Option<crate::web::Web>,
    #[cfg(feature = "redis")]
    cluster: Option<Arc<Cluster>>,
}

/// Returns the configuration too, without its users and groups.
async fn resolve(config: Config) -> Result<(Config, Resolved), Error> {
    Ok(blocking(move || config.resolve().map(|resolved| (config.without_directory(), resolved))).await??)
}

impl Server {
    /// Loads the plugins and the store, binds the sockets, and serves on the current tokio runtime.
    pub async fn start(config: Config) -> Result<Self, Error> {
        Self::builder(config).start().await
    }

    /// For a server with native policies or a directory of your own.
    pub fn builder(config: Config) -> Builder {
        Builder::new(config)
    }

    /// Where SIP is served, such as `udp://127.0.0.1:5060`, with the ports that were really bound.
    pub fn listeners(&self) -> Vec<String> {
        self.shared.listeners.iter().map(Listener::to_string).collect()
    }

    /// The address of the first listener.
    pub fn sip_address(&self) -> SocketAddr {
        self.shared.listeners[0].address
    }

    /// Where the admin API and the console are served, if they are.
    pub fn admin_address(&self) -> Option<SocketAddr> {
        self.admin_address
    }

    /// The address that the radio's page is served on, with the port that was really bound.
    #[cfg(feature = "web")]
    pub fn web_address(&self) -> Option<SocketAddr> {
        self.web.as_ref().map(|web| web.address)
    }

    /// Where people open the radio in a browser, such as `https://radio.poc.example`, if there is one.
    #[cfg(feature = "web")]
    pub fn radio_url(&self) -> Option<&str> {
        self.shared.radio_url.as_deref()
    }

    /// Makes a link that signs this user in to the radio. It works once, within a day.
    #[cfg(feature = "web")]
    pub async fn invite(&self, user: &str) -> Result<String, Error> {
        use crate::config::ConfigError;
        let made = self
            .shared
            .invite(&user.parse().map_err(ConfigError::new)?, crate::server::USUAL_INVITATION_LIFE)
            .await?;
        Ok(made.ok_or_else(|| ConfigError::new(format!("there is no user {user}")))?.0)
    }

    /// What happens from now on.
    pub fn events(&self) -> Events {
        Events(self.shared.events.subscribe())
    }

    /// The server's plugins. Their methods that compile will block; [`Server::load_plugin`] does not.
    pub fn plugins(&self) -> &Plugins {
        &self.shared.plugins
    }

    /// Compiles a plugin and puts it in the chain. On an error, the version before it goes on serving.
    pub async fn load_plugin(&self, name: &str, wasm: impl Into<Vec<u8>>) -> Result<(), Error> {
        let (plugins, name, wasm) = (self.plugins().clone(), name.to_owned(), wasm.into());
        Ok(blocking(move || plugins.load(&name, &wasm)).await??)
    }

    /// Takes a plugin or a native policy out of the chain.
    pub fn remove_plugin(&self, name: &str) -> Result<(), Error> {
        Ok(self.plugins().remove(name)?)
    }

    /// Reads CSV or JSON, stores it as the table of this name, and swaps it in on every node. On an error the table
    /// stays as it was.
    pub async fn put_table(&self, name: &str, contents: impl Into<Vec<u8>>) -> Result<(), Error> {
        let (tables, name, contents) = (self.shared.tables.clone(), name.to_owned(), contents.into());
        blocking(move || tables.replace(&name, &contents)).await?
    }

    /// Adds or replaces a user, and keeps it in the store. A change to a user of the configuration lasts
    /// only until that is loaded again.
    pub async fn put_user(&self, user: User) -> Result<(), Error> {
        self.shared.put_user(user).await
    }

    /// Adds or replaces a group, as [`Server::put_user`] does a user. The change counts at once in a live session.
    pub async fn put_group(&self, group: Group) -> Result<(), Error> {
        self.shared.put_group(group).await
    }

    /// Removes a user and its registrations. Returns whether there was one.
    pub async fn remove_user(&self, address: &str) -> Result<bool, Error> {
        self.shared.remove(Table::Users, address).await
    }

    /// Returns whether there was such a group.
    pub async fn remove_group(&self, address: &str) -> Result<bool, Error> {
        self.shared.remove(Table::Groups, address).await
    }

    /// Applies a new configuration with calls up, and reads its certificates and documents again.
    /// If it is not valid, the old one stays.
    ///
    /// Sockets, files and connection limits are set at the start; a change to those is logged, and waits for a restart.
    pub async fn reload(&self, config: Config) -> Result<(), Error> {
        let (config, resolved) = resolve(config).await?;
        self.reload_resolved(&config, resolved).await
    }

    pub(crate) async fn reload_resolved(&self, config: &Config, resolved: Resolved) -> Result<(), Error> {
        self.shared.reconfigure(config, resolved).await
    }

    /// Refuses new calls with 503 from now on, and waits up to `patience` for the live ones to end. It does not wait for
    /// those that `hand_over` will keep.
    pub async fn drain(&self, patience: Duration) {
        let drain = async {
            self.shared.drain().await;
            while self.hands_over().await && !self.are_records_stored().await {
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        };
        let _ = tokio::time::timeout(patience, drain).await;
    }

    async fn hands_over(&self) -> bool {
        self.shared
            .signalling
            .with(|signalling| signalling.core.calls() > signalling.core.calls_to_drain())
            .await
            .unwrap_or(false)
    }

    async fn are_records_stored(&self) -> bool {
        #[cfg(feature = "redis")]
        if let Some(cluster) = &self.cluster {
            return tokio::time::timeout(FLUSH_TIME, cluster.save_records()).await == Ok(true);
        }
        self.shared.store.as_ref().is_some_and(|store| store.trouble().is_none())
    }

    /// Hangs up every call, closes the sockets, and finishes the files that are being written.
    ///
    /// With `hand_over` in the configuration, and after [`Server::drain`], group and crisis sessions are not hung up, but
    /// left for another node or the next start to call back.
    pub async fn shutdown(mut self) {
        let hands_over = self.hands_over().await;
        let is_safe = !hands_over || self.are_records_stored().await;
        if !is_safe {
            tracing::warn!("the store is out of reach, so no session is handed over");
        }
        let _ = self.shared.signalling.with(move |signalling| signalling.stop(is_safe)).await;
        let _ = (&mut self.signalling).await;
        #[cfg(feature = "redis")]
        if let Some(cluster) = &self.cluster {
            let _ = tokio::time::timeout(FLUSH_TIME, cluster.leave()).await;
        }

        self.admin.shutdown().await;
        #[cfg(feature = "web")]
        if let Some(web) = self.web.take() {
            web.stop().await;
        }
        self.shared.close_files(FLUSH_TIME).await;
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.signalling.abort();
    }
}
