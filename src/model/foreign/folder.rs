//! A folder that the framework has described, as the recipe's source.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::path::{Path, PathBuf};

use serde::Deserialize;

use super::StoredTensors;
use crate::Result;
use crate::model::Event;
use crate::model::checkpoint::architecture::LayerShape;
use crate::model::checkpoint::companions::{self, Companion};
use crate::model::checkpoint::quantization;
use crate::model::recipe::outline::Outline;
use crate::model::recipe::source::{Source, Tensors};
use crate::model::text::settings::Object;

/// What the framework has found out about a folder.
#[derive(Deserialize)]
pub struct Description {
    outline: Outline,
    /// Changes when the folder does.
    fingerprint: String,
    /// Tensors that the output must not have, such as the second copy of a tied matrix.
    dropped: BTreeSet<String>,
    /// A folder of files for the output. A tokenizer there takes the place of the model's own.
    additions: PathBuf,
}

/// Reads a layer's weights as [N, K].
pub type Values<'a> = &'a dyn Fn(&str) -> Result<Vec<f32>>;

/// A Hugging Face folder of any architecture.
pub struct Folder<'a> {
    stored: &'a StoredTensors,
    description: Description,
    values: Values<'a>,
    config: Object,
}

impl<'a> Folder<'a> {
    pub fn new(stored: &'a StoredTensors, description: Description, values: Values<'a>) -> Self {
        let mut config = stored.config.clone();
        if let Some(text) = config.get_mut("text_config").and_then(|text| text.as_object_mut()) {
            text.shift_remove(quantization::KEY);
        }
        Self { stored, description, values, config }
    }
}

impl Source for Folder<'_> {
    fn outline(&self) -> &Outline {
        &self.description.outline
    }

    fn path(&self) -> &Path {
        &self.stored.path
    }

    fn weight_files(&self) -> &[PathBuf] {
        &self.stored.files
    }

    fn fingerprint(&self) -> Result<u64> {
        Ok(BuildHasherDefault::<DefaultHasher>::default().hash_one(&self.description.fingerprint))
    }

    fn weights(&self, layer: &LayerShape) -> Result<Vec<f32>> {
        (self.values)(&layer.name)
    }

    fn config(&self) -> &Object {
        &self.config
    }

    fn companions(&self, notify: &mut dyn FnMut(Event)) -> Result<BTreeMap<String, Companion>> {
        let mut files = companions::collect(self.path(), self.weight_files(), notify)?;
        self.stored.adapter.iter().try_for_each(|adapter| adapter.replace_tokenizer(&mut files))?;
        let added = companions::collect(&self.description.additions, &[], notify)?;
        if added.keys().any(|name| companions::is_of_tokenizer(name)) {
            files.retain(|name, _| !companions::is_of_tokenizer(name));
        }
        files.extend(added);
        Ok(files)
    }

    fn sizes(&self) -> BTreeMap<String, usize> {
        let kept = self.stored.sizes().filter(|(name, _)| !self.description.dropped.contains(*name));
        kept.map(|(name, bytes)| (name.to_owned(), bytes)).collect()
    }

    fn tensors(&self) -> Result<Tensors<'_>> {
        Ok(Box::new(self.stored.reader()?))
    }

    /// The framework has run the model by now, and has seen that its output is finite.
    fn ensure_sound(&self) -> Result<()> {
        Ok(())
    }
}

/// The names of the files in `folder` that would go to an output.
pub fn companion_names(folder: &Path) -> Result<Vec<String>> {
    Ok(companions::collect(folder, &[], &mut drop)?.into_keys().collect())
}

/// The files that hold the weights of the model in `folder`.
pub fn weight_files(folder: &Path) -> Result<Vec<PathBuf>> {
    crate::model::checkpoint::folder::weight_files(folder)
}
