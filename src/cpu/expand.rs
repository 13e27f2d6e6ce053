//! Dense weights from repacked ones: a row for an embedding, or a whole tile.
//!
//! Vector order only permutes the bits of a position, and the Hadamard matrix is the same under any such
//! permutation. So levels are rotated in that order. The rotation is exact, and a row has the same bits either way.

use std::marker::PhantomData;

use super::decode::with_code;
use super::packed::Repacked;
use super::panel::{Fill, Panel};
use super::simd::{Job, Simd};
use crate::format::TILE;
use crate::format::layer::outputs_of_tile;
use crate::format::rotation::hadamard;

/// Rows that are taken out of a rotated tile together: a cache line of each channel.
const STRIP: usize = 16;

/// One thread's scratch memory.
pub(super) struct Expander {
    panel: Box<Panel>,
    in_features: usize,
    /// Finished rows.
    rows: Vec<f32>,
    /// For each channel, a tile's weights in vector order, short of their factors.
    channels: Vec<[f32; TILE]>,
}

impl Expander {
    pub fn new(in_features: usize) -> Self {
        Self { panel: bytemuck::zeroed_box(), in_features, rows: Vec::new(), channels: Vec::new() }
    }

    /// One row of the weights.
    pub fn row(&mut self, weights: &Repacked<'_>, row: usize) -> &[f32] {
        self.rows.clear();
        self.rows.resize(self.in_features, 0.0);
        weights.isa.run(ExpandRow { scratch: self, weights, row });
        &self.rows
    }

    /// Gives `emit` each row of a tile, with its number.
    pub fn tile(&mut self, weights: &Repacked<'_>, tile: usize, emit: &dyn Fn(usize, &[f32])) {
        let padded = self.in_features.next_multiple_of(STRIP);
        self.rows.resize(STRIP * padded, 0.0);
        self.channels.clear();
        self.channels.resize(padded, [0.0; TILE]);
        weights.isa.run(ExpandTile { scratch: self, weights, tile, emit });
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
        let Self { scratch: Expander { panel, rows: values, .. }, weights, row } = self;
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
                let rotated: i32 = levels.iter().zip(&signs).map(|(level, sign)| level * sign).sum();
                values[channel] += alpha * rotated as f32;
            },
        );
        values.iter_mut().for_each(|value| *value *= weights.factors[row]);
    }
}

struct ExpandTile<'a> {
    scratch: &'a mut Expander,
    weights: &'a Repacked<'a>,
    tile: usize,
    emit: &'a dyn Fn(usize, &[f32]),
}

impl Job for ExpandTile<'_> {
    #[inline(always)]
    fn run<S: Simd>(self, simd: S) {
        let Self { scratch: Expander { panel, in_features, rows, channels }, weights, tile, emit } = self;
        for_each_column(
            simd,
            weights,
            tile,
            panel,
            #[inline(always)]
            |channel, alpha, mut levels| {
                hadamard(&mut levels);
                for (sum, level) in channels[channel].iter_mut().zip(levels) {
                    *sum += alpha * level as f32;
                }
            },
        );

        let (outputs, first_position) = outputs_of_tile(tile, weights.first_row, weights.factors.len());
        for first_index in (0..TILE).step_by(STRIP) {
            // Square by square, so that whole cache lines are read and written.
            for (square, first_channel) in channels.as_chunks::<STRIP>().0.iter().zip((0..).step_by(STRIP)) {
                for (index, values) in (first_index..).zip(rows.chunks_exact_mut(channels.len())) {
                    for (value, sums) in values[first_channel..][..STRIP].iter_mut().zip(square) {
                        *value = sums[index];
                    }
                }
            }
            for (index, values) in (first_index..).zip(rows.chunks_exact_mut(channels.len())) {
                let offset = S::position(index).checked_sub(first_position);
                if let Some(row) = offset.and_then(|offset| outputs.clone().nth(offset)) {
                    values.iter_mut().for_each(|value| *value *= weights.factors[row]);
                    emit(row, &values[..*in_features]);
                }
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
                levels.iter_mut().for_each(|level| *level = gain * *level - offset);
                visit((channel as usize).min(weights.in_features - 1), alpha, levels);
            }
        }
    }
}
