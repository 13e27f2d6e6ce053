//! A checkpoint of one of our own families, as the recipe sees it.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use crate::Result;
use crate::model::checkpoint::architecture::{self, LayerShape};
use crate::model::checkpoint::companions::Companion;
use crate::model::recipe::outline::{Outline, Stage};
use crate::model::recipe::source::{Source, Tensors};
use crate::model::text::settings::Object;
use crate::model::{Checkpoint, Event};

pub struct OwnSource<'a> {
    model: &'a Checkpoint,
    outline: Outline,
    files: Vec<PathBuf>,
}

impl<'a> OwnSource<'a> {
    pub fn new(model: &'a Checkpoint) -> Self {
        let architecture = &model.architecture;
        let stages = |block: usize| {
            architecture::Stage::ALL.map(|stage| Stage {
                layers: stage.projections().map(|place| architecture.projection(block, place)).collect(),
                writes_residual: stage.writes_residual(),
                is_routed: false,
            })
        };
        let outline = Outline {
            blocks: (0..architecture.blocks()).map(|block| stages(block).into()).collect(),
            head: Some(architecture.head()),
            embedding: Some(architecture.embedding()),
            is_tied: model.is_tied(),
            dense: Vec::new(),
            experts: Vec::new(),
        };
        Self { model, outline, files: model.source_files() }
    }
}

impl Source for OwnSource<'_> {
    fn outline(&self) -> &Outline {
        &self.outline
    }

    fn path(&self) -> &Path {
        self.model.path()
    }

    fn weight_files(&self) -> &[PathBuf] {
        &self.files
    }

    fn fingerprint(&self) -> Result<u64> {
        self.model.fingerprint()
    }

    fn weights(&self, layer: &LayerShape) -> Result<Vec<f32>> {
        self.model.reader()?.weights(layer)
    }

    fn config(&self) -> &Object {
        &self.model.config
    }

    fn companions(&self, notify: &mut dyn FnMut(Event)) -> Result<BTreeMap<String, Companion>> {
        self.model.companions(notify)
    }

    fn sizes(&self) -> BTreeMap<String, usize> {
        self.model.tensors().map(|(name, bytes, _)| (name.to_owned(), bytes)).collect()
    }

    fn tensors(&self) -> Result<Tensors<'_>> {
        let reader = self.model.reader()?;
        Ok(Box::new(move |name| reader.tensor_to_store(name)))
    }

    fn ensure_sound(&self) -> Result<()> {
        const ROWS: usize = 256;
        for (name, ..) in self.model.tensors() {
            let tensor = self.model.reader()?.tensor(name)?;
            let Some((rows, _)) = tensor.matrix_shape().ok().filter(|_| tensor.float_type().is_some()) else {
                continue;
            };
            for first in (0..rows).step_by(ROWS) {
                let values = tensor.slice_rows(first..rows.min(first + ROWS))?.to_f32()?;
                if !values.iter().fold(true, |all, value| all & value.is_finite()) {
                    self.model.reader()?.finite_values(name)?;
                }
            }
        }
        Ok(())
    }
}
