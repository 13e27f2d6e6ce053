//! The encoder, on contiguous buffers.

use std::sync::{PoisonError, RwLock};

use pyo3::buffer::{Element, PyBuffer};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use watersic::encode::{self as encoder, Options};

use crate::layer::PackedLayer;
use crate::threads::encoder_pool;
use crate::work::{exception, run};

/// The lock is only taken with the GIL released, so that waiting for it holds up no other Python thread.
#[pyclass(frozen, module = "watersic._native")]
pub struct Covariance(RwLock<encoder::Covariance>);

impl Covariance {
    fn read<T>(&self, action: impl FnOnce(&encoder::Covariance) -> T) -> T {
        action(&self.0.read().unwrap_or_else(PoisonError::into_inner))
    }
}

#[pymethods]
impl Covariance {
    #[new]
    fn new(py: Python<'_>, channels: usize) -> PyResult<Self> {
        run(py, || encoder::Covariance::new(channels)).map(|inner| Self(inner.into()))
    }

    #[staticmethod]
    #[pyo3(signature = (channels, matrix, tokens, weight_sums=None, is_shrunk=false))]
    fn from_matrix(
        py: Python<'_>,
        channels: usize,
        matrix: PyBuffer<f64>,
        tokens: Option<u64>,
        weight_sums: Option<[f64; 2]>,
        is_shrunk: bool,
    ) -> PyResult<Self> {
        let matrix = contents(&matrix)?;
        run(py, || {
            let inner = encoder::Covariance::from_matrix(channels, matrix)?;
            let counted = match (tokens, weight_sums) {
                (None, _) => inner,
                (Some(tokens), None) => inner.with_tokens(tokens)?,
                (Some(tokens), Some(sums)) => inner.with_weighted_tokens(tokens, sums)?,
            };
            Ok(Self(counted.marked_shrunk(is_shrunk).into()))
        })
    }

    fn channels(&self, py: Python<'_>) -> usize {
        py.detach(|| self.read(encoder::Covariance::channels))
    }

    fn tokens(&self, py: Python<'_>) -> Option<u64> {
        py.detach(|| self.read(encoder::Covariance::tokens))
    }

    fn weight_sums(&self, py: Python<'_>) -> [f64; 2] {
        py.detach(|| self.read(encoder::Covariance::weight_sums))
    }

    fn is_shrunk(&self, py: Python<'_>) -> bool {
        py.detach(|| self.read(encoder::Covariance::is_shrunk))
    }

    fn add(&self, py: Python<'_>, activations: PyBuffer<f32>, weights: PyBuffer<f32>) -> PyResult<()> {
        let (activations, weights, pool) = (contents(&activations)?, contents(&weights)?, encoder_pool()?);
        run(py, || {
            let covariance = &mut *self.0.write().unwrap_or_else(PoisonError::into_inner);
            pool.install(|| covariance.add_weighted(activations, weights))
        })
    }

    fn shrunk(&self, py: Python<'_>) -> PyResult<Self> {
        run(py, || self.read(Clone::clone).shrunk()).map(|inner| Self(inner.into()))
    }

    fn copy_to(&self, py: Python<'_>, matrix: PyBuffer<f64>) -> PyResult<()> {
        matrix.copy_from_slice(py, &run(py, || self.read(encoder::Covariance::to_matrix))?)
    }
}

/// The layer, and the warnings about it.
#[pyfunction]
pub fn encode(
    py: Python<'_>,
    weights: PyBuffer<f32>,
    covariance: &Covariance,
    bits: f64,
    codebook: &str,
    row_weights: Option<PyBuffer<f32>>,
    shrinks: bool,
) -> PyResult<(PackedLayer, Vec<String>)> {
    let options = Options::new(bits).codebook(codebook.parse().map_err(exception)?).shrink(shrinks);
    let row_weights = row_weights.map(|buffer| buffer.to_vec(py)).transpose()?;
    let options = row_weights.into_iter().fold(options, Options::row_weights);
    let (weights, pool) = (contents(&weights)?, encoder_pool()?);
    let encoded = run(py, || covariance.read(|inner| pool.install(|| encoder::encode(weights, inner, &options))))?;
    Ok((PackedLayer::in_memory(encoded.layer), encoded.warnings.iter().map(ToString::to_string).collect()))
}

fn contents<T: Element>(buffer: &PyBuffer<T>) -> PyResult<&[T]> {
    let values = buffer.as_slice_ptr().ok_or_else(|| PyValueError::new_err("the array is not contiguous"))?;
    // SAFETY: the buffer keeps its memory alive and in place. As with numpy's own functions that release the GIL,
    // other threads must not write to an array while it is being read.
    Ok(unsafe { values.as_ref() })
}
