//! `talkburst serve`.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use tokio::signal::unix::{Signal, SignalKind, signal};

use super::say;
use crate::server::blocking;
use crate::{Config, Server};

/// Where the admin API is served when the file does not say, if that port is free.
pub(super) const USUAL_ADMIN: &str = "127.0.0.1:8080";
/// How often the files are looked at. Polling also sees through links and network file systems.
const POLL: Duration = Duration::from_millis(500);
/// A change counts once it has stood this long, so that a file is not read while it is being written.
const SETTLE: Duration = Duration::from_millis(100);

type Stamp = Vec<Option<(u64, u64, i64, i64)>>;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

#[derive(clap::Args)]
pub struct Arguments {
    /// The configuration file. With none, the server listens on loopback and has no users.
    #[arg(long, short)]
    config: Option<PathBuf>,
    /// How the log on standard error is written. TALKBURST_LOG=debug shows more.
    #[arg(long, value_enum, default_value = "text", env = "TALKBURST_LOG_FORMAT")]
    pub log_format: LogFormat,
}

pub async fn run(arguments: Arguments) -> anyhow::Result<()> {
    let path = arguments.config.as_deref();
    let file_as_read = path.map(stamp_of);
    let (config, resolved) = match path {
        Some(path) => Config::load(path)?,
        None => {
            let config = Config::new("localhost");
            let resolved = config.resolve()?;
            (config, resolved)
        }
    };
    let mut config = config.without_directory();
    if path.is_none() {
        tracing::warn!("there are no users yet; give a configuration with --config");
    }
    let usual_admin =
        (config.admin.listen.is_none() && cfg!(feature = "console")).then(usual_admin).flatten();
    config.admin.listen = config.admin.listen.or(usual_admin.clone());
    // Each stream of each participant takes two sockets.
    if let Err(error) = rlimit::increase_nofile_limit(u64::MAX) {
        tracing::warn!("the limit on open files cannot be raised: {error}");
    }
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let mut watcher =
        ConfigWatcher { settings: config.clone(), usual_admin, hang_up: signal(SignalKind::hangup())? };
    let loaded = file_as_read.into_iter().chain(stamp_beside(&config)).collect();
    let server = Server::builder(config).start_resolved(resolved).await?;
    let scheme = if watcher.settings.admin.tls { "https" } else { "http" };
    let console = server.admin_address().map(|address| format!(" {scheme}://{address}")).unwrap_or_default();
    #[cfg(feature = "web")]
    if let Some((url, bound)) = server.radio_url().zip(server.web_address()) {
        say!("the radio is at {url}, served on {bound}");
    }
    say!("talkburst ready on {}{console}", server.listeners().join(" "));
    let drains = tokio::select! {
        _ = interrupt.recv() => false,
        _ = terminate.recv() => true,
        () = watcher.run(&server, path, loaded) => false,
    };
    if drains {
        let seconds = watcher.settings.drain_seconds;
        tracing::info!("draining: new calls get 503, and live ones have {seconds} s to end");
        tokio::select! {
            () = server.drain(Duration::from_secs(seconds.into())) => {}
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    }
    tracing::info!("hanging up, and stopping");
    server.shutdown().await;
    Ok(())
}

fn usual_admin() -> Option<String> {
    let probe = std::net::TcpListener::bind(USUAL_ADMIN);
    probe
        .map_err(|error| {
            tracing::warn!("there is no console: {USUAL_ADMIN}: {error}; set listen under [admin]")
        })
        .ok()
        .map(|_| USUAL_ADMIN.to_owned())
}

fn stamp_of(path: &Path) -> Option<(u64, u64, i64, i64)> {
    path.metadata().ok().map(|file| (file.ino(), file.len(), file.ctime(), file.ctime_nsec()))
}

fn stamp_beside(config: &Config) -> Stamp {
    config.files_beside().iter().map(|path| stamp_of(path)).collect()
}

/// Returns how the files stand once a change has settled, or when hurried. It has a thread to itself, so
/// that a look wakes no other.
fn wait_for_change(look: impl Fn() -> Stamp, loaded: &Stamp, hurried: &mpsc::Receiver<()>) -> Stamp {
    loop {
        let (is_asked, seen) = (hurried.recv_timeout(POLL) != Err(RecvTimeoutError::Timeout), look());
        if is_asked || seen != *loaded {
            std::thread::sleep(SETTLE);
            if is_asked || look() == seen {
                return seen;
            }
        }
    }
}

/// Reloads the configuration on SIGHUP, and when it or a file that it names changes.
struct ConfigWatcher {
    settings: Config,
    usual_admin: Option<String>,
    hang_up: Signal,
}

impl ConfigWatcher {
    async fn run(&mut self, server: &Server, path: Option<&Path>, mut loaded: Stamp) {
        let Some(path) = path else { return std::future::pending().await };
        loop {
            let ((hurry, hurried), file, settings) =
                (mpsc::channel(), path.to_owned(), self.settings.clone());
            let look = move || [stamp_of(&file)].into_iter().chain(stamp_beside(&settings)).collect();
            let mut change = pin!(blocking(move || wait_for_change(look, &loaded, &hurried)));
            let seen = tokio::select! {
                seen = &mut change => seen,
                _ = self.hang_up.recv() => {
                    let _ = hurry.send(());
                    change.await
                }
            };
            loaded = seen.unwrap_or_default();
            match self.reload(server, path.to_owned()).await {
                Ok(()) => tracing::info!("configuration reloaded from {}", path.display()),
                Err(error) => tracing::error!("the old configuration stays: {error}"),
            }
        }
    }

    async fn reload(&mut self, server: &Server, path: PathBuf) -> Result<(), crate::Error> {
        let load =
            move || Config::load(&path).map(|(config, resolved)| (config.without_directory(), resolved));
        let (mut config, resolved) = blocking(load).await??;
        config.admin.listen = config.admin.listen.or(self.usual_admin.clone());
        self.settings = config;
        server.reload_resolved(&self.settings, resolved).await
    }
}
