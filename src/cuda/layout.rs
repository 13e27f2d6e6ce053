//! What the host must know of repacked layers: their sizes, and from those the place of everything in their image.

use super::abi::*;
use crate::error::{ensure, error};
use crate::{Codebook, PackedLayer, Result};

/// A cache line. Every table starts on one.
pub(super) const ALIGNMENT: usize = 128;
/// Changes with the image's layout, so that words kept from another release are refused.
const REVISION: u32 = u32::from_le_bytes(*b"WSG2");
const SHAPE_WORDS: usize = 8;

/// Describes an image that [`repack`](super::repack) made, of one layer or of several that share an input.
///
/// Images and layouts are not a storage format: they hold only for the release that made them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Layout {
    pub(super) shapes: Vec<Shape>,
}

/// The sizes of one repacked layer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Shape {
    pub codebook: Codebook,
    pub out_features: u32,
    pub in_features: u32,
    pub first_row: u32,
    pub copies: u32,
    pub steps: u32,
    pub pieces: u32,
    pub tile_bytes: u32,
}

/// A repacked layer at its addresses.
#[derive(Clone, Copy, Debug)]
pub(super) struct Part {
    pub codebook: Codebook,
    pub layer: WsLayer,
}

impl Layout {
    pub(super) fn new(shapes: Vec<Shape>) -> Result<Self> {
        let first = shapes.first().ok_or_else(|| error!(InvalidInput, "a group needs at least one layer"))?.in_features;
        for (index, shape) in shapes.iter().enumerate() {
            let own = shape.in_features;
            ensure!(own == first, InvalidInput, "layer {index} of the group has {own} inputs, but layer 0 has {first}");
        }
        let layout = Self { shapes };
        let outputs = layout.out_features();
        ensure!(outputs <= i32::MAX as usize, InvalidInput, "the group has {outputs} outputs, above {}", i32::MAX);
        Ok(layout)
    }

    /// N, the outputs of all the layers, which lie side by side in their order.
    pub fn out_features(&self) -> usize {
        self.shapes.iter().map(|shape| shape.out_features as usize).sum()
    }

    /// K, the number of input channels.
    pub fn in_features(&self) -> usize {
        self.shapes[0].in_features as usize
    }

    /// The length of the image.
    pub fn bytes(&self) -> usize {
        self.shapes.iter().map(Shape::bytes).sum()
    }

    /// The layout as plain numbers, for interfaces that can pass nothing else.
    pub fn to_words(&self) -> Vec<u32> {
        std::iter::once(REVISION).chain(self.shapes.iter().flat_map(Shape::words)).collect()
    }

    /// The inverse of [`Layout::to_words`].
    pub fn from_words(words: &[u32]) -> Result<Self> {
        let read = || {
            let (shapes, rest) = words.strip_prefix(&[REVISION])?.as_chunks();
            shapes.iter().map(Shape::from_words).collect::<Option<Vec<_>>>().filter(|_| rest.is_empty())
        };
        Self::new(read().ok_or_else(|| error!(InvalidInput, "these words are no GPU layout of this release"))?)
    }

    /// The layers of an image that lies whole at `address`.
    pub(super) fn parts_at(&self, mut address: u64) -> Vec<Part> {
        let place = |shape: &Shape| {
            let part = shape.at(address, shape.tiles(), 0);
            address += shape.bytes() as u64;
            part
        };
        self.shapes.iter().map(place).collect()
    }
}

impl Shape {
    pub fn tiles(&self) -> u32 {
        (self.first_row + self.out_features).div_ceil(WS_TILE)
    }

    /// The lengths of the tables, with their padding: steps, columns, factors, strips and pieces. The codes follow.
    pub fn table_bytes(&self) -> [usize; 5] {
        let (steps, strips) = (self.steps as usize, self.in_features.div_ceil(WS_STRIP) as usize);
        [
            steps * size_of::<WsStep>(),
            steps * WS_STEP_COLUMNS as usize * size_of::<u32>(),
            (self.tiles() * WS_TILE) as usize * size_of::<f32>(),
            (strips * self.copies as usize + 1) * size_of::<u32>(),
            self.pieces as usize * size_of::<WsPiece>(),
        ]
        .map(|bytes| bytes.next_multiple_of(ALIGNMENT))
    }

    /// The tables and this many tiles.
    pub fn bytes_before(&self, tile: u32) -> usize {
        self.table_bytes().iter().sum::<usize>() + tile as usize * self.tile_bytes as usize
    }

    pub fn bytes(&self) -> usize {
        self.bytes_before(self.tiles())
    }

    /// The layer with its tables and `head_tiles` at `address`, and its other tiles at `tail`.
    pub fn at(&self, mut address: u64, head_tiles: u32, tail: u64) -> Part {
        let [steps, columns, factors, strips, pieces] = self.table_bytes().map(|bytes| {
            address += bytes as u64;
            address - bytes as u64
        });
        let layer = WsLayer {
            steps,
            columns,
            factors,
            strips,
            pieces,
            head: address,
            tail,
            head_tiles,
            tile_bytes: self.tile_bytes,
            tiles: self.tiles(),
            step_count: self.steps,
            first_row: self.first_row,
            out_features: self.out_features,
            in_features: self.in_features,
            copies: self.copies,
        };
        Part { codebook: self.codebook, layer }
    }

    fn words(&self) -> [u32; SHAPE_WORDS] {
        let Self { codebook, out_features, in_features, first_row, copies, steps, pieces, tile_bytes } = *self;
        [codebook.number().into(), out_features, in_features, first_row, copies, steps, pieces, tile_bytes]
    }

    fn from_words(words: &[u32; SHAPE_WORDS]) -> Option<Self> {
        let [codebook, out_features, in_features, first_row, copies, steps, pieces, tile_bytes] = *words;
        let codebook = *Codebook::ALL.get(codebook as usize)?;
        PackedLayer::ensure_shape(out_features as usize, in_features as usize).ok()?;
        // Each width may end in a step that is not full.
        let most_steps = in_features * PackedLayer::MAX_COPIES as u32 / WS_GROUP + WS_MAX_WIDTH + 1;
        let is_possible = first_row < WS_TILE
            && copies <= PackedLayer::MAX_COPIES as u32
            && (1..=most_steps).contains(&steps)
            && pieces <= steps * WS_STEP_COLUMNS
            && tile_bytes <= steps * WS_SLOT_BYTES
            && tile_bytes % WS_GROUP_BYTES_PER_BIT == 0;
        is_possible.then_some(Self {
            codebook,
            out_features,
            in_features,
            first_row,
            copies,
            steps,
            pieces,
            tile_bytes,
        })
    }
}
