//! One transformer block, run a stage at a time so that calibration can stop before each linear layer.

use super::attention::{Attention, Cache};
use super::norm::Norm;
use super::{Linear, ops, parallel};
use crate::Result;
use crate::model::Checkpoint;
use crate::model::checkpoint::Reader;
use crate::model::checkpoint::architecture::{ATTENTION_NORM, HEAD_NORMS, MLP_NORM, PROJECTIONS, Stage, in_block};
use crate::model::checkpoint::rope::Rotations;

/// Some tokens on their way through the model.
#[derive(Clone, Default)]
pub struct Activations {
    /// The residual stream.
    pub hidden: Vec<f32>,
    /// What the next stage's projections take.
    pub input: Vec<f32>,
}

impl From<Vec<f32>> for Activations {
    fn from(hidden: Vec<f32>) -> Self {
        Self { hidden, input: Vec::new() }
    }
}

/// A block's intermediate values. Generation reuses the buffers, and the backward pass reads them.
#[derive(Default)]
pub(super) struct Scratch {
    /// Each projection's output.
    pub outputs: [Vec<f32>; PROJECTIONS.len()],
    /// The queries and the keys, normalised and rotated.
    pub rotated: [Vec<f32>; 2],
}

pub struct Block {
    pub linears: Vec<Linear>,
    pub(super) attention_norm: Norm,
    pub(super) mlp_norm: Norm,
    /// For queries and for keys, or empty.
    pub(super) head_norms: Vec<Norm>,
    pub(super) attention: Attention,
}

impl Block {
    /// Loads one block. The pages of the files that it touches are released with it.
    pub fn load(model: &Checkpoint, index: usize) -> Result<Self> {
        Self::read(&model.reader()?, index)
    }

    pub(super) fn read(reader: &Reader<'_>, index: usize) -> Result<Self> {
        let architecture = reader.architecture();
        let norm = |module: &str| Norm::load(reader, &in_block(index, module));
        let linear = |projection| Linear::load(reader, &architecture.projection(index, projection));
        Ok(Self {
            linears: (0..PROJECTIONS.len()).map(linear).collect::<Result<_>>()?,
            attention_norm: norm(ATTENTION_NORM)?,
            mlp_norm: norm(MLP_NORM)?,
            head_norms: HEAD_NORMS
                .into_iter()
                .filter(|_| architecture.normalizes_heads)
                .map(norm)
                .collect::<Result<_>>()?,
            attention: Attention { heads: architecture.heads, window: architecture.windows[index] },
        })
    }

    /// Prepares the input of the first stage.
    pub fn enter(&self, state: &mut Activations) {
        self.attention_norm.forward(&state.hidden, &mut state.input);
    }

    /// Runs one stage and prepares the input of the next. The tokens are shared equally among `caches`.
    pub(super) fn advance(
        &self,
        stage: Stage,
        state: &mut Activations,
        scratch: &mut Scratch,
        caches: &mut [Cache],
        rotations: &Rotations,
    ) -> Result<()> {
        for projection in stage.projections() {
            self.linears[projection].forward(&state.input, &mut scratch.outputs[projection])?;
        }
        let outputs = &scratch.outputs[stage.projections()];
        match stage {
            Stage::Attention => self.attend(scratch, caches, rotations, &mut state.input),
            Stage::AttentionOutput => {
                ops::add(&mut state.hidden, &outputs[0]);
                self.mlp_norm.forward(&state.hidden, &mut state.input);
            }
            Stage::Mlp => {
                state.input.resize(outputs[0].len(), 0.0);
                ops::swiglu(&outputs[0], &outputs[1], &mut state.input);
            }
            Stage::MlpOutput => ops::add(&mut state.hidden, &outputs[0]),
        }
        Ok(())
    }

    fn attend(&self, scratch: &mut Scratch, caches: &mut [Cache], rotations: &Rotations, outputs: &mut Vec<f32>) {
        let heads = self.attention.heads;
        for (index, rotated) in scratch.rotated.iter_mut().enumerate() {
            match self.head_norms.get(index) {
                Some(norm) => norm.forward(&scratch.outputs[index], rotated),
                None => std::mem::swap(&mut scratch.outputs[index], rotated),
            }
        }
        let ([queries, keys], values) = (&mut scratch.rotated, &scratch.outputs[2]);
        let (query_share, key_share) = (queries.len() / caches.len(), keys.len() / caches.len());
        outputs.resize(queries.len(), 0.0);
        let inputs = queries.chunks_mut(query_share).zip(keys.chunks_mut(key_share)).zip(values.chunks(key_share));
        parallel::map(
            inputs.zip(caches).zip(outputs.chunks_mut(query_share)),
            |((((queries, keys), values), cache), outputs)| {
                rotations.apply(queries, heads.query_width());
                rotations.apply(keys, heads.key_width());
                cache.keys.extend_from_slice(keys);
                cache.values.extend_from_slice(values);
                self.attention.forward(queries, cache, outputs);
            },
        );
    }

    /// Runs one stage on whole sequences.
    pub fn advance_all(&self, stage: Stage, sequences: &mut [Activations], rotations: &Rotations) -> Result<()> {
        parallel::map_sequences(sequences, |state| self.run_stages(&[stage], state, rotations)).map(drop)
    }

    /// Runs the whole block on whole sequences.
    pub fn forward_all(&self, sequences: &mut [Activations], rotations: &Rotations) -> Result<()> {
        let run = |state: &mut Activations| {
            self.enter(state);
            self.run_stages(&Stage::ALL, state, rotations)
        };
        parallel::map_sequences(sequences, run).map(drop)
    }

    fn run_stages(&self, stages: &[Stage], state: &mut Activations, rotations: &Rotations) -> Result<()> {
        for &stage in stages {
            self.advance(stage, state, &mut Scratch::default(), &mut [Cache::default()], rotations)?;
            if stage == Stage::MlpOutput {
                state.input = Vec::new();
            }
        }
        Ok(())
    }
}
