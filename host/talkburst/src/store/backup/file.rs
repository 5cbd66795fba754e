//! A backup's file: a JSON object on each line. The first names the format, and the last has the SHA-256 of the rest.

use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::path::Path;

use anyhow::{Context, bail, ensure};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::Backup;
use crate::store::{Row, SCHEMA_VERSION};

const VERSION: u32 = 1;
const START: &[u8] = b"{\"talkburst-backup\":";

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Line {
    TalkburstBackup { version: u32, schema: i64, domain: String },
    Row(Row),
    Plugin { name: String, hex: String },
    Sha256(String),
}

impl Backup {
    /// The file is whole and on the disk, or is not there. Only its owner can read it, and none is overwritten.
    pub fn write(&self, path: &Path, domain: &str) -> anyhow::Result<()> {
        let write = || -> anyhow::Result<()> {
            let folder =
                path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(".".as_ref());
            let (mut draft, mut digest) =
                (BufWriter::new(tempfile::NamedTempFile::new_in(folder)?), Sha256::new());
            let first =
                Line::TalkburstBackup { version: VERSION, schema: SCHEMA_VERSION, domain: domain.to_owned() };
            let plugins = self
                .plugins
                .iter()
                .map(|(name, wasm)| Line::Plugin { name: name.clone(), hex: hex::encode(wasm) });
            for line in [first].into_iter().chain(self.rows.iter().cloned().map(Line::Row)).chain(plugins) {
                let text = serde_json::to_string(&line)? + "\n";
                digest.update(&text);
                draft.write_all(text.as_bytes())?;
            }
            writeln!(draft, "{}", serde_json::to_string(&Line::Sha256(hex::encode(digest.finalize())))?)?;
            let draft = draft.into_inner().map_err(|error| error.into_error())?;
            draft.as_file().sync_all()?;
            draft.persist_noclobber(path).map_err(|error| error.error)?;
            Ok(File::open(folder)?.sync_all()?)
        };
        write().with_context(|| format!("{} cannot be written", path.display()))
    }

    pub fn read(path: &Path, own_domain: &str) -> anyhow::Result<Self> {
        let (mut file, mut backup, mut digest) =
            (BufReader::new(File::open(path)?), Self::default(), Sha256::new());
        ensure!(
            file.fill_buf()?.starts_with(START),
            "it is not a backup that `talkburst backup` has written"
        );
        let mut its_schema = SCHEMA_VERSION;
        for (number, text) in (1..).zip(file.split(b'\n')) {
            let text = text?;
            match serde_json::from_slice(&text).ok().with_context(|| format!("line {number} is damaged"))? {
                Line::TalkburstBackup { version, schema, domain } => {
                    ensure!(
                        version == VERSION && (1..=SCHEMA_VERSION).contains(&schema),
                        "it has format {version} and schema {schema}, and this release knows format {VERSION} and schemas 1 to {SCHEMA_VERSION}"
                    );
                    its_schema = schema;
                    // The domain is part of every stored password's hash.
                    ensure!(
                        domain.eq_ignore_ascii_case(own_domain),
                        "it is of {domain:?}, and not of {own_domain}"
                    );
                }
                Line::Row(row) => backup.rows.push(row),
                Line::Plugin { name, hex } => backup.plugins.push((name, hex::decode(hex)?)),
                Line::Sha256(stated) => {
                    ensure!(
                        stated == hex::encode(digest.finalize()),
                        "it has been changed or damaged since it was written"
                    );
                    return backup.migrated_from(its_schema).map_err(anyhow::Error::msg);
                }
            }
            digest.update(text);
            digest.update("\n");
        }
        bail!("it is cut short")
    }
}
