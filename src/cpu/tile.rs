//! One tile of outputs for a set of tokens: every block in turn, then the inverse rotation.

use std::marker::PhantomData;

use super::activations::Quantized;
use super::decode::with_code;
use super::direct::Direct;
use super::layout::{Layout, Segment};
use super::panel::{self, Fill, Panel};
use super::simd::{Job, Simd};
use crate::format::TILE;
use crate::format::rotation::hadamard;

/// One token's sums for a tile. They are in vector order until the tile is finished.
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C, align(64))]
pub(super) struct Sums(pub [f32; TILE]);

#[inline(always)]
pub(super) fn vectors_of<S: Simd>(sums: &mut Sums) -> &mut [S::Vector] {
    bytemuck::cast_slice_mut(std::slice::from_mut(sums))
}

/// Leaves in `sums` each token's 64 outputs, short of their factors.
pub(super) struct MultiplyTile<'a> {
    pub layout: &'a Layout,
    pub codes: &'a [u8],
    /// By block, then by token.
    pub activations: &'a [Quantized],
    pub panel: &'a mut Panel,
    pub sums: &'a mut [Sums],
}

impl Job for MultiplyTile<'_> {
    #[inline(always)]
    fn run<S: Simd>(self, simd: S) {
        let Self { layout, codes, activations, panel, sums } = self;
        sums.fill(Sums([0.0; TILE]));
        for Segment { packing, blocks, bytes, .. } in &layout.segments {
            let (codes, activations) = (&codes[bytes.clone()], &activations[blocks.start * sums.len()..]);
            if sums.len() <= S::DIRECT_LIMIT {
                with_code!(packing, |C| simd.enter(Direct::<C> { codes, activations, sums, code: PhantomData }));
                continue;
            }
            let prefetches = sums.len() < panel::LATE_PREFETCH_TOKENS;
            for (codes, tokens) in codes.chunks(packing.block_bytes()).zip(activations.chunks_exact(sums.len())) {
                with_code!(packing, |C| simd.enter(Fill::<C> { codes, panel, prefetches, code: PhantomData }));
                panel::multiply(simd, panel, codes, tokens, sums);
            }
        }
        for Sums(values) in sums {
            let mut ordered = [0.0; TILE];
            for lane in 0..S::LANES {
                for row in 0..S::ROWS {
                    ordered[lane * S::ROWS + row] = values[row * S::LANES + lane];
                }
            }
            hadamard(&mut ordered);
            *values = ordered;
        }
    }
}
