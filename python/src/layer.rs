//! The device-neutral layer.

use std::io::Write;
use std::sync::Arc;

use pyo3::buffer::PyBuffer;
use pyo3::prelude::*;
use pyo3::types::PyBytes;
use watersic::cpu::CpuLayer;
use watersic::format::PackedFile;

use crate::cpu::output;
use crate::pages::release_pages;
use crate::work::{exception, run};

/// One linear layer of N outputs by K inputs, as packed codes and scales. It is validated and immutable.
#[pyclass(frozen, module = "watersic")]
pub struct PackedLayer {
    pub inner: watersic::PackedLayer,
    /// Whether the record lies in a read-only, shared mapping of a file.
    is_mapped: bool,
    /// The file that it was loaded from, and its name there.
    pub home: Option<(Arc<PackedFile>, String)>,
}

impl PackedLayer {
    pub fn in_memory(inner: watersic::PackedLayer) -> Self {
        Self { inner, is_mapped: false, home: None }
    }

    /// # Safety
    ///
    /// The record must lie in a read-only, shared mapping of a file.
    pub unsafe fn mapped(inner: watersic::PackedLayer) -> Self {
        let layer = Self { inner, is_mapped: true, home: None };
        layer.release();
        layer
    }

    /// Runs `action` on the layer, unless its file has changed.
    pub fn read<T>(&self, action: impl FnOnce(&watersic::PackedLayer) -> watersic::Result<T>) -> watersic::Result<T> {
        self.inner.ensure_intact()?;
        let outcome = action(&self.inner);
        self.release();
        outcome
    }

    /// Gives a mapped record's pages back to the system.
    fn release(&self) {
        if self.is_mapped {
            // SAFETY: only `mapped` sets the flag, and its caller vouches for the mapping.
            unsafe { release_pages(self.inner.as_bytes()) };
        }
    }
}

/// As [`PackedLayer::read`], for several layers.
pub fn read_all<T>(
    layers: &[Py<PackedLayer>],
    action: impl FnOnce(&[&watersic::PackedLayer]) -> watersic::Result<T>,
) -> watersic::Result<T> {
    layers.iter().try_for_each(|layer| layer.get().inner.ensure_intact())?;
    let outcome = action(&layers.iter().map(|layer| &layer.get().inner).collect::<Vec<_>>());
    layers.iter().for_each(|layer| layer.get().release());
    outcome
}

#[pymethods]
impl PackedLayer {
    /// Reads a layer from a copy of `data`, checking its version, sizes and checksum.
    #[staticmethod]
    fn from_bytes(py: Python<'_>, data: PyBuffer<u8>) -> PyResult<Self> {
        let record = data.to_vec(py)?;
        run(py, || watersic::PackedLayer::from_bytes(record)).map(Self::in_memory)
    }

    /// The layer as it is stored in a checkpoint's U8 tensor `NAME.weight`.
    fn to_bytes<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyBytes>> {
        self.read(|layer| Ok(PyBytes::new(py, layer.as_bytes()))).map_err(exception)
    }

    fn __eq__(&self, other: &Self) -> PyResult<bool> {
        self.read(|own| other.read(|other| Ok(own == other))).map_err(exception)
    }

    /// N.
    #[getter]
    fn out_features(&self) -> usize {
        self.inner.out_features()
    }

    /// K.
    #[getter]
    fn in_features(&self) -> usize {
        self.inner.in_features()
    }

    /// "trellis", "int" or "window".
    #[getter]
    fn codebook(&self) -> &'static str {
        self.inner.codebook().name()
    }

    /// Stored bits per weight, with scales, header and padding counted.
    #[getter]
    fn bits_per_weight(&self) -> f64 {
        self.inner.bits_per_weight()
    }

    /// The stored size.
    #[getter]
    fn nbytes(&self) -> usize {
        self.inner.as_bytes().len()
    }

    /// The layer of outputs `start:stop`. The slices' results concatenate to the whole layer's.
    fn slice_outputs(&self, py: Python<'_>, start: usize, stop: usize) -> PyResult<Self> {
        run(py, || self.read(|layer| layer.slice_outputs(start..stop))).map(Self::in_memory)
    }

    /// The layer of inputs `start:stop`. The slices' results add up to the whole layer's.
    fn slice_inputs(&self, py: Python<'_>, start: usize, stop: usize) -> PyResult<Self> {
        run(py, || self.read(|layer| layer.slice_inputs(start..stop))).map(Self::in_memory)
    }

    /// The dense weights, as a float32 array of shape [N, K].
    fn dequantize<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        let (n, k) = (self.out_features(), self.in_features());
        let array = py.import("numpy")?.call_method1("empty", ((n, k), "float32"))?;
        // SAFETY: numpy has just allocated so many values there, and nothing else has the array yet.
        let dense = unsafe { output::<f32>(PyBuffer::<f32>::get(&array)?.buf_ptr().addr(), n * k) }?;
        run(py, || self.read(CpuLayer::new)?.dequantize(dense))?;
        Ok(array)
    }

    /// The same layer, holding no memory: its record is mapped from its own file, or else from an unnamed
    /// temporary one.
    fn _on_disk(&self, py: Python<'_>) -> PyResult<Self> {
        if self.is_mapped {
            return Ok(Self { inner: self.inner.clone(), is_mapped: true, home: self.home.clone() });
        }
        let map = py.detach(|| {
            let mut file = tempfile::tempfile()?;
            file.write_all(self.inner.as_bytes())?;
            // SAFETY: the file has no name and is closed on return, so nothing can change it.
            unsafe { memmap2::Mmap::map(&file) }
        })?;
        // SAFETY: `Mmap::map` makes a read-only, shared mapping.
        run(py, || watersic::PackedLayer::from_bytes(map).map(|layer| unsafe { Self::mapped(layer) }))
    }

    fn __reduce__<'py>(&self, py: Python<'py>) -> PyResult<(Bound<'py, PyAny>, (Bound<'py, PyBytes>,))> {
        Ok((py.get_type::<Self>().getattr("from_bytes")?, (self.to_bytes(py)?,)))
    }

    fn __deepcopy__(this: Py<Self>, _memo: &Bound<'_, PyAny>) -> Py<Self> {
        this
    }

    fn __repr__(&self) -> String {
        let (n, k, codebook, bits) = (self.out_features(), self.in_features(), self.codebook(), self.bits_per_weight());
        format!("<watersic.PackedLayer {n} x {k}, {codebook} at {bits:.2} bits per weight>")
    }
}
