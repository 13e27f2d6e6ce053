//! A model on disk, under its Hugging Face names whatever its container.

mod folder;
mod gguf;
mod gguf_tokenizer;
mod hub;

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fmt, fs};

use safetensors::Dtype;

pub(super) use self::folder::{CONFIG, INDEX};
use self::folder::{GENERATION_CONFIG, Shard, TEMPLATE, TOKENIZER, TOKENIZER_CONFIG};
use self::gguf::Gguf;
use super::architecture::{Architecture, EMBEDDING, HEAD, LayerShape, weight};
use super::settings::{Object, Settings};
use super::tokenizer::Tokenizer;
use super::{Event, text};
use crate::encode::ensure_finite;
use crate::error::{ensure, error};
use crate::format::Tensor;
use crate::{Error, PackedLayer, Result};

pub(super) const QUANTIZATION_KEY: &str = "quantization_config";

/// A dense or quantized model whose configuration and tensor shapes have been checked. It is cheap to clone.
///
/// The weights are mapped only while they are used. The files must not change in the meantime.
#[derive(Clone)]
pub struct Checkpoint {
    path: PathBuf,
    pub(super) config: Arc<Object>,
    pub(super) architecture: Arc<Architecture>,
    files: Vec<PathBuf>,
    gguf: Option<Arc<Gguf>>,
    /// A tied head is not listed.
    entries: Arc<BTreeMap<String, Entry>>,
}

/// Where a tensor is.
#[derive(Clone)]
struct Entry {
    file: usize,
    stored_name: String,
    dtype: Dtype,
    shape: Vec<usize>,
    is_packed: bool,
}

/// A linear layer's weights.
pub(super) enum Stored {
    Dense(Tensor),
    Packed(PackedLayer),
}

impl Checkpoint {
    /// Opens a Hugging Face folder, a GGUF file, or a hub id such as `owner/name` or `owner/name@revision`.
    ///
    /// A hub model is downloaded into the Hugging Face cache unless it is there already. `HF_HOME`, `HF_HUB_CACHE`,
    /// `HF_HUB_OFFLINE`, `HF_ENDPOINT` and `HF_TOKEN` have their usual meaning.
    pub fn open(model: impl AsRef<Path>) -> Result<Self> {
        let path = hub::resolve(model.as_ref())?;
        let (config, architecture, files, gguf, mut entries);
        if path.is_dir() {
            config = folder::config(&path)?;
            architecture =
                Architecture::new(Settings(&config)).map_err(|cause| cause.about(path.join(CONFIG).display()))?;
            files = folder::weight_files(&path)?;
            (gguf, entries) = (None, folder::entries(&files)?);
        } else {
            let file = Gguf::open(&path)?;
            let about = |cause: Error| cause.about(path.display());
            (config, entries) = (file.config().map_err(about)?, file.entries().map_err(about)?);
            architecture = Architecture::new(Settings(&config)).map_err(about)?;
            (files, gguf) = (vec![path.clone()], Some(Arc::new(file)));
        }
        // Old checkpoints store the rotary frequencies, which every loader computes again.
        entries.retain(|name, _| !name.ends_with("rotary_emb.inv_freq"));
        let (config, architecture, entries) = (config.into(), architecture.into(), entries.into());
        let mut model = Self { path, config, architecture, files, gguf, entries };
        model.untangle_head()?;
        model.check_tensors().map_err(|cause| cause.about(model.path.display()))?;
        Ok(model)
    }

    /// Whether `path` is for [`Checkpoint::open`], as anything is but a file of another kind than GGUF.
    #[doc(hidden)]
    pub fn is_model_path(path: impl AsRef<Path>) -> bool {
        let path = path.as_ref();
        path.is_dir() || !path.exists() || gguf::is_gguf(path)
    }

    /// The folder or GGUF file. For a hub id, its folder in the cache.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The files that hold the weights.
    pub fn weight_files(&self) -> &[PathBuf] {
        &self.files
    }

    /// The module names of the linear layers, in the order in which they run.
    pub fn layer_names(&self) -> impl Iterator<Item = String> {
        self.architecture.linear_layers().map(|layer| layer.name)
    }

    /// Whether the model has packed layers.
    pub fn is_packed(&self) -> bool {
        self.entries.values().any(|entry| entry.is_packed)
    }

