//! Puts a group's bits where its lanes decode them. `kernels/decode` is the other half of this file.

use crate::Codebook;
use crate::format::MAX_WIDTH;
use crate::format::codebook::TAPS;
use crate::format::layer::{Column, TilePlanes};

const _: () = assert!(matches!(TAPS, [3, 1, -2]), "the kernel has the taps written out");

/// The f16 that one level decodes to, as a power of two.
pub(super) fn unit_exponent(codebook: Codebook, width: u8) -> i32 {
    match codebook {
        Codebook::Int => -11 - i32::from(width),
        Codebook::Trellis => -13 - i32::from(width.max(2)),
    }
}

/// Packs groups of one width.
pub(super) struct Packer {
    codebook: Codebook,
    width: usize,
    /// For each plane and each of a lane's four columns: what each nibble of its eight rows sets in the lane's words.
    spreads: Vec<[[[[u32; MAX_WIDTH]; 16]; 2]; 4]>,
}

impl Packer {
    pub fn new(codebook: Codebook, width: usize) -> Self {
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

    /// The planes that the kernel stores. For the trellis: the path at its first tap, the sign, then the magnitude
    /// from its third bit.
    fn planes(&self, tile: TilePlanes<'_>, column: &Column) -> [u64; MAX_WIDTH] {
        let stored = tile.planes(column);
        match self.codebook {
            Codebook::Int => stored,
            Codebook::Trellis => {
                let negative = !stored[self.width - 1];
                std::array::from_fn(|plane| match plane {
                    0 => stored[0].rotate_right(TAPS[0] as u32),
                    1 => negative,
                    _ => stored[plane - 1] ^ negative,
                })
            }
        }
    }

    pub fn pack(&self, tile: TilePlanes<'_>, group: &[Column], target: &mut [u8]) {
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
