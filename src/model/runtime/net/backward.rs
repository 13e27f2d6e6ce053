//! The gradients of a block's activations. Those of its weights are never needed.
//!
//! Sensitivities need no precision, and the packed kernels are much faster than products in f32. So both ways go
//! through weights that are rounded to 8 bits.

use super::attention::Cache;
use super::block::Scratch;
use super::{Activations, Block, Dense, Linear, ops};
use crate::Result;
use crate::encode::gemm;
use crate::model::Checkpoint;
use crate::model::checkpoint::architecture::{LayerShape, PROJECTIONS, Stage};
use crate::model::checkpoint::rope::Rotations;

/// What one sequence's pass through a block and back leaves at its linear layers.
pub struct Trace {
    /// The input of each stage.
    pub inputs: [Vec<f32>; Stage::ALL.len()],
    /// The gradient of each projection's output.
    pub gradients: [Vec<f32>; PROJECTIONS.len()],
}

impl Block {
    /// Loads a dense block, and rounds its weights.
    pub fn rounded(model: &Checkpoint, index: usize) -> Result<Self> {
        let mut block = Self::load(model, index)?;
        let round = |(projection, linear)| rounded(linear, &model.architecture.projection(index, projection));
        block.linears = block.linears.into_iter().enumerate().map(round).collect::<Result<_>>()?;
        Ok(block)
    }
}

fn rounded(linear: Linear, layer: &LayerShape) -> Result<Linear> {
    linear.rounded().map_err(|cause| cause.about(format_args!("layer `{}`", layer.name)))
}

fn transpose(model: &Checkpoint, layer: &LayerShape) -> Result<Linear> {
    let weights = model.reader()?.weights(layer)?;
    let mut turned = vec![0.0; weights.len()];
    gemm::columns_mut(&mut turned, layer.outputs).copy_from(gemm::columns(&weights, layer.inputs).transpose());
    Ok(Dense::from_values(turned, layer.outputs).into())
}

/// A block that can be gone through both ways.
pub struct Reversible {
    block: Block,
    /// Of each projection.
    transposes: Vec<Linear>,
}

impl Reversible {
    pub fn load(model: &Checkpoint, index: usize) -> Result<Self> {
        let mut reversible = Self { block: Block::rounded(model, index)?, transposes: Vec::new() };
        for projection in 0..PROJECTIONS.len() {
            let layer = model.architecture.projection(index, projection);
            reversible.transposes.push(rounded(transpose(model, &layer)?, &layer)?);
        }
        Ok(reversible)
    }

    /// Runs the block on the sequence `hidden`, and turns the `gradient` of its output into that of `hidden`.
    pub fn backward(&self, hidden: &[f32], gradient: &mut [f32], rotations: &Rotations) -> Result<Trace> {
        let (mut state, mut scratch, mut cache) =
            (Activations::from(hidden.to_vec()), Scratch::default(), [Cache::default()]);
        let mut inputs = [const { Vec::new() }; Stage::ALL.len()];
        let block = &self.block;
        block.enter(&mut state);
        for (stage, input) in Stage::ALL.into_iter().zip(&mut inputs) {
            input.clone_from(&state.input);
            if stage != Stage::MlpOutput {
                block.advance(stage, &mut state, &mut scratch, &mut cache, rotations)?;
            }
        }
        let [queries, keys, _, _, mut gate, mut up, _] = scratch.outputs;

        let down = gradient.to_vec();
        ops::swiglu_backward(&mut gate, &mut up, &self.input_gradient(Stage::MlpOutput, &[&down])?);
        let mut branch = self.input_gradient(Stage::Mlp, &[&gate, &up])?;
        block.mlp_norm.backward(&state.hidden, &mut branch);
        ops::add(gradient, &branch);

        let output = gradient.to_vec();
        let attended = self.input_gradient(Stage::AttentionOutput, &[&output])?;
        let [mut query, mut key, value] = block.attention.backward(&scratch.rotated[0], &cache[0], &attended);
        rotations.apply_transposed(&mut query, block.attention.heads.query_width());
        rotations.apply_transposed(&mut key, block.attention.heads.key_width());
        if let [query_norm, key_norm] = &block.head_norms[..] {
            query_norm.backward(&queries, &mut query);
            key_norm.backward(&keys, &mut key);
        }
        let mut branch = self.input_gradient(Stage::Attention, &[&query, &key, &value])?;
        block.attention_norm.backward(hidden, &mut branch);
        ops::add(gradient, &branch);
        Ok(Trace { inputs, gradients: [query, key, value, output, gate, up, down] })
    }

