//! A model on disk, under its Hugging Face names whatever its container.

pub mod adapter;
pub mod architecture;
pub mod companions;
mod entry;
pub mod export;
pub mod folder;
mod gguf;
pub mod hub;
pub mod layout;
#[cfg(feature = "command")]
pub mod packed;
pub mod quantization;
mod reader;
pub mod rope;
pub mod staging;

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fmt, fs};

use safetensors::Dtype;

use self::adapter::Adapter;
use self::architecture::{Architecture, EMBEDDING, HEAD, weight};
use self::companions::{CONFIG, Companion, GENERATION_CONFIG, SPECIAL_TOKENS, TEMPLATE, TOKENIZER, TOKENIZER_CONFIG};
use self::entry::Entry;
use self::gguf::Gguf;
use self::quantization::PYTHON_ADVICE;
pub use self::reader::{Reader, Stored};
use super::Event;
use super::text::settings::{Object, Settings};
use super::text::tokenizer::Tokenizer;
use super::text::{encoding, json};
use crate::encode::narrow::NarrowTensors;
use crate::error::{ensure, error};
use crate::{ActivationBits, Error, Result};

/// A dense or quantized model whose configuration and tensor shapes have been checked. It is cheap to clone.
///
/// The weights are mapped only while they are used.
#[derive(Clone)]
pub struct Checkpoint {
    path: PathBuf,
    pub(super) config: Arc<Object>,
    pub(super) architecture: Arc<Architecture>,
    files: Vec<PathBuf>,
    gguf: Option<Arc<Gguf>>,
    /// A tied head is not listed.
    entries: Arc<BTreeMap<String, Entry>>,
    adapter: Option<Arc<Adapter>>,
    activations: ActivationBits,
}

impl Checkpoint {
    /// Opens a Hugging Face folder, a GGUF file, or a hub id such as `owner/name` or `owner/name@revision`.
    ///
    /// A hub model is downloaded into the Hugging Face cache unless it is there already. The variables of Python's
    /// `huggingface_hub`, such as `HF_HOME`, `HF_HUB_OFFLINE` and `HF_TOKEN`, have their usual meaning.
    pub fn open(model: impl AsRef<Path>) -> Result<Self> {
        Self::open_with_events(model, drop)
    }

    /// Opens a model as [`Checkpoint::open`] does, and tells `notify` about each download and each wait for the hub.
    pub fn open_with_events(model: impl AsRef<Path>, mut notify: impl FnMut(Event)) -> Result<Self> {
        Self::read(hub::resolve(model.as_ref(), &ensure_usable, &mut notify)?)
    }

    /// Sets how far its packed layers may round their activations, when it is evaluated or run.
    pub fn activations(self, activations: ActivationBits) -> Self {
        Self { activations, ..self }
    }

    fn read(path: PathBuf) -> Result<Self> {
        let (config, architecture, files, gguf, mut entries);
        if path.is_dir() {
            config = folder::config(&path)?;
            architecture = folder::architecture(&config).map_err(|cause| cause.about(path.join(CONFIG).display()))?;
            files = folder::weight_files(&path)?;
            (gguf, entries) = (None, folder::entries(&files)?);
        } else {
            if !gguf::is_gguf(&path) {
                folder::ensure_not_in_model(&path)?;
            }
            let file = Gguf::open(&path)?;
            let about = |cause: Error| cause.about(path.display());
            (config, entries) = (file.config().map_err(about)?, file.entries().map_err(about)?);
            architecture = Architecture::new(Settings(&config)).map_err(about)?;
            (files, gguf) = (file.paths.clone(), Some(Arc::new(file)));
        }
        // Old checkpoints store the rotary frequencies, which every loader computes again.
        entries.retain(|name, _| !name.ends_with("rotary_emb.inv_freq"));
        let (config, architecture, entries) = (config.into(), architecture.into(), entries.into());
        let mut model = Self {
            path,
            config,
            architecture,
            files,
            gguf,
            entries,
            adapter: None,
            activations: ActivationBits::default(),
        };
        model.untangle_head()?;
        model.check_tensors().map_err(|cause| cause.about(model.path.display()))?;
        model.merging(None)
    }

    /// Merges the LoRA adapter that PEFT saved in `folder` into the weights, as they are read. A tokenizer there takes
    /// the place of the model's. An adapter that lies beside the weights is merged without this call.
    pub fn adapter(self, folder: impl AsRef<Path>) -> Result<Self> {
        let folder = folder.as_ref();
        let is_beside = self.path.join(adapter::CONFIG).exists();
        ensure!(self.adapter.is_none() || is_beside, InvalidInput, "the model has an adapter, and only one is merged");
        self.merging(Some(folder))
    }

