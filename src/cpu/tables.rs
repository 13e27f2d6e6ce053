//! The lookup tables that turn the codes of `trellis` and `window` into bytes. Each repeats itself over the index bits
//! that it ignores.
//!
//! Up to 5 bits, one table holds the level plus the offset. A wider level is split at the top four bits of its
//! index. Those bits alone give the 3-bit codebook's level `c`, and the minifloat's exponent `e`. With `r` the
//! number in the remaining `s` bits, the level is `2^s · (c - 2^e) + 2^e · (2r + 1)`: a coarse and a fine part.
//!
//! A dither is added to the only byte, or else to the coarse one.

use super::layout::{Field, Packing};
use crate::Codebook;
use crate::format::codebook::{DITHERS, MAX_DITHER};

pub(super) struct Tables {
    /// The index is the bits that `decode` puts in the lowest places, under the exponent in bits 4 and 5 if wide.
    pub fine: [u8; 64],
    /// `fine`, for a nibble that has its lowest bit on top.
    pub rotated: [u8; 64],
    /// What the 1-bit field of an 8-bit code adds to the fine byte, with the exponent in the same place.
    pub single: [u8; 64],
    /// By the top four bits.
    pub coarse: [u8; 64],
    /// By the top four bits, already in bits 4 and 5.
    pub exponent: [u8; 64],
    /// By its four path bits.
    pub dither: [u8; 64],
}

impl Tables {
    pub const fn new(packing: Packing) -> Self {
        let zeros = [0; 64];
        let mut tables =
            Self { fine: zeros, rotated: zeros, single: zeros, coarse: zeros, exponent: zeros, dither: zeros };
        let Packing { codebook, width, path, rest, .. } = packing;
        let mut index = 0;
        while index < 64 && path.bits > 0 {
            let below = if packing.splits_levels() || width < 4 { rest[1] } else { rest[2] };
            let sorted = contribution(below, index) + contribution(path, index >> below.bits);
            let sorted = sorted + 2 * (index >> (below.bits + path.bits) & 1);
            if packing.splits_levels() {
                let (top, exponent) = (index as i32 % 16, index >> 4);
                tables.fine[index] = ((2 * sorted + 1) << exponent) as u8;
                tables.single[index] = ((2 * contribution(rest[0], index)) << exponent) as u8;
                let step = (Codebook::Trellis.level(3, top | 1) - Codebook::Trellis.level(3, top & !1)) / 2;
                let coarse = Codebook::Trellis.level(3, top) - step + 32;
                tables.coarse[index] = (coarse << (width - 3 - packing.coarse_shift())) as u8;
                tables.exponent[index] = (step.ilog2() << 4) as u8;
            } else {
                let level = Codebook::Trellis.level(width, sorted as i32) + Codebook::Trellis.max_level(width);
                tables.fine[index] = (codebook.gains(width).0 * level) as u8;
            }
            tables.rotated[index & !15 | (index & 1) << 3 | (index & 15) >> 1] = tables.fine[index];
            tables.dither[index] = (DITHERS[index % DITHERS.len()] + MAX_DITHER) as u8;
            index += 1;
        }
        tables
    }
}

/// What a field, in the low bits of `value`, adds to a level's index. The derived bit goes above the path bit.
const fn contribution(field: Field, value: usize) -> usize {
    let code = (value & ((1 << field.bits) - 1)) << field.first_plane;
    code >> 1 << 2 | code & 1
}
