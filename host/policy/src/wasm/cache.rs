//! Compiled code on disk, so that a restart does not wait for the compiler.
//!
//! A file is the SHA-256 of the code, then the code. Any trouble here only means compiling again.

use std::fs::{self, DirBuilder, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use sha2::{Digest, Sha256};
use wasmtime::component::Component;
use wasmtime::{Engine, Module};

const EXTENSION: &str = "compiled";

/// The least recently used files go when the folder holds more than this.
const MAX_BYTES: u64 = 1 << 30;

/// A component or a core module.
pub(super) trait Cacheable: Sized + Send {
    const SERIALIZE: fn(&Self) -> wasmtime::Result<Vec<u8>>;
    const DESERIALIZE: unsafe fn(&Engine, Vec<u8>) -> wasmtime::Result<Self>;
    fn compile(engine: &Engine, wasm: &[u8]) -> wasmtime::Result<Self>;
}

impl Cacheable for Component {
    const SERIALIZE: fn(&Self) -> wasmtime::Result<Vec<u8>> = Self::serialize;
    const DESERIALIZE: unsafe fn(&Engine, Vec<u8>) -> wasmtime::Result<Self> = Self::deserialize;
    fn compile(engine: &Engine, wasm: &[u8]) -> wasmtime::Result<Self> {
        Self::new(engine, wasm)
    }
}

impl Cacheable for Module {
    const SERIALIZE: fn(&Self) -> wasmtime::Result<Vec<u8>> = Self::serialize;
    const DESERIALIZE: unsafe fn(&Engine, Vec<u8>) -> wasmtime::Result<Self> = Self::deserialize;
    fn compile(engine: &Engine, wasm: &[u8]) -> wasmtime::Result<Self> {
        Self::new(engine, wasm)
    }
}

pub(super) struct Entry {
    dir: PathBuf,
    file: PathBuf,
}

/// Whoever can write to the cache can have us run any code.
fn is_private(entry: &fs::Metadata) -> bool {
    entry.uid() == rustix::process::geteuid().as_raw() && entry.mode() & 0o022 == 0
}

impl Entry {
    pub fn of(dir: &Path, engine: &Engine, sha256: &str) -> Option<Self> {
        let usable =
            DirBuilder::new().recursive(true).mode(0o700).create(dir).and_then(|()| fs::metadata(dir));
        match usable {
            Ok(folder) if is_private(&folder) => {}
            Ok(_) => {
                return unusable(
                    dir,
                    &"it must belong to the server's user, and nobody else may write to it",
                );
            }
            Err(error) => return unusable(dir, &error),
        }
        let mut compiler = DefaultHasher::new();
        (env!("CARGO_PKG_VERSION"), engine.precompile_compatibility_hash()).hash(&mut compiler);
        Some(Self {
            dir: dir.to_owned(),
            file: dir.join(format!("{sha256}-{:016x}.{EXTENSION}", compiler.finish())),
        })
    }

    pub fn read<T: Cacheable>(&self, engine: &Engine) -> Option<T> {
        fs::metadata(&self.file).ok().filter(is_private)?;
        let (mut file, mut digest, mut code) = (File::open(&self.file).ok()?, [0; 32], Vec::new());
        let is_read = file.read_exact(&mut digest).and_then(|()| file.read_to_end(&mut code)).is_ok();
        let intact = (is_read && Sha256::digest(&code)[..] == digest).then_some(code);
        #[allow(unsafe_code, reason = "wasmtime cannot verify machine code, so loading it is unsafe")]
        // SAFETY: the digest shows that these are the bytes that `write` had from wasmtime, and the folder is not
        // open to other users.
        let loaded = intact.and_then(|code| unsafe { T::DESERIALIZE(engine, code) }.ok());
        if loaded.is_none() {
            tracing::warn!("{} is damaged, and is being rebuilt", self.file.display());
        }
        let _ = self.mark_used();
        loaded
    }

    /// Writes the file unless it is there.
    pub fn keep(&self, compiled: &impl Cacheable) {
        if self.mark_used().is_err() {
            self.write(compiled);
        }
    }

    fn mark_used(&self) -> io::Result<()> {
        File::open(&self.file)?.set_modified(SystemTime::now())
    }

    pub fn write<T: Cacheable>(&self, compiled: &T) {
        let write = || {
            let code = T::SERIALIZE(compiled).map_err(io::Error::other)?;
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

#[cfg(test)]
#[allow(clippy::unwrap_used)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn a_folder_that_others_can_write_to_is_not_used() {
        let (dir, engine) = (tempfile::tempdir().unwrap(), crate::wasm::engine::engine().unwrap());
        let is_used = |mode| {
            fs::set_permissions(&dir, fs::Permissions::from_mode(mode)).unwrap();
            Entry::of(dir.path(), engine, "digest").is_some()
        };
        assert_eq!([0o755, 0o770, 0o707].map(is_used), [true, false, false]);
    }
}
