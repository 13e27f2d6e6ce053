//! How the CPU kernels keep codes in memory.
//!
//! Columns are sorted by width and cut into blocks. A tile holds its blocks one after another, a block its
//! groups, and a group its registers, each as [`Simd::ROWS`](super::simd::Simd::ROWS) vectors. A byte of a vector
//! belongs to one output and to one of four columns, and a group's *slots* are its sets of four columns.
//!
//! A code is split into fields of 1, 2, 4 or 8 bits, so that no field straddles a byte. A field that takes `n`
//! registers keeps slot `r + n·p` in place `p` of register `r`.

use std::ops::Range;

use super::pages::Pages;
use crate::format::TILE;
use crate::format::layer::Column;
use crate::{Codebook, PackedLayer, Result};

/// Columns that share an activation scale. Short enough that one huge activation costs the others little precision.
pub(super) const BLOCK_COLUMNS: usize = 128;
/// The most slots in a group.
pub(super) const MAX_SLOTS: usize = 8;
/// The slots of a whole block.
pub(super) const SLOTS: usize = BLOCK_COLUMNS / 4;

/// Some consecutive bit planes of a code, stored together.
#[derive(Clone, Copy, Debug)]
pub(super) struct Field {
    /// Zero for a field that the code does not have.
    pub bits: usize,
    pub first_plane: usize,
    pub first_register: usize,
}

/// The layout of one codebook at one width.
#[derive(Clone, Copy, Debug)]
pub(super) struct Packing {
    pub codebook: Codebook,
    pub width: usize,
    pub slots: usize,
    /// For the trellis, the narrowest field. Its lowest bit is the path bit.
    pub path: Field,
    /// The other fields, of 1, 2, 4 and 8 bits. The widest has the lowest planes of an `int` code, and the highest
    /// of a trellis code.
    pub rest: [Field; 4],
}

impl Packing {
    pub const fn new(codebook: Codebook, width: usize) -> Self {
        let (trellis, narrowest) = (matches!(codebook, Codebook::Trellis), 1 << width.trailing_zeros());
        let path_bits = match (trellis, narrowest) {
            (false, _) => 0,
            (true, 8) => 1,
            (true, _) => narrowest,
        };
        let slots = 8 / if trellis { path_bits } else { narrowest };
        let path = Field { bits: path_bits, first_plane: 0, first_register: 0 };
        let mut rest = [path; 4];
        let (mut step, mut plane) = (0, path_bits);
        while step < rest.len() {
            let size = if trellis { step } else { rest.len() - 1 - step };
            let bits = (width - path_bits) & 1 << size;
            rest[size] = Field { bits, first_plane: plane, first_register: plane * slots / 8 };
            (step, plane) = (step + 1, plane + bits);
        }
        Self { codebook, width, slots, path, rest }
    }

    /// Whether the levels are too many for a byte. A weight then decodes to a fine byte and a coarse one.
    pub const fn is_wide(&self) -> bool {
        self.path.bits > 0 && self.width > 5
    }

    /// The bytes that a weight decodes to.
    pub const fn parts(&self) -> usize {
        1 + self.is_wide() as usize
    }

    /// A decoded weight is its fine byte plus its coarse byte shifted up by this.
    pub const fn coarse_shift(&self) -> usize {
        self.width.saturating_sub(3)
    }

    /// A level is `gain · decoded - offset`.
    pub const fn gain(&self) -> i32 {
        if self.path.bits == 0 { 2 } else { 1 }
    }

    pub const fn offset(&self) -> i32 {
        if self.is_wide() { 4 << self.width } else { self.codebook.max_level(self.width) }
    }

    /// A bound on the fine byte and on the coarse one.
    pub const fn max_bytes(&self) -> [i32; 2] {
        if self.is_wide() { [(1 << self.width) - 1, 63] } else { [2 * self.offset() / self.gain(), 0] }
    }

    pub const fn registers(&self) -> usize {
        self.registers_of(self.width)
    }

    /// The registers of a group that so many bits of each code fill.
    #[inline(always)]
    pub const fn registers_of(&self, bits: usize) -> usize {
        self.slots * bits / 8
    }

    /// The codes of a whole block, in one tile.
    pub const fn block_bytes(&self) -> usize {
        BLOCK_COLUMNS * TILE * self.width / 8
    }

