//! The two ends of the model, and the whole of it run token by token.

use super::attention::Cache;
use super::block::Scratch;
use super::norm::Norm;
use super::{Activations, Block, Linear, ops};
use crate::Result;
use crate::model::Checkpoint;
use crate::model::checkpoint::architecture::{Architecture, FINAL_NORM, Stage};

/// The residual stream of each window before the first block.
pub fn embed(model: &Checkpoint, windows: &[Vec<u32>]) -> Result<Vec<Activations>> {
    let table = embedding(model)?;
    windows.iter().map(|tokens| table.look_up(tokens).map(Activations::from)).collect()
}

fn embedding(model: &Checkpoint) -> Result<Linear> {
    Linear::load(&model.reader()?, &model.architecture.embedding())
}

/// From the residual stream to logits.
pub struct Head {
    norm: Norm,
    linear: Linear,
}

impl Head {
    /// Tokens whose logits a caller should keep in memory at a time.
    pub const RUN: usize = 128;

    pub fn load(model: &Checkpoint) -> Result<Self> {
        let reader = model.reader()?;
        Ok(Self { norm: Norm::load(&reader, FINAL_NORM)?, linear: Linear::load(&reader, &model.architecture.head())? })
    }

    /// Prepares the linear layer's input, and drops the residual stream.
    pub fn enter(&self, state: &mut Activations) {
        self.norm.forward(&std::mem::take(&mut state.hidden), &mut state.input);
    }

    pub fn logits(&self, hidden: &[f32], logits: &mut Vec<f32>) -> Result<()> {
        let mut input = Vec::new();
        self.norm.forward(hidden, &mut input);
        self.linear.forward(&input, logits)
    }

    /// The gradient of one token's `hidden`, given that of its logits at `rows`. At the others it is zero.
    pub fn backward(&self, hidden: &[f32], rows: &[u32], gradients: &[f32]) -> Result<Vec<f32>> {
        let mut sums = vec![0.0; hidden.len()];
        ops::strided_mix(gradients, &self.linear.look_up(rows)?, hidden.len(), &mut sums);
        self.norm.backward(hidden, &mut sums);
        Ok(sums)
    }
}

pub struct Network {
    model: Checkpoint,
    embedding: Linear,
    /// Empty if each block is loaded for each step.
    blocks: Vec<Block>,
    pub head: Head,
}

/// Sequences of equal length that are being extended together.
pub struct Session {
    /// By block, and then by sequence.
    caches: Vec<Vec<Cache>>,
    sequences: usize,
    position: usize,
    state: Activations,
    scratch: Scratch,
}

impl Session {
    /// Reserves room for `expected` tokens in each sequence. More can follow.
    pub fn new(architecture: &Architecture, sequences: usize, expected: usize) -> Self {
        let reserved = || Vec::with_capacity(expected * architecture.heads.key_width());
        let caches = || (0..sequences).map(|_| Cache { keys: reserved(), values: reserved() }).collect();
        let caches = (0..architecture.blocks()).map(|_| caches()).collect();
        Self { caches, sequences, position: 0, state: Activations::default(), scratch: Scratch::default() }
    }

    /// The memory that each token adds.
    pub fn bytes_per_token(architecture: &Architecture) -> usize {
        2 * architecture.blocks() * architecture.heads.key_width() * size_of::<f32>()
    }
}

impl Network {
    /// Keeps every block loaded.
    pub fn resident(model: &Checkpoint) -> Result<Self> {
        let reader = model.reader()?;
        let blocks = (0..model.architecture.blocks()).map(|index| Block::read(&reader, index));
        Ok(Self { blocks: blocks.collect::<Result<_>>()?, ..Self::streamed(model)? })
    }

    /// Holds one block at a time.
    pub fn streamed(model: &Checkpoint) -> Result<Self> {
        let head = Head::load(model)?;
        let embedding = if model.is_tied() { head.linear.clone() } else { embedding(model)? };
        Ok(Self { model: model.clone(), embedding, blocks: Vec::new(), head })
    }

    pub fn architecture(&self) -> &Architecture {
        &self.model.architecture
    }

    /// Extends each sequence by its equal share of `tokens`, and returns their residual stream after the last block.
    pub fn step<'a>(&self, session: &'a mut Session, tokens: &[u32]) -> Result<&'a [f32]> {
        let Session { caches, sequences, position, state, scratch } = session;
        let end = *position + tokens.len() / *sequences;
        let rotations = self.architecture().rope.rotations(std::mem::replace(position, end)..end);
        state.hidden = self.embedding.look_up(tokens)?;
        for (index, caches) in caches.iter_mut().enumerate() {
            let loaded;
            let block = match self.blocks.get(index) {
                Some(block) => block,
                None => {
                    loaded = Block::load(&self.model, index)?;
                    &loaded
                }
            };
            block.enter(state);
            Stage::ALL.into_iter().try_for_each(|stage| block.advance(stage, state, scratch, caches, &rotations))?;
        }
        Ok(&state.hidden)
    }
}
