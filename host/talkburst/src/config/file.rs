//! Reads files that people type, however their editor saved them.

use std::fmt;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;

use super::{Config, Resolved};

/// What is wrong with a configuration, and where.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub struct ConfigError {
    /// `None` for a configuration built in code.
    pub file: Option<PathBuf>,
    /// Counted from 1.
    pub line: Option<usize>,
    /// In plain words.
    pub cause: String,
    /// Text by which the line can be found, for a fault that shows only once the whole file is read.
    pub(crate) marker: Option<String>,
}

impl ConfigError {
    pub(crate) fn new(cause: impl Into<String>) -> Self {
        Self { file: None, line: None, cause: cause.into(), marker: None }
    }

    pub(crate) fn near(marker: &str, cause: impl Into<String>) -> Self {
        Self { marker: Some(marker.to_owned()), ..Self::new(cause) }
    }

    pub(crate) fn in_file(self, path: &Path) -> Self {
        Self { file: self.file.or_else(|| Some(path.to_owned())), ..self }
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.file, self.line) {
            (Some(file), Some(line)) => write!(f, "{}, line {line}: {}", file.display(), self.cause),
            (Some(file), None) => write!(f, "{}: {}", file.display(), self.cause),
            (None, _) => f.write_str(&self.cause),
        }
    }
}

/// UTF-8 or UTF-16, with or without a byte-order mark, and with any line ends.
pub(crate) fn read_text(path: &Path) -> Result<String, ConfigError> {
    let bytes = std::fs::read(path)
        .map_err(|error| ConfigError::new(format!("it cannot be read: {error}")).in_file(path))?;
    let text = talkburst_poc::xml::decode(&bytes).map_err(|cause| ConfigError::new(cause).in_file(path))?;
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

pub(crate) fn read_toml<T: DeserializeOwned>(path: &Path) -> Result<(T, String), ConfigError> {
    let text = read_text(path)?;
    let value = toml::from_str(&text).map_err(|error: toml::de::Error| {
        let line =
            error.span().map(|span| text.bytes().take(span.start).filter(|byte| *byte == b'\n').count() + 1);
        ConfigError { line, ..ConfigError::new(with_suggestion(error.message())) }.in_file(path)
    })?;
    Ok((value, text))
}

/// Turns serde's "unknown field `x`, expected one of `a`, `b`" into a guess at what was meant.
pub(crate) fn with_suggestion(message: &str) -> String {
    let kind = match message.split(' ').take(2).collect::<Vec<_>>()[..] {
        ["unknown", "field"] => "key",
        ["unknown", "variant"] => "value",
        // The value is left out, since it may be a password that lacks its quotes.
        ["invalid", "type:"]
            if let Some((found, rest)) = message.split_once(['`', '"'])
                && let Some((_, wanted)) = rest.rsplit_once(", expected") =>
        {
            return format!("{}, expected{}", found.trim_end(), wanted.trim_end());
        }
        _ => return message.trim().replace("missing field", "missing key"),
    };
    let mut names = message.split('`').skip(1).step_by(2);
    let (written, known) = (names.next().unwrap_or_default(), names.collect::<Vec<_>>());
    let likeness = |name: &&&str| (strsim::jaro_winkler(&written.to_lowercase(), name) * 1000.0) as u32;
    match known.iter().max_by_key(likeness).filter(|best| likeness(best) > 800) {
        Some(best) => format!("unknown {kind} `{written}`; did you mean `{best}`?"),
        None => format!("unknown {kind} `{written}`; the choices are {}", known.join(", ")),
    }
}

/// Where compiled plugins go unless the file says otherwise.
pub(crate) fn user_cache() -> Option<PathBuf> {
    let variable = |name| std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    let base = || variable("XDG_CACHE_HOME").or_else(|| Some(variable("HOME")?.join(".cache")));
    variable("CACHE_DIRECTORY").or_else(|| Some(base()?.join("talkburst")))
}

impl Config {
    /// Reads and checks a file. Paths in it are relative to its folder.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        Self::load(path.as_ref()).map(|(config, _)| config)
    }

    /// The same, with what checking it has worked out.
    pub(crate) fn load(path: &Path) -> Result<(Self, Resolved), ConfigError> {
        let (mut config, text): (Self, _) = read_toml(path)?;
        config.plugins.dir.get_or_insert_with(|| "plugins".into());
        config.network_box.dir.get_or_insert_with(|| "recordings".into());
        // A service that may write its recordings may write beside them.
        config.history.dir =
            config.history.dir.or_else(|| Some(config.network_box.dir.as_ref()?.with_file_name("history")));
        let folder = path.parent().unwrap_or(Path::new(""));
        let paths = [
            &mut config.plugins.dir,
            &mut config.plugins.cache,
            &mut config.network_box.dir,
            &mut config.decision_log.path,
            &mut config.history.dir,
            &mut config.session_log.path,
            &mut config.admin.change_log,
            &mut config.documents,
            &mut config.tls.certificate,
            &mut config.tls.key,
            &mut config.tls.authorities,
        ];
        let tables = config.table.values_mut().map(|table| &mut table.file);
        paths.into_iter().flatten().chain(tables).for_each(|path| *path = folder.join(&path));
        if let Some(acme) = &mut config.web.acme {
            acme.dir = Some(folder.join(acme.dir.as_deref().unwrap_or("acme".as_ref())));
        }
        config.plugins.cache = config.plugins.cache.or_else(user_cache);
        let store = match config.store_location() {
            Some(store) => (!super::is_url(store)).then(|| folder.join(store)),
            None => (config.store.is_none() && cfg!(feature = "sqlite")).then(|| path.with_extension("db")),
        };
        config.store = store.map(|store| store.to_string_lossy().into_owned()).or(config.store);
        let resolved = config.resolve().map_err(|error| {
            let is_setting =
                |line: &str, marker: &str| !line.trim_start().starts_with('#') && line.contains(marker);
            let lines = (1..).zip(text.lines());
            let defining = |marker: &String| {
                lines
                    .clone()
                    .filter(|(_, line)| {
                        is_setting(line, marker) && !line.contains("_from") && !line.contains("members")
                    })
                    .last()
            };
            ConfigError { line: error.line.or_else(|| Some(defining(error.marker.as_ref()?)?.0)), ..error }
                .in_file(path)
        })?;
        Ok((config, resolved))
    }
}
