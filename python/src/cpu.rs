//! The CPU kernels, on raw addresses.

use std::slice;

use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use watersic::half::{bf16, f16};
use watersic::{Element, FloatType};

use crate::call::Call;
use crate::layer::PackedLayer;
use crate::work::run;

#[pyclass(frozen, module = "watersic._native")]
pub struct CpuLayer(watersic::cpu::CpuLayer);

#[pymethods]
impl CpuLayer {
    #[new]
    fn new(py: Python<'_>, layer: &PackedLayer) -> PyResult<Self> {
        run(py, || layer.read(watersic::cpu::CpuLayer::new)).map(Self)
    }

    #[getter]
    fn resident_bytes(&self) -> usize {
        self.0.resident_bytes()
    }

    fn matmul(&self, py: Python<'_>, call: Call) -> PyResult<()> {
        match call.float_type {
            _ if call.tokens == 0 => Ok(()),
            FloatType::F32 => self.multiply::<f32>(py, &call),
            FloatType::F16 => self.multiply::<f16>(py, &call),
            FloatType::BF16 => self.multiply::<bf16>(py, &call),
            other => Err(PyValueError::new_err(format!("{other:?} is not supported"))),
        }
    }
}

impl CpuLayer {
    fn multiply<T: Element>(&self, py: Python<'_>, call: &Call) -> PyResult<()> {
        let (n, k) = (self.0.out_features(), self.0.in_features());
        let (x, bias, y) = (call.x as *const T, call.bias as *const f32, call.y as *mut T);
        if x.is_null() || y.is_null() || !(x.is_aligned() && bias.is_aligned() && y.is_aligned()) {
            return Err(PyValueError::new_err("x, y or the bias has no data, or is not aligned to its elements"));
        }
        // SAFETY: the pointers are aligned and not null. The package vouches for their extents, as `Call` says,
        // and has just allocated `y`, so nothing else refers to it.
        let (x, bias, y) = unsafe {
            (
                slice::from_raw_parts(x, (call.tokens - 1) * call.x_stride + k),
                (!bias.is_null()).then(|| slice::from_raw_parts(bias, n)),
                slice::from_raw_parts_mut(y, (call.tokens - 1) * call.y_stride + n),
            )
        };
        run(py, || self.0.matmul_batch(call.batch(), x, bias, y))
    }
}
