//! A layer repacked for one instruction set.

use super::kernel::Isa;
use super::layout::Layout;
use crate::format::TILE;

/// One layer of an image. The slices have the lengths that the layout needs, and any contents.
#[derive(Clone, Copy)]
pub(super) struct Repacked<'a> {
    pub isa: Isa,
    pub layout: &'a Layout,
    pub gathers: &'a [u32],
    /// One per output.
    pub factors: &'a [f32],
    pub codes: &'a [u8],
    pub first_row: usize,
    pub in_features: usize,
}

impl Repacked<'_> {
    pub fn tiles(&self) -> usize {
        (self.first_row + self.factors.len()).div_ceil(TILE)
    }

    pub fn tile(&self, tile: usize) -> &[u8] {
        &self.codes[tile * self.layout.tile_bytes..][..self.layout.tile_bytes]
    }
}
