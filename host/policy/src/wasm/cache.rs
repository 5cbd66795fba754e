//! Compiled code on disk, so that a restart does not wait for the compiler.
//!
//! A file is the SHA-256 of the code, then the code. Any trouble here only means compiling again.

use std::fs::{self, DirBuilder, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use sha2::{Digest, Sha256};
use wasmtime::Engine;
use wasmtime::component::Component;

const EXTENSION: &str = "compiled";
/// Smaller plugins compile in less time than it is worth.
const SMALLEST_CACHED: usize = 512 * 1024;
/// The least recently used files go when the folder holds more than this.
const MAX_BYTES: u64 = 1 << 30;

pub(super) struct Entry {
    dir: PathBuf,
    file: PathBuf,
}

impl Entry {
    pub fn of(dir: &Path, engine: &Engine, wasm: &[u8], sha256: &str) -> Option<Self> {
        if wasm.len() < SMALLEST_CACHED {
            return None;
        }
        let usable =
            DirBuilder::new().recursive(true).mode(0o700).create(dir).and_then(|()| fs::metadata(dir));
        match usable {
            Ok(folder) if folder.permissions().mode() & 0o002 == 0 => {}
            Ok(_) => return unusable(dir, &"everyone can write to it"),
            Err(error) => return unusable(dir, &error),
        }
        let mut compiler = DefaultHasher::new();
        (env!("CARGO_PKG_VERSION"), engine.precompile_compatibility_hash()).hash(&mut compiler);
        Some(Self {
            dir: dir.to_owned(),
            file: dir.join(format!("{sha256}-{:016x}.{EXTENSION}", compiler.finish())),
        })
    }

    pub fn read(&self, engine: &Engine) -> Option<Component> {
        let contents = fs::read(&self.file).ok()?;
        let intact =
            contents.split_at_checked(32).filter(|(digest, code)| Sha256::digest(code)[..] == **digest);
        #[allow(unsafe_code, reason = "wasmtime cannot verify machine code, so loading it is unsafe")]
        // SAFETY: the digest shows that these are the bytes that `write` had from `Component::serialize`,
        // and the folder is not open to other users.
        let component = intact.and_then(|(_, code)| unsafe { Component::deserialize(engine, code) }.ok());
        if component.is_none() {
            tracing::warn!("{} is damaged, and is being rebuilt", self.file.display());
        }
        let _ = File::open(&self.file).and_then(|file| file.set_modified(SystemTime::now()));
        component
    }

    pub fn write(&self, component: &Component) {
        let write = || {
            let code = component.serialize().map_err(io::Error::other)?;
            let mut draft = tempfile::NamedTempFile::new_in(&self.dir)?;
            draft.write_all(&Sha256::digest(&code))?;
            draft.write_all(&code)?;
            draft.persist(&self.file)?;
            self.prune()
        };
        if let Err(error) = write() {
            unusable(&self.dir, &error);
        }
    }

    fn prune(&self) -> io::Result<()> {
        let mut files = Vec::new();
        for entry in fs::read_dir(&self.dir)? {
            let path = entry?.path();
            if path.extension().is_some_and(|extension| extension == EXTENSION) {
                let metadata = path.metadata()?;
                files.push((metadata.modified()?, metadata.len(), path));
            }
        }
        files.sort();
        let mut kept = 0;
        for (_, size, path) in files.into_iter().rev() {
            kept += size;
            if kept > MAX_BYTES {
                fs::remove_file(path)?;
            }
        }
        Ok(())
    }
}

fn unusable(dir: &Path, cause: &dyn std::fmt::Display) -> Option<Entry> {
    tracing::warn!("compiled plugins cannot be cached in {}: {cause}", dir.display());
    None
}
