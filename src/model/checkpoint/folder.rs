//! The files of a Hugging Face folder.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Component, Path, PathBuf};

use super::adapter;
use super::architecture::{Architecture, weight};
use super::companions::CONFIG;
use super::entry::Entry;
use super::quantization::{self, PYTHON_ADVICE};
use crate::error::{ensure, error};
use crate::format::{PackedFile, Tensor, TensorFile};
use crate::model::text::json;
use crate::model::text::settings::{Object, Settings, required};
use crate::{Error, ErrorKind, Result};

pub const INDEX: &str = "model.safetensors.index.json";
pub const INDEX_ENDING: &str = ".index.json";
pub const SINGLE_FILE: &str = "model.safetensors";
/// The key by which a config names the file of its weights, or their index.
pub const NAMED_WEIGHTS: &str = "transformers_weights";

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

/// The files of a folder or a hub id of any family, for a stack that has its own network.
#[cfg(feature = "candle")]
pub fn open_shards(model: &Path) -> Result<Vec<Shard>> {
    let folder = super::hub::resolve(model, &|_| Ok(()), &mut drop)?;
    ensure!(folder.is_dir(), InvalidInput, "{} is a file: name a model's folder", folder.display());
    let has_adapter = folder.join(adapter::CONFIG).exists();
    config(&folder)?;
    ensure!(!has_adapter, Unsupported, "{} has an adapter, which only `quantize` merges", folder.display());
    weight_files(&folder)?.iter().map(|file| Shard::open(file)).collect()
}

pub fn config(folder: &Path) -> Result<Object> {
    let path = folder.join(CONFIG);
    if fs::symlink_metadata(&path).is_err() {
        ensure_no_adapter(folder)?;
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

/// Says what to do with a folder that holds an adapter, and no model.
pub fn ensure_no_adapter(folder: &Path) -> Result<()> {
    if !folder.join(adapter::CONFIG).exists() {
        return Ok(());
    }
    let settings = json::read_object(&folder.join(adapter::CONFIG)).unwrap_or_default();
    let base = settings.get("base_model_name_or_path").and_then(|name| name.as_str()).unwrap_or("a model");
    Err(error!(
        InvalidInput,
        "{} holds only an adapter for {base}: quantize that model, and name this folder with --adapter",
        folder.display()
    ))
}

/// Refuses a config that asks for other arithmetic than that of its family, which is all that the crate can run.
pub fn ensure_stock(config: &Object) -> Result<()> {
    let config = Settings(config);
    let mut classes = config.section("auto_map")?.into_iter().flat_map(|classes| classes.0);
    if let Some((_, class)) = classes.find(|(auto, _)| auto.starts_with("AutoModel") || *auto == "AutoConfig") {
        return Err(error!(Unsupported, "the model comes with its own code, {class} in `auto_map`. {PYTHON_ADVICE}"));
    }
    for (key, refused) in [("is_causal", false), ("use_bidirectional_attention", true)] {
        ensure!(config.flag(key)? != Some(refused), Unsupported, "`{key}` is {refused}. {PYTHON_ADVICE}");
    }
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

/// The file that holds the weights or lists them. As in transformers, the config may name it, and otherwise a single
/// file comes before an index. `has` says which files there are.
pub fn first_weight_file<'a>(config: &'a Object, has: &dyn Fn(&str) -> bool) -> Result<Option<&'a str>> {
    let Some(name) = Settings(config).text(NAMED_WEIGHTS)? else {
        return Ok([SINGLE_FILE, INDEX].into_iter().find(|name| has(name)));
    };
    let is_inside = Path::new(name).components().all(|part| matches!(part, Component::Normal(_)));
    ensure!(
        is_inside && name.trim_end_matches(INDEX_ENDING).ends_with(".safetensors") && has(name),
        InvalidInput,
        "`{NAMED_WEIGHTS}` in {CONFIG} names {name}, which is no safetensors file of the model"
    );
    Ok(Some(name))
}

pub fn weight_files(folder: &Path) -> Result<Vec<PathBuf>> {
    let has = |name: &str| fs::symlink_metadata(folder.join(name)).is_ok();
    let config = if has(CONFIG) { json::read_object(&folder.join(CONFIG))? } else { Object::new() };
    match first_weight_file(&config, &has).map_err(|cause| cause.about(folder.display()))? {
        Some(index) if index.ends_with(INDEX_ENDING) => {
            Ok(shard_names(&folder.join(index))?.iter().map(|name| folder.join(name)).collect())
        }
        Some(file) => Ok(vec![folder.join(file)]),
        None => {
            ensure_no_adapter(folder)?;
            Err(no_weights(file_ending_in(folder, &PICKLES).as_deref()).about(folder.display()))
        }
    }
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
