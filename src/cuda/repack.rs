//! Lays a layer out as the kernels read it. `kernels/decode.cuh` is the other half of this file.

use super::abi::*;
use crate::cpu::pool;
use crate::cpu::shared::SharedSlice;
use crate::format::codebook::TAPS;
use crate::format::layer::{Column, TilePlanes};
use crate::format::{MAX_WIDTH, TILE};
use crate::{Codebook, PackedLayer, Result, memory};

const GROUP: usize = WS_GROUP as usize;
const GROUP_BYTES_PER_BIT: usize = WS_GROUP_BYTES_PER_BIT as usize;

const _: () = assert!(WS_TILE as usize == TILE && WS_MAX_WIDTH as usize == MAX_WIDTH);
const _: () = assert!(matches!(TAPS, [3, 1, -2]), "decode_trellis has the taps written out");
const _: () = assert!(PackedLayer::MAX_IN_FEATURES <= 1 << WS_COPY_SHIFT);
const _: () = assert!(PackedLayer::MAX_COPIES <= 1 << (WS_OFFSET_SHIFT - WS_COPY_SHIFT));

/// The layer's sizes and segments, with no addresses yet.
fn describe(layer: &PackedLayer) -> WsLayer {
    let mut described = WsLayer {
        tiles: layer.tiles() as u32,
        first_row: layer.first_row() as u32,
        out_features: layer.out_features() as u32,
        in_features: layer.in_features() as u32,
        copies: layer.columns().iter().map(|column| u32::from(column.copy) + 1).max().unwrap_or(0),
        ..WsLayer::default()
    };
    for (segment, (width, columns)) in described.segments.iter_mut().zip(layer.columns_by_width()) {
        let (width, groups, first_group) = (width as u32, columns.len().div_ceil(GROUP) as u32, described.groups);
        *segment = WsSegment { width, first_group, end_group: first_group + groups, first_byte: described.tile_bytes };
        described.segment_count += 1;
        described.groups += groups;
        described.tile_bytes += groups * width * WS_GROUP_BYTES_PER_BIT;
    }
    described
}

/// The bytes to upload, and the layer with its addresses counted from their start.
pub(super) fn repack(layer: &PackedLayer) -> Result<(Vec<u8>, WsLayer)> {
    let (mut described, classes, codebook) = (describe(layer), layer.columns_by_width(), layer.codebook());
    let (columns, alpha_unit) = column_table(codebook, &classes);
    let factors: Vec<f32> = layer.output_factors().map(|factor| (factor * alpha_unit) as f32).collect();
    let strips = strip_table(&described, &classes);

    let tile_bytes = described.tile_bytes as usize;
    let tables: [&[u8]; 3] =
        [bytemuck::cast_slice(&columns), bytemuck::cast_slice(&factors), bytemuck::cast_slice(&strips)];
    let code_bytes = layer.tiles() * tile_bytes;
    let mut image =
        memory::zeroed::<u8>(code_bytes + tables.iter().map(|table| table.len()).sum::<usize>(), "the layer")?;
    let mut start = code_bytes;
    for (address, table) in
        [&mut described.columns, &mut described.factors, &mut described.strips].into_iter().zip(tables)
    {
        image[start..][..table.len()].copy_from_slice(table);
        (*address, start) = (start as u64, start + table.len());
    }

    let shared = SharedSlice::new(&mut image);
    for ((width, columns), segment) in classes.iter().zip(described.segments) {
        let (packer, group_bytes) = (Packer::new(codebook, *width), width * GROUP_BYTES_PER_BIT);
        pool::for_ranges(layer.tiles(), code_bytes >> 16, &|tiles| {
            for tile in tiles {
                let start = tile * tile_bytes + segment.first_byte as usize;
                // SAFETY: the pool gives each tile to one thread, and the segment lies within its tile.
                let target = unsafe { shared.part(start..start + columns.len().div_ceil(GROUP) * group_bytes) };
                for (group, target) in columns.chunks(GROUP).zip(target.chunks_mut(group_bytes)) {
                    packer.pack(layer.tile(tile), group, target);
                }
            }
        });
    }
    Ok((image, described))
}

/// Whether an `int` column is stored negated. Its codes are unsigned, so activations of one sign would build sums
/// far larger than the result, and the tensor cores truncate. Negating half of the columns keeps the sums small.
fn is_negated(codebook: Codebook, column: &Column) -> bool {
    let mixed = (column.channel + 1).wrapping_mul(0x9e37_79b9);
    codebook == Codebook::Int && (mixed ^ mixed >> 15).wrapping_mul(0x85eb_ca6b) >> 31 == 1
}

