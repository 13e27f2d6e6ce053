//! What the kernels add their products to.

use super::simd::Simd;
use crate::format::TILE;

/// One token's sums for a tile. They are in vector order until the tile is finished.
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C, align(64))]
pub(super) struct Sums(pub [f32; TILE]);

#[inline(always)]
pub(super) fn vectors_of<S: Simd>(sums: &mut Sums) -> &mut [S::Vector] {
    bytemuck::cast_slice_mut(std::slice::from_mut(sums))
}
