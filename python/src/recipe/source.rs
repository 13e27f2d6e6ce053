//! A model's folder, as the Python route reads it.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use pyo3::buffer::PyBuffer;
use pyo3::prelude::*;
use watersic::model::foreign;

use crate::work::run;

#[pyclass(frozen, module = "watersic._native")]
pub struct StoredTensors(pub foreign::StoredTensors);

#[pymethods]
impl StoredTensors {
    #[new]
    fn new(py: Python<'_>, folder: PathBuf, adapter: Option<PathBuf>) -> PyResult<Self> {
        run(py, || foreign::StoredTensors::open(&folder, adapter.as_deref())).map(Self)
    }

    fn files(&self) -> &[PathBuf] {
        self.0.files()
    }

    fn is_adapted(&self, name: &str) -> bool {
        self.0.is_adapted(name)
    }

    fn tokenizer_folder(&self) -> &Path {
        self.0.tokenizer_folder()
    }

    fn plain(&self) -> BTreeMap<&str, &Path> {
        self.0.plain().collect()
    }

    fn derived(&self) -> BTreeMap<&str, &[usize]> {
        self.0.derived().collect()
    }

    fn read_derived(&self, py: Python<'_>, name: &str, values: PyBuffer<f32>) -> PyResult<()> {
        values.copy_from_slice(py, &run(py, || self.0.read_derived(name))?)
    }
}

/// The names of the files in a model's folder that would go to an output.
#[pyfunction]
pub fn companion_names(py: Python<'_>, folder: PathBuf) -> PyResult<Vec<String>> {
    run(py, || foreign::companion_names(&folder))
}

/// Checks a snapshot in the hub's cache against its hashes.
#[pyfunction]
pub fn ensure_as_published(py: Python<'_>, snapshot: PathBuf) -> PyResult<()> {
    run(py, || foreign::ensure_as_published(&snapshot))
}