/// Each `WsColumn` as its two words, and the factor taken out of the alphas so that none is above one.
fn column_table(codebook: Codebook, classes: &[(usize, Vec<Column>)]) -> (Vec<[u32; 2]>, f64) {
    let mut entries: Vec<(u32, f64)> = Vec::new();
    for (width, columns) in classes {
        for (index, column) in columns.iter().enumerate() {
            // The f16 that one level decodes to, and the decoded value of level zero.
            let (unit, offset) = match codebook {
                Codebook::Trellis => (2_f64.powi(-13 - (*width).max(2) as i32), 0),
                Codebook::Int => {
                    let shift = if *width <= 4 && index % 4 >= 2 { 4 } else { 0 };
                    (2_f64.powi(shift - WS_OFFSET_BITS as i32), ((1 << width) - 1) << shift)
                }
            };
            let source = column.channel | u32::from(column.copy) << WS_COPY_SHIFT | offset << WS_OFFSET_SHIFT;
            entries.push((source, column.alpha.value() / if is_negated(codebook, column) { -unit } else { unit }));
        }
        entries.resize(entries.len().next_multiple_of(GROUP), (0, 0.0));
    }
    let largest = entries.iter().map(|(_, alpha)| alpha.abs()).fold(0.0, f64::max);
    (entries.iter().map(|&(source, alpha)| [source, ((alpha / largest) as f32).to_bits()]).collect(), largest)
}

fn strip_table(described: &WsLayer, classes: &[(usize, Vec<Column>)]) -> Vec<[u32; MAX_WIDTH]> {
    let first_column = |strip: u32, index: usize| {
        let before = |(_, columns): &(usize, Vec<Column>)| columns.partition_point(|c| c.channel < strip * WS_STRIP);
        described.segments[index].first_group * WS_GROUP + classes.get(index).map_or(0, before) as u32
    };
    (0..=described.in_features.div_ceil(WS_STRIP))
        .map(|strip| std::array::from_fn(|i| first_column(strip, i)))
        .collect()
}

/// Packs groups of one width.
struct Packer {
    codebook: Codebook,
    width: usize,
    /// For each plane and each of a lane's four columns: what each nibble of its eight rows sets in the lane's words.
    spreads: Vec<[[[[u32; MAX_WIDTH]; 16]; 2]; 4]>,
}

impl Packer {
    fn new(codebook: Codebook, width: usize) -> Self {
        let mut spreads = vec![[[[[0; MAX_WIDTH]; 16]; 2]; 4]; width];
        for (plane, columns) in spreads.iter_mut().enumerate() {
            for (column, row) in (0..4).flat_map(|column| (0..8).map(move |row| (column, row))) {
                let (word, bit) = place(codebook, width, plane, row, column);
                for (rows, words) in columns[column][row / 4].iter_mut().enumerate() {
                    words[word] |= (rows as u32 >> (row % 4) & 1) << bit;
                }
            }
        }
        Self { codebook, width, spreads }
    }

    /// The planes that the kernel stores. For the trellis: the path, the sign, then the magnitude from its third bit.
    fn planes(&self, tile: TilePlanes<'_>, column: &Column) -> [u64; MAX_WIDTH] {
        let stored = tile.planes(column);
        match self.codebook {
            Codebook::Int => stored.map(|plane| if is_negated(self.codebook, column) { !plane } else { plane }),
            Codebook::Trellis => {
                let negative = !stored[self.width - 1];
                std::array::from_fn(|plane| match plane {
                    0 => stored[0],
                    1 => negative,
                    _ => stored[plane - 1] ^ negative,
                })
            }
        }
    }

    fn pack(&self, tile: TilePlanes<'_>, group: &[Column], target: &mut [u8]) {
        let mut lanes = [[0_u32; MAX_WIDTH]; 32];
        for (index, column) in group.iter().enumerate() {
            for (plane, spreads) in self.planes(tile, column).into_iter().zip(&self.spreads) {
                let [low, high] = &spreads[index % 4];
                for (eighth, rows) in plane.to_le_bytes().into_iter().enumerate() {
                    let (low, high) = (&low[usize::from(rows & 15)], &high[usize::from(rows >> 4)]);
                    let words = &mut lanes[4 * eighth + index / 4];
                    (0..MAX_WIDTH).for_each(|word| words[word] |= low[word] | high[word]);
                }
            }
        }
        let mut target = target.as_chunks_mut::<4>().0.iter_mut();
        let mut first = 0;
        while first < self.width {
            let run = 1 << (self.width - first).min(4).ilog2();
            for (word, bytes) in lanes.iter().flat_map(|words| &words[first..first + run]).zip(&mut target) {
                *bytes = word.to_le_bytes();
            }
            first += run;
        }
    }
}

/// The word and the bit, among a lane's, that hold one plane of one of its weights.
fn place(codebook: Codebook, width: usize, plane: usize, row: usize, column: usize) -> (usize, usize) {
    // Planes form up to two fields, and a field's words start at the number of its first plane.
    let (register, nibble, first, second) = match codebook {
        Codebook::Int => (row / 2, 4 * (column % 2) + 2 * (row % 2) + column / 2, 0, width.min(4)),
        Codebook::Trellis if plane < 2 => return (plane, 4 * row + column),
        Codebook::Trellis => (row / 4 * 2 + column / 2, 4 * (column % 2) + row % 4, 2, width.saturating_sub(4).max(2)),
    };
    let (start, bits) = if plane < second { (first, second - first) } else { (second, width - second) };
    let (word, bit) = match (bits, plane - start) {
        (4, bit) => (register, bit),
        (1, _) => (0, register),
        (3, 2) => (2, register),
        (_, bit) => (register / 2, 2 * (register % 2) + bit),
    };
    let rotation = if codebook == Codebook::Trellis && width == 4 { 2 } else { 0 };
    (start + word, (4 * nibble + bit + rotation) % 32)
}
