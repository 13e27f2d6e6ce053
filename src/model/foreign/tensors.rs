//! The tensors of a folder of any architecture, as a checkpoint of plain floats would have them.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use safetensors::Dtype;

use crate::Result;
use crate::encode::narrow::NarrowTensors;
use crate::error::{ensure, error};
use crate::format::{Tensor, TensorFile};
use crate::model::checkpoint::adapter::Adapter;
use crate::model::checkpoint::companions::CONFIG;
use crate::model::checkpoint::{folder, quantization};
use crate::model::text::json;
use crate::model::text::settings::{Object, Settings};

/// A dense model's files, each of them checked. They are mapped only while they are read.
pub struct StoredTensors {
    pub(super) path: PathBuf,
    pub(super) config: Object,
    pub(super) files: Vec<PathBuf>,
    /// Each stored tensor's file, type and shape.
    stored: BTreeMap<String, (usize, Dtype, Vec<usize>)>,
    narrow: NarrowTensors,
    pub(super) adapter: Option<Adapter>,
}

impl StoredTensors {
    pub fn open(path: &Path, adapter: Option<&Path>) -> Result<Self> {
        let shown = path.display();
        if !path.join(CONFIG).exists() {
            folder::ensure_no_adapter(path)?;
        }
        ensure!(path.join(CONFIG).exists(), InvalidInput, "{shown} is not a model folder: it has no {CONFIG}");
        let mut config = json::read_object(&path.join(CONFIG))?;
        let nested = Settings(&config).section("text_config")?.map(|text| text.section(quantization::KEY));
        let section = Settings(&config).section(quantization::KEY)?.or(nested.transpose()?.flatten());
        if let Some(section) = section.filter(|&section| !quantization::is_of_floats(section)) {
            let (method, advice) = match section.text("quant_method")?.unwrap_or("an unnamed method") {
                quantization::METHOD => ("by watersic".into(), "the original model"),
                other => (format!("with {other}"), "FP8, MXFP4 or wider weights"),
            };
            return Err(error!(InvalidInput, "{shown} is already quantized {method}: start from {advice}"));
        }

        let (mut files, mut stored) = (folder::weight_files(path)?, BTreeMap::new());
        for (number, file) in files.iter().enumerate() {
            let file = TensorFile::open(file)?;
            stored.extend(file.iter().map(|(name, tensor)| (name.to_owned(), (number, tensor.dtype, tensor.shape))));
        }
        let listing = stored.iter().map(|(name, (_, dtype, shape))| (name.as_str(), (*dtype, &shape[..])));
        let narrow = NarrowTensors::new(&listing.collect(), section.and_then(quantization::block_size))?;
        if let Some((name, _)) = narrow.tensors.iter().find(|(_, recipe)| section.is_some() && recipe.scales.is_none())
        {
            return Err(error!(InvalidInput, "`{name}` is FP8, but the checkpoint has no scales for it"));
        }
        let plain = stored.iter().filter(|(name, _)| !narrow.consumed.contains(*name));
        let shapes = plain.map(|(name, (.., shape))| (name.as_str(), &shape[..]));
        let shapes = shapes.chain(narrow.tensors.iter().map(|(name, recipe)| (name.as_str(), &recipe.shape[..])));
        let adapter = Adapter::find(path, adapter, &config, shapes.collect())?;
        if let Some(adapter) = &adapter {
            stored.extend(adapter.untied.as_ref().map(|(head, embedding)| (head.clone(), stored[embedding].clone())));
            adapter.untie(&mut config);
            files.extend(adapter.files());
        }
        Ok(Self { path: path.into(), config, files, stored, narrow, adapter })
    }

    /// Whether an adapter changes this tensor, or has untied it.
    pub fn is_adapted(&self, name: &str) -> bool {
        let is_head = |adapter: &Adapter| adapter.untied.as_ref().is_some_and(|(head, _)| head == name);
        self.adapter.as_ref().is_some_and(|adapter| adapter.changes(name) || is_head(adapter))
    }

