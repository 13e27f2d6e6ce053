//! Who may read a file, so that what is made from it is never more widely readable.

use std::fs::{self, File, Metadata};
use std::io;
use std::path::Path;

/// The permission bits that a new file may have, beside what the umask takes away.
#[derive(Clone, Copy, Debug)]
pub struct Readers {
    mode: u32,
    /// The group that the group's bits are for, where others lack them.
    group: Option<u32>,
}

const OWNER: u32 = 0o600;
const GROUP: u32 = 0o060;
const OTHERS: u32 = 0o006;

impl Default for Readers {
    fn default() -> Self {
        Self { mode: OWNER | GROUP | OTHERS, group: None }
    }
}

impl Readers {
    /// Leaves out those who cannot read this file, or enter this folder. A path that is absent leaves out nobody.
    pub fn and_of(self, path: &Path) -> Self {
        let Some((mode, group, is_folder)) = fs::metadata(path).ok().as_ref().and_then(ownership) else { return self };
        let allows = |class: u32| mode & if is_folder { class >> 1 & 0o011 } else { class & 0o044 } != 0;
        match (allows(GROUP), allows(OTHERS)) {
            (true, true) => self,
            (true, false) if self.group.is_none_or(|own| own == group) => {
                Self { mode: self.mode & !OTHERS, group: Some(group) }
            }
            _ => Self { mode: OWNER, group: None },
        }
    }

    /// Creates a file that only these can read.
    #[cfg(unix)]
    pub fn create(self, path: &Path) -> io::Result<File> {
        use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};

        let file = File::options().write(true).create_new(true).mode(self.mode).open(path)?;
        if self.group.is_some_and(|group| file.metadata().is_ok_and(|made| made.gid() != group)) {
            file.set_permissions(fs::Permissions::from_mode(OWNER))?;
        }
        Ok(file)
    }

    #[cfg(not(unix))]
    pub fn create(self, path: &Path) -> io::Result<File> {
        File::create_new(path)
    }
}

/// The mode, the group, and whether it is a folder.
#[cfg(unix)]
fn ownership(metadata: &Metadata) -> Option<(u32, u32, bool)> {
    use std::os::unix::fs::MetadataExt;

    Some((metadata.mode(), metadata.gid(), metadata.is_dir()))
}

#[cfg(not(unix))]
fn ownership(_: &Metadata) -> Option<(u32, u32, bool)> {
    None
}
