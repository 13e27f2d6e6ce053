//! Files of packed layers.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use pyo3::prelude::*;
use watersic::format::{FileWriter, PackedFile};

use crate::layer::PackedLayer;
use crate::pages::release_pages;
use crate::work::run;

type Layers = BTreeMap<String, PackedLayer>;

/// The packed layers of a safetensors file, by name. Every checksum in the file is verified. Its dense
/// tensors, such as biases, are left for the `safetensors` package to read, and `save` writes none.
///
/// The layers are mapped from the file, which must not be changed in place while they are alive.
#[pyfunction]
pub fn load(py: Python<'_>, path: PathBuf) -> PyResult<Layers> {
    run(py, || load_packed(&path))
}

fn load_packed(path: &Path) -> watersic::Result<Layers> {
    let file = PackedFile::open(path)?;
    for name in file.tensor_names() {
        let tensor = file.tensor(name)?;
        // SAFETY: a `PackedFile` is a read-only, shared mapping.
        unsafe { release_pages(tensor.as_bytes()) };
    }
    // SAFETY: as above.
    file.layer_names().map(|name| Ok((name.into(), unsafe { PackedLayer::mapped(file.layer(name)?) }))).collect()
}

/// Saves layers by name as one safetensors file. A file at `path` is replaced once the new one is complete.
#[pyfunction]
pub fn save(py: Python<'_>, path: PathBuf, layers: BTreeMap<String, Py<PackedLayer>>) -> PyResult<()> {
    run(py, || {
        let mut writer = FileWriter::new();
        layers.iter().try_for_each(|(name, layer)| writer.add_layer(name, &layer.get().inner))?;
        writer.save_packed(path)
    })
}
