//! Turns a tile's bit planes into the registers of [`layout`](super::layout).

use super::layout::{REGISTER_BYTES, Sources};
use super::simd::{Job, Simd};
use crate::format::TILE;
use crate::format::layer::TilePlanes;

pub(super) struct RepackTile<'a> {
    pub planes: TilePlanes<'a>,
    pub sources: &'a [Sources],
    pub target: &'a mut [u8],
}

impl Job for RepackTile<'_> {
    #[inline(always)]
    fn run<S: Simd>(self, _: S) {
        let (registers, _) = self.target.as_chunks_mut::<REGISTER_BYTES>();
        for (register, sources) in registers.iter_mut().zip(self.sources) {
            let mut rows = [[0; 4]; 8];
            for (row, sources) in rows.iter_mut().zip(sources) {
                for (word, &source) in row.iter_mut().zip(sources) {
                    *word = self.planes.at(source as usize);
                }
            }
            transpose_bits(&mut rows);
            // Byte `m` of `rows[k][c]` now holds column `c` of position `8m + k`. Collect the columns of a position.
            let mut quads = [[[0; 4]; 8]; 8];
            for (quads, row) in quads.iter_mut().zip(rows) {
                let bytes: [u8; 32] = bytemuck::cast(row);
                for (index, byte) in quads.as_flattened_mut().iter_mut().enumerate() {
                    *byte = bytes[index % 4 * 8 + index / 4];
                }
            }
            let (lanes, _) = register.as_chunks_mut::<4>();
            for index in 0..TILE {
                let position = S::ROWS * (index % S::LANES) + index / S::LANES;
                lanes[index] = quads[position % 8][position / 8];
            }
        }
    }
}

/// Within every byte, exchanges bit `k` of row `b` with bit `b` of row `k`.
#[inline(always)]
fn transpose_bits(rows: &mut [[u64; 4]; 8]) {
    for (distance, mask) in [(1, 0x55), (2, 0x33), (4, 0x0f)] {
        for pair in 0..4 {
            let low = pair / distance * 2 * distance + pair % distance;
            for column in 0..4 {
                let moved =
                    (rows[low][column] >> distance ^ rows[low + distance][column]) & u64::from_ne_bytes([mask; 8]);
                rows[low + distance][column] ^= moved;
                rows[low][column] ^= moved << distance;
            }
        }
    }
}
