//! Files of packed layers.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use pyo3::prelude::*;
use watersic::format::{FileWriter, PackedFile};

use crate::layer::PackedLayer;
use crate::work::run;

type Layers = BTreeMap<String, PackedLayer>;

/// The packed layers of a safetensors file, by name. Every checksum in the file is verified.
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

/// Takes the pages under `bytes` out of the process's resident set. They are read again when next touched.
///
/// # Safety
///
/// `bytes` must lie in a read-only, shared mapping of a file.
#[cfg_attr(not(unix), allow(unused_variables))]
pub unsafe fn release_pages(bytes: &[u8]) {
    #[cfg(unix)]
    if !bytes.is_empty() {
        // SAFETY: a mapping is whole pages, so the widened range stays inside it, and its contents are the file's
        // whether they are resident or not.
        unsafe {
            let lead = bytes.as_ptr().addr() % libc::sysconf(libc::_SC_PAGESIZE) as usize;
            libc::madvise(bytes.as_ptr().wrapping_sub(lead).cast_mut().cast(), lead + bytes.len(), libc::MADV_DONTNEED);
        }
    }
}
