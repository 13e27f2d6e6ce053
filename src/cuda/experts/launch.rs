//! The launches of a call on experts, from raw device pointers.

use std::ffi::c_void;

use super::CudaExperts;
use super::plan::Plan;
use crate::Result;
use crate::cuda::abi::*;
use crate::cuda::catalog::Kernel;
use crate::cuda::driver::parameter;
use crate::cuda::kernels::Launch;
use crate::cuda::layout::Part;
use crate::cuda::plan::divisor;
use crate::cuda::raw::dequantize;
use crate::cuda::{DevicePointer, RawCall};
use crate::error::ensure;

const _: () = assert!(matches!([WS_SILU, WS_GELU, WS_GELU_TANH, WS_SQUARED_RELU], [0, 1, 2, 3]));

/// A router's choices in GPU memory, for [`CudaExperts::forward_raw`].
#[derive(Clone, Copy, Debug)]
pub struct Routes {
    chosen: usize,
    ids: u64,
    id_size: u32,
    weights: DevicePointer,
}

impl Routes {
    /// The i32 ids at `ids` and their weights, both [M, `chosen`] without gaps.
    pub fn new(chosen: usize, ids: u64, weights: DevicePointer) -> Self {
        Self { chosen, ids, id_size: 4, weights }
    }

    /// The ids are i64, as torch's are.
    pub fn wide_ids(self) -> Self {
        Self { id_size: 8, ..self }
    }
}

impl CudaExperts {
    /// As [`CudaExperts::forward`], on a raw stream and pointers. The call may have no bias, and needs no counters.
    ///
    /// # Safety
    ///
    /// As for [`CudaLayer::matmul_raw`](crate::cuda::CudaLayer::matmul_raw), and the routes must be as `x` must.
    pub unsafe fn forward_raw(&self, stream: *mut c_void, call: &RawCall, routes: &Routes) -> Result<()> {
        let (mixture, strides) = (&self.summary.mixture, call.batch.resolve(self.features(), self.features())?);
        ensure!(call.bias == 0, InvalidInput, "a call on experts takes no bias: each has its own");
        if strides.tokens == 0 {
            return Ok(());
        }
        let plan = Plan::new(&self.summary, self.kernels.multiprocessors, strides.tokens, routes.chosen)?;
        let ((x, x_type), (y, y_type)) = (call.x.checked("x")?, call.y.checked("y")?);
        let (scratch, needed) = plan.scratch(&self.summary, call.workspace);
        call.ensure_workspace(needed)?;
        let (weights, weight_type) = routes.checked()?;

        let [x_size, y_size] = [call.x, call.y].map(|pointer| pointer.float_type.size() as u64);
        let overlaps = call.overlap && self.kernels.overlaps;
        let mut device_routes = WsRoutes {
            ids: routes.ids,
            groups: if plan.sorts { scratch.groups } else { 0 },
            id_size: routes.id_size,
            pairs: plan.pairs as u32,
            experts: mixture.experts,
            overlaps: overlaps.into(),
        };
        let hidden_row_bytes = u64::from(mixture.intermediate) * size_of::<f32>() as u64;
        let inputs = [
            (x, (strides.x_stride as u64).wrapping_mul(x_size), x_size as u32, x_type, routes.chosen.max(1)),
            (scratch.hidden, hidden_row_bytes, size_of::<f32>() as u32, WS_F32, 1),
        ];
        let matmul = WsRoutedCall { routes: device_routes, image: self.address, y: scratch.sums, ..Default::default() };
        let [mut inner, mut down] = [0, 1].map(|half| {
            let (x, x_row_bytes, x_size, x_type, row_pairs) = inputs[half];
            let row_pairs = divisor(row_pairs as u32);
            plan.arguments(half, WsRoutedCall { x, x_row_bytes, x_size, x_type, row_pairs, ..matmul })
        });
        let mut activate = WsFinish {
            routes: device_routes,
            sums: scratch.sums,
            y: scratch.hidden,
            weights,
            y_row_bytes: hidden_row_bytes,
            y_type,
            weight_type,
            chosen: routes.chosen as u32,
            splits: plan.halves[0].splits as u32,
            width: mixture.intermediate,
            is_gated: mixture.inner_layers - 1,
            activation: mixture.function,
            slope: mixture.slope,
            limit: mixture.limit,
            offset: mixture.offset,
        };
        let (y_row_bytes, splits) = ((strides.y_stride as u64).wrapping_mul(y_size), plan.halves[1].splits as u32);
        let mut combine = WsFinish { y, y_row_bytes, splits, width: mixture.features, ..activate };

        let (kernels, multiply) = (&self.kernels, Kernel::Experts(self.summary.codebook()));
        let plain = |rows: usize, runs: u32| Launch::new([rows as u32, runs], WS_PLAIN_THREADS);
        let routed =
            |half: usize| Launch::new([plan.blocks(half), 1], WS_EXPERT_THREADS).shared_bytes(WS_EXPERT_SHARED_BYTES);
        let launches = [
            (plain(mixture.experts as usize, 1), Kernel::SortPairs, parameter(&mut device_routes)),
            (routed(0), multiply, parameter(&mut inner)),
            (
                plain(plan.pairs, mixture.intermediate.div_ceil(WS_PLAIN_THREADS)),
                Kernel::Activate,
                parameter(&mut activate),
            ),
            (routed(1), multiply, parameter(&mut down)),
            (
                plain(strides.tokens, mixture.features.div_ceil(WS_COMBINED_VALUES)),
                Kernel::Combine,
                parameter(&mut combine),
            ),
        ];
        // With no choices at all, the last launch writes zeros.
        let first = if plan.pairs == 0 { launches.len() - 1 } else { usize::from(!plan.sorts) };
        let enqueue = || {
            launches[first..].iter().try_for_each(|&(launch, kernel, arguments)| {
                let launch = launch.overlaps(overlaps);
                // SAFETY: the context is current, each kernel takes the one structure that it is paired with, the
                // workspace was checked against the plan, and the caller vouches for the pointers.
                unsafe { launch.enqueue(kernels.function(kernel)?, stream.cast(), &mut [arguments]) }
            })
        };
        // SAFETY: the caller vouches for the stream.
        unsafe { self.memory.use_on(&self.context, stream.cast(), enqueue) }
    }

