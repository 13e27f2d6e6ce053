//! One repository in the Hugging Face cache, which other programs share: its layout, its locks and its hashes.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read};
use std::path::{Component, Path, PathBuf};

use ring::digest::{Algorithm, Context, SHA1_FOR_LEGACY_USE_ONLY, SHA256};

use super::variables;
use crate::error::error;
use crate::format::atomic;
use crate::model::Event;
use crate::{Error, Result};

/// Tells backup programs to pass the cache by. The signature is that of <https://bford.info/cachedir/>.
const CACHE_TAG: (&str, &str) = ("CACHEDIR.TAG", "Signature: 8a477f597d28d172789f06886806bc55\n");
/// Where we note the files whose hash was right, so that each is read through only once.
const CHECKED: &str = ".watersic-checked";

pub struct Cache {
    pub root: PathBuf,
    folder: PathBuf,
    locks: PathBuf,
}

impl Cache {
    pub fn new(id: &str) -> Result<Self> {
        let (root, name) = (variables::cache()?, format!("models--{}", id.replace('/', "--")));
        Ok(Self { folder: root.join(&name), locks: root.join(".locks").join(name), root })
    }

    /// The cache that holds `snapshot`.
    pub fn of_snapshot(snapshot: &Path) -> Self {
        let [folder, root] = [2, 3].map(|steps| snapshot.ancestors().nth(steps).unwrap_or(snapshot).to_owned());
        Self { locks: root.join(".locks").join(folder.file_name().unwrap_or_default()), folder, root }
    }

    /// Refuses a file that lacks its hash. It may have been edited on purpose, so it is neither used nor replaced.
    pub fn ensure_as_published(&self, path: &Path, tag: Option<&str>) -> Result<()> {
        if tag.map_or(Ok(true), |tag| self.has_hash(path, tag))? { Ok(()) } else { Err(not_as_published(path)) }
    }

    pub fn snapshot(&self, commit: &str) -> PathBuf {
        self.folder.join("snapshots").join(commit)
    }

    pub fn blob(&self, tag: &str) -> PathBuf {
        self.folder.join("blobs").join(tag)
    }

    /// The commit that a branch or tag last stood for. Any other revision is taken to be a commit.
    pub fn commit(&self, revision: &str) -> String {
        fs::read_to_string(self.folder.join("refs").join(revision))
            .map_or(revision.into(), |commit| commit.trim().into())
    }

    pub fn set_commit(&self, revision: &str, commit: &str) -> Result<()> {
        if self.commit(revision) == commit {
            return Ok(());
        }
        put(&self.folder.join("refs").join(revision), commit)
    }

    /// Takes the lock that Python's client takes before it writes this blob. Closing the file releases it. Some network
    /// file systems have no locks, and give `None`.
    pub fn lock(&self, tag: &str, name: &str, notify: &mut dyn FnMut(Event)) -> Result<Option<File>> {
        let path = self.locks.join(format!("{tag}.lock"));
        let io = |cause| Error::io(&path, cause);
        create_parent(&path)?;
        create_parent(&self.blob(tag))?;
        if !self.root.join(CACHE_TAG.0).exists() {
            let _ = put(&self.root.join(CACHE_TAG.0), CACHE_TAG.1);
        }
        loop {
            // Another user's lock file may be read-only, and can be locked all the same.
            let created = File::options().append(true).create(true).open(&path);
            let file = created.or_else(|cause| File::open(&path).map_err(|_| cause)).map_err(io)?;
            match file.try_lock() {
                Ok(()) => {}
                Err(TryLockError::Error(_)) => return Ok(None),
                Err(TryLockError::WouldBlock) => {
                    notify(Event::warning(format!("waiting for another program that is downloading {name}")));
                    file.lock().map_err(io)?;
                }
            }
            // Its last holder may have removed the file, and a lock on that would keep nobody out.
            if is_linked(&file) {
                return Ok(Some(file));
            }
        }
    }

