//! One tile of outputs for a set of tokens: every block in turn, then the inverse rotation.

use std::marker::PhantomData;

use super::activations::Quantized;
use super::decode::with_code;
use super::direct::Direct;
use super::layout::Layout;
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
        for (block, tokens) in layout.blocks.iter().zip(activations.chunks_exact(sums.len())) {
            let (codes, code) = (&codes[block.bytes.clone()], (layout.codebook, block.width));
            if tokens.len() <= S::DIRECT_LIMIT {
                with_code!(code.0, code.1, |C| simd.enter(Direct::<C> { codes, tokens, sums, code: PhantomData }));
            } else {
                with_code!(code.0, code.1, |C| simd.enter(Fill::<C> { codes, panel, code: PhantomData }));
                panel::multiply(simd, panel, tokens, sums);
            }
        }
        for Sums(values) in sums {
            let mut ordered = [0.0; TILE];
            for position in 0..TILE {
                ordered[position] = values[position % S::ROWS * S::LANES + position / S::ROWS];
            }
            hadamard(&mut ordered);
            *values = ordered;
        }
    }
}