    /// The length of the image's start that [`CudaExperts::dequantize_raw`] needs.
    #[doc(hidden)]
    pub fn table_bytes(&self) -> usize {
        self.summary.table_bytes()
    }

    /// Enqueues the expansion of an expert's inner layers if `half` is 0, or of its last if it is 1, for a stack that
    /// computes gradients.
    ///
    /// # Safety
    ///
    /// As for [`CudaLayer::dequantize_raw`](crate::cuda::CudaLayer::dequantize_raw), with `dense` of this `shape`.
    /// `table` must be a copy of the image's start.
    #[doc(hidden)]
    pub unsafe fn dequantize_raw(
        &self,
        stream: *mut c_void,
        table: &[u8],
        [expert, half]: [usize; 2],
        (dense, shape): (DevicePointer, (usize, usize)),
    ) -> Result<()> {
        let (layers, own) =
            (self.summary.layers(table, self.address, expert, half)?, self.summary.mixture.shape_of_half(half));
        ensure!(shape == own, InvalidInput, "the weights have shape {own:?}, but the call is for {shape:?}");
        let layers = layers.into_iter().map(|layer| Part { codebook: self.summary.codebook(), layer });
        // SAFETY: `use_on` makes the context current, and the caller vouches for the rest.
        unsafe { self.memory.use_on(&self.context, stream.cast(), || dequantize(&self.kernels, stream, layers, dense)) }
    }
}

impl Routes {
    /// The address of the weights, and the kernels' name for their type.
    fn checked(&self) -> Result<(u64, u32)> {
        if self.chosen == 0 {
            return Ok((0, WS_F32));
        }
        let Self { ids, id_size, .. } = *self;
        let is_usable = ids != 0 && ids.is_multiple_of(id_size.into());
        ensure!(is_usable, InvalidInput, "the ids are at {ids:#x}, which is null or not aligned to {id_size} bytes");
        self.weights.checked("the router's weights")
    }
}