    fn merging(mut self, given: Option<&Path>) -> Result<Self> {
        let (path, is_beside) = (self.path.display(), self.path.join(adapter::CONFIG).exists());
        ensure!(
            !self.is_packed() || given.is_none() && !is_beside,
            Unsupported,
            "{path} is quantized, and so takes no adapter: quantize the original model with --adapter"
        );
        let shapes = self.entries.iter().map(|(name, entry)| (name.as_str(), &entry.shape[..])).collect();
        let Some(adapter) = Adapter::find(&self.path, given, &self.config, shapes)? else { return Ok(self) };
        if let Some((head, embedding)) = &adapter.untied {
            let entry = self.entry(embedding)?.clone();
            Arc::make_mut(&mut self.entries).insert(head.clone(), entry);
            adapter.untie(Arc::make_mut(&mut self.config));
        }
        Ok(Self { adapter: Some(adapter.into()), ..self })
    }

    /// The files of the weights, and those of an adapter.
    pub(super) fn source_files(&self) -> Vec<PathBuf> {
        self.files.iter().cloned().chain(self.adapter.iter().flat_map(|adapter| adapter.files())).collect()
    }

    /// Whether `path` is for [`Checkpoint::open`], as anything is but a file of another kind than GGUF.
    #[doc(hidden)]
    pub fn is_model_path(path: impl AsRef<Path>) -> bool {
        let path = path.as_ref();
        path.is_dir() || !path.exists() || gguf::is_gguf(path)
    }

    /// Fails, with the folder to name instead, if `file` lies in a model's folder.
    #[doc(hidden)]
    pub fn ensure_not_in_model(file: impl AsRef<Path>) -> Result<()> {
        folder::ensure_not_in_model(file.as_ref())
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

    /// Whether the embedding and the output head are one stored matrix.
    pub(super) fn is_tied(&self) -> bool {
        self.architecture.ties_head && !self.entries.contains_key(&weight(HEAD))
    }

    /// What a user should know about how the files are read: tensors that the config gives no use, which transformers
    /// passes over too. The jobs that take a callback send these to it.
    pub fn warnings(&self) -> Vec<String> {
        Vec::from_iter(self.unused_tensor().map(|name| format!("config.json leaves tensors such as `{name}` unused")))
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
        let listing = self.entries.iter().map(|(name, entry)| (name.as_str(), (entry.dtype, &entry.shape[..])));
        let has_scales = !NarrowTensors::new(&listing.collect(), None)?.tensors.is_empty();
        ensure!(!has_scales, Unsupported, "the checkpoint is already quantized, to narrow floats. {PYTHON_ADVICE}");
        self.architecture.dense_tensors().iter().try_for_each(|(name, shape)| check(name, shape))?;
        ensure!(
            self.architecture.ties_head || self.entries.contains_key(&weight(HEAD)),
            InvalidInput,
            "the tensor `{}` is missing, and `tie_word_embeddings` is not set: save the model with its output head",
            weight(HEAD)
        );
        for layer in self.architecture.matrices() {
            let name = self.weight_name(&layer.name);
            if !self.entry(&name)?.is_packed {
                check(&name, &[layer.outputs, layer.inputs])?;
            }
        }
        Ok(())
    }

    /// A tensor of a block that the config gives no use, if there is one.
    fn unused_tensor(&self) -> Option<&String> {
        let dense = self.architecture.dense_tensors().into_iter().map(|(name, _)| name);
        let used: BTreeSet<String> = dense.chain(self.layer_names().map(|name| weight(&name))).collect();
        let is_unused = |name: &&String| name.starts_with("model.layers.") && !used.contains(*name);
        self.entries.keys().find(is_unused)
    }

    /// Whether loading a block decodes its tensors, and so costs far more than mapping them.
    pub(super) fn is_slow_to_load(&self) -> bool {
        self.gguf.is_some() || self.adapter.is_some()
    }

    fn entry(&self, name: &str) -> Result<&Entry> {
        self.entries.get(name).ok_or_else(|| error!(InvalidInput, "the tensor `{name}` is missing"))
    }

    fn weight_name(&self, module: &str) -> String {
        weight(if module == HEAD && self.is_tied() { EMBEDDING } else { module })
    }

    /// Every stored tensor's name and size in bytes, and whether it is a packed layer.
    pub(super) fn tensors(&self) -> impl Iterator<Item = (&str, usize, bool)> {
        let bytes = |entry: &Entry| entry.shape.iter().product::<usize>() * entry.dtype.bitsize() / 8;
        self.entries.iter().map(move |(name, entry)| (name.as_str(), bytes(entry), entry.is_packed))
    }

    /// Refuses to run a model that our network would get wrong. Its weights can still be expanded.
    pub(super) fn ensure_runnable(&self) -> Result<()> {
        folder::ensure_stock(&self.config).map_err(|cause| cause.about(self.path.display()))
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
        for path in &self.source_files() {
            let io = |cause| Error::io(path, cause);
            let metadata = fs::metadata(path).map_err(io)?;
            (fs::canonicalize(path).map_err(io)?, metadata.len(), metadata.modified().ok()).hash(&mut hasher);
        }
        Ok(hasher.finish())
    }

    pub(super) fn reader(&self) -> Result<Reader<'_>> {
        Reader::new(self)
    }

