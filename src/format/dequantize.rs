//! The plain decoder: what a packed layer means, in f64.

use super::TILE;
use super::layer::{PackedLayer, outputs_of_tile};
use super::rotation::hadamard;
use crate::threads::pool;
use crate::threads::shared::SharedSlice;
use crate::{Result, memory};

/// So many channels at a time, so that each row of the output is written a cache line at once.
const STRIP: usize = 16;
/// The least weights that are worth another thread.
const WEIGHTS_PER_THREAD: usize = 1 << 18;

impl PackedLayer {
    /// The dense weights, [N, K] in row-major order, each rounded once.
    /// [`CpuLayer::dequantize`](crate::cpu::CpuLayer::dequantize) is faster, and may differ in the last bits.
    pub fn dequantize(&self) -> Result<Vec<f32>> {
        self.ensure_intact()?;
        let (n, k) = (self.out_features(), self.in_features());
        let mut weights = memory::zeroed::<f32>(n * k, &format!("a dense {n} x {k} matrix"))?;
        let factors: Vec<f64> = self.output_factors().collect();
        let alphas: Vec<f64> = self.columns().iter().map(|column| column.alpha.value()).collect();
        let shared = SharedSlice::new(&mut weights);
        pool::for_ranges(self.tiles(), n * k / WEIGHTS_PER_THREAD, &|tiles| {
            for tile in tiles {
                let (outputs, _) = outputs_of_tile(tile, self.first_row(), n);
                // SAFETY: the pool gives each tile to one thread, and tiles share no rows.
                let rows = unsafe { shared.part(outputs.start * k..outputs.end * k) };
                decode_tile(self, tile, &alphas, &factors[outputs], rows);
            }
        });
        Ok(weights)
    }
}

#[cfg_attr(feature = "encode", multiversion::multiversion(targets("x86_64+avx2")))]
fn decode_tile(layer: &PackedLayer, tile: usize, alphas: &[f64], factors: &[f64], rows: &mut [f32]) {
    let (k, (_, first)) = (layer.in_features(), outputs_of_tile(tile, layer.first_row(), layer.out_features()));
    let (planes, mut columns) = (layer.tile(tile), layer.columns().iter().zip(alphas).peekable());
    for start in (0..k).step_by(STRIP) {
        let mut strip = [[0.0; TILE]; STRIP];
        while let Some((column, alpha)) = columns.next_if(|(c, _)| (c.channel as usize) < start + STRIP) {
            let mut levels = layer.codebook().decode(&planes.planes(column)[..column.width.into()]);
            hadamard(&mut levels);
            for (sum, level) in strip[column.channel as usize - start].iter_mut().zip(levels) {
                *sum += alpha * f64::from(level);
            }
        }
        for ((row, factor), position) in rows.chunks_exact_mut(k).zip(factors).zip(first..TILE) {
            for (weight, channel) in row[start..].iter_mut().zip(&strip) {
                *weight = (factor * channel[position]) as f32;
            }
        }
    }
}