    fn input_gradient(&self, stage: Stage, gradients: &[&[f32]]) -> Result<Vec<f32>> {
        let (mut sums, mut terms) = (Vec::new(), Vec::new());
        for (transpose, gradient) in self.transposes[stage.projections()].iter().zip(gradients) {
            transpose.forward(gradient, &mut terms)?;
            sums.resize(terms.len(), 0.0);
            ops::add(&mut sums, &terms);
        }
        Ok(sums)
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};
    use serde_json::json;

    use super::*;
    use crate::format::{FileWriter, Tensor};
    use crate::model::checkpoint::architecture::{Architecture, weight};
    use crate::model::text::settings::Settings;

    #[test]
    fn gradients_match_finite_differences() {
        const TOKENS: usize = 70;
        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(0);
        let mut noise = |count: usize| (0..count).map(|_| rng.random_range(-0.6..0.6)).collect::<Vec<f32>>();
        for family in ["llama", "qwen3"] {
            let config = json!({
                "model_type": family, "vocab_size": 4, "hidden_size": 16, "intermediate_size": 200, "head_dim": 6,
                "num_hidden_layers": 1, "num_attention_heads": 4, "num_key_value_heads": 2, "attention_bias": true,
                "use_sliding_window": true, "sliding_window": 5, "max_window_layers": 0,
                "rope_scaling": {"type": "yarn", "factor": 4.0},
            });
            let architecture = Architecture::new(Settings(config.as_object().unwrap())).unwrap();
            let (folder, mut writer) = (tempfile::tempdir().unwrap(), FileWriter::new());
            let linears = architecture.matrices().map(|layer| (weight(&layer.name), vec![layer.outputs, layer.inputs]));
            for (name, shape) in linears.chain(architecture.dense_tensors()) {
                let offset = if name.contains("norm") { 1.0 } else { 0.0 };
                let values: Vec<f32> = noise(shape.iter().product()).iter().map(|value| value + offset).collect();
                writer.add_tensor(&name, Tensor::new(&shape, &values).unwrap()).unwrap();
            }
            writer.save_plain(folder.path().join("model.safetensors")).unwrap();
            std::fs::write(folder.path().join("config.json"), config.to_string()).unwrap();
            let model = Checkpoint::open(folder.path()).unwrap();
            let turned = |projection| transpose(&model, &architecture.projection(0, projection)).unwrap();
            let transposes = (0..PROJECTIONS.len()).map(turned).collect();
            let exact = Reversible { block: Block::load(&model, 0).unwrap(), transposes };

            let rotations = architecture.rope.rotations(0..TOKENS);
            let (hidden, probe) = (noise(16 * TOKENS), noise(16 * TOKENS));
            let (mut gradient, mut error) = (probe.clone(), probe.clone());
            exact.backward(&hidden, &mut gradient, &rotations).unwrap();
            Reversible::load(&model, 0).unwrap().backward(&hidden, &mut error, &rotations).unwrap();
            ops::subtract(&mut error, &gradient);
            assert!(ops::dot(&error, &error) < 0.01 * ops::dot(&gradient, &gradient), "{family}");
            let typical = ops::dot(&gradient, &gradient).sqrt() * 0.35;
            for direction in [(); 8].map(|()| noise(16 * TOKENS)) {
                let moved =
                    |step: f32| hidden.iter().zip(&direction).map(|(h, d)| h + step * d).collect::<Vec<_>>().into();
                let mut ends = [moved(1e-3), moved(-1e-3)];
                exact.block.forward_all(&mut ends, &rotations).unwrap();
                let [mut above, below] = ends;
                ops::subtract(&mut above.hidden, &below.hidden);
                let (measured, derived) = (ops::dot(&above.hidden, &probe) / 2e-3, ops::dot(&gradient, &direction));
                assert!((measured - derived).abs() < 3e-3 * typical, "{family}: {measured} against {derived}");
            }
        }
    }
}
