//! Lays layers out as the kernels read them: columns sorted into steps, their tables, and then the codes.

use super::abi::*;
use super::layout::{Layout, Shape};
use super::pack::{Packer, unit_exponent};
use crate::cpu::pool;
use crate::cpu::shared::SharedSlice;
use crate::format::layer::{Alpha, Column};
use crate::format::{MAX_WIDTH, TILE};
use crate::{PackedLayer, Result, memory};

const GROUP: usize = WS_GROUP as usize;
const STEP_COLUMNS: usize = WS_STEP_COLUMNS as usize;
/// The alpha code of padding, and of a column with no codes.
const ZERO_ALPHA: u32 = (1 << WS_ALPHA_BITS) - 1;

const _: () = assert!(WS_TILE as usize == TILE && WS_MAX_WIDTH as usize == MAX_WIDTH);
const _: () = assert!(PackedLayer::MAX_IN_FEATURES <= 1 << (32 - WS_ALPHA_BITS));
const _: () = assert!(WS_ALPHAS_PER_OCTAVE as f64 == Alpha::PER_OCTAVE);
const _: () = assert!(Alpha::MAX_CODE as u32 + WS_ALPHAS_PER_OCTAVE * WS_MAX_WIDTH < ZERO_ALPHA);

/// Repacks layers that share an input into one image, for a stack that keeps weights in its own GPU memory.
///
/// This needs no GPU. The image suits every GPU and holds no addresses, so it can be copied and moved freely.
/// [`CudaLayer::borrowing`](super::CudaLayer::borrowing) multiplies by it.
pub fn repack(layers: &[&PackedLayer]) -> Result<(Layout, Vec<u8>)> {
    let (layout, arrangements) = arrange(layers)?;
    let mut image = memory::zeroed::<u8>(layout.bytes(), "the layer")?;
    let mut start = 0;
    for arrangement in &arrangements {
        let end = start + arrangement.shape.bytes();
        arrangement.write(&mut image[start..end]);
        start = end;
    }
    Ok((layout, image))
}

impl Layout {
    /// The layout that [`repack`] gives these layers, without the work of making their image.
    pub fn of(layers: &[&PackedLayer]) -> Result<Self> {
        arrange(layers).map(|(layout, _)| layout)
    }
}

fn arrange<'a>(layers: &[&'a PackedLayer]) -> Result<(Layout, Vec<Arrangement<'a>>)> {
    let arrangements: Vec<_> = layers.iter().map(|layer| Arrangement::new(layer)).collect();
    Ok((Layout::new(arrangements.iter().map(|arrangement| arrangement.shape).collect())?, arrangements))
}

/// One or two groups of one width.
struct Step {
    width: usize,
    columns: Vec<Column>,
    first_byte: usize,
}

impl Step {
    fn group_bytes(&self) -> usize {
        self.width * WS_GROUP_BYTES_PER_BIT as usize
    }

    fn bytes(&self) -> usize {
        self.columns.len().div_ceil(GROUP) * self.group_bytes()
    }

    /// Each group's first byte in a tile, and its columns. A step of width 0 has none.
    fn groups(&self) -> impl Iterator<Item = (usize, &[Column])> {
        let groups = self.columns.chunks(GROUP).enumerate().filter(|_| self.width > 0);
        groups.map(|(index, columns)| (self.first_byte + index * self.group_bytes(), columns))
    }
}

/// Where each column of a layer goes.
struct Arrangement<'a> {
    layer: &'a PackedLayer,
    shape: Shape,
    steps: Vec<Step>,
    /// Each `WsPiece` as its three words, after the place in `WsLayer::strips` that it belongs to.
    pieces: Vec<(u32, [u32; 3])>,
}

impl<'a> Arrangement<'a> {
    fn new(layer: &'a PackedLayer) -> Self {
        let steps = steps_of(layer);
        let copies = layer.columns().iter().map(|column| u32::from(column.copy) + 1).max().unwrap_or(0);
        let pieces = pieces_of(&steps, copies);
        let shape = Shape {
            codebook: layer.codebook(),
            out_features: layer.out_features() as u32,
            in_features: layer.in_features() as u32,
            first_row: layer.first_row() as u32,
            copies,
            steps: steps.len() as u32,
            pieces: pieces.len() as u32,
            tile_bytes: steps.iter().map(Step::bytes).sum::<usize>() as u32,
        };
        Self { layer, shape, steps, pieces }
    }