    /// A tied matrix is stored under either name or both. As in transformers, two that differ are not tied.
    fn untangle_head(&mut self) -> Result<()> {
        let (head, embedding) = (weight(HEAD), weight(EMBEDDING));
        if !self.architecture.ties_head || self.entries.get(&head).is_none_or(|entry| entry.is_packed) {
            return Ok(());
        }
        let reader = self.reader()?;
        if !self.entries.contains_key(&embedding) || reader.tensor(&head)? == reader.tensor(&embedding)? {
            let entries = Arc::make_mut(&mut self.entries);
            if let Some(entry) = entries.remove(&head) {
                entries.entry(embedding).or_insert(entry);
            }
        }
        Ok(())
    }

    fn check_tensors(&self) -> Result<()> {
        let check = |name: &str, expected: &[usize]| {
            let Entry { dtype, shape, .. } = self.entry(name)?;
            ensure!(
                matches!(dtype, Dtype::F64 | Dtype::F32 | Dtype::F16 | Dtype::BF16),
                Unsupported,
                "`{name}` has type {dtype}: the checkpoint is already quantized; start from F32, F16 or BF16 weights"
            );
            ensure!(shape == expected, InvalidInput, "`{name}` has shape {shape:?}, but the config needs {expected:?}");
            Ok(())
        };
        self.architecture.dense_tensors().iter().try_for_each(|(name, shape)| check(name, shape))?;
        for layer in self.architecture.linear_layers() {
            let name = self.weight_name(&layer.name);
            if !self.entry(&name)?.is_packed {
                check(&name, &[layer.outputs, layer.inputs])?;
            }
        }
        Ok(())
    }

    /// Names a tensor of a block that the config gives no use, if there is one.
    pub(super) fn warning(&self) -> Option<Event> {
        let dense = self.architecture.dense_tensors().into_iter().map(|(name, _)| name);
        let used: BTreeSet<String> = dense.chain(self.layer_names().map(|name| weight(&name))).collect();
        let is_unused = |name: &&String| name.starts_with("model.layers.") && !used.contains(*name);
        let name = self.entries.keys().find(is_unused)?;
        Some(Event::warning(format!("config.json leaves tensors such as `{name}` unused")))
    }

    /// Whether loading a block decodes its tensors, and so costs far more than mapping them.
    pub(super) fn is_slow_to_load(&self) -> bool {
        self.gguf.is_some()
    }

    fn entry(&self, name: &str) -> Result<&Entry> {
        self.entries.get(name).ok_or_else(|| error!(InvalidInput, "the tensor `{name}` is missing"))
    }

    fn weight_name(&self, module: &str) -> String {
        let is_tied = module == HEAD && self.architecture.ties_head && !self.entries.contains_key(&weight(HEAD));
        weight(if is_tied { EMBEDDING } else { module })
    }

    /// Every stored tensor's name and size in bytes, and whether it is a packed layer.
    pub(super) fn tensors(&self) -> impl Iterator<Item = (&str, usize, bool)> {
        let bytes = |entry: &Entry| entry.shape.iter().product::<usize>() * entry.dtype.bitsize() / 8;
        self.entries.iter().map(move |(name, entry)| (name.as_str(), bytes(entry), entry.is_packed))
    }

    pub(super) fn ensure_dense(&self) -> Result<()> {
        let path = self.path.display();
        ensure!(
            !self.is_packed(),
            InvalidInput,
            "{path} is already quantized by watersic: start from the original model"
        );
        Ok(())
    }

    /// Changes when the configuration or a weight file does.
    pub(super) fn fingerprint(&self) -> Result<u64> {
        let mut hasher = DefaultHasher::new();
        self.config.hash(&mut hasher);
        for path in &self.files {
            let io = |cause| Error::io(path, cause);
            let metadata = fs::metadata(path).map_err(io)?;
            (fs::canonicalize(path).map_err(io)?, metadata.len(), metadata.modified().ok()).hash(&mut hasher);
        }
        Ok(hasher.finish())
    }

