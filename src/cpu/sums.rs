//! What the kernels add their products to.

use super::decode::unroll;
use super::simd::Simd;
use crate::format::TILE;

/// One token's sums for a tile. They are in vector order until the tile is finished.
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C, align(64))]
pub(super) struct Sums(pub [f32; TILE]);

impl Sums {
    /// Applies [`hadamard`](crate::format::rotation::hadamard), and leaves the outputs in their own order.
    #[inline(always)]
    pub fn unrotate<S: Simd>(&mut self, simd: S) {
        // The lowest bits of a position choose its vector.
        unroll!(bit in [0, 1, 2, 3] below S::ROWS.ilog2() => {
            let vectors = vectors_of::<S>(self);
            for pair in 0..S::ROWS / 2 {
                let low = (pair >> bit << bit) + pair;
                [vectors[low], vectors[low + (1 << bit)]] = simd.butterfly(vectors[low], vectors[low + (1 << bit)]);
            }
        });
        // The others choose its lane. Each pass transforms the lowest of those and moves it to the top.
        for _ in 0..S::LANES.ilog2() {
            let mut before = *self;
            let (before, after) = (vectors_of::<S>(&mut before), vectors_of::<S>(self));
            for pair in 0..S::ROWS / 2 {
                let [even, odd] = simd.unzip(before[2 * pair], before[2 * pair + 1]);
                [after[pair], after[pair + S::ROWS / 2]] = simd.butterfly(even, odd);
            }
        }
    }
}

#[inline(always)]
pub(super) fn vectors_of<S: Simd>(sums: &mut Sums) -> &mut [S::Vector] {
    bytemuck::cast_slice_mut(std::slice::from_mut(sums))
}