    /// The tokenizer's files and the others that go with the weights, by name.
    pub(super) fn companions(&self, notify: &mut dyn FnMut(Event)) -> Result<BTreeMap<String, Companion>> {
        let mut files = match &self.gguf {
            None => companions::collect(&self.path, &self.source_files(), notify)?,
            Some(file) => {
                let files = gguf::tokenizer::files(file).map_err(|cause| cause.about(self.path.display()))?;
                files.into_iter().map(|(name, text)| (name, Companion::Made(text))).collect()
            }
        };
        self.adapter.iter().try_for_each(|adapter| adapter.replace_tokenizer(&mut files))?;
        Ok(files)
    }

    /// `None` if there is no `tokenizer.json`.
    pub(super) fn optional_tokenizer(&self) -> Result<Option<Tokenizer>> {
        let [definition, settings, special, template] =
            self.texts([TOKENIZER, TOKENIZER_CONFIG, SPECIAL_TOKENS, TEMPLATE])?;
        let Some(definition) = definition else { return Ok(None) };
        let mut all = self.object(SPECIAL_TOKENS, special)?;
        all.extend(self.object(TOKENIZER_CONFIG, settings)?.into_iter().filter(|(_, value)| !value.is_null()));
        let tokenizer = Tokenizer::new(&definition, all, template, self.architecture.vocabulary);
        tokenizer.map(Some).map_err(|cause| cause.about(self.path.display()))
    }

    pub(super) fn tokenizer(&self) -> Result<Tokenizer> {
        let advice = "`AutoTokenizer.from_pretrained(FOLDER).save_pretrained(FOLDER)` in transformers writes one";
        self.optional_tokenizer()?
            .ok_or_else(|| error!(InvalidInput, "{} has no {TOKENIZER}: {advice}", self.path.display()))
    }

    /// Empty if there is no such file.
    pub(super) fn generation_config(&self) -> Result<Object> {
        let [text] = self.texts([GENERATION_CONFIG])?;
        self.object(GENERATION_CONFIG, text)
    }

    /// The text of each of these files that the model has.
    fn texts<const N: usize>(&self, names: [&str; N]) -> Result<[Option<String>; N]> {
        let own = self.adapter.as_ref().and_then(|adapter| adapter.tokenizer_folder());
        let own = own.filter(|_| names.iter().all(|name| companions::is_of_tokenizer(name)));
        if let Some(file) = self.gguf.as_ref().filter(|_| own.is_none()) {
            let mut files = gguf::tokenizer::files(file).map_err(|cause| cause.about(self.path.display()))?;
            return Ok(names.map(|name| files.remove(name)));
        }
        let mut texts = [const { None }; N];
        for (text, path) in texts.iter_mut().zip(names.map(|name| own.unwrap_or(&self.path).join(name))) {
            *text = path.is_file().then(|| encoding::read(&path)).transpose()?;
        }
        Ok(texts)
    }

    fn object(&self, name: &str, text: Option<String>) -> Result<Object> {
        let parse =
            |text: String| json::parse_object(&text).map_err(|cause| cause.about(self.path.join(name).display()));
        text.map_or_else(|| Ok(Object::new()), parse)
    }
}

impl fmt::Debug for Checkpoint {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_tuple("Checkpoint").field(&self.path).finish()
    }
}

/// Refuses a model on the hub by its config, before its weights are fetched.
fn ensure_usable(config: &Object) -> Result<()> {
    folder::architecture(config)?;
    if config.contains_key(quantization::KEY) { Ok(()) } else { folder::ensure_stock(config) }
}
