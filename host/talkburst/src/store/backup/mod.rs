//! All that a store holds, as one file that either kind of store can be restored from.

mod file;
#[cfg(feature = "redis")]
mod redis;
#[cfg(feature = "sqlite")]
mod sqlite;

use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow};

use super::Row;
use crate::Config;
use crate::config::without_password;

#[derive(Default)]
pub(crate) struct Backup {
    pub rows: Vec<Row>,
    /// The uploaded plugins of a cluster, each under its name and digest.
    pub plugins: Vec<(String, Vec<u8>)>,
}

fn location(config: &Config) -> anyhow::Result<&str> {
    config.store_location().context("the configuration has no store")
}

fn unusable(location: &str) -> impl Fn(String) -> anyhow::Error {
    move |cause| anyhow!("cannot use the store {}: {cause}", without_password(location))
}

const OTHER_KIND: &str = "this build has no store of that kind";

impl Backup {
    fn migrated_from(self, schema: i64) -> Result<Self, String> {
        Ok(Self {
            rows: if schema == 1 { super::migration::from_schema_1(self.rows)? } else { self.rows },
            ..self
        })
    }

    /// The store as it is at one moment. Its servers may be running.
    pub fn take(config: &Config) -> anyhow::Result<Self> {
        let location = location(config)?;
        match config.is_clustered() {
            #[cfg(feature = "redis")]
            true => redis::open(location, config).and_then(|mut store| redis::take(&mut store)),
            #[cfg(feature = "sqlite")]
            false => sqlite::take(location.as_ref()),
            #[allow(unreachable_patterns)]
            _ => Err(OTHER_KIND.into()),
        }
        .map_err(unusable(location))
    }

    /// Takes the place of all that the store holds. Returns where that is kept, if there was anything: beside an SQLite
    /// file, or for Redis as a backup beside `own_file`.
    #[cfg_attr(not(feature = "redis"), expect(unused_variables))]
    pub fn restore(&self, config: &Config, own_file: &Path, suffix: &str) -> anyhow::Result<Option<PathBuf>> {
        let location = location(config)?;
        match config.is_clustered() {
            #[cfg(feature = "redis")]
            true => {
                let mut store = redis::open(location, config).map_err(unusable(location))?;
                let replaced = redis::require_no_node(&mut store)
                    .and_then(|()| redis::take(&mut store))
                    .map_err(unusable(location))?;
                let kept = (!replaced.rows.is_empty())
                    .then(|| PathBuf::from(format!("{}{suffix}", own_file.display())));
                kept.iter().try_for_each(|kept| replaced.write(kept, &config.domain))?;
                redis::restore(&mut store, self).map(|()| kept)
            }
            #[cfg(feature = "sqlite")]
            false => sqlite::restore(location.as_ref(), self, suffix),
            #[allow(unreachable_patterns)]
            _ => Err(OTHER_KIND.into()),
        }
        .map_err(unusable(location))
    }
}
