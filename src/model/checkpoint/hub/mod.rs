//! From what the user typed to a local path, through the Hugging Face hub if need be.
//!
//! The client behaves as Python's `huggingface_hub` does, and shares its cache. The `hf-hub` crate is not used: at
//! version 1.0 it neither resumes a download nor checks a hash, and it brings an async runtime.

mod cache;
mod client;
mod download;
mod failure;
mod variables;

use std::path::{Path, PathBuf};
use std::{fs, io};

use self::cache::Cache;
use self::client::{Client, Listing};
use self::download::Commit;
use self::failure::{Failure, Retry, with_retries};
use super::companions::{self, ADAPTER_CONFIG, CONFIG};
use super::folder::{self, INDEX, PICKLES, SINGLE_FILE};
use crate::error::{ensure, error};
use crate::model::Event;
use crate::{Error, ErrorKind, Result};

pub fn resolve(model: &Path, notify: &mut dyn FnMut(Event)) -> Result<PathBuf> {
    let missing = match fs::metadata(model) {
        Ok(_) => return Ok(model.into()),
        Err(cause) => cause,
    };
    let text = model.to_str().filter(|_| missing.kind() == io::ErrorKind::NotFound).unwrap_or_default();
    ensure!(!text.contains("://"), InvalidInput, "{text} is a URL: name a model on the hub as `owner/name`");
    let Some((id, revision)) = hub_id(text) else { return Err(Error::io(model, missing)) };
    let subject = format_args!("{text} is not a local file or folder; as a hub id");
    Cache::new(id).and_then(|cache| fetch(&cache, id, revision, notify)).map_err(|cause| cause.about(subject))
}

/// The repository and the revision, unless `text` looks more like a mistyped path.
fn hub_id(text: &str) -> Option<(&str, &str)> {
    let is_word = |word: &str| {
        word.starts_with(|first: char| first.is_ascii_alphanumeric())
            && word.chars().all(|letter| letter.is_ascii_alphanumeric() || "-_.".contains(letter))
    };
    let (id, revision) = text.split_once('@').unwrap_or((text, "main"));
    let (owner, name) = id.split_once('/')?;
    let is_path = Path::new(owner).exists() || [".gguf", ".safetensors", ".json"].iter().any(|end| name.ends_with(end));
    (!is_path && is_word(owner) && is_word(name) && revision.split('/').all(is_word)).then_some((id, revision))
}

fn fetch(cache: &Cache, id: &str, revision: &str, notify: &mut dyn FnMut(Event)) -> Result<PathBuf> {
    let snapshot = cache.snapshot(&cache.commit(revision));
    if variables::is_offline() {
        let cause = "HF_HUB_OFFLINE or TRANSFORMERS_OFFLINE is set";
        ensure!(snapshot.join(CONFIG).exists(), Io, "it is not in {}, and {cause}", cache.root.display());
        return check_cached(cache, &snapshot, cause, notify).map(|()| snapshot);
    }

    let client = Client::new(id)?;
    let is_cached = snapshot.join(CONFIG).exists() && has_weights_in(&snapshot);
    // Nobody is kept waiting for the hub while there is a copy.
    let impatient = |failure: Failure| if is_cached { Failure { retry: Retry::Never, ..failure } } else { failure };
    let listing = match with_retries(notify, |_| client.list(revision).map_err(impatient)) {
        Ok(listing) => listing,
        Err(cause) if is_cached => {
            check_cached(cache, &snapshot, &cause.to_string(), notify)?;
            notify(Event::warning(format!("{id} is taken from the cache, since {cause}")));
            return Ok(snapshot);
        }
        Err(cause) => return Err(cause),
    };

    let hash = &listing.sha;
    let is_hash = !hash.is_empty() && hash.bytes().all(|digit| digit.is_ascii_hexdigit());
    ensure!(is_hash, Corrupt, "the hub gave `{hash}` as its commit");
    download(Commit { client: &client, cache, hash, notify }, &listing)?;
    // A read-only cache is still of use.
    let _ = cache.set_commit(revision, hash);
    Ok(cache.snapshot(hash))
}

fn has_weights_in(snapshot: &Path) -> bool {
    folder::weight_files(snapshot).is_ok_and(|files| files.iter().all(|file| file.exists()))
}

/// Without the hub, a blob's name still tells whether it is whole. A small file may have been edited on purpose.
fn check_cached(cache: &Cache, snapshot: &Path, cause: &str, notify: &mut dyn FnMut(Event)) -> Result<()> {
    let is_damaged = |path: &Path| cache::linked_hash(path).map_or(Ok(false), |hash| Ok(!cache.has_hash(path, &hash)?));
    for path in folder::weight_files(snapshot)? {
        ensure!(!is_damaged(&path)?, Corrupt, "{} is damaged, and cannot be downloaded again: {cause}", path.display());
    }
    for name in companions::names(snapshot).into_iter().chain([CONFIG.into(), INDEX.into()]) {
        if is_damaged(&snapshot.join(&name))? {
            notify(Event::warning(format!("{name} in the cache is damaged or edited, and is used as it is")));
        }
    }
    Ok(())
}

fn download(mut commit: Commit<'_>, listing: &Listing) -> Result<()> {
    let snapshot = commit.cache.snapshot(commit.hash);
    let names: Vec<&str> = listing.siblings.iter().map(|file| file.rfilename.as_str()).collect();
    let ending_in = |ends: &[&str]| names.iter().copied().find(|name| ends.iter().any(|end| name.ends_with(end)));
    let has_weights = names.contains(&SINGLE_FILE) || names.contains(&INDEX);
    if names.contains(&ADAPTER_CONFIG) {
        commit.get(ADAPTER_CONFIG)?;
        ensure!(has_weights && names.contains(&CONFIG), InvalidInput, "{}", companions::lone_adapter(&snapshot));
    }
    if let Some(name) = ending_in(&[".gguf"]).filter(|_| !has_weights) {
        let advice = "get one with `hf download`, and name that file";
        return Err(error!(Unsupported, "the repository holds GGUF files, such as {name}: {advice}"));
    }

    // The config comes first, so that an unsupported model is refused before its weights are fetched.
    ensure!(names.contains(&CONFIG), InvalidInput, "the repository has no {CONFIG}");
    commit.get(CONFIG)?;
    folder::architecture(&folder::config(&snapshot)?)?;
    if !has_weights {
        return Err(folder::no_weights(ending_in(&PICKLES)));
    }

    // The weights come last, so that a snapshot which has them has everything. One that another program has filled may
    // lack the files that it had no use for, and if its cache is read-only, those cannot be added.
    let had_weights = has_weights_in(&snapshot);
    for name in companions::select(&names) {
        let warning = match commit.get_within(name, companions::MOST_BYTES) {
            Ok(true) => continue,
            Ok(false) => companions::too_large(name),
            Err(cause) if had_weights && cause.kind() == ErrorKind::Io && !companions::READ.contains(&name) => {
                format!("{cause}; it is left out")
            }
            Err(cause) => return Err(cause),
        };
        (commit.notify)(Event::warning(warning));
    }
    if names.contains(&SINGLE_FILE) {
        return commit.get(SINGLE_FILE);
    }
    commit.get(INDEX)?;
    folder::shard_names(&snapshot.join(INDEX))?.iter().try_for_each(|name| commit.get(name))
}
