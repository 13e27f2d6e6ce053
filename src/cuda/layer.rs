//! A layer in a GPU's memory.

use std::sync::Arc;

use cudarc::driver::CudaContext;

use super::abi::WsLayer;
use super::driver::{Buffer, Context};
use super::kernels::Kernels;
use super::plan::{Plan, Workspace};
use super::repack::repack;
use crate::{Codebook, PackedLayer, Result};

/// A layer on one GPU. It is read-only, so any number of threads and streams can use it at once, each call with
/// its own workspace.
///
/// Activations are rounded to f16's precision at any magnitude, and sums are kept in f32. The same call on the
/// same kind of GPU always gives the same bits.
///
/// Making or dropping a layer synchronises with the GPU, so neither may happen while any thread is capturing a graph
/// on it. A graph that uses the layer must not be launched after the drop.
#[derive(Debug)]
pub struct CudaLayer {
    pub(super) shape: WsLayer,
    pub(super) codebook: Codebook,
    /// Dropped before the buffer, which may hold the last claim on the context that they were loaded in.
    pub(super) kernels: Arc<Kernels>,
    buffer: Buffer,
}

impl CudaLayer {
    /// Repacks `layer` and uploads it to the GPU of `context`.
    pub fn new(layer: &PackedLayer, context: &Arc<CudaContext>) -> Result<Self> {
        Self::upload(layer, Context::shared(context)?)
    }

    /// As [`CudaLayer::new`], in the context that is current on this thread, such as PyTorch's.
    ///
    /// # Safety
    ///
    /// That context must not be destroyed or reset while the layer is alive.
    pub unsafe fn in_current_context(layer: &PackedLayer) -> Result<Self> {
        // SAFETY: the caller keeps the context alive.
        Self::upload(layer, unsafe { Context::current() }?)
    }

    fn upload(layer: &PackedLayer, context: Context) -> Result<Self> {
        let kernels = Kernels::get(context.clone())?;
        let (image, mut shape) = repack(layer)?;
        let buffer = Buffer::upload(&context, &image)?;
        for address in [&mut shape.codes, &mut shape.columns, &mut shape.factors, &mut shape.strips] {
            *address += buffer.address;
        }
        Ok(Self { shape, codebook: layer.codebook(), buffer, kernels })
    }

    /// N, the number of outputs.
    pub fn out_features(&self) -> usize {
        self.shape.out_features as usize
    }

    /// K, the number of input channels.
    pub fn in_features(&self) -> usize {
        self.shape.in_features as usize
    }

    /// The GPU memory that the layer holds.
    pub fn resident_bytes(&self) -> usize {
        self.buffer.bytes
    }

    /// The size of a workspace that serves every call of up to `tokens`. It needs no alignment and no initial
    /// value, and calls that follow one another on a stream can share it, whatever their layers.
    pub fn workspace_bytes(&self, tokens: usize) -> Result<usize> {
        Workspace::bound(&self.shape, &self.kernels.device, tokens)
    }

    /// How a call with this many tokens is launched.
    pub fn plan(&self, tokens: usize) -> Result<Plan> {
        Plan::for_shape(&self.shape, self.codebook, &self.kernels.device, tokens)
    }
}