    pub const fn group_columns(&self) -> usize {
        4 * self.slots
    }

    /// For each register of a group and each bit of its bytes, the slot and the plane that are kept there.
    fn contents(&self) -> Vec<[(usize, usize); 8]> {
        let mut registers = vec![[(0, 0); 8]; self.registers()];
        for field in self.rest.into_iter().chain([self.path]) {
            let count = self.registers_of(field.bits);
            for register in 0..count {
                registers[field.first_register + register] = std::array::from_fn(|bit| {
                    (register + count * (bit / field.bits), field.first_plane + bit % field.bits)
                });
            }
        }
        registers
    }
}

/// Bytes of one register of a group: four columns by a tile of outputs.
pub(super) const REGISTER_BYTES: usize = 4 * TILE;

/// The blocks of one width. The last may be short, and its last group is padded with columns whose alpha is zero.
#[derive(Debug)]
pub(super) struct Segment {
    pub packing: Packing,
    /// Its places among a layer's blocks.
    pub blocks: Range<usize>,
    /// Where its codes are within a tile.
    pub bytes: Range<usize>,
}

/// What a block reads from a token.
#[derive(Clone, Copy, Debug, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub(super) struct Gather {
    channels: [u32; BLOCK_COLUMNS],
    alphas: [f32; BLOCK_COLUMNS],
    /// The largest of `channels`.
    last: u32,
}

/// The arrangement of one layer, which is the same for all of its tiles.
#[derive(Debug)]
pub(super) struct Layout {
    pub segments: Vec<Segment>,
    /// Kept beside the codes, because every call reads them from memory too.
    gathers: Pages,
    pub tile_bytes: usize,
}

/// For one register, the stored plane that each bit of each of its four columns comes from.
pub(super) type Sources = [[u32; 4]; 8];

impl Layout {
    /// The layout, and the sources of every register of a tile.
    pub fn new(layer: &PackedLayer) -> Result<(Self, Vec<Sources>)> {
        let (mut segments, mut gathers, mut sources) = (Vec::new(), Vec::new(), Vec::new());
        for (width, columns) in layer.columns_by_width() {
            let packing = Packing::new(layer.codebook(), width);
            let (contents, first_byte, first_block) =
                (packing.contents(), sources.len() * REGISTER_BYTES, gathers.len());
            for group in columns.chunks(packing.group_columns()) {
                let plane_of = |column: usize, plane| group.get(column).map_or(0, |c| c.first_plane + plane as u32);
                sources.extend(contents.iter().map(|register| {
                    register.map(|(slot, plane)| std::array::from_fn(|column| plane_of(4 * slot + column, plane)))
                }));
            }
            gathers.extend(columns.chunks(BLOCK_COLUMNS).map(Gather::new));
            segments.push(Segment {
                packing,
                blocks: first_block..gathers.len(),
                bytes: first_byte..sources.len() * REGISTER_BYTES,
            });
        }
        let mut pages = Pages::new(size_of_val(&gathers[..]))?;
        pages.copy_from_slice(bytemuck::cast_slice(&gathers));
        Ok((Self { segments, gathers: pages, tile_bytes: sources.len() * REGISTER_BYTES }, sources))
    }

    /// One for each block.
    #[inline(always)]
    pub fn gathers(&self) -> &[Gather] {
        bytemuck::cast_slice(&self.gathers)
    }
}

impl Gather {
    fn new(columns: &[Column]) -> Self {
        Self {
            channels: std::array::from_fn(|i| columns.get(i).map_or(0, |column| column.channel)),
            alphas: std::array::from_fn(|i| columns.get(i).map_or(0.0, |column| column.alpha.value() as f32)),
            last: columns.iter().map(|column| column.channel).max().unwrap_or(0),
        }
    }

    /// The block's activations, times their alphas.
    #[inline(always)]
    pub fn apply(&self, token: &[f32]) -> [f32; BLOCK_COLUMNS] {
        let (mut values, token) = (self.alphas, &token[..=self.last as usize]);
        for column in 0..BLOCK_COLUMNS {
            // SAFETY: no channel is above `last`, which is the end of `token`.
            values[column] *= unsafe { token.get_unchecked(self.channels[column] as usize) };
        }
        values
    }
}
