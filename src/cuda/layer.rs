//! A layer in a GPU's memory.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};

use cudarc::driver::CudaContext;

use super::driver::Context;
use super::kernels::Kernels;
use super::layout::{Layout, Part};
use super::memory::{Holding, ensure_borrowable};
use super::plan::{Plan, workspace_bound};
use super::repack::repack;
use crate::{PackedLayer, Result};

/// A server's batches repeat a few sizes. The odd ones, of prompts, are worth no memory.
const MOST_CACHED_PLANS: usize = 128;

/// A layer on one GPU, or a group of layers that share an input. It is read-only, so any number of threads and
/// streams can use it at once, each call with its own workspace.
///
/// Activations are rounded to f16's precision at any magnitude, and sums are kept in f32. The same call on the
/// same kind of GPU always gives the same bits.
///
/// Uploading a layer synchronises with the GPU, so it may not happen while any thread is capturing a graph on it.
/// Dropping one may. Unless the memory is borrowed, that waits for the layer's calls, and a graph that has captured
/// one keeps the memory.
#[derive(Debug)]
pub struct CudaLayer {
    pub(super) parts: Vec<Part>,
    pub(super) kernels: Arc<Kernels>,
    /// Dropped before the context, which may hold the last claim on it.
    pub(super) memory: Holding,
    pub(super) context: Context,
    image_bytes: usize,
    /// By their tokens.
    plans: Mutex<BTreeMap<usize, Plan>>,
}

impl CudaLayer {
    /// Repacks `layer` and uploads it to the GPU of `context`.
    pub fn new(layer: &PackedLayer, context: &Arc<CudaContext>) -> Result<Self> {
        Self::group(&[layer], context)
    }

    /// Layers that share an input, such as q, k and v, as one whose outputs are theirs side by side. Each keeps its
    /// own widths and alphas. Up to eight neighbours with the same codebook share their launches.
    pub fn group(layers: &[&PackedLayer], context: &Arc<CudaContext>) -> Result<Self> {
        Self::upload(layers, Context::shared(context)?)
    }

    /// As [`CudaLayer::new`], in the context that is current on this thread, such as PyTorch's.
    ///
    /// # Safety
    ///
    /// That context must not be destroyed or reset while the layer is alive.
    pub unsafe fn in_current_context(layer: &PackedLayer) -> Result<Self> {
        // SAFETY: the caller keeps the context alive.
        unsafe { Self::group_in_current_context(&[layer]) }
    }

    /// # Safety
    ///
    /// As for [`CudaLayer::in_current_context`].
    pub(crate) unsafe fn group_in_current_context(layers: &[&PackedLayer]) -> Result<Self> {
        // SAFETY: the caller keeps the context alive.
        Self::upload(layers, unsafe { Context::current() }?)
    }

    /// The layers of an image that [`repack`] made and the caller has put in `bytes` of GPU memory at `address`,
    /// in the context that is current on this thread. The address is aligned to 16 bytes, and best to 128.
    ///
    /// The first layer in a context loads the kernels, and after that this is cheap. It can be done during a capture.
    ///
    /// # Safety
    ///
    /// The context must outlive the result. Whenever its work runs, the memory must hold the image of this layout.
    pub unsafe fn borrowing(layout: &Layout, address: u64, bytes: usize) -> Result<Self> {
        let image_bytes = layout.bytes();
        ensure_borrowable(address, bytes, image_bytes)?;
        // SAFETY: the caller keeps the context alive.
        let context = unsafe { Context::current() }?;
        let (parts, kernels) = (layout.parts_at(address), Kernels::get(&context)?);
        Ok(Self { parts, kernels, memory: Holding::default(), context, image_bytes, plans: Mutex::default() })
    }

    /// Repacks layers into the caller's memory, and borrows it.
    ///
    /// # Safety
    ///
    /// As for [`CudaLayer::borrowing`], and nothing else may be using the memory.
    #[cfg(feature = "capi")]
    pub(crate) unsafe fn group_at(layers: &[&PackedLayer], address: u64, bytes: usize) -> Result<Self> {
        let (layout, image) = repack(layers)?;
        // SAFETY: the memory gets its image next, and the caller vouches for the rest.
        let layer = unsafe { Self::borrowing(&layout, address, bytes) }?;
        // SAFETY: `borrowing` checked the room, which the caller gives over.
        unsafe { super::memory::upload(&layer.context, address, &image) }?;
        Ok(layer)
    }

    fn upload(layers: &[&PackedLayer], context: Context) -> Result<Self> {
        let (layout, image) = repack(layers)?;
        Self::upload_image(&layout, &image, context)
    }

    /// A copy of what [`repack`] made.
    #[cfg(feature = "command")]
    pub(crate) fn from_image(layout: &Layout, image: &[u8], context: &Arc<CudaContext>) -> Result<Self> {
        Self::upload_image(layout, image, Context::shared(context)?)
    }

    fn upload_image(layout: &Layout, image: &[u8], context: Context) -> Result<Self> {
        let kernels = Kernels::get(&context)?;
        let (mut memory, mut parts, mut rest) = (Holding::default(), Vec::new(), image);
        for shape in &layout.shapes {
            let own;
            (own, rest) = rest.split_at(shape.bytes());
            parts.push(memory.add(&context, shape, own)?);
        }
        Ok(Self { parts, kernels, memory, context, image_bytes: image.len(), plans: Mutex::default() })
    }

    /// N, the number of outputs.
    pub fn out_features(&self) -> usize {
        self.parts.iter().map(|part| part.layer.out_features as usize).sum()
    }

    /// K, the number of input channels.
    pub fn in_features(&self) -> usize {
        self.parts[0].layer.in_features as usize
    }

    /// The GPU memory that the layer holds, with the driver's rounding, or that it borrows.
    pub fn resident_bytes(&self) -> usize {
        self.memory.bytes.max(self.image_bytes)
    }

    /// The size of a workspace that serves every call of up to `tokens`. It needs no alignment and no initial
    /// value, and calls that follow one another on a stream can share it, whatever their layers.
    pub fn workspace_bytes(&self, tokens: usize) -> Result<usize> {
        workspace_bound(&self.parts, self.kernels.multiprocessors, tokens)
    }

    /// How a call with this many tokens is launched.
    pub fn plan(&self, tokens: usize) -> Result<Plan> {
        let mut plans = self.plans.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(plan) = plans.get(&tokens) {
            return Ok(plan.clone());
        }
        if plans.len() == MOST_CACHED_PLANS {
            plans.pop_last();
        }
        let plan = Plan::new(&self.parts, self.kernels.multiprocessors, tokens)?;
        Ok(plans.entry(tokens).or_insert(plan).clone())
    }
}
