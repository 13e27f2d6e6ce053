//! The calls on an image, whoever owns its memory.

use std::borrow::Cow;

use super::call::Call;
use super::expand::Expander;
use super::image::{self, Part, Weights};
use super::{sweep, transposed};
use crate::error::ensure;
use crate::format::TILE;
use crate::threads::pool;
use crate::threads::shared::SharedSlice;
use crate::{Batch, Element, Result};

/// The least weights to decode that are worth another thread.
const WEIGHTS_PER_THREAD: usize = 1 << 18;

/// The layers of an image that a [`Repacker`](super::Repacker) wrote, as one layer with their outputs side by side.
///
/// It multiplies as a [`CpuLayer`](super::CpuLayer) does, and is cheap enough to make for every call. Other bytes
/// than an image's give an error or wrong numbers, and never an access out of bounds.
#[derive(Clone)]
pub struct CpuView<'a> {
    parts: Cow<'a, [Part]>,
    image: &'a [u8],
}

impl<'a> CpuView<'a> {
    /// Checks the image's alignment, headers and size.
    pub fn new(image: &'a [u8]) -> Result<Self> {
        Ok(Self { parts: image::parse(image)?.into(), image })
    }

    pub(super) fn of_parts(parts: &'a [Part], image: &'a [u8]) -> Self {
        Self { parts: parts.into(), image }
    }

    /// N, the outputs of all the layers.
    pub fn out_features(&self) -> usize {
        self.parts.iter().map(|part| part.out_features).sum()
    }

    /// K, the number of input channels.
    pub fn in_features(&self) -> usize {
        self.parts[0].in_features
    }

    /// As [`CpuLayer::matmul_batch`](super::CpuLayer::matmul_batch).
    pub fn matmul_batch<X: Element, Y: Element>(
        &self,
        batch: Batch,
        x: &[X],
        bias: Option<&[f32]>,
        y: &mut [Y],
    ) -> Result<()> {
        let strides = batch.resolve(self.out_features(), self.in_features())?;
        strides.ensure_fits(x.len(), bias.map(<[f32]>::len), y.len())?;
        let y = SharedSlice::new(y);
        let call = Call {
            first_token: 0,
            first_output: 0,
            tokens: strides.tokens,
            bits: batch.activations,
            bias,
            read: &|token, row| X::widen(&x[token * strides.x_stride..][..row.len()], row),
            write: &|token, first, values| {
                let start = token * strides.y_stride + first;
                // SAFETY: only `Call::store` calls this, and its callers keep their outputs apart. Rows do not
                // overlap, because `resolve` checked the stride.
                Y::narrow(values, unsafe { y.part(start..start + values.len()) });
            },
        };
        sweep::multiply(self.products(call));
        Ok(())
    }

    /// As [`CpuLayer::matmul_transposed`](super::CpuLayer::matmul_transposed).
    pub fn matmul_transposed<X: Element, Y: Element>(&self, gradient: &[X], of_x: &mut [Y]) -> Result<()> {
        let (n, k) = (self.out_features(), self.in_features());
        let (tokens, length) = (gradient.len() / n, gradient.len());
        ensure!(
            length.is_multiple_of(n),
            InvalidInput,
            "the gradient has {length} values, which is not rows of N = {n}"
        );
        self.ensure_holds(tokens, of_x.len())?;
        let (each, mut totals) = (tokens.div_ceil(tokens.div_ceil(transposed::PASS_TOKENS).max(1)).max(1), Vec::new());
        for (gradient, of_x) in gradient.chunks(each * n).zip(of_x.chunks_mut(each * k)) {
            totals.clear();
            totals.resize(of_x.len(), 0.0);
            for (first, part) in self.placed_parts() {
                let read = |token: usize, row: &mut [f32]| X::widen(&gradient[token * n + first..][..row.len()], row);
                transposed::add_product(&part.weights(self.image), &read, &mut totals);
            }
            Y::narrow(&totals, of_x);
        }
        Ok(())
    }

