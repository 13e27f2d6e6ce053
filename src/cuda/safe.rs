//! Calls on cudarc's buffers and streams.

use std::sync::Arc;

use cudarc::driver::{CudaSlice, CudaStream, CudaView, DevicePtr, DevicePtrMut, DeviceSlice};

use super::driver::{Context, failure};
use super::{COUNTER_BYTES, CudaLayer, DevicePointer, RawCall};
use crate::error::ensure;
use crate::{Batch, Element, Result};

/// Scratch memory that every call leaves ready for the next, so that [`CudaLayer::matmul_in`] need not clear it.
#[derive(Debug)]
pub struct Workspace {
    counters: CudaSlice<u8>,
    pub(super) scratch: CudaSlice<u8>,
}

impl Workspace {
    /// For calls on `stream`, of any layers whose [`CudaLayer::workspace_bytes`] is at most `bytes`.
    pub fn new(stream: &Arc<CudaStream>, bytes: usize) -> Result<Self> {
        let allocate = |bytes: usize| stream.alloc_zeros(bytes.max(1)).map_err(failure("allocating a workspace"));
        Ok(Self { counters: allocate(COUNTER_BYTES)?, scratch: allocate(bytes)? })
    }
}

impl CudaLayer {
    /// Enqueues `y = x · Wᵀ + bias`, where `x` is [M, K] and `y` is [M, N], both row-major. M follows from the
    /// lengths. The workspace needs [`CudaLayer::workspace_bytes`].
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
        self.enqueue(stream, batch, x, bias, y, (workspace, None))
    }

    /// As [`CudaLayer::matmul_batch`], and the fastest way: up to 16 tokens take one launch and nothing else.
    pub fn matmul_in<X: Element, Y: Element>(
        &self,
        stream: &CudaStream,
        batch: Batch,
        x: &impl DevicePtr<X>,
        bias: Option<&CudaView<'_, f32>>,
        y: &mut impl DevicePtrMut<Y>,
        workspace: &mut Workspace,
    ) -> Result<()> {
        self.enqueue(stream, batch, x, bias, y, (&mut workspace.scratch, Some(&mut workspace.counters)))
    }

    fn enqueue<X: Element, Y: Element>(
        &self,
        stream: &CudaStream,
        batch: Batch,
        x: &impl DevicePtr<X>,
        bias: Option<&CudaView<'_, f32>>,
        y: &mut impl DevicePtrMut<Y>,
        (workspace, counters): (&mut impl DevicePtrMut<u8>, Option<&mut CudaSlice<u8>>),
    ) -> Result<()> {
        let strides = batch.resolve(self.out_features(), self.in_features())?;
        strides.ensure_fits(x.len(), bias.map(CudaView::len), y.len())?;
        let owners: [(&str, &CudaStream); 4] =
            [("the stream", stream), ("x", x.stream()), ("y", y.stream()), ("the workspace", workspace.stream())];
        ensure_same_context(&self.context, owners.into_iter().chain(bias.map(|bias| ("the bias", &**bias.stream()))))?;

        let workspace_bytes = workspace.len();
        self.context.enter(|| {
            let (x, _reading) = x.device_ptr(stream);
            let bias = bias.map(|bias| bias.device_ptr(stream));
            let (y, _writing) = y.device_ptr_mut(stream);
            let (workspace, _scratching) = workspace.device_ptr_mut(stream);
            let counters = counters.map(|counters| counters.device_ptr_mut(stream));
            let (x, y) = (DevicePointer::new(x, X::TYPE), DevicePointer::new(y, Y::TYPE));
            let call = RawCall::new(batch, x, y, workspace, workspace_bytes)
                .bias(bias.as_ref().map_or(0, |bias| bias.0))
                .counters(counters.as_ref().map_or(0, |counters| counters.0));
            // SAFETY: the sizes and contexts were checked above. cudarc's guards order the buffers' other uses and
            // their release after this work, and freeing the layer's memory waits for it. Only calls touch the
            // counters, which were made zero.
            unsafe { self.matmul_raw(stream.cu_stream().cast(), &call) }
        })
    }

    /// Enqueues the expansion of the layer to dense weights, [N, K] in row-major order, for a stack that prefers
    /// its own GEMM on long prompts.
    pub fn dequantize<T: Element>(&self, stream: &CudaStream, dense: &mut impl DevicePtrMut<T>) -> Result<()> {
        let (n, k, len) = (self.out_features(), self.in_features(), dense.len());
        ensure!(len == n * k, InvalidInput, "the dense matrix has {len} values, but the layer is {n} x {k}");
        ensure_same_context(&self.context, [("the stream", stream), ("the dense matrix", &**dense.stream())])?;
        self.context.enter(|| {
            let (dense, _writing) = dense.device_ptr_mut(stream);
            // SAFETY: as in `matmul_batch`.
            unsafe { self.dequantize_raw(stream.cu_stream().cast(), DevicePointer::new(dense, T::TYPE)) }
        })
    }
}

pub(super) fn ensure_same_context<'a>(
    own: &Context,
    owners: impl IntoIterator<Item = (&'a str, &'a CudaStream)>,
) -> Result<()> {
    let mut first = None;
    for (name, stream) in owners {
        let (context, gpu) = (stream.context().cu_ctx(), stream.context().ordinal());
        let same = context == own.handle();
        ensure!(same, InvalidInput, "{name} belongs to another context, on GPU {gpu}, than the layer does");
        let (first_name, value) = *first.get_or_insert((name, stream.context()));
        ensure!(
            Arc::ptr_eq(value, stream.context()),
            InvalidInput,
            "{name} and {first_name} come from two `CudaContext` values, whose work cudarc does not order: \
             open the GPU once, and clone that `Arc`"
        );
    }
    Ok(())
}
