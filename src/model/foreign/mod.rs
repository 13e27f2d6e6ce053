//! The recipe, for a model that another framework runs. The Python package is its one user, and it is not stable.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::path::{Path, PathBuf};

use serde::Deserialize;

use super::Event;
pub use super::checkpoint::architecture::LayerShape;
use super::checkpoint::companions::CONFIG;
use super::checkpoint::companions::{self, Companion};
use super::checkpoint::folder;
pub use super::checkpoint::quantization::PYTHON_ADVICE;
pub use super::progress::Tracker;
pub use super::recipe::calibrator::{Calibrator, Gradients, Moments, Request, Streams};
pub use super::recipe::drift::Moments as Drift;
pub use super::recipe::outline::{Outline, Place};
pub use super::recipe::run;
use super::recipe::source::{Source, Tensors};
pub use super::recipe::store::Store;
pub use super::recipe::sweep::file_of;
pub use super::recipe::team::Team;
pub use super::text::corpus::{Extent, Spacing};
use super::text::script::Script;
use super::text::settings::Object;
use super::text::tokenizer::Tokenizer;
use super::text::{corpus, json};
use crate::encode::Covariance;
use crate::error::error;
use crate::format::{Tensor, TensorFile};
use crate::{Error, FloatType, Result};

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

/// The covariance of some channels of a layer's input, from its weighted mean over `tokens`.
pub fn covariance(layer: &LayerShape, mean: &[f64], tokens: u64, weight_sums: [f64; 2]) -> Result<Covariance> {
    let found = Covariance::from_matrix(mean.len().isqrt(), mean);
    let found = found.and_then(|found| found.with_weighted_tokens(tokens, weight_sums));
    found.map_err(|cause| cause.about(format_args!("the input of `{}`", layer.name)))
}

/// What stops the recipe when the framework fails. The framework has the cause.
pub fn interruption() -> Error {
    error!(Cancelled, "the framework that runs the model has failed")
}

/// The safetensors files of a model's folder, each of them checked.
pub fn weight_files(folder: &Path) -> Result<Vec<PathBuf>> {
    let files = folder::weight_files(folder)?;
    files.iter().try_for_each(|path| TensorFile::open(path).map(drop))?;
    Ok(files)
}

/// A tokenizer, as transformers holds it.
#[derive(Deserialize)]
pub struct Vocabulary {
    /// What its `tokenizer.json` would hold.
    definition: String,
    special_tokens: Object,
    template: Option<String>,
    /// The model's number of tokens.
    size: usize,
}

impl Vocabulary {
    fn tokenizer(self) -> Result<Tokenizer> {
        Tokenizer::new(&self.definition, self.special_tokens, self.template, self.size)
    }

    /// What a model needs to write conversations of `context` tokens, as JSON: null if it has no template for them.
    pub fn script(self, context: usize) -> Result<String> {
        Ok(serde_json::json!(Script::new(&self.tokenizer()?, context)).to_string())
    }
}

/// Windows of tokens from a file, as the command reads them.
pub fn windows(
    path: &Path,
    vocabulary: Vocabulary,
    wanted: (Extent, Spacing),
    notify: &mut dyn FnMut(Event),
) -> Result<Vec<Vec<u32>>> {
    corpus::windows(path, &vocabulary.tokenizer()?, wanted, notify)
}
