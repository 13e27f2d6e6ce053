//! Mixtures of experts on a GPU.

mod image;
mod launch;
mod plan;

use std::sync::Arc;

use cudarc::driver::{CudaContext, CudaStream, DevicePtr, DevicePtrMut};

use self::image::{Planned, Summary};
pub use self::launch::Routes;
use self::plan::Plan;
use super::driver::Context;
use super::kernels::Kernels;
use super::memory::{Holding, ensure_borrowable};
use super::{DevicePointer, RawCall, Workspace};
use crate::experts::chosen_by_each;
use crate::{Activation, Batch, Element, Expert, FloatType, Result};

/// A set of experts on one GPU, all of one codebook. It is read-only, and has the rules of a
/// [`CudaLayer`](super::CudaLayer) for threads, streams and graphs.
///
/// The router's choices are read on the GPU alone, so a graph can be replayed with others. A call is four launches for
/// up to 16 tokens, and five at most.
#[derive(Debug)]
pub struct CudaExperts {
    summary: Summary,
    address: u64,
    kernels: Arc<Kernels>,
    /// Dropped before the context, which may hold the last claim on it.
    memory: Holding,
    context: Context,
}

impl CudaExperts {
    /// Repacks the experts and uploads them to the GPU of `context`.
    pub fn new(experts: &[Expert<'_>], activation: Activation, context: &Arc<CudaContext>) -> Result<Self> {
        Self::upload(experts, activation, Context::shared(context)?)
    }

    fn upload(experts: &[Expert<'_>], activation: Activation, context: Context) -> Result<Self> {
        let (kernels, planned, mut memory) =
            (Kernels::get(&context)?, Planned::new(experts, activation)?, Holding::default());
        let address = memory.add_whole(&context, &planned.image()?)?;
        Ok(Self { summary: planned.summary, address, kernels, memory, context })
    }

    /// Repacks experts for a stack that keeps weights in its own GPU memory: the words that describe the image, and the
    /// image. This needs no GPU. Both hold only for the release that made them.
    pub fn repack(experts: &[Expert<'_>], activation: Activation) -> Result<(Vec<u32>, Vec<u8>)> {
        let planned = Planned::new(experts, activation)?;
        Ok((planned.summary.to_words(), planned.image()?))
    }

    /// As [`CudaLayer::borrowing`](super::CudaLayer::borrowing), for what [`CudaExperts::repack`] made.
    ///
    /// # Safety
    ///
    /// The current context must outlive the result. Whenever its work runs, the memory must hold the image of these
    /// words.
    pub unsafe fn borrowing(words: &[u32], address: u64, bytes: usize) -> Result<Self> {
        let summary = Summary::from_words(words)?;
        ensure_borrowable(address, bytes, summary.bytes())?;
        // SAFETY: the caller keeps the context alive.
        let context = unsafe { Context::current() }?;
        Ok(Self { summary, address, kernels: Kernels::get(&context)?, memory: Holding::default(), context })
    }

    /// The length of the image of these experts.
    #[cfg(feature = "capi")]
    pub(crate) fn image_bytes(experts: &[Expert<'_>]) -> Result<usize> {
        Ok(Planned::new(experts, Activation::Silu)?.summary.bytes())
    }

    /// In the current context, and in the caller's memory unless `address` is zero.
    ///
    /// # Safety
    ///
    /// As for [`CudaExperts::borrowing`], and nothing else may be using the memory.
    #[cfg(feature = "capi")]
    pub(crate) unsafe fn at(
        experts: &[Expert<'_>],
        activation: Activation,
        address: u64,
        bytes: usize,
    ) -> Result<Self> {
        if address == 0 {
            // SAFETY: the caller keeps the context alive.
            return Self::upload(experts, activation, unsafe { Context::current() }?);
        }
        let (words, image) = Self::repack(experts, activation)?;
        // SAFETY: the memory gets its image next, and the caller vouches for the rest.
        let this = unsafe { Self::borrowing(&words, address, bytes) }?;
        // SAFETY: `borrowing` checked the room, which the caller gives over.
        unsafe { super::memory::upload(&this.context, address, &image) }?;
        Ok(this)
    }

    /// The inputs of an expert, which are as many as its outputs.
    pub fn features(&self) -> usize {
        self.summary.mixture.features as usize
    }

    /// The GPU memory that the experts hold or borrow.
    pub fn resident_bytes(&self) -> usize {
        self.summary.bytes()
    }

    /// The size of a workspace that serves every call of up to `tokens`, with up to `chosen` experts each.
    pub fn workspace_bytes(&self, tokens: usize, chosen: usize) -> Result<usize> {
        Plan::workspace_bound(&self.summary, self.kernels.multiprocessors, tokens, chosen)
    }

    /// Enqueues a call. Each row of `y` becomes the weighted sum, in a fixed order, of the experts that its token has
    /// chosen.
    ///
    /// The routes are the ids and the weights, both [M, chosen]. An id that is no expert's, such as -1, adds nothing.
    pub fn forward<X: Element, Y: Element>(
        &self,
        stream: &CudaStream,
        batch: Batch,
        x: &impl DevicePtr<X>,
        (ids, weights): (&impl DevicePtr<i32>, &impl DevicePtr<f32>),
        y: &mut impl DevicePtrMut<Y>,
        Workspace { scratch, .. }: &mut Workspace,
    ) -> Result<()> {
        let strides = batch.resolve(self.features(), self.features())?;
        strides.ensure_fits(x.len(), None, y.len())?;
        let chosen = chosen_by_each(strides.tokens, ids.len(), weights.len())?;
        let owners: [(&str, &CudaStream); 6] = [
            ("the stream", stream),
            ("x", x.stream()),
            ("the ids", ids.stream()),
            ("the weights", weights.stream()),
            ("y", y.stream()),
            ("the workspace", scratch.stream()),
        ];
        super::safe::ensure_same_context(&self.context, owners)?;

        let workspace_bytes = scratch.len();
        self.context.enter(|| {
            let ((x, _reading), (y, _writing)) = (x.device_ptr(stream), y.device_ptr_mut(stream));
            let ((ids, _reading_ids), (weights, _reading_weights)) =
                (ids.device_ptr(stream), weights.device_ptr(stream));
            let (workspace, _scratching) = scratch.device_ptr_mut(stream);
            let (x, y) = (DevicePointer::new(x, X::TYPE), DevicePointer::new(y, Y::TYPE));
            let routes = Routes::new(chosen, ids, DevicePointer::new(weights, FloatType::F32));
            // SAFETY: the sizes and contexts were checked above, and cudarc's guards order the buffers' other uses.
            unsafe {
                self.forward_raw(
                    stream.cu_stream().cast(),
                    &RawCall::new(batch, x, y, workspace, workspace_bytes),
                    &routes,
                )
            }
        })
    }
}
