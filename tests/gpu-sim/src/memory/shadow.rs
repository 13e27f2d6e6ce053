//! Per-byte state, stored only as finely as the accesses require.

use std::iter::repeat_n;

const REGION: usize = 512;

/// Each region has equal cells, as small as the smallest access it has seen. An untouched region has none.
#[derive(Clone)]
pub struct Shadow<Cell> {
    regions: Vec<Vec<Cell>>,
}

impl<Cell: Copy + Default> Shadow<Cell> {
    pub fn new(bytes: usize) -> Self {
        Self { regions: vec![Vec::new(); bytes.div_ceil(REGION)] }
    }

    pub fn clear(&mut self) {
        self.regions.iter_mut().for_each(Vec::clear);
    }

    /// The cells of an aligned access whose size is a power of two.
    #[inline]
    pub fn cells(&mut self, offset: usize, size: usize) -> &mut [Cell] {
        let region = &mut self.regions[offset / REGION];
        if region.len() * size < REGION {
            refine(region, REGION / size);
        }
        let count = region.len();
        &mut region[offset % REGION * count / REGION..][..size * count / REGION]
    }
}

#[cold]
fn refine<Cell: Copy + Default>(region: &mut Vec<Cell>, count: usize) {
    if region.is_empty() {
        region.resize(count, Cell::default());
    } else {
        *region = region.iter().flat_map(|&cell| repeat_n(cell, count / region.len())).collect();
    }
}
