//! Turns a layer's columns and bit planes into the gathers and registers of [`layout`](super::layout).

use std::ops::Range;

use super::decode::unroll;
use super::kernel::Isa;
use super::layout::{BLOCK_COLUMNS, Packing, REGISTER_BYTES, SEGMENTS};
use super::simd::{Job, Simd};
use crate::format::TILE;
use crate::format::layer::{Column, TilePlanes};
use crate::threads::pool;
use crate::threads::shared::SharedSlice;
use crate::{Codebook, PackedLayer};

/// The least bytes of codes that are worth another thread.
const BYTES_PER_THREAD: usize = 24 << 10;

/// For one register, the stored plane that each bit of each of its four columns comes from.
type Sources = [[u32; 4]; 8];

/// Where each column of a layer goes.
#[derive(Debug)]
pub(super) struct Arrangement {
    codebook: Codebook,
    /// How many groups each segment has.
    pub groups: [u32; SEGMENTS],
    /// For each block, its channels and then the bits of its alphas.
    pub gathers: Vec<u32>,
    /// One for each register of a tile, up to those of the loose columns.
    sources: Vec<Sources>,
    /// The places among those of the registers that [`Packing::may_rotate`].
    rotatable: Range<usize>,
    digits: Vec<Digit>,
}

impl Arrangement {
    pub fn new(layer: &PackedLayer) -> Self {
        let codebook = layer.codebook();
        let mut this =
            Self { codebook, groups: [0; SEGMENTS], gathers: vec![], sources: vec![], rotatable: 0..0, digits: vec![] };
        for (width, mut columns) in layer.columns_by_width() {
            let packing = Packing::new(codebook, width);
            let whole = columns.len() - columns.len() % packing.group_columns();
            let digits: Vec<Digit> = columns[whole..].iter().flat_map(|&column| Digit::all(codebook, column)).collect();
            if digits.len() * Packing::LOOSE.width < packing.group_columns() * width {
                this.digits.extend(digits);
                columns.truncate(whole);
            }
            this.add_sources(packing, &columns);
            let reads: Vec<_> = columns.iter().map(|column| (column.channel, column.alpha.value())).collect();
            this.groups[width - 1] = this.add_gathers(packing, reads);
        }
        let reads = this.digits.iter().map(|digit| (digit.column.channel, digit.alpha())).collect();
        this.groups[SEGMENTS - 1] = this.add_gathers(Packing::LOOSE, reads);
        this
    }

    fn add_sources(&mut self, packing: Packing, columns: &[Column]) {
        let (contents, first) = (packing.contents(), self.sources.len());
        for group in columns.chunks(packing.group_columns()) {
            let plane_of = |column: usize, plane| group.get(column).map_or(0, |c| c.first_plane + plane as u32);
            self.sources.extend(contents.iter().map(|register| {
                register.map(|(slot, plane)| std::array::from_fn(|column| plane_of(4 * slot + column, plane)))
            }));
        }
        if packing.may_rotate() {
            self.rotatable = first..self.sources.len();
        }
    }

    /// Takes a channel and an alpha for each column of a segment, and returns its number of groups.
    fn add_gathers(&mut self, packing: Packing, mut reads: Vec<(u32, f64)>) -> u32 {
        let groups = reads.len().div_ceil(packing.group_columns());
        reads.resize(groups * packing.group_columns(), (0, 0.0));
        for block in reads.chunks(BLOCK_COLUMNS) {
            self.gathers.extend(block.iter().map(|&(channel, _)| channel));
            self.gathers.extend(block.iter().map(|&(_, alpha)| (alpha as f32).to_bits()));
        }
        groups as u32
    }

    /// Fills `codes` with all the tiles of the layer that this was made for.
    pub fn write_codes(&self, layer: &PackedLayer, isa: Isa, codes: &mut [u8]) {
        let (tile_bytes, threads) = (codes.len() / layer.tiles(), codes.len() / BYTES_PER_THREAD);
        let (shared, mut sources) = (SharedSlice::new(codes), self.sources.clone());
        isa.run(RotateNibbles(&mut sources[self.rotatable.clone()]));
        pool::for_ranges(layer.tiles(), threads, &|tiles| {
            for tile in tiles {
                // SAFETY: the pool gives each tile to one thread, and tiles do not overlap.
                let target = unsafe { shared.part(tile * tile_bytes..(tile + 1) * tile_bytes) };
                isa.run(RepackTile { arrangement: self, sources: &sources, planes: layer.tile(tile), target });
            }
        });
    }
}

