//! RMS normalisation.

use super::ops;
use crate::Result;
use crate::model::checkpoint::Reader;
use crate::model::checkpoint::architecture::weight;

/// Works on each run of as many values as it has weights: a token, or one head of a token.
pub struct Norm {
    weights: Vec<f32>,
    epsilon: f32,
}

impl Norm {
    pub fn load(reader: &Reader<'_>, module: &str) -> Result<Self> {
        Ok(Self { weights: reader.finite_values(&weight(module))?, epsilon: reader.architecture().norm_epsilon })
    }

    fn factor(&self, x: &[f32]) -> f32 {
        (ops::dot(x, x) / x.len() as f32 + self.epsilon).sqrt().recip()
    }

    pub fn forward(&self, x: &[f32], y: &mut Vec<f32>) {
        y.clear();
        y.reserve_exact(x.len());
        for x in x.chunks(self.weights.len()) {
            let factor = self.factor(x);
            y.extend(x.iter().zip(&self.weights).map(|(value, weight)| value * factor * weight));
        }
    }

    /// Turns the gradient of the output into that of the input `x`.
    pub fn backward(&self, x: &[f32], gradients: &mut [f32]) {
        let width = self.weights.len();
        for (x, gradients) in x.chunks(width).zip(gradients.chunks_mut(width)) {
            gradients.iter_mut().zip(&self.weights).for_each(|(gradient, weight)| *gradient *= weight);
            let factor = self.factor(x);
            let along = ops::dot(gradients, x) * factor * factor / width as f32;
            gradients.iter_mut().zip(x).for_each(|(gradient, value)| *gradient = factor * (*gradient - along * value));
        }
    }
}
