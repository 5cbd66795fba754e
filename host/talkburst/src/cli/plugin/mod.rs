//! `talkburst plugin`: everything that an author does with no server running.

mod bench;
mod build;
mod cases;
mod project;
mod replay;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Context;
use talkburst_poc::Directory;
use talkburst_policy::{Candidate, Facts, Hook, PluginOptions};

use self::project::{Language, Project};
use super::say;
use crate::Config;
use crate::config::user_cache;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make a project with the WIT, a working policy and test cases.
    New {
        /// The project's folder, whose name is the plugin's. The default is the hook's name.
        dir: Option<PathBuf>,
        #[arg(long, value_enum)]
        lang: Language,
        /// The hook to answer, such as answer-mode.
        #[arg(long)]
        hook: Hook,
    },
    /// Build a project into NAME.wasm in its folder.
    Build {
        #[arg(default_value = ".")]
        dir: PathBuf,
    },
    /// List a plugin's hooks, imports and version, or say why it cannot load.
    Check(Subject),
    /// Put the questions of a file of cases to a plugin, and compare its verdicts.
    Test(Trial),
    /// Measure a plugin's time and fuel against its budget.
    Bench(Trial),
    /// Put a decision log's questions to a plugin, and report which verdicts would change.
    Replay(replay::Arguments),
}

/// A plugin, and what it is run with.
#[derive(clap::Args)]
pub struct Subject {
    /// A .wasm file, or a project that has been built.
    #[arg(default_value = ".")]
    plugin: PathBuf,
    /// Take its settings and limits, and users' attributes, from this server configuration.
    #[arg(long, short)]
    config: Option<PathBuf>,
    /// Give it a setting.
    #[arg(long, value_name = "KEY=VALUE", value_parser = setting)]
    set: Vec<(String, String)>,
}

#[derive(clap::Args)]
pub struct Trial {
    #[command(flatten)]
    subject: Subject,
    /// The default is cases.toml beside the plugin.
    cases: Option<PathBuf>,
}

fn setting(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(key, value)| (key.to_owned(), value.to_owned())).ok_or("it must be KEY=VALUE")
}

struct Loaded {
    candidate: Candidate,
    file: PathBuf,
    config: Option<Config>,
    /// The configuration's users and groups.
    directory: Option<Arc<dyn Facts>>,
}

struct Attributes(Directory);

impl Facts for Attributes {
    fn attribute(&self, address: &str, key: &str) -> Option<String> {
        self.0.attribute(address, key)
    }
}

fn options_in(config: Option<&Config>, name: &str) -> anyhow::Result<PluginOptions> {
    let written = config.and_then(|config| config.plugin.get(name));
    Ok(written.map(|plugin| plugin.resolve()).transpose().map_err(anyhow::Error::msg)?.unwrap_or_default())
}

impl Subject {
    /// `configured_as` is the name to look for in the configuration, if it is not the file's.
    fn load(&self, configured_as: Option<&str>) -> anyhow::Result<Loaded> {
        let file =
            if self.plugin.is_dir() { Project::open(&self.plugin)?.built()? } else { self.plugin.clone() };
        let name = file.file_stem().unwrap_or_default().to_string_lossy().into_owned();
        let config = self.config.as_ref().map(Config::from_file).transpose()?;
        let mut options = options_in(config.as_ref(), configured_as.unwrap_or(&name))?;
        options.settings.extend(self.set.iter().cloned());
        let cache = config.as_ref().map_or_else(user_cache, |config| config.plugins.cache.clone());
        let bytes = std::fs::read(&file).with_context(|| format!("{} cannot be read", file.display()))?;
        let candidate = Candidate::load(&name, &bytes, &options, cache.as_deref())
            .with_context(|| format!("{} cannot load", file.display()))?;
        let resolved = config.as_ref().map(Config::resolve).transpose()?;
        Ok(Loaded {
            candidate,
            file,
            config,
            directory: resolved.map(|resolved| Arc::new(Attributes(resolved.directory)) as _),
        })
    }
}

impl Trial {
    fn cases_file(&self, plugin: &Path) -> PathBuf {
        self.cases.clone().unwrap_or_else(|| plugin.with_file_name("cases.toml"))
    }
}

pub fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::New { dir, lang, hook } => {
            let project = Project::create(&dir.unwrap_or_else(|| hook.name().into()), lang, hook)?;
            let (dir, source) = (project.dir.display(), lang.source_file());
            say!("Made {dir}. The policy is in {source}, and its cases are in cases.toml. Next:");
            say!("  talkburst plugin build {dir}\n  talkburst plugin test {dir}");
        }
        Command::Build { dir } => say!("Built {}", build::build(&Project::open(&dir)?)?.display()),
        Command::Check(subject) => check(&subject.load(None)?),
        Command::Test(trial) => {
            let mut loaded = trial.subject.load(None)?;
            let cases = cases::read(&trial.cases_file(&loaded.file), &loaded)?;
            cases::test(&cases, &mut loaded.candidate)?;
        }
        Command::Bench(trial) => {
            let mut loaded = trial.subject.load(None)?;
            let file = trial.cases_file(&loaded.file);
            let cases = if trial.cases.is_some() || file.exists() {
                cases::read(&file, &loaded)
            } else {
                cases::defaults(&loaded)
            }?;
            bench::run(&cases, &mut loaded.candidate)?;
        }
        Command::Replay(arguments) => replay::run(&arguments)?,
    }
    Ok(())
}

fn check(Loaded { candidate, file, .. }: &Loaded) {
    let description = candidate.description();
    let hooks: Vec<_> = description.hooks.iter().map(|hook| hook.name()).collect();
    say!("{} loads.\nhooks:   {}", file.display(), hooks.join(", "));
    say!("version: talkburst:policy@{}\nsha256:  {}", description.version, description.sha256);
    say!(
        "imports: {}",
        if description.imports.is_empty() { "none".into() } else { description.imports.join("\n         ") }
    );
    if description.imports.iter().any(|import| import.starts_with("wasi:")) {
        say!("WASI gives it no files, network, environment or sleep.");
    }
}
