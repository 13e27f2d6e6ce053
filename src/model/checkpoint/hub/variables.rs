//! The environment variables of Python's `huggingface_hub`, read as it reads them.

use std::path::PathBuf;
use std::time::Duration;
use std::{env, fs, io};

use crate::error::{ensure, error};
use crate::model::text::encoding;
use crate::{Error, Result};

const DEFAULT_ENDPOINT: &str = "https://huggingface.co";
const DEFAULT_TIMEOUT_SECONDS: f64 = 10.0;
/// A longer time-out is as good as none, and could overflow a clock.
const LONGEST_TIMEOUT_SECONDS: f64 = 1e6;

/// The first of these variables that is set and not blank.
pub fn first(names: &[&str]) -> Option<String> {
    names.iter().filter_map(|name| Some(env::var(name).ok()?.trim().to_owned())).find(|value| !value.is_empty())
}

pub fn is_on(names: &[&str]) -> bool {
    first(names).is_some_and(|value| ["1", "on", "yes", "true"].contains(&value.to_lowercase().as_str()))
}

pub fn is_offline() -> bool {
    is_on(&["HF_HUB_OFFLINE", "TRANSFORMERS_OFFLINE"])
}

pub fn endpoint() -> String {
    first(&["HF_ENDPOINT"]).map_or(DEFAULT_ENDPOINT.into(), |endpoint| endpoint.trim_end_matches('/').into())
}

pub fn timeout(name: &str) -> Result<Duration> {
    let given = first(&[name]).unwrap_or_else(|| "0".into());
    let seconds = given.parse().ok().filter(|&seconds: &f64| seconds >= 0.0);
    let seconds = seconds.ok_or_else(|| error!(InvalidInput, "{name} is `{given}`, not a number of seconds"))?;
    let seconds = if seconds == 0.0 { DEFAULT_TIMEOUT_SECONDS } else { seconds.min(LONGEST_TIMEOUT_SECONDS) };
    Ok(Duration::from_secs_f64(seconds))
}

pub fn cache() -> Result<PathBuf> {
    let folder = path(&["HF_HUB_CACHE", "HUGGINGFACE_HUB_CACHE"]).or_else(|| Some(home()?.join("hub")));
    folder.ok_or_else(|| error!(Io, "there is no home folder for the hub's cache: set HF_HOME"))
}

/// The user's token, from a variable or else from the file that `hf auth login` writes.
pub fn token() -> Result<Option<String>> {
    if is_on(&["HF_HUB_DISABLE_IMPLICIT_TOKEN"]) {
        return Ok(None);
    }
    let token = first(&["HF_TOKEN", "HUGGING_FACE_HUB_TOKEN"]).map_or_else(stored_token, Ok)?;
    let token = token.trim().replace(['\r', '\n'], "");
    let is_sendable = token.bytes().all(|byte| byte.is_ascii_graphic());
    ensure!(
        is_sendable,
        InvalidInput,
        "the token holds spaces or characters outside ASCII: check HF_TOKEN or its file"
    );
    Ok(Some(token).filter(|token| !token.is_empty()))
}

fn stored_token() -> Result<String> {
    let Some(path) = path(&["HF_TOKEN_PATH"]).or_else(|| Some(home()?.join("token"))) else { return Ok(String::new()) };
    match fs::read(&path) {
        Ok(bytes) => encoding::decode(&bytes).map_err(|cause| cause.about(path.display())),
        // A shared cache may hold the token of another user.
        Err(cause) if matches!(cause.kind(), io::ErrorKind::NotFound | io::ErrorKind::PermissionDenied) => {
            Ok(String::new())
        }
        Err(cause) => Err(Error::io(&path, cause)),
    }
}

fn home() -> Option<PathBuf> {
    let caches = || path(&["XDG_CACHE_HOME"]).or_else(|| Some(env::home_dir()?.join(".cache")));
    path(&["HF_HOME"]).or_else(|| Some(caches()?.join("huggingface")))
}

/// A path with `~` and variables expanded, as no shell does for a value from a Dockerfile or an `.env` file.
fn path(names: &[&str]) -> Option<PathBuf> {
    let given = expand_variables(&first(names)?);
    let in_home = given.strip_prefix('~').filter(|rest| rest.is_empty() || rest.starts_with(std::path::is_separator));
    match in_home.zip(env::home_dir()) {
        Some((rest, home)) => Some(home.join(rest.trim_start_matches(std::path::is_separator))),
        None => Some(given.into()),
    }
}

/// Replaces each `$NAME` and `${NAME}` that is set.
fn expand_variables(text: &str) -> String {
    let expand = |part: &str| {
        let name_end = part.find(|sign: char| !sign.is_ascii_alphanumeric() && sign != '_').unwrap_or(part.len());
        let braced = part.strip_prefix('{').and_then(|part| part.split_once('}'));
        let (name, rest) = braced.unwrap_or(part.split_at(name_end));
        env::var(name).map_or_else(|_| format!("${part}"), |value| value + rest)
    };
    let mut parts = text.split('$');
    let start = parts.next().unwrap_or_default().to_owned();
    parts.fold(start, |text, part| text + &expand(part))
}
