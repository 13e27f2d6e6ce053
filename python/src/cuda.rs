//! The CUDA kernels, on raw addresses and the caller's stream.

use pyo3::prelude::*;
use watersic::cuda::{self, CudaExperts, CudaLayer, DevicePointer, Layout, RawCall};

use crate::call::{Call, Image, float_type};
use crate::experts::{Function, Given, Routes, with_experts};
use crate::gpu::Gpu;
use crate::layer::{PackedLayer, read_all};
use crate::work::{exception, run};

/// Repacks layers into the host memory whose address `allocate` returns for a number of bytes. It needs no GPU.
///
/// Returns the layout, and whether the dense weights keep their precision in f16.
#[pyfunction]
pub fn cuda_repack(
    py: Python<'_>,
    layers: Vec<Py<PackedLayer>>,
    allocate: &Bound<'_, PyAny>,
) -> PyResult<(Vec<u32>, bool)> {
    let (fit_f16, repacked) = run(py, || {
        read_all(&layers, |layers| Ok((layers.iter().all(|layer| layer.fits_f16()), cuda::repack(layers)?)))
    })?;
    let (layout, image) = repacked;
    hand_over(&image, allocate)?;
    Ok((layout.to_words(), fit_f16))
}

/// As `cuda_repack`, and returns the layout alone.
#[pyfunction]
pub fn cuda_repack_experts(
    py: Python<'_>,
    experts: Vec<Given>,
    activation: Function,
    allocate: &Bound<'_, PyAny>,
) -> PyResult<Vec<u32>> {
    let (words, image) = with_experts(py, experts, activation, CudaExperts::repack)?;
    hand_over(&image, allocate)?;
    Ok(words)
}

fn hand_over(image: &[u8], allocate: &Bound<'_, PyAny>) -> PyResult<()> {
    let address: usize = allocate.call1((image.len(),))?.extract()?;
    // SAFETY: the package has just allocated so many bytes there.
    unsafe { std::ptr::copy_nonoverlapping(image.as_ptr(), address as *mut u8, image.len()) };
    Ok(())
}

/// An image in torch's memory on one GPU, for the calls on one stream.
///
/// The package vouches for all addresses. They come from torch's allocator on this GPU, which reuses memory only in
/// the order of the stream.
#[pyclass(frozen, module = "watersic._native")]
pub struct CudaView {
    layer: CudaLayer,
    gpu: &'static Gpu,
    stream: usize,
}

#[pymethods]
impl CudaView {
    /// Makes the GPU's primary context current, which is the one that torch uses.
    #[new]
    fn new(py: Python<'_>, image: Image, layout: Vec<u32>, ordinal: usize, stream: usize) -> PyResult<Self> {
        let layout = Layout::from_words(&layout).map_err(exception)?;
        image.ensure_shape((layout.out_features(), layout.in_features()))?;
        let gpu = Gpu::enter(ordinal)?;
        // SAFETY: a `Gpu` keeps its context for ever, and the package vouches for the memory.
        let layer = run(py, || unsafe { CudaLayer::borrowing(&layout, image.0 as u64, image.1) })?;
        Ok(Self { layer, gpu, stream })
    }

    /// What a call of exactly so many tokens needs. It is never zero, since an empty tensor has no address.
    fn workspace_bytes(&self, tokens: usize) -> PyResult<usize> {
        Ok(self.layer.plan(tokens.max(1)).map_err(exception)?.workspace_bytes().max(1))
    }

    /// The address of counters for one call, or zero if there are none to be had.
    fn counters(&self, tokens: usize) -> PyResult<u64> {
        Ok(self.gpu.counters(self.stream, tokens)?.unwrap_or(0))
    }

    /// The workspace is an address and a size. `overlap` must be false if the kernel before may have written the image.
    fn matmul(
        &self,
        py: Python<'_>,
        call: Call,
        workspace: (u64, usize),
        counters: u64,
        overlap: bool,
    ) -> PyResult<()> {
        let [x, y] = [call.x, call.y].map(|address| DevicePointer::new(address as u64, call.float_type));
        let raw = RawCall::new(call.batch(), x, y, workspace.0, workspace.1);
        let raw = raw.bias(call.bias as u64).counters(counters).overlap(overlap);
        // SAFETY: the package vouches for the addresses.
        run(py, || unsafe { self.layer.matmul_raw(self.stream as *mut _, &raw) })
    }

    /// Writes a row to `y` for each of `count` ids of type i64.
    fn lookup(&self, py: Python<'_>, ids: u64, count: usize, type_name: &str, y: u64) -> PyResult<()> {
        let y = DevicePointer::new(y, float_type(type_name)?);
        // SAFETY: the package vouches for the addresses.
        run(py, || unsafe { self.layer.lookup_raw(self.stream as *mut _, ids, count, y) })
    }

    fn dequantize(&self, py: Python<'_>, type_name: &str, dense: u64) -> PyResult<()> {
        let dense = DevicePointer::new(dense, float_type(type_name)?);
        // SAFETY: the package vouches for the address.
        run(py, || unsafe { self.layer.dequantize_raw(self.stream as *mut _, dense) })
    }
}

/// As [`CudaView`], for an image of experts.
#[pyclass(frozen, module = "watersic._native")]
pub struct CudaExpertsView {
    experts: CudaExperts,
    stream: usize,
}

#[pymethods]
impl CudaExpertsView {
    #[new]
    fn new(py: Python<'_>, image: Image, layout: Vec<u32>, ordinal: usize, stream: usize) -> PyResult<Self> {
        Gpu::enter(ordinal)?;
        // SAFETY: a `Gpu` keeps its context for ever, and the package vouches for the memory.
        let experts = run(py, || unsafe { CudaExperts::borrowing(&layout, image.0 as u64, image.1) })?;
        image.ensure_shape((experts.features(), experts.features()))?;
        Ok(Self { experts, stream })
    }

    fn workspace_bytes(&self, tokens: usize, chosen: usize) -> PyResult<usize> {
        self.experts.workspace_bytes(tokens, chosen).map_err(exception)
    }

    fn forward(&self, py: Python<'_>, call: Call, routes: Routes, workspace: (u64, usize)) -> PyResult<()> {
        let [x, y] = [call.x, call.y].map(|address| DevicePointer::new(address as u64, call.float_type));
        let Routes(chosen, ids, id_size, weight_type, weights) = routes;
        let routes =
            cuda::Routes::new(chosen, ids as u64, DevicePointer::new(weights as u64, float_type(&weight_type)?));
        let routes = if id_size == 4 { routes } else { routes.wide_ids() };
        let raw = RawCall::new(call.batch(), x, y, workspace.0, workspace.1);
        // SAFETY: the package vouches for the addresses.
        run(py, || unsafe { self.experts.forward_raw(self.stream as *mut _, &raw, &routes) })
    }
}
