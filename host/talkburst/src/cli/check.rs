//! `talkburst check`.

use std::path::PathBuf;

use talkburst_policy::{PluginState, Plugins, STOCK};

use super::say;
use crate::Config;

#[derive(clap::Args)]
pub struct Arguments {
    /// The configuration file.
    #[arg(long, short, default_value = "talkburst.toml")]
    config: PathBuf,
    /// The same, without the flag.
    #[arg(conflicts_with = "config")]
    file: Option<PathBuf>,
}

pub fn run(arguments: Arguments) -> anyhow::Result<()> {
    let path = arguments.file.unwrap_or(arguments.config);
    let (config, resolved) = Config::load(&path)?;
    resolved.doubts.iter().for_each(|doubt| say!("warning: {doubt}"));
    for file in config.table_files().values() {
        crate::tables::read_file(file)?;
    }
    let mut plugins =
        super::plugin::showing_progress("Compiling plugins", || Plugins::start(resolved.policy))?.status();
    plugins.retain(|plugin| plugin.name != STOCK);
    if let Some(broken) = plugins.iter().find(|plugin| plugin.state == PluginState::NotLoaded) {
        anyhow::bail!(
            "plugin {} does not load: {}",
            broken.name,
            broken.last_error.as_deref().unwrap_or_default()
        );
    }
    let (users, groups) = (resolved.directory.users.size(), resolved.directory.groups.size());
    say!("{} is valid: {users} users, {groups} groups, {} plugins", path.display(), plugins.len());
    Ok(())
}
