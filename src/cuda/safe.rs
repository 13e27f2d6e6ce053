//! Calls on cudarc's buffers and streams.

use cudarc::driver::{CudaStream, CudaView, DevicePtr, DevicePtrMut, DeviceSlice};

use super::{CudaLayer, DevicePointer, RawCall};
use crate::error::ensure;
use crate::{Batch, Element, Result};

impl CudaLayer {
    /// Enqueues `y = x · Wᵀ + bias`, where `x` is [M, K] and `y` is [M, N], both row-major. M follows from the
    /// lengths. The workspace needs [`CudaLayer::workspace_bytes`].
    ///
    /// To capture this in a graph, call `CudaContext::disable_event_tracking` before the buffers are made: a
    /// capture cannot wait for the events that cudarc otherwise attaches to them.
    pub fn matmul<X: Element, Y: Element>(
        &self,
        stream: &CudaStream,
        x: &impl DevicePtr<X>,
        bias: Option<&CudaView<'_, f32>>,
        y: &mut impl DevicePtrMut<Y>,
        workspace: &mut impl DevicePtrMut<u8>,
    ) -> Result<()> {
        let batch = Batch::filling(x.len(), y.len(), self.out_features(), self.in_features())?;
        self.matmul_batch(stream, batch, x, bias, y, workspace)
    }

    /// As [`CudaLayer::matmul`], for rows that have gaps between them or that fill only the start of the buffers.
    pub fn matmul_batch<X: Element, Y: Element>(
        &self,
        stream: &CudaStream,
        batch: Batch,
        x: &impl DevicePtr<X>,
        bias: Option<&CudaView<'_, f32>>,
        y: &mut impl DevicePtrMut<Y>,
        workspace: &mut impl DevicePtrMut<u8>,
    ) -> Result<()> {
        let strides = batch.resolve(self.out_features(), self.in_features())?;
        strides.ensure_fits(x.len(), bias.map(CudaView::len), y.len())?;
        let owners: [(&str, &CudaStream); 4] =
            [("the stream", stream), ("x", x.stream()), ("y", y.stream()), ("the workspace", workspace.stream())];
        self.ensure_same_context(owners.into_iter().chain(bias.map(|bias| ("the bias", &**bias.stream()))))?;

        let workspace_bytes = workspace.len();
        self.kernels.context.enter(|| {
            let (x, _reading) = x.device_ptr(stream);
            let bias = bias.map(|bias| bias.device_ptr(stream));
            let (y, _writing) = y.device_ptr_mut(stream);
            let (workspace, _scratching) = workspace.device_ptr_mut(stream);
            let (x, y) = (DevicePointer::new(x, X::TYPE), DevicePointer::new(y, Y::TYPE));
            let call =
                RawCall::new(batch, x, y, workspace, workspace_bytes).bias(bias.as_ref().map_or(0, |bias| bias.0));
            // SAFETY: the sizes and contexts were checked above. cudarc's guards order the buffers' other uses and
            // their release after this work, and dropping the layer waits for it.
            unsafe { self.matmul_raw(stream.cu_stream().cast(), &call) }
        })
    }

    /// Enqueues the expansion of the layer to dense weights, [N, K] in row-major order, for a stack that prefers
    /// its own GEMM on long prompts.
    pub fn dequantize<T: Element>(&self, stream: &CudaStream, dense: &mut impl DevicePtrMut<T>) -> Result<()> {
        let (n, k, len) = (self.out_features(), self.in_features(), dense.len());
        ensure!(len == n * k, InvalidInput, "the dense matrix has {len} values, but the layer is {n} x {k}");
        self.ensure_same_context([("the stream", stream), ("the dense matrix", &**dense.stream())])?;
        self.kernels.context.enter(|| {
            let (dense, _writing) = dense.device_ptr_mut(stream);
            // SAFETY: as in `matmul_batch`.
            unsafe { self.dequantize_raw(stream.cu_stream().cast(), DevicePointer::new(dense, T::TYPE)) }
        })
    }

    fn ensure_same_context<'a>(&self, owners: impl IntoIterator<Item = (&'a str, &'a CudaStream)>) -> Result<()> {
        for (name, stream) in owners {
            let (context, gpu) = (stream.context().cu_ctx(), stream.context().ordinal());
            let same = context == self.kernels.context.handle();
            ensure!(same, InvalidInput, "{name} belongs to another context, on GPU {gpu}, than the layer does");
        }
        Ok(())
    }
}
