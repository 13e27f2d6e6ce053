//! Files of packed layers.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use watersic::format::{FileWriter, PackedFile, Tensor, TensorFile};
use watersic::model::foreign::weight_files;

use crate::layer::PackedLayer;
use crate::pages::release_pages;
use crate::work::run;

type Layers = BTreeMap<String, PackedLayer>;

/// The packed layers of a safetensors file or of a quantized model's folder, by name. Every checksum is verified. Dense
/// tensors, such as biases, are left for the `safetensors` package to read.
///
/// The layers are mapped from the file. If that is overwritten in place, using them raises ValueError.
#[pyfunction]
pub fn load(py: Python<'_>, path: PathBuf) -> PyResult<Layers> {
    if !path.is_dir() {
        return run(py, || load_packed(&path));
    }
    let layers = run(py, || {
        let mut layers = Layers::new();
        for file in weight_files(&path)? {
            if TensorFile::open(&file)?.is_packed() {
                layers.extend(load_packed(&file)?);
            }
        }
        Ok(layers)
    })?;
    let refusal = || PyValueError::new_err(format!("{} has no packed layers: quantize it first", path.display()));
    if layers.is_empty() { Err(refusal()) } else { Ok(layers) }
}

fn load_packed(path: &Path) -> watersic::Result<Layers> {
    let file = Arc::new(PackedFile::open(path)?);
    for name in file.tensor_names() {
        let tensor = file.tensor(name)?;
        // SAFETY: a `PackedFile` is a read-only, shared mapping.
        unsafe { release_pages(tensor.as_bytes()) };
    }
    let load = |name: &str| {
        // SAFETY: as above.
        let mut layer = unsafe { PackedLayer::mapped(file.layer(name)?) };
        layer.home = Some((Arc::clone(&file), name.into()));
        Ok((name.into(), layer))
    };
    file.layer_names().map(load).collect()
}

/// Saves layers by name as one safetensors file. A file at `path` is replaced once the new one is complete.
///
/// A layer that `load` gave keeps its bias. Its file's other dense tensors are kept too, if all of that file's layers
/// are saved or it is the file that is replaced. Any other file with dense tensors is not replaced.
#[pyfunction]
pub fn save(py: Python<'_>, path: PathBuf, layers: BTreeMap<String, Py<PackedLayer>>) -> PyResult<()> {
    let lost = run(py, || {
        let mut writer = FileWriter::new();
        layers.iter().try_for_each(|(name, layer)| writer.add_layer(name, &layer.get().inner))?;
        let dense = dense_tensors(&layers, &path, &mut writer)?;
        let is_lost = |name: &&str| !dense.contains_key(*name) && !is_bias_of_another(name, &layers);
        let replaced = TensorFile::open(&path).ok();
        let lost = replaced.iter().flat_map(TensorFile::iter).filter(|(_, tensor)| tensor.float_type().is_some());
        if let Some(name) = lost.map(|(name, _)| name).find(is_lost) {
            return Ok(Some(name.to_owned()));
        }
        dense.into_iter().try_for_each(|(name, tensor)| writer.add_tensor(&name, tensor))?;
        writer.save_packed(&path).map(|()| None)
    })?;
    let refusal = |name| format!("{} holds `{name}`, which would be lost: save to another file", path.display());
    lost.map_or(Ok(()), |name| Err(PyValueError::new_err(refusal(name))))
}

/// Whether this is the bias of a loaded layer that is saved under a new name.
fn is_bias_of_another(name: &str, layers: &BTreeMap<String, Py<PackedLayer>>) -> bool {
    let mut homes = layers.values().filter_map(|layer| layer.get().home.as_ref());
    name.strip_suffix(".bias").is_some_and(|layer| homes.any(|(_, stored)| stored == layer))
}

/// The dense tensors that go with loaded layers. The writer becomes as private as their files.
fn dense_tensors(
    layers: &BTreeMap<String, Py<PackedLayer>>,
    target: &Path,
    writer: &mut FileWriter,
) -> watersic::Result<BTreeMap<String, Tensor>> {
    let mut homes = BTreeMap::<&Path, (&PackedFile, BTreeMap<&str, &str>)>::new();
    for (name, layer) in layers {
        if let Some((file, stored)) = &layer.get().home {
            homes.entry(file.path()).or_insert((file, BTreeMap::new())).1.insert(stored, name);
        }
    }
    let mut dense = BTreeMap::new();
    for (path, (file, renamed)) in homes {
        writer.as_private_as(path);
        let is_replaced =
            path.canonicalize().is_ok_and(|path| target.canonicalize().is_ok_and(|target| target == path));
        let keeps_all =
            is_replaced || file.layer_names().all(|name| renamed.contains_key(name) || layers.contains_key(name));
        for name in file.tensor_names() {
            let of_layer = name.strip_suffix(".bias").and_then(|layer| renamed.get(layer));
            let is_packed_now = name.strip_suffix(".weight").is_some_and(|layer| layers.contains_key(layer));
            if let Some(saved) =
                of_layer.map(|layer| format!("{layer}.bias")).or((keeps_all && !is_packed_now).then(|| name.into()))
            {
                dense.insert(saved, file.tensor(name)?);
            }
        }
    }
    Ok(dense)
}
