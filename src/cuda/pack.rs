//! Puts a step's bits where its lanes decode them. `kernels/decode` is the other half of this file.

use super::abi::*;
use crate::Codebook;
use crate::format::MAX_WIDTH;
use crate::format::codebook::DITHER_TAPS;
use crate::format::layer::{Column, TilePlanes};

const GROUP: usize = WS_GROUP as usize;

const _: () = assert!(
    matches!(
        (Codebook::Trellis.taps(), Codebook::Window.taps(), DITHER_TAPS),
        ([3, 1, -2], [4, 2, -4], [-3, -2, -1, 3])
    ),
    "the kernels have the taps written out"
);

/// The f16 that one level decodes to, as a power of two.
pub(super) fn unit_exponent(codebook: Codebook, width: u8) -> i32 {
    match codebook {
        Codebook::Int => -11 - i32::from(width),
        _ => -13 - i32::from(width.max(2)) - codebook.gains(width.into()).0.ilog2() as i32,
    }
}

/// Whether each of a lane's words is one row of the whole step. Otherwise each group has words of its own.
fn is_by_rows(codebook: Codebook, width: usize) -> bool {
    codebook == Codebook::Trellis && width == 4
}

/// What a step of this many columns takes in each tile.
pub(super) fn step_bytes(codebook: Codebook, width: usize, columns: usize) -> usize {
    let groups = if is_by_rows(codebook, width) { 2 } else { columns.div_ceil(GROUP) };
    groups * width * WS_GROUP_BYTES_PER_BIT as usize
}

/// A lane's words of one step.
type Words = [u32; MAX_WIDTH];

/// Packs steps of one width.
pub(super) struct Packer {
    codebook: Codebook,
    width: usize,
    /// For each plane and each of a lane's eight columns: what each nibble of its eight rows sets in the lane's words.
    spreads: Vec<[[[Words; 16]; 2]; 8]>,
}

impl Packer {
    pub fn new(codebook: Codebook, width: usize) -> Self {
        let lane_columns = if width <= WS_NARROW_WIDTH as usize { 8 } else { 4 };
        let mut spreads = vec![[[[Words::default(); 16]; 2]; 8]; width];
        for (plane, columns) in spreads.iter_mut().enumerate() {
            for (column, row) in (0..lane_columns).flat_map(|column| (0..8).map(move |row| (column, row))) {
                let (word, bit) = place(codebook, width, plane, row, column);
                for (rows, words) in columns[column][row / 4].iter_mut().enumerate() {
                    words[word] |= (rows as u32 >> (row % 4) & 1) << bit;
                }
            }
        }
        Self { codebook, width, spreads }
    }

    /// The planes that the kernel stores. Except for `int`: the path in some form, the sign, then the magnitude from
    /// its third bit.
    fn planes(&self, tile: TilePlanes<'_>, column: &Column) -> [u64; MAX_WIDTH] {
        let stored = tile.planes(column);
        match self.codebook {
            Codebook::Int => stored,
            Codebook::Trellis | Codebook::Window => {
                let negative = !stored[self.width - 1];
                std::array::from_fn(|plane| match plane {
                    0 if is_by_rows(self.codebook, self.width) => stored[0] ^ negative,
                    0 => stored[0].rotate_right(self.codebook.taps()[0] as u32),
                    1 => negative,
                    _ => stored[plane - 1] ^ negative,
                })
            }
        }
    }

    pub fn pack(&self, tile: TilePlanes<'_>, step: &[Column], target: &mut [u8]) {
        let mut lanes = [Words::default(); 32];
        for (index, column) in step.iter().enumerate() {
            let (quarter, lane_column) = (index % GROUP / 4, index / GROUP * 4 + index % 4);
            for (plane, spreads) in self.planes(tile, column).into_iter().zip(&self.spreads) {
                let [low, high] = &spreads[lane_column];
                for (eighth, rows) in plane.to_le_bytes().into_iter().enumerate() {
                    let (low, high) = (&low[usize::from(rows & 15)], &high[usize::from(rows >> 4)]);
                    let words = &mut lanes[4 * eighth + quarter];
                    (0..MAX_WIDTH).for_each(|word| words[word] |= low[word] | high[word]);
                }
            }
        }

        // Each group's words go out as runs of 4, 2 and 1 for every lane.
        let words = target.len() / size_of::<[u32; 32]>();
        let mut target = target.as_chunks_mut::<4>().0.iter_mut();
        let mut first = 0;
        while first < words {
            let run = 1 << (self.width - first % self.width).min(4).ilog2();
            for (word, bytes) in lanes.iter().flat_map(|words| &words[first..first + run]).zip(&mut target) {
                *bytes = word.to_le_bytes();
            }
            first += run;
        }
    }
}

/// The word and the bit, among a lane's, that hold one plane of one of its weights.
fn place(codebook: Codebook, width: usize, plane: usize, row: usize, lane_column: usize) -> (usize, usize) {
    let (group, column) = (lane_column / 4, lane_column % 4);
    if is_by_rows(codebook, width) {
        return (row, 4 * (4 * (column % 2) + (column & 2) + group) + plane);
    }
    // Planes form up to two fields, and a field's words start at the number of its first plane.
    let byte = 2 * (column % 2) + column / 2;
    let (register, nibble, first, second) = match codebook {
        Codebook::Int => (row / 2, 4 * (column % 2) + 2 * (row % 2) + column / 2, 0, width.min(4)),
        _ if plane < 2 => return (group * width + plane, 8 * byte + row),
        _ => (2 * (row % 2) + row / 2 % 2, 2 * byte + row / 4, 2, width.saturating_sub(4).max(2)),
    };
    let (start, bits) = if plane < second { (first, second - first) } else { (second, width - second) };
    let (word, bit) = match (bits, plane - start) {
        (4, bit) => (register, bit),
        (1, _) => (0, register),
        (3, 2) => (2, register),
        (_, bit) => (register / 2, 2 * (register % 2) + bit),
    };
    (group * width + start + word, 4 * nibble + bit)
}
