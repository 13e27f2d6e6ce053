//! The plain decoder: what a packed layer means, with no tuning.

use super::layer::{PackedLayer, outputs_of_tile};
use super::rotation::hadamard;
use crate::{Result, memory};

impl PackedLayer {
    /// The dense weights, [N, K] in row-major order.
    pub fn dequantize(&self) -> Result<Vec<f32>> {
        self.ensure_intact()?;
        let (n, k) = (self.out_features(), self.in_features());
        let mut weights = memory::zeroed::<f32>(n * k, &format!("a dense {n} x {k} matrix"))?;
        let factors: Vec<f64> = self.output_factors().collect();
        let alphas: Vec<f64> = self.columns().iter().map(|column| column.alpha.value()).collect();
        // A few channels at a time, so that each row of the output is written a cache line at once.
        const STRIP: usize = 16;
        for tile in 0..self.tiles() {
            let (outputs, first) = outputs_of_tile(tile, self.first_row(), n);
            let planes = self.tile(tile);
            let mut columns = self.columns().iter().zip(&alphas).peekable();
            for start in (0..k).step_by(STRIP) {
                let mut strip = [[0.0; super::TILE]; STRIP];
                while let Some((column, alpha)) = columns.next_if(|(c, _)| (c.channel as usize) < start + STRIP) {
                    let mut levels = self.codebook().decode(&planes.planes(column)[..column.width.into()]);
                    hadamard(&mut levels);
                    for (sum, level) in strip[column.channel as usize - start].iter_mut().zip(levels) {
                        *sum += alpha * f64::from(level);
                    }
                }
                for (row, position) in outputs.clone().zip(first..) {
                    for (weight, channel) in weights[row * k + start..(row + 1) * k].iter_mut().zip(&strip) {
                        *weight = (factors[row] * channel[position]) as f32;
                    }
                }
            }
        }
        Ok(weights)
    }
}