    /// The folder of the model's tokenizer, or of its adapter's.
    pub fn tokenizer_folder(&self) -> &Path {
        self.adapter.as_ref().and_then(Adapter::tokenizer_folder).unwrap_or(&self.path)
    }

    pub fn files(&self) -> &[PathBuf] {
        &self.files
    }

    /// The tensors that are stored as they are, each with its file.
    pub fn plain(&self) -> impl Iterator<Item = (&str, &Path)> {
        let all = self.unscaled().filter(|(name, _)| !self.is_adapted(name));
        all.map(|(name, (file, ..))| (name, self.files[*file].as_path()))
    }

    /// The others, which have scales or an adapter, each with its shape.
    pub fn derived(&self) -> impl Iterator<Item = (&str, &[usize])> {
        let adapted = self.unscaled().filter(|(name, _)| self.is_adapted(name));
        self.scaled().chain(adapted.map(|(name, (.., shape))| (name, &shape[..])))
    }

    /// The values of one of [`StoredTensors::derived`].
    pub fn read_derived(&self, name: &str) -> Result<Vec<f32>> {
        self.read(name, &|file, name| TensorFile::open(&self.files[file])?.tensor(name))?.to_f32()
    }

    fn unscaled(&self) -> impl Iterator<Item = (&str, &(usize, Dtype, Vec<usize>))> {
        let has_scales = |name: &str| self.narrow.consumed.contains(name) || self.narrow.tensors.contains_key(name);
        self.stored.iter().map(|(name, entry)| (name.as_str(), entry)).filter(move |(name, _)| !has_scales(name))
    }

    fn scaled(&self) -> impl Iterator<Item = (&str, &[usize])> {
        self.narrow.tensors.iter().map(|(name, recipe)| (name.as_str(), &recipe.shape[..]))
    }

    /// `fetch` takes a file's number and a name.
    fn read(&self, name: &str, fetch: &dyn Fn(usize, &str) -> Result<Tensor>) -> Result<Tensor> {
        let fetch = |name: &str| {
            fetch(self.stored.get(name).ok_or_else(|| error!(InvalidInput, "`{name}` is missing"))?.0, name)
        };
        let untied = self.adapter.as_ref().and_then(|adapter| adapter.untied.as_ref());
        let source = untied.filter(|(head, _)| head == name).map_or(name, |(_, embedding)| embedding);
        let tensor = match self.narrow.tensors.get(source) {
            Some(recipe) => Tensor::new(&recipe.shape, &recipe.read(fetch)?)?,
            None => fetch(source)?,
        };
        self.adapter.iter().try_fold(tensor, |tensor, adapter| adapter.merge(name, tensor))
    }

    /// A tensor's type in an output, which has those with scales as BF16.
    fn output_type(&self, name: &str) -> Dtype {
        self.stored.get(name).filter(|_| !self.narrow.tensors.contains_key(name)).map_or(Dtype::BF16, |entry| entry.1)
    }

    /// Each tensor's size in an output.
    pub(super) fn sizes(&self) -> impl Iterator<Item = (&str, usize)> {
        let all = self.unscaled().map(|(name, (.., shape))| (name, &shape[..])).chain(self.scaled());
        all.map(|(name, shape)| (name, shape.iter().product::<usize>() * self.output_type(name).bitsize() / 8))
    }

    /// Gives tensors as an output has them.
    pub(super) fn reader(&self) -> Result<impl Fn(&str) -> Result<Tensor>> {
        let count = self.stored.values().map(|(file, ..)| file + 1).max().unwrap_or(0);
        let files = self.files[..count].iter().map(TensorFile::open).collect::<Result<Vec<_>>>()?;
        Ok(move |name: &str| {
            self.read(name, &|file, name| files[file].tensor(name))?.rounded_to(self.output_type(name))
        })
    }
}
