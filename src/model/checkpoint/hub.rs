//! From what the user typed to a local path, through the Hugging Face hub if need be.

use std::path::{Path, PathBuf};
use std::{env, fs, io};

use hf_hub::api::RepoInfo;
use hf_hub::api::sync::{Api, ApiBuilder};
use hf_hub::{Cache, Repo, RepoType};

use super::folder::{self, COMPANIONS, CONFIG, INDEX, PICKLES, SINGLE_FILE};
use crate::error::{ensure, error};
use crate::model::architecture::Architecture;
use crate::model::settings::Settings;
use crate::{Error, Result};

pub fn resolve(model: &Path) -> Result<PathBuf> {
    let missing = match fs::metadata(model) {
        Ok(_) => return Ok(model.into()),
        Err(cause) => cause,
    };
    let Some((id, revision)) = model.to_str().and_then(hub_id).filter(|_| missing.kind() == io::ErrorKind::NotFound)
    else {
        return Err(Error::io(model, missing));
    };
    let subject = format_args!("{} is not a local file or folder; as a hub id", model.display());
    Hub { cache: cache()?, id, revision }.fetch().map_err(|cause| cause.about(subject))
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

fn variable(name: &str) -> Option<String> {
    env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
}

fn home() -> Option<PathBuf> {
    let caches = || variable("XDG_CACHE_HOME").map(PathBuf::from).or_else(|| Some(env::home_dir()?.join(".cache")));
    variable("HF_HOME").map(PathBuf::from).or_else(|| Some(caches()?.join("huggingface")))
}

fn cache() -> Result<Cache> {
    let path = variable("HF_HUB_CACHE").map(PathBuf::from).or_else(|| Some(home()?.join("hub")));
    path.map(Cache::new).ok_or_else(|| error!(Io, "there is no home folder for the hub's cache: set HF_HOME"))
}

struct Hub<'a> {
    cache: Cache,
    id: &'a str,
    revision: &'a str,
}

impl Hub<'_> {
    fn repo(&self, revision: &str) -> Repo {
        Repo::with_revision(self.id.into(), RepoType::Model, revision.into())
    }

    fn snapshot(&self, commit: &str) -> PathBuf {
        self.cache.repo(self.repo(commit)).pointer_path(commit)
    }

    fn cached(&self) -> Option<PathBuf> {
        let by_name =
            self.cache.repo(self.repo(self.revision)).get(CONFIG).and_then(|path| Some(path.parent()?.into()));
        by_name.or_else(|| Some(self.snapshot(self.revision)).filter(|folder| folder.is_dir()))
    }

    fn fetch(&self) -> Result<PathBuf> {
        let is_on = |value: String| ["1", "on", "yes", "true"].contains(&value.to_lowercase().as_str());
        if variable("HF_HUB_OFFLINE").is_some_and(is_on) {
            let cache = self.cache.path().display();
            return self.cached().ok_or_else(|| error!(Io, "it is not in {cache}, and HF_HUB_OFFLINE is set"));
        }
        let token = variable("HF_TOKEN").or_else(|| Cache::new(home()?.join("hub")).token());
        let mut builder = ApiBuilder::from_cache(self.cache.clone()).with_token(token).with_retries(3);
        if let Some(endpoint) = variable("HF_ENDPOINT") {
            builder = builder.with_endpoint(endpoint.trim_end_matches('/').into());
        }
        let api = builder.build().map_err(|cause| error!(Io, "{cause}"))?;
        match api.repo(self.repo(self.revision)).info() {
            Ok(listing) => self.download(&api, &listing),
            Err(cause) => self.cached().ok_or_else(|| {
                error!(
                    Io,
                    "the hub did not give it ({cause}): check the name, and set HF_TOKEN if it is private or gated"
                )
            }),
        }
    }

    /// Takes every file from the listing's commit, so that a push in the meantime cannot mix two versions.
    fn download(&self, api: &Api, listing: &RepoInfo) -> Result<PathBuf> {
        let commit = &listing.sha;
        let is_hash = !commit.is_empty() && commit.bytes().all(|digit| digit.is_ascii_hexdigit());
        ensure!(is_hash, Corrupt, "the hub gave `{commit}` as its commit");
        let (remote, snapshot) = (api.repo(self.repo(commit)), self.snapshot(commit));
        let mut names = listing.siblings.iter().map(|file| file.rfilename.as_str());
        let has = |name: &str| listing.siblings.iter().any(|file| file.rfilename == name);
        let get = |name: &str| {
            if !snapshot.join(name).exists() {
                let advice = "a gated model needs HF_TOKEN";
                remote
                    .download(name)
                    .map_err(|cause| error!(Io, "{name} could not be downloaded ({cause}); {advice}"))?;
            }
            Ok::<_, Error>(())
        };

        // The config comes first, so that an unsupported model is refused before its weights are fetched.
        ensure!(has(CONFIG), InvalidInput, "the repository has no {CONFIG}");
        get(CONFIG)?;
        Architecture::new(Settings(&folder::config(&snapshot)?))?;
        if has(SINGLE_FILE) {
            get(SINGLE_FILE)?;
        } else if has(INDEX) {
            get(INDEX)?;
            folder::shard_names(&snapshot.join(INDEX))?.iter().try_for_each(|name| get(name))?;
        } else {
            return Err(folder::no_weights(names.find(|name| PICKLES.iter().any(|end| name.ends_with(end)))));
        }
        COMPANIONS.into_iter().filter(|name| has(name)).try_for_each(get)?;
        // A read-only cache is still of use.
        let _ = self.cache.repo(self.repo(self.revision)).create_ref(commit);
        Ok(snapshot)
    }
}
