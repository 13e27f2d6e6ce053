//! A packed layer in its device-neutral layout.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use half::f16;

use super::header::Header;
use super::origin::Origin;
use super::{Codebook, MAX_WIDTH, TILE, rotation};

/// One linear layer, N outputs by K inputs, as packed codes and scales.
///
/// It stands for `y = row_scale ⊙ unrotate(Z · (alpha ⊙ x))`. A value of this type has been validated, is
/// immutable and is cheap to clone. To multiply by it, hand it to a backend such as
/// [`CpuLayer`](crate::cpu::CpuLayer).
#[derive(Clone)]
pub struct PackedLayer {
    pub(super) header: Header,
    pub(super) columns: Arc<[Column]>,
    /// The stored record, checksum included.
    pub(super) record: Bytes,
    /// The file that the record is mapped from, and the checksum that it had there.
    pub(super) origin: Option<(Arc<Origin>, u32)>,
}

/// One column of codes. A channel has one column, or several whose values add up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Column {
    pub channel: u32,
    /// How many earlier columns its channel has.
    pub copy: u8,
    pub width: u8,
    pub alpha: Alpha,
    /// The place of its first bit plane among those of a tile.
    pub first_plane: u32,
}

/// A column's step, relative to the layer's scale: `2^(-code / 32)`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Alpha(pub u16);

impl Alpha {
    pub const PER_OCTAVE: f64 = 32.0;
    pub const MAX_CODE: u16 = 2047;

    pub fn value(self) -> f64 {
        (-f64::from(self.0) / Self::PER_OCTAVE).exp2()
    }
}

/// An output's scale, relative to the layer's: `2^(-code / 8)`, or zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RowScale(pub u8);

impl RowScale {
    pub const PER_OCTAVE: f64 = 8.0;
    pub const ZERO: Self = Self(u8::MAX);

    pub fn value(self) -> f64 {
        if self == Self::ZERO { 0.0 } else { (-f64::from(self.0) / Self::PER_OCTAVE).exp2() }
    }
}

impl PackedLayer {
    /// N, the number of outputs.
    pub fn out_features(&self) -> usize {
        self.header.out_features
    }

    /// K, the number of input channels.
    pub fn in_features(&self) -> usize {
        self.header.in_features
    }

    /// The codebook of every column.
    pub fn codebook(&self) -> Codebook {
        self.header.codebook
    }

    /// The layer as it is stored; [`PackedLayer::from_bytes`] reads it back.
    pub fn as_bytes(&self) -> &[u8] {
        &self.record
    }

    /// Stored bits per weight, with scales, header and padding counted.
    pub fn bits_per_weight(&self) -> f64 {
        8.0 * self.record.len() as f64 / (self.out_features() as f64 * self.in_features() as f64)
    }

    /// The code bits that each input channel spends on a weight.
    pub fn channel_widths(&self) -> Vec<u8> {
        let mut widths = vec![0; self.in_features()];
        for column in self.columns() {
            widths[column.channel as usize] += column.width;
        }
        widths
    }

    /// Whether the dense weights can be rounded to f16 with its full precision: none can overflow, and those of no
    /// channel are typically subnormal. It is for the Python package, and not part of the stable API.
    #[doc(hidden)]
    pub fn fits_f16(&self) -> bool {
        let mut peaks = vec![0.0; self.in_features()];
        for column in self.columns().iter().filter(|column| column.width > 0) {
            let level = self.codebook().max_level(column.width.into());
            peaks[column.channel as usize] += column.alpha.value() * f64::from(level);
        }
        let largest_factor = self.output_factors().map(f64::abs).fold(0.0, f64::max);
        let mean_square = self.output_factors().map(|factor| factor * factor).sum::<f64>() / self.out_features() as f64;

        // A weight sums a tile of levels, which are typically above a quarter of their peak.
        let (most, typical) = (largest_factor * TILE as f64, (mean_square * TILE as f64).sqrt() / 4.0);
        let fits = |peak: f64| peak * most <= f16::MAX.to_f64() && peak * typical >= f16::MIN_POSITIVE.to_f64();
        peaks.into_iter().filter(|&peak| peak > 0.0).all(fits)
    }

    pub(crate) fn columns(&self) -> &[Column] {
        &self.columns
    }

    /// The columns of each width that has any, narrowest first, without those of width 0.
    pub(crate) fn columns_by_width(&self) -> Vec<(usize, Vec<Column>)> {
        let mut classes = vec![Vec::new(); MAX_WIDTH + 1];
        for &column in self.columns() {
            classes[usize::from(column.width)].push(column);
        }
        classes.into_iter().enumerate().filter(|(width, columns)| *width > 0 && !columns.is_empty()).collect()
    }

    pub(crate) fn tiles(&self) -> usize {
        self.header.tiles()
    }

    /// The position of output 0 in the first tile. Only a slice has one above zero.
    pub(crate) fn first_row(&self) -> usize {
        self.header.first_row
    }

    /// The bit planes of one tile.
    pub(crate) fn tile(&self, tile: usize) -> TilePlanes<'_> {
        TilePlanes(self.record[self.header.tile_bytes(tile)].as_chunks().0)
    }

    pub(super) fn row_scales(&self) -> &[u8] {
        &self.record[self.header.row_scale_bytes()]
    }

    /// What each output is multiplied by after [`rotation::hadamard`].
    pub(crate) fn output_factors(&self) -> impl Iterator<Item = f64> + '_ {
        let scales: [f64; 256] = std::array::from_fn(|code| RowScale(code as u8).value());
        self.row_scales().iter().zip(self.first_row()..).map(move |(&code, row)| {
            f64::from(self.header.scale) * scales[usize::from(code)] * rotation::signed_norm(row)
        })
    }
}

/// The outputs that lie in `tile`, and the position of the first of them there.
pub(crate) fn outputs_of_tile(tile: usize, first_row: usize, out_features: usize) -> (Range<usize>, usize) {
    let start = (tile * TILE).max(first_row);
    let end = ((tile + 1) * TILE).min(first_row + out_features);
    (start - first_row..end - first_row, start % TILE)
}

/// The bit planes of one tile. Bit `t` of a plane belongs to position `t`.
#[derive(Clone, Copy)]
pub(crate) struct TilePlanes<'a>(&'a [[u8; 8]]);

impl TilePlanes<'_> {
    /// A plane by its place in the tile.
    #[inline(always)]
    pub fn at(self, index: usize) -> u64 {
        u64::from_le_bytes(self.0[index])
    }

    /// Plane `bit` of a column.
    #[inline(always)]
    pub fn plane(self, column: &Column, bit: usize) -> u64 {
        self.at(column.first_plane as usize + bit)
    }

    /// All planes of a column, then zeros.
    pub fn planes(self, column: &Column) -> [u64; MAX_WIDTH] {
        std::array::from_fn(|bit| if bit < usize::from(column.width) { self.plane(column, bit) } else { 0 })
    }
}

impl PartialEq for PackedLayer {
    fn eq(&self, other: &Self) -> bool {
        self.record == other.record
    }
}

impl fmt::Debug for PackedLayer {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("PackedLayer")
            .field("out_features", &self.out_features())
            .field("in_features", &self.in_features())
            .field("codebook", &self.codebook())
            .field("bits_per_weight", &self.bits_per_weight())
            .finish()
    }
}
