//! A model as the recipe sees it: which matrices it has, and in what order they run.

use serde::Deserialize;

use crate::model::checkpoint::architecture::LayerShape;

#[derive(Deserialize)]
pub struct Outline {
    /// Each block's stages, in the order in which they run.
    pub blocks: Vec<Vec<Stage>>,
    /// The output head, if it can be packed.
    pub head: Option<LayerShape>,
    /// The embedding, if it can be packed.
    pub embedding: Option<LayerShape>,
    /// Whether those two are one stored matrix, under the embedding's name.
    pub is_tied: bool,
    /// The linear layers that cannot be packed.
    pub dense: Vec<String>,
    pub experts: Vec<Experts>,
}

/// A module of routed experts. The names of its layers start with its own, and they are packed all or none.
#[derive(Deserialize)]
pub struct Experts {
    pub name: String,
    /// The stored tensors that hold several of its layers, and so have no place beside the packed ones.
    pub stacks: Vec<String>,
}

impl Experts {
    pub fn holds(&self, layer: &str) -> bool {
        layer.strip_prefix(&self.name).is_some_and(|rest| rest.starts_with('.'))
    }
}

/// Layers that share an input, or else some experts' layers of one size.
#[derive(Deserialize)]
pub struct Stage {
    pub layers: Vec<LayerShape>,
    /// Whether the output of its one layer is added to the residual stream.
    pub writes_residual: bool,
    /// Whether each layer sees only the tokens that a router sends it.
    pub is_routed: bool,
}

/// Where a stage is.
#[derive(Clone, Copy)]
pub struct Place {
    pub block: usize,
    pub stage: usize,
}

impl Outline {
    pub fn layers_of(&self, block: usize) -> impl Iterator<Item = &LayerShape> {
        self.blocks[block].iter().flat_map(|stage| &stage.layers)
    }

    /// The layers of all blocks.
    pub fn layers(&self) -> impl Iterator<Item = &LayerShape> {
        (0..self.blocks.len()).flat_map(|block| self.layers_of(block))
    }

    /// The number of weights in the first `blocks` blocks.
    pub fn weights_before(&self, blocks: usize) -> f64 {
        (0..blocks).map(|block| self.weights_of(block)).sum()
    }

    pub fn weights_of(&self, block: usize) -> f64 {
        self.layers_of(block).map(|layer| layer.weights() as f64).sum()
    }

    pub fn is_head(&self, name: &str) -> bool {
        self.head.as_ref().is_some_and(|head| head.name == name)
    }

    pub fn is_embedding(&self, name: &str) -> bool {
        self.embedding.as_ref().is_some_and(|embedding| embedding.name == name)
    }
}
