//! From what the user typed to a local path, through the Hugging Face hub if need be.
//!
//! The client behaves as Python's `huggingface_hub` does, and shares its cache. The `hf-hub` crate is not used: at
//! version 1.0 it neither resumes a download nor checks a hash, and it brings an async runtime.

mod cache;
mod client;
mod download;
mod failure;
mod variables;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::{fs, io};

use self::cache::Cache;
use self::client::{Client, Listing};
use self::download::Commit;
use self::failure::{Failure, Retry, with_retries};
use super::adapter;
use super::companions::{self, CONFIG};
use super::folder::{self, INDEX, INDEX_ENDING, PICKLES, SINGLE_FILE};
use crate::error::{ensure, error};
use crate::model::Event;
use crate::model::text::settings::Object;
use crate::{Error, ErrorKind, Result};

/// Says from its config whether a model is worth fetching.
pub type Check<'a> = &'a dyn Fn(&Object) -> Result<()>;

pub fn resolve(model: &Path, check: Check<'_>, notify: &mut dyn FnMut(Event)) -> Result<PathBuf> {
    let missing = match fs::metadata(model) {
        Ok(_) => return Ok(model.into()),
        Err(cause) => cause,
    };
    let text = model.to_str().filter(|_| missing.kind() == io::ErrorKind::NotFound).unwrap_or_default();
    ensure!(!text.contains("://"), InvalidInput, "{text} is a URL: name a model on the hub as `owner/name`");
    let Some((id, revision)) = hub_id(text) else { return Err(Error::io(model, missing)) };
    let subject = format_args!("{text} is not a local file or folder; as a hub id");
    Cache::new(id).and_then(|cache| fetch(&cache, id, revision, check, notify)).map_err(|cause| cause.about(subject))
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

fn fetch(cache: &Cache, id: &str, revision: &str, check: Check<'_>, notify: &mut dyn FnMut(Event)) -> Result<PathBuf> {
    let snapshot = cache.snapshot(&cache.commit(revision));
    if variables::is_offline() {
        let cause = "HF_HUB_OFFLINE or TRANSFORMERS_OFFLINE is set";
        ensure!(snapshot.join(CONFIG).exists(), Io, "it is not in {}, and {cause}", cache.root.display());
        return ensure_as_published(&snapshot).map(|()| snapshot);
    }

    let client = Client::new(id)?;
    let is_cached = snapshot.join(CONFIG).exists() && has_weights_in(&snapshot);
    // Nobody is kept waiting for the hub while there is a copy.
    let impatient = |failure: Failure| if is_cached { Failure { retry: Retry::Never, ..failure } } else { failure };
    let listing = match with_retries(notify, |_| client.list(revision).map_err(impatient)) {
        Ok(listing) => listing,
        Err(cause) if is_cached => {
            ensure_as_published(&snapshot)?;
            notify(Event::warning(format!("{id} is taken from the cache, since {cause}")));
            return Ok(snapshot);
        }
        Err(cause) => return Err(cause),
    };

    let hash = &listing.sha;
    let is_hash = !hash.is_empty() && hash.bytes().all(|digit| digit.is_ascii_hexdigit());
    ensure!(is_hash, Corrupt, "the hub gave `{hash}` as its commit");
    download(Commit { client: &client, cache, hash, notify }, &listing, check)?;
    // A read-only cache is still of use.
    let _ = cache.set_commit(revision, hash);
    Ok(cache.snapshot(hash))
}

fn has_weights_in(snapshot: &Path) -> bool {
    folder::weight_files(snapshot).is_ok_and(|files| files.iter().all(|file| file.exists()))
}

/// Checks the files of a snapshot that an output would be made from. Each blob is named by its hash.
pub fn ensure_as_published(snapshot: &Path) -> Result<()> {
    let cache = Cache::of_snapshot(snapshot);
    let check = |path: &PathBuf| cache.ensure_as_published(path, cache::linked_hash(path).as_deref());
    [CONFIG, INDEX, adapter::CONFIG, adapter::WEIGHTS].map(|name| snapshot.join(name)).iter().try_for_each(check)?;
    let others = companions::select(&companions::list(snapshot), &mut |name| Ok(snapshot.join(name)));
    others.iter().try_for_each(|name| check(&snapshot.join(name)))?;
    folder::weight_files(snapshot)?.iter().try_for_each(check)
}

fn download(mut commit: Commit<'_>, listing: &Listing, check: Check<'_>) -> Result<()> {
    let snapshot = commit.cache.snapshot(commit.hash);
    let names: BTreeSet<String> = listing.siblings.iter().map(|file| file.rfilename.clone()).collect();
    let ending_in = |ends: &[&str]| names.iter().find(|name| ends.iter().any(|end| name.ends_with(end)));
    for name in [adapter::CONFIG, adapter::WEIGHTS].into_iter().filter(|name| names.contains(*name)) {
        commit.get(name)?;
    }
    let has_model = names.contains(CONFIG) && (names.contains(SINGLE_FILE) || names.contains(INDEX));
    if names.contains(adapter::CONFIG) && !has_model {
        folder::ensure_no_adapter(&snapshot)?;
    }
    if let Some(name) = ending_in(&[".gguf"]).filter(|_| !names.contains(SINGLE_FILE) && !names.contains(INDEX)) {
        let advice = "get one with `hf download`, and name that file";
        return Err(error!(Unsupported, "the repository holds GGUF files, such as {name}: {advice}"));
    }

    // The config comes first, so that an unsupported model is refused before its weights are fetched.
    ensure!(names.contains(CONFIG), InvalidInput, "the repository has no {CONFIG}");
    commit.get(CONFIG)?;
    let config = folder::config(&snapshot)?;
    check(&config)?;
    let first = folder::first_weight_file(&config, &|name| names.contains(name))?;
    let first = first.ok_or_else(|| folder::no_weights(ending_in(&PICKLES).map(String::as_str)))?;

    // The weights come last, so that a snapshot which has them has everything. One that another program has filled may
    // lack the files that it had no use for, and if its cache is read-only, those cannot be added.
    let had_weights = has_weights_in(&snapshot);
    let mut failures = BTreeMap::new();
    let chosen = companions::select(&names, &mut |name| {
        commit.get(name).inspect_err(|cause| drop(failures.insert(name.to_owned(), cause.clone())))?;
        Ok(snapshot.join(name))
    });
    for name in chosen {
        match failures.remove(&name).map_or_else(|| commit.get(&name), Err) {
            Err(cause) if had_weights && cause.kind() == ErrorKind::Io && companions::is_optional(&name) => {
                (commit.notify)(Event::warning(format!("{cause}; it is left out")));
            }
            outcome => outcome?,
        }
    }
    commit.get(first)?;
    if !first.ends_with(INDEX_ENDING) {
        return Ok(());
    }
    folder::shard_names(&snapshot.join(first))?.iter().try_for_each(|name| commit.get(name))
}
