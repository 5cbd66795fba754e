//! Where a change to the plugins is kept: in one node's folder, or in a cluster's store.

use std::fs::Permissions;
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use axum::http::StatusCode;
use sha2::{Digest, Sha256};
use talkburst_policy::{PluginStatus, Plugins};

use super::{Answer, Problem};
use crate::Error;

pub(super) enum Change {
    Upload(axum::body::Bytes),
    Remove,

    RollBack,
}

pub(super) trait PluginChanges: Send + Sync {
    /// It blocks.
    fn apply(&self, name: &str, change: Change) -> Answer<()>;

    /// The digest of a previous version that is not loaded, but can be rolled back to. It blocks.
    fn kept_version(&self, _name: &str) -> Option<String> {
        None
    }

    /// The first release kept a cluster's modes with the plugins, where they would count over any that is set now. It blocks.
    fn forget_mode(&self, _name: &str) -> Answer<()> {
        Ok(())
    }
}

#[cfg(feature = "redis")]
impl PluginChanges for crate::cluster::SharedPlugins {
    fn apply(&self, name: &str, change: Change) -> Answer<()> {
        Ok(match change {
            Change::Upload(wasm) => self.upload(name, &wasm),
            Change::Remove => self.remove(name),

            Change::RollBack => self.roll_back(name),
        }?)
    }

    fn forget_mode(&self, name: &str) -> Answer<()> {
        Ok(self.forget_mode(name)?)
    }
}

pub(super) struct FolderPlugins(pub Plugins);

impl PluginChanges for FolderPlugins {
    fn apply(&self, name: &str, change: Change) -> Answer<()> {
        match change {
            Change::Upload(wasm) => self.load_and_save(name, &wasm),
            Change::Remove => self.unload_and_rename(name),

            Change::RollBack => self.roll_back(name),
        }
    }

    fn kept_version(&self, name: &str) -> Option<String> {
        self.kept(name).into_iter().next().map(|(sha256, _)| sha256)
    }
}

impl FolderPlugins {
    /// Only for a name that the engine has accepted, which cannot leave the folder.
    fn file_of(&self, name: &str) -> Option<PathBuf> {
        Some(self.0.folder()?.join(format!("{name}.wasm")))
    }

    fn status(&self, name: &str) -> Option<PluginStatus> {
        self.0.status().into_iter().find(|plugin| plugin.name == name)
    }

    /// The files `NAME.wasm.previous-DIGEST`, each with its digest.
    fn kept(&self, name: &str) -> Vec<(String, PathBuf)> {
        let (start, files) = (
            format!("{name}.wasm.previous-"),
            self.0.folder().into_iter().flat_map(std::fs::read_dir).flatten().flatten(),
        );
        files
            .filter_map(|file| {
                Some((file.file_name().to_str()?.strip_prefix(&start)?.to_owned(), file.path()))
            })
            .collect()
    }

    /// Writes the plugin's file. The one that it replaces is kept, if that is the version to fall back on.
    fn save(&self, name: &str, wasm: &[u8]) -> Answer<()> {
        let Some(path) = self.file_of(name) else { return Ok(()) };
        let write = || {
            let (old, others) = (std::fs::read(&path).unwrap_or_default(), self.kept(name));
            let digest = hex::encode(Sha256::digest(&old));
            if self.status(name).and_then(|own| own.previous).as_ref() == Some(&digest) {
                write_whole(&path.with_extension(format!("wasm.previous-{digest}")), &old)?;
                others
                    .iter()
                    .filter(|(other, _)| *other != digest)
                    .try_for_each(|(_, path)| std::fs::remove_file(path))?;
            }
            write_whole(&path, wasm)
        };
        write().map_err(|error| {
            let cause = format!("{name} is loaded, but only until a restart: {}", Error::File(path, error));
            Problem(StatusCode::INSUFFICIENT_STORAGE, cause)
        })?;
        self.0.leave_to_folder(name);
        Ok(())
    }

    fn load_and_save(&self, name: &str, wasm: &[u8]) -> Answer<()> {
        self.0.load(name, wasm)?;
        self.save(name, wasm)
    }

    /// It lasts only if an upload has kept the file of that version.
    fn roll_back(&self, name: &str) -> Answer<()> {
        let previous = self.status(name).ok_or_else(|| Problem::missing("plugin", name))?.previous;
        let kept = self
            .kept(name)
            .into_iter()
            .find(|(sha256, _)| previous.as_ref().is_none_or(|previous| previous == sha256));
        match (kept.and_then(|(_, path)| std::fs::read(path).ok()), previous) {
            (None, _) => Ok(self.0.roll_back(name)?),
            (Some(wasm), None) => self.load_and_save(name, &wasm),
            (Some(wasm), Some(_)) => {
                self.0.roll_back(name)?;
                self.save(name, &wasm)
            }
        }
    }

    fn unload_and_rename(&self, name: &str) -> Answer<()> {
        self.0.remove(name)?;
        // Renamed, since this may be the only copy.
        if let Some(path) = self.file_of(name).filter(|path| path.exists()) {
            std::fs::rename(&path, path.with_extension("wasm.removed"))
                .map_err(|error| Error::File(path, error))?;
        }
        // Another plugin that is given this name must not be rolled back to it.
        for (sha256, path) in self.kept(name) {
            std::fs::rename(&path, path.with_extension(format!("removed-{sha256}")))
                .map_err(|error| Error::File(path, error))?;
        }
        Ok(())
    }
}

fn write_whole(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let folder = path.parent().unwrap_or(path);
    std::fs::create_dir_all(folder)?;
    // As for any new file, the umask decides who may read it.
    let mut draft =
        tempfile::Builder::new().permissions(Permissions::from_mode(0o666)).tempfile_in(folder)?;
    draft.write_all(bytes)?;
    draft.as_file().sync_all()?;
    Ok(draft.persist(path).map(drop)?)
}
