use std::path::PathBuf;

use super::{interruption, say};
use crate::{Config, Server};

#[derive(clap::Args)]
pub struct Arguments {
    /// The configuration file. With none, the server listens on loopback and has no users.
    #[arg(long, short)]
    config: Option<PathBuf>,
}

pub async fn run(arguments: Arguments) -> anyhow::Result<()> {
    let config = arguments.config.as_ref().map_or_else(|| Ok(Config::new("localhost")), Config::from_file)?;
    if config.users.is_empty() {
        tracing::warn!("there are no users yet; give a configuration with --config");
    }
    // Each stream of each participant takes two sockets.
    if let Err(error) = rlimit::increase_nofile_limit(u64::MAX) {
        tracing::warn!("the limit on open files cannot be raised: {error}");
    }
    let interrupted = interruption()?;
    let server = Server::start(config).await?;
    say!("talkburst ready on {}", server.listeners().join(" "));
    interrupted.await;
    tracing::info!("hanging up, and stopping");
    server.shutdown().await;
    Ok(())
}