    /// Makes a snapshot's file stand for a blob, by a relative symbolic link where there are such.
    pub fn link(&self, tag: &str, commit: &str, name: &str) -> Result<()> {
        let (path, blob) = (self.snapshot(commit).join(name), self.blob(tag));
        let target = Path::new(&"../".repeat(2 + name.matches('/').count())).join("blobs").join(tag);
        let make = |new: &Path| {
            let is_linked = !variables::is_on(&["HF_HUB_DISABLE_SYMLINKS"]) && symlink(&target, new).is_ok();
            if is_linked {
                return Ok(());
            }
            // Python's client may have made the blob a relative link, which would lead nowhere from another folder.
            fs::hard_link(blob.canonicalize()?, new).or_else(|_| fs::copy(&blob, new).map(drop))
        };
        let folder = create_parent(&path)?;
        let made = tempfile::Builder::new().prefix(atomic::PARTIAL_PREFIX).make_in(folder, make);
        made.and_then(|made| made.persist(&path).map_err(|cause| cause.error)).map_err(|cause| Error::io(&path, cause))
    }

    /// Whether the file has the hash that `tag` is. It passes if the tag is no hash, as that of a mirror may not be.
    pub fn has_hash(&self, path: &Path, tag: &str) -> Result<bool> {
        if !is_hash(tag) {
            return Ok(true);
        }
        let io = |cause| Error::io(path, cause);
        let metadata = fs::metadata(path).map_err(io)?;
        let (note, state) =
            (self.folder.join(CHECKED).join(tag), format!("{} {:?}", metadata.len(), metadata.modified()));
        if fs::read_to_string(&note).is_ok_and(|noted| noted == state) {
            return Ok(true);
        }

        // Large files go by SHA-256, and others by Git's object id. Some mirrors give a plain SHA-1.
        let git_header = format!("blob {}\0", metadata.len());
        let is = |algorithm, prefix: &str| hash(algorithm, prefix, path).map(|hash| hash.eq_ignore_ascii_case(tag));
        let is_right = match tag.len() {
            64 => is(&SHA256, "").map_err(io)?,
            _ => {
                is(&SHA1_FOR_LEGACY_USE_ONLY, &git_header).map_err(io)?
                    || is(&SHA1_FOR_LEGACY_USE_ONLY, "").map_err(io)?
            }
        };
        if is_right {
            // A read-only cache is still of use.
            let _ = put(&note, &state);
        }
        Ok(is_right)
    }
}

pub fn not_as_published(path: &Path) -> Error {
    let target = fs::canonicalize(path).unwrap_or_else(|_| path.into());
    error!(
        Corrupt,
        "{} in the cache is damaged or edited: delete {} to fetch it again, or name its folder to use it as it is",
        path.display(),
        target.display()
    )
}

/// The hash that a snapshot's file should have, if it is a link to a blob that is named by one.
pub fn linked_hash(path: &Path) -> Option<String> {
    let target =
        fs::read_link(path).ok().filter(|target| target.parent().is_some_and(|folder| folder.ends_with("blobs")))?;
    Some(target.file_name()?.to_str()?.to_owned()).filter(|tag| is_hash(tag) && path.exists())
}

/// Whether a name from the hub stays inside the folder that it is joined to.
pub fn is_inside(name: &str) -> bool {
    !name.contains('\\') && Path::new(name).components().all(|part| matches!(part, Component::Normal(_)))
}

fn is_hash(tag: &str) -> bool {
    matches!(tag.len(), 40 | 64) && tag.bytes().all(|digit| digit.is_ascii_hexdigit())
}

fn hash(algorithm: &'static Algorithm, prefix: &str, path: &Path) -> io::Result<String> {
    let (mut context, mut buffer) = (Context::new(algorithm), vec![0; 1 << 20]);
    let mut stream = prefix.as_bytes().chain(File::open(path)?);
    while let count @ 1.. = stream.read(&mut buffer)? {
        context.update(&buffer[..count]);
    }
    Ok(context.finish().as_ref().iter().map(|byte| format!("{byte:02x}")).collect())
}

fn put(path: &Path, text: &str) -> Result<()> {
    create_parent(path)?;
    atomic::write(path, |file| file.write_all(text.as_bytes()).map_err(|cause| Error::io(path, cause)))
}

fn create_parent(path: &Path) -> Result<&Path> {
    let folder = path.parent().unwrap_or(path);
    fs::create_dir_all(folder).map(|()| folder).map_err(|cause| Error::io(folder, cause))
}

#[cfg(unix)]
use std::os::unix::fs::symlink;

#[cfg(not(unix))]
fn symlink(_: &Path, _: &Path) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

#[cfg(unix)]
fn is_linked(file: &File) -> bool {
    file.metadata().map_or(true, |metadata| std::os::unix::fs::MetadataExt::nlink(&metadata) > 0)
}

#[cfg(not(unix))]
fn is_linked(_: &File) -> bool {
    true
}
