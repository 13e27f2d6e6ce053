//! A linear layer, packed or dense.

use std::sync::Arc;

use super::{Dense, ops};
use crate::cpu::CpuLayer;
use crate::encode::round_to_bytes;
use crate::model::checkpoint::architecture::{LayerShape, bias};
use crate::model::checkpoint::{Reader, Stored};
use crate::{ActivationBits, Batch, PackedLayer, Result};

/// A clone shares the weights.
#[derive(Clone)]
pub struct Linear {
    weights: Weights,
    bias: Option<Vec<f32>>,
    activations: ActivationBits,
    pub outputs: usize,
    pub inputs: usize,
}

#[derive(Clone)]
enum Weights {
    Dense(Dense),
    Packed(Arc<CpuLayer>),
}

impl From<Dense> for Linear {
    fn from(matrix: Dense) -> Self {
        let (outputs, inputs, activations) = (matrix.rows, matrix.columns, ActivationBits::default());
        Self { weights: Weights::Dense(matrix), bias: None, activations, outputs, inputs }
    }
}

impl Linear {
    pub fn load(reader: &Reader<'_>, shape: &LayerShape) -> Result<Self> {
        let weights = match reader.layer(shape)? {
            Stored::Dense(tensor) => Weights::Dense(Dense::new(&tensor)?),
            Stored::Packed(layer) => Weights::Packed(CpuLayer::new(&layer)?.into()),
        };
        let bias = shape.has_bias.then(|| reader.finite_values(&bias(&shape.name))).transpose()?;
        Ok(Self { weights, bias, activations: reader.activations(), outputs: shape.outputs, inputs: shape.inputs })
    }

    /// Puts `layer` in the place of the weights.
    pub fn pack(&mut self, layer: &PackedLayer) -> Result<()> {
        self.weights = Weights::Packed(CpuLayer::new(layer)?.into());
        Ok(())
    }

    /// With dense weights rounded to 8 bits.
    pub fn rounded(mut self) -> Result<Self> {
        if let Weights::Dense(matrix) = &self.weights {
            let mut weights = Vec::with_capacity(self.outputs * self.inputs);
            (0..self.outputs)
                .for_each(|row| matrix.with_rows(row..row + 1, |values| weights.extend_from_slice(values)));
            self.pack(&round_to_bytes(&weights, self.inputs)?)?;
        }
        Ok(self)
    }

    /// Resizes `y` and fills it with the outputs for `x`.
    pub fn forward(&self, x: &[f32], y: &mut Vec<f32>) -> Result<()> {
        let tokens = x.len() / self.inputs;
        y.resize(tokens * self.outputs, 0.0);
        match &self.weights {
            Weights::Packed(layer) => {
                layer.matmul_batch(Batch::new(tokens).activations(self.activations), x, self.bias.as_deref(), y)?
            }
            Weights::Dense(matrix) => {
                matrix.multiply(x, y);
                if let Some(bias) = &self.bias {
                    y.chunks_mut(self.outputs).for_each(|token| ops::add(token, bias));
                }
            }
        }
        Ok(())
    }

    /// These rows of the weights, one after the other.
    pub fn look_up(&self, rows: &[u32]) -> Result<Vec<f32>> {
        let mut values = vec![0.0; rows.len() * self.inputs];
        match &self.weights {
            Weights::Packed(layer) => layer.lookup(rows, &mut values)?,
            Weights::Dense(matrix) => {
                for (row, target) in rows.iter().map(|&row| row as usize).zip(values.chunks_mut(self.inputs)) {
                    matrix.with_rows(row..row + 1, |stored| target.copy_from_slice(stored));
                }
            }
        }
        Ok(values)
    }
}
