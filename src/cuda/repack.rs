//! Lays layers out as the kernels read them: columns sorted into steps, their tables, and then the codes.

use std::collections::BTreeMap;

use super::abi::*;
use super::layout::{Layout, Shape};
use super::pack::{Packer, step_bytes, unit_exponent};
use crate::format::layer::{Alpha, Column};
use crate::format::{MAX_WIDTH, TILE};
use crate::threads::pool;
use crate::threads::shared::SharedSlice;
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
    layers.iter().try_for_each(|layer| layer.ensure_intact())?;
    let arrangements: Vec<_> = layers.iter().map(|layer| Arrangement::new(layer)).collect();
    Ok((Layout::new(arrangements.iter().map(|arrangement| arrangement.shape).collect())?, arrangements))
}

/// One or two groups of one width.
struct Step {
    width: usize,
    columns: Vec<Column>,
    first_byte: usize,
    bytes: usize,
}

impl Step {
    /// Its `WsStep`.
    fn words(&self) -> [u32; 2] {
        [self.first_byte as u32, (self.bytes + self.width) as u32]
    }
}

/// Where each column of a layer goes.
pub(super) struct Arrangement<'a> {
    layer: &'a PackedLayer,
    pub shape: Shape,
    steps: Vec<Step>,
    /// Each `WsPiece` as its four words, after the place in `WsLayer::strips` that it belongs to.
    pieces: Vec<(u32, [u32; 4])>,
}

impl<'a> Arrangement<'a> {
    pub fn new(layer: &'a PackedLayer) -> Self {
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
            tile_bytes: steps.iter().map(|step| step.bytes).sum::<usize>() as u32,
        };
        Self { layer, shape, steps, pieces }
    }

    /// Fills an image of zeros.
    pub fn write(&self, mut image: &mut [u8]) {
        let (columns, alpha_unit) = self.column_table();
        let factors = self.layer.output_factors().map(|factor| ((factor * alpha_unit) as f32).to_bits());
        let strips = 0..=self.shape.in_features.div_ceil(WS_STRIP) * self.shape.copies;
        let tables: [Vec<u32>; 5] = [
            self.steps.iter().flat_map(Step::words).collect(),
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
                for step in self.steps.iter().filter(|step| step.width > 0) {
                    let target = &mut target[step.first_byte..][..step.bytes];
                    packers[step.width - 1].pack(self.layer.tile(tile), &step.columns, target);
                }
            }
        });
    }
}

/// Cuts the columns of each width into steps, and merges those in the order of their middle channels.
fn steps_of(layer: &PackedLayer) -> Vec<Step> {
    let mut steps = Vec::new();
    for width in 0..=MAX_WIDTH {
        let columns: Vec<_> =
            layer.columns().iter().filter(|column| usize::from(column.width) == width).copied().collect();
        let size = if width <= WS_NARROW_WIDTH as usize { STEP_COLUMNS } else { GROUP };
        let step = |columns: &[Column]| {
            let bytes = step_bytes(layer.codebook(), width, columns.len());
            Step { width, columns: columns.to_vec(), first_byte: 0, bytes }
        };
        steps.extend(columns.chunks(size).map(step));
    }
    steps.sort_by_key(|step| step.columns[step.columns.len() / 2].channel);

    let mut first_byte = 0;
    for step in &mut steps {
        step.first_byte = first_byte;
        first_byte += step.bytes;
    }
    steps
}

fn pieces_of(steps: &[Step], copies: u32) -> Vec<(u32, [u32; 4])> {
    let place = |column: &Column| column.channel / WS_STRIP * copies + u32::from(column.copy);
    let mut pieces = Vec::new();
    for (index, step) in (0..).zip(steps).filter(|(_, step)| step.width > 0) {
        let mut masks = BTreeMap::<u32, u32>::new();
        for (bit, column) in step.columns.iter().enumerate() {
            *masks.entry(place(column)).or_default() |= 1 << bit;
        }
        let [first_byte, bytes_and_width] = step.words();
        pieces.extend(masks.into_iter().map(|(place, mask)| (place, [first_byte, bytes_and_width, index, mask])));
    }
    pieces.sort_by_key(|&(place, _)| place);
    pieces
}
