//! How the CPU kernels keep codes in memory.
//!
//! Columns are sorted by width and cut into blocks. A tile holds its blocks one after another, a block its
//! groups, and a group its registers, each as [`Simd::ROWS`](super::simd::Simd::ROWS) vectors. A byte of a vector
//! belongs to one output and to one of four columns, and a group's *slots* are its sets of four columns.
//!
//! A code is split into fields of 1, 2, 4 or 8 bits, so that no field straddles a byte. A field that takes `n`
//! registers keeps slot `r + n·p` in place `p` of register `r`.
//!
//! A group has up to 32 columns, and padding one for every width would add a sixth to a narrow layer. So where it
//! takes less room, the columns that a width has left over are *loose*: their levels are written out as bytes, in one
//! segment for all widths.

use std::ops::Range;

use crate::Codebook;
use crate::format::codebook::MAX_DITHER;
use crate::format::{MAX_WIDTH, TILE};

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
    /// Except for `int`, the narrowest field. Its lowest bit is the path bit.
    pub path: Field,
    /// The other fields, of 1, 2, 4 and 8 bits. The widest has the lowest planes of an `int` code, and the highest
    /// of any other.
    pub rest: [Field; 4],
    is_loose: bool,
}

impl Packing {
    /// A byte `b` stands for `2·(b - 128)`. It runs through the kernels of the 8-bit `int` code, which differs only
    /// in its offset.
    pub const LOOSE: Self = Self { is_loose: true, ..Self::new(Codebook::Int, 8) };

    pub const fn new(codebook: Codebook, width: usize) -> Self {
        let (trellis, narrowest) = (!matches!(codebook, Codebook::Int), 1 << width.trailing_zeros());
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
        Self { codebook, width, slots, path, rest, is_loose: false }
    }

    /// Whether the levels are too many for a byte. A weight then decodes to a fine byte and a coarse one.
    pub const fn is_wide(&self) -> bool {
        self.path.bits > 0 && self.codebook.max_level(self.width) > i8::MAX as i32
    }

    /// Whether even its sorted levels are, so that they are split as [`tables`](super::tables) says.
    pub const fn splits_levels(&self) -> bool {
        self.path.bits > 0 && self.width > 5
    }

    pub const fn has_dither(&self) -> bool {
        matches!(self.codebook, Codebook::Window)
    }

    /// Whether a code is one nibble that may be stored rotated, with its path bit highest instead of lowest.
    pub const fn may_rotate(&self) -> bool {
        self.path.bits == 4 && !self.has_dither()
    }

    /// Whether activations of 8 bits will do. Wider columns have so little error of their own that the activations'
    /// would show, and they hold the channels that are always loud.
    pub const fn takes_bytes(&self) -> bool {
        self.width <= 4
    }

    /// The bytes that a weight decodes to.
    pub const fn parts(&self) -> usize {
        1 + self.is_wide() as usize
    }

    /// A decoded weight is its fine byte plus its coarse byte shifted up by this.
    pub const fn coarse_shift(&self) -> usize {
        self.width.saturating_sub(3 + self.has_dither() as usize)
    }

    /// A level is `gain · decoded - offset`.
    pub const fn gain(&self) -> i32 {
        if self.path.bits == 0 { 2 } else { 1 }
    }

    pub const fn offset(&self) -> i32 {
        // Split levels count from a round number, which is four below the lowest.
        self.codebook.max_level(self.width) + self.is_loose as i32 + 4 * self.splits_levels() as i32
    }