    /// Fills an image of zeros.
    fn write(&self, mut image: &mut [u8]) {
        let steps = self.steps.iter().flat_map(|step| [step.first_byte as u32, (step.bytes() + step.width) as u32]);
        let (columns, alpha_unit) = self.column_table();
        let factors = self.layer.output_factors().map(|factor| ((factor * alpha_unit) as f32).to_bits());
        let strips = 0..=self.shape.in_features.div_ceil(WS_STRIP) * self.shape.copies;
        let tables: [Vec<u32>; 5] = [
            steps.collect(),
            columns,
            std::iter::repeat_n(0, self.layer.first_row()).chain(factors).collect(),
            strips.map(|strip| self.pieces.partition_point(|&(own, _)| own < strip) as u32).collect(),
            self.pieces.iter().flat_map(|&(_, words)| words).collect(),
        ];
        for (table, bytes) in tables.iter().zip(self.shape.table_bytes()) {
            image[..size_of_val(&table[..])].copy_from_slice(bytemuck::cast_slice(table));
            image = &mut image[bytes..];
        }
        self.write_codes(image);
    }

    /// `WsLayer::columns`, and the factor taken out of the alphas so that the largest is one.
    fn column_table(&self) -> (Vec<u32>, f64) {
        let per_octave = WS_ALPHAS_PER_OCTAVE as i32;
        let code = |column: &Column| {
            let unit = unit_exponent(self.shape.codebook, column.width);
            (column.width > 0).then(|| i32::from(column.alpha.0) + per_octave * unit)
        };
        let least = self.layer.columns().iter().filter_map(code).min().unwrap_or(0);

        let mut table = vec![ZERO_ALPHA; self.steps.len() * STEP_COLUMNS];
        for (step, entries) in self.steps.iter().zip(table.chunks_mut(STEP_COLUMNS)) {
            for (index, column) in step.columns.iter().enumerate() {
                let alpha = code(column).map_or(ZERO_ALPHA, |code| (code - least) as u32);
                let (group, quarter) = (index / GROUP, index % GROUP / 4);
                entries[8 * quarter + 4 * group + index % 4] = column.channel << WS_ALPHA_BITS | alpha;
            }
        }
        (table, (-f64::from(least) / Alpha::PER_OCTAVE).exp2())
    }

    fn write_codes(&self, codes: &mut [u8]) {
        let packers: Vec<_> = (1..=MAX_WIDTH).map(|width| Packer::new(self.shape.codebook, width)).collect();
        let (tile_bytes, work) = (self.shape.tile_bytes as usize, codes.len() >> 16);
        let shared = SharedSlice::new(codes);
        pool::for_ranges(self.layer.tiles(), work, &|tiles| {
            for tile in tiles {
                // SAFETY: the pool gives each tile to one thread.
                let target = unsafe { shared.part(tile * tile_bytes..(tile + 1) * tile_bytes) };
                for step in &self.steps {
                    for (start, columns) in step.groups() {
                        let group = &mut target[start..start + step.group_bytes()];
                        packers[step.width - 1].pack(self.layer.tile(tile), columns, group);
                    }
                }
            }
        });
    }
}

/// Cuts the columns of each width into steps, and merges those in the order of their middle channels.
fn steps_of(layer: &PackedLayer) -> Vec<Step> {
    let mut steps = Vec::new();
    for width in 0..=MAX_WIDTH {
        let columns: Vec<_> = layer.columns().iter().filter(|column| usize::from(column.width) == width).collect();
        let size = if width <= WS_NARROW_WIDTH as usize { STEP_COLUMNS } else { GROUP };
        let step = |columns: &[&Column]| Step { width, columns: columns.iter().map(|&&c| c).collect(), first_byte: 0 };
        steps.extend(columns.chunks(size).map(step));
    }
    steps.sort_by_key(|step| step.columns[step.columns.len() / 2].channel);

    let mut first_byte = 0;
    for step in &mut steps {
        step.first_byte = first_byte;
        first_byte += step.bytes();
    }
    steps
}

fn pieces_of(steps: &[Step], copies: u32) -> Vec<(u32, [u32; 3])> {
    let place = |column: &Column| column.channel / WS_STRIP * copies + u32::from(column.copy);
    let mut pieces = Vec::new();
    for (index, step) in steps.iter().enumerate() {
        for (group, (first_byte, columns)) in (2 * index..).zip(step.groups()) {
            let mut masks = std::collections::BTreeMap::<u32, u32>::new();
            for (bit, column) in columns.iter().enumerate() {
                *masks.entry(place(column)).or_default() |= 1 << bit;
            }
            let words = |mask: u32| [first_byte as u32, group as u32, step.width as u32 | mask << 16];
            pieces.extend(masks.into_iter().map(|(place, mask)| (place, words(mask))));
        }
    }
    pieces.sort_by_key(|&(place, _)| place);
    pieces
}
