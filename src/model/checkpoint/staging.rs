//! The folder `OUT.partial`, where a job keeps its work until the result can take its final name in one rename.

use std::fs::{self, File, TryLockError};
use std::path::{self, Path, PathBuf};

use crate::error::{ensure, error};
use crate::{Error, Result};

/// Marks the folder as ours, and is locked while a job runs.
pub const MARKER: &str = "watersic.lock";
const RESULT: &str = "result";

pub struct Staging {
    output: PathBuf,
    folder: PathBuf,
    _lock: File,
}

impl Staging {
    /// Refuses an output that is the input or holds anything, and one that another job is writing.
    pub fn claim(output: &Path, input: &Path) -> Result<Self> {
        let (shown, io) = (output.display(), |cause| Error::io(output, cause));
        let resolved = fs::canonicalize(output).or_else(|_| path::absolute(output)).map_err(io)?;
        let is_input = fs::canonicalize(input).is_ok_and(|input| input == resolved);
        ensure!(!is_input, InvalidInput, "the output {shown} is also the input: choose another name");
        let (Some(parent), Some(name)) = (resolved.parent(), resolved.file_name()) else {
            return Err(error!(InvalidInput, "the output {shown} does not name a folder"));
        };
        let output = parent.join(name);
        ensure!(
            !output.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("gguf")),
            InvalidInput,
            "the output is a folder of safetensors, not a GGUF file: name it {}",
            Path::new(&shown.to_string()).with_extension("").display()
        );
        if fs::symlink_metadata(&output).is_ok() {
            ensure!(output.is_dir(), InvalidInput, "the output {shown} exists and is not a folder");
            if let Some(names) = contents(&output)? {
                return Err(error!(
                    InvalidInput,
                    "the output {shown} holds other files ({names}): name a new or empty folder"
                ));
            }
            let is_current = std::env::current_dir().is_ok_and(|current| current == output);
            ensure!(
                !is_current,
                InvalidInput,
                "the output is the current folder, which would be replaced: name one inside it"
            );
            ensure!(
                !is_mount_point(&output, parent),
                InvalidInput,
                "the output {shown} is a mount point: name a folder inside it"
            );
        }

        let folder = output.with_added_extension("partial");
        fs::create_dir_all(parent).and_then(|()| create_private(&folder)).map_err(|cause| Error::io(&folder, cause))?;
        let marker = folder.join(MARKER);
        if let Some(names) = contents(&folder)?.filter(|_| !marker.exists()) {
            let advice = "move it, or name another output";
            return Err(error!(
                InvalidInput,
                "{} is needed for the work, but holds other files ({names}): {advice}",
                folder.display()
            ));
        }
        let lock = File::create(&marker).map_err(|cause| Error::io(&marker, cause))?;
        // Some network file systems have no locks, which is no reason to stop.
        let is_taken = matches!(lock.try_lock(), Err(TryLockError::WouldBlock));
        ensure!(!is_taken, InvalidInput, "another watersic process is writing {shown}");
        Ok(Self { output, folder, _lock: lock })
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// Lets `fill` write the result into an empty folder, gives that the output's name, and removes the work.
    pub fn publish<T>(self, fill: impl FnOnce(&Path) -> Result<T>) -> Result<T> {
        let result = self.folder.join(RESULT);
        let _ = fs::remove_dir_all(&result);
        fs::create_dir(&result).map_err(|cause| Error::io(&result, cause))?;
        let filled = fill(&result).inspect_err(|_| drop(fs::remove_dir_all(&result)))?;
        if let Ok(existing) = fs::metadata(&self.output) {
            fs::set_permissions(&result, existing.permissions()).map_err(|cause| Error::io(&result, cause))?;
        }
        // This removes only an empty folder, which not every system can rename over.
        let _ = fs::remove_dir(&self.output);
        fs::rename(&result, &self.output).map_err(|cause| Error::io(&self.output, cause))?;
        // The result is complete, whether or not its scaffolding can be removed.
        // What a user has put there stays, and so does the folder.
        for entry in fs::read_dir(&self.folder).into_iter().flatten().flatten() {
            let name = entry.file_name().to_string_lossy().into_owned();
            if name.rsplit_once('-').is_some_and(|(_, key)| key.len() == 16 && u64::from_str_radix(key, 16).is_ok()) {
                let _ = fs::remove_dir_all(entry.path());
            }
        }
        Ok(filled)
    }
}

impl Drop for Staging {
    /// A job that saved nothing leaves nothing.
    fn drop(&mut self) {
        if fs::read_dir(&self.folder).is_ok_and(|entries| entries.count() == 1) {
            let _ = fs::remove_file(self.folder.join(MARKER)).and_then(|()| fs::remove_dir(&self.folder));
        }
    }
}

/// The work holds the weights and the calibration text in other forms, and both may be private.
fn create_private(folder: &Path) -> std::io::Result<()> {
    let mut builder = fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(folder)
}

/// The folder for the work of one step. `key` stands for everything that the step depends on, so runs with
/// different settings share what they can and never mix the rest.
pub fn step_folder(work: &Path, step: &str, key: u64) -> PathBuf {
    work.join(format!("{step}-{key:016x}"))
}

/// The first few names in a folder, unless it is empty.
fn contents(folder: &Path) -> Result<Option<String>> {
    const SHOWN: usize = 5;
    let entries = fs::read_dir(folder).map_err(|cause| Error::io(folder, cause))?;
    let mut names: Vec<_> = entries.flatten().map(|entry| entry.file_name().to_string_lossy().into_owned()).collect();
    names.sort();
    Ok(match names.len() {
        0 => None,
        1..=SHOWN => Some(names.join(", ")),
        count => Some(format!("{} and {} more", names[..SHOWN].join(", "), count - SHOWN)),
    })
}

#[cfg(unix)]
fn is_mount_point(folder: &Path, parent: &Path) -> bool {
    let device = |path| fs::metadata(path).ok().map(|metadata| std::os::unix::fs::MetadataExt::dev(&metadata));
    device(folder) != device(parent)
}

#[cfg(not(unix))]
fn is_mount_point(_: &Path, _: &Path) -> bool {
    false
}
