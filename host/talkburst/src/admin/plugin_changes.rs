//! Where a change to the plugins is kept: in one node's folder, or in a cluster's store.

use std::fs::Permissions;
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use axum::http::StatusCode;
use talkburst_policy::{Mode, Plugins};

use super::{Answer, Problem};
use crate::Error;

pub(super) enum Change {
    Upload(axum::body::Bytes),
    Remove,
    SetMode(Mode),
    RollBack,
}

pub(super) trait PluginChanges: Send + Sync {
    /// It blocks.
    fn apply(&self, name: &str, change: Change) -> Answer<()>;
}

#[cfg(feature = "redis")]
impl PluginChanges for crate::cluster::SharedPlugins {
    fn apply(&self, name: &str, change: Change) -> Answer<()> {
        Ok(match change {
            Change::Upload(wasm) => self.upload(name, &wasm),
            Change::Remove => self.remove(name),
            Change::SetMode(mode) => self.set_mode(name, mode),
            Change::RollBack => self.roll_back(name),
        }?)
    }
}

pub(super) struct FolderPlugins(pub Plugins);

impl PluginChanges for FolderPlugins {
    fn apply(&self, name: &str, change: Change) -> Answer<()> {
        match change {
            Change::Upload(wasm) => self.load_and_save(name, &wasm),
            Change::Remove => self.unload_and_rename(name),
            Change::SetMode(mode) => Ok(self.0.set_mode(name, mode)?),
            Change::RollBack => Ok(self.0.roll_back(name)?),
        }
    }
}

impl FolderPlugins {
    /// Only for a name that the engine has accepted, which cannot leave the folder.
    fn file_of(&self, name: &str) -> Option<PathBuf> {
        Some(self.0.folder()?.join(format!("{name}.wasm")))
    }

    fn load_and_save(&self, name: &str, wasm: &[u8]) -> Answer<()> {
        self.0.load(name, wasm)?;
        if let Some(path) = self.file_of(name) {
            write_whole(&path, wasm).map_err(|error| {
                let cause =
                    format!("{name} is loaded, but only until a restart: {}", Error::File(path, error));
                Problem(StatusCode::INSUFFICIENT_STORAGE, cause)
            })?;
            self.0.leave_to_folder(name);
        }
        Ok(())
    }

    fn unload_and_rename(&self, name: &str) -> Answer<()> {
        self.0.remove(name)?;
        // Renamed, since this may be the only copy.
        if let Some(path) = self.file_of(name).filter(|path| path.exists()) {
            std::fs::rename(&path, path.with_extension("wasm.removed"))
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
