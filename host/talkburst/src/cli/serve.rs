use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio::signal::unix::{Signal, SignalKind, signal};

use super::{interruption, say};
use crate::server::blocking;
use crate::{Config, Server};

/// How often the configuration is looked at. Polling also sees through links and network file systems.
const POLL: Duration = Duration::from_millis(500);
/// A change counts once it has stood this long, so that a file is not read while it is being written.
const SETTLE: Duration = Duration::from_millis(100);

type Stamp = Vec<(u64, u64, i64, i64)>;

#[derive(clap::Args)]
pub struct Arguments {
    /// The configuration file. With none, the server listens on loopback and has no users.
    #[arg(long, short)]
    config: Option<PathBuf>,
}

pub async fn run(arguments: Arguments) -> anyhow::Result<()> {
    let loaded = arguments.config.as_deref().map(stamp);
    let config = arguments.config.as_ref().map_or_else(|| Ok(Config::new("localhost")), Config::from_file)?;
    if config.users.is_empty() {
        tracing::warn!("there are no users yet; give a configuration with --config");
    }
    // Each stream of each participant takes two sockets.
    if let Err(error) = rlimit::increase_nofile_limit(u64::MAX) {
        tracing::warn!("the limit on open files cannot be raised: {error}");
    }
    let (interrupted, hang_up) = (interruption()?, signal(SignalKind::hangup())?);
    let server = Server::start(config).await?;
    say!("talkburst ready on {}", server.listeners().join(" "));
    tokio::select! {
        () = interrupted => {}
        () = follow(&server, arguments.config.as_deref(), loaded, hang_up) => {}
    }
    tracing::info!("hanging up, and stopping");
    server.shutdown().await;
    Ok(())
}

fn stamp(path: &Path) -> Stamp {
    path.metadata().iter().map(|file| (file.ino(), file.len(), file.ctime(), file.ctime_nsec())).collect()
}

/// Reloads the configuration when its file changes, or on SIGHUP.
async fn follow(server: &Server, path: Option<&Path>, mut loaded: Option<Stamp>, mut hang_up: Signal) {
    let Some(path) = path else { return std::future::pending().await };
    let look = || {
        let path = path.to_owned();
        async { blocking(move || stamp(&path)).await.ok() }
    };
    loop {
        let asked = tokio::time::timeout(POLL, hang_up.recv()).await.is_ok();
        let seen = look().await;
        if !asked && seen == loaded {
            continue;
        }
        tokio::time::sleep(SETTLE).await;
        if !asked && look().await != seen {
            continue;
        }
        loaded = seen;
        let file = path.to_owned();
        match async { server.reload(blocking(|| Config::from_file(file)).await??).await }.await {
            Ok(()) => tracing::info!("configuration reloaded from {}", path.display()),
            Err(error) => tracing::error!("the old configuration stays: {error}"),
        }
    }
}