    /// Each layer's share of a call.
    pub(super) fn products<'b>(&'b self, call: Call<'b>) -> impl Iterator<Item = (Weights<'b>, Call<'b>)> {
        self.placed_parts().map(move |(first_output, part)| (part.weights(self.image), Call { first_output, ..call }))
    }

    /// As [`CpuLayer::lookup`](super::CpuLayer::lookup).
    pub fn lookup<Y: Element>(&self, rows: &[u32], y: &mut [Y]) -> Result<()> {
        let (n, k) = (self.out_features(), self.in_features());
        self.ensure_holds(rows.len(), y.len())?;
        for &row in rows {
            ensure!((row as usize) < n, InvalidInput, "there is no row {row} in a layer of {n} rows");
        }
        let mut order: Vec<usize> = (0..rows.len()).collect();
        order.sort_unstable_by_key(|&index| rows[index]);
        let mut distinct: Vec<usize> = order.iter().map(|&index| rows[index] as usize).collect();
        distinct.dedup();
        let y = SharedSlice::new(y);
        self.expand(&distinct, &|row, values| {
            let from = order.partition_point(|&index| (rows[index] as usize) < row);
            for &index in order[from..].iter().take_while(|&&index| rows[index] as usize == row) {
                // SAFETY: `expand` gives each row once, and an index asks for one row.
                Y::narrow(values, unsafe { y.part(index * k..(index + 1) * k) });
            }
        });
        Ok(())
    }

    /// Writes the dense weights, [N, K] in row-major order.
    pub fn dequantize<Y: Element>(&self, dense: &mut [Y]) -> Result<()> {
        let (n, k) = (self.out_features(), self.in_features());
        self.ensure_holds(n, dense.len())?;
        let dense = SharedSlice::new(dense);
        self.expand(&Vec::from_iter(0..n), &|row, values| {
            // SAFETY: `expand` gives each row once.
            Y::narrow(values, unsafe { dense.part(row * k..(row + 1) * k) })
        });
        Ok(())
    }

    /// Gives `emit` each of `rows`, which must ascend, on any thread.
    fn expand(&self, rows: &[usize], emit: &(dyn Fn(usize, &[f32]) + Sync)) {
        for (first, part) in self.placed_parts() {
            let own = rows.iter().filter_map(|row| row.checked_sub(first)).take_while(|&row| row < part.out_features);
            let weights = match part.weights(self.image) {
                Weights::Repacked(weights) => weights,
                Weights::Dense(weights) => {
                    own.for_each(|row| emit(first + row, weights.row(row)));
                    continue;
                }
            };
            let (own, tile_of) = (Vec::from_iter(own), |row: &usize| (weights.first_row + row) / TILE);
            let tiles = Vec::from_iter(own.chunk_by(|a, b| tile_of(a) == tile_of(b)));
            pool::for_ranges(tiles.len(), tiles.len() * TILE * part.in_features / WEIGHTS_PER_THREAD, &|share| {
                let mut expander = Expander::new();
                for rows in &tiles[share] {
                    expander.expand(&weights, rows, &|row, values| emit(first + row, values));
                }
            });
        }
    }

    fn ensure_holds(&self, rows: usize, length: usize) -> Result<()> {
        let k = self.in_features();
        let fits = rows.checked_mul(k) == Some(length);
        ensure!(fits, InvalidInput, "the output has {length} values, which is not {rows} rows of K = {k}");
        Ok(())
    }

    /// Each layer, with the place of its first output.
    fn placed_parts(&self) -> impl Iterator<Item = (usize, &Part)> {
        self.parts.iter().scan(0, |next, part| Some((std::mem::replace(next, *next + part.out_features), part)))
    }
}

impl std::fmt::Debug for CpuView<'_> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("CpuView").field("parts", &self.parts).finish_non_exhaustive()
    }
}