    pub(super) fn reader(&self) -> Result<Reader<'_>> {
        let files = if self.gguf.is_some() { &[] } else { &self.files[..] };
        Ok(Reader { model: self, shards: files.iter().map(|path| Shard::open(path)).collect::<Result<_>>()? })
    }

    /// The tokenizer's files and the others that go with the weights, by name.
    pub(super) fn companions(&self) -> Result<BTreeMap<String, Vec<u8>>> {
        match &self.gguf {
            Some(file) => gguf_tokenizer::files(file).map_err(|cause| cause.about(self.path.display())),
            None => folder::companions(&self.path),
        }
    }

    /// `None` if there is no `tokenizer.json`.
    pub(super) fn optional_tokenizer(&self) -> Result<Option<Tokenizer>> {
        let files = self.companions()?;
        let Some(definition) = self.companion(&files, TOKENIZER)? else { return Ok(None) };
        let (settings, template) =
            (self.companion_object(&files, TOKENIZER_CONFIG)?, self.companion(&files, TEMPLATE)?);
        let tokenizer = Tokenizer::new(&definition, settings, template, self.architecture.vocabulary);
        tokenizer.map(Some).map_err(|cause| cause.about(self.path.display()))
    }

    pub(super) fn tokenizer(&self) -> Result<Tokenizer> {
        let advice = "`AutoTokenizer.from_pretrained(FOLDER).save_pretrained(FOLDER)` in transformers writes one";
        self.optional_tokenizer()?
            .ok_or_else(|| error!(InvalidInput, "{} has no {TOKENIZER}: {advice}", self.path.display()))
    }

    /// Empty if there is no such file.
    pub(super) fn generation_config(&self) -> Result<Object> {
        self.companion_object(&self.companions()?, GENERATION_CONFIG)
    }

    fn companion(&self, files: &BTreeMap<String, Vec<u8>>, name: &str) -> Result<Option<String>> {
        let decode =
            |bytes: &Vec<u8>| text::decode(bytes, true).map_err(|cause| cause.about(self.path.join(name).display()));
        files.get(name).map(decode).transpose()
    }

    fn companion_object(&self, files: &BTreeMap<String, Vec<u8>>, name: &str) -> Result<Object> {
        let parse =
            |text: String| text::parse_object(&text).map_err(|cause| cause.about(self.path.join(name).display()));
        self.companion(files, name)?.map_or_else(|| Ok(Object::new()), parse)
    }
}

impl fmt::Debug for Checkpoint {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_tuple("Checkpoint").field(&self.path).finish()
    }
}

/// A fresh mapping of the files. The pages that it touches leave the process once it and its tensors are dropped.
pub(super) struct Reader<'a> {
    model: &'a Checkpoint,
    shards: Vec<Shard>,
}

impl Reader<'_> {
    pub fn architecture(&self) -> &Architecture {
        &self.model.architecture
    }

    pub fn tensor(&self, name: &str) -> Result<Tensor> {
        let entry = self.model.entry(name)?;
        match &self.model.gguf {
            Some(file) => file.tensor(&entry.stored_name, self.model.architecture.heads.size),
            None => self.shards[entry.file].tensor(&entry.stored_name),
        }
    }

    /// A dense tensor's values, none of them NaN or infinite.
    pub fn finite_values(&self, name: &str) -> Result<Vec<f32>> {
        let tensor = self.tensor(name)?;
        let values = tensor.to_f32()?;
        ensure_finite(&format!("tensor `{name}`"), &values, tensor.shape().last().copied().unwrap_or(1).max(1))?;
        Ok(values)
    }

    /// A dense linear layer's weights.
    pub fn weights(&self, layer: &LayerShape) -> Result<Vec<f32>> {
        self.finite_values(&self.model.weight_name(&layer.name))
    }

    pub fn layer(&self, shape: &LayerShape) -> Result<Stored> {
        let LayerShape { name, outputs, inputs, .. } = shape;
        let weight_name = self.model.weight_name(name);
        let entry = self.model.entry(&weight_name)?;
        let layer = match self.shards.get(entry.file) {
            Some(Shard::Packed(file)) if entry.is_packed => file.layer(name)?,
            _ => return self.tensor(&weight_name).map(Stored::Dense),
        };
        let (n, k) = (layer.out_features(), layer.in_features());
        ensure!(
            (n, k) == (*outputs, *inputs),
            InvalidInput,
            "`{name}` is {n} x {k}, but the config needs {outputs} x {inputs}"
        );
        Ok(Stored::Packed(layer))
    }
}
