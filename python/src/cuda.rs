//! The CUDA kernels, on raw addresses and the caller's stream.

use pyo3::prelude::*;
use watersic::cuda::{self, DevicePointer, RawCall};

use crate::call::Call;
use crate::layer::PackedLayer;
use crate::work::{exception, run};

#[pyclass(frozen, module = "watersic._native")]
pub struct CudaLayer(cuda::CudaLayer);

#[pymethods]
impl CudaLayer {
    /// Uploads to the GPU's primary context, which is the one that torch uses, and makes it current.
    #[new]
    fn new(py: Python<'_>, layer: &PackedLayer, ordinal: usize) -> PyResult<Self> {
        run(py, || layer.read(|layer| cuda::CudaLayer::new(layer, &cuda::context(ordinal)?))).map(Self)
    }

    #[getter]
    fn resident_bytes(&self) -> usize {
        self.0.resident_bytes()
    }

    fn workspace_bytes(&self, tokens: usize) -> PyResult<usize> {
        self.0.workspace_bytes(tokens).map_err(exception)
    }

    fn matmul(
        &self,
        py: Python<'_>,
        call: Call,
        workspace: u64,
        workspace_bytes: usize,
        stream: usize,
    ) -> PyResult<()> {
        let [x, y] = [call.x, call.y].map(|address| DevicePointer::new(address as u64, call.float_type));
        let raw = RawCall::new(call.batch(), x, y, workspace, workspace_bytes).bias(call.bias as u64);
        // SAFETY: the package vouches for the addresses, as `Call` says. They come from torch's allocator on the
        // layer's GPU, which reuses memory only in the order of the stream.
        run(py, || unsafe { self.0.matmul_raw(stream as *mut _, &raw) })
    }
}
