//! Cutting a layer along either axis, as tensor parallelism does. No code is changed.

use std::ops::Range;

use super::TILE;
use super::layer::{PackedLayer, RowScale};
use super::record::Outline;
use crate::Result;
use crate::error::ensure;

impl PackedLayer {
    /// The layer that computes only these outputs. The slices' results concatenate to the whole layer's.
    ///
    /// Any range works. One that cuts through a tile of 64 outputs keeps that whole tile's codes.
    pub fn slice_outputs(&self, outputs: Range<usize>) -> Result<Self> {
        ensure_within(&outputs, self.out_features(), "outputs")?;
        self.cut(outputs, 0..self.in_features())
    }

    /// The layer that reads only these input channels. The slices' results add up to the whole layer's.
    pub fn slice_inputs(&self, inputs: Range<usize>) -> Result<Self> {
        ensure_within(&inputs, self.in_features(), "inputs")?;
        self.cut(0..self.out_features(), inputs)
    }

    fn cut(&self, outputs: Range<usize>, inputs: Range<usize>) -> Result<Self> {
        self.ensure_intact()?;
        let first_of = |channel: usize| self.columns().partition_point(|column| (column.channel as usize) < channel);
        let columns = &self.columns()[first_of(inputs.start)..first_of(inputs.end)];
        let start = self.first_row() + outputs.start;
        let outline = Outline {
            codebook: self.codebook(),
            first_row: start % TILE,
            scale: self.header.scale,
            columns: columns.iter().map(|c| (c.channel as usize - inputs.start, c.width, c.alpha)).collect(),
            row_scales: self.row_scales()[outputs].iter().map(|&code| RowScale(code)).collect(),
        };
        let tiles: Vec<_> = (start / TILE..self.tiles()).map(|tile| self.tile(tile)).collect();
        Self::assemble(&outline, |tile, column, bit| tiles[tile].plane(&columns[column], bit))
    }
}

fn ensure_within(range: &Range<usize>, count: usize, axis: &str) -> Result<()> {
    ensure!(
        range.start < range.end && range.end <= count,
        InvalidInput,
        "{range:?} is not a non-empty range within the layer's {count} {axis}"
    );
    Ok(())
}
