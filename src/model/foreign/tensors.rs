//! The tensors of a folder of any architecture, as a checkpoint of plain floats would have them.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use safetensors::Dtype;

use crate::encode::narrow::NarrowTensors;
use crate::error::{ensure, error};
use crate::format::{Tensor, TensorFile};
use crate::model::checkpoint::companions::CONFIG;
use crate::model::checkpoint::{folder, quantization};
use crate::model::text::json;
use crate::model::text::settings::{Object, Settings};
use crate::{FloatType, Result};

/// A dense model's files, each of them checked. They are mapped only while they are read.
pub struct StoredTensors {
    pub(super) path: PathBuf,
    pub(super) config: Object,
    pub(super) files: Vec<PathBuf>,
    /// Each stored tensor's file, type and shape.
    stored: BTreeMap<String, (usize, Dtype, Vec<usize>)>,
    narrow: NarrowTensors,
}

impl StoredTensors {
    pub fn open(path: &Path) -> Result<Self> {
        let shown = path.display();
        folder::ensure_no_adapter(path)?;
        ensure!(path.join(CONFIG).exists(), InvalidInput, "{shown} is not a model folder: it has no {CONFIG}");
        let config = json::read_object(&path.join(CONFIG))?;
        let nested = Settings(&config).section("text_config")?.map(|text| text.section(quantization::KEY));
        let section = Settings(&config).section(quantization::KEY)?.or(nested.transpose()?.flatten());
        if let Some(section) = section.filter(|&section| !quantization::is_of_floats(section)) {
            let (method, advice) = match section.text("quant_method")?.unwrap_or("an unnamed method") {
                quantization::METHOD => ("by watersic".into(), "the original model"),
                other => (format!("with {other}"), "FP8, MXFP4 or wider weights"),
            };
            return Err(error!(InvalidInput, "{shown} is already quantized {method}: start from {advice}"));
        }

        let (files, mut stored) = (folder::weight_files(path)?, BTreeMap::new());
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
        Ok(Self { path: path.into(), config, files, stored, narrow })
    }

    pub fn files(&self) -> &[PathBuf] {
        &self.files
    }

    /// The tensors that are stored as they are, each with its file.
    pub fn plain(&self) -> impl Iterator<Item = (&str, &Path)> {
        let is_plain = |name: &str| !self.narrow.consumed.contains(name) && !self.narrow.tensors.contains_key(name);
        let all = self.stored.iter().map(|(name, (file, ..))| (name.as_str(), self.files[*file].as_path()));
        all.filter(move |(name, _)| is_plain(name))
    }

    /// The others, each with its shape.
    pub fn scaled(&self) -> impl Iterator<Item = (&str, &[usize])> {
        self.narrow.tensors.iter().map(|(name, recipe)| (name.as_str(), &recipe.shape[..]))
    }

    /// The values of one of [`StoredTensors::scaled`].
    pub fn read_scaled(&self, name: &str) -> Result<Vec<f32>> {
        let recipe = self.narrow.tensors.get(name).ok_or_else(|| error!(InvalidInput, "`{name}` has no scales"))?;
        recipe.read(|name| TensorFile::open(&self.files[self.stored[name].0])?.tensor(name))
    }

    /// Each tensor's size in an output, which has those with scales as BF16.
    pub(super) fn sizes(&self) -> impl Iterator<Item = (&str, usize)> {
        let plain = self.plain().map(|(name, _)| (name, self.stored[name].1, &self.stored[name].2[..]));
        let all = plain.chain(self.scaled().map(|(name, shape)| (name, Dtype::BF16, shape)));
        all.map(|(name, dtype, shape)| (name, shape.iter().product::<usize>() * dtype.bitsize() / 8))
    }

    /// Gives tensors as an output has them.
    pub(super) fn reader(&self) -> Result<impl Fn(&str) -> Result<Tensor>> {
        let files = self.files.iter().map(TensorFile::open).collect::<Result<Vec<_>>>()?;
        Ok(move |name: &str| match (self.narrow.tensors.get(name), self.stored.get(name)) {
            (Some(recipe), _) => Tensor::rounded(&recipe.shape, &self.read_scaled(name)?, FloatType::BF16),
            (None, Some((file, ..))) => files[*file].tensor(name),
            (None, None) => Err(error!(InvalidInput, "`{name}` is missing")),
        })
    }
}
