//! How the CPU kernels keep codes in memory.
//!
//! Columns are sorted by width and cut into blocks. A tile holds its blocks one after another, a block its
//! groups, and a group its registers, each as [`Simd::ROWS`](super::simd::Simd::ROWS) vectors. A byte of a vector
//! belongs to one output and to one of four columns, and a group's *slots* are its sets of four columns.
//!
//! A code is split into fields of 1, 2, 4 or 8 bits, so that no field straddles a byte. A field that takes `n`
//! registers keeps slot `r + n·p` in place `p` of register `r`.

use crate::format::layer::Column;
use crate::format::{MAX_WIDTH, TILE};
use crate::{Codebook, PackedLayer};

/// Columns that share an activation scale. Short enough that one huge activation costs the others little precision.
pub(super) const BLOCK_COLUMNS: usize = 128;
/// The most slots in a group.
pub(super) const MAX_SLOTS: usize = 8;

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
    /// The other fields, of 1, 2, 4 and 8 bits. The widest has the lowest planes.
    pub rest: [Field; 4],
}

impl Packing {
    pub const fn new(codebook: Codebook, width: usize) -> Self {
        let narrowest = 1 << width.trailing_zeros();
        let path_bits = match codebook {
            Codebook::Int => 0,
            Codebook::Trellis if Self::fits_bytes(codebook, width) => narrowest,
            Codebook::Trellis => 1,
        };
        let slots = 8 / if path_bits > 0 { path_bits } else { narrowest };
        let path = Field { bits: path_bits, first_plane: 0, first_register: 0 };
        let mut rest = [Field { bits: 0, ..path }; 4];
        let (mut size, mut plane) = (rest.len(), path_bits);
        while size > 0 {
            size -= 1;
            let bits = (width - path_bits) & 1 << size;
            rest[size] = Field { bits, first_plane: plane, first_register: plane * slots / 8 };
            plane += bits;
        }
        Self { codebook, width, slots, path, rest }
    }

    /// Whether the decoder gives one unsigned byte per weight. Otherwise it gives the level in 16 bits.
    pub const fn fits_bytes(codebook: Codebook, width: usize) -> bool {
        matches!(codebook, Codebook::Int) || codebook.max_level(width) < 128
    }

    pub const fn in_bytes(&self) -> bool {
        Self::fits_bytes(self.codebook, self.width)
    }

    /// A level is `gain · (decoded - max_decoded / 2)` for bytes, and the decoded value itself for 16 bits.
    pub const fn gain(&self) -> i32 {
        if matches!(self.codebook, Codebook::Int) { 2 } else { 1 }
    }

    pub const fn max_decoded(&self) -> i32 {
        let level = self.codebook.max_level(self.width);
        if self.in_bytes() { 2 * level / self.gain() } else { level }
    }

    pub const fn registers(&self) -> usize {
        self.slots * self.width / 8
    }

    pub const fn group_columns(&self) -> usize {
        4 * self.slots
    }

    /// For each register of a group and each bit of its bytes, the slot and the plane that are kept there.
    fn contents(&self) -> Vec<[(usize, usize); 8]> {
        let mut registers = vec![[(0, 0); 8]; self.registers()];
        for field in self.rest.into_iter().chain([self.path]) {
            let count = field.bits * self.slots / 8;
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

/// Up to [`BLOCK_COLUMNS`] columns of one width. Padding columns have an alpha of zero.
#[derive(Debug)]
pub(super) struct Block {
    pub width: usize,
    /// Where its codes are within a tile.
    pub bytes: std::ops::Range<usize>,
}

/// What a block reads from a token.
#[derive(Debug)]
pub(super) struct Gather {
    pub channels: [u32; BLOCK_COLUMNS],
    pub alphas: [f32; BLOCK_COLUMNS],
}

/// The arrangement of one layer, which is the same for all of its tiles.
#[derive(Debug)]
pub(super) struct Layout {
    pub codebook: Codebook,
    pub packings: [Packing; MAX_WIDTH],
    pub blocks: Vec<Block>,
    pub gathers: Vec<Gather>,
    pub tile_bytes: usize,
}

/// For one register, the stored plane that each bit of each of its four columns comes from.
pub(super) type Sources = [[u32; 4]; 8];

impl Layout {
    /// The layout, and the sources of every register of a tile.
    pub fn new(layer: &PackedLayer) -> (Self, Vec<Sources>) {
        let codebook = layer.codebook();
        let packings = std::array::from_fn(|index| Packing::new(codebook, index + 1));
        let mut layout = Self { codebook, packings, blocks: Vec::new(), gathers: Vec::new(), tile_bytes: 0 };
        let mut sources = Vec::new();
        for (width, class) in layer.columns_by_width() {
            let packing = layout.packings[width - 1];
            let contents = packing.contents();
            for columns in class.chunks(BLOCK_COLUMNS) {
                for group in columns.chunks(packing.group_columns()) {
                    let plane_of = |column: usize, plane| group.get(column).map_or(0, |c| c.first_plane + plane as u32);
                    sources.extend(contents.iter().map(|register| {
                        register.map(|(slot, plane)| std::array::from_fn(|column| plane_of(4 * slot + column, plane)))
                    }));
                }
                let end = sources.len() * REGISTER_BYTES;
                layout.blocks.push(Block { width, bytes: layout.tile_bytes..end });
                layout.gathers.push(Gather::new(columns));
                layout.tile_bytes = end;
            }
        }
        (layout, sources)
    }
}

impl Gather {
    fn new(columns: &[Column]) -> Self {
        Self {
            channels: std::array::from_fn(|i| columns.get(i).map_or(0, |column| column.channel)),
            alphas: std::array::from_fn(|i| columns.get(i).map_or(0.0, |column| column.alpha.value() as f32)),
        }
    }
}
