//! cuBLAS on a layer's dense weights, timed as the packed ones are.

use std::sync::Arc;

use cudarc::cublas::result::CublasError;
use cudarc::cublas::sys::cublasOperation_t::{CUBLAS_OP_N, CUBLAS_OP_T};
use cudarc::cublas::{CudaBlas, Gemm, GemmConfig, sys};
use cudarc::driver::{CudaSlice, CudaStream, DevicePtr};
use half::bf16;

use super::cuda::{CudaRotation, activations, time_on_stream};
use crate::cuda::failure;
use crate::error::{ensure, error};
use crate::{Error, Result};

/// NVIDIA's advice for Hopper, which is enough for the others too.
const WORKSPACE_BYTES: usize = 32 << 20;

pub(super) struct DenseRotation {
    blas: CudaBlas,
    stream: Arc<CudaStream>,
    copies: Vec<CudaSlice<bf16>>,
    shape: (usize, usize),
    /// Without one of its own, cuBLAS would record an allocation in the graph for every call.
    _workspace: CudaSlice<u8>,
}

impl DenseRotation {
    /// Enough dense copies of a layer to fill `bytes`.
    pub fn new(packed: &CudaRotation, bytes: usize) -> Result<Self> {
        // candle links the library.
        #[cfg(not(feature = "candle-cuda"))]
        // SAFETY: this only tries to load the library.
        ensure!(unsafe { sys::is_culib_present() }, Unsupported, "libcublas is not on the library path");
        let (stream, layer, failed) = (packed.stream().clone(), packed.layer(), failure("allocating"));
        let (n, k) = (layer.out_features(), layer.in_features());
        let expand = |_| {
            let mut weights = stream.alloc_zeros(n * k).map_err(&failed)?;
            layer.dequantize(&stream, &mut weights).map(|()| weights)
        };
        let copies = (0..bytes.div_ceil(2 * n * k)).map(expand).collect::<Result<_>>()?;

        let blas =
            CudaBlas::new(stream.clone()).map_err(|cause| error!(Unsupported, "cuBLAS does not start: {cause}"))?;
        let workspace = stream.alloc_zeros::<u8>(WORKSPACE_BYTES).map_err(&failed)?;
        let address = workspace.device_ptr(&stream).0 as *mut _;
        // SAFETY: the workspace has this size, and is dropped after the handle.
        unsafe { sys::cublasSetWorkspace_v2(*blas.handle(), address, WORKSPACE_BYTES) }
            .result()
            .map_err(blas_failure)?;
        Ok(Self { blas, stream, copies, shape: (n, k), _workspace: workspace })
    }

    /// The mean seconds of a product, over one on each copy.
    pub fn pass(&self, tokens: usize) -> Result<f64> {
        let (stream, (n, k)) = (&self.stream, self.shape);
        let x = activations(stream, tokens * k, bf16::from_f32)?;
        let mut y = stream.alloc_zeros::<bf16>(tokens * n).map_err(failure("allocating"))?;
        // cuBLAS is column-major, so this is yᵀ = W · xᵀ.
        let [m, n, k] = [n, tokens, k].map(|size| size as i32);
        let (transa, transb, alpha, beta) = (CUBLAS_OP_T, CUBLAS_OP_N, bf16::ONE, bf16::ZERO);
        let config = GemmConfig { transa, transb, m, n, k, alpha, lda: k, ldb: k, beta, ldc: m };
        let mut pass = || {
            // SAFETY: the three buffers have the sizes in `config`.
            self.copies
                .iter()
                .try_for_each(|weights| unsafe { self.blas.gemm(config, weights, &x, &mut y) })
                .map_err(blas_failure)
        };
        // cuBLAS sets itself up on its first call, which a capture would not allow.
        pass()?;
        Ok(time_on_stream(stream, pass)? / self.copies.len() as f64)
    }
}

fn blas_failure(cause: CublasError) -> Error {
    error!(Device, "cuBLAS failed: {cause}")
}
