//! The files of a Hugging Face folder.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use super::architecture::{Architecture, weight};
use super::companions::{self, ADAPTER_CONFIG, CONFIG};
use super::entry::Entry;
use super::quantization::{self, PYTHON_ADVICE};
use crate::error::{ensure, error};
use crate::format::{PackedFile, Tensor, TensorFile};
use crate::model::text::json;
use crate::model::text::settings::{Object, Settings, required};
use crate::{Error, ErrorKind, Result};

pub const INDEX: &str = "model.safetensors.index.json";
pub const SINGLE_FILE: &str = "model.safetensors";

pub enum Shard {
    Plain(TensorFile),
    Packed(PackedFile),
}

impl Shard {
    pub fn open(path: &Path) -> Result<Self> {
        let file = TensorFile::open(path)?;
        if file.is_packed() { PackedFile::open(path).map(Self::Packed) } else { Ok(Self::Plain(file)) }
    }

    pub fn tensor(&self, name: &str) -> Result<Tensor> {
        match self {
            Self::Plain(file) => file.tensor(name),
            Self::Packed(file) => file.tensor(name),
        }
    }
}

pub fn config(folder: &Path) -> Result<Object> {
    let path = folder.join(CONFIG);
    if fs::symlink_metadata(&path).is_err() {
        ensure_no_lone_adapter(folder)?;
        let hint =
            file_ending_in(folder, &[".gguf"]).map_or(String::new(), |name| format!("; to use {name}, name that file"));
        return Err(error!(InvalidInput, "{} is not a model folder: it has no {CONFIG}{hint}", folder.display()));
    }
    let config = json::read_object(&path)?;
    quantization::check(Settings(&config)).map_err(|cause| cause.about(path.display()))?;
    Ok(config)
}

pub fn architecture(config: &Object) -> Result<Architecture> {
    Architecture::new(Settings(config)).map_err(|cause| match cause.kind() {
        ErrorKind::Unsupported => error!(Unsupported, "{cause}. {PYTHON_ADVICE}"),
        _ => cause,
    })
}

fn ensure_no_lone_adapter(folder: &Path) -> Result<()> {
    let is_adapter = folder.join(ADAPTER_CONFIG).exists();
    ensure!(!is_adapter, InvalidInput, "{}: {}", folder.display(), companions::lone_adapter(folder));
    Ok(())
}

/// Points to the folder, if `file` is one of a model's files.
pub fn ensure_not_in_model(file: &Path) -> Result<()> {
    let folder = file.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let is_in_model = folder.join(CONFIG).exists();
    ensure!(
        !is_in_model,
        InvalidInput,
        "{} is only one file of a model: name the model's folder, {}",
        file.display(),
        folder.display()
    );
    Ok(())
}

/// As in transformers, a single file comes before an index.
pub fn weight_files(folder: &Path) -> Result<Vec<PathBuf>> {
    let has = |name| fs::symlink_metadata(folder.join(name)).is_ok();
    if has(SINGLE_FILE) {
        return Ok(vec![folder.join(SINGLE_FILE)]);
    }
    if has(INDEX) {
        return Ok(shard_names(&folder.join(INDEX))?.iter().map(|name| folder.join(name)).collect());
    }
    ensure_no_lone_adapter(folder)?;
    Err(no_weights(file_ending_in(folder, &PICKLES).as_deref()).about(folder.display()))
}

/// How the names of PyTorch's own weight files end.
pub const PICKLES: [&str; 3] = [".bin", ".pt", ".pth"];

pub fn no_weights(pickle: Option<&str>) -> Error {
    let advice = "load the model in transformers and call `save_pretrained` to get safetensors";
    match pickle {
        Some(name) => error!(Unsupported, "the only weights are PyTorch .bin files, such as {name}: {advice}"),
        None => error!(InvalidInput, "there are no weights: neither {SINGLE_FILE} nor {INDEX}"),
    }
}

pub fn shard_names(index: &Path) -> Result<BTreeSet<String>> {
    let contents = json::read_object(index)?;
    let read = || {
        let files = required("weight_map", Settings(&contents).section("weight_map")?)?;
        let name = |value: &serde_json::Value| {
            let name = value.as_str().filter(|&name| Path::new(name).file_name().is_some_and(|plain| plain == name));
            name.map(String::from)
                .ok_or_else(|| error!(InvalidInput, "{value} is not the name of a file in the folder"))
        };
        files.0.values().map(name).collect::<Result<_>>()
    };
    read().map_err(|cause| cause.about(index.display()))
}

pub(super) fn entries(files: &[PathBuf]) -> Result<BTreeMap<String, Entry>> {
    let mut entries = BTreeMap::new();
    for (file, path) in files.iter().enumerate() {
        let packed: BTreeSet<String> = match Shard::open(path)? {
            Shard::Packed(shard) => shard.layer_names().map(weight).collect(),
            Shard::Plain(_) => BTreeSet::new(),
        };
        for (name, Tensor { dtype, shape, .. }) in TensorFile::open(path)?.iter() {
            let entry = Entry { file, stored_name: name.into(), dtype, shape, is_packed: packed.contains(name) };
            ensure!(
                entries.insert(full_name(name), entry).is_none(),
                Corrupt,
                "{}: `{name}` is in another shard too",
                path.display()
            );
        }
    }
    Ok(entries)
}

/// A checkpoint that was saved from the base class has no `model.` before its names, and transformers adds it.
fn full_name(stored: &str) -> String {
    let is_bare = ["embed_tokens.", "layers.", "norm."].iter().any(|module| stored.starts_with(module));
    if is_bare { format!("model.{stored}") } else { stored.into() }
}

fn file_ending_in(folder: &Path, endings: &[&str]) -> Option<String> {
    let names = fs::read_dir(folder).ok()?.filter_map(|entry| entry.ok()?.file_name().into_string().ok());
    names.filter(|name| endings.iter().any(|ending| name.ends_with(ending))).min()
}
