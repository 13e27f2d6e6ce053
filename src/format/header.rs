//! The sizes of a layer's record, and where its parts lie.

use std::ops::Range;

use super::{Codebook, TILE};

pub(super) const HEADER_BYTES: usize = 24;
pub(super) const CHECKSUM_BYTES: usize = 4;

/// The fixed fields of a record, and the sum of its columns' widths.
#[derive(Clone, Copy, Debug)]
pub(super) struct Header {
    pub codebook: Codebook,
    pub first_row: usize,
    pub out_features: usize,
    pub in_features: usize,
    pub columns: usize,
    pub scale: f32,
    pub planes_per_tile: usize,
}

impl Header {
    pub fn tiles(&self) -> usize {
        (self.first_row + self.out_features).div_ceil(TILE)
    }

    pub fn row_scale_bytes(&self) -> Range<usize> {
        let start = HEADER_BYTES + 2 * self.columns;
        start..start + self.out_features
    }

    pub fn tile_bytes(&self, tile: usize) -> Range<usize> {
        let start = self.row_scale_bytes().end + 8 * self.planes_per_tile * tile;
        start..start + 8 * self.planes_per_tile
    }

    pub fn record_bytes(&self) -> u64 {
        record_bytes(self.out_features, self.tiles(), self.columns, self.planes_per_tile)
    }
}

/// The size of a record with these counts.
pub(crate) fn record_bytes(out_features: usize, tiles: usize, columns: usize, planes_per_tile: usize) -> u64 {
    (HEADER_BYTES + CHECKSUM_BYTES + 2 * columns + out_features) as u64 + 8 * tiles as u64 * planes_per_tile as u64
}
