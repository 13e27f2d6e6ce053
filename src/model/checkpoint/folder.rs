//! The files of a Hugging Face folder.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use super::{Entry, QUANTIZATION_KEY};
use crate::error::{ensure, error};
use crate::format::tensor_file::map;
use crate::format::{PackedFile, Tensor, TensorFile, ensure_readable};
use crate::model::architecture::weight;
use crate::model::settings::{Object, Settings, required};
use crate::model::text;
use crate::{Error, Result};

pub const CONFIG: &str = "config.json";
pub const INDEX: &str = "model.safetensors.index.json";
pub const SINGLE_FILE: &str = "model.safetensors";
pub const GENERATION_CONFIG: &str = "generation_config.json";
pub const TOKENIZER: &str = "tokenizer.json";
pub const TOKENIZER_CONFIG: &str = "tokenizer_config.json";
pub const TEMPLATE: &str = "chat_template.jinja";

/// The files that are carried over to an output folder.
pub const COMPANIONS: [&str; 15] = [
    GENERATION_CONFIG,
    TOKENIZER,
    TOKENIZER_CONFIG,
    TEMPLATE,
    "chat_template.json",
    "special_tokens_map.json",
    "added_tokens.json",
    "vocab.json",
    "merges.txt",
    "tekken.json",
    "tokenizer.model",
    "LICENSE",
    "LICENSE.txt",
    "LICENSE.md",
    "NOTICE",
];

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
        let hint =
            file_ending_in(folder, &[".gguf"]).map_or(String::new(), |name| format!("; to use {name}, name that file"));
        return Err(error!(InvalidInput, "{} is not a model folder: it has no {CONFIG}{hint}", folder.display()));
    }
    let config = text::read_object(&path)?;
    check_quantization(Settings(&config)).map_err(|cause| cause.about(path.display()))?;
    Ok(config)
}

fn check_quantization(config: Settings<'_>) -> Result<()> {
    let Some(section) = config.section(QUANTIZATION_KEY)? else { return Ok(()) };
    let method = section.text("quant_method")?.unwrap_or("an unnamed method");
    ensure!(
        method == "watersic",
        Unsupported,
        "the checkpoint is already quantized, with {method}: start from F32, F16 or BF16 weights"
    );
    ensure_readable(required("format_version", section.size("format_version", u32::MAX as usize)?)? as u64)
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
    let contents = text::read_object(index)?;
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

pub fn entries(files: &[PathBuf]) -> Result<BTreeMap<String, Entry>> {
    let mut entries = BTreeMap::new();
    for (file, path) in files.iter().enumerate() {
        let packed: BTreeSet<String> = match Shard::open(path)? {
            Shard::Packed(shard) => shard.layer_names().map(weight).collect(),
            Shard::Plain(_) => BTreeSet::new(),
        };
        for (name, Tensor { dtype, shape, .. }) in TensorFile::open(path)?.iter() {
            let entry = Entry { file, stored_name: name.into(), dtype, shape, is_packed: packed.contains(name) };
            ensure!(
                entries.insert(name.into(), entry).is_none(),
                Corrupt,
                "{}: `{name}` is in another shard too",
                path.display()
            );
        }
    }
    Ok(entries)
}

/// Text comes back as plain UTF-8, which is all that other loaders read.
pub fn companions(folder: &Path) -> Result<BTreeMap<String, Vec<u8>>> {
    let read = |name: &str| {
        let path = folder.join(name);
        let is_text = name.ends_with(".json") || name.ends_with(".jinja");
        Ok((name.into(), if is_text { text::read(&path)?.into_bytes() } else { map(&path)?.to_vec() }))
    };
    COMPANIONS.into_iter().filter(|name| folder.join(name).is_file()).map(read).collect()
}

fn file_ending_in(folder: &Path, endings: &[&str]) -> Option<String> {
    let names = fs::read_dir(folder).ok()?.filter_map(|entry| entry.ok()?.file_name().into_string().ok());
    names.filter(|name| endings.iter().any(|ending| name.ends_with(ending))).min()
}
