//! The plain product that the other kernels are tested against.

use super::call::{Call, Read};
use crate::threads::pool;

/// Dequantized weights, multiplied in f64.
pub(super) struct Dense<'a> {
    pub weights: &'a [f32],
    pub in_features: usize,
}

impl Dense<'_> {
    pub fn row(&self, row: usize) -> &[f32] {
        &self.weights[row * self.in_features..][..self.in_features]
    }

    /// As [`add_product`](super::transposed::add_product).
    pub fn add_transposed(&self, read: &Read<'_>, totals: &mut [f32]) {
        let (mut gradient, mut sums) = (vec![0.0; self.weights.len() / self.in_features], Vec::new());
        for (token, totals) in totals.chunks_exact_mut(self.in_features).enumerate() {
            read(token, &mut gradient);
            sums.clear();
            sums.extend(totals.iter().map(|&total| f64::from(total)));
            for (row, &value) in self.weights.chunks(self.in_features).zip(&gradient) {
                sums.iter_mut().zip(row).for_each(|(sum, &weight)| *sum += f64::from(weight) * f64::from(value));
            }
            totals.iter_mut().zip(&sums).for_each(|(total, &sum)| *total = sum as f32);
        }
    }

    pub fn matmul(&self, call: &Call<'_>) {
        pool::for_ranges(call.tokens, self.weights.len().saturating_mul(call.tokens) >> 16, &|tokens| {
            let (mut x, mut y) = (vec![0.0; self.in_features], Vec::new());
            for token in tokens {
                call.load(token, &mut x);
                let dot = |row: &[f32]| row.iter().zip(&x).map(|(&w, &x)| f64::from(w) * f64::from(x)).sum::<f64>();
                y.clear();
                y.extend(self.weights.chunks(self.in_features).map(|row| dot(row) as f32));
                // SAFETY: the pool gives each token to one thread.
                unsafe { call.store(token, 0, &mut y) };
            }
        });
    }
}