/// One byte of a loose column's levels.
///
/// The levels are first scaled to fill 16 bits, because columns of all widths share the block's activation scale.
/// Those of up to 7 bits and a sign then have only a high digit.
#[derive(Clone, Copy, Debug)]
struct Digit {
    column: Column,
    /// The scaling, as a shift.
    up: u32,
    /// The place of the digit's lowest bit among the 16.
    down: u32,
}

impl Digit {
    const HIGH: u32 = 8;
    /// The low digit has no sign, so it gives up its lowest bit, which the scaling has cleared.
    const LOW: u32 = 1;

    fn all(codebook: Codebook, column: Column) -> impl Iterator<Item = Self> {
        let up = (codebook.max_level(column.width.into()) as i16).leading_zeros() - 1;
        let places = [Self::HIGH].into_iter().chain((up < Self::HIGH).then_some(Self::LOW));
        places.map(move |down| Self { column, up, down })
    }

    fn alpha(&self) -> f64 {
        self.column.alpha.value() * f64::from(1 << self.down) / f64::from(Packing::LOOSE.gain() << self.up)
    }

    /// The digit at each position of a tile, plus 128.
    #[inline(always)]
    fn bytes(&self, codebook: Codebook, planes: TilePlanes<'_>) -> [u8; TILE] {
        let levels = codebook.decode(&planes.planes(&self.column)[..self.column.width.into()]);
        let mask = if self.down == Self::LOW { 0xff } else { -1 };
        let mut bytes = [0; TILE];
        for (byte, level) in bytes.iter_mut().zip(levels) {
            *byte = (((level << self.up & mask) >> self.down) + 128) as u8;
        }
        bytes
    }
}

/// Moves the path bit to the top of each nibble, if the instruction set wants it there.
struct RotateNibbles<'a>(&'a mut [Sources]);

impl Job for RotateNibbles<'_> {
    #[inline(always)]
    fn run<S: Simd>(self, _: S) {
        if S::ROTATES_NIBBLES {
            self.0.as_flattened_mut().chunks_exact_mut(4).for_each(|nibble| nibble.rotate_left(1));
        }
    }
}

struct RepackTile<'a> {
    arrangement: &'a Arrangement,
    /// The arrangement's, for this instruction set.
    sources: &'a [Sources],
    planes: TilePlanes<'a>,
    target: &'a mut [u8],
}

impl Job for RepackTile<'_> {
    #[inline(always)]
    fn run<S: Simd>(self, _: S) {
        let (Arrangement { codebook, digits, .. }, sources) = (self.arrangement, self.sources);
        let (registers, loose) = self.target.as_chunks_mut::<REGISTER_BYTES>().0.split_at_mut(sources.len());
        for (register, sources) in registers.iter_mut().zip(sources) {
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
            unroll!(row in [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15] below S::ROWS => {
                for lane in 0..S::LANES {
                    let position = S::ROWS * lane + row;
                    lanes[row * S::LANES + lane] = quads[position % 8][position / 8];
                }
            });
        }

        for (register, digits) in loose.iter_mut().zip(digits.chunks(4)) {
            register.fill(0);
            for (place, digit) in digits.iter().enumerate() {
                let bytes = digit.bytes(*codebook, self.planes);
                for index in 0..TILE {
                    register[4 * index + place] = bytes[S::position(index)];
                }
            }
        }
    }
}

/// Within every byte, exchanges bit `k` of row `b` with bit `b` of row `k`.
#[inline(always)]
fn transpose_bits(rows: &mut [[u64; 4]; 8]) {
    unroll!(step in [0, 1, 2] below 3 => {
        let (distance, mask) = (1 << step, u64::from_ne_bytes([[0x55, 0x33, 0x0f][step]; 8]));
        unroll!(pair in [0, 1, 2, 3] below 4 => {
            let low = pair / distance * 2 * distance + pair % distance;
            for column in 0..4 {
                let moved = (rows[low][column] >> distance ^ rows[low + distance][column]) & mask;
                rows[low + distance][column] ^= moved;
                rows[low][column] ^= moved << distance;
            }
        });
    });
}