    /// A bound on the fine byte and on the coarse one.
    pub const fn max_bytes(&self) -> [i32; 2] {
        let dither = 2 * MAX_DITHER;
        match (self.is_wide(), self.splits_levels()) {
            (false, _) => [2 * self.offset() / self.gain(), 0],
            (true, false) => [2 * Codebook::Trellis.max_level(self.width), dither],
            (true, true) => [(1 << self.width) - 1, if self.has_dither() { 2 * 63 + dither } else { 63 }],
        }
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
    pub fn contents(&self) -> Vec<[(usize, usize); 8]> {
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

/// A segment for each width from 1 to 8, and one for the loose columns.
pub(super) const SEGMENTS: usize = MAX_WIDTH + 1;

/// The blocks of one packing. The last may be short, and its last group is padded with columns whose alpha is zero.
#[derive(Clone, Debug)]
pub(super) struct Segment {
    pub packing: Packing,
    /// Its places among a layer's columns.
    pub columns: Range<usize>,
    /// Its places among a layer's blocks.
    pub blocks: Range<usize>,
    /// Where its codes are within a tile.
    pub bytes: Range<usize>,
}

impl Segment {
    /// One of this segment's blocks, by its place in the layer. `gathers` has two words for each column.
    #[inline(always)]
    pub fn gather<'a>(&self, gathers: &'a [u32], block: usize) -> Gather<'a> {
        let first = self.columns.start + (block - self.blocks.start) * BLOCK_COLUMNS;
        let count = BLOCK_COLUMNS.min(self.columns.end - first);
        let (channels, alphas) = gathers[2 * first..][..2 * count].split_at(count);
        Gather { channels, alphas: bytemuck::cast_slice(alphas) }
    }
}

/// The arrangement of one layer, which is the same for all of its tiles.
#[derive(Clone, Debug, Default)]
pub(super) struct Layout {
    /// Those that have any columns.
    pub segments: Vec<Segment>,
    pub columns: usize,
    pub blocks: usize,
    pub tile_bytes: usize,
}

impl Layout {
    /// The layout with so many groups in each segment.
    pub fn new(codebook: Codebook, groups: [u32; SEGMENTS]) -> Self {
        let packings = (1..=MAX_WIDTH).map(|width| Packing::new(codebook, width)).chain([Packing::LOOSE]);
        let mut layout = Self::default();
        for (packing, groups) in packings.zip(groups).filter(|&(_, groups)| groups > 0) {
            let columns = groups as usize * packing.group_columns();
            layout.segments.push(Segment {
                packing,
                columns: take(&mut layout.columns, columns),
                blocks: take(&mut layout.blocks, columns.div_ceil(BLOCK_COLUMNS)),
                bytes: take(&mut layout.tile_bytes, groups as usize * packing.registers() * REGISTER_BYTES),
            });
        }
        layout
    }
}

/// The next `count` places after `end`, which moves past them.
pub(super) fn take(end: &mut usize, count: usize) -> Range<usize> {
    *end += count;
    *end - count..*end
}

/// What a block reads from a token: a channel and an alpha for each column.
pub(super) struct Gather<'a> {
    /// They lie in the caller's memory, so none can be trusted to be below K.
    pub channels: &'a [u32],
    pub alphas: &'a [f32],
}

impl Gather<'_> {
    /// The block's activations times their alphas, and then zeros.
    #[inline(always)]
    pub fn apply(&self, token: &[f32]) -> [f32; BLOCK_COLUMNS] {
        // A whole block gets its own copy of the loop, with a constant bound.
        match (self.channels.first_chunk::<BLOCK_COLUMNS>(), self.alphas.first_chunk::<BLOCK_COLUMNS>()) {
            (Some(channels), Some(alphas)) => Self::products(channels, alphas, token),
            _ => Self::products(self.channels, self.alphas, token),
        }
    }

    #[inline(always)]
    fn products(channels: &[u32], alphas: &[f32], token: &[f32]) -> [f32; BLOCK_COLUMNS] {
        let mut values = [0.0; BLOCK_COLUMNS];
        let Some(last) = token.len().checked_sub(1) else { return values };
        for ((value, &channel), alpha) in values.iter_mut().zip(channels).zip(alphas) {
            // SAFETY: the index is at most `last`, which is within `token`.
            *value = alpha * unsafe { token.get_unchecked(channel.min(last as u32) as usize) };
        }
        values
    }
}
