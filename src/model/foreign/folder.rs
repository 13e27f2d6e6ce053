//! A folder that the framework has described, as the recipe's source.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::path::{Path, PathBuf};

use serde::Deserialize;

use crate::error::error;
use crate::format::{Tensor, TensorFile};
use crate::model::Event;
use crate::model::checkpoint::architecture::LayerShape;
use crate::model::checkpoint::companions::{self, CONFIG, Companion};
use crate::model::checkpoint::folder;
use crate::model::recipe::outline::Outline;
use crate::model::recipe::source::{Source, Tensors};
use crate::model::text::json;
use crate::model::text::settings::Object;
use crate::{FloatType, Result};

/// What the framework has found out about a folder.
#[derive(Deserialize)]
pub struct Description {
    path: PathBuf,
    outline: Outline,
    /// Changes when the folder does.
    fingerprint: String,
    /// Tensors that the output must not have: FP8 scales, and the second copy of a tied matrix.
    dropped: BTreeSet<String>,
    /// FP8 tensors, which the output has as BF16 unless they are packed.
    widened: BTreeSet<String>,
}

/// Reads a layer's weights as [N, K] if the flag is set, and otherwise a widened tensor.
pub type Values<'a> = &'a dyn Fn(&str, bool) -> Result<Vec<f32>>;

/// A Hugging Face folder of any architecture.
pub struct Folder<'a> {
    description: Description,
    values: Values<'a>,
    config: Object,
    files: Vec<PathBuf>,
    /// Each tensor's file and size in the output.
    entries: BTreeMap<String, (usize, usize)>,
}

impl<'a> Folder<'a> {
    pub fn open(description: Description, values: Values<'a>) -> Result<Self> {
        let config = json::read_object(&description.path.join(CONFIG))?;
        let (files, mut entries) = (weight_files(&description.path)?, BTreeMap::new());
        for (file, path) in files.iter().enumerate() {
            for (name, tensor) in TensorFile::open(path)?.iter() {
                let bytes = tensor.as_bytes().len() * if description.widened.contains(name) { 2 } else { 1 };
                entries.insert(name.to_owned(), (file, bytes));
            }
        }
        entries.retain(|name, _| !description.dropped.contains(name));
        Ok(Self { description, values, config, files, entries })
    }
}

impl Source for Folder<'_> {
    fn outline(&self) -> &Outline {
        &self.description.outline
    }

    fn path(&self) -> &Path {
        &self.description.path
    }

    fn weight_files(&self) -> &[PathBuf] {
        &self.files
    }

    fn fingerprint(&self) -> Result<u64> {
        Ok(BuildHasherDefault::<DefaultHasher>::default().hash_one(&self.description.fingerprint))
    }

    fn weights(&self, layer: &LayerShape) -> Result<Vec<f32>> {
        (self.values)(&layer.name, true)
    }

    fn config(&self) -> &Object {
        &self.config
    }

    fn companions(&self, notify: &mut dyn FnMut(Event)) -> Result<BTreeMap<String, Companion>> {
        companions::warnings(self.path()).into_iter().map(Event::warning).for_each(&mut *notify);
        Ok(companions::collect(self.path(), notify))
    }

    fn sizes(&self) -> BTreeMap<String, usize> {
        self.entries.iter().map(|(name, &(_, bytes))| (name.clone(), bytes)).collect()
    }

    fn tensors(&self) -> Result<Tensors<'_>> {
        let files = self.files.iter().map(TensorFile::open).collect::<Result<Vec<_>>>()?;
        Ok(Box::new(move |name| {
            let (file, _) = self.entries.get(name).ok_or_else(|| error!(InvalidInput, "`{name}` is missing"))?;
            let stored = files[*file].tensor(name)?;
            if !self.description.widened.contains(name) {
                return Ok(stored);
            }
            Tensor::rounded(stored.shape(), &(self.values)(name, false)?, FloatType::BF16)
        }))
    }

    /// The framework has run the model by now, and has seen that its output is finite.
    fn ensure_sound(&self) -> Result<()> {
        Ok(())
    }
}

/// The safetensors files of a model's folder, each of them checked.
pub fn weight_files(folder: &Path) -> Result<Vec<PathBuf>> {
    let files = folder::weight_files(folder)?;
    files.iter().try_for_each(|path| TensorFile::open(path).map(drop))?;
    Ok(files)
}
