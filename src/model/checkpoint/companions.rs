//! A model's other files: all that is not weights goes with it to an output folder.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use bytes::Bytes;

use super::staging::MARKER;
use crate::Result;
use crate::format::tensor_file::map;
use crate::model::Event;
use crate::model::text::{encoding, json};

pub const CONFIG: &str = "config.json";
pub const GENERATION_CONFIG: &str = "generation_config.json";
pub const TOKENIZER: &str = "tokenizer.json";
pub const TOKENIZER_CONFIG: &str = "tokenizer_config.json";
pub const SPECIAL_TOKENS: &str = "special_tokens_map.json";
pub const TEMPLATE: &str = "chat_template.jinja";
pub const ADAPTER_CONFIG: &str = "adapter_config.json";
/// The files beside the weights that decide how the model runs.
pub const READ: [&str; 6] = [CONFIG, GENERATION_CONFIG, TOKENIZER, TOKENIZER_CONFIG, SPECIAL_TOKENS, TEMPLATE];

/// A larger file is more likely to be weights in a form that is not listed here, or data.
pub const MOST_BYTES: u64 = encoding::MOST_BYTES as u64;
const MOST_DEPTH: usize = 8;
const WEIGHT_EXTENSIONS: [&str; 19] = [
    "safetensors",
    "bin",
    "pt",
    "pth",
    "ckpt",
    "distcp",
    "gguf",
    "ggml",
    "llamafile",
    "h5",
    "keras",
    "msgpack",
    "npz",
    "onnx",
    "onnx_data",
    "ot",
    "tflite",
    "mlmodel",
    "nemo",
];
const MERGE_ADVICE: &str = "merge it into its model with PEFT's `merge_and_unload`, and save that";

/// The contents of one file.
pub enum Companion {
    Copied(PathBuf),
    Made(String),
}

impl Companion {
    /// Settings and templates come back as plain UTF-8, which is all that other loaders read.
    pub fn bytes(&self) -> Result<Bytes> {
        let path = match self {
            Self::Made(text) => return Ok(text.clone().into()),
            Self::Copied(path) => path,
        };
        let bytes = map(path)?;
        let is_plain = str::from_utf8(&bytes).is_ok_and(|text| !text.starts_with('\u{feff}') && !text.contains('\0'));
        if is_plain || !is_settings(path) {
            return Ok(bytes);
        }
        Ok(encoding::decode(&bytes, true).map_or(bytes, Bytes::from))
    }
}

fn is_settings(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "json" || extension == "jinja")
}

/// The files of `folder` that go to an output. Those that cannot are named in a warning.
pub fn collect(folder: &Path, notify: &mut dyn FnMut(Event)) -> BTreeMap<String, Companion> {
    let mut files = BTreeMap::new();
    for name in names(folder) {
        let path = folder.join(&name);
        match File::open(&path).and_then(|file| file.metadata()) {
            Ok(file) if file.len() > MOST_BYTES => notify(Event::warning(too_large(&name))),
            Ok(_) => drop(files.insert(name, Companion::Copied(path))),
            Err(cause) => notify(Event::warning(format!("{name} is left out, since it cannot be read ({cause})"))),
        }
    }
    files
}

pub fn too_large(name: &str) -> String {
    format!("{name} is left out, since it is larger than {} MiB", MOST_BYTES >> 20)
}

/// The companions in `folder`, as paths from it with `/` between their parts.
pub fn names(folder: &Path) -> Vec<String> {
    let mut found = Vec::new();
    list(folder, "", &mut found);
    found.sort();
    let found: Vec<&str> = found.iter().map(String::as_str).collect();
    select(&found).into_iter().map(String::from).collect()
}

/// A link to a folder is not followed, since it may lead anywhere.
fn list(folder: &Path, prefix: &str, found: &mut Vec<String>) {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        let Some(name) = entry.file_name().into_string().ok().filter(|name| !is_hidden(name)) else { continue };
        if !entry.file_type().is_ok_and(|kind| kind.is_dir()) {
            let is_file_or_broken = fs::metadata(entry.path()).map_or(true, |target| target.is_file());
            found.extend(is_file_or_broken.then(|| format!("{prefix}{name}")));
        } else if prefix.matches('/').count() < MOST_DEPTH {
            list(&entry.path(), &format!("{prefix}{name}/"), found);
        }
    }
}

/// Chooses the companions among all of a model's files.
///
/// A subfolder with weights is another copy of the model, such as `original`, `onnx`, `checkpoint-500` or an output of
/// ours, and stays behind whole. Hidden files belong to tools, and may hold secrets.
pub fn select<'a>(names: &[&'a str]) -> Vec<&'a str> {
    let subfolder = |name: &'a str| name.split_once('/').map(|(first, _)| first);
    let marks_a_model = |name: &&str| is_weights(name) || name.ends_with(MARKER);
    let models: BTreeSet<&str> = names.iter().copied().filter(marks_a_model).filter_map(subfolder).collect();
    let is_companion = |name: &&'a str| {
        let is_elsewhere = subfolder(name).is_some_and(|first| models.contains(first));
        !is_elsewhere
            && !is_weights(name)
            && ![CONFIG, ADAPTER_CONFIG].contains(name)
            && !name.split('/').any(is_hidden)
    };
    names.iter().copied().filter(is_companion).collect()
}

fn is_hidden(part: &str) -> bool {
    part.starts_with('.') || part == "__pycache__"
}

/// Weights, their index, or the state of an optimizer.
fn is_weights(name: &str) -> bool {
    let name = name.to_lowercase();
    let name = name.strip_suffix(".index.json").unwrap_or(&name);
    let is_vocabulary =
        ["tokenizer", "vocab"].iter().any(|word| name.contains(word)) && !name.ends_with(".safetensors");
    !is_vocabulary && name.rsplit_once('.').is_some_and(|(_, extension)| WEIGHT_EXTENSIONS.contains(&extension))
}

/// What a user should know about the files beside the weights.
pub fn warnings(folder: &Path) -> Vec<String> {
    let guess = |name: &str| {
        let warning = encoding::guess_warning(&map(&folder.join(name)).ok()?, true)?;
        Some(format!("{name}: {warning}"))
    };
    let adapter = folder.join(ADAPTER_CONFIG).exists().then(|| {
        format!("the adapter of {ADAPTER_CONFIG} is not applied, though transformers would apply it: {MERGE_ADVICE}")
    });
    READ.into_iter().filter_map(guess).chain(adapter).collect()
}

/// Why a folder that has only an adapter is refused.
pub fn lone_adapter(folder: &Path) -> String {
    let settings = json::read_object(&folder.join(ADAPTER_CONFIG)).unwrap_or_default();
    let base = settings.get("base_model_name_or_path").and_then(|name| name.as_str()).unwrap_or("another model");
    format!("this is an adapter ({ADAPTER_CONFIG}) for {base}, without the model's own weights: {MERGE_ADVICE}")
}
