//! Dense weights from repacked ones: any of the rows of a tile.
//!
//! Vector order only permutes the bits of a position, and the Hadamard matrix is the same under any such
//! permutation. So a single row is found in that order. The rotation is exact, and a row has the same bits either way.

use std::marker::PhantomData;

use super::decode::with_code;
use super::packed::Repacked;
use super::panel::{Fill, Panel};
use super::simd::{Job, Simd};
use super::sums::Sums;
use crate::format::TILE;

/// Up to so many rows of a tile cost less one by one.
const SINGLE_ROWS: usize = 3;

/// One thread's scratch memory.
pub(super) struct Expander {
    panel: Box<Panel>,
    row: Vec<f32>,
    /// For each channel, a tile's weights, short of their factors.
    channels: Vec<Sums>,
    /// As many rows of those as a vector has lanes.
    strip: Vec<Sums>,
}

impl Expander {
    pub fn new() -> Self {
        Self { panel: bytemuck::zeroed_box(), row: Vec::new(), channels: Vec::new(), strip: Vec::new() }
    }

    /// Gives `emit` each of `rows`, with its number. They must ascend, and lie in one tile.
    pub fn expand(&mut self, weights: &Repacked<'_>, rows: &[usize], emit: &dyn Fn(usize, &[f32])) {
        if rows.len() > SINGLE_ROWS {
            self.channels.clear();
            self.channels.resize(weights.in_features.next_multiple_of(TILE), Sums([0.0; TILE]));
            return weights.isa.run(ExpandTile { scratch: self, weights, rows, emit });
        }
        for &row in rows {
            self.row.clear();
            self.row.resize(weights.in_features, 0.0);
            weights.isa.run(ExpandRow { scratch: self, weights, row });
            emit(row, &self.row);
        }
    }
}

struct ExpandRow<'a> {
    scratch: &'a mut Expander,
    weights: &'a Repacked<'a>,
    row: usize,
}

impl Job for ExpandRow<'_> {
    #[inline(always)]
    fn run<S: Simd>(self, simd: S) {
        let Self { scratch: Expander { panel, row: values, .. }, weights, row } = self;
        let place = weights.first_row + row;
        let own_index = S::index(place % TILE);
        let signs: [i32; TILE] = std::array::from_fn(|index| 1 - 2 * ((index & own_index).count_ones() as i32 % 2));
        for_each_column(
            simd,
            weights,
            place / TILE,
            panel,
            #[inline(always)]
            |channel, alpha, levels| {
                let mut rotated = 0_i32;
                for index in 0..TILE {
                    rotated = rotated.wrapping_add(levels[index].wrapping_mul(signs[index]));
                }
                values[channel] += alpha * rotated as f32;
            },
        );
        values.iter_mut().for_each(|value| *value *= weights.factors[row]);
    }
}

struct ExpandTile<'a> {
    scratch: &'a mut Expander,
    weights: &'a Repacked<'a>,
    rows: &'a [usize],
    emit: &'a dyn Fn(usize, &[f32]),
}

impl Job for ExpandTile<'_> {
    #[inline(always)]
    fn run<S: Simd>(self, simd: S) {
        let Self { scratch: Expander { panel, channels, strip, .. }, weights, rows, emit } = self;
        for_each_column(
            simd,
            weights,
            (weights.first_row + rows[0]) / TILE,
            panel,
            #[inline(always)]
            |channel, alpha, levels| {
                let mut rotated = Sums([0.0; TILE]);
                for index in 0..TILE {
                    rotated.0[index] = levels[index] as f32;
                }
                rotated.unrotate(simd);
                let Sums(sums) = &mut channels[channel];
                for position in 0..TILE {
                    sums[position] += alpha * rotated.0[position];
                }
            },
        );

        // An odd pitch keeps the rows in different sets of the cache.
        let (pitch, position) = ((channels.len() / TILE) | 1, |row: usize| (weights.first_row + row) % TILE);
        strip.resize(S::LANES * pitch, Sums([0.0; TILE]));
        for rows in rows.chunk_by(|&a, &b| position(a) / S::LANES == position(b) / S::LANES) {
            let targets = bytemuck::cast_slice_mut::<_, S::Vector>(strip);
            for (place, sources) in bytemuck::cast_slice::<_, S::Vector>(channels).chunks_exact(TILE).enumerate() {
                let square = simd.transpose(&sources[position(rows[0]) / S::LANES..], S::ROWS);
                for lane in 0..S::LANES {
                    targets[lane * pitch * S::ROWS + place] = square[lane];
                }
            }
            for &row in rows {
                let values: &mut [f32] = bytemuck::cast_slice_mut(&mut strip[position(row) % S::LANES * pitch..]);
                let (values, factor) = (&mut values[..weights.in_features], weights.factors[row]);
                for value in values.iter_mut() {
                    *value *= factor;
                }
                emit(row, values);
            }
        }
    }
}

/// Gives `visit` each column's channel, which is below K, its alpha, and its levels in a tile, in vector order.
#[inline(always)]
fn for_each_column<S: Simd>(
    simd: S,
    weights: &Repacked<'_>,
    tile: usize,
    panel: &mut Panel,
    mut visit: impl FnMut(usize, f32, [i32; TILE]),
) {
    for segment in &weights.layout.segments {
        let packing = &segment.packing;
        let (gain, offset) = (packing.gain(), packing.offset());
        let blocks = weights.tile(tile)[segment.bytes.clone()].chunks(packing.block_bytes());
        for (block, codes) in segment.blocks.clone().zip(blocks) {
            with_code!(packing, |C| simd.enter(Fill::<C> { codes, panel, prefetches: true, code: PhantomData }));
            let gather = segment.gather(weights.gathers, block);
            for (column, (&channel, &alpha)) in gather.channels.iter().zip(gather.alphas).enumerate() {
                let mut levels = panel.column(column);
                for level in &mut levels {
                    *level = level.wrapping_mul(gain).wrapping_sub(offset);
                }
                visit((channel as usize).min(weights.in_features - 1), alpha, levels);
            }
        }
    }
}
