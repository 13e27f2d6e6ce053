//! Brings one file into the cache. It gets its name there only when its size and its hash are right.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::Path;

use super::cache::{self, Cache};
use super::client::{Client, Description};
use super::failure::{Failure, Retry, with_retries};
use super::variables;
use crate::error::{ensure, error};
use crate::model::Event;
use crate::model::progress::Tracker;
use crate::{Error, Result};

/// The hub serves a larger file only through Xet.
const MOST_BYTES: u64 = 50_000_000_000;
const CHUNK_BYTES: usize = 1 << 20;
/// Wrong bytes may come from an earlier run's part of the file, and then once more by chance.
const MOST_MISMATCHES: u32 = 3;

/// The files of one commit. Taking them all from it keeps a push in the meantime from mixing two versions.
pub struct Commit<'a> {
    pub client: &'a Client,
    pub cache: &'a Cache,
    pub hash: &'a str,
    pub notify: &'a mut dyn FnMut(Event),
}

impl Commit<'_> {
    pub fn get(&mut self, name: &str) -> Result<()> {
        self.fetch(name).map_err(|cause| cause.about(format_args!("{name} could not be downloaded")))
    }

    fn fetch(&mut self, name: &str) -> Result<()> {
        ensure!(cache::is_inside(name), Corrupt, "its name leads out of the cache");
        let path = self.cache.snapshot(self.hash).join(name);
        if let Some(hash) = cache::linked_hash(&path) {
            return self.cache.ensure_as_published(&path, Some(&hash));
        }
        let file = with_retries(self.notify, |_| self.client.describe(self.hash, name))?;
        if self.is_present(&path, &file)? {
            return Ok(());
        }

        let lock = self.cache.lock(&file.tag, name, self.notify)?;
        let blob = self.cache.blob(&file.tag);
        if !self.is_present(&blob, &file)? {
            // Without a lock another program may be at work on the same blob, so each needs a file of its own.
            let ending =
                if lock.is_some() { "incomplete".into() } else { format!("{:x}.incomplete", rand::random::<u64>()) };
            self.download(name, &file, &blob, &blob.with_added_extension(ending))?;
        }
        self.cache.link(&file.tag, self.hash, name)
    }

    /// A file that is there with other contents is an error.
    fn is_present(&self, path: &Path, file: &Description) -> Result<bool> {
        match fs::metadata(path) {
            Ok(found) if found.len() != file.size => Err(cache::not_as_published(path)),
            Ok(_) => self.cache.ensure_as_published(path, Some(&file.tag)).map(|()| true),
            Err(_) => Ok(false),
        }
    }

    fn download(&mut self, name: &str, file: &Description, blob: &Path, part: &Path) -> Result<()> {
        let gigabytes = file.size as f64 / 1e9;
        ensure!(
            file.size <= MOST_BYTES,
            Unsupported,
            "it has {gigabytes:.1} GB, and above 50 GB the hub serves only Xet: get the model with `hf download` first"
        );
        let io = |cause| Error::io(part, cause);
        let output = File::options().append(true).create(true).open(part).map_err(io)?;
        let transfer = Transfer { client: self.client, commit: self.hash, name, size: file.size, part, output };

        let (cache, mut furthest, mut mismatches) = (self.cache, transfer.length()?, 0);
        with_retries(self.notify, |notify| {
            let outcome = transfer.run(notify);
            let length = transfer.length()?;
            let has_advanced = length > furthest;
            furthest = furthest.max(length);
            match outcome {
                Err(Failure { error, retry: Retry::Soon }) if has_advanced => {
                    Err(Failure { error, retry: Retry::Afresh })
                }
                Err(failure) => Err(failure),
                Ok(()) if length == file.size && cache.has_hash(part, &file.tag)? => Ok(()),
                Ok(()) => {
                    transfer.output.set_len(0).map_err(io)?;
                    (furthest, mismatches) = (0, mismatches + 1);
                    let what = if length == file.size { "hash" } else { "size" };
                    let error = error!(Corrupt, "what came for {name} does not have the {what} that the hub gives");
                    Err(Failure {
                        error,
                        retry: if mismatches < MOST_MISMATCHES { Retry::After(0) } else { Retry::Never },
                    })
                }
            }
        })?;
        transfer.output.sync_all().map_err(io)?;
        drop(transfer);
        fs::rename(part, blob).map_err(io)?;
        // The `hf-hub` crate keeps its unfinished download under this name, and nothing needs that now.
        let _ = fs::remove_file(blob.with_extension("part"));
        Ok(())
    }
}

/// The unfinished file. Its length is all the state that there is, so a later try or a later run can go on from it.
struct Transfer<'a> {
    client: &'a Client,
    commit: &'a str,
    name: &'a str,
    size: u64,
    part: &'a Path,
    output: File,
}

impl Transfer<'_> {
    fn length(&self) -> Result<u64> {
        Ok(self.output.metadata().map_err(|cause| Error::io(self.part, cause))?.len())
    }

    /// Appends until the file has its size, or one byte more if the server goes on.
    fn run(&self, notify: &mut dyn FnMut(Event)) -> Result<(), Failure> {
        let io = |cause| Error::io(self.part, cause);
        let present = self.length()?;
        if present >= self.size {
            return Ok(());
        }
        let stream = self.client.open(self.commit, self.name, present)?;
        self.output.set_len(stream.start).map_err(io)?;

        let missing = self.size - stream.start;
        let shows_progress = !variables::is_on(&["HF_HUB_DISABLE_PROGRESS_BARS"]);
        let mut tracker = Tracker::new(missing as f64, notify);
        let (mut body, mut chunk) = (stream.body.take(missing + 1), Vec::with_capacity(CHUNK_BYTES));
        loop {
            chunk.clear();
            let outcome = body.by_ref().take(CHUNK_BYTES as u64).read_to_end(&mut chunk);
            (&self.output).write_all(&chunk).map_err(io)?;
            if outcome.map_err(|cause| Failure::of_connection(&stream.host, cause.into()))? == 0 {
                break;
            }
            if shows_progress {
                tracker.advance(chunk.len() as f64, format_args!("downloading {}", self.name))?;
            }
        }
        let (length, size) = (self.length()?, self.size);
        if length < size {
            return Err(Failure::passing(error!(Io, "{} sent only {length} of {size} bytes", stream.host)));
        }
        Ok(())
    }
}
